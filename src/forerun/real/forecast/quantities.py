"""What is known of a forecast's variable: its bounds and usual error, and whether it can be averaged.

The common ones are listed in ``vocabulary``. Any other is judged by its description and its units.
"""

import re
from dataclasses import replace

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.axis_names import LON
from forerun.formats.gridded.periods import is_other_statistic
from forerun.real.forecast.history import is_solar_target
from forerun.real.forecast.levels import AT_10M, level_of, other_level
from forerun.real.forecast.vocabulary import (
    EASTWARD_WIND,
    NORTHWARD_WIND,
    POSITIVE,
    TEMPERATURE_ERROR,
    UNBOUNDED,
    Quantity,
    description_of,
    listed_quantity,
    own_names,
    usual_names,
)
from forerun.units.physical import conversion, convertible, known_unit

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


def is_direction(array: xr.DataArray) -> bool:
    """Say whether a variable is an angle, which no linear method may average. A longitude is one."""
    return bool(_DIRECTION.search(description_of(array))) or is_longitude(array)


def is_longitude(array: xr.DataArray) -> bool:
    """Say whether a variable is a longitude, such as that of a cyclone's centre."""
    units = str(array.attrs.get("units", ""))
    may_be_degrees = not units or units.lower().startswith(("deg", "°"))
    return LON.has_units(units) or (may_be_degrees and bool(_LONGITUDE.search(description_of(array))))


def is_output(array: xr.DataArray) -> bool:
    """Say whether a variable is a power, an energy or a flow, whose size is each site's own.

    Some, such as a net load, are signed. So only training, which sees the values, may bound one at zero.
    """
    description = description_of(array)
    has_such_units = _OUTPUT_UNITS.fullmatch(str(array.attrs.get("units", "")))
    return bool(_OUTPUT.search(description) or has_such_units) and not _SIGNED.search(description)


def quantity_of(array: xr.DataArray) -> Quantity:
    """Return what is known of a forecast's variable, in the variable's own units."""
    units = str(array.attrs.get("units", ""))
    description = description_of(array)
    listed = listed_quantity(array)
    # The wind at 10 m is described as a "component" or as "eastward", and has its limits all the same.
    is_surface_wind = listed in (EASTWARD_WIND, NORTHWARD_WIND) and _is_at_10m(array)
    if is_other_statistic(array.attrs) or (_SIGNED.search(description) and not is_surface_wind):
        return Quantity()
    if listed is None and is_solar_target(array):
        return Quantity(bounds=POSITIVE, kind="sun")
    if listed is None:
        return _guessed_quantity(description, units)
    return _in_units(listed, units)


def _is_at_10m(component: xr.DataArray) -> bool:
    names = own_names(component)
    return "u10" in names or "v10" in names or level_of(component) == AT_10M


def _guessed_quantity(description: str, units: str) -> Quantity:
    """Return what the units and the description tell of a variable that is not listed."""
    if known_unit(units) in ("kelvin", "degC"):
        return Quantity(units=units, error=TEMPERATURE_ERROR)
    if _RAIN.search(description):
        return Quantity(bounds=POSITIVE, kind="rain")
    if _SUN.search(description):
        return Quantity(bounds=POSITIVE, kind="sun")
    if _NEVER_NEGATIVE.search(description):
        return Quantity(bounds=POSITIVE)
    return Quantity()


def _in_units(quantity: Quantity, units: str) -> Quantity:
    """Return a quantity with its figures in other units. If they do not convert, only a bound of 0 holds."""
    if not quantity.units or not convertible(quantity.units, units):
        bounds = POSITIVE if quantity.bounds[0] == 0 else UNBOUNDED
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
        is_named_so = names.intersection(own_names(array)[:2]) and listed_quantity(array)
        if is_named_so and not other_level(array):
            found.append(str(name))
    return found[0] if len(found) == 1 else None
