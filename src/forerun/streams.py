"""Random streams keyed by seed, purpose and cycle, so that no draw depends on how work is split."""

from typing import Any
from zlib import crc32

import numpy as np
from numpy.random.bit_generator import ISeedSequence
from numpy.typing import NDArray

_WORD = 2**64


class _Key(ISeedSequence):
    """Hands Philox its key. Given as ``key``, it would first gather entropy that it never uses."""

    def __init__(self, *words: int) -> None:
        self.words = words

    def generate_state(self, n_words: int, dtype: Any = np.uint64) -> NDArray[np.uint64]:
        return np.array(self.words, dtype=np.uint64)


def stream(seed: int, purpose: str, cycle: int = 0, member: int = 0) -> np.random.Generator:
    """Return the generator for one purpose in one cycle. Cycles before day 0 are negative."""
    key = _Key(seed % _WORD, crc32(purpose.encode()))
    counter = np.array([0, 0, member, cycle % _WORD], dtype=np.uint64)
    return np.random.Generator(np.random.Philox(key, counter))  # type: ignore[arg-type]
