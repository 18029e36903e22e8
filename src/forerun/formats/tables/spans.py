"""The period that each row covers, where a table states it: by its beginning and its end, or by its length.

A row is then timed at its period's end, as all tidy rows are.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from forerun.arrays import Array, Indices
from forerun.errors import InputError
from forerun.formats.names import name_key
from forerun.formats.tables.numbers import cell_place
from forerun.formats.tables.options import TIME_ROLES, TableOptions
from forerun.formats.tables.providers.layout import ProviderLayout
from forerun.formats.tables.roles import as_text
from forerun.formats.tables.row_zones import zone_headers
from forerun.formats.tables.time_columns import RowTimes, holds_dates, row_times
from forerun.formats.tables.times import ISO_SPAN
from forerun.formats.zones import split_zone
from forerun.options import Option
from forerun.units import DAY, HOUR, MINUTE, parse_duration

# These match the ``name_key`` of a header, such as period_start, valid_to or MESS_DATUM_ENDE.
_AROUND = (
    r"(period|interval|valid|obs|observation|accumulation|accum|window|date|time|stamp|mess|datum|utc|gmt)*"
)
_BEGINNING = re.compile(rf"{_AROUND}(start|begin|beginning|beginn|from|von){_AROUND}")
_END = re.compile(rf"{_AROUND}(end|ending|ende|to|until|stop|bis){_AROUND}")
_LENGTH = re.compile(
    r"(accumulation|accum|averaging|obs|time)?(period|duration|interval|resolution)(length)?"
    r"(?P<units>h|hrs?|hours|min|minutes)?"
)
_ISO_DURATION = re.compile(r"PT?(\d+)([DH])|PT(\d+)(M)")
_SECOND = np.timedelta64(1, "s")


def times_and_periods(layout: ProviderLayout, roles: Mapping[str, str], options: TableOptions) -> RowTimes:
    """Return the rows' times, with their periods if the table states them."""
    frame = layout.cells
    read = partial(
        row_times, options=options, standard_time=layout.standard_time, stated_zone=layout.timezone
    )

    def times_in(cells: pd.Series) -> RowTimes:
        header = str(cells.name)
        return read(frame[zone_headers(frame)].assign(**{header: cells}), {"time": header})

    for header in frame.columns:
        if len(frame) and ISO_SPAN.fullmatch(str(frame[header].iloc[0])):
            halves = as_text(frame[header]).str.extract(ISO_SPAN).fillna("")
            return _between(times_in(halves[0].rename(header)), times_in(halves[1].rename(header)), frame)

    begin = _dated_column(frame, _BEGINNING)
    end = _dated_column(frame, _END)
    has_own_time = any(role in roles for role in TIME_ROLES)
    if begin and end and not has_own_time:
        return _between(times_in(frame[begin]), times_in(frame[end]), frame)
    edge = begin or end
    times = read(frame, {**roles, "time": edge} if edge and not has_own_time else roles)
    if edge and has_own_time:
        with suppress(InputError):  # Those columns are then of something else, and need not be readable.
            begins = times_in(frame[begin]) if begin else times
            ends = times_in(frame[end]) if end else times
            spanned = _around(times, begins, ends, frame, options)
            if spanned is not None:
                return spanned
    is_long = "variable" in roles
    return _with_lengths(times, frame, options, is_long=is_long, at_beginning=times.headers == [begin])


def _dated_column(frame: pd.DataFrame, pattern: re.Pattern[str]) -> str | None:
    """Return the first column whose header fits, and whose cells are times."""
    for header in frame.columns:
        name, _ = split_zone(header)
        if pattern.fullmatch(name_key(name)) and holds_dates(frame[header]):
            return str(header)
    return None


def _around(
    times: RowTimes, begins: RowTimes, ends: RowTimes, frame: pd.DataFrame, options: TableOptions
) -> RowTimes | None:
    """Return the periods of rows that have times of their own too, or None if those are of something else.

    The columns may give the years of a station's record. A row's period has its time at an end or the middle.
    """
    known = ~np.isnat(times.times)
    after_begin = (times.times - begins.times)[known] / _SECOND
    before_end = (ends.times - times.times)[known] / _SECOND
    is_inside = (after_begin >= 0) & (before_end >= 0) & (after_begin + before_end > 0)
    is_its_own = (after_begin == 0) | (before_end == 0) | (after_begin == before_end)
    # With one end alone, a fixed time such as a run's start would pass. Its distance from the rows' varies.
    has_both = begins is not times and ends is not times
    is_regular = has_both or len(np.unique(after_begin + before_end)) == 1
    if not (is_inside & is_its_own).all() or not is_regular:
        return None
    spanned = _between(begins, ends, frame)
    headers = list(dict.fromkeys([*times.headers, *spanned.headers]))
    if options.shift and before_end.any():  # The user's shift takes the place of the move to the end.
        return replace(times, headers=headers, periods=spanned.periods)
    return replace(spanned, headers=headers)


