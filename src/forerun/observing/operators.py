"""Linear observation operators, H."""

from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Protocol

import numpy as np

from forerun.arrays import Array, Indices, Mask
from forerun.models.base import Field


class Operator(Protocol):
    """A linear map from states to observed values. Both directions take any leading dimensions."""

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

    @classmethod
    def at(cls, indices: Indices, size: int) -> "Interpolation":
        """Return the operator that picks the given elements."""
        column = np.asarray(indices, dtype=np.int64).reshape(-1, 1)
        return cls(column, np.ones(column.shape), size)

    @cached_property
    def picks(self) -> bool:
        """Whether each observation is one element, as it stands."""
        return self.indices.shape[1] == 1 and bool((self.weights == 1).all())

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

    def __call__(self, states: Array) -> Array:
        return self.interpolation(self.field.apply(states))

    def adjoint(self, values: Array) -> Array:
        return self.field.adjoint(self.interpolation.adjoint(values))

    def select(self, keep: Mask) -> "Derived":
        return Derived(self.field, self.interpolation.select(keep))
