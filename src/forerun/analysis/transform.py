"""The ensemble transform of Bishop et al. (2001)."""

from dataclasses import dataclass

import numpy as np

from forerun.arrays import Array


@dataclass(frozen=True, eq=False)
class Transform:
    """The eigenpairs C, Γ of Zᵀ Hᵀ R⁻¹ H Z, where P = Z Zᵀ."""

    vectors: Array
    values: Array

    @classmethod
    def of(cls, whitened: Array) -> "Transform":
        """Decompose ``(member, observation)`` perturbations R^(−1/2) H Z."""
        values, vectors = np.linalg.eigh(whitened @ whitened.T)
        return cls(vectors, np.maximum(values, 0.0))

    def symmetric_root(self) -> Array:
        """Return C (Γ + I)^(−1/2) Cᵀ, which turns forecast into analysis perturbations.

        A centred ensemble has a null direction, which this leaves alone, so the result stays centred. That
        is the spherical simplex of Wang et al. (2004).
        """
        return np.asarray((self.vectors / np.sqrt(self.values + 1)) @ self.vectors.T)

    def solve(self, projection: Array) -> Array:
        """Return C (Γ + I)⁻¹ Cᵀ b. For b = Zᵀ Hᵀ R⁻¹ d, these weights on Z give the Kalman increment."""
        return np.asarray(self.vectors @ ((projection @ self.vectors) / (self.values + 1)))
