"""Observation-error covariances, R."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from forerun.arrays import Array, Mask
from forerun.errors import InputError


class ErrorModel(Protocol):
    """A covariance R = L Lᵀ. Vectors are ``(..., observation)``."""

    @property
    def variance(self) -> Array:
        """The diagonal of R."""

    def dense(self) -> Array:
        """Return R."""

    def whiten(self, values: Array) -> Array:
        """Return L⁻¹ y, whose errors are independent with unit variance."""

    def solve(self, values: Array) -> Array:
        """Return R⁻¹ y."""

    def colour(self, noise: Array) -> Array:
        """Return L z, which turns standard normal noise into errors."""

    def select(self, keep: Mask) -> "ErrorModel":
        """Return the errors of some of the observations."""


@dataclass(frozen=True, eq=False)
class IndependentErrors:
    """Uncorrelated errors with a variance each."""

    variance: Array

    def __post_init__(self) -> None:
        if not np.all((self.variance > 0) & np.isfinite(self.variance)):
            raise InputError("every observation needs a finite error above zero")

    def dense(self) -> Array:
        return np.diag(self.variance)

    def whiten(self, values: Array) -> Array:
        return values / np.sqrt(self.variance)

    def solve(self, values: Array) -> Array:
        return values / self.variance

    def colour(self, noise: Array) -> Array:
        return noise * np.sqrt(self.variance)

    def select(self, keep: Mask) -> "IndependentErrors":
        return IndependentErrors(self.variance[keep])
