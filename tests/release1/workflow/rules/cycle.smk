# The cycle, and what is made again from its restart states.


use rule nature_run as cycle with:
    output:
        **stored("cycle"),
    # The chain is serial, so everything else should fill the cores that it leaves.
    priority: 1


rule rerun_day:
    input:
        day_inputs,
        manifest="results/{study}/study.json",
    output:
        directory("results/{study}/days/{day}.zarr"),
    log:
        "results/{study}/logs/rerun_day/{day}.log",
    benchmark:
        "results/{study}/benchmarks/rerun_day/{day}.tsv"
    conda:
        ENVIRONMENT
    resources:
        mem_mb=lambda wildcards, attempt: attempt * 4000,
        runtime=lambda wildcards, attempt: attempt * 120,
    shell:
        "step {log:q} rerun_day results/{wildcards.study:q} {wildcards.day:q}"


use rule nature_run as static_covariance with:
    output:
        **stored("static_covariance"),
    priority: 1


use rule nature_run as single_observation with:
    output:
        **stored("single_observation"),
