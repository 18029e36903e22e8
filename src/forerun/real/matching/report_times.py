"""When reports were made: how far apart, and over what period if they are rates."""

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Indices
from forerun.errors import InputError
from forerun.formats.tables.table import ObservationTable
from forerun.progress import note
from forerun.real.forecast.places import place_numbers
from forerun.real.matching.dates import with_times_of_day
from forerun.real.matching.units import periods_option, power_of_time

SITE_OFFSET = 2**35
"""Times are shifted by this for each site, so that one sorted array holds the sites one after another.

As seconds it is over 1,000 years, which is more than any two times are apart.
"""


def as_seconds(times: np.ndarray) -> Indices:
    """Return times as whole seconds since 1970."""
    return times.astype("datetime64[s]").astype(np.int64)


def as_times(seconds: Indices) -> np.ndarray:
    """Return seconds since 1970 as times."""
    return seconds.astype("datetime64[s]").astype("datetime64[ns]")


def latest_start(starts: Indices, times: Indices) -> Indices:
    """Return the number of the last start that is before each time, or 0 if none is."""
    return np.maximum(np.searchsorted(starts, times) - 1, 0)


def report_interval(rows: pd.DataFrame) -> float:
    """Return the commonest hours from one of a station's reports to its next, or NaN if none has two."""
    minutes = rows["time"].to_numpy().astype("datetime64[m]").astype(np.int64)
    station_by_station = np.unique(place_numbers(rows) * SITE_OFFSET + minutes)
    gaps = np.diff(station_by_station)
    # The gap from one station's last report to the next station's first is about ``SITE_OFFSET``.
    within_a_station = gaps[gaps < SITE_OFFSET // 2]
    if not len(within_a_station):
        return np.nan
    intervals, counts = np.unique(within_a_station, return_counts=True)
    return float(intervals[counts.argmax()] / 60)


def timed_rows(array: xr.DataArray, table: ObservationTable) -> pd.DataFrame:
    """Return a variable's rows with a ``period`` in hours, NaN if unknown, and with a time of day."""
    rows = table.rows
    if "period" not in rows:
        rows = rows.assign(period=np.nan)
    return with_times_of_day(array, _with_periods_of_rates(array, rows), table.reading)


def _with_periods_of_rates(array: xr.DataArray, rows: pd.DataFrame) -> pd.DataFrame:
    """Give a period to the rows that need one for their units, as a rate does to become an amount.

    A row that states none is taken to cover the time from one report to the next.
    """
    needing_period = [units for units in rows["units"].unique() if power_of_time(array, rows, units)]
    if not needing_period:
        return rows
    needs_period = rows["units"].isin(needing_period)
    if np.isinf(rows["period"][needs_period]).any():
        raise InputError(
            f"its values in '{needing_period[0]}' are totals since the start, which cannot be set beside the "
            f"forecast's '{array.attrs['units']}': give the amount of each period, and its length with ",
            periods_option(array, rows[needs_period], "1h"),
        )
    lacking = needs_period & rows["period"].isna()
    if not lacking.any():
        return rows
    interval = report_interval(rows)
    if np.isnan(interval):
        raise InputError(
            f"of '{needing_period[0]}' and the forecast's '{array.attrs['units']}', one is a rate and the "
            "other an amount: give the period of a report, as with ",
            periods_option(array, rows[needs_period], "1h"),
        )
    note(
        f"{array.name}: the observations state no period, and are taken to cover the {interval:g} h "
        f"before each."
    )
    return rows.assign(period=rows["period"].mask(lacking, interval))
