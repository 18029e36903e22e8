"""The default studies through Snakemake: two cores against one, and the share of overhead."""

import os
import resource
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import Row
from workspaces import peak_memory, timed_run, warm_up

import forerun

SAMPLER = Path(__file__).parents[1] / "sampler"


def run() -> Iterator[Row]:
    """Run them twice, from nothing but compiled kernels. The machine should be idle."""
    warm_up()
    with tempfile.TemporaryDirectory() as name:
        one, two, log = (Path(name) / each for each in ("one", "two", "computing.txt"))
        for folder in (one, two):
            forerun.init_workspace(folder)
        path = os.pathsep.join(filter(None, [str(SAMPLER), os.environ.get("PYTHONPATH")]))
        before = _processor_time()
        alone = timed_run(one, 1, {"PYTHONPATH": path, "COMPUTING_LOG": str(log)})
        total, computing = _processor_time() - before, float(np.loadtxt(log).sum())
        both = timed_run(two, 2)
        note = f"The largest job took {max(peak_memory(two).values()):.0f} MB."
        yield Row("two_cores", both, "one core", alone, note)
        note = f"Start-up, storage and scheduling take {1 - computing / total:.0%} of the processor time."
        yield Row("overhead", total - computing, "all processor time", total, note)


def _processor_time() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
