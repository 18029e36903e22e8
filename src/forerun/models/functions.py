"""A user's own model, from a step function in plain NumPy."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from math import isqrt
from traceback import extract_tb
from typing import Any

import numpy as np

from forerun.arrays import Array, Indices
from forerun.errors import InputError
from forerun.geometry import Geometry, Sphere
from forerun.models.base import AdjointModel, Model, Space
from forerun.units import parse_duration

_AXES = ("level", "y", "x")
# Up to this many steps, an adjoint run keeps every state instead of recomputing from checkpoints.
_KEPT_STEPS = 64


def describe(error: BaseException, file: str) -> str:
    """Return an exception from a user's code, with the last line of ``file`` that it passed."""
    lines = [frame.lineno for frame in extract_tb(error.__traceback__) if frame.filename == file]
    line = lines[-1] if lines else getattr(error, "lineno", None)
    return f"{file}{f', line {line}' if line else ''}: {type(error).__name__}: {error}"


def _call(function: Callable[..., Any], name: str, *arguments: Any, **parameters: Any) -> Array:
    """Call a user's function, and check that it returns real numbers in the shape of its first array."""
    try:
        with np.errstate(all="ignore"):  # a blow-up is reported by its day instead
            result = np.asarray(function(*arguments, **parameters))
    except Exception as error:
        file = getattr(getattr(function, "__code__", None), "co_filename", "the model")
        raise InputError(f"{name} failed: {describe(error, file)}") from error
    if result.dtype.kind not in "fiu":
        raise InputError(f"{name} must return an array of real numbers, and returned {result!r:.60}")
    if isinstance(arguments[0], np.ndarray) and result.shape != arguments[0].shape:
        raise InputError(
            f"{name} was given states of shape {arguments[0].shape} and returned {result.shape}. The first "
            "axis is the member: use states[:, 0] and np.roll(states, 1, axis=-1), and return the same shape"
        )
    return result.astype(np.float64, copy=False)


@dataclass(frozen=True, eq=False)
class FunctionModel(Model):
    """A model whose states are passed to the user's functions as ``(member, *shape)``."""

    advance: Callable[..., Any]
    first_state: Callable[..., Any]
    time_step: int
    layout: Space
    parameters: Mapping[str, Any] = field(default_factory=dict)

    @property
    def step(self) -> int:
        return self.time_step

    @cached_property
    def space(self) -> Space:
        return self.layout

    def initial_state(self, generator: np.random.Generator) -> Array:
        return _call(self.first_state, "initial_state", generator).flatten()

    def one_step(self, states: Array) -> Array:
        """Call the user's step on the very array that is given."""
        return _call(self.advance, "step", states, **self.parameters)

    def integrate(self, states: Array, steps: Indices) -> Array:
        out = np.empty((len(steps), *states.shape))
        now, done = states.reshape(-1, *self.space.shape).copy(), 0
        for lead, count in enumerate(steps):
            for _ in range(count - done):
                now = self.one_step(now)
            out[lead], done = now.reshape(states.shape), count
        return out


@dataclass(frozen=True, eq=False, kw_only=True)
class AdjointFunctionModel(FunctionModel, AdjointModel):
    """The same with the adjoint of one step."""

    retreat: Callable[..., Any]

    def one_step_back(self, states: Array, gradients: Array) -> Array:
        """Call the user's adjoint on the very arrays that are given."""
        return _call(self.retreat, "adjoint", states, gradients, **self.parameters)

    def integrate_adjoint(self, states: Array, forcings: Array, steps: Indices) -> Array:
        shape, last = (len(states), *self.space.shape), int(steps.max(initial=0))
        stride = max(isqrt(last), _KEPT_STEPS)
        starts = np.arange(0, last, stride)
        gradient: Array = np.zeros(shape)
        for start, checkpoint in zip(starts[::-1], self.integrate(states, starts)[::-1], strict=True):
            path = self.integrate(checkpoint, np.arange(min(stride, last - start)))
            for offset in reversed(range(len(path))):
                gradient = gradient + forcings[steps == start + offset + 1].sum(axis=0).reshape(shape)
                gradient = self.one_step_back(path[offset].reshape(shape), gradient)
        return np.asarray(gradient.reshape(states.shape) + forcings[steps == 0].sum(axis=0))


def function_model(
    step: Callable[..., Any],
    initial_state: Callable[..., Any],
    time_step: str,
    *,
    adjoint: Callable[..., Any] | None = None,
    geometry: Geometry | None = None,
    spacing: float = 1.0,
    points: Any = None,
    variable: str = "state",
    units: str = "1",
    parameters: Mapping[str, Any] | None = None,
) -> FunctionModel:
    """Return a model that every ensemble method can use, and with an adjoint every other.

    Args:
        step: Takes ``(member, *shape)`` states and the ``parameters``, and returns them one step later.
        initial_state: Takes a random generator and returns one state, on (x), (y, x) or (level, y, x).
        time_step: The time that one step stands for, such as ``1h``.
        adjoint: Takes the states before a step, gradients after it and the ``parameters``, and returns the
            gradients before it.
        geometry: Measures distances, for localization.
        spacing: The distance between grid points, in the geometry's unit.
        points: ``(size, dimensions)`` places of the flat state's elements, if they are no regular grid.
        variable: The state's name in stores and scores.
        units: Its units.
        parameters: Keyword arguments for ``step`` and ``adjoint``.
    """
    seconds = parse_duration(time_step)
    shape = _call(initial_state, "initial_state", np.random.default_rng(0)).shape
    if not seconds:
        raise InputError("time_step must be longer than zero, such as 1h")
    if not 1 <= len(shape) <= 3 or 0 in shape:
        raise InputError(f"initial_state must return an array of 1 to 3 dimensions, not of shape {shape}")
    if not (isinstance(variable, str) and variable.isidentifier()) or variable in (*_AXES, "time", "member"):
        raise InputError(
            f"variable must be a name such as 'temperature', other than an axis, not {variable!r}"
        )
    names = _AXES[-len(shape) :]
    axes = {
        n: np.arange(length) * (1.0 if n == "level" else spacing)
        for n, length in zip(names, shape, strict=True)
    }
    space = Space(variable, axes, {"units": str(units)}, geometry, _places(geometry, axes, points))
    arguments = (step, initial_state, seconds, space, parameters or {})
    return FunctionModel(*arguments) if adjoint is None else AdjointFunctionModel(*arguments, retreat=adjoint)


def _places(geometry: Geometry | None, axes: Mapping[str, Array], points: Any) -> Array | None:
    if geometry is None:
        return None
    if not (hasattr(geometry, "distance") and hasattr(geometry, "unit")):
        raise InputError(f"geometry must be a Ring, Torus, Channel or Sphere, or None, not {geometry!r}")
    grid = [each.ravel() for each in np.meshgrid(*axes.values(), indexing="ij")]
    if points is None and isinstance(geometry, Sphere):
        raise InputError("on a Sphere, give points: the latitude and longitude of each element")
    places = np.column_stack(grid[::-1][:2]) if points is None else np.asarray(points, dtype=np.float64)
    places = places[:, None] if places.ndim == 1 else places
    if places.ndim != 2 or len(places) != len(grid[0]):
        raise InputError(f"points must have the shape ({len(grid[0])}, dimensions), not {places.shape}")
    try:
        geometry.distance(places[:1], places[:1])
    except IndexError:
        raise InputError(
            f"{type(geometry).__name__} needs two coordinates: give a state on (y, x), or points"
        ) from None
    return places
