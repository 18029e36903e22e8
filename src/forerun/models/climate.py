"""Free runs of a model, and the first states that a cycle draws from them."""

from collections.abc import Iterator

import numpy as np

from forerun.arrays import Array
from forerun.errors import BlowUpError, InputError, require
from forerun.models.base import Model
from forerun.models.functions import FunctionModel
from forerun.progress import warn
from forerun.units import DAY, format_duration

_OTHER_CLIMATE = (
    "Take the climate from the model that makes the truth, with climatology.of: model, or start from members "
    "of your own, with cycle.initial. In Python, give run_cycle a climate or initial"
)
# A free run is cut into quarters. It drifts if their means move one way, in all by this many times the
# variability within a quarter, or if that variability grows or shrinks throughout, in all by this factor.
# A steady trend gives 10; a climate gives less than 2 even when the samples of a quarter are much alike.
_DRIFT = 3.0
_LEAST_SAMPLES = 20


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
    states: list[Array] = []
    reached = ""
    try:
        if np.array_equal(first, other):
            # It would repeat the truth. Noise in proportion to a step's change suits any units.
            later = next(free_run(model, first, model.step, 1, time - duration, seed, "free run"))
            state = first + 0.1 * (later - first) * generator.standard_normal(len(first))
        spun_up = next(free_run(model, state, duration, 1, time - duration, seed, "free run"))
        reached = f", {format_duration(duration)} after its start"
        for state in free_run(model, spun_up, spacing, samples, time, seed, "free run"):
            states.append(state)
            reached = f", {format_duration(duration + len(states) * spacing)} after its start"
    except (BlowUpError, InputError) as error:
        message = f"in a free run before day 1{reached}, {error}"
        if isinstance(error, BlowUpError) and isinstance(getattr(model, "model", model), FunctionModel):
            message += f". A model that is sound only for a while has no climate. {_OTHER_CLIMATE}"
        raise error.reworded(message) from None
    climate = np.array(states)
    _warn_of_drift(getattr(model, "model", model), climate, samples * spacing)
    # An element that is drawn at random and that no step moves is a parameter: each sample draws its own.
    frozen = (first != other) & np.isclose(climate[0], first, 1e-6, 0) & (climate == climate[0]).all(axis=0)
    if frozen.any():
        climate[:, frozen] = [model.initial_state(generator)[frozen] for _ in climate]
    return climate


def _warn_of_drift(model: Model, climate: Array, duration: int) -> None:
    """Warn if a user's model drifts. One with a clock or a forcing may well follow the seasons."""
    if not isinstance(model, FunctionModel) or model.offered - {"generator"} or len(climate) < _LEAST_SAMPLES:
        return
    for name, where in model.present_space.slices.items():
        how = drift_of(climate[:, where])
        if how:
            warn(
                f"The model drifts: over the {duration / DAY:g} days of its free run, {how.format(name)}. So "
                f"that run is no climate for the first members or for a covariance. {_OTHER_CLIMATE}."
            )
            return


def drift_of(samples: Array) -> str | None:
    """Return how a run's ``(time, element)`` samples drift, with ``{}`` for their name, or else None."""
    quarters = np.array_split(samples, 4)
    means = np.array([each.mean(axis=0) for each in quarters])
    deviations = np.array([np.sqrt(each.var(axis=0).mean()) for each in quarters])
    moves = np.diff(means, axis=0)
    whole_move = np.sqrt(np.mean((means[-1] - means[0]) ** 2))
    one_way = ((moves[1:] * moves[:-1]).sum(axis=1) > 0).all()
    if one_way and whole_move > _DRIFT * deviations.mean():
        return f"the mean of {{}} moves steadily, by {whole_move:.3g} in all"
    growth = np.sign(np.diff(deviations))
    if abs(growth.sum()) == len(growth) and deviations.max() > _DRIFT * deviations.min():
        return f"the variability of {{}} goes from {deviations[0]:.3g} to {deviations[-1]:.3g}"
    return None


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
