"""The Kalman update, which serves analyses, preemptive forecasts and real ensembles alike."""

import numpy as np

from forerun.analysis.solvers import Solver, exact
from forerun.arrays import Array
from forerun.covariance.base import Covariance
from forerun.covariance.hybrid import HybridCovariance
from forerun.errors import InputError
from forerun.observing.observations import Network

_FEW = 64


def kalman_increment(
    covariance: Covariance | HybridCovariance, network: Network, innovation: Array, *, solver: Solver = exact
) -> Array:
    """Return P Hᵀ (H P Hᵀ + R)⁻¹ d for ``(..., observation)`` innovations d.

    With a covariance across two times, this is the preemptive increment (Etherton 2007, eq. 10). A hybrid
    covariance differs by member: it takes ``(member, observation)`` innovations, and the ``solver``.
    """
    if isinstance(covariance, HybridCovariance):
        return covariance.spread(network, solver(covariance, innovation))
    return covariance.spread(network, kalman_weights(covariance, network, innovation, often=True))


def kalman_weights(
    covariance: Covariance, network: Network, innovation: Array, *, often: bool = False
) -> Array:
    """Return (H P Hᵀ + R)⁻¹ d, which a large target can spread a part at a time.

    ``often`` says that calls are many, as in a cycle, and so worth the import of Numba.
    """
    total = covariance.observed(network) + network.errors.dense()
    if often and innovation.ndim == 2 and len(total) <= _FEW:
        from forerun.analysis.solve_kernel import solve_positive

        if solve_positive(total, innovation, weights := np.empty(innovation.shape)):
            return weights
    elif innovation.ndim == 2 and innovation.size:
        from scipy.linalg import lapack

        # For a whole ensemble Cholesky's factor is twice as fast, but a taper may have left none.
        _, weights, failed = lapack.dposv(total.T, innovation.T, lower=True)
        if not failed:
            return np.asarray(weights.T)
    try:
        return np.asarray(np.linalg.solve(total, innovation.T).T)
    except np.linalg.LinAlgError:
        raise InputError(
            "H P Hᵀ + R is singular: the observation errors are too small beside the forecast's to tell "
            "repeated observations apart"
        ) from None


def explained_variance(total: Array, cross: Array) -> Array:
    """Return the diagonal of P Hᵀ (H P Hᵀ + R)⁻¹ H P from ``total`` = H P Hᵀ + R and ``cross`` = H P."""
    return np.asarray(np.einsum("ot,ot->t", np.linalg.inv(total) @ cross, cross))
