"""Where a grid's points are, in true degrees of latitude and longitude."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from forerun.axis_names import GRID_X, GRID_Y, LAT, LON, AxisNames
from forerun.errors import InputError
from forerun.formats.files import limits
from forerun.formats.gridded.axes import find_axis
from forerun.formats.gridded.cf import lasting_attributes
from forerun.formats.gridded.projections import mapped_positions
from forerun.formats.gridded.winds import has_cf_grid_winds, mark_cf_winds
from forerun.geometry import unit_vectors

_MIRRORED = re.compile(r"deg(rees?)?(?:[_ ]?(?P<west>w|west)|[_ ]s|[_ ]?south)|degreess", re.IGNORECASE)
_PLAIN_DEGREES = re.compile(r"|°|(decimal[_ ])?deg(rees?)?", re.IGNORECASE)
# As in "west longitude" or "longitude, positive to the west", but not "longitude of West Point".
_COUNTED_TOWARD = (
    r"^(station |site )?({way}(ern)? {axis}|{axis} (in )?(deg(rees?)? )?({way}|{way[0]}))"
    r"( in)?( deg(rees?)?)?$"
    r"|positive (to |towards? )?(the )?{way}|{way}\w* (is )?positive"
)


def located(dataset: xr.Dataset) -> xr.Dataset:
    """Return a dataset whose positions are true degrees, from its grid mapping if it has no others.

    Winds along the axes of a projected or rotated grid are marked, for ``turn_winds``.
    """
    dataset = in_degrees_north_and_east(dataset)
    x = _grid_axis(dataset, GRID_X)
    y = _grid_axis(dataset, GRID_Y)
    if x is None or y is None:
        _mark_winds_without_axes(dataset)
        return dataset
    limits.PLACES.check({y: dataset.sizes[y], x: dataset.sizes[x]})
    if has_cf_grid_winds(dataset):
        mark_cf_winds(dataset, x=dataset[x].to_numpy(), y=dataset[y].to_numpy())
        for name, variable in list(dataset.variables.items()):
            if variable.dims == (x, y):  # The positions decide which axis is the forecast's y.
                dataset[name] = variable.transpose()

    # A grid's own axis that is called lat or lon would be taken for a true position.
    if _looks_like_a_position(x):
        dataset = dataset.rename({x: "x"})
        x = "x"
    if _looks_like_a_position(y):
        dataset = dataset.rename({y: "y"})
        y = "y"

    is_rotated = y == "rlat" or dataset[y].attrs.get("standard_name") == "grid_latitude"
    if _has_true_latitudes(dataset, rotated_axis=y if is_rotated else None):
        return dataset
    mapping = _grid_mapping(dataset)
    if mapping is None:
        if is_rotated:
            raise InputError(
                "its grid is rotated, and its pole and true positions are missing: add the grid_mapping "
                "rotated_latitude_longitude, or 2-D lat and lon"
            )
        return dataset

    lat, lon = mapped_positions(mapping, dataset[x], dataset[y])
    if is_rotated:  # Units such as degrees_north would mark these as true positions.
        dataset[x].attrs["units"] = "degrees"
        dataset[y].attrs["units"] = "degrees"
    return dataset.assign_coords(lat=((y, x), lat), lon=((y, x), lon))


def _mark_winds_without_axes(dataset: xr.Dataset) -> None:
    """Mark, in place, the winds along a grid that has positions and no coordinates along its axes.

    x is taken to rise along the last dimension, and y to point 90° to the left of it, seen from above.
    """
    if not has_cf_grid_winds(dataset):
        return
    lat = find_axis(dataset, LAT)
    lon = find_axis(dataset, LON)
    if lat is None or lon is None or dataset[lat].ndim < 2 or dataset[lat].dims != dataset[lon].dims:
        return
    *others, y, x = dataset[lat].dims
    if min(dataset.sizes[y], dataset.sizes[x]) < 2:
        return
    corner = {**dict.fromkeys(others, 0), y: slice(2), x: slice(2)}
    points = unit_vectors(
        np.stack([dataset[name].isel(corner).to_numpy() for name in (lat, lon)], -1, dtype=float)
    )
    origin = points[0, 0]
    upward = np.cross(points[0, 1] - origin, points[1, 0] - origin) @ origin
    rows = np.arange(dataset.sizes[y], dtype=float) * (1 if upward > 0 else -1)
    mark_cf_winds(dataset, x=np.arange(dataset.sizes[x], dtype=float), y=rows)


def _position_units(name: Hashable, variable: xr.Variable) -> str:
    """Return a variable's units. Plain degrees are west or south if a position's description says so.

    If no value is positive, they have their sign already.
    """
    attrs = variable.attrs
    units = str(attrs.get("units", ""))
    if not _PLAIN_DEGREES.fullmatch(units) or variable.dtype.kind not in "fiu":
        return units
    texts = [str(attrs.get(key, "")) for key in ("long_name", "description", "comment")]
    texts.append(f"positive {attrs.get('positive')}")
    words = [" ".join(re.findall("[a-z]+", text.lower())) for text in texts]
    for axis, way, opposite in ((LAT, "south", "north"), (LON, "west", "east")):
        is_axis = axis.is_called(name) or attrs.get("standard_name") == axis.standard_name
        pattern = _COUNTED_TOWARD.format(way=way, axis=axis.standard_name)
        if is_axis and any(re.search(pattern, text) and opposite not in text for text in words):
            limits.check_whole(name, variable)
            return f"degrees_{way}" if (variable.to_numpy() > 0).any() else units
    return units


def in_degrees_north_and_east(dataset: xr.Dataset) -> xr.Dataset:
    """Return a copy of a dataset without positions in radians, or in degrees west or south."""
    dataset = dataset.copy()
    for name, variable in list(dataset.variables.items()):
        mirrored = _MIRRORED.fullmatch(_position_units(name, variable))
        if mirrored and variable.dtype.kind in "fiu":
            limits.check_whole(name, variable)
            units = "degrees_east" if mirrored["west"] else "degrees_north"
            attrs = lasting_attributes(variable.attrs) | {"units": units}
            for key in ("long_name", "positive"):  # which may say west or south too
                attrs.pop(key, None)
            dataset.coords[name] = (variable.dims, 0.0 - variable.to_numpy(), attrs)
        meaning = str(variable.attrs.get("standard_name", name))
        in_radians = str(variable.attrs.get("units")).lower().startswith("rad")
        if not in_radians or not re.search("lat(?!ion|ive|ent)|lon(?!g_?wave)", meaning):
            continue
        limits.check_whole(name, variable)
        if meaning.startswith("grid_"):  # of a rotated grid
            standard_name = meaning
        elif "lat" in meaning:
            standard_name = LAT.standard_name
        else:
            standard_name = LON.standard_name
        degrees = np.degrees(variable.to_numpy().astype(np.float64))
        dataset.coords[name] = (variable.dims, degrees, {"standard_name": standard_name, "units": "degrees"})
    return dataset


def _grid_axis(dataset: xr.Dataset, axis: AxisNames) -> Hashable | None:
    """Return the dimension that is an axis of a projected or rotated grid, by CF or else by its name."""
    dimensions = {name: variable for name, variable in dataset.variables.items() if variable.dims == (name,)}
    for name, variable in dimensions.items():
        if variable.attrs.get("standard_name") in (axis.standard_name, *axis.other_standard_names):
            return name
    for name in dimensions:
        if name in axis.names:
            return name
    return None


def _looks_like_a_position(name: Hashable) -> bool:
    return str(name).lower().startswith(("lat", "lon"))


def _has_true_latitudes(dataset: xr.Dataset, rotated_axis: Hashable | None) -> bool:
    """Say whether a variable other than the rotated axis holds latitudes, by CF or by its name."""
    for name, variable in dataset.variables.items():
        if name == rotated_axis:
            continue
        standard_name = str(variable.attrs.get("standard_name")).lower()
        if standard_name == LAT.standard_name or LAT.has_units(variable.attrs.get("units")):
            return True
        if LAT.is_called(name):
            return True
    return False


def _grid_mapping(dataset: xr.Dataset) -> dict[Any, Any] | None:
    """Return the attributes of a dataset's only grid mapping, or of the only one that its variables name."""
    mappings = {
        name: variable.attrs
        for name, variable in dataset.variables.items()
        if "grid_mapping_name" in variable.attrs or "crs_wkt" in variable.attrs
    }
    if len(mappings) > 1:
        named = {str(array.attrs.get("grid_mapping")).partition(":")[0] for array in dataset.values()}
        mappings = {name: attrs for name, attrs in mappings.items() if name in named}
    return next(iter(mappings.values())) if len(mappings) == 1 else None
