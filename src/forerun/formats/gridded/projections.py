"""The positions that a CF grid mapping gives (CF, appendix F).

pyproj builds the projection. But it knows each parameter by one name only, and takes a default without a
word for one that it does not find. So the parameters are first put in the form that it reads.
"""

import warnings
from collections.abc import Mapping
from math import copysign, degrees
from typing import Any

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.formats.gridded.decoding import as_numbers
from forerun.units.physical import conversion

# The names in each group mean the same, in any one projection. The last ones are GDAL's, and not CF's.
_SAME_PARAMETERS = (
    (
        *("straight_vertical_longitude_from_pole", "longitude_of_central_meridian"),
        *("longitude_of_projection_origin", "central_meridian", "longitude_of_origin"),
    ),
    ("latitude_of_projection_origin", "latitude_of_origin"),
    ("scale_factor_at_projection_origin", "scale_factor_at_central_meridian", "scale_factor"),
)
_CONES = ("lambert_conformal_conic", "albers_conical_equal_area")
_CYLINDERS = ("mercator", "lambert_cylindrical_equal_area")
_SCALE = "scale_factor_at_projection_origin"
_ORIGIN = "latitude_of_projection_origin"
# No planet's radius in metres is less than this, so a smaller number is in kilometres.
_LEAST_RADIUS = 1e4


def to_earth(projection: Any, x: Array, y: Array) -> tuple[Array, Array]:
    """Return the ``(y, x)`` latitudes and longitudes of a grid whose axes are given in a ``pyproj.CRS``."""
    from pyproj import Transformer

    # For a rotated grid, ``geodetic_crs`` is still rotated. The Earth's own system is its ``source_crs``.
    is_rotated = projection.is_derived and not projection.is_projected
    earth = projection.source_crs if is_rotated else projection.geodetic_crs
    transformer = Transformer.from_crs(projection, earth, always_xy=True)
    lon, lat = transformer.transform(*np.meshgrid(x, y))
    meridian = earth.prime_meridian
    if not meridian.longitude:
        return lat, lon
    # France's older systems count in grads from Paris.
    unit = degrees(earth.axis_info[0].unit_conversion_factor)
    return lat * unit, lon * unit + degrees(meridian.longitude * meridian.unit_conversion_factor)


def mapped_positions(mapping: Mapping[Any, Any], x: xr.DataArray, y: xr.DataArray) -> tuple[Array, Array]:
    """Return the ``(y, x)`` latitudes and longitudes that a CF grid mapping gives to a grid's axes."""
    from pyproj.exceptions import ProjError

    try:
        with warnings.catch_warnings(action="ignore"):
            return _positions(_for_pyproj(mapping), x, y)
    except KeyError as error:
        raise InputError(f"its grid_mapping lacks {error}: add that, or 2-D lat and lon") from None
    except (ProjError, ValueError, TypeError) as error:
        raise InputError(
            f"its grid_mapping gives no positions ({error}): mend it, or add 2-D lat and lon"
        ) from None


def _positions(mapping: dict[str, Any], x: xr.DataArray, y: xr.DataArray) -> tuple[Array, Array]:
    from pyproj import CRS

    projection = CRS.from_cf(mapping)
    x_points = x.to_numpy().astype(np.float64)
    y_points = y.to_numpy().astype(np.float64)
    if not projection.is_projected:
        return to_earth(projection, x_points, y_points)

    unit = projection.axis_info[0].unit_conversion_factor  # in metres
    x_units = x.attrs.get("units")
    y_units = y.attrs.get("units") or x_units
    x_metres = conversion(x_units, "m")[0] if x_units else unit
    y_metres = conversion(y_units, "m")[0] if y_units else unit
    if "crs_wkt" in mapping or "spatial_ref" in mapping:  # which pyproj prefers, and which say it all
        return to_earth(projection, x_points * x_metres / unit, y_points * y_metres / unit)

    # CF gives the false origin in the axes' units, and pyproj would take it as metres.
    east = (x_points - mapping.pop("false_easting", 0)) * x_metres
    north = (y_points - mapping.pop("false_northing", 0)) * y_metres
    # pyproj has no scale factor for a cone. It scales the whole map about its origin.
    scale = mapping.get(_SCALE, 1) if mapping["grid_mapping_name"] == "lambert_conformal_conic" else 1
    return to_earth(CRS.from_cf(mapping), east / scale, north / scale)


def _for_pyproj(stated: Mapping[Any, Any]) -> dict[str, Any]:
    """Return a grid mapping in which pyproj finds every parameter that it states."""
    mapping = {}
    for key, value in stated.items():
        numbers = as_numbers(value)
        mapping[str(key)] = value if numbers is None else numbers.tolist()
    for names in _SAME_PARAMETERS:
        given = [mapping[name] for name in names if name in mapping]
        if given:
            mapping = dict.fromkeys(names, given[0]) | mapping
    _mend_earth(mapping)

    kind = mapping.get("grid_mapping_name")
    parallels = np.atleast_1d(mapping.get("standard_parallel", [])).tolist()
    origin = mapping.get(_ORIGIN)
    if kind in _CONES and len(parallels) == 1:
        # With one parallel, pyproj puts the origin on it, and gives Albers's cone the equator as its second.
        mapping["standard_parallel"] = 2 * parallels
        mapping.setdefault(_ORIGIN, parallels[0] if kind == _CONES[0] else 0.0)
    if kind in ("stereographic", "polar_stereographic") and parallels and origin in (90, -90):
        # pyproj tells the pole by the parallel's sign.
        mapping["grid_mapping_name"] = "polar_stereographic"
        mapping["standard_parallel"] = copysign(parallels[0], mapping[_ORIGIN])
    if kind in _CYLINDERS and parallels:
        mapping["standard_parallel"] = parallels[0]
        if parallels[0]:
            mapping.pop(_SCALE, None)
    if "crs_wkt" not in mapping:
        if kind in _CYLINDERS and origin and [origin] != parallels:
            raise InputError(f"{kind} has no {_ORIGIN}, which is {origin:g} here")
        if mapping.get("grid_mapping_name") == "stereographic" and parallels and [origin] != parallels:
            raise InputError("stereographic has no standard_parallel away from a pole")
    return mapping


def _mend_earth(mapping: dict[str, Any]) -> None:
    """State the Earth's size in metres, and a sphere as one, in place."""
    for key in ("earth_radius", "semi_major_axis", "semi_minor_axis"):
        if key in mapping and mapping[key] < _LEAST_RADIUS:
            mapping[key] *= 1000
    is_flattened = mapping.get("inverse_flattening") or "semi_minor_axis" in mapping
    if "semi_major_axis" in mapping and not is_flattened:
        mapping.pop("inverse_flattening", None)
        mapping.setdefault("earth_radius", mapping.pop("semi_major_axis"))
