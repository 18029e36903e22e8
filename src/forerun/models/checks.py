"""Checks of a user's model for the mistakes that would otherwise spoil a study silently."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from forerun.arrays import Array
from forerun.errors import ForerunError, InputError
from forerun.models.base import AdjointModel, Model, TangentModel
from forerun.models.calling import call, handed, taken, unlike_any_axis
from forerun.models.frameworks.model import FrameworkModel
from forerun.models.frameworks.parameters import HiddenParameterError
from forerun.models.functions import AdjointFunctionModel, FunctionModel
from forerun.models.precision import is_single as is_single
from forerun.streams import stream

_SPIN_UP_STEPS = 100
_MEMBERS = 4
_ADJOINT_TOLERANCE = 1e-6
# The best centred difference has about 2/3 of the digits: 5 of single precision's 7, less those that a step
# loses to rounding.
_SINGLE_ADJOINT_TOLERANCE = 1e-3
# A relative change that single precision, with its 6e-8, rounds by a tenth or more.
_NUDGE = 3e-7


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
    space = model.present_space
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
    yield "determinism", _determinism
    if not isinstance(model, FrameworkModel):  # whose step gets a copy
        yield "input left alone", _purity
    yield "members", _independence
    if isinstance(model, AdjointModel):
        yield "adjoint", _adjoint
    if isinstance(model, TangentModel):
        yield "tangent", _tangent
    if isinstance(model, FrameworkModel) and _real_parameters(model):
        yield "parameters", _parameters


def _in_single_precision(model: FunctionModel, states: Array) -> bool:
    """Return whether any variable's step is, or any part of it, as where a network gives the change."""
    if isinstance(model, FrameworkModel) and model.framework().single:
        return True
    before = model.resolved(states)
    after = model.resolved(model.one_step(states.copy()))
    for part in model.present_space.slices.values():
        moved = after[:, part] != before[:, part]
        if moved.any() and is_single(after[:, part][moved]):
            return True
    # A step in double precision answers so small a change in proportion, to far better than a thousandth.
    nudge = _NUDGE * states * np.random.default_rng(0).standard_normal(states.shape)
    once, twice = (model.resolved(model.one_step(states + n * nudge)) - after for n in (1, 2))
    return bool(np.abs(twice - 2 * once).sum() > 1e-3 * np.abs(twice).sum())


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
    space = model.present_space
    (rows, named) = next(model.calls(len(states), 0, {}))
    recent = model.recent(states[rows])
    given = handed(space, recent.copy())
    gradients = np.ones_like(states)
    # A dict is made anew for each call, so only its arrays must stay as they are.
    call(model.advance, "step", dict(given) if isinstance(given, dict) else given, **named)
    if not np.array_equal(taken(space, given, "step", *recent.shape[:-1]), recent):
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
    tolerance = 1e-4 if _in_single_precision(model, states) else 1e-9
    if (np.abs(together - alone) > tolerance * _sizes(model, together)).any():
        raise InputError(
            "a member's step depends on the others: give np.roll, sum and mean an axis other than 0"
        )
    return "each steps as it would alone, but for rounding: so members_per_job changes the last bits"


def _sizes(model: FunctionModel, states: Array) -> Array:
    """Return for each element its variable's largest value. A remembered change has its variable's."""
    space = model.present_space
    sizes = space.spread(np.abs(states[:, where]).max() or 1.0 for where in space.slices.values())
    return np.tile(sizes, model.history)


def _adjoint(model: FunctionModel, states: Array) -> str:
    """Compare ⟨Mᵀg, δ⟩ with ⟨g, Mδ⟩, where Mδ is a centred difference of the best of several sizes."""
    directions, gradients, backward = _backward_products(model, states)
    errors = []
    tolerance = _SINGLE_ADJOINT_TOLERANCE if _in_single_precision(model, states) else _ADJOINT_TOLERANCE
    for size in np.logspace(-2, -7, 6):
        change = model.one_step(states + size * directions) - model.one_step(states - size * directions)
        forward = (gradients * change).sum(axis=1) / (2 * size)
        errors.append(np.linalg.norm(backward - forward) / (np.linalg.norm(forward) or 1.0))
    if not min(errors) < tolerance:
        advice = "it must be the transpose of the derivative of step as coded, at the states before the step"
        if isinstance(model, FrameworkModel):
            advice = "a part of step is hidden from the framework, as by detach or stop_gradient, or it jumps"
        raise InputError(
            f"it differs from finite differences by {min(errors):.1e}, above {tolerance:.0e}: {advice}"
        )
    return f"it agrees with finite differences to {min(errors):.0e}"


def _backward_products(model: FunctionModel, states: Array) -> tuple[Array, Array, Array]:
    """Return random directions δ and gradients g, and each member's ⟨Mᵀg, δ⟩ for one step."""
    assert isinstance(model, AdjointModel)
    directions, gradients = np.random.default_rng(0).standard_normal((2, *states.shape))
    sizes = _sizes(model, states)
    directions = directions * sizes
    gradients = gradients / sizes
    pulled_back = model.adjoint(states, gradients[None], [model.step])
    return directions, gradients, (pulled_back * directions).sum(axis=1)


def _tangent(model: FunctionModel, states: Array) -> str:
    """Compare ⟨Mᵀg, δ⟩ with ⟨g, Mδ⟩, where Mδ is the tangent's."""
    assert isinstance(model, TangentModel)
    directions, gradients, backward = _backward_products(model, states)
    forward = (gradients * model.tangent(states, directions[:, None], [model.step])[0, :, 0]).sum(axis=1)
    error = np.linalg.norm(backward - forward) / (np.linalg.norm(forward) or 1.0)
    if not error < (1e-4 if _in_single_precision(model, states) else 1e-10):
        raise InputError(
            f"it differs from the adjoint's transpose by {error:.1e}: mend any custom derivative"
        )
    return f"it is the adjoint's transpose to {error:.0e}"


def _real_parameters(model: FunctionModel) -> dict[str, float]:
    """Return the parameters whose values are floats. An integer is taken for a count or a switch."""
    given = {**model.arguments, **model.parameters}
    return {name: value for name, value in model.constants().items() if isinstance(given[name], float)}


def _parameters(model: FunctionModel, states: Array) -> str:
    """Compare the framework's derivative by each parameter with finite differences."""
    assert isinstance(model, FrameworkModel)
    findings = []
    for name, value in _real_parameters(model).items():
        try:
            model.check_parameters(states, {name: np.full(len(states), value)})
        except HiddenParameterError as error:
            raise InputError(f"{error}. If it is never to be estimated, make it a constant") from None
        except ForerunError:
            findings.append(f"{name} cannot be estimated, since step fails if it is an array")
        else:
            findings.append(f"no part of {name} is found hidden from the framework")
    return "; ".join(findings)
