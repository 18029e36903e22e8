"""The model of a user's functions, of the class that suits them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from forerun.errors import InputError, require
from forerun.geometry import Geometry
from forerun.models.calling import arguments_of, call, numbers
from forerun.models.frameworks.compiled import CompiledModel
from forerun.models.frameworks.libraries import framework_named
from forerun.models.frameworks.model import FrameworkModel, first_state_in
from forerun.models.functions import AdjointFunctionModel, FunctionModel
from forerun.models.history import with_changes
from forerun.models.layouts import array_space, dataset_space
from forerun.models.precision import Precision
from forerun.progress import warn
from forerun.units import parse_duration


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
    framework: str | None = None,
    precision: Precision | None = None,
    history: int = 1,
) -> FunctionModel:
    """Return a model that every ensemble method can use, and with an adjoint or a framework every other.

    Args:
        step: Takes ``(member, *shape)`` states and the ``parameters``, and returns them one step later. If
            it has such arguments, it is given the ``time``, a ``generator`` and any ``forcing``.
        initial_state: Takes a random generator and returns one state: an array on (x), (y, x) or
            (level, y, x); or an ``xarray.Dataset``, and then ``step`` takes and returns a dict of arrays.
        time_step: The time that one step stands for, such as ``1h``.
        adjoint: Takes the states before a step, gradients after it and the ``parameters``, and returns the
            gradients before it.
        geometry: Measures distances, for localization.
        spacing: The distance between grid points, in the geometry's unit.
        points: ``(size, dimensions)`` places of an array's elements, if they are no regular grid.
        variable: An array's name in stores and scores.
        units: Its units.
        parameters: Keyword arguments for ``step`` and ``adjoint``.
        framework: ``jax`` or ``torch``. Then ``step`` takes and returns that library's arrays, and the
            tangent and the adjoint come from it.
        precision: That of the framework's arrays. By default double, unless ``step`` is in single.
        history: With 2, ``step`` takes the last two states as ``(member, 2, *shape)``, the older first. It
            still returns one.
    """
    seconds = parse_duration(time_step)
    require(history=history, least=1, whole=True)
    declared = None if framework is None else framework_named(framework, precision)
    if declared is not None:
        initial_state = first_state_in(declared, initial_state)
    first = call(initial_state, "initial_state", np.random.default_rng(0))
    if not seconds:
        raise InputError("time_step must be longer than zero, such as 1h")
    if geometry is not None and not (hasattr(geometry, "distance") and hasattr(geometry, "unit")):
        raise InputError(f"geometry must be a Ring, Torus, Channel or Sphere, or None, not {geometry!r}")
    require(spacing=float(spacing), above=0)
    if isinstance(first, xr.Dataset):
        space = dataset_space(first, geometry, spacing)
    elif isinstance(first, Mapping):
        raise InputError("for several variables, initial_state must return an xarray.Dataset, not a dict")
    else:
        space = array_space(numbers(first, "initial_state"), variable, units, geometry, spacing, points)
    own: dict[str, Any] = {"advance": step, "first_state": initial_state}
    own["arguments"] = dict(list(arguments_of(step).items())[1:])
    own["history"] = history
    own["whole"] = with_changes(space, history)
    if declared is not None:
        if adjoint is not None:
            warn(f"The model's own adjoint is not used, since its derivatives come from {declared.name}.")
        kind = CompiledModel if declared.name == "jax" else FrameworkModel
        own["knows_precision"] = precision is not None
        return kind(seconds, space, parameters or {}, **own, declared=declared)
    if adjoint is None:
        return FunctionModel(seconds, space, parameters or {}, **own)
    return AdjointFunctionModel(seconds, space, parameters or {}, **own, retreat=adjoint)
