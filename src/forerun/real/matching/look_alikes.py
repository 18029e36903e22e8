"""Find values without units that come near a forecast, and yet are in other units than it.

Calms, dry hours and clear skies agree in any units. So it is not enough that some values are near.
"""

import re

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.real.forecast.quantities import quantity_of
from forerun.real.forecast.vocabulary import description_of
from forerun.units.physical import conversion, convertible, known_unit

_SPEED_UNITS = ("m/s", "knot", "km/h", "mile/hour")
# A speed is 1.94 times as large in knots as in m/s, and 3.6 times in km/h. So a ratio of medians above
# ``_SPEED_RATIO`` suggests other units, unless both are under ``_LIGHT_WIND`` m/s, where it tells nothing.
_SPEED_RATIO = 1.7
_LIGHT_WIND = 4
# Rain is 1,000 times as large in mm as in m. Values must be this many times the forecast, and this many
# ordinary errors, to be taken for that.
_AMOUNT_RATIO = 30
_LARGE_AMOUNT = 10

# The units in which a share of a whole, such as the cloud's of the sky, is reported, and their percent.
_SHARE_UNITS = {"percent": 1.0, "okta": 12.5, "tenths": 10.0, "fraction": 100.0}
_SHARE = re.compile(r"cloud|humidity|cover|fraction|^([thlm]cc|rh?2?m?)\b", re.IGNORECASE)
# In percent: the okta 9, for a sky that cannot be seen. A reading must put this share of the values up to it.
_LARGEST_SHARE = 112.5
_WITHIN_RANGE = 0.9
# Other units are suspected if the values' mean is this many percentage points from the forecast's, and if
# those units halve that bias.
_LEAST_BIAS = 5


def speeds_differ(units: str, observed: Array, forecast: Array) -> bool:
    """Say whether observed speeds, taken in the forecast's units, differ from it as another unit would."""
    if known_unit(units) not in _SPEED_UNITS:
        return False
    to_metres_per_second, _ = conversion(units, "m/s")
    observed_speed = float(np.median(np.abs(observed))) * to_metres_per_second
    forecast_speed = float(np.median(np.abs(forecast))) * to_metres_per_second
    too_fast = observed_speed > max(_SPEED_RATIO * forecast_speed, _LIGHT_WIND)
    too_slow = forecast_speed > max(_SPEED_RATIO * observed_speed, _LIGHT_WIND)
    # No usual unit gives smaller numbers than m/s does.
    return too_fast or (too_slow and known_unit(units) != "m/s")


def amounts_differ(units: str, observed: Array, forecast: Array, ordinary_error: float) -> bool:
    """Say whether observed amounts look like millimetres beside a forecast's metres."""
    is_far_larger = observed.mean() > max(_AMOUNT_RATIO * forecast.mean(), _LARGE_AMOUNT * ordinary_error)
    return bool(is_far_larger) and known_unit(units) not in _SPEED_UNITS


def likelier_share_units(array: xr.DataArray, observed: Array, forecast: Array) -> list[str]:
    """Return the units that fit an observed share clearly better than the forecast's, the best first.

    The list is empty if none does, or if the variable is no share of a whole, such as cloud or humidity.
    """
    units = str(array.attrs.get("units", ""))
    is_share = _SHARE.search(f"{description_of(array)} {quantity_of(array).names}")
    if not (is_share and units and convertible(units, "%")):
        return []
    own_percent, _ = conversion(units, "%")
    if not np.isclose(own_percent, list(_SHARE_UNITS.values())).any():  # such as kg/kg, or ppm
        return []
    own_bias = _bias(observed * own_percent, forecast * own_percent)
    if own_bias < _LEAST_BIAS:
        return []
    biases = {name: _bias(observed * each, forecast * own_percent) for name, each in _SHARE_UNITS.items()}
    return sorted((name for name in biases if biases[name] < own_bias / 2), key=lambda name: biases[name])


def _bias(observed: Array, forecast: Array) -> float:
    """Return the size of the mean difference of two shares in percent, or infinity if too many cannot be."""
    is_possible = (observed >= 0) & (observed <= _LARGEST_SHARE)
    if is_possible.mean() < _WITHIN_RANGE:
        return np.inf
    return float(abs((observed - forecast)[is_possible].mean()))
