"""What the rest of Forerun knows of a model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from math import prod

import numpy as np

from forerun.arrays import Array, Indices
from forerun.errors import BlowUpError, InputError, suggest
from forerun.geometry import Geometry
from forerun.units import format_duration


@dataclass(frozen=True, eq=False)
class Space:
    """The layout of a flat state.

    Attributes:
        variable: The name of the state's variable in stores and scores.
        axes: The coordinate along each dimension, slowest first.
        attributes: The variable's CF attributes.
        geometry: None for a state whose elements have no place.
        points: ``(size, dimensions)``, the place of each element in the geometry.
    """

    variable: str
    axes: Mapping[str, Array]
    attributes: Mapping[str, str] = field(default_factory=lambda: {"units": "1"})
    geometry: Geometry | None = None
    points: Array | None = None

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes.values())

    @cached_property
    def size(self) -> int:
        return prod(self.shape)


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
    def resolved_space(self) -> Space:
        """The part of the state that is observed and forecast when this model makes the truth."""
        return self.space

    def resolved(self, states: Array) -> Array:
        """Return the part of ``(..., size)`` states that lies in ``resolved_space``."""
        return states

    def derived_fields(self) -> Mapping[str, Field]:
        """Return what can be derived from a state. The mean square of ``energy`` is the total energy."""
        return {}

    def field(self, name: str) -> Field:
        """Return a derived field, or the state itself under its variable's name."""
        fields = {self.space.variable: Field(self.space, np.asarray, np.asarray), **self.derived_fields()}
        if name not in fields:
            raise InputError(f"the model has no field '{name}'. {suggest(name, fields)}")
        return fields[name]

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
        # A state beyond single precision has blown up too, and would be archived as infinite.
        if not (np.vdot(forecasts, forecasts) < 1e76 or np.abs(forecasts).max() < 1e38):
            raise BlowUpError(
                f"the model blew up within {format_duration(leads[-1])}. The likely cause is a time step "
                f"({format_duration(self.step)}) too long for the flow: shorten it. If the nature run is "
                "sound, an analysis may have left the attractor: lower the inflation or localize"
            )
        return forecasts


class AdjointModel(Model):
    """A model with the adjoint of its discrete scheme. Mₗ is the derivative of the forecast to lead l."""

    @abstractmethod
    def integrate_adjoint(self, states: Array, forcings: Array, steps: Indices) -> Array:
        """Return Σₗ Mₗᵀ ``forcings[l]`` for checked arguments, which are left alone."""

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
