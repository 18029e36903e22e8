"""Where a forecast is, and how it is interpolated to the sites of observations.

A *place* is one of the forecast's own stations or grid points. A *site* is where something was observed.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Array, Indices, Mask
from forerun.errors import InputError
from forerun.formats.names import station_key
from forerun.geometry import EARTH_RADIUS, Geometry, Ring, Sphere, unit_vectors
from forerun.observing.interpolation import MOST_LATITUDE, HorizontalGrid
from forerun.observing.operators import Interpolation
from forerun.options import Option
from forerun.progress import note
from forerun.real.forecast.stations import StationList, match_stations

# Places without positions are laid on a line this many metres apart, which no correlation reaches across.
_UNRELATED = 1e9
# Positions on a grid are one site if they agree to this many decimals of a degree, or about 0.1 m.
_SITE_DECIMALS = 6


@dataclass(frozen=True, eq=False)
class Sites:
    """The distinct places at which a forecast is observed.

    Attributes:
        operator: From the forecast's flattened places to the sites.
        points: ``(site, dimensions)``.
        numbers: ``(site,)``, each one's index among the forecast's stations. On a grid they count from 0,
            and the grid's own points all have −1. Equal numbers share the error that is a site's own.
        elevations: ``(site,)`` heights above the sea in metres, NaN where unknown. None if all are.
    """

    operator: Interpolation
    points: Array
    numbers: Indices
    elevations: Array | None = None


def sites_inside(operator: Interpolation, points: Array, inside: Mask) -> tuple[Sites, Indices]:
    """Return the points that are inside a grid as sites, and each point's site or −1."""
    sites = Sites(operator.select(inside), points[inside], np.arange(inside.sum()))
    return sites, np.where(inside, np.cumsum(inside) - 1, -1)


def place_numbers(rows: pd.DataFrame) -> Indices:
    """Return a number for each row of a table, which rows of one ``station``, ``lat`` and ``lon`` share."""
    return rows.groupby(["station", "lat", "lon"], dropna=False, sort=False).ngroup().to_numpy()


