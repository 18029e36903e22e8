"""Faults that show in a station's own series: stuck values and spikes.

Tables are ``(hour, station)``. A check returns for each cell the row at which its fault became known, or
``NEVER``. No verdict depends on a later row than that.
"""

import numpy as np

from forerun.arrays import Array, Indices, Mask
from forerun.observing.quality.sensors import Sensor
from forerun.observing.quality.witnesses import FEWEST_NEIGHBOURS, Witnesses, median

NEVER = np.iinfo(np.int32).max
"""The row at which a sound report's fault becomes known."""

HINDSIGHT = 6 * 24
"""In hours. No verdict reaches further back than this."""

LONGEST_STEP = 3
"""In hours. Over a longer gap between two reports, the weather may have changed by as much as a fault."""

# The share of repeats before a run is counted back to so many hours before the report that is judged.
_PAST = 12 * 24
# A run ends at a gap of more hours than this.
_LONGEST_GAP = 24
# A share is measured on at least so many pairs of reports. Without them it is that of whole degrees on a
# quiet day, and it is never taken to be below that of tenths of a degree.
_FEWEST_PAIRS = 20
_UNKNOWN_SHARE = 0.5
_LEAST_SHARE = 0.05
# The limit of −n ln p. Real repeats come in spells, so it is far beyond what independent ones would need.
_SURPRISE = 30.0
# It is halved if the neighbours have moved by so many ordinary errors meanwhile.
_CLEAR_MOVE = 1.0
_FEWEST_REPEATS = 4
# A spike is at least so many ordinary errors, between reports an hour apart.
_SPIKE = 2.5


def previous_rows(table: Array) -> Indices:
    """Return for each cell the row of its station's last report before it, or −1."""
    rows = np.where(np.isfinite(table), np.arange(len(table))[:, None], -1)
    newest = np.maximum.accumulate(rows, axis=0)
    return np.vstack([np.full((1, table.shape[1]), -1), newest[:-1]])


def at_rows(table: Array, rows: Indices) -> Array:
    """Return each station's values in some rows of its own. The row −1 gives NaN."""
    return np.where(rows >= 0, np.take_along_axis(table, rows, axis=0), np.nan)


def steps(table: Array, is_soon: Mask) -> Array:
    """Return each value less its station's last one, or NaN where the value does not follow that soon."""
    return np.where(is_soon, table - at_rows(table, previous_rows(table)), np.nan)


