"""A cycle of each standard filter against DAPPER's, with the analysis's error and spread computed by both."""

import json
import os
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from time import process_time

import numpy as np
from harness import Row

import forerun
from forerun.engine.study import read_study
from forerun.models.climate import free_run
from forerun.stages.cycle.covariances import Learned

ROOT = Path(__file__).resolve().parents[2]
CYCLES, BURN_IN, REPEATS = 1000, 400, 5


def _ours(experiment, truths, observations, climate) -> tuple[float, float]:
    model, settings = experiment.model.build(), experiment.cycle
    system = forerun.System(
        model, settings.build(model, experiment.interval, Learned({})), experiment.interval
    )
    restart = system.start(0, truths[0], climate, settings.members, settings.initial_error)
    squares, start = [], process_time()
    for truth, cycle in zip(truths[1:], system.run(restart, observations.__getitem__, CYCLES), strict=True):
        for ensemble in cycle.background, cycle.analysis:
            error = ensemble.estimate - truth
            squares += error.dot(error), np.add.reduce(ensemble.variance)
    errors = np.sqrt(np.reshape(squares, (CYCLES, 2, 2)) / model.space.size)
    return process_time() - start, errors[BURN_IN:, 1, 0].mean()


def run() -> Iterator[Row]:
    """Take turns with DAPPER on the set-ups of the study `filters`, and keep the best time of each."""
    experiments = {each.name: each for each in read_study(ROOT / "config/studies/filters.yaml").experiments}
    first = experiments["enkf"]
    model, generator = first.model.build(), np.random.default_rng(1)
    climate, network = forerun.climatology(model), first.observing.build(model)
    truths = list(free_run(model, forerun.climatology(model, seed=1)[0], first.interval, CYCLES + 1))
    observations = [network.observe(truth, generator) for truth in truths]
    python = os.environ.get("DAPPER_PYTHON", ROOT / ".venv-dapper/bin/python")
    command = [python, ROOT / "benchmarks/dapper_filters.py", str(CYCLES)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    # DAPPER makes folders in the home directory.
    with (
        tempfile.TemporaryDirectory() as home,
        subprocess.Popen(command, env=os.environ | {"HOME": home, "MPLBACKEND": "agg"}, **pipes) as dapper,
    ):
        answers = (
            json.loads(line.removeprefix("result ")) for line in dapper.stdout if line.startswith("result ")
        )
        for name in ("letkf", "serial", "enkf", "etkf"):
            ours, theirs = [], []
            for _ in range(REPEATS):
                ours.append(_ours(experiments[name], truths, observations, climate))
                print(name, file=dapper.stdin, flush=True)
                theirs.append(next(answers))
            (seconds, error), (other, other_error) = min(ours), min(theirs)
            note = f"RMSE {error:.3f}, and DAPPER's {other_error:.3f}."
            yield Row(name, seconds / CYCLES, "DAPPER 1.7.1", other / CYCLES, note)
        dapper.stdin.close()
