"""Judge a few hours' innovations by those of the neighbours: a spatial consistency test.

An innovation is a report less its forecast. The forecast has taken out what is known of each station's
height and, after MOS, of its own past. So this finds a sensor that is off from its first report on, and a
spike in the newest report, which no check of the series can know yet.
"""

import numpy as np

from forerun.arrays import Array, Indices, Mask
from forerun.observing.quality.own_past import LONGEST_STEP, at_rows, previous_rows, steps, trailing_maximum
from forerun.observing.quality.sensors import Sensor
from forerun.observing.quality.witnesses import (
    FEWEST_NEIGHBOURS,
    Departures,
    Witnesses,
    at_midday,
    median,
    robust_deviation,
)

# The figures below were chosen on simulated mountains, and checked on real reports.
# One report is suspect beyond so many ordinary errors, and so many robust standard deviations.
_SINGLE_ERRORS = 3.0
_SINGLE_DEVIATIONS = 6.0
# The median of a station's reports is suspect beyond these, if it is of so many hours.
_STEADY_ERRORS = 1.5
_STEADY_DEVIATIONS = 3.5
_FEWEST_HOURS = 5
# A step of as much as that is suspect, once the station has kept its new level for so many reports.
_FEWEST_SINCE_STEP = 3
# A cold pool or a shower can put one station so many ordinary errors below its neighbours.
_LOCAL_COOLING = 4.0
# A step of an hour is smooth up to this share of the limit for one report.
_SMOOTH_SHARE = 0.6
# A departure is weather if this share of it has grown smoothly, and no fault unless this share is off the
# forecast.
_GROWN_SHARE = 2 / 3
_OWN_SHARE = 1 / 3


def inconsistent(
    times: np.ndarray,
    station: Indices,
    innovations: Array,
    witnesses: Witnesses,
    sensor: Sensor,
    growth: Array | float = 0.0,
) -> Mask:
    """Mark the reports that stand alone among their neighbours. Arrays are ``(report,)``, oldest first.

    A report's departure is its innovation less the neighbours' in the same hour. It is rejected if it is an
    outlier by itself, if all its station's reports are steadily off, or if they have been since a step. It
    stays all the same if most of its departure is ``growth``, from ``smooth_growth``.
    """
    if not sensor.is_smooth or len(witnesses.heights) <= FEWEST_NEIGHBOURS:
        return np.zeros(len(times), bool)
    clock_hours = np.ceil((times - np.datetime64(0, "ns")) / np.timedelta64(1, "h"))
    hours, row = np.unique(clock_hours, return_inverse=True)
    table = np.full((len(hours), len(witnesses.heights)), np.nan)
    table[row, station] = innovations
    beside = witnesses.compare(table, sensor.error)
    # The table has each hour's last report. An earlier one of that hour is judged by its distance from it.
    from_last = innovations - table[row, station]
    departure = beside.departure[row, station] + from_last

    has_grown = np.sign(departure) * growth > _GROWN_SHARE * np.abs(departure)
    mostly_grown = 2 * np.bincount(station, has_grown) > np.bincount(station)

    limit = _limit(beside, sensor)[row, station]
    is_outlier = _sudden_outliers(beside, hours, witnesses, sensor)[row, station] & ~has_grown
    rejected = (np.abs(departure) > limit) & (is_outlier | (np.abs(from_last) > limit))
    rejected |= _steadily_off(beside, hours, witnesses, sensor)[station] & ~mostly_grown[station]
    rejected |= _after_a_step(beside, hours, witnesses, sensor)[row, station]
    return np.asarray(rejected)


def smooth_growth(departure: Array, sensor: Sensor) -> Array:
    """Return by how much an hourly table's departures have risen or fallen in smooth steps, within a day.

    A cold pool or a foehn may have grown before a start began. This tells the start so.
    """
    gap = np.arange(len(departure))[:, None] - previous_rows(departure)
    each_step = steps(departure, gap <= LONGEST_STEP)
    is_smooth = np.abs(each_step) < _SMOOTH_SHARE * _SINGLE_ERRORS * sensor.error * np.sqrt(gap)
    total = np.cumsum(np.where(is_smooth, each_step, 0.0), axis=0)
    rise = total + trailing_maximum(-total, 24)
    fall = trailing_maximum(total, 24) - total
    return np.asarray(np.where(rise > fall, rise, -fall))


def outliers(beside: Departures, witnesses: Witnesses, sensor: Sensor) -> Mask:
    """Mark the cells that depart by over 6 σ and over 3 ordinary errors, and have no buddy.

    σ is the larger of the neighbours' spread, and the robust standard deviation of that hour's departures.
    """
    suspect = (np.abs(beside.departure) > _limit(beside, sensor)) & _has_moved(
        beside.values, beside.departure
    )
    return witnesses.without_buddy(beside.values, beside.departure, suspect)


def _has_moved(innovation: Array, departure: Array) -> Mask:
    """Mark where a station has left its forecast too. If not, a front may have reached all but it."""
    return np.asarray(np.sign(departure) * innovation > _OWN_SHARE * np.abs(departure))


