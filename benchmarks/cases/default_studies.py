"""The default studies through Snakemake: against the first release, on one core, and their overhead."""

import os
import resource
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from harness import Row
from studies import ROOT
from workspaces import peak_memory, timed_run, warm_up

import forerun

SAMPLER = ROOT / "benchmarks/sampler"
RELEASE = "3ac9f68"


def run() -> Iterator[Row]:
    """Run the release's study files from nothing but compiled kernels. The machine should be idle."""
    with tempfile.TemporaryDirectory() as name:
        old, one, two, log = (Path(name, each) for each in ("release", "one", "two", "computing.txt"))
        archive = subprocess.run(
            ["git", "archive", "--prefix=release/", RELEASE], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x", "-C", name], input=archive.stdout, check=True)
        for folder in (one, two):
            forerun.init_workspace(folder)
            shutil.copytree(old / "config", folder / "config", dirs_exist_ok=True)
        release = {"PYTHONPATH": str(old / "src")}
        warm_up(old, release)
        warm_up(two)

        before, both = timed_run(old, 2, release), timed_run(two, 2)
        note = f"The scores differ by at most {_difference(old, two):.0e} of their size."
        yield Row("default_run", both, f"release {RELEASE}", before, note)

        path, start = (
            os.pathsep.join(filter(None, [str(SAMPLER), os.environ.get("PYTHONPATH")])),
            _processor_time(),
        )
        alone = timed_run(one, 1, {"PYTHONPATH": path, "COMPUTING_LOG": str(log)})
        total, computing = _processor_time() - start, float(np.loadtxt(log).sum())
        note = f"The largest job took {max(peak_memory(two).values()):.0f} MB."
        yield Row("two_cores", both, "one core", alone, note)
        note = f"Start-up, storage and scheduling take {1 - computing / total:.1%} of the processor time."
        yield Row("overhead", total - computing, "all processor time", total, note)


def _difference(*folders: Path) -> float:
    first, second = (
        pd.concat(map(pd.read_csv, sorted(each.glob("results/*/scores.csv")))) for each in folders
    )
    # A bias is a small difference of large numbers, so it is set against the error.
    size = first["value"].abs().where(first["metric"] != "bias", first["value"].shift())
    return float(np.nanmax(np.abs(first["value"].to_numpy() - second["value"].to_numpy()) / size.to_numpy()))


def _processor_time() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
