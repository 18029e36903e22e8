"""Ways to keep an ensemble's spread up. Perturbations are ``(member, size)`` about their mean."""

from functools import lru_cache

import numpy as np

from forerun.arrays import Array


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
    from scipy.linalg import lapack

    # LAPACK is called directly because NumPy's wrapper costs three times as much at this size.
    factors, reflectors, *_ = lapack.dgeqrf(generator.standard_normal((members - 1, members - 1)))
    basis = _zero_mean_basis(members)
    return np.asarray(basis.T @ (lapack.dorgqr(factors, reflectors)[0] * np.sign(factors.diagonal())) @ basis)


@lru_cache(maxsize=4)
def _zero_mean_basis(members: int) -> Array:
    return np.asarray(np.linalg.svd(np.ones((1, members)))[2][1:])
