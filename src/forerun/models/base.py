"""What the rest of Forerun knows of a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar, Self

import numpy as np

from forerun.arrays import Array, Indices
from forerun.errors import BlowUpError, InputError, suggest
from forerun.models.forcing import Forcing
from forerun.models.space import Space as Space
from forerun.units import format_duration

# A state beyond single precision has blown up too, and would be archived as infinite.
LARGEST = 1e38

Constants = Mapping[str, Array]
"""By name, each member's value of the parameters that are estimated: ``(member,)``, or a field for each."""


@dataclass(frozen=True, eq=False)
class Field:
    """A linear function of the state, such as the wind. Both directions take any leading dimensions.

    Attributes:
        space: The layout of the result.
        apply: ``(..., state size)`` to ``(..., space.size)``.
        adjoint: The transpose of ``apply``.
    """

    space: Space
    apply: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]


def part_of(space: Space, part: Space, where: slice) -> Field:
    """Return the field that is a stretch of a state."""

    def adjoint(values: Array) -> Array:
        states = np.zeros((*values.shape[:-1], space.size))
        states[..., where] = values
        return states

    return Field(part, lambda states: states[..., where], adjoint)


@lru_cache(maxsize=64)
def _count_steps(step: int, *leads: int) -> Indices:
    for last, lead in zip((0, *leads), leads, strict=False):
        if lead % step:
            raise InputError(
                f"a lead of {format_duration(lead)} is not a whole number of the model's "
                f"{format_duration(step)} steps"
            )
        if lead < last:
            raise InputError(f"leads must ascend from zero, not {list(leads)}")
    return np.array([lead // step for lead in leads], dtype=np.int64)


class Model(ABC):
    """A time-stepping model. Leads are in seconds, ascending, and whole multiples of ``step``.

    A forecast gives all its leads in one call, since a model may remember its first state: two forecasts of
    a day need not equal one of two days.
    """

    @property
    @abstractmethod
    def space(self) -> Space:
        """The layout of a state."""

    @property
    @abstractmethod
    def step(self) -> int:
        """The time step in seconds."""

    @abstractmethod
    def initial_state(self, generator: np.random.Generator) -> Array:
        """Return a ``(size,)`` state from which a spin-up reaches the attractor."""

    @abstractmethod
    def integrate(self, states: Array, steps: Indices) -> Array:
        """Return ``(len(steps), member, size)``: contiguous float64 ``states`` after each count of steps."""

    @property
    def present_space(self) -> Space:
        """The first part of the state, which a truth has too. Whatever the model remembers follows it."""
        return self.space

    @property
    def resolved_space(self) -> Space:
        """The part of the state that is observed and forecast when this model makes the truth."""
        return self.present_space

    def resolved(self, states: Array) -> Array:
        """Return the part of ``(..., size)`` states that lies in ``resolved_space``."""
        return states[..., : self.present_space.size]

    def at(
        self, time: int, seed: int = 0, members: Indices | int | None = None, run: str = "members"
    ) -> Self:
        """Return the model for forecasts that start at a time. One without a clock or noise returns itself.

        Args:
            time: Seconds from day 0.
            seed: Seeds the model's noise.
            members: The number of each state, by default from 1 up; or one for all, so that they share it.
            run: Tells the noise of the truth, of a free run and of the members apart.
        """
        return self

    @property
    def takes_forcing(self) -> bool:
        """Whether it can be given a forcing."""
        return False

    def forced_by(self, forcing: Forcing) -> Self:
        """Return the model whose steps are given a forcing."""
        raise InputError("only a model of your own takes files of forcing")

    def constants(self) -> dict[str, float]:
        """Return the parameters that can be estimated, with their values."""
        named: list[str] = (
            [each.name for each in fields(self) if each.type is float] if is_dataclass(self) else []
        )
        return {name: getattr(self, name) for name in named}

    def constant_fields(self) -> dict[str, Array]:
        """Return the parameters that are arrays, and can be estimated as fields."""
        return {}

    def of_member(self, row: int, constants: Constants) -> Self:
        """Return the model for one row of some states alone, with that member's constants."""
        own: Any = self
        model: Self = replace(own, **{name: float(values[row]) for name, values in constants.items()})
        return model

    def integrate_each(self, states: Array, steps: Indices, constants: Constants) -> Array:
        """Return what ``integrate`` does, with a value of some constants for each member."""
        models = (self.of_member(row, constants) for row in range(len(states)))
        return np.hstack(
            [each.integrate(state[None], steps) for each, state in zip(models, states, strict=True)]
        )

    def begin(self, states: Array, generator: np.random.Generator) -> Array:
        """Return a cycle's first members, given those that were drawn from the climate."""
        return self.settle(states)

    def settle(self, states: Array) -> Array:
        """Return a cycle's analyses as the model can take them."""
        return self.space.clip(states)

    def derived_fields(self) -> Mapping[str, Field]:
        """Return what can be derived from a state. The mean square of ``energy`` is the total energy."""
        return {}

    def field(self, name: str) -> Field:
        """Return a derived field, or the state or one of its variables under its own name."""
        space = self.space
        known = {each.variable: part_of(space, each, space.slices[each.variable]) for each in space.parts}
        known |= {space.variable: Field(space, np.asarray, np.asarray), **self.derived_fields()}
        if name not in known:
            raise InputError(f"the model has no field '{name}'. {suggest(name, known)}")
        return known[name]

    def count_steps(self, leads: Sequence[int]) -> Indices:
        """Return the number of time steps to each lead."""
        return _count_steps(self.step, *leads).copy()

    def check_states(self, states: Array) -> Array:
        """Return ``states`` as kernels need them, which check no bounds themselves."""
        states = np.ascontiguousarray(states, dtype=np.float64)
        if states.ndim != 2 or states.shape[1] != self.space.size:
            raise InputError(f"states must have the shape (member, {self.space.size}), not {states.shape}")
        return states

    def forecast(self, states: Array, leads: Sequence[int]) -> Array:
        """Return ``(lead, member, size)`` forecasts from ``(member, size)`` states, which are left alone."""
        return self._bounded(self.integrate(self.check_states(states), self.count_steps(leads)), leads)

    @property
    def resumes(self) -> bool:
        """Whether ``resume`` saves anything."""
        return type(self).resume is not Model.resume

    def resume(self, states: Array, reached: Array, lead: int, leads: Sequence[int]) -> Array:
        """Return the same for ``leads`` from ``lead`` on, where the forecasts are known: ``reached``.

        A model that can go on from there saves those steps. By default it starts again.
        """
        return self.forecast(states, leads)

    def _bounded(self, forecasts: Array, leads: Sequence[int]) -> Array:
        if not (np.vdot(forecasts, forecasts) < LARGEST**2 or np.abs(forecasts).max() < LARGEST):
            raise BlowUpError(
                f"the model blew up within {format_duration(leads[-1])}. The likely cause is a time step "
                f"({format_duration(self.step)}) too long for the flow: shorten it. If the nature run is "
                "sound, an analysis may have left the attractor: lower the inflation or localize"
            )
        return forecasts


class AdjointModel(Model):
    """A model with the adjoint of its discrete scheme. Mₗ is the derivative of the forecast to lead l."""

    differentiates_constants: ClassVar[bool] = False

    @abstractmethod
    def integrate_adjoint(self, states: Array, forcings: Array, steps: Indices) -> Array:
        """Return Σₗ Mₗᵀ ``forcings[l]`` for checked arguments, which are left alone."""

    def integrate_with_adjoint(self, states: Array, steps: Indices) -> tuple[Array, Callable[[Array], Array]]:
        """Return what ``integrate`` does, and the adjoint along it as a function of the forcings.

        A model may keep what the forecast computed, so that the adjoint need not run it again.
        """

        def adjoint(forcings: Array) -> Array:
            return self.integrate_adjoint(states, np.ascontiguousarray(forcings), steps)

        return self.integrate(states, steps), adjoint

    def adjoint_each(
        self, states: Array, forcings: Array, steps: Indices, constants: Constants
    ) -> tuple[Array, dict[str, Array]]:
        """Return the same with each member's constants, and by name any gradients by those."""
        gradients = [
            self.of_member(row, constants).integrate_adjoint(states[[row]], forcings.take([row], 1), steps)
            for row in range(len(states))
        ]
        return np.vstack(gradients), {}

    def adjoint(self, states: Array, forcings: Array, leads: Sequence[int]) -> Array:
        """Return ``(member, size)``: Σₗ Mₗᵀ ``forcings[l]`` along the forecasts from ``states``."""
        states = self.check_states(states)
        forcings = np.ascontiguousarray(forcings, dtype=np.float64)
        if forcings.shape != (len(leads), *states.shape):
            raise InputError(
                f"forcings must have the shape {(len(leads), *states.shape)}, not {forcings.shape}"
            )
        return self.integrate_adjoint(states, forcings, self.count_steps(leads))


class TangentModel(AdjointModel):
    """A model with both the tangent and the adjoint of its discrete scheme."""

    @abstractmethod
    def integrate_tangent(self, states: Array, perturbations: Array, steps: Indices) -> Array:
        """Return Mₗ δx for checked arguments, which are left alone."""

    def tangent_each(
        self, states: Array, perturbations: Array, steps: Indices, constants: Constants, changes: Constants
    ) -> Array:
        """Return the same with each member's constants.

        A model that ``differentiates_constants`` adds the effect of their ``(member, direction)`` changes.
        """
        paths = [
            self.of_member(row, constants).integrate_tangent(states[[row]], perturbations[[row]], steps)
            for row in range(len(states))
        ]
        return np.hstack(paths)

    def tangent(self, states: Array, perturbations: Array, leads: Sequence[int]) -> Array:
        """Return ``(lead, member, direction, size)``: Mₗ δx for ``(member, direction, size)`` δx."""
        states = self.check_states(states)
        perturbations = np.ascontiguousarray(perturbations, dtype=np.float64)
        if perturbations.ndim != 3 or perturbations.shape[::2] != states.shape:
            raise InputError(
                f"perturbations must have the shape ({len(states)}, direction, {self.space.size}), "
                f"not {perturbations.shape}"
            )
        return self.integrate_tangent(states, perturbations, self.count_steps(leads))


def state_space(given: Model | Space) -> Space:
    """Return the space that a covariance describes: a model's present one, or the one that is given."""
    return given.present_space if isinstance(given, Model) else _checked_space(given)


def observed_space(given: Model | Space) -> Space:
    """Return the part of a model's state, or of a space, that a network may observe."""
    return (given.resolved_space if isinstance(given, Model) else _checked_space(given)).present


def _checked_space(given: object) -> Space:
    if not isinstance(given, Space):
        raise InputError(f"give a model or its space first, not a {type(given).__name__}")
    return given
