"""What a date without a time of day stands for, beside a forecast: that day, or one of its hours."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from forerun.errors import InputError
from forerun.formats.gridded.periods import has_periods
from forerun.formats.tables.table import Reading
from forerun.options import Option
from forerun.progress import note
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.periods import own_periods, statistic
from forerun.real.matching.units import periods_option

_NOON = 12
_DAY_HOURS = 24
_NAMES_A_MEAN = re.compile(r"mean(?!.?sea)|avg|average", re.IGNORECASE)


def with_times_of_day(array: xr.DataArray, rows: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Return a variable's rows, of which those that had only a date are timed to suit the forecast."""
    states_whole_days = (rows["period"] == _DAY_HOURS).all()
    is_timed_by_layout = states_whole_days and rows["variable"].isin(list(reading.meanings)).all()
    if not reading.dates or is_timed_by_layout:
        return rows
    if _begins_its_days(array):
        note(f"{array.name}: each date is paired with that day's forecast.")
        return _as_whole_days(rows)
    if states_whole_days or rows["time"].dt.hour.any():
        return rows
    return _at_the_forecasts_hour(array, rows, reading)


def _begins_its_days(array: xr.DataArray) -> bool:
    """Say whether each of a forecast's values covers the 24 h after its valid time, as a dated one does."""
    days = lead_hours(array)[:, None] + np.array([0, _DAY_HOURS])
    return has_periods(array) and np.array_equal(own_periods(array), days)


def _headers(rows: pd.DataFrame, reading: Reading) -> list[str]:
    """Return what the table itself calls some rows' variables, which the user may have renamed."""
    return [reading.renamed.get(name, name) for name in rows["variable"].unique()]


def _as_whole_days(rows: pd.DataFrame) -> pd.DataFrame:
    """Return rows that cover the days which their dates begin."""
    return rows.assign(time=rows["time"] + pd.Timedelta(hours=_DAY_HOURS), period=float(_DAY_HOURS))


def _at_the_forecasts_hour(array: xr.DataArray, rows: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    """Move dates without a time of day to the hour for which a daily forecast is valid.

    If the forecast is valid at several times of day, or at midnight, they stay at 00:00, unless their
    header says that they are means.
    """
    leads = lead_hours(array)
    start_hours = (array["init"].dt.hour + array["init"].dt.minute / 60).to_numpy()
    valid_hours = np.unique((start_hours[:, None] + leads) % 24)
    hour = valid_hours[0]
    is_instant = not statistic(array)
    if len(valid_hours) > 1 and is_instant and all(map(_NAMES_A_MEAN.search, _headers(rows, reading))):
        note(f"{array.name}: each date is taken for the mean of that day.")
        return _as_whole_days(rows)
    if len(valid_hours) > 1 or hour == 0:
        note(
            f"{array.name}: the dates are taken as 00:00. If each stands for the day that follows, give "
            f"{Option('shift', '24h')} and {periods_option(array, rows, '24h')}."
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
