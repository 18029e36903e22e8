"""Free runs of a model, and the first states that a cycle draws from them."""

from collections.abc import Iterator

import numpy as np

from forerun.arrays import Array
from forerun.errors import InputError, happening
from forerun.models.base import Model


def free_run(model: Model, state: Array, spacing: int, count: int) -> Iterator[Array]:
    """Yield ``count`` states ``spacing`` seconds apart, the first one spacing after ``state``.

    Each is a forecast from the last, so that a run continued from any of them gives the same bits.
    """
    for _ in range(count):
        state = model.forecast(state[None], [spacing])[0, 0]
        yield state


def spin_up(model: Model, duration: int, generator: np.random.Generator) -> Array:
    """Return a state on the model's attractor."""
    return np.asarray(model.forecast(model.initial_state(generator)[None], [duration])[0, 0])


def sample_climate(
    model: Model, duration: int, spacing: int, samples: int, generator: np.random.Generator
) -> Array:
    """Return ``(samples, size)`` states of a free run, after a spin-up of ``duration`` seconds."""
    with happening("in a free run before day 1"):
        return np.array(list(free_run(model, spin_up(model, duration, generator), spacing, samples)))


def first_states(
    truth: Array, climate: Array, members: int, initial_error: float, generator: np.random.Generator
) -> Array:
    """Return ``(members, size)`` states that are equally likely to be the truth, given their mean.

    The mean is c + √(1 − e²) (truth − c) + e a, with c the climate's mean, a a random anomaly and e the
    ``initial_error``; members add e times further anomalies. With e = 1 nothing of the truth remains.
    """
    if len(climate) <= members:
        raise InputError(f"{members} members need at least {members + 1} samples of the climate")
    mean = climate.mean(axis=0, dtype=np.float64)
    anomalies = initial_error * (climate[generator.permutation(len(climate))[: members + 1]] - mean)
    centre = mean + np.sqrt(1 - initial_error**2) * (truth - mean) + anomalies[0]
    return np.asarray(centre + anomalies[1:] - anomalies[1:].mean(axis=0))
