"""When a GRIB field is valid, and what it is of its period: a sum, a mean, an extreme or something else.

GRIB 2 states that in code table 4.10. GRIB 1 has only the time range indicator of its code table 5, which
knows no extremes. There the parameter must tell, or ECMWF's local section.
"""

import re
from datetime import datetime
from typing import NamedTuple

import numpy as np

from forerun.formats.grib.messages import eccodes, integer_of, key_of

INSTANT = "instant"
COMPOSITE = "composite"
"""The type of step of a statistic that covers no one period, such as a month's mean of daily maxima."""

# Types of step have ecCodes' names. These are GRIB 2's, by code table 4.10.
_STEP_TYPES_OF_GRIB2 = {
    0: "avg", 1: "accum", 2: "max", 3: "min", 4: "diff", 5: "rms", 6: "sd", 7: "cov", 8: "diff", 9: "ratio",
    10: "stdanom", 11: "accum",
}  # fmt: skip
_UNSTATED_PROCESSING = 255
# These are GRIB 1's, by its time range indicator. Any that is named nowhere here is a ``COMPOSITE``.
_STEP_TYPES_OF_GRIB1 = {
    0: INSTANT, 1: INSTANT, 10: INSTANT, 3: "avg", 4: "accum", 5: "diff", 118: "cov", 119: "sd",
}  # fmt: skip
_VALID_OVER_A_RANGE = 2
_MEANS_OF_SEVERAL_RUNS = (113, 123, 124)
# ECMWF uses two of the WMO's indicators otherwise.
_ECMWF = 98
_STEP_TYPES_OF_ECMWF = {118: "max", 119: "min"}
# By the type in ECMWF's archive, what a seasonal forecast's field is of its ``verifyingMonth``.
_MONTHLY_TYPES = {"fcmean": "avg", "fcmax": "max", "fcmin": "min", "fcstdev": "sd", "hcmean": "avg"}
# ECMWF's streams of monthly means of daily means: of the atmosphere and the waves, and of their ensembles.
_MONTHLY_STREAMS = ("moda", "wamd", "edmo", "ewmo")
# Runs that are at most this many hours apart sample the whole day.
_WHOLE_DAY_INTERVAL = 6
# GRIB 1's code table 4: the units of time, in hours.
_UNIT_HOURS = {0: 1 / 60, 1: 1, 2: 24, 10: 3, 11: 6, 12: 12, 13: 0.25, 14: 0.5}

# What a parameter's name says. The first that matches counts.
_STEP_TYPE_IN_NAME = {
    "min": re.compile(r"\bmin(imum)?\b", re.IGNORECASE),
    "max": re.compile(r"\bmax(imum)?\b|gust", re.IGNORECASE),
    "avg": re.compile(r"\b(mean|averaged?)\b(?! sea)", re.IGNORECASE),
}
_HOURS_IN_NAME = re.compile(r"in the last (\d+) hours")
_UNITS_OF_AMOUNTS = re.compile(r"m|m of water equivalent|(kg|J) m\*\*-2|N m\*\*-2 s|s")

# Times are held in nanoseconds, which reach from 1678 to 2262. A date beyond these is taken as damage.
_EARLIEST = np.datetime64("1700")
_LATEST = np.datetime64("2250")
_HOUR = np.timedelta64(1, "h")


class TimeRange(NamedTuple):
    """The times of a field.

    Attributes:
        start: That of its forecast.
        valid: Its instant, or the end of its period.
        step_type: ``instant``, ``accum``, ``avg``, ``max``, ``min``, or another statistic such as ``sd``.
        begin_hours: From the start to the beginning of its period. For an instant, that is its lead.
        is_assumed: Whether neither the message nor the parameter tells the statistic.
    """

    start: np.datetime64
    valid: np.datetime64
    step_type: str
    begin_hours: float
    is_assumed: bool = False

    @property
    def lead_hours(self) -> float:
        return float((self.valid - self.start) / _HOUR)


def time_range_of(message: int, name: str, units: str) -> TimeRange:
    """Return a field's times. Its parameter's name in words and its units tell what the message does not.

    Raises:
        ValueError: If the times are impossible.
    """
    start = _time_of(message, "data")
    valid = _time_of(message, "validity")
    if not _EARLIEST < start <= valid < _LATEST:
        raise ValueError(f"it runs from {start} to {valid}")
    instant = TimeRange(start, valid, INSTANT, begin_hours=float((valid - start) / _HOUR))
    if key_of(message, "edition") == "2":
        stated = _of_grib2(message, instant, name, units)
    else:
        stated = _of_grib1(message, instant, name, units)
    if stated.step_type != INSTANT:
        return stated
    return _of_verifying_month(message, instant, name) or _named_for_its_period(instant, name) or instant


def _time_of(message: int, prefix: str) -> np.datetime64:
    """Return a field's start, for the prefix ``data``, or its valid time, for ``validity``."""
    date = key_of(message, f"{prefix}Date")
    hour_and_minute = int(key_of(message, f"{prefix}Time"))
    return np.datetime64(datetime.strptime(f"{date}{hour_and_minute:04}", "%Y%m%d%H%M"), "s")


def _begin_hours(message: int) -> float:
    """Return the hours from the start to the beginning of a field's period, which may have minutes.

    The message then gives its steps in minutes.
    """
    library = eccodes()
    library.codes_set(message, "stepUnits", "m")
    return float(library.codes_get_long(message, "startStep") / 60)


