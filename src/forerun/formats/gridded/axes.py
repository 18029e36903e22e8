"""Find the axes, the members and the places of a dataset, by CF attributes and the usual names."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from forerun.axis_names import INIT, LAT, LEAD, LEVEL, LON, MEMBER, STATION, AxisNames
from forerun.errors import InputError
from forerun.formats.files import limits
from forerun.formats.gridded.cf import lasting_attributes
from forerun.formats.gridded.member_labels import stated_member
from forerun.formats.gridded.starts import stated_starts
from forerun.formats.names import name_key

# What the dimensions of the places are called, by how many the latitudes and longitudes have between them.
_PLACE_DIMENSIONS = {0: (), 1: ("point",), 2: ("lat", "lon")}


@dataclass(frozen=True)
class MemberAxis:
    """A dataset's members: the name of their variable, if any, and their whole numbers or texts."""

    name: Hashable | None
    labels: xr.Variable


@dataclass(frozen=True)
class PlaceAxes:
    """A dataset's places.

    Attributes:
        coordinates: ``lat``, ``lon``, ``station`` and all else that depends only on the place, on the
            dimensions of a forecast.
        renamed: For each of the dataset's dimensions of places, in order, its name in a forecast.
    """

    coordinates: xr.Dataset
    renamed: Mapping[Hashable, str]


def find_axis(dataset: xr.Dataset, axis: AxisNames, taken: Collection[Hashable] = ()) -> Hashable | None:
    """Return the name of the variable or the dimension that is some axis, if there is one.

    CF's attributes count before any name. Among equals, a dimension counts before another variable.

    Args:
        dataset: Where to look.
        axis: What to look for.
        taken: Names that are known to be something else.
    """
    variables = [name for name in dataset.variables if name not in taken]
    for name in sorted(variables, key=lambda name: name not in dataset.dims):
        if _is_marked_as(axis, dataset.variables[name].attrs):
            return name

    by_key: dict[str, Hashable] = {}
    for name in dataset.dims:
        if name not in taken:
            by_key.setdefault(name_key(name), name)
    for name in variables:
        key = name_key(name)
        # A variable that is called by one letter, or has three dimensions, is more likely a field.
        if len(key) > 1 and dataset.variables[name].ndim < 3:
            by_key.setdefault(key, name)
    for key in axis.in_datasets:
        if key in by_key:
            return by_key[key]
    return None


def _is_marked_as(axis: AxisNames, attrs: Mapping[Any, Any]) -> bool:
    """Say whether a variable's CF attributes show it to be some axis."""
    if axis is STATION and attrs.get("cf_role") == "timeseries_id":
        return True
    return attrs.get("standard_name") == axis.standard_name or axis.has_units(attrs.get("units", ""))


def names_an_ensemble(dataset: xr.Dataset) -> bool:
    """Say whether a dataset has starts, leads or members."""
    standard_names = {variable.attrs.get("standard_name") for variable in dataset.variables.values()}
    standard_names.update(dataset.data_vars)  # A variable may be called by its standard name.
    keys = {name_key(name) for name in (*dataset.dims, *dataset.coords)}
    if any(start.time is not None for start in stated_starts(dataset)) and "featureType" not in dataset.attrs:
        return True
    return any(
        axis.standard_name in standard_names or keys.intersection(axis.in_datasets)
        for axis in (INIT, LEAD, MEMBER)
    )


def is_vertical(axis: xr.DataArray) -> bool:
    """Say whether an axis is one of levels, by CF or by its name."""
    if axis.attrs.get("axis") == "Z" or "positive" in axis.attrs:
        return True
    name = str(axis.name).lower()
    return name in LEVEL.names or any(fragment in name for fragment in LEVEL.fragments)


def dims_of(first: xr.Variable, second: xr.Variable) -> tuple[Hashable, ...]:
    """Return the dimensions that either of two variables has, in order and each once."""
    return tuple(dict.fromkeys((*first.dims, *second.dims)))


def find_members(dataset: xr.Dataset, time_dims: tuple[Hashable, ...]) -> MemberAxis:
    """Return a dataset's members. One without them is a single member, which an attribute may number."""
    name = find_axis(dataset, MEMBER)
    labels = xr.Variable((), stated_member(dataset)) if name is None else dataset[name].variable
    limits.MEMBERS.check({dim: length for dim, length in labels.sizes.items() if dim not in time_dims})
    limits.FIELDS.check({dim: dataset.sizes[dim] for dim in (*time_dims, *labels.dims)})
    limits.check_whole(name, labels)
    if labels.dtype.kind in "iu":
        return MemberAxis(name, labels)
    if labels.dtype.kind == "f" and (labels % 1 == 0).all():
        return MemberAxis(name, labels.astype(int))
    return MemberAxis(name, labels.astype(str))


