"""Observation operators, H."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any, Protocol

import numpy as np

from forerun.arrays import Array, Indices, Mask
from forerun.errors import InputError
from forerun.models.base import Field
from forerun.models.calling import arguments_of, call, handed, numbers
from forerun.models.space import Space
from forerun.observing.derivatives import (
    Derivative,
    Differentiable,
    JacobianMatrix,
    estimated_derivative,
)

NOT_LINEAR = (
    "this method needs a linear observation operator with its adjoint, and this one is not known to be: "
    "choose an ensemble filter, such as letkf, etkf, enkf or serial"
)


class Operator(Protocol):
    """A map from states to observed values. Both directions take any leading dimensions.

    One that has no attribute ``linear`` is tried, to find out whether it is. One that is not linear serves
    the variational schemes if it has a method ``linearized(state)``, which returns its derivative at a
    ``(size,)`` state as a linear operator.
    """

    def __call__(self, states: Array) -> Array:
        """Return H x: ``(..., size)`` to ``(..., observation)``."""

    def adjoint(self, values: Array) -> Array:
        """Return Hᵀ y: ``(..., observation)`` to ``(..., size)``."""

    def select(self, keep: Mask) -> "Operator":
        """Return the operator of some of the observations."""


def is_nonlinear(operator: Operator) -> bool:
    """Say whether an operator is not known to be linear, as a user's function never is."""
    return getattr(operator, "linear", None) is False


def linearized(operator: Operator, state: Array) -> Operator:
    """Return an operator's derivative at a ``(size,)`` state. That of a linear one is itself."""
    if not is_nonlinear(operator):
        return operator
    if not hasattr(operator, "linearized"):
        raise InputError(NOT_LINEAR)
    derivative: Operator = operator.linearized(state)
    return derivative


def require_derivative(operator: Operator) -> None:
    """Refuse an operator that cannot be linearized, as far as that shows before the cycle."""
    if isinstance(operator, Leading):
        require_derivative(operator.operator)
    elif isinstance(operator, FunctionOperator) and operator.trial is not None:
        operator.linearized(operator.trial)
    elif is_nonlinear(operator) and not hasattr(operator, "linearized"):
        raise InputError(NOT_LINEAR)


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

    def linearized(self, state: Array) -> "Leading":
        return replace(self, operator=linearized(self.operator, state[: self.own]))

    def select(self, keep: Mask) -> "Leading":
        return replace(self, operator=self.operator.select(keep))


@dataclass(frozen=True, eq=False)
class LinearizedFunction:
    """The derivative of the ``kept`` ones of a user's ``count`` values.

    Attributes:
        within_bounds: False for the elements that were clipped, on which the values then do not depend.
    """

    derivative: Derivative
    count: int
    kept: Indices
    within_bounds: Mask

    linear = True

    def __call__(self, states: Array) -> Array:
        if not len(self.kept):
            return np.zeros((*states.shape[:-1], 0))
        return self.derivative.tangent(states * self.within_bounds).take(self.kept, axis=-1)

    def adjoint(self, values: Array) -> Array:
        if not len(self.kept):
            return np.zeros((*values.shape[:-1], len(self.within_bounds)))
        whole = np.zeros((*values.shape[:-1], self.count))
        whole[..., self.kept] = values
        return self.derivative.adjoint(whole) * self.within_bounds

    def select(self, keep: Mask) -> "LinearizedFunction":
        return replace(self, kept=self.kept[keep])

    def is_same(self, other: Operator) -> bool:
        """Say whether another has the very same matrix, as a linear function's derivatives do."""
        return (
            isinstance(other, LinearizedFunction)
            and other.derivative is self.derivative
            and np.array_equal(other.kept, self.kept)
            and np.array_equal(other.within_bounds, self.within_bounds)
        )


@dataclass(frozen=True, eq=False)
class FunctionOperator:
    """The ``kept`` ones of the ``count`` values that a user's function gives for each member.

    Attributes:
        time: The seconds from day 0, for a function that has such an argument. None until ``at`` sets it.
        track: Gives the ``(count, dimensions)`` places at a time, if they move.
        trial: A state on which the function has been tried.
        probed: The matrices that have been read off a linear function. An operator's parts share them.
    """

    function: Callable[..., Any]
    space: Space
    count: int
    kept: Indices
    time: int | None = None
    track: Callable[[int], Array] | None = None
    trial: Array | None = None
    probed: dict[int | None, JacobianMatrix] = field(default_factory=dict)

    linear = False

    @classmethod
    def of(cls, function: Callable[..., Any], space: Space, states: Array) -> "FunctionOperator":
        """Return the operator of a function that is tried on some states."""
        shape = cls(function, space, 0, np.arange(0))._values(states.copy()).shape
        operator = cls(function, space, shape[-1] if shape else 0, np.arange(shape[-1] if shape else 0))
        operator(states)
        return replace(operator, trial=states[0])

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

    @property
    def _named(self) -> dict[str, int]:
        return {"time": self.time or 0} if self._takes_time else {}

    def _values(self, rows: Array) -> Array:
        return numbers(call(self.function, "observe", handed(self.space, rows), **self._named), "observe")

    def _all_values(self, states: Array) -> Array:
        """Return the ``(member, count)`` values of ``(member, size)`` states."""
        rows = self.space.clip(states.astype(np.float64))
        values = self._values(rows)
        if values.shape != (len(rows), self.count) or not self.count:
            raise InputError(
                f"observe was given {len(rows)} members and returned the shape {values.shape}: it must "
                "return (member, observation), with the same observations each time"
            )
        return values

    def __call__(self, states: Array) -> Array:
        values = self._all_values(states.reshape(-1, states.shape[-1]))
        return values.take(self.kept, axis=1).reshape(*states.shape[:-1], len(self.kept))

    def linearized(self, state: Array) -> LinearizedFunction:
        clipped = self.space.clip(state.astype(np.float64))
        if isinstance(self.function, Differentiable):
            derivative = self.function.derivative(self.space, clipped, **self._named)
        else:
            time = self._named.get("time")
            derivative = estimated_derivative(self._all_values, self.space, clipped, self.probed, time)
        return LinearizedFunction(derivative, self.count, self.kept, clipped == state)

    def adjoint(self, values: Array) -> Array:
        raise InputError(NOT_LINEAR)

    def select(self, keep: Mask) -> "FunctionOperator":
        return replace(self, kept=self.kept[keep])
