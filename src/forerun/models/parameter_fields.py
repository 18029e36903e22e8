"""Parameters that are fields: their places, and the first members' draws."""

import numpy as np

from forerun.arrays import Array
from forerun.errors import InputError, suggest
from forerun.models.base import Model
from forerun.models.space import Space
from forerun.units import Length

# The noise of a smooth draw is at no more places than this, and is spread over this many at a time.
_MOST_SOURCES = 4096
_BLOCK = 1024


def grid_of_field(model: Model, name: str, like: str | None) -> Space:
    """Return the grid of a parameter: that of the variable ``like``, or of the first with its shape.

    A parameter that is an array may also have just a variable's horizontal axes.
    """
    variables = model.present_space.variables
    if like is not None and like not in variables:
        raise InputError(f"the model has no variable '{like}' for '{name}'. {suggest(like, variables)}")
    candidates = list(variables.values()) if like is None else [variables[like]]
    value = model.constant_fields().get(name)
    if value is None:
        return candidates[0]
    grids = [*candidates, *(each.plane for each in candidates)]
    fitting = [each for each in grids if each.shape == value.shape]
    if not fitting:
        shapes = ", ".join(f"{each.variable} {each.shape}" for each in candidates)
        raise InputError(f"the parameter '{name}' has the shape {value.shape}, and no grid has: {shapes}")
    first = fitting[0]
    if any(not np.array_equal(np.asarray(each.points), np.asarray(first.points)) for each in fitting):
        names = " and ".join(dict.fromkeys(each.variable for each in fitting))
        raise InputError(f"'{name}' has the shape of {names}, whose places differ: say which it is 'like'")
    return first


def smooth_noise(grid: Space, length: Length, members: int, generator: np.random.Generator) -> Array:
    """Return ``(member, size)`` noise whose correlation at a distance d is near exp(−d² / 2L²).

    White noise is smoothed with exp(−d² / L²), whose convolution with itself has that form. Levels at one
    place get the same value, and the variance is left to the caller.
    """
    assert grid.geometry is not None
    assert grid.points is not None
    sources = np.unique(grid.points, axis=0)
    sources = sources[generator.permutation(len(sources))[:_MOST_SOURCES]]
    white = generator.standard_normal((members, len(sources)))
    noise = np.empty((members, grid.size))
    for first in range(0, grid.size, _BLOCK):
        block = slice(first, first + _BLOCK)
        squares = (grid.geometry.distance(sources, grid.points[block]) / length.value) ** 2
        # Less the nearest source's, so that a place far from all of them still gets noise.
        noise[:, block] = white @ np.exp(squares.min(axis=0) - squares)
    return noise
