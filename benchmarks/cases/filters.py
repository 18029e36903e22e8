"""A cycle of each method against DAPPER's, with the analysis's error and spread computed by both."""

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
CYCLES, BURN_IN, REPEATS, PATIENCE = 1000, 400, 5, 15
# Each row's study and experiment.
ROWS = {
    **{name: ("filters", name) for name in ("letkf", "serial", "enkf", "etkf")},
    **{name: ("lorenz63", name) for name in ("extkf", "particle", "rank_histogram")},
    **{f"{name}_63": ("lorenz63", name) for name in ("enkf_n", "ienks")},
    **{name: ("smoothers", name) for name in ("enkf_n", "ienks_sparse", "ienks_window")},
    "enks": ("windows", "enks"),
}


def _case(study: str, name: str):
    """Return an experiment with its truths, its observations and its climate."""
    experiments = read_study(ROOT / f"config/studies/{study}.yaml").experiments
    experiment = next(each for each in experiments if each.name == name)
    model, generator = experiment.model.build(), np.random.default_rng(1)
    truths = list(free_run(model, forerun.climatology(model, seed=1)[0], experiment.interval, CYCLES + 1))
    network = experiment.observing.build(model)
    climate = forerun.climatology(model, samples=max(200, experiment.cycle.members + 1))
    return experiment, truths, [network.observe(each, generator) for each in truths], climate


def _ours(experiment, truths, observations, climate) -> tuple[float, float]:
    model, settings = experiment.model.build(), experiment.cycle
    if settings.label() == "ienks":  # DAPPER takes all ten iterations
        settings = settings.model_copy(update={"tolerance": 0})
    system = settings.system(model, experiment.interval, Learned({"climatology": climate}), 0)
    restart = system.start(0, truths[0], climate, settings.members, settings.initial_error)
    squares, start = [], process_time()
    for truth, cycle in zip(truths[1:], system.run(restart, observations.__getitem__, CYCLES), strict=True):
        for ensemble in cycle.background, cycle.analysis:
            error = ensemble.estimate - truth
            squares += error.dot(error), np.add.reduce(ensemble.variance)
    errors = np.sqrt(np.reshape(squares, (CYCLES, 2, 2)) / model.space.size)
    return process_time() - start, errors[BURN_IN:, 1, 0].mean()


def run() -> Iterator[Row]:
    """Take turns with DAPPER on the set-ups of our studies, and keep the best time of each."""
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
        for name, source in ROWS.items():
            case, ours, theirs = _case(*source), [], []
            # The first turn may compile. Slow methods have fewer turns.
            while len(ours) < 2 or (len(ours) < REPEATS and sum(each[0] for each in theirs) < PATIENCE):
                ours.append(_ours(*case))
                print(name, file=dapper.stdin, flush=True)
                theirs.append(next(answers))
            (seconds, error), (other, other_error) = min(ours), min(theirs)
            note = f"RMSE {error:.3f}, and DAPPER's {other_error:.3f}."
            yield Row(name, seconds / CYCLES, "DAPPER 1.7.1", other / CYCLES, note)
        dapper.stdin.close()
