"""Times as people write them, to UTC. What could mean two things is refused."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from enum import Enum
from typing import NamedTuple

import numpy as np
import pandas as pd

from forerun.arrays import Indices
from forerun.errors import InputError
from forerun.formats.names import single_spaced
from forerun.formats.tables.numbers import SHOWN_CHARACTERS, cell_place
from forerun.formats.zones import parse_zone
from forerun.options import Option
from forerun.units import DAY

_MOST_DAYS = 31
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]

# A time is spelled as a date, perhaps with a weekday before it, and a clock time and a zone after it.
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_DATES = (
    r"(?P<year>\d{4})[-/. ](?P<month>\d{1,2}|[a-z]{3,9})[-/. ](?P<day>\d{1,2})",  # 2021-06-27
    r"(?P<year>(?:18|19|20|21)\d\d)(?P<month>\d\d)(?P<day>\d\d)T??",  # 20210627
    r"(?P<day>\d{1,2})\. ?(?P<month>\d{1,2})\. ?(?P<year>\d{4})",  # 27.06.2021
    r"(?P<left>\d{1,2})[-/](?P<right>\d{1,2})[-/](?P<year>\d{4})",  # 27/06/2021 or 06/27/2021
    r"(?P<day>\d{1,2})\.?[-/ ]?(?P<month>[a-z]{3,9})\.?[-/ ]?(?P<year>\d{4})",  # 27 Jun 2021
    r"(?P<month>[a-z]{3,9})\.? (?P<day>\d{1,2}),? (?P<year>\d{4})",  # June 27, 2021
)
_CLOCK = (
    r"(?:(?:[T_ :]|, ?)\s*(?P<hour>\d{1,2})"
    r"(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)?"
    r"\s*(?P<am_pm>[ap]\.?m\.?)?)?"
)
_ZONE = r"\s*(?P<zone>[a-z]{1,4}|(?:utc|gmt)?\s*[+-]\d{1,2}(?::?\d\d)?(?: utc)?)?"
_SPELLINGS = [re.compile(_WEEKDAY + date + _CLOCK + _ZONE, re.IGNORECASE) for date in _DATES]
# 2021062700, and what a spreadsheet makes of it: 2021062700.0 or 2.021062700E+09.
_COMPACT = re.compile(r"(?P<date>(?:18|19|20|21)\d{6})(?P<clock>\d\d|\d{4}|\d{6})?(?:\.0)?(?P<zone>Z?)")
_WITH_EXPONENT = re.compile(r"\d\.\d{9,}E\+\d\d", re.IGNORECASE)

_ISO_TIME = r"\d{4}-\d\d-\d\d[T ][\d:.+Z-]+"
ISO_SPAN = re.compile(f"({_ISO_TIME})/({_ISO_TIME})")
"""A period's beginning and end in one cell."""

# A longer cell is prose, which is not worth matching.
_LONGEST_TIME = 49
# These lie within the years that NumPy's nanoseconds can hold, 1678 to 2262.
_YEARS = range(1701, 2250)
# What reading a bad cell may raise. ``strptime`` raises ``re.error`` for a pattern that repeats a field.
_BAD_TIME = (ValueError, OverflowError, TypeError, re.error)


class _Epoch(NamedTuple):
    """A time format that counts from an origin, in units of some seconds."""

    origin: datetime
    seconds: int


EPOCHS = {
    "excel": _Epoch(origin=datetime(1899, 12, 30), seconds=DAY),
    "unix": _Epoch(origin=datetime(1970, 1, 1, tzinfo=UTC), seconds=1),
}
_FORMAT_ADVICE: tuple[str | Option, ...] = (
    "Write times as 2024-01-31 18:00, or give ",
    Option("time_format"),
    ": excel for a spreadsheet's day numbers, unix for seconds since 1970, or a pattern such as "
    "'%d/%m/%y %H:%M'",
)


