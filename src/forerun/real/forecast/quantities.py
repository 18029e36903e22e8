"""What is known of common weather variables: their other names, levels, bounds and usual errors.

To teach Forerun another variable, add it to ``_QUANTITIES``. To teach it another name of one, add that to the
variable's ``names``; those of the wind are in ``winds``.
"""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.axis_names import LON
from forerun.errors import InputError
from forerun.formats.names import name_key
from forerun.real.forecast.history import is_solar_target
from forerun.real.forecast.winds import EASTWARD_AT_10M, NORTHWARD_AT_10M, SPEED_AT_10M
from forerun.units.physical import conversion, known_unit, split_units

_UNBOUNDED = (-np.inf, np.inf)
_POSITIVE = (0.0, np.inf)


@dataclass(frozen=True)
class Quantity:
    """A physical quantity.

    Attributes:
        names: Its names in forecasts and tables, as ``name_key`` gives them, with spaces between.
        units: The units of ``error``, ``possible`` and ``bounds``.
        error: The size of an ordinary forecast error, or 0 if there is no such figure.
        possible: An observation outside this range is a fault.
        bounds: No member leaves this range.
        height: In metres, at which stations measure it, or 0 if it has no level.
        kind: ``rain`` and ``sun`` are often exactly zero, and can add up; a ``gust`` is a maximum.
    """

    names: str = ""
    units: str = ""
    error: float = 0.0
    possible: tuple[float, float] = _UNBOUNDED
    bounds: tuple[float, float] = _UNBOUNDED
    height: float = 0.0
    kind: str = ""


class VerticalLevel(NamedTuple):
    """A level such as 10 ``m`` or 850 ``hPa``. Its units are empty if no level is known."""

    value: float
    units: str


AT_10M = VerticalLevel(10.0, "m")

# The errors and the possible ranges are round figures, and no measurements. A larger error or a wider range
# lets more faulty reports through quality control; a smaller one rejects true reports in extreme weather.
_TEMPERATURE_ERROR = 2.0
_EASTWARD_WIND = Quantity(
    names=" ".join([*EASTWARD_AT_10M, "eastwardwind"]),
    units="m/s",
    error=2.5,
    possible=(-150.0, 150.0),
    height=10,
)
_NORTHWARD_WIND = replace(_EASTWARD_WIND, names=" ".join([*NORTHWARD_AT_10M, "northwardwind"]))
_QUANTITIES = (
    Quantity(
        names="t2m 2t t2 tas tmp2m temp2m temperature2m 2mtemperature airtemperature2m airtemperature "
        "temperature temp tair",
        units="K",
        error=_TEMPERATURE_ERROR,
        possible=(170.0, 340.0),
        height=2,
    ),
    Quantity(
        names="d2m 2d td2m dewpoint dewpointtemperature dewpoint2m 2mdewpointtemperature",
        units="K",
        error=2.5,
        possible=(150.0, 315.0),
        height=2,
    ),
    Quantity(
        names=" ".join(SPEED_AT_10M),
        units="m/s",
        error=2.5,
        possible=(0.0, 150.0),
        bounds=_POSITIVE,
        height=10,
    ),
    Quantity(
        names="gust gusts windgust windgusts windspeedofgust fg10 10fg i10fg fg103 10fg3 fg106 10fg6 vmax10m",
        units="m/s",
        error=4.0,
        possible=(0.0, 150.0),
        bounds=_POSITIVE,
        height=10,
        kind="gust",
    ),
    _EASTWARD_WIND,
    _NORTHWARD_WIND,
    Quantity(
        names="msl mslp prmsl pmsl slp psl airpressureatmeansealevel airpressureatsealevel sealevelpressure",
        units="hPa",
        error=2.0,
        possible=(850.0, 1100.0),
    ),
    Quantity(
        names="rh rh2m r2 2r hurs relativehumidity relativehumidity2m",
        units="%",
        error=12.0,
        possible=(0.0, 110.0),
        bounds=(0.0, 100.0),
        height=2,
    ),
    Quantity(
        names="tcc clct clt cloudcover totalcloudcover cloudareafraction",
        units="%",
        error=30.0,
        possible=(0.0, 100.0),
        bounds=(0.0, 100.0),
    ),
    Quantity(
        names="tp precip precipitation totalprecipitation precipitationamount rain rainfall prcp apcp "
        "totprec precipitationsurface lwethicknessofprecipitationamount",
        units="mm",
        error=10.0,
        possible=(0.0, 5000.0),
        bounds=_POSITIVE,
        kind="rain",
    ),
    Quantity(
        names="ssrd ghi rsds dswrf sdswrf swdown globalradiation solarradiation shortwaveradiation "
        "irradiance surfacedownwellingshortwavefluxinair",
        units="W/m2",
        error=150.0,
        possible=(-50.0, 2000.0),
        bounds=_POSITIVE,
        kind="sun",
    ),
    Quantity(names="sund sunshine sunshineduration durationofsunshine", bounds=_POSITIVE, kind="sun"),
    Quantity(names="visibility vis visibilityinair", bounds=_POSITIVE),
    Quantity(names="swh significantwaveheight seasurfacewavesignificantheight", bounds=_POSITIVE),
)
_BY_NAME = {name: quantity for quantity in _QUANTITIES for name in quantity.names.split()}

