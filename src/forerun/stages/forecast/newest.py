"""The newest report whose date can be believed. Times are seconds since 1970."""

import numpy as np

from forerun.arrays import Indices
from forerun.engine.clock import current_time
from forerun.units import DAY

# Networks fall silent for a weekend. A lone report after a longer gap is likelier to have a wrong date.
_LONG_GAP = 3 * DAY


def believed_times(times: Indices, start: int, interval: int) -> Indices:
    """Return some sorted times of reports after a study's start, up to the newest that may drive its cycle.

    Two kinds are not believed. One is ahead of the clock by more than an interval, and leaves a longer gap
    than usual. The other follows a long gap, and no report of a further cycle bears it out.
    """
    gaps = np.diff(times, prepend=start)
    now = current_time().timestamp()
    if start < now and len(times):  # else the whole study is set in the future
        usual_gap = max(interval, np.median(gaps[:-1]) if len(gaps) > 1 else 0)
        is_early = (times > now + interval) & (gaps > usual_gap)
        if is_early.any():
            times = times[: is_early.argmax()]
    cycles = -((start - times) // interval)
    for first in np.flatnonzero(gaps[: len(times)] > max(_LONG_GAP, 2 * interval))[::-1]:
        if cycles[len(times) - 1] > cycles[first]:
            break
        times = times[:first]
    return times
