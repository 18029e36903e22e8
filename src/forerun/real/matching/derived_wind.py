"""Observe a wind's components through its speed and direction, or its speed through its components.

The direction θ is that from which the wind blows, in degrees clockwise from north. So with the speed s,

    u = −s sin θ,    v = −s cos θ,    s = √(u² + v²).
"""

from collections.abc import Iterable
from functools import cache

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Array
from forerun.formats.gridded.periods import statistic_of
from forerun.formats.names import name_key
from forerun.progress import note
from forerun.real.forecast.levels import AT_10M, level_of, other_surface
from forerun.real.forecast.vocabulary import listed_quantity, usual_names
from forerun.real.forecast.winds import DIRECTION_AT_10M
from forerun.real.matching.headers import HeaderIndex
from forerun.units.physical import conversion

# Two rows are of one report if they agree in all columns but these.
_OF_THE_VALUE = ("variable", "value", "units", "period")
# Components are rounded to this many decimals, so that a wind from due south has a u of exactly 0.
_DECIMALS = 9


def derived_wind(index: HeaderIndex, array: xr.DataArray) -> pd.DataFrame | None:
    """Return rows that observe a forecast's wind, or None if it is no wind or cannot be derived."""
    quantity = listed_quantity(array)
    if quantity is None or statistic_of(array.attrs) in ("maximum", "minimum"):
        return None
    names = set(quantity.names.split())
    if names & usual_names("u10"):
        return _component(index, array, np.sin)
    if names & usual_names("v10"):
        return _component(index, array, np.cos)
    if names & usual_names("ws10"):
        return _speed(index, array)
    return None


def _component(index: HeaderIndex, array: xr.DataArray, projection: np.ufunc) -> pd.DataFrame | None:
    """Return rows of −s sin θ or −s cos θ, for the ``projection`` ``np.sin`` or ``np.cos``."""
    speed_headers = _headers_on_level(index, usual_names("ws10"), array)
    direction_headers = _headers_on_level(index, DIRECTION_AT_10M, array)
    if not speed_headers or not direction_headers:
        return None
    rows = _joined(index.rows("wind_speed", speed_headers), index.rows("wind_direction", direction_headers))
    degrees = rows.pop("value_other") * _factors(rows.pop("units_other"), ["degree"] * len(rows))
    # A code such as 990, for a variable wind, is no direction. A calm needs none.
    direction = np.radians(degrees.where(degrees.between(0, 360)))
    speed = rows["value"].where(rows["value"] >= 0)
    component = speed * -projection(direction)
    rows["value"] = component.mask(speed == 0, 0.0).round(_DECIMALS)
    note(f"{array.name} is derived from '{speed_headers[0]}' and '{direction_headers[0]}'.")
    return rows


def _speed(index: HeaderIndex, array: xr.DataArray) -> pd.DataFrame | None:
    """Return rows of √(u² + v²), in the units of u."""
    eastward_headers = _headers_on_level(index, usual_names("u10"), array)
    northward_headers = _headers_on_level(index, usual_names("v10"), array)
    if not eastward_headers or not northward_headers:
        return None
    rows = _joined(index.rows("u10", eastward_headers), index.rows("v10", northward_headers))
    northward = rows.pop("value_other") * _factors(rows.pop("units_other"), rows["units"])
    rows["value"] = np.hypot(rows["value"], northward)
    note(f"{array.name} is derived from '{eastward_headers[0]}' and '{northward_headers[0]}'.")
    return rows


def _headers_on_level(index: HeaderIndex, names: Iterable[str], array: xr.DataArray) -> list[str]:
    """Return the headers that have one of some names on a variable's level, as ``wind_speed_100m`` has."""
    level = level_of(array)
    suffix = name_key(other_surface(array))
    if not suffix and level.units and level != AT_10M:
        suffix = name_key(f"{level.value:g}{level.units}")
    return index.named({name + suffix for name in names})


def _joined(rows: pd.DataFrame, others: pd.DataFrame) -> pd.DataFrame:
    """Return rows with the ``value_other`` and ``units_other`` of the same report among some other rows."""
    keys = [column for column in rows if column not in _OF_THE_VALUE]
    distinct = others[[*keys, "value", "units"]].drop_duplicates()
    return rows.merge(distinct, how="left", on=keys, suffixes=("", "_other"))


def _factors(sources: "pd.Series[str]", targets: Iterable[str]) -> Array:
    """Return the factor from each row's units to its target, or 1 where either is unstated."""

    @cache
    def factor(source: str, target: str) -> float:
        return conversion(source, target)[0] if source and target else 1.0

    pairs = zip(sources.fillna(""), targets, strict=True)
    return np.array([factor(source, target) for source, target in pairs])
