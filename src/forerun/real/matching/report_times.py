"""When reports were made: how far apart, over what period if they are rates, and at what hour of a date."""

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Indices
from forerun.errors import InputError
from forerun.formats.gridded.periods import has_periods
from forerun.formats.tables.table import ObservationTable
from forerun.options import Option
from forerun.progress import note
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.periods import own_periods, statistic
from forerun.real.forecast.places import place_numbers
from forerun.real.matching.units import periods_option, power_of_time

SITE_OFFSET = 2**35
"""Times are shifted by this for each site, so that one sorted array holds the sites one after another.

As seconds it is over 1,000 years, which is more than any two times are apart.
"""

_NOON = 12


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
    rows = _with_periods_of_rates(array, rows)
    has_bare_dates = table.reading.dates and not rows["time"].dt.hour.any()
    states_whole_days = (rows["period"] == 24).all()
    if has_bare_dates and not states_whole_days:
        return _at_the_forecasts_hour(array, rows)
    return rows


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


def _at_the_forecasts_hour(array: xr.DataArray, rows: pd.DataFrame) -> pd.DataFrame:
    """Move dates without a time of day to the hour for which a daily forecast is valid.

    If the forecast is valid at several times of day, or at midnight, they stay at 00:00.
    """
    leads = lead_hours(array)
    start_hours = (array["init"].dt.hour + array["init"].dt.minute / 60).to_numpy()
    valid_hours = np.unique((start_hours[:, None] + leads) % 24)
    hour = valid_hours[0]
    if len(valid_hours) > 1 or hour == 0:
        note(
            f"{array.name}: the dates are taken as 00:00. If each stands for the day that follows, give "
            f"{Option('shift', '24h')}."
        )
        return rows
    # A report is stamped at its period's end, while a forecast may be stamped earlier, as at the middle.
    hours_to_end = np.nanmax(own_periods(array)[:, 1] - leads) if has_periods(array) else 0
    # An amount up to 06 UTC may be listed under either of its two dates. A stamp at noon names its own day.
    if statistic(array) == "sum" and hours_to_end == 0 and hour != _NOON:
        raise InputError(
            f"its dates have no time of day, and the periods of {array.name} end at {hour:g} UTC: give ",
            Option("shift", f"{hour:g}h"),
            " if a date is that of a period's end, or ",
            Option("shift", f"{hour + 24:g}h"),
            " if that of its beginning",
        )
    note(f"{array.name}: each date is paired with that day's forecast for {hour:g} UTC.")
    return rows.assign(time=rows["time"] + pd.Timedelta(hours=hour + hours_to_end))
