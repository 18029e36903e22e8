"""A sweep of 48 Lorenz-96 experiments, from the command to the scores, against DAPPER's."""

import io
import os
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from harness import Row
from studies import ROOT, workspace
from workspaces import timed_run

CYCLES = 1200
INFLATIONS = [round(1.02 + 0.005 * step, 3) for step in range(24)]
SCORES = "results/tiny/scores.csv"


def _study(inflations: list[float]) -> dict:
    common = {"rotate": True, "initial_error": 0.05}
    cycles = {
        "etkf": {"scheme": "etkf", "members": 24, **common},
        "letkf": {"scheme": "letkf", "members": 7, "localization_radius": "14.6points", **common},
    }
    return {
        "days": CYCLES // 4,
        "days_per_job": CYCLES // 4,
        "seed": 1,
        "interval": "6h",
        "model": {"kind": "lorenz96"},
        "observing": {"network": "regular", "error": 1.0},
        "verification": {"burn_in": "100d", "metrics": ["mean_rmse", "spread"]},
        "experiments": [{"name": name, "cycle": cycle} for name, cycle in cycles.items()],
        "sweep": {"cycle.inflation": inflations},
    }


def _both(folder: Path, inflations: list[float]) -> tuple[float, float, str]:
    ours = timed_run(workspace(folder, _study(inflations)), 2, targets=[SCORES])
    python = os.environ.get("DAPPER_PYTHON", ROOT / ".venv-dapper/bin/python")
    command = [python, ROOT / "benchmarks/dapper_sweep.py", *map(str, [CYCLES, *inflations])]
    # DAPPER makes folders in the home directory, and matplotlib its cache.
    environment, start = os.environ | {"HOME": str(folder.parent), "MPLBACKEND": "agg"}, time.perf_counter()
    printed = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout
    return ours, time.perf_counter() - start, printed[printed.index("scheme,") :]


def run() -> Iterator[Row]:
    """Run each side on two experiments to fill its caches, and then on all. The machine should be idle."""
    with tempfile.TemporaryDirectory() as name:
        _both(Path(name, "first"), INFLATIONS[:1])
        ours, theirs, table = _both(Path(name, "timed"), INFLATIONS)
        scores = pd.read_csv(Path(name, "timed", SCORES)).query("metric == 'mean_rmse'")
        apart = workspace(Path(name, "apart"), _study(INFLATIONS))
        without = timed_run(apart, 2, {"FORERUN_WORKER": "off"}, [SCORES])
    own = scores.groupby(scores["experiment"].str.partition("-")[0])["value"].median()
    other = pd.read_csv(io.StringIO(table)).groupby("scheme")["error"].median()
    errors = ", ".join(f"{scheme} {own[scheme]:.3f} (DAPPER's {other[scheme]:.3f})" for scheme in own.index)
    yield Row("sweep", ours, "DAPPER 1.7.1 in a pool of two", theirs, f"Median RMSE: {errors}.")
    yield Row("worker", ours, "a Python for each job", without)
