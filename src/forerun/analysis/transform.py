"""The ensemble transform of Bishop et al. (2001)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from forerun.arrays import Array
from forerun.covariance.ensemble import Ensemble


@dataclass(frozen=True, eq=False)
class Transform:
    """The eigenpairs C, Γ of Zᵀ Hᵀ R⁻¹ H Z, where P = Z Zᵀ. Leading dimensions hold several transforms."""

    vectors: Array
    values: Array

    @classmethod
    def of(cls, whitened: Array) -> "Transform":
        """Decompose ``(..., member, observation)`` perturbations R^(−1/2) H Z."""
        return cls.of_product(whitened @ whitened.mT)

    @classmethod
    def of_product(cls, product: Array) -> "Transform":
        """Decompose ``(..., member, member)`` products Zᵀ Hᵀ R⁻¹ H Z."""
        values, vectors = np.linalg.eigh(product)
        return cls(vectors, np.maximum(values, 0.0))

    def function(self, values: Array) -> Array:
        """Return C diag(``values``) Cᵀ."""
        return np.asarray((self.vectors * values[..., None, :]) @ self.vectors.mT)

    def symmetric_root(self) -> Array:
        """Return C (Γ + I)^(−1/2) Cᵀ, which turns forecast into analysis perturbations.

        A centred ensemble has a null direction, which this leaves alone, so the result stays centred. That
        is the spherical simplex of Wang et al. (2004).
        """
        return self.function(1 / np.sqrt(self.values + 1))


class Weights(NamedTuple):
    """A Kalman update in the space of the perturbations X: the mean gains ``mean`` X, and X becomes T X.

    Attributes:
        scales: The eigenvalues of T, whose eigenvectors are the ``transform``'s.
    """

    mean: Array
    transform: Transform
    scales: Array

    @classmethod
    def of(
        cls,
        seen: Array,
        innovation: Array,
        divisor: float,
        inflation: Callable[[Array, Array], float] | None = None,
    ) -> "Weights":
        """Solve for R^(−1/2) H X and R^(−1/2) d, with P = XᵀX / ``divisor``.

        ``inflation`` gives a factor on P, from Γ and Cᵀ X Hᵀ R⁻¹ d / divisor.
        """
        transform = Transform.of_product(seen @ seen.T / divisor)
        pull = seen @ innovation @ transform.vectors / divisor
        variances = 1 / (transform.values + 1 / (inflation(transform.values, pull) if inflation else 1))
        return cls(transform.vectors @ (variances * pull), transform, np.sqrt(variances))

    @property
    def root(self) -> Array:
        """T."""
        return self.transform.function(self.scales)

    def members(self, prior: Ensemble) -> Array:
        """Return the updated members."""
        return np.asarray(prior.estimate + (self.root + self.mean) @ prior.perturbations)
