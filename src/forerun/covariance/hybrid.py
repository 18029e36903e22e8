"""The covariance of Hamill and Snyder (2000), which is another one for each member."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from forerun.arrays import Array
from forerun.covariance.localization import Localization
from forerun.covariance.sample import spread_tapered
from forerun.covariance.static import StaticCovariance
from forerun.errors import InputError
from forerun.observing.observations import Network


@dataclass(frozen=True, eq=False)
class HybridCovariance:
    """Pᵢ = w ρ ∘ Fᵢ + (1 − w) B, as one network sees it. Row i of a ``(member, ...)`` array meets Pᵢ.

    Fᵢ is the covariance of the members other than i, so that no member is weighted by its own error. With X
    the perturbations about the mean of all n, Fᵢ = (XᵀX − n/(n − 1) xᵢᵀxᵢ)/(n − 2) = Xᵀ diag(cᵢ) X.

    Attributes:
        perturbations: X, ``(member, size)``. Unused at a weight of 0, which is 3D-Var.
        ensemble_weight: w.
        leave_one_out: If false, every member has F = XᵀX/(n − 1).
    """

    network: Network
    static: StaticCovariance
    perturbations: Array
    ensemble_weight: float = 0.0
    taper: Localization | None = None
    leave_one_out: bool = True

    @cached_property
    def seen(self) -> Array:
        """H X."""
        return self.network.operator(self.perturbations)

    @cached_property
    def coefficients(self) -> Array:
        """``(member, member)``: w cᵢ in row i."""
        n = len(self.perturbations)
        if not self.leave_one_out:
            return np.full((n, n), self.ensemble_weight / (n - 1))
        if n < 3:
            raise InputError("leaving a member out of its own covariance needs at least 3 members")
        return self.ensemble_weight * (1 - n / (n - 1) * np.eye(n)) / (n - 2)

    def ensemble_observed(self, member: int) -> Array:
        """Return w H (ρ ∘ Fᵢ) Hᵀ."""
        product = (self.seen.T * self.coefficients[member]) @ self.seen
        return np.asarray(product if self.taper is None else product * self.taper.between(self.network))

    def times_observed(self, weights: Array) -> Array:
        """Return H Pᵢ Hᵀ wᵢ without forming a matrix over the observations."""
        network, share = self.network, 1 - self.ensemble_weight
        product = share * network.operator(self.static.spread(network, weights))
        if self.ensemble_weight and self.taper is None:
            product += (self.coefficients * (weights @ self.seen.T)) @ self.seen
        elif self.ensemble_weight and self.taper is not None:
            factors = self.taper.factors(network)
            membership = 1.0 * (factors.stations[:, None] == np.arange(len(factors.between)))
            for row, own, scale in zip(product, weights, self.coefficients, strict=True):
                by_station = (self.seen * own) @ membership @ factors.between
                row += scale @ (by_station.take(factors.stations, axis=1) * self.seen)
        return np.asarray(product)

    def spread(self, network: Network, weights: Array) -> Array:
        """Return Pᵢ Hᵀ wᵢ."""
        product = (1 - self.ensemble_weight) * self.static.spread(network, weights)
        if self.ensemble_weight and self.taper is None:
            product += (self.coefficients * (weights @ self.seen.T)) @ self.perturbations
        elif self.ensemble_weight and self.taper is not None:
            for row, own, scale in zip(product, weights, self.coefficients, strict=True):
                row += spread_tapered(
                    self.taper, network, scale[:, None] * self.seen * own, self.perturbations
                )
        return np.asarray(product)
