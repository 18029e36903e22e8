"""Observation operators, H."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, Protocol

import numpy as np

from forerun.arrays import Array, Indices, Mask
from forerun.errors import InputError
from forerun.models.base import Field
from forerun.models.calling import arguments_of, call, handed, numbers
from forerun.models.space import Space

NOT_LINEAR = (
    "this method needs a linear observation operator with its adjoint, and this one is not known to be: "
    "choose an ensemble filter, such as letkf, etkf, enkf or serial"
)


class Operator(Protocol):
    """A map from states to observed values. Both directions take any leading dimensions.

    One that has no attribute ``linear`` is tried, to find out whether it is.
    """

    def __call__(self, states: Array) -> Array:
        """Return H x: ``(..., size)`` to ``(..., observation)``."""

    def adjoint(self, values: Array) -> Array:
        """Return Hᵀ y: ``(..., observation)`` to ``(..., size)``."""

    def select(self, keep: Mask) -> "Operator":
        """Return the operator of some of the observations."""


@dataclass(frozen=True, eq=False)
class Interpolation:
    """Each observation is a weighted sum of a few elements of the state.

    Attributes:
        indices: ``(observation, neighbour)`` positions in the state.
        weights: ``(observation, neighbour)``.
        size: The size of a state.
    """

    indices: Indices
    weights: Array
    size: int

    linear = True

    @classmethod
    def at(cls, indices: Indices, size: int) -> "Interpolation":
        """Return the operator that picks the given elements."""
        column = np.asarray(indices, dtype=np.int64).reshape(-1, 1)
        return cls(column, np.ones(column.shape), size)

    @cached_property
    def picks(self) -> bool:
        """Whether each observation is one element, as it stands."""
        return self.indices.shape[1] == 1 and bool((self.weights == 1).all())

    @property
    def nearest(self) -> Indices:
        """The element that counts most in each observation."""
        return np.take_along_axis(self.indices, self.weights.argmax(axis=1)[:, None], 1)[:, 0]

    @cached_property
    def _identity(self) -> bool:
        return np.array_equal(self.indices[:, 0], np.arange(self.size))

    def __call__(self, states: Array) -> Array:
        if self.picks and states.dtype == self.weights.dtype:
            whole = self._identity and states.shape[-1] == self.size
            return states.copy() if whole else states.take(self.indices[:, 0], axis=-1)
        values = states.take(self.indices[:, 0], axis=-1) * self.weights[:, 0]
        for neighbour in range(1, self.indices.shape[1]):
            values += states.take(self.indices[:, neighbour], axis=-1) * self.weights[:, neighbour]
        return values

    def adjoint(self, values: Array) -> Array:
        count = prod(values.shape[:-1])
        places = self.indices + self.size * np.arange(count)[:, None, None]
        states = np.bincount(places.ravel(), (values[..., None] * self.weights).ravel(), count * self.size)
        return np.asarray(states, dtype=np.float64).reshape(*values.shape[:-1], self.size)

    def select(self, keep: Mask) -> "Interpolation":
        return Interpolation(self.indices[keep], self.weights[keep], self.size)


@dataclass(frozen=True, eq=False)
class Derived:
    """Observations of a field that is derived from the state."""

    field: Field
    interpolation: Interpolation

    linear = True

    def __call__(self, states: Array) -> Array:
        return self.interpolation(self.field.apply(states))

    def adjoint(self, values: Array) -> Array:
        return self.field.adjoint(self.interpolation.adjoint(values))

    def select(self, keep: Mask) -> "Derived":
        return Derived(self.field, self.interpolation.select(keep))


@dataclass(frozen=True, eq=False)
class Leading:
    """An operator for the first ``own`` of a state's ``size`` elements, which parameters follow."""

    operator: Operator
    own: int
    size: int

    @property
    def linear(self) -> bool | None:
        return getattr(self.operator, "linear", None)

    @property
    def needs_time(self) -> bool:
        return getattr(self.operator, "needs_time", False)

    def at(self, time: int) -> "Leading":
        assert isinstance(self.operator, FunctionOperator)
        return replace(self, operator=self.operator.at(time))

    def places(self) -> Array | None:
        assert isinstance(self.operator, FunctionOperator)
        return self.operator.places()

    def __call__(self, states: Array) -> Array:
        return self.operator(states[..., : self.own])

    def adjoint(self, values: Array) -> Array:
        return np.pad(
            self.operator.adjoint(values), [(0, 0)] * (values.ndim - 1) + [(0, self.size - self.own)]
        )

    def select(self, keep: Mask) -> "Leading":
        return replace(self, operator=self.operator.select(keep))


@dataclass(frozen=True, eq=False)
class FunctionOperator:
    """The ``kept`` ones of the ``count`` values that a user's function gives for each member.

    Attributes:
        time: The seconds from day 0, for a function that has such an argument. None until ``at`` sets it.
        track: Gives the ``(count, dimensions)`` places at a time, if they move.
    """

    function: Callable[..., Any]
    space: Space
    count: int
    kept: Indices
    time: int | None = None
    track: Callable[[int], Array] | None = None

    linear = False

    @classmethod
    def of(cls, function: Callable[..., Any], space: Space, states: Array) -> "FunctionOperator":
        """Return the operator of a function that is tried on some states."""
        shape = cls(function, space, 0, np.arange(0))._values(states.copy()).shape
        operator = cls(function, space, shape[-1] if shape else 0, np.arange(shape[-1] if shape else 0))
        operator(states)
        return operator

    @cached_property
    def _takes_time(self) -> bool:
        return "time" in arguments_of(self.function)

    @property
    def needs_time(self) -> bool:
        """Whether the values or the places depend on a time that has not been set."""
        return self.time is None and (self._takes_time or self.track is not None)

    def at(self, time: int) -> "FunctionOperator":
        return replace(self, time=int(time))

    def places(self) -> Array | None:
        """Return the kept observations' places at the operator's time, if they move."""
        return None if self.track is None else self.track(self.time or 0)[self.kept]

    def _values(self, rows: Array) -> Array:
        named = {"time": self.time or 0} if self._takes_time else {}
        return numbers(call(self.function, "observe", handed(self.space, rows), **named), "observe")

    def __call__(self, states: Array) -> Array:
        rows = self.space.clip(states.reshape(-1, states.shape[-1]).astype(np.float64))
        values = self._values(rows)
        if values.shape != (len(rows), self.count) or not self.count:
            raise InputError(
                f"observe was given {len(rows)} members and returned the shape {values.shape}: it must "
                "return (member, observation), with the same observations each time"
            )
        return values.take(self.kept, axis=1).reshape(*states.shape[:-1], len(self.kept))

    def adjoint(self, values: Array) -> Array:
        raise InputError(NOT_LINEAR)

    def select(self, keep: Mask) -> "FunctionOperator":
        return replace(self, kept=self.kept[keep])
