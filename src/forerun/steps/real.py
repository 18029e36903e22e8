"""What the steps of a real study share."""

import logging
import sys

import numpy as np
import pandas as pd
import xarray as xr

from forerun.formats.observations import as_observations
from forerun.progress import LOGGER
from forerun.steps.request import Request
from forerun.study.real import SplitTask
from forerun.units import format_duration


def log_notes() -> None:
    """Send what a step assumes, uses and drops to its log."""
    logging.basicConfig(stream=sys.stdout, format="%(message)s")
    LOGGER.setLevel(logging.INFO)


def inputs(request: Request, forecasts: str = "ingest_forecasts") -> tuple[xr.Dataset, pd.DataFrame]:
    """Return a job's forecasts and observations."""
    log_notes()
    return request.read(forecasts).open(), as_observations(request.read("ingest_observations").open())


def train_until(task: SplitTask, forecasts: xr.Dataset) -> str:
    """Return the end of the training, by default the start that begins the last third."""
    starts = forecasts["init"].to_numpy()
    return task.train_until or str(starts[2 * len(starts) // 3].astype("datetime64[s]"))


def cut_off(after: int | None, forecasts: xr.Dataset) -> str:
    """Return the lead up to which observations are used, by default the first."""
    first = int(forecasts["lead"].to_numpy()[0] // np.timedelta64(1, "s"))
    return format_duration(first if after is None else after)
