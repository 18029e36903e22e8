"""What the doctor's checks add to a training: on a made-up network, and on any public samples."""

import os
from collections.abc import Iterator
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import xarray as xr
from archives import archive
from harness import Row, best_times
from misreadings import UNSPOILED
from sample_scores import load

import forerun
from forerun.formats.observations import as_table
from forerun.real.doctor.diagnose import warn_of_misreadings
from forerun.real.forecast.periods import with_periods


def _row(name: str, forecasts: xr.Dataset, table: pd.DataFrame) -> Row:
    def checks() -> None:
        warn_of_misreadings(with_periods(forecasts), as_table(table))

    def training_alone() -> None:
        with patch("forerun.real.train.warn_of_misreadings"):
            forerun.train(forecasts, table)

    added, alone = best_times(checks, training_alone, repeats=1)
    return Row(f"doctor_{name}", added, "the training without it", alone, f"It adds {added / alone:.1%}.")


def run() -> Iterator[Row]:
    """Yield the checks' time beside that of the rest of the training."""
    yield _row("network", *archive(0, starts=60, stations=50))
    if os.environ.get("FORERUN_SAMPLES"):
        for name in UNSPOILED:
            yield _row(name, *load(Path(os.environ["FORERUN_SAMPLES"]) / name))