def trailing_maximum(table: Array, rows: int) -> Array:
    """Return the largest value in each row and those before it, so many in all."""
    from scipy.ndimage import maximum_filter1d

    return np.asarray(maximum_filter1d(table, rows, axis=0, mode="nearest", origin=(rows - 1) // 2))


def stuck(table: Array, expected: Array, sensor: Sensor, witnesses: Witnesses) -> Indices:
    """Find the runs of one value that are too long for the station: a persistence test.

    Let p be the share of reports that repeat the one before: the station's own before the run, or else its
    neighbours' during the run. A run of n repeats is stuck if −n ln p > 30. So ten repeats condemn a lively
    sensor that reports tenths, while one that reports whole degrees may rest for a day or two.

    Args:
        table: The reports.
        expected: What the neighbours make of each, or NaN.
        sensor: Runs within its ``resting`` range are sound.
        witnesses: The stations.
    """
    rows = np.arange(len(table))[:, None]
    rows_before = previous_rows(table)
    before = np.where(rows - rows_before <= _LONGEST_GAP, at_rows(table, rows_before), np.nan)
    low, high = sensor.resting
    is_pair = np.isfinite(table + before) & ~((table >= low) & (table <= high))
    is_repeat = is_pair & (table == before)
    run_begin = np.maximum.accumulate(np.where(np.isfinite(table) & ~is_repeat, rows, 0), axis=0)
    pairs: Indices = np.cumsum(is_pair, axis=0)
    repeats: Indices = np.cumsum(is_repeat, axis=0)

    is_long = is_repeat & (repeats - np.take_along_axis(repeats, run_begin, axis=0) >= _FEWEST_REPEATS)
    now, station = np.nonzero(is_long)
    begin = np.maximum(run_begin[now, station], now - HINDSIGHT)
    run_length = repeats[now, station] - repeats[begin, station]

    oldest = np.maximum(now - _PAST, 0)
    # A run that is older than the hindsight would count as its own past.
    past_end = np.maximum(run_begin[now, station], oldest)
    past_pairs = pairs[past_end, station] - pairs[oldest, station]
    past_repeats = repeats[past_end, station] - repeats[oldest, station]
    share = np.where(
        past_pairs >= _FEWEST_PAIRS,
        past_repeats / np.maximum(past_pairs, 1),
        _share_among_neighbours(is_pair, is_repeat, witnesses, wanted=is_long),
    )
    surprise = -run_length * np.log(np.maximum(share, _LEAST_SHARE))

    # The first hour may have had no witness, and then the second stands in.
    at_begin = np.where(
        np.isnan(expected[begin, station]), expected[begin + 1, station], expected[begin, station]
    )
    has_moved = np.abs(expected[now, station] - at_begin) > _CLEAR_MOVE * sensor.error
    is_stuck = surprise > np.where(has_moved, _SURPRISE / 2, _SURPRISE)

    known = np.full(table.shape, NEVER)
    known[now[is_stuck], station[is_stuck]] = now[is_stuck]
    return _back_through_runs(known, run_begin) if is_stuck.any() else known


def _share_among_neighbours(is_pair: Mask, is_repeat: Mask, witnesses: Witnesses, wanted: Mask) -> Array:
    """Return for the ``wanted`` cells the neighbours' median share of repeats over the last day."""
    pairs = _count_in_last_day(is_pair)
    shares = np.where(pairs >= _FEWEST_REPEATS, _count_in_last_day(is_repeat) / np.maximum(pairs, 1), np.nan)
    return np.nan_to_num(median(witnesses.around(shares, wanted), FEWEST_NEIGHBOURS), nan=_UNKNOWN_SHARE)


def _count_in_last_day(table: Mask) -> Indices:
    totals: Indices = np.cumsum(table, axis=0)
    totals[24:] = totals[24:] - totals[:-24]
    return totals


def _back_through_runs(known: Indices, run_begin: Indices) -> Indices:
    """Give each cell the first verdict that follows it in its own run, within the ``HINDSIGHT``."""
    rows = np.arange(len(known))[:, None]
    next_verdict = np.minimum.accumulate(known[::-1], axis=0)[::-1]
    its_begin = np.take_along_axis(run_begin, np.minimum(next_verdict, len(known) - 1), axis=0)
    return np.where((its_begin <= rows) & (next_verdict - rows <= HINDSIGHT), next_verdict, NEVER)


def spikes(table: Array, departure: Array, sensor: Sensor, witnesses: Witnesses) -> Indices:
    """Find the single reports that leave both the one before and the one after, which agree with each other.

    The smaller of the two steps must exceed 2.5 ordinary errors times √hours, and twice the difference across
    the report. A shower's cooling wears off more slowly than that. Where there are neighbours, the steps
    are those of the ``departure`` from them, and none of them may have made the same step.
    """
    rows = np.arange(len(table))[:, None]
    before = previous_rows(table)
    from_the_end = previous_rows(table[::-1])[::-1]
    after = np.where(from_the_end >= 0, len(table) - 1 - from_the_end, -1)
    gap = np.maximum(rows - before, after - rows)

    def smaller_step(values: Array) -> Array:
        """Return its size, which is 0 where the reports on either side disagree, and NaN without them."""
        rise = values - at_rows(values, before)
        fall = values - at_rows(values, after)
        smaller = np.minimum(np.abs(rise), np.abs(fall))
        return np.where(np.abs(rise - fall) > smaller / 2, 0.0, smaller)

    # The departures are free of the daily cycle, and so give the shape if there are any.
    own_step = smaller_step(table)
    step = smaller_step(departure)
    step = np.where(np.isnan(step), own_step, step)
    own_rise = np.abs(table - at_rows(table, before))
    limit = _SPIKE * sensor.error * np.sqrt(np.abs(gap))
    is_spike = (gap <= LONGEST_STEP) & (step > limit) & (own_rise > limit / 2)
    if is_spike.any():
        # A neighbour is asked only for its step to this hour, since its next report may not have come.
        own_steps = steps(table, rows - before <= LONGEST_STEP)
        is_spike = witnesses.without_buddy(own_steps, own_steps, is_spike)
    return np.where(is_spike, after, NEVER)
