"""What Forerun asks of a library that differentiates functions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from forerun.arrays import Array, Indices
from forerun.errors import InputError
from forerun.models.calling import checked_variables, is_one_array
from forerun.models.space import Space

Tensor = Any
"""An array of the framework's own."""
TensorFunction = Callable[..., Tensor]


@dataclass(frozen=True)
class Framework(ABC):
    """JAX or PyTorch, in one precision. Its arrays are made and used within ``computing``."""

    single: bool = False

    name: ClassVar[str]

    @property
    @abstractmethod
    def library(self) -> Any:
        """The module with ``where``, ``stack``, ``concatenate`` and ``broadcast_to``, called as NumPy's."""

    @abstractmethod
    def computing(self) -> AbstractContextManager[Any]:
        """Return a context with the precision, which leaves the library's own settings as they were."""

    @abstractmethod
    def tensor(self, values: Any) -> Tensor:
        """Return numbers as an array of the framework's, which shares no memory that it could change."""

    @abstractmethod
    def array(self, values: Tensor) -> Array:
        """Return an array of the framework's as a new one of NumPy's, in double precision."""

    @abstractmethod
    def owns(self, values: Any) -> bool:
        """Return whether something is an array of the framework's."""

    @abstractmethod
    def tangent(
        self, function: TensorFunction, points: Sequence[Array], directions: Sequence[Array]
    ) -> tuple[Array, Array]:
        """Return f(x) and f′(x) δx. There is a point x and a direction δx for each argument of f."""

    @abstractmethod
    def adjoint(self, function: TensorFunction, points: Sequence[Array], gradient: Array) -> list[Array]:
        """Return f′(x)ᵀ g, in a part for each argument of f."""

    def result(self, values: Any, name: str) -> Tensor:
        """Return what a user's function gave, if it is an array of the framework's."""
        if not self.owns(values):
            kind = f"{type(values).__module__}.{type(values).__name__}".removeprefix("builtins.")
            raise InputError(
                f"with framework '{self.name}', {name} must return that library's arrays, and returned "
                f"a {kind}: compute with the library throughout"
            )
        return values

    def handed(self, space: Space, states: Tensor) -> Any:
        """Return flat states as a user's function takes them, with NaN for the masked elements."""
        values = {}
        for name, variable in space.variables.items():
            own = states[..., space.slices[name]]
            if variable.mask is not None:
                gap = self.library.broadcast_to(self.tensor(np.nan), (*own.shape[:-1], 1))
                own = self.library.concatenate([own, gap], -1)[..., _sources(variable)]
            values[name] = own.reshape(*own.shape[:-1], *variable.shape)
        return values[space.variable] if is_one_array(space) else values

    def taken(self, space: Space, result: Any, name: str, members: int) -> Tensor:
        """Return the inverse of ``handed``, after checking the names and shapes."""
        values: Mapping[str, Tensor] = checked_variables(space, result, name, (members,), self.result)
        parts = []
        for key, variable in space.variables.items():
            flat = values[key].reshape(members, -1)
            parts.append(flat if variable.mask is None else flat[:, np.flatnonzero(variable.mask)])
        return self.library.concatenate(parts, -1)

    def clip(self, space: Space, states: Tensor) -> Tensor:
        """Return flat states within their bounds. One that lies on a bound keeps its derivative."""
        variables = space.variables.values()
        if not any(np.isfinite(each.bounds).any() for each in variables):
            return states
        low = self.tensor(space.spread(each.bounds[0] for each in variables))
        high = self.tensor(space.spread(each.bounds[1] for each in variables))
        states = self.library.where(states < low, low, states)
        return self.library.where(states > high, high, states)


def _sources(variable: Space) -> Indices:
    """Return each grid point's element of a masked variable. A masked point gets the one after the last."""
    assert variable.mask is not None
    return np.where(variable.mask, np.cumsum(variable.mask) - 1, variable.size)
