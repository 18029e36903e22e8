"""The trials of a study's tunings, as one table beside its scores."""

import pandas as pd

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
