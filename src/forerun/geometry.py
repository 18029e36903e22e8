"""Geometries know distances. Points are ``(count, dimensions)`` arrays."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from forerun.arrays import Array
from forerun.units import LengthUnit

EARTH_RADIUS = 6_371_000.0


class Geometry(Protocol):
    """A space with a distance."""

    @property
    def unit(self) -> LengthUnit:
        """The unit of distances."""

    def distance(self, first: Array, second: Array) -> Array:
        """Return the ``(len(first), len(second))`` distances between two sets of points."""


def _flat_distance(first: Array, second: Array, *periods: float | None) -> Array:
    """Work in place, and without a remainder or ``hypot``, each of which costs more than all the rest."""
    squares = np.zeros((len(first), len(second)))
    for axis, period in enumerate(periods):
        gap = np.subtract(first[:, None, axis], second[:, axis].copy(), dtype=np.float64)
        if period is not None and period < np.inf:
            turns = gap * (1 / period)
            gap -= np.multiply(np.rint(turns, out=turns), period, out=turns)
        squares += np.square(gap, out=gap)
    return np.sqrt(squares, out=squares)


@dataclass(frozen=True)
class Ring:
    """A closed line. Points are ``(x,)``."""

    length: float
    unit: LengthUnit = "points"

    def distance(self, first: Array, second: Array) -> Array:
        return _flat_distance(first, second, self.length)


@dataclass(frozen=True)
class Torus:
    """A plane that is periodic both ways. Points are ``(x, y)``."""

    length: float
    width: float
    unit: LengthUnit = "m"

    def distance(self, first: Array, second: Array) -> Array:
        return _flat_distance(first, second, self.length, self.width)


@dataclass(frozen=True)
class Channel:
    """A plane that is periodic in x and has walls in y. Points are ``(x, y)``."""

    length: float
    unit: LengthUnit = "m"

    def distance(self, first: Array, second: Array) -> Array:
        return _flat_distance(first, second, self.length, None)


@dataclass(frozen=True)
class Sphere:
    """Great circles. Points are ``(latitude, longitude)`` in degrees, longitudes in either convention."""

    radius: float = EARTH_RADIUS
    unit: LengthUnit = "m"

    def distance(self, first: Array, second: Array) -> Array:
        a, b = np.radians(first)[:, None], np.radians(second)[None]
        half = np.sin((a - b) / 2) ** 2
        haversine = half[..., 0] + np.cos(a[..., 0]) * np.cos(b[..., 0]) * half[..., 1]
        return np.asarray(2 * self.radius * np.arcsin(np.sqrt(np.minimum(haversine, 1.0))))
