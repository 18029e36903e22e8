"""Faults that show in a station's departures from its neighbours over days.

The weather moves a station away from its neighbours for some hours: a cold pool is gone by noon, and a
front reaches the others. A broken sensor stays away by day and by night. So a day is cut into four
*quarters* of six hours, and at the end of each the last four are judged. A verdict holds for the reports
from which it was drawn, and for those of the next quarter.

Hourly tables begin at 01 UTC and hold whole quarters. Other arrays are ``(quarter, station)``.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from forerun.arrays import Array, Indices, Mask
from forerun.observing.quality.own_past import NEVER, previous_rows, steps, trailing_maximum
from forerun.observing.quality.sensors import Sensor, SensorFault
from forerun.observing.quality.witnesses import Departures, Witnesses, at_midday, median, robust_deviation

QUARTER = 6
"""In hours."""

_A_DAY = 4  # quarters
# A station's usual departure is the median of so many days ago: the oldest ones, so that a drift has had time
# to show, or in a short series any but yesterday.
_OLD_DAYS = range(8, 13)
_PAST_DAYS = range(2, 13)
# So many days after a jump, the usual departure has taken it in.
_STEP_DAYS = 10
# An offset and a drift are judged on the last five days, and a clock on the last three.
_LEVEL_DAYS = range(5)
_CLOCK_DAYS = range(3)

# The figures below were chosen on simulated mountains, and checked on real reports.
# A lasting departure is a fault beyond so many ordinary errors, robust standard deviations, and spreads of
# the neighbours. Every quarter must show this share of the limit.
_LEAST_ERRORS = 1.25
_DEVIATIONS = 4.0
_SPREADS = 1.5
_SHARE_OF_EACH_QUARTER = 1 / 3
# Weather that lasts for days reaches so many neighbours too. One alone may well be broken alike.
_BUDDIES = 2
# An offset at midday must show by this share in the mean of the day. A sea breeze does not.
_SHARE_OF_THE_DAY = 0.5
# A change is a jump if this share of it came at once, and a drift if less came within any one day.
_SUDDEN_SHARE = 0.6
# Values are in another unit if they are so many ordinary errors off, and converting leaves this share of it.
_UNIT_ERRORS = 4.0
_UNIT_REMAINDER = 0.25
# A daily cycle tells the time if its amplitude is so many ordinary errors, and within this factor of the
# neighbours'. Shade and sea breezes move its peak by an hour or so, a wrong clock by at least these hours.
_CLEAR_CYCLE = 0.5
_LIKE_CYCLE = 2.0
_LEAST_CLOCK_ERROR = 2.0


class Verdict(NamedTuple):
    """One fault, as ``(hour, station)`` tables.

    Attributes:
        known: The row at which it became known, or ``NEVER``.
        size: By how much the station was then judged to be off, or NaN if the fault has no size.
    """

    fault: SensorFault
    known: Indices
    size: Array


def lasting_faults(
    table: Array, beside: Departures, sensor: Sensor, witnesses: Witnesses
) -> Iterator[Verdict]:
    """Yield the verdicts on an hourly table, given its comparison with the neighbours."""
    departures = _by_quarter(beside.departure)
    spread = _daily_mean(_by_quarter(beside.spread))
    least_limit = np.fmax(_LEAST_ERRORS * sensor.error, _SPREADS * spread)

    yield _verdict(SensorFault.UNIT, _in_another_unit(table, beside.departure, sensor), departures, days=1)
    anomalies = departures - _usual(departures)
    change = _change(departures, anomalies, least_limit)
    values = _by_quarter(beside.values)
    own_change = _daily_mean(values - _usual(values))
    change[~witnesses.without_buddy(own_change, change, np.isfinite(change + own_change), _BUDDIES)] = np.nan
    # A sensor jumps between two reports, or drifts over days. What takes some hours is weather, like a foehn.
    within_a_day, at_once = _largest_steps(beside, departures, np.sign(change))
    jump = np.where(at_once >= _SUDDEN_SHARE * np.abs(change), change, np.nan)
    drift = np.where(within_a_day < _SUDDEN_SHARE * np.abs(change), change, np.nan)
    yield _verdict(SensorFault.JUMP, jump, anomalies, days=1)
    yield _verdict(SensorFault.DRIFT, drift, anomalies, days=len(_LEVEL_DAYS))
    if sensor.is_smooth:
        hours = _clock_error(table, beside.departure, np.fmax(_CLEAR_CYCLE * sensor.error, spread))
        clock = _verdict(SensorFault.CLOCK, hours, hours, days=len(_CLOCK_DAYS))
        yield clock._replace(size=np.full(table.shape, np.nan))
        yield _verdict(
            SensorFault.OFFSET,
            _offset(values, departures, sensor, witnesses),
            departures,
            days=len(_LEVEL_DAYS),
        )


def _usual(values: Array) -> Array:
    """Return each station's usual value at that time of day."""
    old = median(_days_ago(values, _OLD_DAYS), fewest=3)
    return np.where(np.isnan(old), median(_days_ago(values, _PAST_DAYS), fewest=2), old)


