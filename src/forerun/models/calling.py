"""Call a user's function: hand it states as it takes them, and check what it returns."""

import inspect
from collections.abc import Callable, Mapping
from traceback import extract_tb
from typing import Any

import numpy as np

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.models.space import Space

_MEMBER_FIRST = (
    "The first axis is the member: use states[:, 0] and np.roll(states, 1, axis=-1), and return one state "
    "for each"
)
_SHAPE_ADVICE = {"to_model": "The first axis counts the states, and the others are the forecast model's"}


def describe(error: BaseException, file: str) -> str:
    """Return an exception from a user's code, with the last line of ``file`` that it passed."""
    lines = [frame.lineno for frame in extract_tb(error.__traceback__) if frame.filename == file]
    line = lines[-1] if lines else getattr(error, "lineno", None)
    return f"{file}{f', line {line}' if line else ''}: {type(error).__name__}: {error}"


def call(function: Callable[..., Any], name: str, /, *arguments: Any, **named: Any) -> Any:
    """Call a user's function, and tell its exception by the file and the line."""
    try:
        with np.errstate(all="ignore"):  # a blow-up is reported by its day instead
            return function(*arguments, **named)
    except (Exception, SystemExit) as error:
        if isinstance(error, InputError) and getattr(function, "tells_its_errors", False):
            raise
        file = getattr(getattr(inspect.unwrap(function), "__code__", None), "co_filename", "the model")
        raise InputError(f"{name} failed: {describe(error, file)}") from error


def numbers(result: Any, name: str) -> Array:
    """Return what a user's function gave, from NumPy, JAX or the like, as float64."""
    values = np.asarray(result)
    if values.dtype.kind not in "fiu":
        raise InputError(f"{name} must return an array of real numbers, and returned {values!r:.60}")
    return values.astype(np.float64, copy=False)


def arguments_of(function: Callable[..., Any]) -> dict[str, Any]:
    """Return a function's named arguments, each with its default or None."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return {}
    named = (each for each in found if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD))
    return {each.name: None if each.default is each.empty else each.default for each in named}


def is_one_array(space: Space) -> bool:
    """Return whether a user's function takes the states as one array, rather than as a dict by name."""
    return space.coordinates is None and not space.parts


def handed(space: Space, states: Array, fill: float = np.nan) -> Any:
    """Return flat states as a user's function takes them: by name for a dataset, or else one array."""
    values = space.split(states, fill)
    return values[space.variable] if is_one_array(space) else values


def taken(space: Space, result: Any, name: str, *leading: int) -> Array:
    """Return the inverse of ``handed``, after checking the names and shapes."""
    return space.join(checked_variables(space, result, name, leading, numbers))


def checked_variables(
    space: Space, result: Any, name: str, leading: tuple[int, ...], as_array: Callable[[Any, str], Any]
) -> dict[str, Any]:
    """Return by name the variables that a function returned, if each has its shape after ``leading``."""
    if is_one_array(space):
        result = {space.variable: result}
    elif not isinstance(result, Mapping) or set(result) != set(space.variables):
        found = ", ".join(map(str, result)) if isinstance(result, Mapping) else f"a {type(result).__name__}"
        raise InputError(f"{name} must return a dict of {', '.join(space.variables)}, and returned {found}")
    values = {key: as_array(result[key], name) for key in space.variables}
    for key, each in space.variables.items():
        shape = (*leading, *each.shape)
        found_shape = tuple(values[key].shape)
        if found_shape != shape:
            raise InputError(
                f"{name} must return {key if space.parts else 'states'} of shape {shape}, and returned "
                f"{found_shape}. {_SHAPE_ADVICE.get(name, _MEMBER_FIRST)}"
            )
    return values


def unlike_any_axis(space: Space, least: int) -> int:
    """Return a count of members that no axis has, so that an operation along the wrong axis shows."""
    return next(n for n in range(least, 999) if all(n not in each.shape for each in space.variables.values()))
