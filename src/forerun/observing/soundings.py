"""Rawinsondes: u, v and θ on every level, with errors that are correlated in the vertical."""

from typing import Literal

import numpy as np

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.geometry import Channel, Torus
from forerun.models.base import Model, Space
from forerun.observing.error_models import CorrelatedErrors
from forerun.observing.observations import Network
from forerun.observing.operators import Derived, Interpolation
from forerun.streams import stream

Layout = Literal["low", "moderate", "high", "void"]

STATIONS = {"low": 20, "moderate": 82, "high": 328, "void": 82}
# From the bottom level to the top, in m/s and K.
WIND_ERRORS = (1.5, 1.6, 1.8, 2.0, 2.3, 2.7, 2.9, 3.1)
THETA_ERRORS = (0.9, 0.8, 0.8, 0.8, 0.8, 0.8, 0.9, 1.1)
_CANDIDATES = 20
# Stations lie on this grid, so that every finer one has them at the same places.
_COLUMNS, _ROWS = 64, 32


def station_places(space: Space, layout: Layout, seed: int = 0) -> Array:
    """Return ``(station, 2)`` places in a channel. Each layout holds the sparser ones.

    Each station is the farthest of a few random grid points from those before it. ``void`` is ``moderate``
    less its eastern third.
    """
    geometry, generator = space.geometry, stream(seed, "stations")
    if not isinstance(geometry, Channel):
        raise InputError("rawinsondes need a model in a channel")
    cell = np.array([geometry.length / _COLUMNS, space.axes["y"][-1] / _ROWS])
    places = np.empty((0, 2))
    for _ in range(STATIONS[layout]):
        candidates = cell * generator.integers((0, 1), (_COLUMNS, _ROWS), (_CANDIDATES, 2))
        room = geometry.distance(candidates, places).min(axis=1, initial=np.inf)
        # Without this, the best candidates would line the walls.
        room = np.minimum(room, 2 * np.minimum(candidates[:, 1], space.axes["y"][-1] - candidates[:, 1]))
        places = np.vstack([places, candidates[room.argmax()]])
    return places[places[:, 0] < 2 / 3 * geometry.length] if layout == "void" else places


def bilinear(space: Space, places: Array) -> Interpolation:
    """Return the operator that gives every level of a field at each ``(x, y)``, station by station."""
    if not isinstance(space.geometry, Channel | Torus):
        raise InputError("places between grid points need a model on (y, x) in a channel or on a torus")
    y, x = space.axes["y"], space.axes["x"]
    if len(places) and not y[0] <= places[:, 1].min() <= places[:, 1].max() <= y[-1]:
        raise InputError(f"a station lies outside the grid, whose y runs from {y[0]:g} to {y[-1]:g}")
    column, row = ((places[:, n] - axis[0]) / (axis[1] - axis[0]) for n, axis in enumerate((x, y)))
    i, j = np.floor(column).astype(int), np.minimum(np.floor(row).astype(int), len(y) - 2)
    corners = [(di, dj) for dj in (0, 1) for di in (0, 1)]
    indices = np.stack([(j + dj) * len(x) + (i + di) % len(x) for di, dj in corners], axis=1)
    weights = np.stack([(1 - abs(column - i - di)) * (1 - abs(row - j - dj)) for di, dj in corners], axis=1)
    used = weights.any(axis=0) | (np.arange(4) == 0)
    layers = np.arange(0, space.size, len(x) * len(y))
    indices = (indices[:, None, used] + layers[:, None]).reshape(-1, used.sum())
    return Interpolation(indices, weights[:, used].repeat(len(layers), axis=0), space.size)


def soundings(model: Model, places: Array, *, error_scale: float = 1.0, correlation: float = 0.5) -> Network:
    """Return the network that observes, at each place, u, v and then θ from the bottom up.

    ``correlation`` is that of errors on neighbouring levels, and falls geometrically beyond.
    """
    field = model.field("sounding")
    levels = np.arange(len(WIND_ERRORS))
    sizes = error_scale * np.array([WIND_ERRORS, WIND_ERRORS, THETA_ERRORS])
    blocks = sizes[:, :, None] * sizes[:, None] * correlation ** np.abs(levels[:, None] - levels)
    return Network(
        Derived(field, bilinear(field.space, places)),
        CorrelatedErrors(np.tile(blocks, (len(places), 1, 1))),
        places.repeat(sizes.size, axis=0),
    )
