"""A user's model in JAX or PyTorch, which is stepped and differentiated one call at a time."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial, wraps
from typing import Any

import numpy as np

from forerun.arrays import Array, Indices
from forerun.errors import InputError
from forerun.models.base import Constants, TangentModel
from forerun.models.calling import call
from forerun.models.checkpoints import segments
from forerun.models.frameworks.base import Framework, Tensor, TensorFunction
from forerun.models.frameworks.libraries import in_its_precision
from forerun.models.frameworks.parameters import check_parameter
from forerun.models.functions import FunctionModel
from forerun.models.history import followed_by, recent_states
from forerun.streams import stream


@dataclass(frozen=True, eq=False, kw_only=True)
class FrameworkModel(FunctionModel, TangentModel):
    """A model whose tangent and adjoint come from its framework, for its parameters too.

    Attributes:
        declared: The framework, in the precision that was asked for, or else in double.
        knows_precision: Whether one was asked for. Otherwise a trial of the step finds it.
        found: What trials have found. The copies of a model share it.
        checks_parameters: Whether the derivative by an estimated parameter is checked at its first use.
    """

    declared: Framework
    knows_precision: bool = False
    found: dict[str, Any] = field(default_factory=dict)
    checks_parameters: bool = True

    differentiates_constants = True

    def framework(self, constants: Constants | None = None) -> Framework:
        """Return the framework in the model's precision. The step may need ``constants`` to be tried."""
        if self.knows_precision:
            return self.declared
        if "framework" not in self.found:
            state = self.initial_state(stream(0, "trial"))[None]
            own = {name: values[:1] for name, values in (constants or {}).items()}
            named = next(self.at(self.moment.time, run=self.moment.run).calls(1, 0, own))[1]

            def trial(framework: Framework) -> Tensor:
                given = {name: framework.tensor(values) for name, values in own.items()}
                return self._newest(
                    framework, self._recent(framework, framework.tensor(state)), named | given
                )

            self.found["framework"] = self._tried(trial)
        framework: Framework = self.found["framework"]
        return framework

    def _tried(self, trial: Callable[[Framework], Tensor]) -> Framework:
        return in_its_precision(self.declared, trial)

    def _recent(self, framework: Framework, states: Tensor) -> Tensor:
        """Return what the step starts from: flat states, or with a history ``(member, time, size)``."""
        if self.history == 1:
            return states
        return framework.clip(self.layout, recent_states(framework.library, states, self.layout.size))

    def _newest(self, framework: Framework, recent: Tensor, named: Mapping[str, Any]) -> Tensor:
        given = framework.handed(self.layout, framework.tensor(recent))
        return framework.taken(self.layout, call(self.advance, "step", given, **named), "step", len(recent))

    def stepped(self, framework: Framework, states: Tensor, named: Mapping[str, Any]) -> Tensor:
        """Return flat states a step later, in the framework's arrays. This is what it differentiates."""
        recent = self._recent(framework, states)
        newest = framework.clip(self.layout, framework.tensor(self._newest(framework, recent, named)))
        return newest if self.history == 1 else followed_by(framework.library, recent, newest)

    def _calls_at(
        self, states: Array, step: int, constants: Constants
    ) -> Iterator[tuple[slice, TensorFunction, list[Array]]]:
        """Yield each call's members, the step as a function of states and constants, and those."""
        framework = self.framework(constants)

        def function(named: Mapping[str, Any], members: Tensor, *values: Tensor) -> Tensor:
            return self.stepped(framework, members, {**named, **dict(zip(constants, values, strict=True))})

        for rows, named in self.calls(len(states), step, constants):
            yield rows, partial(function, named), [each[rows] for each in (states, *constants.values())]

    def one_step(self, states: Array, step: int = 0, constants: Constants | None = None) -> Array:
        framework = self.framework(constants)
        parts = []
        with framework.computing():
            for _, function, points in self._calls_at(states, step, constants or {}):
                parts.append(framework.array(function(*map(framework.tensor, points))))
        return np.concatenate(parts)

    def integrate_tangent(self, states: Array, perturbations: Array, steps: Indices) -> Array:
        return self.tangent_each(states, perturbations, steps, {}, {})

    def integrate_adjoint(self, states: Array, forcings: Array, steps: Indices) -> Array:
        return self.adjoint_each(states, forcings, steps, {})[0]

    def tangent_each(
        self, states: Array, perturbations: Array, steps: Indices, constants: Constants, changes: Constants
    ) -> Array:
        self.check_parameters(states, constants)
        # Each direction goes with a copy of its member, which has that member's noise.
        members, directions, size = perturbations.shape
        numbers = self.moment.numbers(members).repeat(directions)
        copies = replace(self, moment=self.moment._replace(members=numbers))
        copied = {name: values.repeat(directions, axis=0) for name, values in constants.items()}
        pushes = [changes[name].reshape(values.shape) for name, values in copied.items()]
        now = self.space.clip(states).repeat(directions, axis=0)
        change = perturbations.reshape(-1, size)
        out = np.empty((len(steps), *perturbations.shape))
        done = 0
        for lead, count in enumerate(steps.tolist()):
            now, change = copies.run_tangent(now, [change, *pushes], range(done, count), copied)
            out[lead] = change.reshape(perturbations.shape)
            done = count
        return out

    def run_tangent(
        self, states: Array, directions: list[Array], steps: range, constants: Constants
    ) -> tuple[Array, Array]:
        """Return states and their changes after some steps, for directions of them and of each constant."""
        framework = self.framework(constants)
        change, *pushes = directions
        for step in steps:
            parts = [
                framework.tangent(function, points, [each[rows] for each in (change, *pushes)])
                for rows, function, points in self._calls_at(states, step, constants)
            ]
            states, change = map(np.concatenate, zip(*parts, strict=True))
        return states, change

    def adjoint_each(
        self, states: Array, forcings: Array, steps: Indices, constants: Constants
    ) -> tuple[Array, dict[str, Array]]:
        self.check_parameters(states, constants)
        last = int(steps.max(initial=0))
        gradient: Array = np.zeros(states.shape)
        by_constant: dict[str, Array] = {name: np.zeros(values.shape) for name, values in constants.items()}
        if last:
            length = segments(last, self.bytes_kept(states, constants))[1]
            starts = np.arange(0, last, length)
            checkpoints = self.integrate_each(states, starts, constants)
            for start, checkpoint in zip(starts[::-1].tolist(), checkpoints[::-1], strict=True):
                span = range(start, min(start + length, last))
                pushes = np.zeros((len(span), *states.shape))
                for lead in np.flatnonzero((steps > span.start) & (steps <= span.stop)):
                    pushes[steps[lead] - start - 1] += forcings[lead]
                pushes[-1] += gradient
                gradient, *others = self.run_adjoint(checkpoint, pushes, span, constants)
                for total, part in zip(by_constant.values(), others, strict=True):
                    total += part
            if np.isnan(gradient).any():
                self.check_derivative(states, constants)
        return gradient + forcings[steps == 0].sum(axis=0), by_constant

    def bytes_kept(self, states: Array, constants: Constants) -> int:
        """Return the memory that ``run_adjoint`` takes for each step: a state and a forcing."""
        return 2 * states.nbytes

    def run_adjoint(self, states: Array, forcings: Array, steps: range, constants: Constants) -> list[Array]:
        """Return the gradients by the first states and by each constant, for a forcing after each step."""
        framework = self.framework(constants)
        path = [states]
        for step in steps[:-1]:
            path.append(self.one_step(path[-1], step, constants))
        totals = [np.zeros(each.shape) for each in (states, *constants.values())]
        for index in reversed(range(len(steps))):
            after = totals[0] + forcings[index]
            totals[0] = np.zeros(states.shape)
            for rows, function, points in self._calls_at(path[index], steps[index], constants):
                for total, part in zip(totals, framework.adjoint(function, points, after[rows]), strict=True):
                    total[rows] += part
        return totals

    def check_parameters(self, states: Array, constants: Constants) -> None:
        """Check the derivative by each parameter, the first time that the step responds to it."""
        checked: set[str] = self.found.setdefault("checked parameters", set())
        pending = [name for name in constants if name not in checked]
        if not (self.checks_parameters and pending and len(states)):
            return
        single = self.framework(constants).single
        first = {name: values[:1] for name, values in constants.items()}
        # The check takes the adjoint too, which must not ask for the check again.
        trusting = replace(self, checks_parameters=False)
        for name in pending:
            if check_parameter(trusting, states[:1], first, name, single):
                checked.add(name)

    def check_derivative(self, states: Array, constants: Constants) -> None:
        """Raise an error if the first step is finite and its derivative is not, which is no blow-up."""
        gradient = self.run_adjoint(states, np.ones((1, *states.shape)), range(1), constants)[0]
        if np.isnan(gradient).any() and np.isfinite(self.one_step(states, 0, constants)).all():
            raise InputError(
                "step is finite, and its derivative is NaN. The usual causes are the root or the norm of 0, "
                "a NaN in the branch that a 'where' does not take, and a masked element that is multiplied "
                "before it is filled"
            )


def first_state_in(framework: Framework, initial_state: Callable[..., Any]) -> Callable[..., Any]:
    """Return ``initial_state`` as a function that computes in a framework's precision, and gives NumPy's."""

    @wraps(initial_state)
    def first_state(generator: np.random.Generator) -> Any:
        with framework.computing():
            first = initial_state(generator)
            return framework.array(first) if framework.owns(first) else first

    return first_state
