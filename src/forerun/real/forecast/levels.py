"""The level of a forecast's variable, and whether stations measure its quantity there."""

import re
from typing import NamedTuple

import xarray as xr

from forerun.real.forecast.vocabulary import description_of, listed_quantity, own_names, usual_names
from forerun.units.physical import known_unit


class VerticalLevel(NamedTuple):
    """A level such as 10 ``m`` or 850 ``hPa``. Its units are empty if no level is known."""

    value: float
    units: str


AT_10M = VerticalLevel(10.0, "m")

# Such as "10 metre wind" or "t_850hPa".
_LEVEL_WITH_UNITS = re.compile(r"(?<![\d.])(\d+(?:\.\d+)?)[ _]?(m|met(?:re|er)s?|hPa)(?![a-zA-Z])")

# These match a whole name: a height in metres as in u100, and a pressure in hPa as in t_850.
_NAME_WITH_HEIGHT = re.compile(r"(?:[uv]|si|ws|wspd|t|d|r)(2|10|[58]0|1[025]0|200)")
_NAME_WITH_PRESSURE = re.compile(r"[a-z_]+?_?(1000|925|[2-8][05]0)")
_GRIB_LEVEL_UNITS = {"heightAboveGround": "m", "isobaricInhPa": "hPa", "hybrid": "level", "sigma": "level"}
# A level within this many metres of the stations' height counts as theirs, as a temperature at 1.5 m does.
_SAME_HEIGHT = 2

# The types of level below are ecCodes' ``typeOfLevel``, with their numbers in GRIB 2's code table 4.5.
# A station reports from these: the ground, sea level, and a height or a pressure, which ``level_of`` judges.
_STATIONS_SURFACES = {"surface", "meanSea", "heightAboveGround", "isobaricInhPa", "1", "101", "103", "100"}
# It sees the cloud and the rain of the whole column too. 200 is NCEP's own number for that.
_WHOLE_COLUMN = {"entireAtmosphere", "atmosphere", "atmosphereSingleLayer", "10", "200"}
# Up to this many metres, a height above the sea is that of a ship's or a buoy's instruments.
_MAST_ABOVE_SEA = 10
# Stations measure these too, and models give them on many surfaces.
_FURTHER_FIELDS = {"pres", "pressure", "airpressure", "specifichumidity"}


def level_of(array: xr.DataArray) -> VerticalLevel:
    """Return a variable's level, from its names or else from its attributes."""
    # Names come first: a file of surface variables often states one height for all.
    described = _LEVEL_WITH_UNITS.search(description_of(array))
    if described:
        return VerticalLevel(float(described[1]), "hPa" if described[2] == "hPa" else "m")
    height = _NAME_WITH_HEIGHT.fullmatch(str(array.name))
    if height:
        return VerticalLevel(float(height[1]), "m")
    grib_units = _GRIB_LEVEL_UNITS.get(str(array.attrs.get("GRIB_typeOfLevel")))
    grib_level = str(array.attrs.get("GRIB_level"))
    if grib_units and re.fullmatch(r"[\d.]+", grib_level):
        return VerticalLevel(float(grib_level), grib_units)
    stated = re.fullmatch(r"([\d.]+) (.+)", str(array.attrs.get("level")))
    if stated:
        return VerticalLevel(float(stated[1]), known_unit(stated[2]) or stated[2])
    pressure = _NAME_WITH_PRESSURE.fullmatch(str(array.name))
    if pressure:
        return VerticalLevel(float(pressure[1]), "hPa")
    return VerticalLevel(0.0, "")


def other_level(array: xr.DataArray) -> str:
    """Return a variable's level, such as ``100 m`` or ``tropopause``, if stations measure on another.

    The text is empty if the variable is at the stations' height, or if either level is unknown.
    """
    surface = other_surface(array)
    if surface:
        return surface
    level = level_of(array)
    quantity = listed_quantity(array)
    if quantity is None or not (level.units and level.value and quantity.height):
        return ""
    if level.units == "m" and abs(level.value - quantity.height) <= _SAME_HEIGHT:
        return ""
    return f"{level.value:g} {level.units}"


def other_surface(array: xr.DataArray) -> str:
    """Return GRIB's surface of a variable that stations measure elsewhere, such as ``sigma 1``, or nothing.

    A quantity that exists only on its surface, such as the low cloud or the soil's moisture, has none.
    """
    quantity = listed_quantity(array)
    if quantity is None and not _FURTHER_FIELDS.intersection(own_names(array)):
        return ""
    surface = _grib_surface(array)
    level = str(array.attrs.get("GRIB_level", "0"))
    if not surface or _LEVEL_WITH_UNITS.search(description_of(array)):
        return ""
    if quantity is not None and set(quantity.names.split()) == usual_names("t2m"):
        # GRIB's plain temperature at the surface is that of the ground itself.
        is_at_ground = surface == "surface" or (surface == "heightAboveGround" and level == "0")
        if is_at_ground and array.attrs.get("GRIB_shortName") == "t":
            return "the ground"
    is_of_column = surface in _WHOLE_COLUMN and not (quantity and quantity.height)
    is_on_mast = surface == "heightAboveSea" and level.isdecimal() and int(level) <= _MAST_ABOVE_SEA
    if surface in _STATIONS_SURFACES or is_of_column or is_on_mast:
        return ""
    name = f"level type {surface}" if surface.isdecimal() else surface
    return name if level == "0" else f"{name} {level}"


def _grib_surface(array: xr.DataArray) -> str:
    """Return ecCodes' name for a variable's type of level, or else its number, or nothing."""
    name = str(array.attrs.get("GRIB_typeOfLevel", ""))
    if name not in ("", "unknown"):
        return name
    number = re.match(r"\d+", str(array.attrs.get("GRIB_surfaces", "")))
    return number[0] if number else ""
