"""Ways to keep an ensemble's spread up. Perturbations are ``(member, size)`` about their mean."""

from functools import lru_cache

import numpy as np

from forerun.arrays import Array
from forerun.compiled import allocating_kernel
from forerun.models.lanes import LANES, lane_sum, load, store


def relax_to_perturbations(prior: Array, posterior: Array, weight: float) -> Array:
    """Return (1 − w) Xᵃ + w Xᵇ (Zhang et al. 2004)."""
    return posterior + weight * (prior - posterior)


def relax_to_spread(prior: Array, posterior: Array, weight: float) -> Array:
    """Scale each element so that its spread is (1 − w) σᵃ + w σᵇ (Whitaker and Hamill 2012)."""
    before, after = (np.sqrt(np.einsum("ij,ij->j", each, each)) for each in (prior, posterior))
    return np.asarray(posterior * (1 + weight * (before - after) / np.where(after > 0, after, np.inf)))


def adapt(averages: Array | None, excess: float, predicted: float, cycles: int) -> tuple[Array, float]:
    """Return new running averages, and the factor on the prior's perturbations that they call for.

    The innovations' variance beyond R, ``excess`` = dᵀR⁻¹d − p, should equal ``predicted`` = tr R⁻¹HPHᵀ.
    The factor is the root of the ratio of their averages, which forget over ``cycles``, and at least 1.
    """
    latest = np.array([excess, predicted])
    averages = latest if averages is None else averages + (latest - averages) / cycles
    return averages, float(np.sqrt(max(averages[0] / averages[1], 1.0)))


def random_rotation(members: int, generator: np.random.Generator) -> Array:
    """Return a uniformly random rotation of perturbations that keeps their mean and covariance.

    A deterministic filter otherwise gathers its spread in a few outlying members (Sakov and Oke 2008).
    """
    basis = _zero_mean_basis(members)
    rotation = _orthonormal(generator.standard_normal((members - 1, members - 1)))
    return np.asarray(basis.T.dot(rotation).dot(basis))


@allocating_kernel
def _orthonormal(matrix: Array) -> Array:
    """Return Q of a square matrix's QR factors, in which R has a positive diagonal.

    Gram and Schmidt's method, taken twice to be exact to rounding, costs a fraction of a call to LAPACK.
    """
    n, width = len(matrix), -(-len(matrix) // LANES) * LANES
    q, out = np.zeros(n * width), np.empty((n, n))
    for i in range(n):
        for j in range(n):
            q[j * width + i] = matrix[i, j]
    for step in range(2 * n):
        own, squared = step % n * width, 0.0
        for other in range(own, n * width, width):
            products = 0.0 * load(q, 0)
            for i in range(0, width, LANES):
                products = products + load(q, own + i) * load(q, other + i)
            if other == own:
                squared = lane_sum(products)
            else:
                share = lane_sum(products) / squared
                for i in range(0, width, LANES):
                    store(q, other + i, load(q, other + i) - share * load(q, own + i))
        for i in range(n):
            out[i, step % n] = q[own + i] / np.sqrt(squared)
    return out


@lru_cache(maxsize=4)
def _zero_mean_basis(members: int) -> Array:
    return np.asarray(np.linalg.svd(np.ones((1, members)))[2][1:])
