"""Windows of time, such as local days or nights, as hours from a forecast's start.

A window holds the times after its begin, up to and with its end. It is stamped at its end.
"""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, tzinfo

import numpy as np
import pandas as pd

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.formats.zones import parse_zone
from forerun.units import DAY, HOUR, MINUTE, parse_duration

_CLOCK_HOURS = re.compile(r"(\d\d?)(?::([0-5]\d))?\s*[-–]\s*(\d\d?)(?::([0-5]\d))?")


def zone_of(text: str | None) -> tzinfo:
    """Return the zone of a text such as ``Europe/Berlin`` or ``+05:30``. Without any it is UTC."""
    if text is None:
        return UTC
    zone = parse_zone(text.strip())
    if zone is None:
        raise InputError(f"'{text}' is no time zone: give one such as Europe/Berlin, UTC or +05:30")
    return zone


def local_times(times: np.ndarray, zone: tzinfo, separator: str = "T") -> np.ndarray:
    """Return UTC times as texts such as ``2024-03-31T03:00:00+02:00``. A missing time gives None."""
    codes, distinct = pd.factorize(pd.DatetimeIndex(times).round("s"))
    texts = [each.tz_localize(UTC).tz_convert(zone).isoformat(separator) for each in distinct]
    return np.asarray(np.array([*texts, None], object)[codes])  # A missing time's code is −1.


@dataclass(frozen=True)
class DailyWindow:
    """The same hours of each day, by the clock. When the clocks change, it is longer or shorter.

    Attributes:
        begin: Seconds after midnight.
        end: Seconds after the same midnight, so that 06 h of the next day is 30 h.
    """

    begin: int
    end: int
    zone: tzinfo

    @property
    def hours(self) -> float:
        """The usual length."""
        return (self.end - self.begin) / HOUR

    def spans(self, start: np.datetime64, leads: Array) -> Array:
        """Return the ``(window, 2)`` hours from a start of those that end up to the last of some leads."""
        origin = pd.Timestamp(start).tz_localize(UTC).to_pydatetime()
        first_day = (origin + timedelta(hours=min(leads[0], 0))).astimezone(self.zone).date()
        spans = []
        for day in range(-1, int(leads[-1] - min(leads[0], 0)) // 24 + 2):
            midnight = datetime.combine(first_day + timedelta(days=day), time(), self.zone)
            # Python adds to a local time by the clock. Of an hour that comes twice, this is the first.
            edges = [midnight + timedelta(seconds=each) for each in (self.begin, self.end)]
            spans.append([(edge.timestamp() - origin.timestamp()) / HOUR for edge in edges])
        begins, ends = np.array(spans).T
        return np.asarray(np.array(spans)[(ends > begins) & (ends <= leads[-1])])

    def end_on(self, day: date) -> datetime:
        """Return the UTC end of the window that closes on a local date, at 24:00 at the latest."""
        after_midnight = timedelta(seconds=self.end % DAY or DAY)
        return (
            (datetime.combine(day, time(), self.zone) + after_midnight).astimezone(UTC).replace(tzinfo=None)
        )

    def __str__(self) -> str:
        if (self.begin, self.end) == (0, DAY):
            return f"each day in {self.zone}"
        return f"{_clock(self.begin)} to {_clock(self.end)} in {self.zone}"


@dataclass(frozen=True)
class MovingWindow:
    """So many hours up to each lead."""

    hours: float

    def spans(self, start: np.datetime64, leads: Array) -> Array:
        """Return the ``(window, 2)`` hours from a start, which are the same for every start."""
        return np.column_stack([leads - self.hours, leads])

    def __str__(self) -> str:
        return f"the {self.hours:g} h up to each time"


TimeWindow = DailyWindow | MovingWindow


def _clock(seconds: int) -> str:
    hours, minutes = divmod(seconds % DAY // MINUTE, 60)
    return f"{hours:02}:{minutes:02}"


def window_of(text: str, zone: tzinfo) -> TimeWindow:
    """Return the window of ``day``, of hours such as ``18-06``, or of a length such as ``24h``."""
    if text.lower() == "day":
        return DailyWindow(0, DAY, zone)
    refusal = InputError(f"'{text}' is no window: give day, hours such as 18-06, or a length such as 24h")
    hours = _CLOCK_HOURS.fullmatch(text)
    if hours:
        begin = int(hours[1]) * HOUR + int(hours[2] or 0) * MINUTE
        end = int(hours[3]) * HOUR + int(hours[4] or 0) * MINUTE
        if max(begin, end) > DAY:
            raise refusal
        begin %= DAY
        return DailyWindow(begin, end if end > begin else end + DAY, zone)
    try:
        length = parse_duration(text)
    except InputError:
        raise refusal from None
    if not length:
        raise refusal
    return MovingWindow(length / HOUR)
