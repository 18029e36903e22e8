# Scores and the report, for studies of both kinds.


use rule nature_run as verify with:
    output:
        **stored("verify"),


rule manifest:
    input:
        ancient("config/studies/{study}.yaml"),
    output:
        "results/{study}/study.json",
    log:
        "results/{study}/logs/manifest.log",
    benchmark:
        "results/{study}/benchmarks/manifest.tsv"
    conda:
        ENVIRONMENT
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        settings=lambda wildcards: planned(wildcards.study).fingerprint,
    shell:
        "step {log:q} manifest results/{wildcards.study:q} {input:q}"


rule summarize:
    input:
        lambda wildcards: reads(
            wildcards.study,
            planned(wildcards.study).stems("verify", "verify_ensemble", "time_routes", "time_cycles"),
        ),
        manifest="results/{study}/study.json",
    output:
        "results/{study}/scores.csv",
        "results/{study}/comparisons.csv",
        "results/{study}/timings.csv",
    log:
        "results/{study}/logs/summarize.log",
    benchmark:
        "results/{study}/benchmarks/summarize.tsv"
    conda:
        ENVIRONMENT
    resources:
        mem_mb=lambda wildcards, attempt: attempt * 2000,
        runtime=lambda wildcards, attempt: attempt * 30,
    shell:
        "step {log:q} summarize results/{wildcards.study:q}"


rule report:
    input:
        lambda wildcards: reads(wildcards.study, planned(wildcards.study).stems()),
        rules.summarize.output,
        manifest="results/{study}/study.json",
    output:
        report("results/{study}/report.html", category="Studies", labels={"study": "{study}"}),
    log:
        "results/{study}/logs/report.log",
    benchmark:
        "results/{study}/benchmarks/report.tsv"
    conda:
        ENVIRONMENT
    resources:
        mem_mb=lambda wildcards, attempt: attempt * 2000,
        runtime=lambda wildcards, attempt: attempt * 30,
    shell:
        "step {log:q} report results/{wildcards.study:q}"
