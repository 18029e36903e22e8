"""Quality control."""

import numpy as np

from forerun.arrays import Array, Mask


def background_check(innovation: Array, expected_variance: Array, threshold: float) -> Mask:
    """Return which innovations lie within ``threshold`` times their expected standard deviation."""
    return np.asarray(innovation**2 <= threshold**2 * expected_variance)
