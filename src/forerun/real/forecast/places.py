"""Where a forecast is, and how it is interpolated to the sites of observations.

A *place* is one of the forecast's own stations or grid points. A *site* is where something was observed.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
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
from forerun.real.forecast.ground import Ground
from forerun.real.forecast.quantities import surface_variable
from forerun.real.forecast.stations import StationList, match_stations

# Places without positions are laid on a line this many metres apart, which no correlation reaches across.
_UNRELATED = 1e9
# Positions on a grid are one site if they agree to this many decimals of a degree, or about 0.1 m.
_SITE_DECIMALS = 6
# At the coast a point of the sea counts this little for a site on land, and one of the land for a site at
# sea. It is above 0 for the sites that have no point of their own kind around them.
_OTHER_SURFACE = 0.01


@dataclass(frozen=True, eq=False)
class Descent:
    """The way from a grid's ground to some sites. Arrays are ``(site,)``, in metres.

    Attributes:
        model_elevations: The model's ground at the sites.
        depths: How far each lies below it, or 0 if that is unknown.
        temperature: The grid's temperature near the ground, on which the pressure's change depends.
    """

    model_elevations: Array
    depths: Array
    temperature: xr.DataArray | None


@dataclass(frozen=True, eq=False)
class Sites:
    """The distinct places at which a forecast is observed.

    Attributes:
        operator: From the forecast's flattened places to the sites.
        points: ``(site, dimensions)``.
        numbers: ``(site,)``, each one's index among the forecast's stations. On a grid they count from 0,
            and the grid's own points all have −1. Equal numbers share the error that is a site's own.
        elevations: ``(site,)`` heights above the sea in metres, NaN where unknown. None if all are.
        descent: The way from a grid's ground to those heights, if both are known.
        own_part: Takes a variable's ``(start, lead, member, site)`` values from a grid, and that variable.
            It returns them with what training has learned of these very sites.
    """

    operator: Interpolation
    points: Array
    numbers: Indices
    elevations: Array | None = None
    descent: Descent | None = None
    own_part: Callable[[Array, xr.DataArray], Array] | None = None

    def take(self, chosen: Indices) -> "Sites":
        """Return some of the sites, numbered from 0."""
        operator = Interpolation(
            self.operator.indices[chosen], self.operator.weights[chosen], self.operator.size
        )
        elevations = None if self.elevations is None else self.elevations[chosen]
        descent = self.descent
        if descent is not None:
            descent = replace(
                descent, model_elevations=descent.model_elevations[chosen], depths=descent.depths[chosen]
            )
        return Sites(operator, self.points[chosen], np.arange(len(chosen)), elevations, descent)


def sites_inside(operator: Interpolation, points: Array, inside: Mask) -> tuple[Sites, Indices]:
    """Return the points that are inside a grid as sites, and each point's site or −1."""
    return _inside(Sites(operator, points, np.arange(len(points))), inside)


