"""Tapers that damp a sample's spurious covariances at a distance."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from forerun.arrays import Array, Indices
from forerun.errors import InputError
from forerun.geometry import Geometry
from forerun.models.base import Space
from forerun.observing.observations import Network

# From this many distances on, a compiled loop is worth the import of Numba.
_MANY = 4096


def gaspari_cohn(distance: Array, radius: float) -> Array:
    """Return the taper of Gaspari and Cohn (1999, eq. 4.10), which reaches zero at ``radius``.

    ``radius`` is twice the half-width c of that paper.
    """
    if np.size(distance) < _MANY or distance.dtype != np.float64:
        return np.asarray(_taper(distance, radius))
    out = np.empty(distance.shape)
    _compiled()(distance.ravel(), float(radius), out.ravel())
    return out


def _taper(distance: Array, radius: float) -> Array:
    z = np.minimum(2 * np.abs(distance) / radius, 2.0)
    near = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    # A square of a square is many times as fast as a fourth power.
    far = ((2 - z) ** 2) ** 2 * (2 * z**2 + 4 * z - 1) / (24 * np.maximum(z, 1.0))
    return near * (z <= 1) + far * (z > 1)  # type: ignore[no-any-return]


def _fill(distance: Array, radius: float, out: Array) -> None:
    for i in range(len(out)):
        out[i] = _taper(distance[i], radius)


@cache
def _compiled() -> Callable[[Array, float, Array], None]:
    from forerun.compiled import exact_kernel

    return exact_kernel(_fill, _taper)


class Factors(NamedTuple):
    """A taper without its repeats: the levels of a column share a place, and those of a sounding a station.

    Attributes:
        values: ``(station, place)``.
        between: ``(station, station)``.
        stations: The station of each observation.
        places: The place of each element of the target.
    """

    values: Array
    between: Array
    stations: Indices
    places: Indices


@dataclass(frozen=True, eq=False)
class Localization:
    """A Gaspari–Cohn taper.

    Attributes:
        geometry: Measures the distances.
        points: The places of the target's elements.
        radius: Where the taper reaches zero, in the geometry's unit.
        target_radius: The same from an observation to the target, if it differs: errors travel, so a
            later target needs a wider taper.
    """

    geometry: Geometry
    points: Array
    radius: float
    target_radius: float | None = None

    def __post_init__(self) -> None:
        if not (self.radius > 0 and (self.target_radius is None or self.target_radius > 0)):
            raise InputError("a localization radius must be above zero")

    @classmethod
    def on(cls, space: Space, radius: float, target_radius: float | None = None) -> "Localization":
        """Return the localization of a model's state."""
        if space.geometry is None or space.points is None:
            raise InputError(
                "a localization radius needs distances, and this model has no geometry: "
                "give the model one, or leave the radius out"
            )
        return cls(space.geometry, space.points, radius, target_radius)

    @cached_property
    def _places(self) -> tuple[Array, Indices]:
        return _distinct(self.points)

    def factors(self, network: Network) -> Factors:
        """Return the taper between distinct stations and distinct places."""
        return _factors(self, network)

    def between(self, network: Network) -> Array:
        """Return ``(observation, observation)`` factors."""
        factors = self.factors(network)
        return factors.between.take(factors.stations, axis=0).take(factors.stations, axis=1)

    def to_target(self, network: Network) -> Array:
        """Return ``(observation, target size)`` factors."""
        return _expanded(self, network)


def _distinct(points: Array) -> tuple[Array, Indices]:
    distinct, index = np.unique(points, axis=0, return_inverse=True)
    return distinct, index.ravel()


# A network seldom changes between cycles, and the taper costs more than the update that it serves.
@lru_cache(maxsize=8)
def _factors(localization: Localization, network: Network) -> Factors:
    if network.points is None:
        raise InputError("localization needs the observations' places, and this network has none")
    (stations, station_of), (places, place_of) = _distinct(network.points), localization._places
    distance, radius = localization.geometry.distance, localization.radius
    values = gaspari_cohn(distance(stations, places), localization.target_radius or radius)
    return Factors(values, gaspari_cohn(distance(stations, stations), radius), station_of, place_of)


@lru_cache(maxsize=8)
def _expanded(localization: Localization, network: Network) -> Array:
    factors = localization.factors(network)
    expanded = factors.values.take(factors.stations, axis=0).take(factors.places, axis=1)
    expanded.flags.writeable = False
    return expanded