def _sudden_outliers(beside: Departures, hours: Array, witnesses: Witnesses, sensor: Sensor) -> Mask:
    """Mark the ``outliers`` that cannot have grown as the weather does."""
    is_outlier = outliers(beside, witnesses, sensor)
    if is_outlier.any():
        is_outlier &= ~_reached_smoothly(beside.departure, hours, _limit(beside, sensor))
    if sensor.cools_locally:
        # A station's only report cannot show whether a cold pool has grown, so the sun must rule one out.
        is_only_report = np.isfinite(beside.values).sum(axis=0) == 1
        is_outlier &= ~(is_only_report & (beside.departure < 0) & ~at_midday(hours, witnesses.longitudes))
    return is_outlier


def _limit(beside: Departures, sensor: Sensor) -> Array:
    deviation = np.fmax(beside.spread, robust_deviation(beside.departure)[:, None])
    errors = np.where(sensor.cools_locally & (beside.departure < 0), _LOCAL_COOLING, _SINGLE_ERRORS)
    return np.asarray(np.fmax(errors * sensor.error, _SINGLE_DEVIATIONS * deviation))


def _reached_smoothly(departure: Array, hours: Array, limit: Array) -> Mask:
    """Mark the cells to which smooth steps lead, forward or back, from one that agrees with the neighbours.

    A cold pool or a foehn grows and fades in that way. A fault comes in one step, or is there throughout.
    """
    reached = np.zeros(departure.shape, bool)
    rows = np.arange(len(departure))[:, None]
    for way in (slice(None), slice(None, None, -1)):
        values = departure[way]
        before = previous_rows(values)
        gap = np.minimum(np.abs(hours[way][:, None] - hours[way][before]), LONGEST_STEP)
        allowed = np.maximum(_SMOOTH_SHARE * limit[way] * np.sqrt(gap), np.abs(values) / 2)
        is_break = np.isfinite(values) & ~(np.abs(values - at_rows(values, before)) < allowed)
        agrees = np.abs(values) < limit[way] / 3
        last_agreement = np.maximum.accumulate(np.where(agrees, rows, -1), axis=0)
        last_break = np.maximum.accumulate(np.where(is_break, rows, -1), axis=0)
        reached[way] |= last_agreement >= last_break
    return reached


def _steadily_off(beside: Departures, hours: Array, witnesses: Witnesses, sensor: Sensor) -> Mask:
    """Mark the stations whose median departure is over 3.5 σ and 1.5 ordinary errors, and that have no buddy.

    Every report must show half of that median. σ is the robust standard deviation of the stations' medians.
    A station that is too cold, and has not been so at midday, may lie in a cold pool.
    """
    departure = beside.departure
    level = median(departure.T, _FEWEST_HOURS)
    is_steady = ~(np.sign(level) * departure < np.abs(level) / 2).any(axis=0)
    seen_at_midday = (np.isfinite(departure) & at_midday(hours, witnesses.longitudes)).any(axis=0)
    may_be_pool = sensor.cools_locally & (level < 0) & ~seen_at_midday
    errors = np.where(may_be_pool, _LOCAL_COOLING, _STEADY_ERRORS)
    limit = np.fmax(errors * sensor.error, _STEADY_DEVIATIONS * robust_deviation(level))
    limit = np.fmax(limit, 2 * median(beside.spread.T))
    innovation = median(beside.values.T)
    suspect = is_steady & (np.abs(level) > limit) & _has_moved(innovation, level)
    return np.asarray(witnesses.without_buddy(innovation[None], level[None], suspect[None])[0])


def _after_a_step(beside: Departures, hours: Array, witnesses: Witnesses, sensor: Sensor) -> Mask:
    """Mark the cells since a station left its neighbours in one step, and stayed just there, with no buddy.

    The step must exceed 6 σ of that hour's steps, and 1.5 ordinary errors times √hours. All departures since
    must be within half a step of the first. A step down may be a shower or a cold pool, unless it has
    lasted for five reports and into the midday.
    """
    departure = beside.departure
    gap = np.abs(hours[:, None] - hours[previous_rows(departure)])
    each_step = steps(departure, gap <= LONGEST_STEP)
    own_step = steps(beside.values, gap <= LONGEST_STEP)
    deviation = robust_deviation(each_step)[:, None]
    limit = np.fmax(_STEADY_ERRORS * sensor.error * np.sqrt(gap), _SINGLE_DEVIATIONS * deviation)
    leads_away = np.abs(departure - each_step) < np.abs(departure) / 2
    suspect = (np.abs(each_step) > limit) & leads_away & _has_moved(own_step, each_step)
    is_step = witnesses.without_buddy(own_step, each_step, suspect)
    # A front may have reached the buddy an hour before.
    is_step = witnesses.without_buddy(beside.values, departure, is_step)

    is_midday = at_midday(hours, witnesses.longitudes)
    is_after = np.zeros(departure.shape, bool)
    for row, station in np.argwhere(is_step):
        since = row + np.flatnonzero(np.isfinite(departure[row:, station]))
        step = each_step[row, station]
        has_stayed = (np.abs(departure[since, station] - departure[row, station]) < abs(step) / 2).all()
        may_be_cooling = (
            sensor.cools_locally and step < 0 and not is_midday[since[_FEWEST_HOURS - 1 :], station].any()
        )
        is_after[since, station] |= len(since) >= _FEWEST_SINCE_STEP and has_stayed and not may_be_cooling
    return is_after
