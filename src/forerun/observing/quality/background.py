"""The background check: an observation is rejected if it lies too far from the forecast."""

import numpy as np

from forerun.arrays import Array, Indices, Mask

GROSS_ERROR = 7.0
"""A real observation this many standard deviations from the forecast is rejected.

Real errors have heavier tails than a Gaussian's. A lower figure catches more faults, but also rejects true
reports just when the forecast has gone wrong, and needs them most.
"""

DEVIATIONS_PER_MEDIAN = 1.48
"""A Gaussian's standard deviation is 1 / Φ⁻¹(¾) times the median of its absolute values."""

# A report is borne out only by one that is at most so many hours from it.
_CONTINUITY_HOURS = 24.0


def background_check(innovation: Array, expected_variance: Array, threshold: float = GROSS_ERROR) -> Mask:
    """Return which observations pass: those with d² ≤ threshold² σ².

    Args:
        innovation: d = y − H x, each observation minus the forecast of it.
        expected_variance: σ², the variance of the forecast's error plus that of the observation's.
        threshold: In standard deviations.
    """
    return np.asarray(innovation**2 <= threshold**2 * expected_variance)


def borne_out(values: Array, *, hours: Array, site: Indices, departures: Array, trusted: Mask) -> Mask:
    """Mark the trusted reports, and those to which a site's series leads from them without a jump.

    A faulty report leaves the forecast in one jump. If a report differs from the one beside it by under half
    its departure from the forecast, it is the forecast that went astray, or a real event that grew.
    All arrays are ``(report,)``, in the order of time.
    """
    order = np.argsort(site, kind="stable")
    result = trusted.copy()
    for run in (order, order[::-1]):
        follows = (np.diff(site[run]) == 0) & (np.abs(np.diff(hours[run])) <= _CONTINUITY_HOURS)
        follows &= np.abs(np.diff(values[run])) < departures[run[1:]] / 2
        positions = np.arange(len(run))
        last_trusted = np.maximum.accumulate(np.where(trusted[run], positions, -1))
        last_jump = np.maximum.accumulate(np.where(np.append(False, follows), -1, positions))
        result[run] |= last_trusted >= last_jump
    return result