def _inside(every: Sites, inside: Mask) -> tuple[Sites, Indices]:
    return every.take(np.flatnonzero(inside)), np.where(inside, np.cumsum(inside) - 1, -1)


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
        ground: Their heights, and the share of land.
        temperature: The forecast's temperature near the ground, if it has one.
        allows_for_heights: Whether a grid is brought to the heights of sites, if both are known.
    """

    sizes: dict[str, int]
    positions: Array
    stations: list[str]
    ground: Ground = field(default_factory=Ground)
    temperature: xr.DataArray | None = None
    allows_for_heights: bool = True

    @classmethod
    def of(cls, forecasts: xr.Dataset | xr.DataArray) -> "Places":
        """Return the places of a variable, or those that a dataset's variables share."""
        temperature = None
        if isinstance(forecasts, xr.DataArray):
            array = forecasts
        else:
            array, *_ = forecasts.data_vars.values()
            name = surface_variable(forecasts, "t2m")
            temperature = None if name is None else forecasts[name]
        sizes = {str(name): array.sizes[name] for name in array.dims[3:]}
        stations = _station_names(array, sizes)
        ground = Ground.of(array, sizes, is_grid=not stations)
        return cls(sizes, _positions(array, sizes), stations, ground, temperature)

    @property
    def is_grid(self) -> bool:
        return not self.stations

    @property
    def axes(self) -> tuple[tuple[str, ...], tuple[int, ...]]:
        """The names and the lengths of the places' dimensions."""
        return tuple(self.sizes), tuple(self.sizes.values())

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

    def sites_at(self, points: Array, elevations: Array | None) -> tuple[Sites, Indices]:
        """Return those of some ``(point, 2)`` positions that are inside a grid, and each one's site or −1.

        Near a coast a site takes the points of its own kind. It is at sea if its elevation is exactly 0.
        """
        operator, inside = self.interpolation(points)
        if self.ground.land is not None:
            land = np.nan_to_num(self.ground.land[operator.indices], nan=1.0)
            at_sea = np.zeros(len(points), bool) if elevations is None else elevations == 0
            weights = operator.weights * (np.where(at_sea[:, None], 1 - land, land) + _OTHER_SURFACE)
            operator = replace(operator, weights=weights / weights.sum(axis=1, keepdims=True))
        descent = None
        if self.allows_for_heights and elevations is not None and self.ground.model_elevations is not None:
            model_elevations = operator(self.ground.model_elevations)
            depths = np.nan_to_num(model_elevations - elevations)
            descent = Descent(model_elevations, depths, self.temperature)
        return _inside(Sites(operator, points, np.arange(len(points)), elevations, descent), inside)

    def ground_at(self, sites: Sites) -> Ground:
        """Return the ground at some sites of a grid. The share of land is that of the points all round."""
        model_elevations = self.ground.model_elevations
        plain, _ = self.interpolation(sites.points)
        return Ground(
            model_elevations=None if model_elevations is None else sites.operator(model_elevations),
            elevations=sites.elevations,
            land=None if self.ground.land is None else plain(self.ground.land),
        )

    def locate(self, table: pd.DataFrame) -> tuple[Sites, Indices]:
        """Return the sites of a table's rows, and each row's site or −1.

        The table has the columns ``station``, ``lat`` and ``lon``, and perhaps ``elevation``.
        """
        if table.empty:
            none = np.zeros(0, int)
            return self._own_sites(none), none
        # An entry is one distinct combination of a station's name and position.
        entry_of_row = place_numbers(table)
        _, first_rows = np.unique(entry_of_row, return_index=True)
        entries = _station_list(table.iloc[first_rows])
        elevations = np.full(len(first_rows), np.nan)
        if "elevation" in table:
            elevations = table["elevation"].groupby(entry_of_row).first().to_numpy(np.float64)
        if self.is_grid:
            sites, site_of_entry = self._locate_on_grid(entries, elevations)
        else:
            sites, site_of_entry = self._locate_at_stations(entries, elevations)
        return sites, site_of_entry[entry_of_row]

    def _own_sites(self, numbers: Indices) -> Sites:
        """Return some of the forecast's own places as sites."""
        return Sites(Interpolation.at(numbers, len(self.positions)), self.points[numbers], numbers)

    def _locate_on_grid(self, entries: StationList, elevations: Array) -> tuple[Sites, Indices]:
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
        of_points = _elevations_by(elevations[placed], site=point_of_entry.ravel())
        sites, site_of_point = self.sites_at(points, of_points)
        inside = "all" if len(sites.points) == len(points) else f"{len(sites.points)} of"
        note(f"The grid covers {inside} the table's {len(points)} positions.{self._heights_told(sites)}")
        site_of_entry = np.full(len(placed), -1)
        site_of_entry[placed] = site_of_point[point_of_entry.ravel()]
        return sites, site_of_entry

    def _heights_told(self, sites: Sites) -> str:
        """Return a sentence on whether a grid can be brought to the heights of some sites."""
        has_ground = self.ground.model_elevations is not None
        if sites.elevations is None:
            return " The table has no column elevation, so heights are not allowed for." if has_ground else ""
        if not has_ground:
            orography = Option("orography", "FILE")
            return f" The model's ground is not known, so heights are not allowed for: {orography} gives it."
        if not self.allows_for_heights:
            return " The training knew no heights, so they are not allowed for: train again."
        unknown = int(np.isnan(sites.elevations).sum())
        lacking = f", but for {unknown} that have none" if unknown else ""
        return f" Temperatures and pressure are brought to their elevations{lacking}."

    def _locate_at_stations(self, entries: StationList, elevations: Array) -> tuple[Sites, Indices]:
        """Return the forecast's stations that some entry matches as sites, and each entry's site or −1."""
        # A forecast that gives only one height may mean its model's by that.
        real_ground = None if self.ground.model_elevations is None else self.ground.elevations
        own = StationList(np.array(self.stations, dtype=object), self.positions, real_ground)
        station_of_entry = match_stations(forecast=own, table=entries._replace(elevations=elevations))
        matched = station_of_entry >= 0
        observed_stations, site_of_matched = np.unique(station_of_entry[matched], return_inverse=True)
        site_of_entry = np.full(len(matched), -1)
        site_of_entry[matched] = site_of_matched
        own_elevations = np.full(len(observed_stations), np.nan)
        if self.ground.elevations is not None:
            own_elevations = self.ground.elevations[observed_stations]
        of_sites = _elevations_by(
            np.concatenate([own_elevations, elevations[matched]]),
            site=np.concatenate([np.arange(len(observed_stations)), site_of_matched]),
        )
        return replace(self._own_sites(observed_stations), elevations=of_sites), site_of_entry


def _elevations_by(elevations: Array, *, site: Indices) -> Array | None:
    """Return the first of each site's elevations that is known, or None if none at all is."""
    if np.isnan(elevations).all():
        return None
    return np.asarray(pd.Series(elevations).groupby(site).first())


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