@dataclass(frozen=True, eq=False)
class Places:
    """The places of a forecast from ``as_forecasts``, flattened.

    Attributes:
        sizes: The dimensions after ``member``.
        positions: ``(place, 2)`` latitudes and longitudes, NaN if unknown.
        stations: The stations' names. A forecast without a place has one, perhaps empty; a grid has none.
    """

    sizes: dict[str, int]
    positions: Array
    stations: list[str]

    @classmethod
    def of(cls, forecasts: xr.Dataset | xr.DataArray) -> "Places":
        """Return the places of a variable, or those that a dataset's variables share."""
        if isinstance(forecasts, xr.DataArray):
            array = forecasts
        else:
            array, *_ = forecasts.data_vars.values()
        sizes = {str(name): array.sizes[name] for name in array.dims[3:]}
        return cls(sizes, _positions(array, sizes), _station_names(array, sizes))

    @property
    def is_grid(self) -> bool:
        return not self.stations

    @cached_property
    def located(self) -> bool:
        """Whether every place has a position. If not, no station tells anything of another."""
        return bool(np.isfinite(self.positions).all())

    @property
    def geometry(self) -> Geometry:
        """The sphere or, for places without positions, an endless line."""
        return Sphere() if self.located else Ring(np.inf, "m")

    @cached_property
    def points(self) -> Array:
        """``(place, dimensions)``, the places in their geometry."""
        if self.located:
            return self.positions
        return _UNRELATED * np.arange(len(self.positions), dtype=float)[:, None]

    @cached_property
    def numbers(self) -> Indices:
        """Each place's number as a site: a station's own, and −1 for a grid point, which is no site."""
        count = len(self.positions)
        return np.full(count, -1) if self.is_grid else np.arange(count)

    @cached_property
    def spacing(self) -> float:
        """A grid's median distance between neighbours in metres, along the axis on which that is larger."""
        if len(self.sizes) != 2:
            to_nearest_other = self._grid.sampled_distances[:, 1]
            return float(np.median(to_nearest_other))
        vectors = unit_vectors(self._grid.points)
        medians = []
        for axis in (0, 1):
            if vectors.shape[axis] > 1:
                chords = np.linalg.norm(np.diff(vectors, axis=axis), axis=-1)
                medians.append(float(np.median(chords)))
        return EARTH_RADIUS * max(medians)

    @cached_property
    def _grid(self) -> HorizontalGrid:
        points = self.positions.reshape(*self.sizes.values(), 2)
        return HorizontalGrid(points, Sphere(), is_list=len(self.sizes) < 2)

    def interpolation(self, points: Array) -> tuple[Interpolation, Mask]:
        """Return the operator from a grid to ``(point, 2)`` positions, and which of them are inside it."""
        indices, weights, inside = self._grid.neighbours(points)
        # A neighbour without weight must not pass on its NaN, so the heaviest takes its place.
        heaviest = np.take_along_axis(indices, weights.argmax(axis=1)[:, None], axis=1)
        indices = np.where(weights > 0, indices, heaviest)
        return Interpolation(indices, weights, len(self.positions)), inside

    def locate(self, table: pd.DataFrame) -> tuple[Sites, Indices]:
        """Return the sites of a table's ``station``, ``lat`` and ``lon``, and each row's site or −1."""
        if table.empty:
            none = np.zeros(0, int)
            return self._own_sites(none), none
        # An entry is one distinct combination of a station's name and position.
        entry_of_row = place_numbers(table)
        _, first_rows = np.unique(entry_of_row, return_index=True)
        entries = _station_list(table.iloc[first_rows])
        if self.is_grid:
            sites, site_of_entry = self._locate_on_grid(entries)
        else:
            sites, site_of_entry = self._locate_at_stations(entries)
        return sites, site_of_entry[entry_of_row]

    def _own_sites(self, numbers: Indices) -> Sites:
        """Return some of the forecast's own places as sites."""
        return Sites(Interpolation.at(numbers, len(self.positions)), self.points[numbers], numbers)

    def _locate_on_grid(self, entries: StationList) -> tuple[Sites, Indices]:
        """Return the entries' distinct positions inside the grid as sites, and each entry's site or −1."""
        placed = entries.has_position
        if not (placed.any() and self.located):
            raise InputError(
                "a grid and its observations both need positions throughout: give the table the "
                "columns lat and lon, name them with ",
                Option("columns", {"lat": "HEADER", "lon": "HEADER"}),
                ", or give a list of the stations with ",
                Option("stations", "TABLE"),
            )
        lat, lon = entries.positions[placed].T
        positions = np.column_stack([lat, lon % 360]).round(_SITE_DECIMALS)
        points, point_of_entry = np.unique(positions, axis=0, return_inverse=True)
        operator, inside = self.interpolation(points)
        note(
            f"The grid is interpolated to {inside.sum()} positions of the table; {(~inside).sum()} lie "
            f"outside."
        )
        sites, site_of_point = sites_inside(operator, points, inside)
        site_of_entry = np.full(len(placed), -1)
        site_of_entry[placed] = site_of_point[point_of_entry.ravel()]
        return sites, site_of_entry

    def _locate_at_stations(self, entries: StationList) -> tuple[Sites, Indices]:
        """Return the forecast's stations that some entry matches as sites, and each entry's site or −1."""
        own = StationList(np.array(self.stations, dtype=object), self.positions)
        station_of_entry = match_stations(forecast=own, table=entries)
        matched = station_of_entry >= 0
        observed_stations, site_of_matched = np.unique(station_of_entry[matched], return_inverse=True)
        site_of_entry = np.full(len(matched), -1)
        site_of_entry[matched] = site_of_matched
        return self._own_sites(observed_stations), site_of_entry


def _positions(array: xr.DataArray, sizes: dict[str, int]) -> Array:
    """Return the ``(place, 2)`` latitudes and longitudes of a variable's flattened places, or NaN."""
    if "lat" not in array.coords or "lon" not in array.coords:
        return np.full((prod(sizes.values()), 2), np.nan)
    every_place = xr.DataArray(np.empty(tuple(sizes.values()), bool), dims=tuple(sizes))

    def flattened(name: str) -> Array:
        return array[name].broadcast_like(every_place).transpose(*sizes).to_numpy().ravel()

    positions = np.stack([flattened("lat"), flattened("lon")], axis=1)
    if (np.abs(positions[:, 0]) > MOST_LATITUDE).any():
        raise InputError("the forecasts have latitudes beyond ±90: give lat and lon in degrees")
    return positions.astype(np.float64)


def _station_names(array: xr.DataArray, sizes: dict[str, int]) -> list[str]:
    """Return the names for ``Places.stations``."""
    if "station" in array.coords:
        names = [station_key(name) for name in np.atleast_1d(array["station"].to_numpy())]
        repeated = [name for name, count in Counter(names).items() if count > 1]
        if repeated:
            raise InputError(f"the forecasts have the station '{repeated[0]}' twice: give each its own name")
        return names
    place_count = prod(sizes.values())
    if place_count == 1:
        return [""]
    if "station" in sizes:
        return [f"#{number}" for number in range(place_count)]  # to be matched by position
    return []


def _station_list(rows: pd.DataFrame) -> StationList:
    """Return the stations of some rows. A named one without a position takes it from its other rows."""
    names = np.array([station_key(name) for name in rows["station"]], dtype=object)
    positions = rows[["lat", "lon"]].to_numpy(dtype=np.float64)
    first_given = pd.DataFrame(positions).groupby(names).transform("first").to_numpy()
    keeps_own = np.isfinite(positions).all(axis=1) | (names == "")
    return StationList(names, np.where(keeps_own[:, None], positions, first_given))
