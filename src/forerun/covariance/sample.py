"""Covariances estimated from a sample: an ensemble's perturbations, or an archive of errors."""

from dataclasses import dataclass

from forerun.arrays import Array
from forerun.covariance.localization import Taper
from forerun.observing.observations import Network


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
        return weights @ (self.taper.to_target(network) * (seen.T @ target))
