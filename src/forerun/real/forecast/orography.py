"""Give a forecast the model's ground as coordinates: from its own variables, or from another file."""

from pathlib import Path

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.axis_names import LAT, LON
from forerun.errors import InputError
from forerun.formats.files.addresses import Source, as_source
from forerun.formats.files.compressed import file_kind
from forerun.formats.files.paths import naming
from forerun.formats.forecasts import read_forecasts
from forerun.formats.gridded.axes import find_axis, find_places
from forerun.formats.gridded.grids import located
from forerun.formats.gridded.opening import open_arrays
from forerun.formats.gridded.pieces import AXES
from forerun.progress import warn
from forerun.real.forecast.ground import (
    LAND_FRACTION,
    MODEL_ELEVATION,
    Ground,
    GroundField,
    ground_coordinates,
    ground_field,
    ground_values,
)
from forerun.real.forecast.places import Places

Orography = str | Path | xr.Dataset | xr.DataArray
"""A file or a dataset with the height of the model's ground, and perhaps its land mask."""

_COORDINATES: dict[GroundField, str] = {"model": MODEL_ELEVATION, "land": LAND_FRACTION}
# A point is the forecast's own if so much of its weight is on one point of the other grid.
_ON_A_POINT = 0.95


def with_ground(forecasts: xr.Dataset, orography: Orography | None = None) -> xr.Dataset:
    """Return forecasts whose ``Places`` know the model's ground, as far as anything tells of it.

    GRIB has the ground among the variables, perhaps at one lead of one member only. ``orography`` counts
    before what the forecasts hold.
    """
    forecasts = _with_own_fields(forecasts)
    if orography is None:
        return forecasts
    places = Places.of(forecasts)
    with naming(orography if isinstance(orography, str | Path) else "the orography"):
        given = _read(as_source(orography)) if isinstance(orography, str | Path) else _as_layout(orography)
        ground = _at_places(Places.of(given), places)
    return forecasts.assign_coords(ground_coordinates(ground, *places.axes))


def _with_own_fields(forecasts: xr.Dataset) -> xr.Dataset:
    """Return forecasts with a coordinate for each variable that is the model's ground or its land mask."""
    variables = {str(name): array for name, array in forecasts.data_vars.items()}
    places = Places.of(forecasts)
    found: dict[GroundField, Array] = {}
    for kind, coordinate in _COORDINATES.items():
        field = ground_field(variables, kind, is_grid=places.is_grid)
        if field is not None and coordinate not in forecasts.variables:
            found[kind] = ground_values(_first_field(field), kind).to_numpy()
    if not found:
        return forecasts
    ground = Ground(model_elevations=found.get("model"), land=found.get("land"))
    return forecasts.assign_coords(ground_coordinates(ground, *places.axes))


def _first_field(array: xr.DataArray) -> xr.DataArray:
    """Return the first field of a variable that has any value: of its first start, or else its last."""
    for start in dict.fromkeys((0, array.sizes["init"] - 1)):
        for lead, member in np.ndindex(array.sizes["lead"], array.sizes["member"]):
            field = array[start, lead, member].load()
            if np.isfinite(field).any():
                return field
    return array[0, 0, 0]


def _read(path: Source) -> xr.DataArray:
    """Return the ``_as_layout`` of a file."""
    kind = file_kind(path)
    if kind in ("netcdf", "zarr"):
        with open_arrays(path, kind) as dataset:
            return _as_layout(dataset)
    if kind != "grib":
        raise InputError("it is no grid: give the model's ground as GRIB, NetCDF or Zarr")
    return _as_layout(_with_own_fields(read_forecasts(path)))


def _as_layout(data: xr.Dataset | xr.DataArray) -> xr.DataArray:
    """Return a forecast's variable without any start, whose coordinates are the fields of some grid."""
    dataset = located(
        data.to_dataset(name=data.name or "orography") if isinstance(data, xr.DataArray) else data
    )
    lat = find_axis(dataset, LAT)
    lon = find_axis(dataset, LON)
    if lat is None or lon is None:
        raise InputError("it has no latitudes and longitudes: give it the coordinates lat and lon")
    place_dims = {*dataset[lat].dims[-2:], *dataset[lon].dims[-2:]}
    # A file of forecasts may serve too, but its geopotential aloft is no ground.
    aloft = [name for name, array in dataset.data_vars.items() if _changes(array, place_dims)]
    dataset = dataset.drop_vars(aloft).isel({dim: 0 for dim in dataset.dims if dim not in place_dims})
    fields = [name for name, array in dataset.data_vars.items() if array.dims and name not in (lat, lon)]

    places = find_places(dataset, field_dims=())
    sizes = {name: places.coordinates.sizes[name] for name in places.renamed.values()}
    layout = xr.DataArray(
        np.empty((0, 0, 0, *sizes.values())), places.coordinates.coords, dims=(*AXES, *sizes)
    )
    ground = Places.of(layout).ground
    if ground.model_elevations is None and ground.land is None and len(fields) == 1:
        layout = layout.rename({fields[0]: MODEL_ELEVATION})
    if Places.of(layout).ground.model_elevations is None:
        raise InputError(
            f"it has {', '.join(map(str, fields)) or 'no constant field'}, and no height of the ground: "
            "name that 'orography', with units such as m or m2 s-2"
        )
    return layout


def _changes(array: xr.DataArray, place_dims: set[object]) -> bool:
    """Say whether a variable's first and last fields differ."""
    others = [dim for dim in array.dims if dim not in place_dims]
    first = array.isel(dict.fromkeys(others, 0)).to_numpy()
    last = array.isel(dict.fromkeys(others, -1)).to_numpy()
    return bool(others) and not np.array_equal(first, last, equal_nan=array.dtype.kind == "f")


def _at_places(given: Places, places: Places) -> Ground:
    """Return the model's ground at a forecast's places, from that at the places of another file."""
    if not places.located:
        raise InputError("the forecasts have no positions, at which to look up the ground")
    if np.array_equal(given.positions, places.positions):
        return Ground(model_elevations=given.ground.model_elevations, land=given.ground.land)
    operator, inside = given.interpolation(places.positions)
    if not inside.all():
        raise InputError(
            f"it covers {inside.sum()} of the forecasts' {len(inside)} places: give the ground of their model"
        )
    if places.is_grid and np.median(operator.weights.max(axis=1)) < _ON_A_POINT:
        warn("The orography is on another grid, and is interpolated. It should be the model's own ground.")
    model_elevations, land = (
        None if field is None else operator(field)
        for field in (given.ground.model_elevations, given.ground.land)
    )
    return Ground(model_elevations=model_elevations, land=land)