def _change(departures: Array, anomalies: Array, least_limit: Array) -> Array:
    """Return by how much the last day's departures differ from the usual ones, or NaN if that is no fault.

    The standard deviation is the larger of the network's on that day, and the station's own from day to day.
    """
    change = _daily_mean(anomalies)
    level = _daily_mean(departures)
    daily_steps = np.diff(_days_ago(level, _PAST_DAYS))
    own_deviation = robust_deviation(daily_steps, fewest=3) / np.sqrt(2)
    deviation = np.fmax(own_deviation, robust_deviation(change)[:, None])
    limit = np.fmax(least_limit, _DEVIATIONS * deviation)
    # A sensor that has been mended jumps too, but toward its neighbours.
    is_nearer = np.abs(level) < np.abs(change) / 2
    suspect = (np.abs(change) > limit) & _shows_all_day(anomalies, change, limit) & ~is_nearer
    return np.where(suspect, change, np.nan)


def _offset(values: Array, departures: Array, sensor: Sensor, witnesses: Witnesses) -> Array:
    """Return the last days' departure at midday, or NaN if that is no fault. It needs heights.

    At midday the air is mixed, so that a sound station differs from its neighbours by little but its height.
    """
    typical = median(_days_ago(departures, _LEVEL_DAYS), fewest=3)
    typical[np.isnan(departures)] = np.nan
    middles = QUARTER * np.arange(len(departures)) + (QUARTER + 1) / 2
    midday_weights = _A_DAY * at_midday(middles, witnesses.longitudes)
    offset = _daily_mean(midday_weights * typical)
    midday_values = _daily_mean(midday_weights * median(_days_ago(values, _LEVEL_DAYS), fewest=3))
    limit = np.fmax(_LEAST_ERRORS * sensor.error, _DEVIATIONS * robust_deviation(offset)[:, None])
    is_all_day = np.sign(offset) * _daily_mean(typical) > _SHARE_OF_THE_DAY * np.abs(offset)
    suspect = (np.abs(offset) > limit) & is_all_day & np.isfinite(witnesses.heights)
    lacks_height = np.where(np.isnan(offset), np.nan, np.isnan(witnesses.heights))
    suspect[suspect] = median(witnesses.around(lacks_height, suspect)) == 0
    return np.where(witnesses.without_buddy(midday_values, offset, suspect, _BUDDIES), offset, np.nan)


def _in_another_unit(table: Array, departure: Array, sensor: Sensor) -> Array:
    """Return the last day's mean departure where a conversion would remove most of it, and else NaN."""
    departures = _by_quarter(departure)
    fits = np.zeros(departures.shape, bool)
    for factor, offset in sensor.other_units:
        remainders = _by_quarter(departure + (factor - 1) * table + offset)
        fits |= _daily_mean(np.abs(remainders) < _UNIT_REMAINDER * np.abs(departures)) == 1
    level = _daily_mean(departures)
    return np.where(fits & (np.abs(level) > _UNIT_ERRORS * sensor.error), level, np.nan)


def _clock_error(table: Array, departure: Array, least_amplitude: Array) -> Array:
    """Return the hours by which the daily cycle is later than the neighbours', or NaN if that is no fault.

    With the day's first harmonics a of the station and b of its neighbours, that is arg(Σ a b̄) over three
    days. Two of them must have a clear cycle, and each that has must be nearer to that lag than to none.
    """
    own = _daily_harmonic(np.where(np.isnan(departure), np.nan, table))
    theirs = _daily_harmonic(table - departure)
    weaker = np.minimum(np.abs(own), np.abs(theirs))
    stronger = np.maximum(np.abs(own), np.abs(theirs))
    is_clear = (weaker > least_amplitude) & (stronger < _LIKE_CYCLE * weaker)
    products = np.nan_to_num(_days_ago(np.where(is_clear, own * theirs.conj(), 0), _CLOCK_DAYS))
    lag = np.angle(products.sum(axis=-1))
    from_lag = np.abs(np.angle(products * np.exp(-1j * lag)[..., None]))
    agrees = (products == 0) | (from_lag < np.abs(np.angle(products)) / 2)
    hours = lag * 24 / (2 * np.pi)
    is_fault = (
        (np.abs(hours) >= _LEAST_CLOCK_ERROR) & agrees.all(axis=-1) & ((products != 0).sum(axis=-1) >= 2)
    )
    return np.where(is_fault & np.isfinite(own), hours, np.nan)


