"""What a covariance of errors looks like from one observation."""

import numpy as np

from forerun.arrays import Array
from forerun.covariance.base import Covariance
from forerun.observing.observations import Network


def correlations(covariance: Covariance, station: Network, errors: Array, pooled: int = 1) -> Array:
    """Return the target's correlations with a station.

    Its variances are those of ``(sample, size)`` errors, averaged over rows of ``pooled`` elements.
    """
    variances = (errors**2).mean(axis=0).reshape(-1, pooled).mean(axis=1).repeat(pooled)
    norms = np.sqrt(variances * covariance.observed(station)[0, 0])
    return np.asarray(covariance.spread(station, np.ones(1)) / np.where(norms > 0, norms, np.inf))