# These are looked for in a variable's description: its name, ``standard_name`` and ``long_name``.
# The probability or the type of precipitation is no amount of it, and neither is precipitable water.
_RAIN = re.compile(r"^(?!.*(probab|type|precipitable)).*(precip|(?<![a-z])rain|snowfall)", re.IGNORECASE)
_SUN = re.compile(
    r"irradiance|sunshine|solar.rad|short.?wave.(rad|flux)|^(dni|dhi|fdir|ssr)\b", re.IGNORECASE
)
_NEVER_NEGATIVE = re.compile(
    r"speed|gust|precip|snow|humidity|visibility|wave.?height|concentration|discharge", re.IGNORECASE
)
# These words mark a derived quantity. An anomaly of the temperature, say, has none of its limits.
_SIGNED = re.compile(
    r"anomal|differen|tendenc|component|error|bias|eastward|northward|index|(?<![a-z])log", re.IGNORECASE
)
_DIRECTION = re.compile(r"direction|^(wdir|wd|mwd)(10m?)?\b", re.IGNORECASE)
# Such as lon, clon, storm_lon or center_longitude.
_LONGITUDE = re.compile(r"^[a-z]{0,2}lon\b|[_ ]lon\b|longitude(?![a-z])", re.IGNORECASE)
# What a plant makes, a town uses or a river carries, and the units of such things.
_OUTPUT = re.compile(
    r"(?<![a-z])(power|generation|production|capacity.?factor|demand|load|(stream|in)?flow|discharge)(?![a-z])",
    re.IGNORECASE,
)
_OUTPUT_UNITS = re.compile(r"[kMG]?Wh?|m\^?[3³][ /]?s(\^?-1)?|cfs|cms")
# Such as "10 metre wind" or "t_850hPa".
_LEVEL_WITH_UNITS = re.compile(r"(?<![\d.])(\d+(?:\.\d+)?)[ _]?(m|met(?:re|er)s?|hPa)(?![a-zA-Z])")

# These match a whole name: a height in metres as in u100, and a pressure in hPa as in t_850.
_NAME_WITH_HEIGHT = re.compile(r"(?:[uv]|si|ws|wspd|t|d|r)(2|10|[58]0|1[025]0|200)")
_NAME_WITH_PRESSURE = re.compile(r"[a-z_]+?_?(1000|925|[2-8][05]0)")
_GRIB_LEVEL_UNITS = {"heightAboveGround": "m", "isobaricInhPa": "hPa", "hybrid": "level", "sigma": "level"}
# A level within this many metres of the stations' height counts as theirs, as a temperature at 1.5 m does.
_SAME_HEIGHT = 2
# These give an ordinary error to a quantity that lists none: see ``ordinary_error``.
_SHARE_OF_DEVIATION = 0.5
_SHARE_OF_SIZE = 0.1
_MOST_DEVIATIONS = 2


def ordinary_error(size: Array | float, deviation: Array | float) -> Array:
    """Return the size of an ordinary forecast error, for a quantity that has no such figure of its own.

    With the forecast's standard deviation σ and its typical size m, it is 0.1 m, held between 0.5 σ and 2 σ.
    The size counts because one quiet forecast varies less than it errs. The upper limit is there because a
    quantity such as the pressure is far larger than any of its errors.
    """
    by_size = _SHARE_OF_SIZE * np.asarray(size)
    held = np.clip(by_size, _SHARE_OF_DEVIATION * deviation, _MOST_DEVIATIONS * deviation)
    if_constant = np.where(by_size > 0, by_size, 1.0)
    return np.where(deviation == 0, if_constant, held)


def convertible(source: str, target: str) -> bool:
    """Say whether values can be converted from one unit to another."""
    try:
        conversion(source, target)
    except InputError:
        return False
    return True


def usual_names(name: str) -> set[str]:
    """Return all the names of a known quantity, given one of them."""
    return set(_BY_NAME[name].names.split())


def own_names(array: xr.DataArray) -> list[str]:
    """Return the ``name_key`` of a variable's name, and then of any GRIB, standard, long and short name."""
    name, _ = split_units(str(array.name))
    labels = [
        array.attrs.get(key, "") for key in ("GRIB_shortName", "standard_name", "long_name", "short_name")
    ]
    return [name_key(each) for each in (name, *labels) if each]


def _description(array: xr.DataArray) -> str:
    standard_name = array.attrs.get("standard_name", "")
    long_name = array.attrs.get("long_name", "")
    return f"{array.name} {standard_name} {long_name}"


def is_direction(array: xr.DataArray) -> bool:
    """Say whether a variable is an angle, which no linear method may average. A longitude is one."""
    return bool(_DIRECTION.search(_description(array))) or is_longitude(array)


