"""The precision in which a user's function computes."""

from typing import Literal

import numpy as np

from forerun.arrays import Array

Precision = Literal["single", "double"]


def is_single(values: Array) -> bool:
    """Return whether values were computed in single precision, as JAX's are by default."""
    return bool(np.mean(values.astype(np.float32) == values) > 0.99)
