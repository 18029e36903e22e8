"""Tell a depth of snow from the water that it holds. Both are lengths, and one is about ten times the other.

No density is assumed, since that of fresh snow ranges from 50 to 200 kg/m³, and that of old snow up to 500.
The user gives one through the units: a centimetre of snow at 100 kg/m³ is ``1 kg/m2``.
"""

import re
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.options import Option
from forerun.progress import note
from forerun.real.forecast.vocabulary import description_of
from forerun.units.physical import conversion, convertible, split_units

_Measure = Literal["depth of snow", "water equivalent"]

_SNOW = re.compile(r"snow|^(sf|sd|sde|snod|snowh|swe|weasd)\b", re.IGNORECASE)
_HEIGHT_OF_SNOW = re.compile(r"(snow.?(line|level|limit)|snowfall.?(limit|level))", re.IGNORECASE)
_WATER = re.compile(
    r"water|liquid|equiv|(?<![a-z])(lwe|swe|weasd|w\.e\.)(?![a-z])|kg|l/m2|(snow|snowfall)_(amount|flux)",
    re.IGNORECASE,
)
_DEPTH = re.compile(r"depth|thickness|height|(fresh|new|of).?snow|^(sde|snod|snowh)\b", re.IGNORECASE)
# Water is not measured in centimetres. In inches it is, but then seldom called just snow.
_CENTIMETRES = re.compile(r"(?<![a-z])cm", re.IGNORECASE)
_INCHES = re.compile(r"in(ch(es)?)?\b", re.IGNORECASE)
# The advice takes snow to be this many times as deep as its water: 100 kg/m³.
_USUAL_RATIO = 10
# Where a table does not say which it has, values are of the other if they differ by this factor, which lies
# midway between 1 and the usual ratio. The larger must hold this many millimetres on average.
_OTHER_RATIO = 3
_LEAST_MILLIMETRES = 1


def require_same_measure_of_snow(array: xr.DataArray, rows: pd.DataFrame) -> None:
    """Refuse reports of a depth of snow for a forecast of its water equivalent, and the reverse."""
    forecast_measure = _measure_of_forecast(array)
    if forecast_measure is None:
        return
    for header, units in rows[["variable", "units"]].drop_duplicates().itertuples(index=False):
        name, _ = split_units(header)
        observed_measure = _measure(name, units)
        if observed_measure not in (None, forecast_measure):
            raise _mismatch(array, name, units, f"'{header}' is a {observed_measure}")


def require_like_amounts_of_snow(
    array: xr.DataArray, rows: pd.DataFrame, observed: Array, forecast: Array
) -> None:
    """Judge by their values the reports of snow that do not say whether they are of its depth or its water.

    ``observed`` and ``forecast`` are pairs, in the forecast's units.
    """
    forecast_measure = _measure_of_forecast(array)
    own_units = str(array.attrs.get("units", ""))
    if forecast_measure is None or not convertible(own_units, "mm"):
        return
    header, units = rows[["variable", "units"]].iloc[0]
    name, _ = split_units(header)
    is_like_the_forecast = name == array.name and units in ("", own_units)
    if is_like_the_forecast or _measure(name, units) is not None:
        return
    to_millimetres, _ = conversion(own_units, "mm")
    means = [float(np.mean(values)) * to_millimetres for values in (observed, forecast)]
    depth, water = means if forecast_measure == "water equivalent" else means[::-1]
    if depth > max(_OTHER_RATIO * water, _LEAST_MILLIMETRES):
        found = f"'{header}' is {means[0]:.3g} mm on average, where {means[1]:.3g} mm are forecast"
        raise _mismatch(array, name, units, found)
    note(f"{array.name}: '{header}' is taken as a {forecast_measure}, as the forecast is.")


def _measure_of_forecast(array: xr.DataArray) -> _Measure | None:
    description = description_of(array)
    if not _SNOW.search(description) or _HEIGHT_OF_SNOW.search(description):
        return None
    units = str(array.attrs.get("units", ""))
    if not (convertible(units, "mm") or convertible(units, "mm/h")):
        return None
    # CF's thickness_of_snowfall_amount is a depth, and its snowfall_amount a mass.
    return _measure(re.sub(r"(?<!lwe_)thickness_of_\w+", "thickness", description), units)


def _measure(description: str, units: str) -> _Measure | None:
    """Return what a description and its units say that snow is measured as, or None. The units go first."""
    if _WATER.search(units):
        return "water equivalent"
    if "snow" in units:
        return "depth of snow"
    if _WATER.search(description):
        return "water equivalent"
    is_snow_in_inches = _INCHES.match(units) and "snow" in description.lower()
    if _DEPTH.search(description) or _CENTIMETRES.search(units) or is_snow_in_inches:
        return "depth of snow"
    return None


def _mismatch(array: xr.DataArray, column: str, units: str, found: str) -> InputError:
    """Return the error for a column that is measured otherwise than the forecast, with units that mend it."""
    is_rate = convertible(units, "mm/h")
    plain_units = "mm/h" if is_rate else "mm"
    millimetres = conversion(units, plain_units)[0] if convertible(units, plain_units) else 1.0
    forecast_measure = _measure_of_forecast(array)
    if forecast_measure == "water equivalent":
        by_density = f"{millimetres / _USUAL_RATIO:g} {plain_units} of water"
        as_they_are = f"{millimetres:g} {plain_units} of water"
    else:
        by_density = f"{millimetres * _USUAL_RATIO:g} {plain_units} of snow"
        as_they_are = f"{millimetres:g} {plain_units} of snow"
    return InputError(
        f"{found}, and the forecast's {array.name} is a {forecast_measure}. Say what 1 in the table stands "
        "for: ",
        Option("units", {column: by_density}),
        f" if snow is {_USUAL_RATIO} times as deep as its water, or ",
        Option("units", {column: as_they_are}),
        f" if the table has a {forecast_measure} after all",
    )
