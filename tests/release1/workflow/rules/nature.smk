# The truth, and what is drawn from it.


# Every rule that writes a step's store inherits its log, benchmark, resources and command from this one.
rule nature_run:
    input:
        job_inputs,
    output:
        **stored("nature_run"),
    log:
        "results/{study}/logs/{step}/{part}.log",
    benchmark:
        "results/{study}/benchmarks/{step}/{part}.tsv"
    conda:
        ENVIRONMENT
    threads: lambda wildcards: job(wildcards).resources.threads
    resources:
        mem_mb=lambda wildcards, attempt: attempt * job(wildcards).resources.memory_mb,
        runtime=lambda wildcards, attempt: attempt * job(wildcards).resources.minutes,
    params:
        job=lambda wildcards: job(wildcards).to_json(),
    message:
        "{wildcards.study}: {wildcards.step} {wildcards.part}"
    shell:
        "step {log:q} store results/{wildcards.study:q} {output.store:q} {params.job:q}"


use rule nature_run as climatology with:
    output:
        **stored("climatology"),


use rule nature_run as simulate_observations with:
    output:
        **stored("simulate_observations"),


use rule nature_run as model_error with:
    output:
        **stored("model_error"),


use rule nature_run as estimate_forcing with:
    output:
        **stored("estimate_forcing"),
