"""What an update needs of a covariance, and weighted sums of covariances."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from forerun.arrays import Array
from forerun.observing.observations import Network


class Covariance(Protocol):
    """The products of an error covariance P with an observation operator H. P itself is never formed.

    The *target* is what gets updated: the observed state itself, or the forecast at another time.
    """

    def observed(self, network: Network) -> Array:
        """Return H P Hᵀ, ``(observation, observation)``."""

    def spread(self, network: Network, weights: Array) -> Array:
        """Return P Hᵀ w: ``(..., observation)`` to ``(..., target size)``."""


@dataclass(frozen=True)
class Blend:
    """A weighted sum of covariances, given as ``(weight, covariance)`` pairs."""

    terms: Sequence[tuple[float, Covariance]]

    def observed(self, network: Network) -> Array:
        return np.asarray(sum(weight * term.observed(network) for weight, term in self.terms))

    def spread(self, network: Network, weights: Array) -> Array:
        return np.asarray(sum(weight * term.spread(network, weights) for weight, term in self.terms))


def correlations(covariance: Covariance, station: Network, errors: Array, pooled: int = 1) -> Array:
    """Return the target's correlations with a station.

    Its variances are those of ``(sample, size)`` errors, averaged over rows of ``pooled`` elements.
    """
    variances = (errors**2).mean(axis=0).reshape(-1, pooled).mean(axis=1).repeat(pooled)
    norms = np.sqrt(variances * covariance.observed(station)[0, 0])
    return np.asarray(covariance.spread(station, np.ones(1)) / np.where(norms > 0, norms, np.inf))
