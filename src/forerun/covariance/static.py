"""Covariances that do not change with the flow."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from forerun.arrays import Array
from forerun.covariance.memo import Memo
from forerun.errors import InputError
from forerun.models.base import Space
from forerun.observing.observations import Network

MAXIMUM_DENSE_SIZE = 10_000
_BATCH = 16
_FEW = 1000


class StaticCovariance(ABC):
    """B = U Uᵀ. Vectors are ``(..., size)``; U maps a *control* vector to a state."""

    @property
    @abstractmethod
    def control_size(self) -> int:
        """The number of columns of U."""

    @abstractmethod
    def root(self, controls: Array) -> Array:
        """Return U v."""

    @abstractmethod
    def root_adjoint(self, states: Array) -> Array:
        """Return Uᵀ x."""

    def multiply(self, states: Array) -> Array:
        """Return B x."""
        return self.root(self.root_adjoint(states))

    @cached_property
    def memo(self) -> Memo:
        """What has been computed for the last network."""
        return Memo()

    def observed(self, network: Network) -> Array:
        if network.origin is not None:
            whole, keep = network.origin
            return self.observed(whole)[np.ix_(keep, keep)]
        return self.memo.keep("observed", network, lambda: self._observe(network))

    def _observe(self, network: Network) -> Array:
        count = len(network)
        product = np.empty((count, count))
        for first, units in _unit_vectors(count):
            product[first : first + len(units)] = network.operator(self.spread(network, units))
        product.flags.writeable = False
        return product

    def variance(self, network: Network) -> Array:
        """Return the diagonal of H B Hᵀ. The rest is formed, and kept for the solver, only if it is small."""
        if network.origin is not None:
            return self.variance(network.origin[0])[network.origin[1]]
        if len(network) <= _FEW:
            return self.observed(network).diagonal()

        def compute() -> Array:
            roots = (
                self.root_adjoint(network.operator.adjoint(each)) for _, each in _unit_vectors(len(network))
            )
            return np.concatenate([np.empty(0), *((root**2).sum(axis=1) for root in roots)])

        return self.memo.keep("variance", network, compute)

    def spread(self, network: Network, weights: Array) -> Array:
        return self.multiply(network.operator.adjoint(weights))


def _unit_vectors(count: int) -> Iterator[tuple[int, Array]]:
    return ((first, np.eye(min(_BATCH, count - first), count, first)) for first in range(0, count, _BATCH))


def symmetric_root(matrices: Array) -> Array:
    """Return the square roots of ``(..., n, n)`` covariance matrices."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT)


@dataclass(frozen=True, eq=False)
class MatrixCovariance(StaticCovariance):
    """A covariance held as its ``(size, size)`` matrix, for small states."""

    matrix: Array

    @cached_property
    def _root(self) -> Array:
        return symmetric_root(self.matrix)

    @property
    def control_size(self) -> int:
        return len(self.matrix)

    def root(self, controls: Array) -> Array:
        return controls @ self._root

    def root_adjoint(self, states: Array) -> Array:
        return states @ self._root

    def multiply(self, states: Array) -> Array:
        return states @ self.matrix

    def spread(self, network: Network, weights: Array) -> Array:
        return weights @ self._rows(network)

    def variance(self, network: Network) -> Array:
        return np.diagonal(self.observed(network))

    def _rows(self, network: Network) -> Array:
        """Return H B."""
        if network.origin is not None:
            return self._rows(network.origin[0])[network.origin[1]]
        return self.memo.keep("rows", network, lambda: np.ascontiguousarray(network.operator(self.matrix).T))


@dataclass(frozen=True, eq=False)
class DiagonalCovariance(StaticCovariance):
    """Uncorrelated errors with ``(size,)`` standard deviations."""

    deviations: Array

    @property
    def control_size(self) -> int:
        return len(self.deviations)

    def root(self, controls: Array) -> Array:
        return controls * self.deviations

    def root_adjoint(self, states: Array) -> Array:
        return states * self.deviations


def check_dense(size: int) -> None:
    """Refuse a state too large for a matrix."""
    if size > MAXIMUM_DENSE_SIZE:
        raise InputError(
            f"this covariance is a matrix, for states of up to {MAXIMUM_DENSE_SIZE} elements, not {size}: "
            "choose another kind"
        )


def isotropic(space: Space, length: float, variance: float = 1.0) -> MatrixCovariance:
    """Return the vorticity covariance (1 + s) eˢ, s = ln(0.1) (r / length)² (Etherton 2007, eq. 4).

    It is the Laplacian of a Gaussian that falls to 0.1 at ``length``.
    """
    if space.geometry is None or space.points is None:
        raise InputError("an isotropic covariance needs distances, and this model has no geometry")
    check_dense(space.size)
    s = np.log(0.1) * (space.geometry.distance(space.points, space.points) / length) ** 2
    correlation = (1 + s) * np.exp(s)
    try:
        # The function has no variance in the mean, so the matrix is at best semi-definite.
        np.linalg.cholesky(correlation + 1e-6 * np.eye(space.size))
    except np.linalg.LinAlgError:
        raise InputError(
            "at this length the function is not a covariance on this domain: shorten it"
        ) from None
    return MatrixCovariance(variance * correlation)


def sample_matrix(samples: Array) -> Array:
    """Return the covariance matrix of ``(sample, size)`` values about their mean."""
    check_dense(samples.shape[1])
    anomalies = samples - samples.mean(axis=0, dtype=np.float64)
    return np.asarray(anomalies.T @ anomalies / (len(samples) - 1))


def climatological(climate: Array, *, scale: float = 1.0, error: float | None = None) -> MatrixCovariance:
    """Return ``scale`` times the covariance of ``(sample, size)`` states.

    With ``error``, keep their correlations and give every element that standard deviation instead.
    """
    matrix = sample_matrix(climate)
    if error is not None:
        deviation = np.sqrt(np.diag(matrix))
        factor = error / np.where(deviation > 0, deviation, np.inf)
        matrix *= np.outer(factor, factor)
    return MatrixCovariance(scale * matrix)