class ParsedTimes(NamedTuple):
    """A column's times.

    Attributes:
        times: In UTC, to the second. NaT for a cell that is bad or has no digit.
        bad_rows: How many cells are bad.
        notes: What was left out, for the user.
        lack_zone: Whether some cell states no zone of its own.
    """

    times: np.ndarray
    bad_rows: int
    notes: list[str]
    lack_zone: bool = False


class RowZones(NamedTuple):
    """Some zones, and for each row the number of its own among them. A zone of None is not stated."""

    codes: Indices
    zones: Sequence[tzinfo | None]


def looks_like_time(text: str) -> bool:
    """Say whether a cell holds a date, with or without a time of day, or ISO 8601's span of two."""
    if ISO_SPAN.fullmatch(text):
        return True
    return len(text) <= _LONGEST_TIME and _match(text) is not None


def parse_time(value: object) -> np.datetime64:
    """Return in UTC one time that a user typed, such as an option's. It may be spelled as in a table."""
    text = value.isoformat() if isinstance(value, datetime) else str(value)
    try:
        time = parse_times(pd.Series([text])).times[0]
    except InputError:
        time = np.datetime64("NaT", "s")
    if np.isnat(time):
        raise InputError(f"'{value}' is not a time: write it as 2024-01-31 or 2024-01-31T18:00")
    return np.datetime64(time, "s")


def parse_times(
    cells: "pd.Series[str]",
    *,
    time_format: str | None = None,
    zone: tzinfo | RowZones | None = None,
    column: str = "",
) -> ParsedTimes:
    """Return the times in a column. Bad cells are left out, unless they outnumber the good ones.

    Args:
        cells: Texts. One without a digit, such as ``Total``, is no time and no fault.
        time_format: As in ``TableOptions``. Without it, any of the usual spellings is read.
        zone: That of times that state none, for all rows or for each. By default UTC.
        column: The header, for messages.
    """
    distinct = _DistinctCells.of(cells, column, zone)
    reader = _reader_for(distinct, time_format, zone_is_given=zone is not None)
    times = np.full(len(distinct.texts), np.datetime64("NaT", "s"))
    flaws: dict[int, _Flaw] = {}
    lack_zone = False
    for number, text in enumerate(distinct.texts):
        if text.startswith("#") or not any(letter.isdigit() for letter in text):
            continue
        try:
            time = reader.read(number)
        except InputError as error:
            raise error.reworded(f"{distinct.quote(number)} {error}") from None
        except _BAD_TIME:
            # A date that is good the other way round casts doubt on all the others.
            if reader.fits_swapped(number):
                raise InputError(f"{distinct.quote(number)} is not a time. ", *_FORMAT_ADVICE) from None
            flaws[number] = _Flaw.NOT_A_TIME
            continue
        if time.tzinfo is None:
            lack_zone = True
            time = time.replace(tzinfo=distinct.zones[number])
            if _is_at_change_of_clocks(time):
                flaws[number] = _Flaw.CHANGE_OF_CLOCKS
                continue
        times[number] = time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time

    return _with_flaws_counted(times[distinct.codes], flaws, distinct)._replace(lack_zone=lack_zone)


class _Flaw(Enum):
    """Why a cell is left out."""

    NOT_A_TIME = 1
    CHANGE_OF_CLOCKS = 2


@dataclass(frozen=True)
class _DistinctCells:
    """A column's distinct texts, each of which is read once. ``codes`` gives each row's number among them.

    A text that comes in several ``zones`` counts once for each.
    """

    cells: "pd.Series[str]"
    column: str
    codes: np.ndarray
    texts: list[str]
    zones: list[tzinfo | None]

    @classmethod
    def of(cls, cells: "pd.Series[str]", column: str, zone: tzinfo | RowZones | None) -> "_DistinctCells":
        codes, distinct = pd.factorize(cells)
        texts = list(map(_plain, distinct))
        if not isinstance(zone, RowZones):
            return cls(cells, column, codes, texts, [zone] * len(texts))
        codes, pairs = pd.factorize(codes * len(zone.zones) + zone.codes)
        of_text, of_zone = np.divmod(pairs, len(zone.zones))
        return cls(cells, column, codes, [texts[n] for n in of_text], [zone.zones[n] for n in of_zone])

    def quote(self, number: int) -> str:
        """Return a text and where it first stands, to begin a message."""
        place = cell_place(self.cells, self.codes == number, self.column)
        return f"{place}: '{self.texts[number][:SHOWN_CHARACTERS]}'"


