"""Covariances that do not change with the flow."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from forerun.arrays import Array, Mask
from forerun.covariance.memo import Memo
from forerun.errors import InputError, require
from forerun.models.base import Model, Space, state_space
from forerun.observing.observations import Network
from forerun.observing.operators import is_nonlinear

MAXIMUM_DENSE_SIZE = 10_000
_BATCH = 16
_FEW = 2000
# What a correlation may be off by, if it has been stored in single precision.
_ROUNDING = 1e-6


def _origin(network: Network) -> tuple[Network, Mask] | None:
    """Return the linear network that a network is a part of. One that is not linear itself is refused."""
    _ = network.linear
    if network.origin and is_nonlinear(network.origin[0].operator):
        return None
    return network.origin


class FactoredCovariance(ABC):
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

    @cached_property
    def state_size(self) -> int:
        """The number of rows of U."""
        return self.root(np.zeros((1, self.control_size))).size

    def padded(self, size: int) -> "FactoredCovariance":
        """Return the covariance of a state of ``size``, whose further elements have no error."""
        extra = size - self.state_size
        if not extra:
            return self
        blocks = [self, LowRankCovariance(np.empty((0, extra)))]
        return self.memo.keep("padded", size, lambda: BlockDiagonal(blocks, [self.state_size, extra]))

    def multiply(self, states: Array) -> Array:
        """Return B x."""
        return self.root(self.root_adjoint(states))

    @cached_property
    def memo(self) -> Memo:
        """What has been computed for the last network."""
        return Memo()

    def observed(self, network: Network) -> Array:
        if origin := _origin(network):
            whole, keep = origin
            return self.observed(whole)[np.ix_(keep, keep)]
        product = self.memo.keep("observed", network, lambda: self._observe(network))
        product.flags.writeable = False
        return product

    def _observe(self, network: Network) -> Array:
        count = len(network)
        product = np.empty((count, count))
        for first, units in _unit_vectors(count):
            product[first : first + len(units)] = network.linear(self.spread(network, units))
        return product

    def variance(self, network: Network) -> Array:
        """Return the diagonal of H B Hᵀ. The rest is formed, and kept for the solver, only if it is small."""
        if origin := _origin(network):
            return self.variance(origin[0])[origin[1]]
        if len(network) <= _FEW:
            return self.observed(network).diagonal()
        return self.memo.keep("variance", network, lambda: self._variance(network))

    def _variance(self, network: Network) -> Array:
        roots = (self.root_adjoint(network.linear.adjoint(each)) for _, each in _unit_vectors(len(network)))
        return np.concatenate([np.empty(0), *((root**2).sum(axis=1) for root in roots)])

    def spread(self, network: Network, weights: Array) -> Array:
        return self.multiply(network.linear.adjoint(weights))


def _unit_vectors(count: int) -> Iterator[tuple[int, Array]]:
    return ((first, np.eye(min(_BATCH, count - first), count, first)) for first in range(0, count, _BATCH))


@dataclass(frozen=True, eq=False)
class ScaledCovariance(FactoredCovariance):
    """Another covariance times a factor, with factorizations of its own."""

    base: FactoredCovariance
    factor: float

    @property
    def control_size(self) -> int:
        return self.base.control_size

    def root(self, controls: Array) -> Array:
        return np.asarray(self.factor**0.5 * self.base.root(controls))

    def root_adjoint(self, states: Array) -> Array:
        return np.asarray(self.factor**0.5 * self.base.root_adjoint(states))

    def spread(self, network: Network, weights: Array) -> Array:
        return self.factor * self.base.spread(network, weights)

    def _observe(self, network: Network) -> Array:
        return self.factor * self.base.observed(network)

    def variance(self, network: Network) -> Array:
        return self.factor * self.base.variance(network)


def symmetric_root(matrices: Array) -> Array:
    """Return the square roots of ``(..., n, n)`` covariance matrices."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT)


@dataclass(frozen=True, eq=False)
class MatrixCovariance(FactoredCovariance):
    """A covariance held as its ``(size, size)`` matrix, for small states."""

    matrix: Array

    @cached_property
    def _root(self) -> Array:
        """Uᵀ. Beside much larger variances, the root of the matrix itself would lose the small ones."""
        deviation = np.sqrt(self.matrix.diagonal())
        if deviation.max() < 1e3 * deviation[deviation > 0].min(initial=np.inf):
            return symmetric_root(self.matrix)
        inverse = 1 / np.where(deviation > 0, deviation, np.inf)
        return symmetric_root(self.matrix * np.outer(inverse, inverse)) * deviation

    @property
    def control_size(self) -> int:
        return len(self.matrix)

    def root(self, controls: Array) -> Array:
        return controls @ self._root

    def root_adjoint(self, states: Array) -> Array:
        return states @ self._root.T

    def multiply(self, states: Array) -> Array:
        return states @ self.matrix

    def spread(self, network: Network, weights: Array) -> Array:
        return weights @ self._rows(network)

    def variance(self, network: Network) -> Array:
        return np.diagonal(self.observed(network))

    def _rows(self, network: Network) -> Array:
        """Return H B."""
        if origin := _origin(network):
            return self._rows(origin[0])[origin[1]]
        return self.memo.keep("rows", network, lambda: np.ascontiguousarray(network.linear(self.matrix).T))


