"""The latitudes and longitudes of a GRIB field's points."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.formats.files import limits
from forerun.formats.grib.codes import EAST_THEN_NORTH, STANDARD_RADIUS_METRES
from forerun.formats.grib.messages import eccodes, in_rows, integer_of, key_of
from forerun.formats.gridded.projections import to_earth

PROJECTION = "GRIB_projString"
"""The attribute of ``lat`` from which its grid is written again, as a string of PROJ."""

# How ecCodes' ``gridType`` begins for a projection, and how it ends for spherical harmonics or bi-Fourier.
_PROJECTED = ("lambert", "polar_stereographic", "mercator", "albers")
_SPECTRAL = ("sh", "bf")
# Finding a grid's positions holds the values, the latitudes and the longitudes, and copies of the last two.
_ARRAYS_FOR_POSITIONS = 5


class GribPlaces(NamedTuple):
    """A field's places: the coordinates ``lat`` and ``lon``, and the length of each of their dimensions."""

    coordinates: xr.Dataset
    sizes: dict[str, int]


def places_of(message: int) -> GribPlaces:
    """Return a field's places, on ``lat, lon`` if it can, else on ``y, x``, or on ``point`` without rows."""
    grid_type = key_of(message, "gridType")
    _check_grid_type(grid_type)
    if not eccodes().codes_is_defined(message, "latitudes"):
        raise InputError(
            f"ecCodes knows no positions on its grid ({grid_type or 'of an unknown type'}): take a product "
            "on a latitude-longitude or a Lambert grid"
        )
    rows = int(key_of(message, "Nj") or key_of(message, "Ny") or 0)
    columns = int(key_of(message, "Ni") or key_of(message, "Nx") or 0)  # which a reduced grid lacks
    _check_size(message, grid_type, rows, columns)

    # ecCodes takes every projected grid to run east and then north, whatever its message says.
    if grid_type.startswith(_PROJECTED) and key_of(message, "scanningMode") != str(EAST_THEN_NORTH):
        lat, lon = _positions_by_proj(message, rows, columns)
    else:
        lat, lon = _positions_by_eccodes(message)
        if rows * columns != len(lat):
            points = xr.Dataset(coords={"lat": ("point", lat), "lon": ("point", lon)})
            return GribPlaces(points, {"point": len(lat)})
        lat = in_rows(message, lat, (rows, columns), alternating=False)
        lon = in_rows(message, lon, (rows, columns), alternating=False)

    is_regular = np.all(lat == lat[:, :1]) and np.all(lon == lon[:1])
    if is_regular:
        axes = xr.Dataset(coords={"lat": lat[:, 0], "lon": lon[0]})
        return GribPlaces(axes, {"lat": rows, "lon": columns})
    projection = _proj_string(message, grid_type)
    attrs = {PROJECTION: projection} if projection else {}
    positions = xr.Dataset(coords={"lat": (("y", "x"), lat, attrs), "lon": (("y", "x"), lon)})
    return GribPlaces(positions, {"y": rows, "x": columns})


def _check_grid_type(grid_type: str) -> None:
    if grid_type == "unstructured_grid":
        raise InputError(
            "its grid is unstructured, and its positions are not in the file: add them from the model's grid "
            "file with 'cdo -f nc setgrid,GRID.nc IN OUT.nc', or take a latitude-longitude product"
        )
    if grid_type.endswith(_SPECTRAL):
        raise InputError("its fields are spectral: put them on a grid with 'cdo sp2gp IN OUT'")


def _check_size(message: int, grid_type: str, rows: int, columns: int) -> None:
    """Refuse a grid that is beyond the limits or the memory, or whose sizes contradict each other."""
    points = integer_of(message, "numberOfDataPoints")
    limits.PLACES.check({"rows": rows, "columns": columns})
    limits.PLACES.check({"points": points})
    if grid_type.endswith("_gg"):
        limits.GAUSSIAN_ROWS.check({"N": integer_of(message, "N")})
    if points < 1 or rows * columns not in (0, points):
        raise InputError("a grid's size is damaged: fetch the file again")
    # ecCodes ends the process if it is denied memory. This trial allocation raises a MemoryError instead.
    np.empty((_ARRAYS_FOR_POSITIONS, points))


def _positions_by_eccodes(message: int) -> tuple[Array, Array]:
    """Return flat latitudes and longitudes, with all rows in one direction, as decoded values have them."""
    library = eccodes()
    copy = library.codes_clone(message)
    try:
        if key_of(copy, "alternativeRowScanning") == "1":
            library.codes_set(copy, "alternativeRowScanning", 0)
        return library.codes_get_array(copy, "latitudes"), library.codes_get_array(copy, "longitudes")
    finally:
        library.codes_release(copy)


def _positions_by_proj(message: int, rows: int, columns: int) -> tuple[Array, Array]:
    """Return the ``(rows, columns)`` latitudes and longitudes of a projected grid, in any scanning order."""
    from pyproj import Proj
    from pyproj.exceptions import ProjError

    def number(key: str) -> float:
        return float(eccodes().codes_get_double(message, key))

    try:
        projection = Proj(key_of(message, "projString"))
    except ProjError as error:
        raise InputError(f"its projection is not understood ({error}): convert the file to NetCDF") from None
    first_lon = number("longitudeOfFirstGridPointInDegrees")
    first_lat = number("latitudeOfFirstGridPointInDegrees")
    first_x, first_y = projection(first_lon, first_lat)
    x_sign = -1 if number("iScansNegatively") else 1
    y_sign = 1 if number("jScansPositively") else -1
    x = first_x + np.arange(columns) * number("DxInMetres") * x_sign
    y = first_y + np.arange(rows) * number("DyInMetres") * y_sign
    lat, lon = to_earth(projection.crs, x, y)
    return lat, lon % 360


def _proj_string(message: int, grid_type: str) -> str:
    """Return a grid's projection for PROJ, or nothing if it is of a type that cannot be written again."""
    if grid_type == "rotated_ll":
        south_pole_lat = float(key_of(message, "latitudeOfSouthernPoleInDegrees"))
        south_pole_lon = float(key_of(message, "longitudeOfSouthernPoleInDegrees"))
        return (
            f"+proj=ob_tran +o_proj=longlat +o_lat_p={-south_pole_lat} +o_lon_p=0 +lon_0={south_pole_lon} "
            f"+R={STANDARD_RADIUS_METRES}"
        )
    if grid_type in ("lambert", "polar_stereographic"):
        return key_of(message, "projString")
    return ""
