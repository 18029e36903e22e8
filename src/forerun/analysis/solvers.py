"""Two ways to solve (H Pᵢ Hᵀ + R) zᵢ = dᵢ for every member of a hybrid."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from forerun.arrays import Array
from forerun.covariance.hybrid import HybridCovariance
from forerun.covariance.localization import Localization
from forerun.errors import InputError, require

MAXIMUM_EXACT = 20_000


def _fixed(covariance: HybridCovariance) -> Array:
    """Return A = (1 − w) H B Hᵀ + R, with no third matrix of that size in memory."""
    if len(covariance.network) > MAXIMUM_EXACT:
        raise InputError(f"the exact solver takes up to {MAXIMUM_EXACT} observations: use the iterative one")
    total = covariance.network.errors.dense()
    static = covariance.static.observed(covariance.network)
    for first in range(0, len(total), 256):
        total[first : first + 256] += (1 - covariance.ensemble_weight) * static[first : first + 256]
    return total


def _cholesky(matrix: Array) -> Array:
    """Return the lower factor of a symmetric matrix, which is overwritten."""
    from scipy.linalg import lapack

    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
    if failed:
        raise InputError("H P Hᵀ + R is not positive definite: shorten the localization radius")
    return np.asarray(factor)


def _factorize(matrix: Array) -> Callable[[Array], Array]:
    """Return what solves with such a matrix."""
    from scipy.linalg import lapack

    factor = _cholesky(matrix)
    return lambda values: np.asarray(lapack.dpotrs(factor, values.T, lower=True)[0].T)


def _localized(covariance: HybridCovariance, taper: Localization, innovations: Array) -> Array:
    """Solve with one inverse G, of the matrix that has all members, where soundings share their taper.

    To leave member i out is to subtract Uᵢ K Uᵢᵀ, where K is the taper between stations, scaled, and Uᵢ has
    the member's values at each station in a column. Woodbury's identity leaves a system over the stations.
    """
    from scipy.linalg import lapack

    network = covariance.network
    ensemble = covariance.ensemble
    fixed = _fixed(covariance)
    if not covariance.leave_one_out or covariance.member is not None:
        return _factorize(fixed + ensemble.observed(network))(innovations)
    blocks = taper.blocks(network, None)
    if not isinstance(blocks, tuple) or 2 * len(blocks[0].values) > len(network):
        return np.array(
            [_factorize(fixed + ensemble.observed(network, i))(d) for i, d in enumerate(innovations)]
        )
    seen = ensemble.seen(network)
    (own, other) = np.asarray(ensemble.shares)[0, :2]
    stations = blocks[0].stations
    at = 1.0 * (stations[:, None] == np.arange(len(blocks[0].values)))
    k = (other - own) * blocks[0].values[:, blocks[0].places[at.argmax(axis=0)]]
    fixed += other * seen.T @ seen * blocks[0].dense
    lower = lapack.dpotri(_cholesky(fixed), lower=True, overwrite_c=True)[0]
    g = np.where(np.tri(len(lower), dtype=bool), lower, lower.T)
    ugu = np.stack([(seen[:, here] @ g[here] * seen) @ at for here in at.T > 0], axis=1)
    first = innovations @ g
    amounts = np.linalg.solve(np.eye(len(k)) - k @ ugu, k @ ((seen * first) @ at)[..., None])[..., 0]
    return np.asarray(first + (seen * amounts[:, stations]) @ g)


def exact(covariance: HybridCovariance, innovations: Array) -> Array:
    """Solve by Cholesky factors.

    Without localization, the ensemble's part has a low rank. Then one factorization of A serves every member
    and every cycle, and Woodbury's identity leaves each member a system of the ensemble's size.
    """
    weight = covariance.ensemble_weight
    network = covariance.network
    if weight and covariance.taper is not None:
        return _localized(covariance, covariance.taper, innovations)
    solve = covariance.static.memo.keep("factor", (network, weight), lambda: _factorize(_fixed(covariance)))
    if not weight:
        return solve(innovations)
    seen = covariance.ensemble.seen(network)
    c = np.asarray(covariance.ensemble.shares)
    first, basis = np.split(solve(np.vstack([innovations, seen])), [len(innovations)])
    systems = np.eye(len(seen)) + c[:, :, None] * (basis @ seen.T)
    return np.asarray(first - np.linalg.solve(systems, (c * (first @ seen.T))[..., None])[..., 0] @ basis)


@dataclass(frozen=True)
class ConjugateGradients:
    """Solve by products with the covariance alone, for all members side by side, preconditioned by R.

    Attributes:
        tolerance: The residual at which to stop, as a share of the innovation, both weighted by R⁻¹.
    """

    tolerance: float = 1e-4
    max_iterations: int = 2000

    def __post_init__(self) -> None:
        require(tolerance=self.tolerance, above=0, most=1)
        require(max_iterations=self.max_iterations, least=1, whole=True)

    def __call__(self, covariance: HybridCovariance, innovations: Array) -> Array:
        errors = covariance.network.errors
        solution = np.zeros_like(innovations)
        residual = innovations.copy()
        # The direction is R⁻¹ times its image, so R itself is never applied.
        direction = errors.solve(residual)
        image = residual.copy()
        size = np.sum(residual * direction, axis=1, keepdims=True)
        goal = self.tolerance**2 * size
        for _ in range(self.max_iterations):
            going = size > goal
            if not going.any():
                return solution
            product = covariance.spread(covariance.network, direction, observed=True) + image
            curvature = np.sum(direction * product, axis=1, keepdims=True)
            length = going * size / np.where(going, curvature, 1.0)
            solution = solution + length * direction
            residual = residual - length * product
            preconditioned = errors.solve(residual)
            size, last = np.sum(residual * preconditioned, axis=1, keepdims=True), size
            carry = going * size / np.where(going, last, 1.0)
            direction = preconditioned + carry * direction
            image = residual + carry * image
        raise InputError(
            f"the iterative solver did not converge in {self.max_iterations} iterations: "
            "raise max_iterations or the tolerance, or use the exact solver"
        )


Solver = Callable[[HybridCovariance, Array], Array]
