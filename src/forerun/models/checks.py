"""Checks of a user's model for the mistakes that would otherwise spoil a study silently."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from forerun.arrays import Array
from forerun.errors import ForerunError, InputError
from forerun.models.base import Model
from forerun.models.calling import call, handed, taken, unlike_any_axis
from forerun.models.functions import AdjointFunctionModel, FunctionModel
from forerun.models.space import Space
from forerun.streams import stream

_SPIN_UP_STEPS = 100
_MEMBERS = 4
_ADJOINT_TOLERANCE = 1e-6


class Check(NamedTuple):
    """What was checked, and what was found or what to mend."""

    name: str
    passed: bool
    detail: str


@lru_cache(maxsize=8)
def try_step(model: Model) -> None:
    """Raise the error of a user's step, if it fails on a few members."""
    if isinstance(getattr(model, "model", model), FunctionModel):
        states = np.tile(model.initial_state(stream(0, "trial")), (unlike_any_axis(model.space, 2), 1))
        model.integrate(states, np.array([1]))


def check_model(model: FunctionModel) -> list[Check]:
    """Check shapes, determinism, untouched input, independent members and the adjoint."""
    count = unlike_any_axis(model.space, _MEMBERS)
    space = model.space
    forced_until = model.forced_until()
    steps = _SPIN_UP_STEPS if forced_until is None else min(_SPIN_UP_STEPS, forced_until // model.step)
    try:
        starts = np.array([model.initial_state(np.random.default_rng(seed)) for seed in range(count)])
        model.forecast(starts[:1], [model.step])
        states = model.forecast(starts, [steps * model.step])[0]
    except ForerunError as error:
        return [Check("shapes", False, str(error))]
    shapes = ", ".join(f"{name} {each.shape} in {each.units}" for name, each in space.variables.items())
    shapes = shapes if space.parts else f"shape {space.shape}"
    checks = [Check("shapes", True, f"states of {shapes} stay finite for {steps} steps")]
    for name, test in _tests(model):
        try:
            checks.append(Check(name, True, test(model, states)))
        except ForerunError as error:
            checks.append(Check(name, False, str(error)))
    return checks


def _tests(model: FunctionModel) -> Iterator[tuple[str, Callable[..., str]]]:
    yield from (("determinism", _determinism), ("input left alone", _purity), ("members", _independence))
    if isinstance(model, AdjointFunctionModel):
        yield "adjoint", _adjoint


def _determinism(model: FunctionModel, states: Array) -> str:
    first, again, other = (model.initial_state(np.random.default_rng(seed)) for seed in (0, 0, 1))
    if not np.array_equal(first, again):
        raise InputError("initial_state differs for the same generator: draw from its argument alone")
    if np.array_equal(first, other):
        raise InputError(
            "initial_state ignores its generator, so a free run starts next to the truth: add noise"
        )
    if not np.array_equal(model.one_step(states.copy()), model.one_step(states.copy())):
        raise InputError(
            "step gives two answers for the same states: keep no state, and draw noise only from an "
            "argument 'generator'"
        )
    return "the same input gives the same bits"


def _purity(model: FunctionModel, states: Array) -> str:
    space = model.space
    (rows, named) = next(model.calls(len(states), 0, {}))
    given = handed(space, states[rows].copy())
    gradients = np.ones_like(states)
    # A dict is made anew for each call, so only its arrays must stay as they are.
    call(model.advance, "step", dict(given) if isinstance(given, dict) else given, **named)
    if not np.array_equal(taken(space, given, "step", len(states[rows])), states[rows]):
        raise InputError("step changes its input: write states = states + ..., not states += ...")
    if isinstance(model, AdjointFunctionModel):
        model.one_step_back(given := states.copy(), gradients)
        if not np.array_equal(given, states) or np.any(gradients != 1):
            raise InputError("adjoint changes its input: copy it first")
    return "it is unchanged after a call"


def _independence(model: FunctionModel, states: Array) -> str:
    together = model.one_step(states.copy())
    alone = np.vstack(
        [model.at(0, members=k).one_step(each[None].copy()) for k, each in enumerate(states, 1)]
    )
    if np.array_equal(together, alone):
        return "each steps as it would alone"
    if (
        np.abs(together - alone) > (1e-4 if is_single(together) else 1e-9) * _sizes(model.space, together)
    ).any():
        raise InputError(
            "a member's step depends on the others: give np.roll, sum and mean an axis other than 0"
        )
    return "each steps as it would alone, but for rounding: so members_per_job changes the last bits"


def is_single(values: Array) -> bool:
    """Return whether values were computed in single precision, as JAX's are by default."""
    return bool(np.mean(values.astype(np.float32) == values) > 0.99)


def _sizes(space: Space, states: Array) -> Array:
    return np.asarray(space.spread(np.abs(states[:, where]).max() or 1.0 for where in space.slices.values()))


def _adjoint(model: AdjointFunctionModel, states: Array) -> str:
    """Compare ⟨Mᵀg, δ⟩ with ⟨g, Mδ⟩, where Mδ is a centred difference of the best of several sizes."""
    directions, gradients = np.random.default_rng(0).standard_normal((2, *states.shape))
    sizes = _sizes(model.space, states)
    errors = []
    directions = directions * sizes
    gradients = gradients / sizes
    backward = (model.one_step_back(states.copy(), gradients.copy()) * directions).sum(axis=1)
    tolerance = 1e-3 if is_single(model.one_step(states.copy())) else _ADJOINT_TOLERANCE
    for size in np.logspace(-2, -7, 6):
        change = model.one_step(states + size * directions) - model.one_step(states - size * directions)
        forward = (gradients * change).sum(axis=1) / (2 * size)
        errors.append(np.linalg.norm(backward - forward) / (np.linalg.norm(forward) or 1.0))
    if not min(errors) < tolerance:
        raise InputError(
            f"it differs from finite differences by {min(errors):.1e}, above {tolerance:.0e}: "
            "it must be the transpose of the derivative of step as coded, at the states before the step"
        )
    return f"it agrees with finite differences to {min(errors):.0e}"
