"""Quality control."""

import numpy as np

from forerun.arrays import Array, Mask

GROSS_ERROR = 7.0
"""A real observation this many standard deviations from the forecast is rejected."""


def background_check(innovation: Array, expected_variance: Array, threshold: float) -> Mask:
    """Return which innovations lie within ``threshold`` times their expected standard deviation."""
    return np.asarray(innovation**2 <= threshold**2 * expected_variance)
