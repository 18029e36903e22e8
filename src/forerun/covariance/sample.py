"""Covariances estimated from a sample: an ensemble's perturbations, or an archive of errors."""

from dataclasses import dataclass

import numpy as np

from forerun.arrays import Array
from forerun.covariance.localization import Localization, Taper
from forerun.observing.observations import Network

# Beyond this many values, an (observation, target) matrix is not formed where it can be avoided.
_LARGE = 2**22


@dataclass(frozen=True, eq=False)
class SampleCovariance:
    """P = ρ ∘ X(target)ᵀ X / divisor, at one time or across two.

    Attributes:
        perturbations: X, ``(sample, size)``, at the time of the observations.
        divisor: K − 1 for K perturbations about their own mean, otherwise K.
        target: The same sample as ``(sample, target size)`` at the time to update. By default X.
        taper: ρ. By default 1.
    """

    perturbations: Array
    divisor: float
    target: Array | None = None
    taper: Taper | None = None

    def observed(self, network: Network) -> Array:
        seen = network.operator(self.perturbations)
        product = seen.T @ seen / self.divisor
        return product if self.taper is None else product * self.taper.between(network)

    def spread(self, network: Network, weights: Array) -> Array:
        seen = network.operator(self.perturbations) / self.divisor
        target = self.perturbations if self.target is None else self.target
        if self.taper is None:
            return (weights @ seen.T) @ target
        if isinstance(self.taper, Localization) and len(network) * target.shape[1] > _LARGE:
            rows = [
                spread_tapered(self.taper, network, seen * row, target)
                for row in weights.reshape(-1, len(network))
            ]
            return np.reshape(rows, (*weights.shape[:-1], -1))
        return weights @ (self.taper.to_target(network) * (seen.T @ target))


def spread_tapered(taper: Localization, network: Network, weighted: Array, target: Array) -> Array:
    """Return Σₖⱼ ρ(j, ·) ``weighted[k, j]`` ``target[k]``, by way of the stations and the distinct places."""
    factors = taper.factors(network)
    by_station = np.zeros((len(factors.values), len(weighted)))
    np.add.at(by_station, factors.stations, weighted.T)
    return np.asarray(
        np.einsum("ki,ki->i", (by_station.T @ factors.values).take(factors.places, axis=1), target)
    )
