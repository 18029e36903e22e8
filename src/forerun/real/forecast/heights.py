"""What physics says of a value at another height than the model's ground.

For a site that lies d metres below that ground:

    temperature    T + Γ d                                 Γ = 6.5 K/km, of the standard atmosphere
    dew point      T_d + Γ_d d                             Γ_d = 1.8 K/km, which keeps the mixing ratio
    pressure       p exp(g d / (R (T + Γ d / 2)))          the hypsometric equation

T is the forecast's own temperature at the model's ground or, if it has none, the standard atmosphere's.
"""

import re

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.real.forecast.ground import GRAVITY
from forerun.real.forecast.levels import level_of, other_level
from forerun.real.forecast.quantities import quantity_of
from forerun.real.forecast.vocabulary import own_names, usual_names
from forerun.units.physical import conversion, known_unit

LAPSE_RATE = 0.0065
"""In K/m. The standard atmosphere cools so fast with height."""

# In K/m: g T_d² / (ε L T) for T and T_d near 283 K, with the latent heat L and ε = 0.622.
_DEW_POINT_LAPSE_RATE = 0.0018
# Of dry air, in J/(kg K).
_GAS_CONSTANT = 287.05
# The standard atmosphere's, in K.
_SEA_LEVEL_TEMPERATURE = 288.15
_EXTREMES = re.compile(r"m[xn]2t\d*|t(2m)?(max|min)(2m)?|tas(max|min)|(max|min)(imum)?temp(erature)?(2m)?")
_SURFACE_PRESSURE = {
    *("sp", "ps", "psfc", "pressfc", "pressurface", "qfe"),
    *("surfacepressure", "surfaceairpressure", "stationpressure"),
}
_ANY_PRESSURE = {"pres", "pressure"}


def height_gradient(array: xr.DataArray) -> float:
    """Return by how much a variable changes for each metre upwards, in its units: 0 but for temperatures."""
    quantity = quantity_of(array)
    names = set(quantity.names.split())
    is_extreme = any(_EXTREMES.fullmatch(name) for name in own_names(array))
    if other_level(array) or level_of(array).units not in ("", "m"):
        return 0.0
    if names == usual_names("d2m"):
        lapse_rate = _DEW_POINT_LAPSE_RATE
    elif names == usual_names("t2m") or is_extreme:
        lapse_rate = LAPSE_RATE
    else:
        return 0.0
    units = str(array.attrs.get("units", ""))
    units_a_kelvin, _ = conversion("K", units) if known_unit(units) == "degF" else (1.0, 0.0)
    return -lapse_rate * units_a_kelvin


def is_surface_pressure(array: xr.DataArray) -> bool:
    """Say whether a variable is the pressure at the ground. That at sea level is the same at any height."""
    names = set(own_names(array))
    is_at_the_surface = array.attrs.get("GRIB_typeOfLevel") == "surface"
    return bool(names & _SURFACE_PRESSURE) or (is_at_the_surface and bool(names & _ANY_PRESSURE))


def depends_on_height(array: xr.DataArray) -> bool:
    """Say whether physics corrects a variable for a site's height."""
    return bool(height_gradient(array)) or is_surface_pressure(array)


def standard_temperature(elevations: Array) -> Array:
    """Return the standard atmosphere's temperature in K, at heights in metres."""
    return _SEA_LEVEL_TEMPERATURE - LAPSE_RATE * elevations


def pressure_factor(depths: Array, temperature: Array) -> Array:
    """Return the pressure some metres below the model's ground, over that at it. ``temperature`` is in K."""
    layer_temperature = temperature + LAPSE_RATE * depths / 2
    return np.asarray(np.exp(GRAVITY * depths / (_GAS_CONSTANT * layer_temperature)))
