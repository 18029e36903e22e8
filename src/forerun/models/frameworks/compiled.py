"""A user's model in JAX, whose runs of many steps are compiled as a whole."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from forerun.arrays import Array, Indices
from forerun.errors import InputError
from forerun.models.base import Constants
from forerun.models.checkpoints import segments
from forerun.models.frameworks.base import Framework, Tensor
from forerun.models.frameworks.model import FrameworkModel
from forerun.progress import warn
from forerun.streams import stream

# Each number of leads is compiled anew. For states below this size, a few leads more cost less than that.
_SMALL_BYTES = 2**20

Step = Callable[[Tensor, dict[str, Tensor], Tensor], Tensor]
"""Takes flat states, each member's constants and the time, and returns the states a step later."""


class _Runs(NamedTuple):
    """The compiled runs, and the adjoint's memory for one member and step.

    The adjoint has two halves: a forecast that is ``recorded``, and forcings ``pulled_back`` along that.
    """

    forecast: Callable[..., Any]
    tangent: Callable[..., Any]
    recorded: Callable[..., Any]
    pulled_back: Callable[..., Any]
    bytes_kept: Callable[[], int]


@dataclass(frozen=True, eq=False, kw_only=True)
class CompiledModel(FrameworkModel):
    """A JAX model under ``jit``.

    A step that takes a ``generator`` or a ``forcing`` is called one step at a time instead, since those are
    no arrays. So is one that JAX cannot trace.
    """

    def _tried(self, trial: Callable[[Framework], Tensor]) -> Framework:
        # Tracing tells the precision without compiling each operation by itself, which takes seconds.
        eval_shape = import_module("jax").eval_shape
        try:
            return super()._tried(lambda framework: eval_shape(lambda: trial(framework)))
        except InputError:
            return super()._tried(trial)

    def _runs(self, constants: Constants) -> _Runs | None:
        if self.offered - {"time"}:
            return None
        key = f"runs with {sorted(constants)}"
        if key not in self.found:
            self.found[key] = self._compile(self.framework(constants), constants)
        runs: _Runs | None = self.found[key]
        return runs

    def _compile(self, framework: Framework, constants: Constants) -> _Runs | None:
        jax = import_module("jax")
        state = self.initial_state(stream(0, "trial"))[None]
        own = {name: values[:1] for name, values in constants.items()}
        step = partial(self._traced_step, framework)
        try:
            with framework.computing():
                jax.eval_shape(step, *_tensors(framework, state, own), 0)
        except InputError as error:
            self.one_step(state, 0, own)  # which raises the error, if tracing is not its cause
            cause = str(error).partition("\n")[0]
            warn(f"JAX cannot compile the step, so it runs slowly, a call at a time. Under jax.jit, {cause}")
            return None

        @cache
        def bytes_kept() -> int:
            with framework.computing():
                return _residual_bytes(step, *_tensors(framework, state, own))

        return _Runs(
            forecast=jax.jit(partial(_forecast, step, self.step)),
            tangent=jax.jit(partial(_tangent, step, self.step)),
            recorded=jax.jit(partial(_recorded, step, self.step), static_argnames="count"),
            pulled_back=jax.jit(lambda record, forcings: record(forcings)),
            bytes_kept=bytes_kept,
        )

    def _traced_step(
        self, framework: Framework, states: Tensor, constants: dict[str, Tensor], time: Tensor
    ) -> Tensor:
        named = {**self.parameters, "time": time} if self.offered else dict(self.parameters)
        if not constants:
            return self.stepped(framework, states, named)

        def alone(state: Tensor, own: dict[str, Tensor]) -> Tensor:
            values = {name: value[None] for name, value in own.items()}
            return self.stepped(framework, state[None], named | values)[0]

        # Member by member, so that the step need not broadcast a value for each.
        return import_module("jax").vmap(alone)(states, constants)

    def _time_of(self, step: int) -> int:
        return self.moment.time + step * self.step if self.offered else 0

    def integrate_each(self, states: Array, steps: Indices, constants: Constants) -> Array:
        runs = self._runs(constants)
        if runs is None:
            return super().integrate_each(states, steps, constants)
        framework = self.framework(constants)
        states = self.space.clip(states)
        out = np.empty((len(steps), *states.shape))
        out[steps == 0] = states
        if steps.any():
            later = steps[steps > 0]
            counts = _padded(later) if states.nbytes < _SMALL_BYTES else later
            with framework.computing():
                path = runs.forecast(*_tensors(framework, states, constants), self._time_of(0), counts)
            out[steps > 0] = np.asarray(path)[: len(later)]
        if self.is_masked and np.isnan(out).any():
            self.check_mask(self.one_step(states, 0, constants))
        return out

    def run_tangent(
        self, states: Array, directions: list[Array], steps: range, constants: Constants
    ) -> tuple[Array, Array]:
        runs = self._runs(constants)
        if runs is None or not steps:
            return super().run_tangent(states, directions, steps, constants)
        framework = self.framework(constants)
        change, *pushes = directions
        with framework.computing():
            at = _tensors(framework, states, constants)
            along = _tensors(framework, change, dict(zip(constants, pushes, strict=True)))
            value, change = runs.tangent(at, along, self._time_of(steps.start), len(steps))
        return framework.array(value), framework.array(change)

    def integrate_with_adjoint(self, states: Array, steps: Indices) -> tuple[Array, Callable[[Array], Array]]:
        runs = self._runs({})
        last = int(steps.max(initial=0))
        if runs is None or not last or segments(last, self.bytes_kept(states, {}))[0] > 1:
            return super().integrate_with_adjoint(states, steps)
        framework = self.framework()
        states = self.space.clip(states)
        later = steps > 0
        with framework.computing():
            path, record = runs.recorded(*_tensors(framework, states, {}), self._time_of(0), count=last)
        forecasts = np.asarray(path)[steps - 1].astype(np.float64, copy=False)
        forecasts[~later] = states

        def adjoint(forcings: Array) -> Array:
            pushes = np.zeros((last, *states.shape))
            for count, forcing in zip(steps[later], forcings[later], strict=True):
                pushes[count - 1] += forcing
            with framework.computing():
                gradient = framework.array(runs.pulled_back(record, _cast(framework, pushes))[0])
            if np.isnan(gradient).any():
                self.check_derivative(states, {})
            return np.asarray(gradient + forcings[~later].sum(axis=0))

        return forecasts, adjoint

    def bytes_kept(self, states: Array, constants: Constants) -> int:
        runs = self._runs(constants)
        own = super().bytes_kept(states, constants)
        return own if runs is None else own + len(states) * runs.bytes_kept()

    def run_adjoint(self, states: Array, forcings: Array, steps: range, constants: Constants) -> list[Array]:
        runs = self._runs(constants)
        if runs is None:
            return super().run_adjoint(states, forcings, steps, constants)
        framework = self.framework(constants)
        with framework.computing():
            at = _tensors(framework, states, constants)
            _, record = runs.recorded(*at, self._time_of(steps.start), count=len(steps))
            gradient, by_constant = runs.pulled_back(record, _cast(framework, forcings))
        return [framework.array(each) for each in (gradient, *(by_constant[name] for name in constants))]