def is_longitude(array: xr.DataArray) -> bool:
    """Say whether a variable is a longitude, such as that of a cyclone's centre."""
    units = str(array.attrs.get("units", ""))
    may_be_degrees = not units or units.lower().startswith(("deg", "°"))
    return LON.has_units(units) or (may_be_degrees and bool(_LONGITUDE.search(_description(array))))


def is_output(array: xr.DataArray) -> bool:
    """Say whether a variable is a power, an energy or a flow, whose size is each site's own.

    Some, such as a net load, are signed. So only training, which sees the values, may bound one at zero.
    """
    description = _description(array)
    has_such_units = _OUTPUT_UNITS.fullmatch(str(array.attrs.get("units", "")))
    return bool(_OUTPUT.search(description) or has_such_units) and not _SIGNED.search(description)


def level_of(array: xr.DataArray) -> VerticalLevel:
    """Return a variable's level, from its names or else from its attributes."""
    # Names come first: a file of surface variables often states one height for all.
    described = _LEVEL_WITH_UNITS.search(_description(array))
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
    """Return a variable's level, such as ``100 m``, if stations measure its quantity on another.

    The text is empty if the variable is at the stations' height, or if either level is unknown.
    """
    level = level_of(array)
    station_height = quantity_of(array).height
    if not (level.units and level.value and station_height):
        return ""
    if level.units == "m" and abs(level.value - station_height) <= _SAME_HEIGHT:
        return ""
    return f"{level.value:g} {level.units}"


def quantity_of(array: xr.DataArray) -> Quantity:
    """Return what is known of a forecast's variable, in the variable's own units."""
    units = str(array.attrs.get("units", ""))
    description = _description(array)
    listed = _listed_quantity(array)
    # The wind at 10 m is described as a "component" or as "eastward", and has its limits all the same.
    is_surface_wind = listed in (_EASTWARD_WIND, _NORTHWARD_WIND) and _is_at_10m(array)
    if _SIGNED.search(description) and not is_surface_wind:
        return Quantity()
    if listed is None and is_solar_target(array):
        return Quantity(bounds=_POSITIVE, kind="sun")
    if listed is None:
        return _guessed_quantity(description, units)
    return _in_units(listed, units)


def _listed_quantity(array: xr.DataArray) -> Quantity | None:
    for name in own_names(array):
        if name in _BY_NAME:
            return _BY_NAME[name]
    return None


def _is_at_10m(component: xr.DataArray) -> bool:
    names = own_names(component)
    return "u10" in names or "v10" in names or level_of(component) == AT_10M


def _guessed_quantity(description: str, units: str) -> Quantity:
    """Return what the units and the description tell of a variable that is not among ``_QUANTITIES``."""
    if known_unit(units) in ("kelvin", "degC"):
        return Quantity(units=units, error=_TEMPERATURE_ERROR)
    if _RAIN.search(description):
        return Quantity(bounds=_POSITIVE, kind="rain")
    if _SUN.search(description):
        return Quantity(bounds=_POSITIVE, kind="sun")
    if _NEVER_NEGATIVE.search(description):
        return Quantity(bounds=_POSITIVE)
    return Quantity()


def _in_units(quantity: Quantity, units: str) -> Quantity:
    """Return a quantity with its figures in other units. If they do not convert, only a bound of 0 holds."""
    if not quantity.units or not convertible(quantity.units, units):
        bounds = _POSITIVE if quantity.bounds[0] == 0 else _UNBOUNDED
        return Quantity(names=quantity.names, bounds=bounds, height=quantity.height, kind=quantity.kind)
    factor, offset = conversion(quantity.units, units)

    def converted(limits: tuple[float, float]) -> tuple[float, float]:
        low, high = limits
        return low * factor + offset, high * factor + offset

    return replace(
        quantity,
        units=units,
        error=quantity.error * factor,
        possible=converted(quantity.possible),
        bounds=converted(quantity.bounds),
    )


def surface_variable(forecasts: xr.Dataset, quantity: str) -> str | None:
    """Return the one variable that is a quantity at the stations' height, or None for none or several."""
    names = usual_names(quantity)
    found = []
    for name, array in forecasts.data_vars.items():
        # Only the most specific names count, since a maximum's long name may be that of the plain quantity.
        if names.intersection(own_names(array)[:2]) and not other_level(array):
            found.append(str(name))
    return found[0] if len(found) == 1 else None


def require_possible(array: xr.DataArray, values: np.ndarray) -> None:
    """Refuse a temperature, a wind or a humidity if the median of some of its values cannot be.

    That is how a forecast in °C looks when its file says kelvin.
    """
    quantity = quantity_of(array)
    units = array.attrs.get("units")
    finite = values[np.isfinite(values)]
    if not (quantity.height and units and finite.size):
        return
    low, high = quantity.possible
    median = float(np.median(finite))
    if not low <= median <= high:
        raise InputError(
            f"the forecast's {array.name} is about {median:.4g} {units}, which is impossible: "
            "correct its attribute 'units', or its values"
        )