def _between(begins: RowTimes, ends: RowTimes, frame: pd.DataFrame) -> RowTimes:
    """Return the rows' ends with the hours since their beginnings."""
    times = ends.times + _short_of_the_end(begins, ends) * _SECOND
    seconds = (times - begins.times) / _SECOND
    if (seconds < 0).any():
        place = cell_place(frame, seconds < 0, ends.headers[0])
        raise InputError(f"{place}: the period ends before it begins. Mend the row, or delete it")
    # A period may begin a second after the hour.
    hours = np.where(seconds > 0, np.ceil(seconds / MINUTE) * MINUTE / HOUR, np.nan)
    headers = list(dict.fromkeys([*begins.headers, *ends.headers]))
    return replace(ends, times=times, headers=headers, are_dates=False, periods=hours)


def _short_of_the_end(begins: RowTimes, ends: RowTimes) -> Indices:
    """Return the seconds to add to ends that name the last day, minute or second within their periods."""
    seconds = ends.times.astype(np.int64)
    if ends.are_dates:
        follows_at_once = np.isin(ends.times, begins.times[begins.times < ends.times]).any()
        follows_a_day_later = np.isin(ends.times + DAY * _SECOND, begins.times).any()
        is_last_day = (begins.times == ends.times).any() or (follows_a_day_later and not follows_at_once)
        return np.full(len(seconds), DAY if is_last_day else 0)
    lengths = seconds - begins.times.astype(np.int64)
    is_last_minute = (seconds % HOUR == HOUR - MINUTE) & (lengths % HOUR == HOUR - MINUTE)
    is_last_second = (seconds % MINUTE == MINUTE - 1) & (lengths > 0)
    return np.select([is_last_second, is_last_minute], [1, MINUTE], 0)


def _with_lengths(
    times: RowTimes, frame: pd.DataFrame, options: TableOptions, *, is_long: bool, at_beginning: bool
) -> RowTimes:
    """Return times with the periods in a column of lengths, if there is one."""
    for header in frame.columns:
        hours = _hours_in(frame[header], is_long)
        if hours is None:
            continue
        times = replace(times, periods=hours, headers=[*times.headers, header])
        if at_beginning and not options.shift:
            seconds = np.nan_to_num(hours * HOUR).round().astype(np.int64)
            return replace(times, times=times.times + seconds * _SECOND, are_dates=False)
        return times
    if at_beginning and not options.shift:
        advice = f"give {Option('shift', '1h')}, or whatever their length is"
        return replace(times, notes=[*times.notes, f"'{times.headers[0]}' may begin the periods: {advice}"])
    return times


def _hours_in(cells: pd.Series, is_long: bool) -> Array | None:
    """Return the hours in a column of lengths such as ``PT30M`` or ``6h``, or None for any other column.

    Plain numbers need units in the header, since a period may be that of waves. But in a long table,
    ``period`` is in hours, as Forerun writes it.
    """
    header = _LENGTH.fullmatch(name_key(cells.name))
    if header is None:
        return None
    units = header["units"] or ("h" if is_long and cells.name == "period" else "")
    codes, texts = pd.factorize(as_text(cells))
    hours = np.full(len(texts), np.nan)
    for number, text in enumerate(texts):
        iso = _ISO_DURATION.fullmatch(text)
        if iso:
            text = f"{iso[1]}{iso[2].lower()}" if iso[1] else f"{iso[3]}min"
        elif re.fullmatch(r"[\d.]+", text):
            text = f"{float(text) * (MINUTE if units.startswith('m') else HOUR):.0f}s" if units else text
        if text == "inf":
            hours[number] = np.inf
        elif text:
            try:
                hours[number] = parse_duration(text) / HOUR or np.nan
            except InputError:
                return None
    return None if np.isnan(hours).all() else np.asarray(hours[codes])
