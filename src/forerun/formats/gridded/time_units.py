"""Units of time, such as ``hours since 2024-07-01 09:00 -6:00``, and dates in attributes.

The grammar is that of UDUNITS, to which CF refers (section 4.4). xarray hands the date to pandas, which takes
an offset without a sign for the time of day, drops an hour without minutes, and ignores a zone's name.
"""

import re
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from forerun.errors import InputError
from forerun.formats.zones import parse_zone

# Each unit as xarray spells it, with its seconds and its other spellings.
_UNITS = {
    "nanoseconds": (1e-9, "ns nsec nanosec nanosecond"),
    "microseconds": (1e-6, "us usec microsec microsecond"),
    "milliseconds": (1e-3, "ms msec millisec millisecond"),
    "seconds": (1.0, "s sec second"),
    "minutes": (60.0, "min minute"),
    "hours": (3600.0, "h hr hour"),
    "days": (86400.0, "d day"),
}
_DAYS_IN = {"week": 7, "fortnight": 14}
_SINCE = re.compile(
    r"(?P<count>\d+\.?\d*)?[ *]*(?P<unit>[a-z_]+)(?:\s+(?:since|after|from|ref)\s+|\s*@\s*)"
    r"(?P<date>(?:-?|[a-z]{3,9}\.? )\d.*)",
    re.IGNORECASE,
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATES = (
    re.compile(r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)"),
    re.compile(
        r"(?P<year>-?\d{1,4})(?:(?P<mark>[-/.])(?P<month>\d\d?|[a-z]{3})(?:(?P=mark)(?P<day>\d\d?))?)?(?!\d)"
    ),
)
_YEAR_LAST = re.compile(
    r"(?P<first>\d\d?|[a-z]{3,9})[-/. ]+(?P<second>\d\d?|[a-z]{3,9})[-/., ]+(?P<year>\d{4})(?!\d)",
    re.IGNORECASE,
)
_CLOCKS = (
    re.compile(r"[ t_:-]+(?P<hour>\d\d?):(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:\.\d*)?))?"),
    re.compile(r"[ t_]*(?P<hour>\d\d?)(?:(?P<minute>\d\d)(?P<second>\d\d(?:\.\d*)?)?)?(?![\d:])"),
)
_OFFSET = re.compile(
    r"(?P<sign>[+-]?)(?P<hours>\d\d??)(?::(?P<minutes>\d\d?)|(?P<packed>\d\d))?(?: ?(utc|z))?"
)
_LARGEST_OFFSET = timedelta(hours=14)  # that of the Line Islands


@dataclass(frozen=True)
class Timestamp:
    """A date and a time of day, in no particular calendar.

    Attributes:
        date: As ``2024-07-01``.
        clock: The time since that day's midnight.
        offset: How far that clock is ahead of UTC, or None if no zone is stated.
    """

    date: str
    clock: timedelta
    offset: timedelta | None

    def in_utc(self) -> np.datetime64:
        """Return the time in the standard calendar. Without a zone it is in UTC, as CF has it."""
        return np.datetime64(self.date, "s") + np.timedelta64(self.clock - (self.offset or timedelta()), "s")


@dataclass(frozen=True)
class TimeUnits:
    """Units that count ``multiple`` times a ``unit``, such as ``hours``, from an ``origin``."""

    unit: str
    multiple: float
    origin: Timestamp

    @property
    def seconds(self) -> float:
        """The length of one step."""
        return self.multiple * _UNITS[self.unit][0]

    def for_xarray(self) -> str:
        """Return the units without their multiple, in a spelling that xarray and cftime read rightly."""
        clock = str(self.origin.clock)
        hour, _, rest = clock.partition(":")
        text = f"{self.unit} since {self.origin.date} {hour:0>2}:{rest}"
        if not self.origin.offset:
            return text
        sign = "-" if self.origin.offset < timedelta() else "+"
        whole_minutes = abs(self.origin.offset) // timedelta(minutes=1)
        hours, minutes = divmod(whole_minutes, 60)
        return f"{text}{sign}{hours:02}:{minutes:02}"


def parse_time_units(text: str) -> TimeUnits | None:
    """Return units of time with an origin, or None for any other units, such as ``mm since midnight``.

    Raises:
        InputError: If they count time from an origin, and could mean two things.
    """
    found = _SINCE.fullmatch(text.strip("\0 \t\n"))
    if not found:
        return None
    word = found["unit"].lower()
    spellings = {word, word.removesuffix("s")}
    multiple = float(found["count"] or 1)
    if spellings & {"month", "year", "yr", "common_year"}:
        raise InputError("months and years have no fixed length: count the times in days or hours")
    for name, days in _DAYS_IN.items():
        if name in spellings:
            return TimeUnits("days", multiple * days, parse_timestamp(found["date"]))
    # The whole word goes first, since "ms" is not the plural of "m".
    for unit, (_, others) in _UNITS.items():
        if word in (unit, *others.split()) or (len(word) > 2 and word.removesuffix("s") in others.split()):
            return TimeUnits(unit, multiple, parse_timestamp(found["date"]))
    return None


def parse_timestamp(text: str) -> Timestamp:
    """Return a time such as ``2024-7-1 9:00 -6``, ``20240701T09Z``, ``2024-07-01_09`` or ``1-Jul-2024``."""
    ordered = _with_year_first(text.strip())
    lowered = ordered.lower()
    unclear = InputError(f"'{text}' is not understood as a time: write it as 2024-07-01 09:00:00 +00:00")
    date = _first_match(_DATES, lowered, 0)
    if date is None:
        raise unclear
    year = int(date["year"])
    month = _month_number(date["month"] or "1")
    day = int(date["day"] or 1)
    # 1-1-1 is a common origin. Any other short year may be a day, as in 01-07-24.
    is_short = len(date["year"].lstrip("-")) < 3 and (abs(year) > 1 or (month, day) != (1, 1))
    if is_short or not 1 <= month <= 12 or not 1 <= day <= 31:
        raise unclear

    clock = timedelta()
    end = date.end()
    found = None if re.match(r"\s+-", lowered[end:]) else _first_match(_CLOCKS, lowered, end)
    if found:
        hour = int(found["hour"])
        minute = int(found["minute"] or 0)
        second = float(found["second"] or 0)
        if hour > 23 or minute > 59 or second >= 60:
            raise unclear
        clock = timedelta(hours=hour, minutes=minute, seconds=second)
        end = found.end()

    zone = ordered[end:].strip(" ()")
    if zone.lower() in ("am", "pm"):
        half_day = timedelta(hours=12)
        clock = clock % half_day + (half_day if zone.lower() == "pm" else timedelta())
        zone = ""
    sign = "-" if year < 0 else ""
    return Timestamp(f"{sign}{abs(year):04}-{month:02}-{day:02}", clock, _offset(zone) if zone else None)


def _with_year_first(text: str) -> str:
    """Return a time with its year first. It is empty if the day and the month cannot be told apart."""
    found = _YEAR_LAST.match(text)
    if not found:
        return text
    readings = set()
    for day, month in ((found["first"], found["second"]), (found["second"], found["first"])):
        number = _month_number(month[:3].lower())
        if day.isdigit() and 1 <= number <= 12:
            readings.add(f"{found['year']}-{number}-{int(day)}")
    return readings.pop() + text[found.end() :] if len(readings) == 1 else ""


def _first_match(patterns: tuple[re.Pattern[str], ...], text: str, start: int) -> re.Match[str] | None:
    for pattern in patterns:
        found = pattern.match(text, start)
        if found:
            return found
    return None


def _month_number(text: str) -> int:
    """Return the number of ``7`` or ``jul``, and 0 for a text that is no month."""
    if text.isdigit():
        return int(text)
    return _MONTHS.index(text) + 1 if text in _MONTHS else 0


def _offset(zone: str) -> timedelta:
    """Return how far a zone is ahead of UTC. One without a sign is ahead, as in UDUNITS."""
    found = _OFFSET.fullmatch(zone.lower())
    if found:
        minutes = int(found["minutes"] or found["packed"] or 0)
        size = timedelta(hours=int(found["hours"]), minutes=minutes)
        if size <= _LARGEST_OFFSET and minutes < 60:
            return -size if found["sign"] == "-" else size
    named = parse_zone(zone)
    offset = None if named is None else named.utcoffset(None)  # which a zone with summer time has not
    if offset is None:
        raise InputError(f"the zone '{zone}' is not one known offset from UTC: write it as -05:00")
    return offset
