"""The forecast's own wind, which carries an observation's influence downstream at later leads."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.covariance.drift import Wind
from forerun.covariance.moments import moments
from forerun.errors import InputError
from forerun.geometry import EARTH_RADIUS
from forerun.observing.neighbours import nearest
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.levels import level_of
from forerun.real.forecast.places import Places
from forerun.real.forecast.winds import EASTWARD_AT_10M, WindComponents, winds_by_level
from forerun.real.matching.observed import Matched
from forerun.units import HOUR
from forerun.units.physical import conversion

# The levels in a wind's name, in order of preference: winds aloft steer the weather better than those at the
# ground. The pressures in hPa come first, then a wind that names no level, and then the heights in metres.
_LEVELS_ALOFT = ("700", "850", "500", "")
_HEIGHTS = ("100", "10")
# These come last of all. They name no level either, but are also what a wind at the stations is called.
_CF_NAMES = ("eastward_wind", "northward_wind")
# A degree of longitude shrinks to nothing at the poles. Beyond 84° it is taken to shrink no further.
_LEAST_COSINE = 0.1


def advecting_wind(forecasts: xr.Dataset) -> WindComponents | None:
    """Return the wind of a forecast that best steers its errors, or None if it has none on a useful level."""
    winds = winds_by_level(array for name, array in forecasts.data_vars.items() if name not in _CF_NAMES)
    for level in _LEVELS_ALOFT:
        if level in winds:
            return winds[level]
    for level in _HEIGHTS:
        if level in winds and _is_near_the_ground(winds[level].eastward):
            return winds[level]
    if all(name in forecasts.data_vars for name in _CF_NAMES):
        eastward, northward = _CF_NAMES
        return WindComponents(forecasts[eastward], forecasts[northward])
    return None


def _is_near_the_ground(eastward: xr.DataArray) -> bool:
    """Say whether a wind's level is known to be a height. A name such as ``ua_100`` may mean 100 hPa."""
    return str(eastward.name).lower() in EASTWARD_AT_10M or level_of(eastward).units == "m"


def forecast_wind(forecasts: xr.Dataset, places: Places, matched: Matched) -> Callable[[int], Wind] | None:
    """Return a function from a start's number to its ``Wind``: the mean at the nearest site and lead.

    A ``Wind`` takes points and leads in hours, and gives degrees of latitude and of longitude an hour. The
    result is None if the forecast has no wind in units of a speed, no positions, or fewer than two sites.
    """
    components = advecting_wind(forecasts)
    if components is None or not places.located or len(matched.sites.points) < 2:
        return None
    try:
        eastward_factor, _ = conversion(components.eastward.attrs.get("units", "m/s"), "m/s")
        northward_factor, _ = conversion(components.northward.attrs.get("units", "m/s"), "m/s")
    except InputError:
        return None
    eastward = _degrees_per_hour(components.eastward, eastward_factor, matched)
    northward = _degrees_per_hour(components.northward, northward_factor, matched)
    leads = lead_hours(forecasts)

    def wind_of_start(start: int) -> Wind:
        def wind(points: Array, hours: Array) -> Array:
            lead = np.abs(hours[:, None] - leads).argmin(axis=1)
            _, closest = nearest(matched.sites.points, points)
            site = closest[:, 0]
            cosine = np.maximum(np.cos(np.radians(points[:, 0])), _LEAST_COSINE)
            latitude_rate = northward[start, lead, site]
            longitude_rate = eastward[start, lead, site] / cosine
            return np.column_stack([latitude_rate, longitude_rate])

        return wind

    return wind_of_start


def _degrees_per_hour(component: xr.DataArray, to_metres_per_second: float, matched: Matched) -> Array:
    """Return a component's ``(start, lead, site)`` mean in degrees of arc an hour, or 0 if missing."""
    mean = moments(matched.forecast(component))[0]
    metres_per_hour = np.nan_to_num(mean) * to_metres_per_second * HOUR
    return np.asarray(np.degrees(metres_per_hour / EARTH_RADIUS))
