"""The ensemble transform of Bishop et al. (2001)."""

from dataclasses import dataclass

import numpy as np

from forerun.arrays import Array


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
