"""Random streams keyed by seed, purpose and cycle, so that no draw depends on how work is split."""

from zlib import crc32

import numpy as np

_WORD = 2**64


def stream(seed: int, purpose: str, cycle: int = 0) -> np.random.Generator:
    """Return the generator for one purpose in one cycle. Cycles before day 0 are negative."""
    key = np.array([seed % _WORD, crc32(purpose.encode())], dtype=np.uint64)
    counter = np.array([0, 0, 0, cycle % _WORD], dtype=np.uint64)
    return np.random.Generator(np.random.Philox(key=key, counter=counter))
