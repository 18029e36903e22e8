"""The time of each row of a table, which may be spread over several columns."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.formats.names import name_key
from forerun.formats.tables.options import DAY_OF_YEAR, ROLES, TIME_ROLES, TableOptions
from forerun.formats.tables.roles import DATE_PARTS, as_text
from forerun.formats.tables.row_zones import ClockZone, clock_zone
from forerun.formats.tables.times import EPOCHS, looks_like_time, parse_times
from forerun.formats.zones import is_zone_name
from forerun.options import Option

# How many cells tell what a column holds: a few, since the first may be empty.
_SAMPLED_CELLS = 20
_CLOCK_TIME = re.compile(r"\d{1,2}:\d\d(:\d\d)? ?([ap]m|z|utc)?", re.IGNORECASE)
# The end of a date that has its hour: 2021-06-27 06:00, 2021062706 or 2021-06-27T06Z.
_HAS_HOUR = re.compile(r":|\d{10}|\d[T_ ]\d\dZ?$")
# A workbook's dates end so, whether or not they were meant to have a time of day.
_MIDNIGHT = r"[T ]00:00(:00)?$"
# Headers of clock times that are values, such as the time of sunrise or of the day's maximum.
_CLOCK_AS_VALUE = re.compile("sun|max|min|peak|dur|length", re.IGNORECASE)
_HALF_DAY = re.compile(r"[ap]\.?m\.?", re.IGNORECASE)
_HALF_DAY_HEADERS = ("ampm", "amorpm", "meridiem")
# The end of a time whose hour is 12 at most, and which does not say in which half of the day it is.
_ON_12_HOUR_CLOCK = re.compile(r"[T_ ](0?\d|1[012])([:.]?\d\d){0,2}$")
_ON_24_HOUR_CLOCK = re.compile(r"[T_ ](1[3-9]|2[0-4])([:.]?\d\d){0,2}$")


@dataclass(frozen=True)
class RowTimes:
    """The times of a table's rows.

    Attributes:
        times: In UTC, and NaT for a row without one.
        headers: The columns that gave them.
        are_dates: Whether they are dates without a time of day.
        bad_rows: How many rows have a time that cannot be read.
        notes: What was assumed or left out, for the user.
        zone: That of the times that state none, or None if all state their own.
        periods: The hours up to each row's time that it covers, if the table states them.
    """

    times: np.ndarray
    headers: list[str]
    are_dates: bool
    bad_rows: int
    notes: list[str]
    zone: ClockZone | None = None
    periods: Array | None = None


def row_times(
    frame: pd.DataFrame,
    roles: Mapping[str, str],
    options: TableOptions,
    *,
    standard_time: bool = False,
    stated_zone: str | None = None,
) -> RowTimes:
    """Return the rows' times. The columns of the date and of the clock are joined, and read as one text.

    Args:
        frame: The table.
        roles: Its headers by role.
        options: Of which the time format and the zone count here.
        standard_time: Whether the clock is known to be a local one without summer time.
        stated_zone: What the titles or a provider's layout give.
    """
    date_headers = _date_headers(frame, roles)
    texts = _date_texts(frame, date_headers)
    dates = _without_ending(texts, _MIDNIGHT)
    dates_have_hours = len(date_headers) == 1 and any(map(_HAS_HOUR.search, dates.unique()))

    clock_headers: list[str] = []
    notes: list[str] = []
    if not dates_have_hours:
        clock_headers = _named_clock_headers(roles, date_headers)
        if not clock_headers:
            clock_headers, notes = _unnamed_clock(frame, taken=[*roles.values(), *date_headers])
    if clock_headers:
        clock = _clock_texts(frame, clock_headers)
        texts = (dates + " " + clock).where((clock != "") & (dates != ""), "")

    headers = date_headers + clock_headers
    time_format = options.time_format or _order_in_header(headers[0])
    halves = _half_day_header(frame, headers, texts)
    if halves is not None:
        # Without its half of the day, a time is unreadable and is counted so.
        half = as_text(frame[halves]).str.upper().replace({"": "?", "A": "AM", "P": "PM"})
        texts = (texts + " " + half).where(texts != "", "")
        if time_format and "%" in time_format and "%p" not in time_format:
            time_format = time_format.replace("%H", "%I") + " %p"
    zone = clock_zone(frame, headers, options, standard_time=standard_time, stated=stated_zone)
    parsed = parse_times(texts, time_format=time_format, zone=zone.zone, column=headers[0])
    if parsed.lack_zone and zone.doubt:
        raise zone.doubt
    format_has_hours = options.time_format in EPOCHS or "%H" in (options.time_format or "")
    has_hours = bool(clock_headers) or dates_have_hours or format_has_hours
    return RowTimes(
        times=parsed.times,
        headers=headers if halves is None else [*headers, halves],
        are_dates=not has_hours and texts.equals(dates),
        bad_rows=parsed.bad_rows,
        notes=[*notes, *parsed.notes],
        zone=zone if parsed.lack_zone else None,
    )


def _half_day_header(frame: pd.DataFrame, time_headers: list[str], texts: "pd.Series[str]") -> str | None:
    """Return the column that has AM and PM, if the times need one. It must follow their own columns."""
    found = [header for header in frame.columns if _holds_half_days(frame[header])]
    if not found:
        return None
    distinct = texts.unique()
    if any(map(_ON_24_HOUR_CLOCK.search, distinct)) or not any(map(_ON_12_HOUR_CLOCK.search, distinct)):
        return None
    headers = list(frame.columns)
    place = max(map(headers.index, time_headers)) + 1
    if place == len(headers) or headers[place] not in found:
        raise InputError(
            f"column '{found[0]}' may say whether '{time_headers[-1]}' is before or after noon: move it "
            "directly after that column if so, and else delete it"
        )
    return str(headers[place])


def _holds_half_days(cells: pd.Series) -> bool:
    texts = [text for text in as_text(cells.head(_SAMPLED_CELLS)) if text]
    if name_key(cells.name) in _HALF_DAY_HEADERS:
        return bool(texts)
    if name_key(cells.name) in (*ROLES["station"], *ROLES["variable"], "state", "uf", "country"):
        return False  # AM is also Armenia and Amazonas, and PM is particulate matter.
    return 2 * sum(bool(_HALF_DAY.fullmatch(text)) for text in texts) > len(texts)


def _order_in_header(header: str) -> str | None:
    """Return the time format that a header such as ``Date (MM/DD/YYYY)`` gives."""
    if re.search("mm.dd.yy", header, re.IGNORECASE):
        return "month-first"
    if re.search("dd.mm.yy", header, re.IGNORECASE):
        return "day-first"
    return None


def _date_headers(frame: pd.DataFrame, roles: Mapping[str, str]) -> list[str]:
    """Return the one column that has the date, or those of its year and of its day in that year."""
    if not any(role in roles for role in TIME_ROLES):
        dated = [header for header in frame.columns if holds_dates(frame[header])]
        years = [header for header in frame.columns if name_key(header) in ROLES["year"]]
        days = [header for header in frame.columns if name_key(header) in DAY_OF_YEAR]
        if not dated and years and days:
            return [years[0], days[0]]
        dated = [header for header in dated if re.search("utc|gmt", header, re.IGNORECASE)] or dated
        if len(dated) != 1:
            raise InputError(
                f"no column is named for the time, among {', '.join(frame.columns)}: give ",
                Option("columns", {"time": "HEADER"}),
            )
        return dated
    # Beside a date, a column 'time' may hold the whole time or only the clock's.
    if "time" in roles and holds_dates(frame[roles["time"]]):
        return [roles["time"]]
    if "date" in roles:
        return [roles["date"]]
    if "year" in roles:
        return [roles[part] for part in DATE_PARTS]
    return [roles["time"]]


def _date_texts(frame: pd.DataFrame, headers: list[str]) -> "pd.Series[str]":
    """Return the rows' dates as one text each, from the columns of ``_date_headers``."""
    texts = _whole_texts(frame[headers[0]])
    for header in headers[1:]:
        texts = texts + "-" + _whole_texts(frame[header])
    if len(headers) != 2:
        return texts
    dates = pd.to_datetime(texts, format="%Y-%j", errors="coerce")
    is_in_its_year = dates.dt.strftime("%Y") == texts.str[:4]
    return dates.dt.strftime("%Y-%m-%d").where(is_in_its_year, texts).astype(object)


