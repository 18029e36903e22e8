"""Checks of a user's model for the mistakes that would otherwise spoil a study silently."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from forerun.arrays import Array
from forerun.errors import ForerunError, InputError
from forerun.models.functions import AdjointFunctionModel, FunctionModel

_SPIN_UP_STEPS = 100
_MEMBERS = 4
_ADJOINT_TOLERANCE = 1e-6


class Check(NamedTuple):
    """What was checked, and what was found or what to mend."""

    name: str
    passed: bool
    detail: str


def check_model(model: FunctionModel) -> list[Check]:
    """Check shapes, determinism, untouched input, independent members and the adjoint."""
    # A count that no axis has, so that an operation along the wrong axis shows.
    count = next(n for n in range(_MEMBERS, 99) if n not in model.space.shape)
    try:
        starts = np.array([model.initial_state(np.random.default_rng(seed)) for seed in range(count)])
        model.forecast(starts[:1], [model.step])
        states = model.forecast(starts, [_SPIN_UP_STEPS * model.step])[0].reshape(count, *model.space.shape)
    except ForerunError as error:
        return [Check("shapes", False, str(error))]
    checks = [
        Check("shapes", True, f"states of shape {model.space.shape} stay finite for {_SPIN_UP_STEPS} steps")
    ]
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
            "initial_state ignores its generator, so free runs would repeat the truth: add noise"
        )
    if not np.array_equal(model.one_step(states.copy()).copy(), model.one_step(states.copy())):
        raise InputError(
            "step gives two answers for the same states: keep no state and draw no random numbers"
        )
    return "the same input gives the same bits"


def _purity(model: FunctionModel, states: Array) -> str:
    given, gradients = states.copy(), np.ones_like(states)
    model.one_step(given)
    if not np.array_equal(given, states):
        raise InputError("step changes its input: write states = states + ..., not states += ...")
    if isinstance(model, AdjointFunctionModel):
        model.one_step_back(given, gradients)
        if not np.array_equal(given, states) or np.any(gradients != 1):
            raise InputError("adjoint changes its input: copy it first")
    return "it is unchanged after a call"


def _independence(model: FunctionModel, states: Array) -> str:
    together = model.one_step(states.copy()).copy()
    alone = np.concatenate([model.one_step(state[None].copy()).copy() for state in states])
    if not np.allclose(together, alone, rtol=1e-9, atol=1e-12 * np.abs(together).max()):
        raise InputError(
            "a member's step depends on the others: give np.roll, sum and mean an axis other than 0"
        )
    return "each steps as it would alone"


def _adjoint(model: AdjointFunctionModel, states: Array) -> str:
    """Compare ⟨Mᵀg, δ⟩ with ⟨g, Mδ⟩, where Mδ is a centred difference of the best of several sizes."""
    directions, gradients = np.random.default_rng(0).standard_normal((2, *states.shape))
    backward = (
        (model.one_step_back(states.copy(), gradients.copy()) * directions).reshape(len(states), -1).sum(1)
    )
    errors = []
    for size in (np.abs(states).max() or 1.0) * np.logspace(-3, -7, 5):
        change = model.one_step(states + size * directions).copy() - model.one_step(
            states - size * directions
        )
        forward = (gradients * change).reshape(len(states), -1).sum(axis=1) / (2 * size)
        errors.append(np.linalg.norm(backward - forward) / (np.linalg.norm(forward) or 1.0))
    if not min(errors) < _ADJOINT_TOLERANCE:
        raise InputError(
            f"it differs from finite differences by {min(errors):.1e}, above {_ADJOINT_TOLERANCE:.0e}: "
            "it must be the transpose of the derivative of step as coded, at the states before the step"
        )
    return f"it agrees with finite differences to {min(errors):.0e}"
