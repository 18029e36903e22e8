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
_MOST_VALUES = 2**21


def resample_days(count: int, *, block_days: int | None, seed: int) -> Iterator[Array]:
    """Yield ``(resample, day)`` batches that say how often each of so many days is drawn.

    Blocks are √(days) long by default. Nothing is yielded for fewer than ``MINIMUM_DAYS`` days or two blocks,
    which support no interval.
    """
    length = block_days or round(sqrt(count))
    if count >= max(MINIMUM_DAYS, 2 * length):
        draws, rows = _draw(count, length, seed), max(_MOST_VALUES // count, 1)
        yield from (draws[first : first + rows].astype(np.float64) for first in range(0, RESAMPLES, rows))


# Every method and lead of a study is resampled alike.
@lru_cache(maxsize=2)
def _draw(count: int, length: int, seed: int) -> NDArray[np.uint16]:
    generator, batches = stream(seed, "bootstrap"), []
    for _ in range(RESAMPLES // _BATCH):
        starts = generator.integers(count, size=(_BATCH, ceil(count / length), 1))
        drawn = ((starts + np.arange(length)) % count).reshape(_BATCH, -1)[:, :count]
        flat = drawn + count * np.arange(_BATCH)[:, None]
        batches.append(
            np.bincount(flat.ravel(), minlength=_BATCH * count).reshape(_BATCH, count).astype(np.uint16)
        )
    return np.concatenate(batches)