def _plain(text: str) -> str:
    """Return a text with plain digits and single spaces. One that has those already is not copied."""
    plain = single_spaced(unicodedata.normalize("NFKC", text))
    return text if plain == text else plain


def _with_flaws_counted(times: np.ndarray, flaws: dict[int, _Flaw], distinct: _DistinctCells) -> ParsedTimes:
    """Return the rows' times with a note on the bad cells, or refuse them if most are bad."""
    if not flaws:
        return ParsedTimes(times, bad_rows=0, notes=[])
    first = min(flaws)
    advice: tuple[str | Option, ...] = ()
    if flaws[first] is _Flaw.NOT_A_TIME:
        problem = f"{distinct.quote(first)} is not a time"
        advice = (". ", *_FORMAT_ADVICE)
    else:
        problem = (
            f"{distinct.quote(first)} is repeated or skipped as clocks change in {distinct.zones[first]}: "
            "add its offset, such as +01:00"
        )
    bad_rows = int(np.isin(distinct.codes, list(flaws)).sum())
    good_rows = (~np.isnat(times)).sum()
    if bad_rows > good_rows:
        raise InputError(problem, *advice)
    return ParsedTimes(times, bad_rows, [f"left out {bad_rows} rows for their times, the first at {problem}"])


def _is_at_change_of_clocks(time: datetime) -> bool:
    """Say whether a local time comes twice or never. Only then does its offset depend on ``fold``."""
    return time.utcoffset() != time.replace(fold=1).utcoffset()


@dataclass(frozen=True)
class _TimeReader:
    """Reads a column's distinct texts by their numbers: as counts, by a pattern, or by the usual spellings.

    Attributes:
        epoch: Given if the texts are counts, such as Excel's day numbers.
        pattern: Given if the texts are read by ``strptime``.
        day_first: Whether 03/04/2021 is in April.
        zone_is_given: Whether the column has a zone, which then replaces an abbreviation that is not known.
    """

    texts: list[str]
    epoch: _Epoch | None = None
    pattern: str | None = None
    day_first: bool = False
    zone_is_given: bool = False

    def read(self, number: int) -> datetime:
        """Return a text's time, with its zone if it states one, or raise one of ``_BAD_TIME``."""
        if self.epoch:
            time = _from_count(self.texts[number], self.epoch)
        elif self.pattern:
            time = datetime.strptime(self.texts[number], self.pattern)
        else:
            time = _from_parts(_match(self.texts[number]), self.day_first, self.zone_is_given)
        if time.year not in _YEARS:
            raise ValueError
        return time

    def fits_swapped(self, number: int) -> bool:
        """Say whether a text is a time once its day and its month change places."""
        try:
            if self.pattern:
                swapped = re.sub("%[dm]", lambda code: "%m" if code[0] == "%d" else "%d", self.pattern)
                time = datetime.strptime(self.texts[number], swapped)
            else:
                time = _from_parts(_match(self.texts[number]), not self.day_first, zone_is_given=True)
        except _BAD_TIME:
            return False
        return time.year in _YEARS


def _reader_for(distinct: _DistinctCells, time_format: str | None, *, zone_is_given: bool) -> _TimeReader:
    """Return the reader for a time format. Without one, the cells must show whether the day is first."""
    texts = distinct.texts
    if time_format in EPOCHS:
        return _TimeReader(texts, epoch=EPOCHS[time_format])
    if time_format and "%" in time_format:
        return _TimeReader(texts, pattern=time_format)
    if time_format not in (None, "day-first", "month-first"):
        raise InputError(
            Option("time_format", time_format),
            " is not known. ",
            *_FORMAT_ADVICE,
            "; or day-first, or month-first",
        )
    day_first = time_format == "day-first" if time_format else _shows_day_first(distinct)
    return _TimeReader(texts, day_first=day_first, zone_is_given=zone_is_given)


