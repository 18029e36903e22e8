"""Observation-error covariances, R."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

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

    @cached_property
    def _deviation(self) -> Array:
        return np.sqrt(self.variance)

    def dense(self) -> Array:
        matrix = np.zeros((len(self.variance),) * 2)
        matrix.ravel()[:: len(matrix) + 1] = self.variance
        return matrix

    def whiten(self, values: Array) -> Array:
        return values / self._deviation

    def solve(self, values: Array) -> Array:
        return values / self.variance

    def colour(self, noise: Array) -> Array:
        return noise * self._deviation

    def select(self, keep: Mask) -> "IndependentErrors":
        return IndependentErrors(self.variance[keep])


@dataclass(frozen=True, eq=False)
class CorrelatedErrors:
    """Errors that are correlated within equal groups of consecutive observations, such as soundings.

    Attributes:
        blocks: ``(group, n, n)`` covariances.
        symmetric: Take L from the symmetric root of the correlations, in place of Cholesky's. A whitened
            observation then stays near its own place, as localization needs where a group spans many.
    """

    blocks: Array
    symmetric: bool = False

    @classmethod
    def of_matrix(cls, covariance: ArrayLike) -> "CorrelatedErrors":
        """Return the errors of a whole matrix R."""
        matrix = np.asarray(covariance, dtype=np.float64)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise InputError(f"R must be a square matrix, not of shape {matrix.shape}")
        scale = IndependentErrors(matrix.diagonal()).colour(np.ones(len(matrix)))
        if not np.allclose(matrix / np.outer(scale, scale), matrix.T / np.outer(scale, scale), 0, 1e-6):
            raise InputError("R must be finite and symmetric")
        errors = cls(((matrix + matrix.T) / 2)[None], symmetric=True)
        errors.colour(scale)  # which refuses one that is not positive definite
        return errors

    @cached_property
    def _root(self) -> Array:
        try:
            root = np.linalg.cholesky(self.blocks)
        except np.linalg.LinAlgError:
            raise InputError("the observations' error covariance is not positive definite") from None
        if not self.symmetric:
            return root
        scale = np.sqrt(self.variance).reshape(len(root), -1, 1)
        left, _, right = np.linalg.svd(root / scale)
        return np.asarray(root @ right.mT @ left.mT)

    @cached_property
    def _inverse_root(self) -> Array:
        return np.linalg.inv(self._root)

    @cached_property
    def variance(self) -> Array:
        return np.diagonal(self.blocks, axis1=1, axis2=2).ravel()

    def _apply(self, matrices: Array, values: Array) -> Array:
        rows = values.shape[-2] if values.ndim > 1 else 1
        grouped = values.reshape(*values.shape[:-2], rows, *self.blocks.shape[:2]).swapaxes(-2, -3)
        return np.asarray((grouped @ matrices.swapaxes(1, 2)).swapaxes(-2, -3).reshape(values.shape))

    def dense(self) -> Array:
        groups, size, _ = self.blocks.shape
        matrix = np.zeros((groups, size, groups, size))
        matrix[np.arange(groups), :, np.arange(groups)] = self.blocks
        return matrix.reshape(groups * size, groups * size)

    def whiten(self, values: Array) -> Array:
        return self._apply(self._inverse_root, values)

    def solve(self, values: Array) -> Array:
        return self._apply(self._inverse_root.swapaxes(1, 2), self.whiten(values))

    def colour(self, noise: Array) -> Array:
        return self._apply(self._root, noise)

    def select(self, keep: Mask) -> ErrorModel:
        kept = keep.reshape(self.blocks.shape[:2])
        if not (groups := kept.any(axis=1)).any():
            return IndependentErrors(np.empty(0))
        some = replace(self, blocks=self.blocks[groups])
        return some if kept[groups].all() else _Subset.of(some, kept[groups].ravel())


@dataclass(frozen=True, eq=False)
class _Subset:
    """Some of a set of correlated errors. The others are padding: independent, and given no value."""

    padded: CorrelatedErrors
    keep: Mask

    @classmethod
    def of(cls, errors: CorrelatedErrors, keep: Mask) -> "_Subset":
        kept = keep.reshape(errors.blocks.shape[:2])
        blocks = np.where(
            kept[:, :, None] & kept[:, None], errors.blocks, np.eye(len(kept.T)) * errors.blocks
        )
        return cls(replace(errors, blocks=blocks), keep)

    def _through(self, function: Callable[[Array], Array], values: Array) -> Array:
        whole = np.zeros((*values.shape[:-1], len(self.keep)))
        whole[..., self.keep] = values
        return function(whole).compress(self.keep, axis=-1)

    @property
    def variance(self) -> Array:
        return self.padded.variance[self.keep]

    def dense(self) -> Array:
        return self.padded.dense()[np.ix_(self.keep, self.keep)]

    def whiten(self, values: Array) -> Array:
        return self._through(self.padded.whiten, values)

    def solve(self, values: Array) -> Array:
        return self._through(self.padded.solve, values)

    def colour(self, noise: Array) -> Array:
        return self._through(self.padded.colour, noise)

    def select(self, keep: Mask) -> ErrorModel:
        whole = self.keep.copy()
        whole[self.keep] = keep
        return self.padded.select(whole)
