"""Observation-error covariances, R."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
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
    """

    blocks: Array

    @cached_property
    def _root(self) -> Array:
        try:
            return np.linalg.cholesky(self.blocks)
        except np.linalg.LinAlgError:
            raise InputError("the observations' error covariance is not positive definite") from None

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
        groups = kept.any(axis=1)
        whole = kept[groups].all()
        return (
            CorrelatedErrors(self.blocks[groups])
            if whole
            else _Subset.of(self.blocks[groups], kept[groups].ravel())
        )


@dataclass(frozen=True, eq=False)
class _Subset:
    """Some of a set of correlated errors. The others are padding: independent, and given no value."""

    padded: CorrelatedErrors
    keep: Mask

    @classmethod
    def of(cls, blocks: Array, keep: Mask) -> "_Subset":
        kept = keep.reshape(blocks.shape[:2])
        return cls(
            CorrelatedErrors(np.where(kept[:, :, None] & kept[:, None], blocks, np.eye(blocks.shape[1]))),
            keep,
        )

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