def _shows_day_first(distinct: _DistinctCells) -> bool:
    """Say whether dates such as 03/04/2021 have the day first. A number above 12 must show it."""
    pairs: dict[tuple[int, int], int] = {}  # with the number of the first text that has each
    for number, text in enumerate(distinct.texts):
        found = None if text[:4].isdigit() else _match(text)
        if found and "left" in found.re.groupindex:
            pair = (int(found["left"]), int(found["right"]))
            # A placeholder such as 99/99/9999 is a date in neither order, and shows nothing.
            if 1 <= min(pair) <= len(_MONTHS) and max(pair) <= _MOST_DAYS:
                pairs.setdefault(pair, number)
    if any(left > len(_MONTHS) for left, _ in pairs):
        return True
    if any(right > len(_MONTHS) for _, right in pairs):
        return False
    ambiguous = [number for (left, right), number in pairs.items() if left != right]
    if ambiguous:
        raise InputError(
            f"{distinct.quote(ambiguous[0])} may have the day or the month first: give ",
            Option("time_format", "day-first"),
            " or ",
            Option("time_format", "month-first"),
        )
    return False


def _match(text: str) -> re.Match[str] | None:
    """Return a text's parts by the first of the usual spellings that fits it."""
    if _WITH_EXPONENT.fullmatch(text) and float(text).is_integer():
        text = str(int(float(text)))
    compact = _COMPACT.fullmatch(text)
    if compact:
        text = f"{compact['date']} {compact['clock'] or '00'}{compact['zone']}"
    for spelling in _SPELLINGS:
        found = spelling.fullmatch(text)
        if found:
            return found
    return None


def _from_count(text: str, epoch: _Epoch) -> datetime:
    """Return the time of a count such as ``44259.25``. A clock time from another column may follow it."""
    count, _, clock = text.partition(" ")
    seconds = round(float(count.replace(",", ".")) * epoch.seconds)
    time = epoch.origin + timedelta(seconds=seconds)
    if clock:
        on_any_day = _from_parts(_match(f"2000-01-01 {clock}"), day_first=False, zone_is_given=False)
        time += on_any_day - datetime(2000, 1, 1)
    return time


def _from_parts(found: re.Match[str] | None, day_first: bool, zone_is_given: bool) -> datetime:
    """Return the time whose parts ``_match`` found. It has a zone only if it states one that is known."""
    if found is None:
        raise ValueError
    if "left" in found.re.groupindex:
        day = found["left" if day_first else "right"]
        month = found["right" if day_first else "left"]
    else:
        day = found["day"]
        month = found["month"]
    month_number = int(month) if month.isdigit() else _MONTHS.index(month[:3].lower()) + 1
    since_midnight = _time_of_day(found)
    zone = parse_zone(found["zone"]) if found["zone"] else None
    if found["zone"] and zone is None and not zone_is_given:
        raise InputError(
            "has a zone that is unknown or has several meanings: give ",
            Option("timezone"),
            ", such as America/Chicago",
        )
    return datetime(int(found["year"]), month_number, int(day), tzinfo=zone) + since_midnight


def _time_of_day(found: re.Match[str]) -> timedelta:
    """Return the time since midnight. 24:00 ends the day, and the second 60 is a leap second."""
    hour = int(found["hour"] or 0)
    minute = int(found["minute"] or 0)
    second = round(float((found["second"] or "0").replace(",", ".")))
    if minute > 59 or second > 60 or (hour, minute) > (24, 0):
        raise ValueError
    if found["am_pm"]:
        if hour > 12:
            raise ValueError
        hour %= 12
        if found["am_pm"].lower().startswith("p"):
            hour += 12
    return timedelta(hours=hour, minutes=minute, seconds=second)
