"""Ways to keep an ensemble's spread up. Perturbations are ``(member, size)`` about their mean."""

from functools import lru_cache

import numpy as np

from forerun.arrays import Array
from forerun.covariance.ensemble import Ensemble
from forerun.covariance.localization import Localization
from forerun.covariance.static import FactoredCovariance
from forerun.kernels.checking import Arguments, Comparison, Kernel, checked, trial_generator
from forerun.kernels.compiled import allocating_kernel
from forerun.kernels.lanes import LANES, lane_sum, load, store
from forerun.observing.observations import ObservationSet

# A few innovations are too noisy to inflate by, so each place also counts so many of the mean of all.
_POOLED = 20
# The cycles that a running mean starts with, so that the first innovations do not settle it.
_ASSUMED = 10


@allocating_kernel
def scaled(states: Array, factor: float) -> Array:
    """Return members with their perturbations multiplied, in one pass over them after that for their mean."""
    (members, size) = states.shape
    out = np.empty(states.shape)
    mean = np.zeros(size)
    for k in range(members):
        for i in range(size):
            mean[i] += states[k, i]
    for i in range(size):
        mean[i] /= members
    for k in range(members):
        for i in range(size):
            out[k, i] = mean[i] + factor * (states[k, i] - mean[i])
    return out


def relax_to_perturbations(prior: Array, posterior: Array, weight: float) -> Array:
    """Return (1 − w) Xᵃ + w Xᵇ (Zhang et al. 2004)."""
    return posterior + weight * (prior - posterior)


def relax_to_spread(prior: Array, posterior: Array, weight: float) -> Array:
    """Scale each element so that its spread is (1 − w) σᵃ + w σᵇ (Whitaker and Hamill 2012)."""
    before, after = (np.sqrt(np.einsum("ij,ij->j", each, each)) for each in (prior, posterior))
    return np.asarray(posterior * (1 + weight * (before - after) / np.where(after > 0, after, np.inf)))


def additive_noise(covariance: FactoredCovariance, members: int, generator: np.random.Generator) -> Array:
    """Return ``(member, size)`` draws from N(0, Q), less their mean (Mitchell and Houtekamer 2000).

    Added to an ensemble, they leave its mean as it is, and add Q to its expected covariance.
    """
    draws = (generator.standard_normal((1, covariance.control_size)) for _ in range(members))
    noise = np.vstack([covariance.root(each) for each in draws])
    return np.asarray(noise - noise.mean(axis=0))


def _remember(memory: dict[str, Array], name: str, latest: Array, cycles: int, before: Array) -> Array:
    """Return a running mean. At first it is the plain one, with some cycles of the value ``before``."""
    memory[f"{name}_count"] = count = np.minimum(memory.get(f"{name}_count", _ASSUMED) + 1, cycles)
    mean = memory.get(name, before)
    memory[name] = mean + (latest - mean) / count
    return memory[name]


def adaptive_factors(
    memory: dict[str, Array],
    prior: Ensemble,
    observations: ObservationSet,
    variance: Array,
    taper: Localization | None,
    cycles: int,
) -> Array:
    """Return each element's factor on the prior's perturbations, from running means over some cycles.

    The innovations' variance beyond R should be the prior's ``variance`` at the observations. The ratio of
    their sums within the taper's reach is λ², at least 1 (after Miyoshi 2011). An element takes as much of
    λ² − 1 as the analyses narrow it, beside a well-observed one: so none where no observation holds it.
    """
    network = observations.network
    size = prior.states.shape[1]
    error = network.errors.variance
    # Over their expected size, so that a spin-up or a lone station does not outweigh all the rest.
    terms = np.array([observations.innovation(prior.estimate) ** 2 - error, variance]) / (error + variance)
    sums = np.repeat(_POOLED * terms.mean(axis=1, keepdims=True), size, axis=1)
    for block in taper.blocks(network, size) if taper else ():
        by_station = [
            np.bincount(block.stations, each, len(block.values)) for each in terms[:, block.observations]
        ]
        sums[:, block.elements] += (by_station @ block.values)[:, block.places]
    excess, predicted = _remember(memory, "local_innovations", sums, cycles, sums[1])
    squared = np.maximum(excess / np.where(predicted > 0, predicted, np.inf), 1)
    narrowed = memory.get("reduction", np.zeros(size)).clip(0)
    usual = narrowed @ narrowed / narrowed.sum() if narrowed.any() else np.inf
    return np.asarray(np.sqrt(1 + (squared - 1) * np.minimum(narrowed / usual, 1)))


def note_reduction(memory: dict[str, Array], prior: Ensemble, posterior: Ensemble, cycles: int) -> None:
    """Keep the running mean of the share of each element's variance that the analyses remove."""
    before = prior.variance
    share = (before - posterior.variance) / np.where(before > 0, before, np.inf)
    _remember(memory, "reduction", share, cycles, share)


def random_rotation(members: int, generator: np.random.Generator) -> Array:
    """Return a uniformly random rotation of perturbations that keeps their mean and covariance.

    A deterministic filter otherwise gathers its spread in a few outlying members (Sakov and Oke 2008).
    """
    basis = _zero_mean_basis(members)
    rotation = _orthonormal(generator.standard_normal((members - 1, members - 1)))
    return np.asarray(basis.T.dot(rotation).dot(basis))


@allocating_kernel
def _orthonormal_kernel(matrix: Array) -> Array:
    """Return Q of a square matrix's QR factors, in which R has a positive diagonal.

    Gram and Schmidt's method, taken twice to be exact to rounding, costs a fraction of a call to LAPACK.
    """
    n = len(matrix)
    width = -(-len(matrix) // LANES) * LANES
    q = np.zeros(n * width)
    out = np.empty((n, n))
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


def _orthonormal_trial(kernel: Kernel, _: Arguments) -> Comparison:
    """Compare with LAPACK's Q, for a matrix whose columns fill one vector and start another."""
    matrix = trial_generator().standard_normal((LANES + 1, LANES + 1))
    q, r = np.linalg.qr(matrix)
    return Comparison(kernel(matrix), q * np.sign(r.diagonal()))


_orthonormal = checked(_orthonormal_kernel, _orthonormal_trial)


@lru_cache(maxsize=4)
def _zero_mean_basis(members: int) -> Array:
    return np.asarray(np.linalg.svd(np.ones((1, members)))[2][1:])
