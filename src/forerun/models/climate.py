"""Free runs of a model, and the first states that a cycle draws from them."""

from collections.abc import Iterator

import numpy as np

from forerun.arrays import Array
from forerun.errors import InputError, happening, require
from forerun.models.base import Model


def free_run(
    model: Model, state: Array, spacing: int, count: int, time: int = 0, seed: int = 0, run: str = "truth"
) -> Iterator[Array]:
    """Yield ``count`` states ``spacing`` seconds apart, that follow the ``state`` of a ``time``.

    Each is a forecast from the last, so that a run continued from any of them gives the same bits.
    """
    for done in range(count):
        state = model.at(time + done * spacing, seed, 0, run).forecast(state[None], [spacing])[0, 0]
        yield state


def spin_up(
    model: Model, duration: int, generator: np.random.Generator, end: int = 0, seed: int = 0
) -> Array:
    """Return a state on the model's attractor, at the time ``end``."""
    return next(free_run(model, model.initial_state(generator), duration, 1, end - duration, seed))


def sample_climate(
    model: Model, duration: int, spacing: int, samples: int, generator: np.random.Generator, seed: int = 0
) -> Array:
    """Return ``(samples, size)`` states of a free run up to day 0, after a spin-up of that duration."""
    first = model.initial_state(generator)
    other = model.initial_state(generator)
    state = first
    time = -samples * spacing
    with happening("in a free run before day 1"):
        if np.array_equal(first, other):
            # It would repeat the truth. Noise in proportion to a step's change suits any units.
            later = next(free_run(model, first, model.step, 1, time - duration, seed, "free run"))
            state = first + 0.1 * (later - first) * generator.standard_normal(len(first))
        state = next(free_run(model, state, duration, 1, time - duration, seed, "free run"))
        climate = np.array(list(free_run(model, state, spacing, samples, time, seed, "free run")))
    # An element that is drawn at random and that no step moves is a parameter: each sample draws its own.
    frozen = (first != other) & np.isclose(climate[0], first, 1e-6, 0) & (climate == climate[0]).all(axis=0)
    if frozen.any():
        climate[:, frozen] = [model.initial_state(generator)[frozen] for _ in climate]
    return climate


def first_states(
    truth: Array, climate: Array, members: int, initial_error: float, generator: np.random.Generator
) -> Array:
    """Return ``(members, size)`` states that are equally likely to be the truth, given their mean.

    The mean is c + √(1 − e²) (truth − c) + e a, with c the climate's mean, a a random anomaly and e the
    ``initial_error``; members add e times further anomalies. With e = 1 nothing of the truth remains,
    and so it is wherever the truth is NaN.

    If all of the truth is NaN, the climate is all that is known. The members are then samples of it, moved so
    that their mean is c.
    """
    require(initial_error=initial_error, above=0, most=1)
    require(members=members, least=1, whole=True)
    has_truth = not np.isnan(truth).all()
    needed = members + 1 if has_truth else members
    if len(climate) < needed:
        raise InputError(f"{members} members need at least {needed} samples of the climate")
    mean = climate.mean(axis=0, dtype=np.float64)
    if not has_truth:
        samples = climate[generator.permutation(len(climate))[:members]].astype(np.float64)
        return np.asarray(mean + samples - samples.mean(axis=0))
    error = np.where(np.isnan(truth), 1.0, initial_error)
    anomalies = error * (climate[generator.permutation(len(climate))[: members + 1]] - mean)
    centre = mean + np.sqrt(1 - error**2) * np.nan_to_num(truth - mean) + anomalies[0]
    return np.asarray(centre + anomalies[1:] - anomalies[1:].mean(axis=0))
