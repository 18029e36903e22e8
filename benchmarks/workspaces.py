"""What the cases that run Snakemake share."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from studies import shipped, write_study


def warm_up(workspace: Path, environment: dict[str, str] | None = None) -> None:
    """Compile the default studies' kernels, by running a few of their days in a copy of a workspace."""
    few = {"days": 12, "training_days": 70, "climatology": {"samples": 40}, "experiments": [{}]}
    with tempfile.TemporaryDirectory() as name:
        folder = shutil.copytree(workspace, Path(name, "copy"), ignore=shutil.ignore_patterns("src"))
        # The workspace's own studies, since an earlier release knows none of the newer keys.
        for study, more in (("preemptive", {"cycle": {"members": 16}}), ("mos", {})):
            write_study(folder, shipped(study, folder, **few, **more), study)
        (folder / "config/config.yaml").write_text("studies: [preemptive, mos]")
        timed_run(folder, 2, environment)


def timed_run(
    folder: Path, cores: int, environment: dict[str, str] | None = None, targets: Sequence[str] = ()
) -> float:
    """Return the wall time of a workspace's studies, or of some targets."""
    start = time.perf_counter()
    command = [sys.executable, "-m", "snakemake", "--cores", str(cores), *targets]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | (environment or {}), capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - start


def peak_memory(folder: Path) -> dict[str, float]:
    """Return the most megabytes that a job of each step held, from the studies' benchmark files."""
    peaks: dict[str, float] = defaultdict(float)
    for root in folder.glob("results/*/benchmarks"):
        for file in sorted(root.rglob("*.tsv")):
            step = file.relative_to(root).parts[0].removesuffix(".tsv")
            peaks[step] = max(peaks[step], float(pd.read_csv(file, sep="\t")["max_rss"].iloc[0]))
    return peaks