def _daily_harmonic(table: Array) -> np.ndarray:
    """Return 2 mean((y − ȳ) exp(2πi t / 24 h)) over the last day, or NaN if a quarter has no report."""
    wave = np.exp(2j * np.pi * np.arange(len(table)) / 24).reshape(-1, 1, QUARTER)
    values = table.reshape(-1, QUARTER, table.shape[1])
    is_there = np.isfinite(values)
    values = np.where(is_there, values, 0.0)
    counts = is_there.sum(axis=1)
    weight = 1 / np.where(counts > 0, counts, np.nan)
    mean = _daily_mean(weight * values.sum(axis=1))
    mean_wave = _daily_mean(weight * (wave @ is_there)[:, 0])
    mean_product = _daily_mean(weight * (wave @ values)[:, 0])
    return np.asarray(2 * (mean_product - mean * mean_wave))


def _largest_steps(beside: Departures, departures: Array, sign: Array) -> tuple[Array, Array]:
    """Return the largest change of the daily departure in some direction, within the last ten days.

    The first result is that between two days running. The second is as much of such a change as also came
    between two reports of those days, both in the departure and in the station's own value.
    """
    level = _daily_mean(departures)
    is_soon = np.arange(len(beside.values))[:, None] - previous_rows(beside.values) <= 24
    own_steps = steps(beside.values, is_soon)
    departure_steps = steps(beside.departure, is_soon)
    within_a_day = np.zeros(level.shape)
    at_once = np.zeros(level.shape)
    for way in (1, -1):
        daily = np.nan_to_num(way * (level - _earlier(level, _A_DAY)))
        hourly = np.nan_to_num(np.minimum(way * own_steps, way * departure_steps))
        by_quarter = hourly.reshape(len(level), QUARTER, -1).max(axis=1)
        sudden = np.minimum(daily, trailing_maximum(by_quarter, 2 * _A_DAY))
        within_a_day = np.where(sign == way, trailing_maximum(daily, _STEP_DAYS * _A_DAY), within_a_day)
        at_once = np.where(sign == way, trailing_maximum(sudden, _STEP_DAYS * _A_DAY), at_once)
    return within_a_day, at_once


def _shows_all_day(departures: Array, size: Array, limit: Array) -> Mask:
    """Mark where each of the last four quarters departs in the direction of ``size``."""
    least = np.min([np.sign(size) * _earlier(departures, quarters) for quarters in range(_A_DAY)], axis=0)
    return np.asarray(least > _SHARE_OF_EACH_QUARTER * limit)


def _by_quarter(table: Array) -> Array:
    return median(table.reshape(-1, QUARTER, table.shape[1]).swapaxes(1, 2))


def _earlier(values: np.ndarray, quarters: int) -> np.ndarray:
    """Return the values of so many quarters before, NaN before the first."""
    shifted = np.full(values.shape, np.nan, np.result_type(values, float))
    shifted[quarters:] = values[: max(len(values) - quarters, 0)]
    return shifted


def _daily_mean(values: np.ndarray) -> np.ndarray:
    """Return the mean of the last four quarters, NaN if one is missing."""
    return np.asarray(np.mean([_earlier(values, quarters) for quarters in range(_A_DAY)], axis=0))


def _days_ago(values: np.ndarray, days: range) -> np.ndarray:
    """Return the same quarter's values of some earlier days, along a last axis."""
    return np.stack([_earlier(values, _A_DAY * day) for day in days], axis=-1)


def _verdict(fault: SensorFault, sizes: Array, shown: Array, days: int) -> Verdict:
    """Return the verdict on each hour.

    Args:
        fault: Its kind.
        sizes: What was found at the end of each quarter, or NaN if nothing was.
        shown: What each quarter shows of that by itself. A verdict spares an earlier one that shows little.
        days: How far back a verdict reaches.
    """
    quarters = np.arange(len(sizes))[:, None]
    found_at = np.where(np.isfinite(sizes), quarters, NEVER)
    next_found = np.minimum.accumulate(found_at[::-1], axis=0)[::-1]
    deciding = np.where(np.isfinite(_earlier(sizes, 1)), quarters - 1, next_found)
    is_judged = deciding - quarters < _A_DAY * days
    deciding = np.where(is_judged, deciding, 0)
    size = np.take_along_axis(sizes, deciding, axis=0)
    is_judged &= ~((deciding > quarters) & (shown / size < _SHARE_OF_EACH_QUARTER))
    known = np.where(is_judged, QUARTER * (deciding + 1) - 1, NEVER).repeat(QUARTER, axis=0)
    own_rows = np.arange(len(known))[:, None]
    return Verdict(fault, np.maximum(known, own_rows), size.repeat(QUARTER, axis=0))
