# How rules find their jobs. What a job reads and uses is decided in forerun.study, not here.

import sys
from contextlib import contextmanager
from functools import cache

from forerun import ForerunError
from forerun.study.base import NAME
from forerun.study.workflow import Planned, listed_studies

# Snakemake walks a chain of blocks recursively, and past the limit it may report that nothing is to be done.
sys.setrecursionlimit(1_000_000)

ENVIRONMENT = "../../envs/forerun.yaml"
USES_CONDA = any(method.name == "CONDA" for method in workflow.deployment_settings.deployment_method)
PYTHON = "python" if USES_CONDA else sys.executable

# Rules call `step LOG ARGUMENTS`. Python's path stays out of their commands, so a new path reruns nothing.
shell.prefix(
    "set -euo pipefail; step() {{ local log=$1; shift; "
    '{PYTHON:q} -m forerun.steps "$@" > "$log" 2>&1 || {{ tail -n 20 "$log" >&2; exit 1; }}; }}; '
)


wildcard_constraints:
    study=NAME,
    part=r"[A-Za-z0-9][A-Za-z0-9_./-]*",
    day=r"0|[1-9][0-9]*",


@contextmanager
def plain_errors():
    """Stop at a mistake in the settings, before any job and without a traceback."""
    try:
        yield
    except ForerunError as error:
        sys.exit(f"Error: {error}")


@cache
def planned(study):
    with plain_errors():
        found = Planned(study)
    workflow.dag.forcefiles.update(found.outdated())
    return found


def job(wildcards):
    with plain_errors():
        return planned(wildcards.study).job(f"{wildcards.step}/{wildcards.part}")


def reads(study, stems):
    """Depend on digests, so that a store remade with the same content reruns nothing."""
    paths = planned(study).paths
    return paths(stems, ".digest") + [ancient(store) for store in paths(stems, ".zarr")]


def job_inputs(wildcards):
    return reads(wildcards.study, job(wildcards).input_stems())


def stored(step):
    """The outputs of a step that writes a store."""
    stem = "results/{study}/{step,%s}/{part}" % step
    # The digest is written last and, standing first, deleted first: where it exists, the store is whole.
    return {"digest": stem + ".digest", "store": directory(stem + ".zarr")}


def everything(wildcards):
    """The reports, and every store, so that a deleted one is made again."""
    with plain_errors():
        studies = [planned(name) for name in listed_studies(config)]
    reports = [path for study in studies for path in study.paths(["report"], ".html")]
    return reports + [path for study in studies for path in reads(study.name, study.stems())]


def day_inputs(wildcards):
    with plain_errors():
        return reads(wildcards.study, planned(wildcards.study).day_inputs(int(wildcards.day)))
