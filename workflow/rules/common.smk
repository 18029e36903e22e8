# What all rules share. `made_by` gives the stores of a step that a job reads, and `stored` its own.

import sys

from forerun.engine.idle import IdleCheck

# Before the imports that take time.
idle = IdleCheck()
idle.exit_if_idle()

from forerun.engine.console import Console
from forerun.engine.rules import Studies, step_command, stored
from forerun.engine.settings import NAME

# Snakemake walks a chain of blocks recursively, and past the limit it may report that nothing is to be done.
sys.setrecursionlimit(1_000_000)

studies = Studies(workflow)
console = Console(workflow, when_idle=lambda: studies.note_success(idle))
made_by = studies.made_by
shell.prefix(step_command(workflow, tail=not console.active))


wildcard_constraints:
    study=NAME,
    name=r"[A-Za-z0-9][A-Za-z0-9_./-]*",
    day=r"0|[1-9][0-9]*",


onstart:
    studies.schedule_quickly()


onsuccess:
    studies.note_success(idle)
    console.finish()


onerror:
    studies.note_failure()
    console.finish()


rule step:
    """How a job is run. Every rule inherits this, and says what it reads and writes."""
    output:
        **stored("step"),
    log:
        "results/{study}/logs/{step}/{name}.log",
    conda:
        f"{workflow.basedir}/envs/forerun.yaml"
    threads: lambda wildcards: studies.resources(wildcards).threads
    resources:
        mem_mb=lambda wildcards, attempt: attempt * studies.resources(wildcards).memory_mb,
        runtime=lambda wildcards, attempt: attempt * studies.resources(wildcards).minutes,
    params:
        job=studies.job,
    shell:
        "step {log:q} {params.job:q}"