def _padded(counts: Indices) -> Indices:
    """Return counts of steps with the last repeated, so that there are 4, 16, 64 or another power of 4."""
    length = 4
    while length < len(counts):
        length *= 4
    return counts.take(np.arange(length), mode="clip")


def _cast(framework: Framework, values: Array) -> Any:
    """Return NumPy's array in the precision. A compiled function takes that faster than JAX converts it."""
    return values.astype(np.float32) if framework.single else values


def _tensors(framework: Framework, states: Array, constants: Constants) -> tuple[Tensor, dict[str, Tensor]]:
    return _cast(framework, states), {name: _cast(framework, values) for name, values in constants.items()}


def _advanced(
    step: Step,
    seconds: int,
    states: Tensor,
    constants: dict[str, Tensor],
    time: Tensor,
    first: Any,
    last: Any,
) -> Tensor:
    """Return states after the steps from one number to another, which may change without a compilation."""
    loop = import_module("jax").lax.fori_loop
    return loop(first, last, lambda number, now: step(now, constants, time + number * seconds), states)


def _forecast(
    step: Step, seconds: int, states: Tensor, constants: dict[str, Tensor], time: Tensor, counts: Tensor
) -> Tensor:
    """Return the ``(lead, member, size)`` states after each count of steps."""
    jax = import_module("jax")

    def to_lead(now: Tensor, span: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        later = _advanced(step, seconds, now, constants, time, *span)
        return later, later

    firsts = jax.numpy.roll(counts, 1).at[0].set(0)
    return jax.lax.scan(to_lead, states, (firsts, counts))[1]


def _tangent(step: Step, seconds: int, at: Any, along: Any, time: Tensor, count: Tensor) -> Any:
    """Return states and their changes after some steps. ``at`` and ``along`` pair states and constants."""
    run = partial(_advanced, step, seconds, time=time, first=0, last=count)
    return import_module("jax").jvp(run, at, along)


def _recorded(
    step: Step, seconds: int, states: Tensor, constants: dict[str, Tensor], time: Tensor, count: int
) -> Any:
    """Return the states after each step, and the adjoint from their forcings to the states and constants."""
    jax = import_module("jax")

    def path(first: Tensor, values: dict[str, Tensor]) -> Tensor:
        def advance(now: Tensor, number: Tensor) -> tuple[Tensor, Tensor]:
            later = step(now, values, time + number * seconds)
            return later, later

        return jax.lax.scan(advance, first, jax.numpy.arange(count))[1]

    return jax.vjp(path, states, constants)


def _residual_bytes(step: Step, state: Tensor, constants: dict[str, Tensor]) -> int:
    """Return how much JAX keeps of one member's step for the way back, without running it."""
    jax = import_module("jax")
    pull_back = jax.eval_shape(
        lambda *at: jax.vjp(lambda now, own: step(now, own, 0), *at)[1], state, constants
    )
    return sum(each.size * each.dtype.itemsize for each in jax.tree.leaves(pull_back))
