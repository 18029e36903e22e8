"""What the forecast page calls variables and units, for a reader who is no meteorologist."""

import numpy as np
import xarray as xr

from forerun.real.export.statistics import Product
from forerun.real.forecast.levels import other_level
from forerun.real.forecast.periods import is_total, period_lengths
from forerun.real.forecast.quantities import quantity_of
from forerun.real.forecast.retiming import over_periods
from forerun.units.physical import known_unit

# By the first name of each quantity.
_LABELS = {
    "t2m": "Temperature",
    "d2m": "Dew point",
    "ws10": "Wind speed",
    "gust": "Gusts",
    "msl": "Pressure at sea level",
    "rh": "Relative humidity",
    "tcc": "Cloud cover",
    "tp": "Precipitation",
    "ssrd": "Solar radiation",
    "sund": "Sunshine",
}
_ADJECTIVES = {"maximum": "highest", "minimum": "lowest", "mean": "mean", "sum": "total"}
_UNITS = {
    "degC": "°C",
    "degF": "°F",
    "kelvin": "K",
    "m/s": "m/s",
    "km/h": "km/h",
    "knot": "kt",
    "mile/hour": "mph",
    "percent": "%",
    "mm": "mm",
    "inch": "in",
    "W/m**2": "W/m²",
    "dimensionless": "",
}


def readable_units(units: str) -> str:
    """Return such as ``°C`` for ``degC``. Unknown units stay as they are."""
    return _UNITS.get(known_unit(units) or "", units)


def page_label(product: Product, source: xr.DataArray) -> str:
    """Return a heading such as ``Temperature`` or ``Temperature, highest``."""
    first_name, _, _ = quantity_of(source).names.partition(" ")
    label = str(source.attrs.get("long_name", source.name))
    if first_name in _LABELS:
        level = other_level(source)
        label = f"{_LABELS[first_name]} at {level}" if level else _LABELS[first_name]
    if product.derived is None:
        return label
    return f"{label}, {_ADJECTIVES[product.derived.derivation.how]}"


def page_description(product: Product) -> str:
    """Return what a value covers, such as ``the sum over the 6 h up to each time``. Empty at an instant."""
    if product.derived is not None:
        derivation = product.derived.derivation
        if " per " in product.array.attrs["long_name"]:  # The step of an amount must be told.
            return f"the {product.array.attrs['long_name']}"
        return f"over {derivation.window}"
    periods = product.periods
    if periods is None or not over_periods(product.array):
        return ""
    if is_total(product.array):
        return "the total since the forecast's start"
    lengths = np.unique(period_lengths(periods).round(2))
    hours = " or ".join(f"{length:g}" for length in lengths if length > 0)
    return f"the {product.statistic} over the {hours} h up to each time" if hours else ""
