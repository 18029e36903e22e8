"""What the cases that run Snakemake share."""

import os
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd

import forerun
from forerun.units import DAY


def warm_up() -> None:
    """Compile the default studies' models, so that the first of two runs does not pay for both."""
    for model in (forerun.Barotropic(), forerun.Lorenz96(), forerun.TwoScaleLorenz96()):
        states = model.initial_state(np.random.default_rng(0))[None]
        forecast = model.forecast(states, [DAY])
        if isinstance(model, forerun.Lorenz96):
            model.adjoint(states, forecast, [DAY])


def timed_run(folder: Path, cores: int, environment: dict[str, str] | None = None) -> float:
    """Return the wall time of a workspace's studies."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "snakemake", "--cores", str(cores)]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | (environment or {}), capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - start


def peak_memory(folder: Path) -> dict[str, float]:
    """Return the most megabytes that a job of each step held, from Snakemake's benchmark files."""
    peaks: dict[str, float] = defaultdict(float)
    for root in folder.glob("results/*/benchmarks"):
        for file in sorted(root.rglob("*.tsv")):
            step = file.relative_to(root).parts[0].removesuffix(".tsv")
            peaks[step] = max(peaks[step], float(pd.read_csv(file, sep="\t")["max_rss"].iloc[0]))
    return peaks