def _of_grib2(message: int, instant: TimeRange, name: str, units: str) -> TimeRange:
    library = eccodes()
    if not library.codes_is_defined(message, "typeOfStatisticalProcessing"):
        return instant
    # Time ranges may be nested, each with its own processing. A mean of means is still a mean.
    processings = set(library.codes_get_array(message, "typeOfStatisticalProcessing", int).tolist())
    processings.discard(_UNSTATED_PROCESSING)
    period = instant._replace(begin_hours=_begin_hours(message))
    if period.begin_hours == period.lead_hours > 0:
        # NOAA's NDFD gives the period's end as the forecast time, and so leaves only the length to tell.
        end_hours = library.codes_get_long(message, "endStep") / 60
        period = period._replace(begin_hours=2 * period.lead_hours - end_hours)
    if not processings:
        return _by_parameter(period, name, units, "avg")
    if len(processings) > 1:
        return instant._replace(step_type=COMPOSITE)
    return period._replace(step_type=_STEP_TYPES_OF_GRIB2.get(processings.pop(), COMPOSITE))


def _of_grib1(message: int, instant: TimeRange, name: str, units: str) -> TimeRange:
    library = eccodes()
    indicator = library.codes_get_long(message, "timeRangeIndicator")
    is_ecmwf = library.codes_get_long(message, "centre") == _ECMWF
    if indicator == _VALID_OVER_A_RANGE:
        period = instant._replace(begin_hours=_begin_hours(message))
        # ECMWF's software writes a maximum so. A centre's own parameter, without units, is mostly a sum.
        return _by_parameter(period, name, units, "max" if is_ecmwf else "avg" if units else "accum")
    if indicator in _MEANS_OF_SEVERAL_RUNS:
        return _mean_of_runs(message, instant, name, units)

    step_type = _STEP_TYPES_OF_GRIB1.get(indicator, COMPOSITE)
    if indicator in _STEP_TYPES_OF_ECMWF and (is_ecmwf or _is_extreme(name)):
        step_type = _STEP_TYPES_OF_ECMWF[indicator]
    if step_type in (INSTANT, COMPOSITE):
        return instant._replace(step_type=step_type)
    return instant._replace(step_type=step_type, begin_hours=_begin_hours(message))


def _step_type_in(name: str) -> str:
    """Return the statistic that a name such as ``Minimum temperature`` tells, or nothing."""
    for step_type, words in _STEP_TYPE_IN_NAME.items():
        if words.search(name):
            return step_type
    return ""


def _is_extreme(name: str) -> bool:
    return _step_type_in(name) in ("min", "max")


def _by_parameter(period: TimeRange, name: str, units: str, otherwise: str) -> TimeRange:
    """Return a period with the statistic that its parameter tells, or else with one that is assumed."""
    if period.begin_hours == period.lead_hours > 0:
        return period
    step_type = _step_type_in(name)
    if not step_type and _UNITS_OF_AMOUNTS.fullmatch(units):
        step_type = "accum"
    return period._replace(step_type=step_type or otherwise, is_assumed=not step_type)


def _mean_of_runs(message: int, first: TimeRange, name: str, units: str) -> TimeRange:
    """Return the period that a mean of N runs covers, P2 apart, if they sample it evenly."""
    if _is_extreme(name) or _UNITS_OF_AMOUNTS.fullmatch(units):
        return first._replace(step_type=COMPOSITE)
    if key_of(message, "marsStream") in _MONTHLY_STREAMS:
        return _over_month(first, first.valid.astype("datetime64[M]"), "avg")
    unit = eccodes().codes_get_long(message, "unitOfTimeRange")
    interval = integer_of(message, "P2") * _UNIT_HOURS.get(unit, np.inf)
    count = integer_of(message, "numberIncludedInAverage")
    if not (count and 0 < interval <= _WHOLE_DAY_INTERVAL):
        return first._replace(step_type=COMPOSITE)
    length = np.timedelta64(round(60 * count * interval), "m")
    return first._replace(step_type="avg", valid=first.valid + length)


def _of_verifying_month(message: int, instant: TimeRange, name: str) -> TimeRange | None:
    """Return the month of a seasonal forecast's field, which only ECMWF's local section states."""
    month = key_of(message, "verifyingMonth")
    step_type = _MONTHLY_TYPES.get(key_of(message, "marsType"))
    if step_type is None or not re.fullmatch(r"\d{6}", month):
        return None
    if _step_type_in(name) not in ("", "avg", step_type):
        return instant._replace(step_type=COMPOSITE)
    return _over_month(instant, np.datetime64(f"{month[:4]}-{month[4:]}"), step_type)


def _over_month(instant: TimeRange, month: np.datetime64, step_type: str) -> TimeRange:
    """Return a period that is a calendar month, or the part of it after the start."""
    first_moment = month.astype("datetime64[s]")
    end = (month + np.timedelta64(1, "M")).astype("datetime64[s]")
    if not instant.start < end < _LATEST:
        raise ValueError(f"it starts at {instant.start}, and is of the month {month}")
    # Runs that start some minutes apart keep their common lead.
    valid = instant.valid if abs(instant.valid - end) < _HOUR else end
    begin = valid - (end - first_moment)
    return TimeRange(instant.start, valid, step_type, max(float((begin - instant.start) / _HOUR), 0.0))


def _named_for_its_period(instant: TimeRange, name: str) -> TimeRange | None:
    """Return the period of an extreme such as ECMWF's "in the last 6 hours" that is coded as an instant."""
    hours = _HOURS_IN_NAME.search(name)
    if not (hours and _is_extreme(name) and instant.lead_hours):
        return None
    begin_hours = max(instant.lead_hours - int(hours[1]), 0.0)
    return instant._replace(step_type=_step_type_in(name), begin_hours=begin_hours)
