"""The trials of a tuning as a dataset, and as a table."""

from typing import Any

import numpy as np
import xarray as xr

from forerun.analysis.tuning.ranges import Value, spelled_value
from forerun.analysis.tuning.search import Tuning
from forerun.store.results import Results

TUNING = "cycle.tuning"
"""The role of a run's store of trials."""


def tuning_to_dataset(tuning: Tuning, criterion: str, units: str) -> xr.Dataset:
    """Return a variable for each key, with the ``error``, its ``trouble`` and which trial is ``chosen``."""
    trials = tuning.trials
    variables: dict[str, Any] = {}
    for key, scale in tuning.ranges.items():
        numbers = np.array([each.numbers[key] for each in trials], int if scale.step else float)
        attributes = {
            "unit": scale.unit,
            "range": [scale.low, scale.high],
            "scale": "linear" if scale.origin is None else "log",
        }
        variables[key] = ("trial", numbers, attributes)
    errors = [each.error for each in trials]
    variables["error"] = ("trial", errors, {"long_name": criterion, "units": units})
    variables["trouble"] = ("trial", np.array([each.trouble for each in trials], object))
    variables["chosen"] = ("trial", [each is tuning.best for each in trials])
    attributes = {"keys": list(tuning.ranges), "warnings": tuning.warnings()}
    return xr.Dataset(variables, {"trial": np.arange(1, len(trials) + 1)}, attributes)


def values_of(trial: xr.Dataset) -> dict[str, Value]:
    """Return one trial's settings, as a study file spells them."""
    return {
        key: spelled_value(trial[key].to_numpy().item(), trial[key].attrs["unit"])
        for key in trial.attrs["keys"]
    }


def chosen_trial(trials: xr.Dataset) -> xr.Dataset:
    """Return the trial whose settings the experiment runs with."""
    return trials.isel(trial=int(trials["chosen"].to_numpy().argmax()))


def stored_trials(results: Results) -> dict[str, xr.Dataset]:
    """Return the trials of each run that is tuned."""
    runs = (run for names in results.experiments.values() for run in names)
    return {run: results.archive(run, TUNING).open().load() for run in runs if TUNING in results.runs[run]}


def trial_rows(trials: dict[str, xr.Dataset]) -> list[dict[str, Any]]:
    """Return a row for each trial of some runs."""
    keys = sorted({key for each in trials.values() for key in each.attrs["keys"]})
    rows = []
    for run, own in trials.items():
        for number in own["trial"].to_numpy().tolist():
            trial = own.sel(trial=number)
            rows.append(
                {
                    "run": run,
                    "trial": number,
                    **dict.fromkeys(keys, ""),
                    **values_of(trial),
                    "error": float(trial["error"]),
                    "chosen": "yes" if trial["chosen"] else "",
                    "trouble": str(trial["trouble"].item()),
                }
            )
    return rows
