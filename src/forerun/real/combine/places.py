"""The places of a combined forecast, and the way to them from each source's own."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.errors import InputError
from forerun.formats.gridded.pieces import AXES
from forerun.formats.names import station_key
from forerun.observing.operators import Interpolation
from forerun.options import Option
from forerun.real.forecast.at_sites import at_sites
from forerun.real.forecast.downscaling import refuse_two_positions
from forerun.real.forecast.ground import Ground, ground_coordinates
from forerun.real.forecast.places import Places, Sites


@dataclass(frozen=True, eq=False)
class PlaceMapping:
    """The way from a source's places to those of the combined forecast.

    Attributes:
        sites: The distinct places that the source covers.
        site_of_place: ``(place,)``: each flattened place's position in ``sites``, or −1.
    """

    sites: Sites
    site_of_place: Indices

    @classmethod
    def identity(cls, places: Places) -> "PlaceMapping":
        """Return the mapping of some places to themselves."""
        every = np.arange(len(places.positions))
        return cls(Sites(Interpolation.at(every, len(every)), places.points, every), every)

    @classmethod
    def between(cls, own: Places, wanted: Places) -> "PlaceMapping":
        """Return the mapping from a source's places. A grid is interpolated, and stations are matched."""
        if _are_the_same(own, wanted):
            return cls.identity(own)
        if own.is_grid:
            if not (own.located and np.isfinite(wanted.positions).any()):
                raise InputError(
                    "it is on a grid, and the places to which it should be interpolated have no lat and lon: "
                    "give their positions with ",
                    Option("at", "TABLE"),
                )
            return cls(*own.sites_at(wanted.positions, wanted.ground.elevations))
        if wanted.is_grid:
            raise InputError(
                "it is at stations, and cannot fill the first source's grid: name the sites with ",
                Option("at", "TABLE"),
            )
        lat, lon = wanted.positions.T
        # A name such as #3 only counts the stations of a forecast that names none.
        names = ["" if name.startswith("#") else name for name in wanted.stations]
        return cls(*own.locate(pd.DataFrame({"station": names, "lat": lat, "lon": lon})))

    def read(self, array: xr.DataArray, places: Indices) -> Array:
        """Return a variable's ``(start, lead, member, place)`` values at some places, NaN if not covered."""
        values = np.full((*array.shape[:3], len(places)), np.nan, array.dtype)
        covered = self.site_of_place[places] >= 0
        if covered.any():
            values[..., covered] = at_sites(array, self.sites.take(self.site_of_place[places[covered]]))
        return values


def _are_the_same(own: Places, wanted: Places) -> bool:
    same_labels = own.sizes == wanted.sizes and own.stations == wanted.stations
    own_ground = own.ground.model_elevations
    wanted_ground = wanted.ground.model_elevations
    if own.is_grid and own_ground is not None and wanted_ground is not None:
        same_labels &= np.array_equal(own_ground, wanted_ground, equal_nan=True)
    return same_labels and np.array_equal(own.positions, wanted.positions, equal_nan=True)


def own_layout(first: xr.Dataset) -> xr.DataArray:
    """Return an array that has a forecast's places and their coordinates, but no start, lead or member."""
    array, *_ = first.data_vars.values()
    coordinates = {name: each for name, each in array.coords.items() if set(AXES).isdisjoint(each.dims)}
    return xr.DataArray(np.empty((0, 0, 0, *array.shape[3:])), dims=array.dims, coords=coordinates)


def table_layout(sites: pd.DataFrame, first: Places) -> xr.DataArray:
    """Return the like of ``own_layout`` for a ``site_list``, in its order and under its names.

    A site without a position takes that of the first source's station of the same name.
    """
    if not first.is_grid:
        # A station is known by its name, though a table of reports may give it several positions.
        sites = sites.drop_duplicates("station")
    refuse_two_positions(sites)
    names = sites["station"].tolist()

    positions = sites[["lat", "lon"]].to_numpy(float, copy=True)
    position_of = dict(zip(first.stations, first.positions, strict=False))
    for row in np.flatnonzero(np.isnan(positions).any(axis=1)):
        positions[row] = position_of.get(station_key(names[row]), np.nan)
    coordinates: dict[str, object] = {"station": np.array(names)}
    if np.isfinite(positions).any():
        coordinates["lat"] = ("station", positions[:, 0])
        coordinates["lon"] = ("station", positions[:, 1])
    ground = _ground_at(positions, sites["elevation"].to_numpy(float), first)
    coordinates |= ground_coordinates(ground, ("station",), (len(names),))
    return xr.DataArray(np.empty((0, 0, 0, len(names))), dims=(*AXES, "station"), coords=coordinates)


def _ground_at(positions: Array, elevations: Array, first: Places) -> Ground:
    """Return the ground of some sites, with that of the first source's grid. It is NaN outside that grid."""
    known = elevations if np.isfinite(elevations).any() else None
    if not (first.is_grid and first.located and np.isfinite(positions).any()):
        return Ground(elevations=known)
    sites, site_of_row = first.sites_at(positions, known)
    inside = first.ground_at(sites)
    model_elevations, land = (
        None if field is None else np.append(field, np.nan)[site_of_row]
        for field in (inside.model_elevations, inside.land)
    )
    return Ground(model_elevations, known, land)
