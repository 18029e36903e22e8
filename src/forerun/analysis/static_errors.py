"""The errors of 3D-Var, from which a spectral covariance is estimated (Hamill and Snyder 2000)."""

from collections.abc import Callable

import numpy as np

from forerun.analysis.cycling import Observer, System
from forerun.arrays import Array


def background_errors(
    system_for: Callable[[Array], System],
    observer: Observer,
    truths: Array,
    climate: Array,
    *,
    initial_error: float,
    passes: int,
    burn_in: int,
) -> Array:
    """Return the ``(cycle, size)`` errors after ``burn_in`` cycles, of a run that ends with cycle 0.

    Each pass cycles the system that ``system_for`` makes of the last pass's errors, and the first takes the
    climate's anomalies, scaled to the first states' error. ``truths`` start with that of the first states.
    """
    errors = initial_error * (climate - climate.mean(axis=0))
    for _ in range(passes):
        system = system_for(errors)
        cycles = system.run(system.start(1 - len(truths), truths[0], climate, 1, initial_error), observer, 0)
        errors = (np.array([cycle.background.estimate for cycle in cycles]) - truths[1:])[burn_in:]
    return np.asarray(errors)
