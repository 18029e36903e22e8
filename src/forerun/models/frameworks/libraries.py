"""JAX and PyTorch, and the choice of one and of its precision."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from importlib import import_module
from typing import Any, get_args

import numpy as np

from forerun.arrays import Array
from forerun.errors import InputError, suggest
from forerun.models.frameworks.base import Framework, Tensor, TensorFunction
from forerun.models.precision import Precision


class Jax(Framework):
    """JAX."""

    name = "jax"

    @property
    def library(self) -> Any:
        return import_module("jax.numpy")

    def computing(self) -> AbstractContextManager[Any]:
        jax = import_module("jax")
        home = jax if hasattr(jax, "enable_x64") else import_module("jax.experimental")  # in older versions
        context: AbstractContextManager[Any] = home.enable_x64(not self.single)
        return context

    def tensor(self, values: Any) -> Tensor:
        return self.library.array(values, dtype=np.float32 if self.single else np.float64)

    def array(self, values: Tensor) -> Array:
        return np.array(values, dtype=np.float64)

    def owns(self, values: Any) -> bool:
        return isinstance(values, import_module("jax").Array)

    def tangent(
        self, function: TensorFunction, points: Sequence[Array], directions: Sequence[Array]
    ) -> tuple[Array, Array]:
        with self.computing():
            at = [self.tensor(each) for each in points]
            along = [self.tensor(each) for each in directions]
            value, change = import_module("jax").jvp(function, at, along)
            return self.array(value), self.array(change)

    def adjoint(self, function: TensorFunction, points: Sequence[Array], gradient: Array) -> list[Array]:
        with self.computing():
            value, pull_back = import_module("jax").vjp(function, *map(self.tensor, points))
            return [self.array(each) for each in pull_back(self.tensor(gradient).astype(value.dtype))]


class Torch(Framework):
    """PyTorch."""

    name = "torch"

    @property
    def library(self) -> Any:
        return import_module("torch")

    def computing(self) -> AbstractContextManager[Any]:
        # A network's weights would otherwise make every forecast record its graph.
        context: AbstractContextManager[Any] = self.library.no_grad()
        return context

    def tensor(self, values: Any) -> Tensor:
        torch = self.library
        if self.owns(values):
            return values.to(torch.float32 if self.single else torch.float64, copy=True)
        return torch.from_numpy(np.array(values, dtype=np.float32 if self.single else np.float64, order="C"))

    def array(self, values: Tensor) -> Array:
        return np.array(values.detach().cpu().double().numpy())

    def owns(self, values: Any) -> bool:
        return isinstance(values, self.library.Tensor)

    def _recorded(self, function: TensorFunction, points: Sequence[Array]) -> tuple[list[Tensor], Tensor]:
        """Return the arguments, and the value with the graph that leads to it."""
        arguments = [self.tensor(each).requires_grad_() for each in points]
        value = function(*[each.clone() for each in arguments])  # which it may then change in place
        if not value.requires_grad:
            raise InputError(
                "PyTorch cannot differentiate the function, since its result has no graph: take out any "
                "torch.no_grad, torch.inference_mode or detach"
            )
        return arguments, value

    def tangent(
        self, function: TensorFunction, points: Sequence[Array], directions: Sequence[Array]
    ) -> tuple[Array, Array]:
        # The adjoint is linear in g, and its own adjoint is the tangent. More of PyTorch's operations can be
        # differentiated twice backward than once forward.
        torch = self.library
        with torch.enable_grad():
            arguments, value = self._recorded(function, points)
            gradient = torch.zeros_like(value, requires_grad=True)
            pulled = torch.autograd.grad(
                value, arguments, gradient, create_graph=True, materialize_grads=True
            )
            product = sum((each * self.tensor(d)).sum() for each, d in zip(pulled, directions, strict=True))
            (change,) = torch.autograd.grad(product, gradient, materialize_grads=True)
        return self.array(value), self.array(change)

    def adjoint(self, function: TensorFunction, points: Sequence[Array], gradient: Array) -> list[Array]:
        torch = self.library
        with torch.enable_grad():
            arguments, value = self._recorded(function, points)
            pulled = torch.autograd.grad(value, arguments, self.tensor(gradient), materialize_grads=True)
        return [self.array(each) for each in pulled]


_FRAMEWORKS: dict[str, type[Framework]] = {"jax": Jax, "torch": Torch}


def framework_named(name: object, precision: object = None) -> Framework:
    """Return ``jax`` or ``torch``, in double precision unless ``precision`` is ``single``."""
    if not isinstance(name, str) or name not in _FRAMEWORKS:
        raise InputError(f"the framework {name!r} is not known. {suggest(str(name), _FRAMEWORKS)}")
    if precision not in (None, *get_args(Precision)):
        raise InputError(f"precision must be 'single' or 'double', not {precision!r}")
    try:
        import_module(name)
    except ImportError:
        raise InputError(f"the framework '{name}' is not installed: pip install {name}") from None
    return _FRAMEWORKS[name](single=precision == "single")


def in_its_precision(framework: Framework, trial: Callable[[Framework], Any]) -> Framework:
    """Return a framework in double precision if a function works and answers in that, and else in single.

    Args:
        framework: The one in double precision.
        trial: Calls the function with a framework's arrays, and returns an array or a dict of them.
    """
    single = type(framework)(single=True)
    try:
        with framework.computing():
            result = trial(framework)
    except InputError as in_double:
        try:
            with single.computing():
                trial(single)
        except InputError as in_single:
            # A network in single precision refuses doubles before it comes to the real fault.
            is_about_precision = "double" in str(in_double).lower() or "float64" in str(in_double)
            raise (in_single if is_about_precision else in_double) from None
        return single
    arrays = result.values() if isinstance(result, Mapping) else [result]
    return single if all(each.dtype.itemsize < 8 for each in arrays) else framework