@dataclass(frozen=True, eq=False)
class DiagonalCovariance(FactoredCovariance):
    """Uncorrelated errors with ``(size,)`` standard deviations."""

    deviations: Array

    @property
    def control_size(self) -> int:
        return len(self.deviations)

    def root(self, controls: Array) -> Array:
        return controls * self.deviations

    def root_adjoint(self, states: Array) -> Array:
        return states * self.deviations


@dataclass(frozen=True, eq=False)
class LowRankCovariance(FactoredCovariance):
    """A covariance held as Uᵀ, ``(control, size)``, such as a few samples' scaled anomalies."""

    rows: Array

    @property
    def control_size(self) -> int:
        return len(self.rows)

    def root(self, controls: Array) -> Array:
        return controls @ self.rows

    def root_adjoint(self, states: Array) -> Array:
        return states @ self.rows.T


@dataclass(frozen=True, eq=False)
class BlockDiagonal(FactoredCovariance):
    """Independent covariances for stretches of a state, which have those ``sizes`` and lie end to end."""

    blocks: Sequence[FactoredCovariance]
    sizes: Sequence[int]

    @property
    def control_size(self) -> int:
        return sum(each.control_size for each in self.blocks)

    def root(self, controls: Array) -> Array:
        parts = np.split(controls, np.cumsum([each.control_size for each in self.blocks[:-1]]), axis=-1)
        return np.concatenate([each.root(part) for each, part in zip(self.blocks, parts, strict=True)], -1)

    def root_adjoint(self, states: Array) -> Array:
        parts = np.split(states, np.cumsum(self.sizes[:-1]), axis=-1)
        return np.concatenate(
            [each.root_adjoint(part) for each, part in zip(self.blocks, parts, strict=True)], -1
        )


def check_dense(size: int) -> None:
    """Refuse a state too large for a matrix."""
    if size > MAXIMUM_DENSE_SIZE:
        raise InputError(
            f"this covariance is a matrix, for states of up to {MAXIMUM_DENSE_SIZE} elements, not {size}: "
            "choose another kind"
        )


def isotropic(space: Space | Model, length: float, variance: float = 1.0) -> MatrixCovariance:
    """Return the vorticity covariance (1 + s) eˢ, s = ln(0.1) (r / length)² (Etherton 2007, eq. 4).

    It is the Laplacian of a Gaussian that falls to 0.1 at ``length``.
    """
    space = state_space(space)
    if space.geometry is None or space.points is None:
        raise InputError("an isotropic covariance needs distances, and this model has no geometry")
    if space.parts:
        raise InputError("an isotropic covariance is for one variable: choose the kind climatological")
    require(length=length, variance=variance, above=0)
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


def of_samples(samples: Array, scale: float) -> FactoredCovariance:
    """Return ``scale`` times the covariance of ``(sample, size)`` values. Few of them need no matrix."""
    count, size = samples.shape
    if size <= min(count, MAXIMUM_DENSE_SIZE):
        return MatrixCovariance(scale * sample_matrix(samples))
    return LowRankCovariance(np.sqrt(scale / (count - 1)) * (samples - samples.mean(axis=0)))


def checked_matrix(matrix: Array, size: int, scale: float) -> MatrixCovariance:
    """Return ``scale`` times a user's matrix, or raise an error if it is no covariance of that size."""
    check_dense(size)
    if matrix.shape != (size, size):
        raise InputError(
            f"the model's state has {size} elements, so its covariance must have the shape ({size}, {size}), "
            f"not {matrix.shape}. If these are samples, take the kind samples"
        )
    if matrix.dtype.kind not in "fiu" or not np.isfinite(matrix).all():
        raise InputError("a covariance must hold finite, real numbers")
    matrix = matrix.astype(np.float64)
    if (matrix.diagonal() < 0).any() or not matrix.diagonal().any():
        raise InputError("a covariance's diagonal holds variances: none may be negative, and not all zero")
    # As correlations, so that the variables' units do not matter.
    deviation = np.sqrt(matrix.diagonal())
    deviation[deviation == 0] = deviation[deviation > 0].min()
    correlation = matrix / np.outer(deviation, deviation)
    if np.abs(correlation - correlation.T).max() > _ROUNDING:
        raise InputError("a covariance is symmetric, and this matrix is not. If it is a root U, give U Uᵀ")
    try:
        np.linalg.cholesky(correlation + _ROUNDING * np.sqrt(size) * np.eye(size))
    except np.linalg.LinAlgError:
        raise InputError("the matrix has a negative eigenvalue, so it is no covariance") from None
    return MatrixCovariance(scale * (matrix + matrix.T) / 2)


def climatological(climate: Array, *, scale: float = 1.0, error: float | None = None) -> MatrixCovariance:
    """Return ``scale`` times the covariance of ``(sample, size)`` states.

    With ``error``, keep their correlations and give every element that standard deviation instead.
    """
    require(scale=scale, error=error, above=0)
    matrix = sample_matrix(climate)
    if error is not None:
        deviation = np.sqrt(np.diag(matrix))
        factor = error / np.where(deviation > 0, deviation, np.inf)
        matrix *= np.outer(factor, factor)
    return MatrixCovariance(scale * matrix)