def _named_clock_headers(roles: Mapping[str, str], date_headers: list[str]) -> list[str]:
    """Return the column whose header says that it has the time of day, and that of the minutes if any."""
    if "time" in roles and [roles["time"]] != date_headers:
        return [roles["time"]]
    if "hour" not in roles:
        return []
    return [roles[role] for role in ("hour", "minute") if role in roles]


def _unnamed_clock(frame: pd.DataFrame, taken: list[str]) -> tuple[list[str], list[str]]:
    """Return the one free column whose cells are clock times, or else none and perhaps a note."""
    free = [header for header in frame.columns if header not in taken]
    # Under a zone's name, as loggers write them, clock times need no colon.
    found = [header for header in free if _holds_clock_times(frame[header], is_zone_name(header))]
    is_unclear = len(found) > 1 or any(map(_CLOCK_AS_VALUE.search, found))
    if is_unclear:
        option = Option("columns", {"hour": "HEADER"})
        return [], [f"{' and '.join(found)} may be the time of day: if so, give {option}"]
    return found, []


def holds_dates(cells: pd.Series) -> bool:
    """Say whether one of a column's first cells is a date."""
    return any(map(looks_like_time, as_text(cells.head(_SAMPLED_CELLS))))


def _holds_clock_times(cells: pd.Series, may_be_bare: bool) -> bool:
    texts = [text for text in as_text(cells.head(_SAMPLED_CELLS)) if text]
    are_bare = may_be_bare and all(map(str.isdecimal, texts))
    return bool(texts) and (are_bare or all(map(_CLOCK_TIME.fullmatch, texts)))


def _clock_texts(frame: pd.DataFrame, headers: list[str]) -> "pd.Series[str]":
    """Return the time of day as a text, from the column of the hour and perhaps one of the minutes."""
    clock = _whole_texts(frame[headers[0]])
    if clock.str.fullmatch(r"\d{3,4}").any():  # The column is HHMM, so 600 is 06:00 and 30 is 00:30.
        clock = clock.str.zfill(4).where(clock != "", "")
    if len(headers) == 2:
        minutes = _whole_texts(frame[headers[1]])
        clock = clock + ":" + minutes.str.zfill(2)
    return clock


def _whole_texts(cells: pd.Series) -> "pd.Series[str]":
    """Return cells as texts, in which a whole number such as 2021.0 is 2021."""
    return _without_ending(as_text(cells), r"\.0$")


def _without_ending(texts: "pd.Series[str]", ending: str) -> "pd.Series[str]":
    """Return texts without what a pattern matches. A long table has few distinct ones, each changed once."""
    codes, distinct = pd.factorize(texts)
    pattern = re.compile(ending)
    shortened = np.array([pattern.sub("", text) for text in distinct], object)
    return pd.Series(shortened[codes], texts.index, object)