def find_places(
    dataset: xr.Dataset, field_dims: Collection[Hashable], fields: Collection[Hashable] = ()
) -> PlaceAxes:
    """Return a dataset's places: stations, a grid, scattered points, or one place.

    Args:
        dataset: Where to look.
        field_dims: The dimensions of the starts, leads and members. A position that has one of them too,
            as in WRF's files, is taken at its first step.
        fields: Variables that are forecasts, though they have no dimension but the places'.
    """
    names: dict[str, Hashable] = {}
    for role, axis in (("lat", LAT), ("lon", LON), ("station", STATION)):
        name = find_axis(dataset, axis)
        if name is not None:
            names[role] = name
    if names.get("station") in dataset.dims:
        dimension = names["station"]
        limits.STATIONS.check(dataset[dimension].sizes)
        identifiers = _station_identifiers(dataset, dimension)
        if identifiers is not None:
            dataset = dataset.drop_vars([dimension], errors="ignore")
            names["station"] = identifiers

    coordinates: dict[str, xr.Variable] = {}
    for role, name in names.items():
        if name in dataset.variables:
            variable = dataset[name].variable
            coordinates[role] = variable.isel({dim: 0 for dim in variable.dims if dim in field_dims})

    renamed = _place_dimensions(dataset, names.get("station"), coordinates)
    for role, variable in coordinates.items():
        if not set(variable.dims) <= set(renamed):
            raise InputError(
                f"'{names[role]}' is not on the dimensions of the places: give lat and lon for each place"
            )
    for name, variable in dataset.variables.items():
        if name not in (*names.values(), *fields) and _describes_places(variable, set(renamed)):
            coordinates.setdefault(renamed.get(name, str(name)), variable)
    return PlaceAxes(_loaded_coordinates(coordinates, renamed), renamed)


def _station_identifiers(dataset: xr.Dataset, dimension: Hashable) -> Hashable | None:
    """Return the variable that names the stations, if their dimension only counts them from 0 or 1."""
    name = find_axis(dataset, STATION, taken=[dimension])
    if name is None or dataset[name].dims != (dimension,):
        return None
    labels = dataset[dimension]
    counted = np.arange(labels.size)
    if np.array_equal(labels, counted) or np.array_equal(labels, counted + 1):
        return name
    return None


def _place_dimensions(
    dataset: xr.Dataset, station: Hashable | None, coordinates: Mapping[str, xr.Variable]
) -> dict[Hashable, str]:
    """Return the dimensions of the places, each with its name in a forecast."""
    if station is not None and dataset[station].ndim == 1:
        limits.STATIONS.check(dataset[station].sizes)
        return {dataset[station].dims[0]: "station"}
    if "lat" not in coordinates or "lon" not in coordinates:
        return {}
    dims = dims_of(coordinates["lat"], coordinates["lon"])
    limits.PLACES.check({dim: dataset.sizes[dim] for dim in dims})
    if len(dims) not in _PLACE_DIMENSIONS:
        raise InputError(
            f"its positions have the dimensions {', '.join(map(str, dims))}: give lat and lon on one or two"
        )
    new_names = ("y", "x") if coordinates["lat"].ndim == 2 else _PLACE_DIMENSIONS[len(dims)]
    return dict(zip(dims, new_names, strict=True))


def _describes_places(variable: xr.Variable, place_dims: set[Hashable]) -> bool:
    """Say whether a variable depends only on the place, as a height does, or is the grid mapping."""
    if not variable.dims:
        return "grid_mapping_name" in variable.attrs
    return set(variable.dims) <= place_dims


def _loaded_coordinates(variables: Mapping[str, xr.Variable], renamed: Mapping[Hashable, str]) -> xr.Dataset:
    """Return the places' variables in memory, as coordinates on a forecast's dimensions."""
    coordinates = {}
    for name, variable in variables.items():
        values = variable.to_numpy()
        if name == "station" and values.dtype.kind == "S":
            values = np.char.decode(values, errors="replace")
        dims = [renamed[dim] for dim in variable.dims]
        coordinates[name] = xr.Variable(dims, values, lasting_attributes(variable.attrs))
    return xr.Dataset(coords=coordinates)
