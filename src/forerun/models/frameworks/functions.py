"""A user's function of states in JAX or PyTorch, such as ``observe``, as one of NumPy's with a derivative."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import update_wrapper
from typing import Any

import numpy as np

from forerun.arrays import Array
from forerun.models.calling import call
from forerun.models.frameworks.base import Framework, Tensor, TensorFunction
from forerun.models.frameworks.libraries import framework_named, in_its_precision
from forerun.models.space import Space


@dataclass(frozen=True, eq=False)
class FrameworkDerivative:
    """That of a function from ``(member, size)`` states to ``(member, count)`` values, at one state.

    Members do not affect each other, so each direction is given to a copy of the state.
    """

    framework: Framework
    function: TensorFunction
    state: Array

    def tangent(self, directions: Array) -> Array:
        """Return H δx: ``(..., size)`` to ``(..., count)``."""
        rows = directions.reshape(-1, directions.shape[-1])
        _, changes = self.framework.tangent(self.function, [self._copies(len(rows))], [rows])
        return changes.reshape(*directions.shape[:-1], changes.shape[-1])

    def adjoint(self, values: Array) -> Array:
        """Return Hᵀ y: ``(..., count)`` to ``(..., size)``."""
        rows = values.reshape(-1, values.shape[-1])
        (gradients,) = self.framework.adjoint(self.function, [self._copies(len(rows))], rows)
        return gradients.reshape(*values.shape[:-1], len(self.state))

    def _copies(self, count: int) -> Array:
        return np.tile(self.state, (count, 1))


class FrameworkFunction:
    """Takes and returns NumPy's arrays, and hands a framework's to a function whose signature it keeps.

    Only the first argument, the states, is converted. Unless a precision is given, the first call finds it.
    """

    tells_its_errors = True  # by the file and the line already, so that ``call`` passes them on

    def __init__(
        self, function: Callable[..., Any], name: str, framework: str, precision: str | None = None
    ) -> None:
        update_wrapper(self, function, updated=())
        self._function = function
        self._name = name
        self._framework = framework_named(framework, precision)
        self._knows_precision = precision is not None

    def __call__(self, states: Any, /, *others: Any, **named: Any) -> Any:
        def evaluate(framework: Framework) -> Any:
            result = call(self._function, self._name, _each(framework.tensor, states), *others, **named)
            return _each(lambda values: framework.result(values, self._name), result)

        framework = self._settled(evaluate)
        with framework.computing():
            return _each(framework.array, evaluate(framework))

    def derivative(self, space: Space, state: Array, /, *others: Any, **named: Any) -> FrameworkDerivative:
        """Return the derivative at a ``(size,)`` state, for the function's other arguments."""

        def evaluate(framework: Framework, states: Tensor) -> Tensor:
            members = framework.handed(space, framework.clip(space, states))
            return framework.result(call(self._function, self._name, members, *others, **named), self._name)

        framework = self._settled(lambda trying: evaluate(trying, trying.tensor(state[None])))
        return FrameworkDerivative(framework, lambda states: evaluate(framework, states), state)

    def _settled(self, trial: Callable[[Framework], Any]) -> Framework:
        if not self._knows_precision:
            self._framework = in_its_precision(self._framework, trial)
            self._knows_precision = True
        return self._framework


def in_framework(
    function: Callable[..., Any], name: str, framework: str | None, precision: str | None = None
) -> Callable[..., Any]:
    """Return a user's function as one of NumPy's arrays, which it is already if it has no framework."""
    if framework is None or isinstance(function, FrameworkFunction):
        return function
    return FrameworkFunction(function, name, framework, precision)


def _each(convert: Callable[[Any], Any], values: Any) -> Any:
    """Convert an array, or each of a dict of them."""
    if isinstance(values, Mapping):
        return {name: convert(each) for name, each in values.items()}
    return convert(values)
