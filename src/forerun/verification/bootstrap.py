"""A circular block bootstrap over days: errors on neighbouring days are not independent."""

from collections.abc import Iterator
from functools import lru_cache
from math import ceil, sqrt

import numpy as np
from numpy.typing import NDArray

from forerun.arrays import Array
from forerun.streams import stream

RESAMPLES = 1000
MINIMUM_DAYS = 5
_BATCH = 100


def resample_days(times: NDArray[np.datetime64], *, block_days: int | None, seed: int) -> Iterator[Array]:
    """Yield ``(resample, case)`` batches that say how often each case is drawn.

    Cases of one day stay together. Only days that have cases count, and blocks are √(days) long by default.
    Nothing is yielded for fewer than ``MINIMUM_DAYS`` days or two blocks, which support no interval.
    """
    days, day_of_case = np.unique(times.astype("datetime64[D]"), return_inverse=True)
    count = len(days)
    length = block_days or round(sqrt(count))
    if count < max(MINIMUM_DAYS, 2 * length):
        return
    for draws in _draw(count, length, seed):
        yield draws.take(day_of_case, axis=1).astype(np.float64)


# Every method and lead of a study is resampled alike.
@lru_cache(maxsize=2)
def _draw(count: int, length: int, seed: int) -> list[NDArray[np.uint16]]:
    generator, batches = stream(seed, "bootstrap"), []
    for _ in range(RESAMPLES // _BATCH):
        starts = generator.integers(count, size=(_BATCH, ceil(count / length), 1))
        drawn = ((starts + np.arange(length)) % count).reshape(_BATCH, -1)[:, :count]
        flat = drawn + count * np.arange(_BATCH)[:, None]
        batches.append(
            np.bincount(flat.ravel(), minlength=_BATCH * count).reshape(_BATCH, count).astype(np.uint16)
        )
    return batches
