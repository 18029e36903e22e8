"""The covariance of Hamill and Snyder (2000), which is another one for each member."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from forerun.arrays import Array
from forerun.covariance.localization import Localization
from forerun.covariance.sample import SampleCovariance
from forerun.covariance.static import FactoredCovariance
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
        member: If given, arrays have that member's row alone.
    """

    network: Network
    static: FactoredCovariance
    perturbations: Array
    ensemble_weight: float = 0.0
    taper: Localization | None = None
    leave_one_out: bool = True
    member: int | None = None

    @cached_property
    def ensemble(self) -> SampleCovariance:
        """w ρ ∘ Fᵢ, whose shares are w cᵢ in row i."""
        n = len(self.perturbations)
        weight = self.ensemble_weight
        if self.leave_one_out and n < 3:
            raise InputError("leaving a member out of its own covariance needs at least 3 members")
        shares = np.full((n, n), weight / (n - 1))
        if self.leave_one_out:
            shares = weight * (1 - n / (n - 1) * np.eye(n)) / (n - 2)
        if self.member is not None:
            shares = shares[[self.member]]
        return SampleCovariance(self.perturbations, 1, taper=self.taper, shares=shares)

    def spread(self, network: Network, weights: Array, *, observed: bool = False) -> Array:
        """Return Pᵢ Hᵀ wᵢ or, if ``observed``, H Pᵢ Hᵀ wᵢ."""
        static = self.static.spread(network, weights)
        product = (1 - self.ensemble_weight) * (network.operator(static) if observed else static)
        if self.ensemble_weight:
            product += self.ensemble.spread(network, weights, observed=observed)
        return product
