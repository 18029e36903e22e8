"""The trials of a study's tunings, as one table beside its scores."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from forerun.engine.sweeps import assigned
from forerun.formats.tables.writing import write_table
from forerun.store.results import Results
from forerun.store.trials import stored_trials, trial_rows

TRIALS = "tuning.csv"


def write_trials(results: Results) -> None:
    """Write the table. If nothing is tuned any more, delete the one that an earlier run wrote."""
    path = results.root / TRIALS
    if trials := stored_trials(results):
        write_table(path, pd.DataFrame(trial_rows(trials)))
    elif path.is_file() and path.read_bytes().startswith(b"run,trial,"):
        path.unlink()


def with_tuned_marked(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return a study's settings with the word "tuned" for each tuned key, in place of its range's top."""
    if "experiments" not in settings:
        return dict(settings)
    experiments = [
        assigned(each, dict.fromkeys(each["tune"]["ranges"], "tuned")) if each.get("tune") else each
        for each in settings["experiments"]
    ]
    return {**settings, "experiments": experiments}
