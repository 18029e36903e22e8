"""A forecast's variable at some sites: interpolated, and brought to their heights."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.covariance.moments import moments
from forerun.observing.operators import Interpolation
from forerun.real.forecast.blocks import columns
from forerun.real.forecast.heights import (
    height_gradient,
    is_surface_pressure,
    pressure_factor,
    standard_temperature,
)
from forerun.real.forecast.places import Descent, Sites
from forerun.real.forecast.quantities import is_direction
from forerun.units.physical import conversion, convertible

PlaceAdjustment = Callable[[Array, Indices], Array]
"""Takes ``(start, lead, member, place)`` values and those places' numbers, and returns corrected values."""


def at_sites(array: xr.DataArray, sites: Sites, adjust: PlaceAdjustment | None = None) -> Array:
    """Return a variable's ``(start, lead, member, site)`` values. Only the places around the sites are kept.

    ``adjust`` corrects the values of those places, before they are interpolated.
    """
    operator = sites.operator
    if is_direction(array):  # which cannot be averaged
        operator = Interpolation.at(operator.nearest, operator.size)
    values = _interpolated(array, operator, adjust)
    if sites.descent is not None:
        _descend(values, array, sites.operator, sites.descent)
    if sites.own_part is not None:
        values = sites.own_part(values, array)
    return values


def _interpolated(array: xr.DataArray, operator: Interpolation, adjust: PlaceAdjustment | None) -> Array:
    places, among_places = np.unique(operator.indices, return_inverse=True)
    values = columns(array, places)
    if adjust is not None:
        values = adjust(values, places)
    weights = operator.weights.astype(values.dtype)
    return replace(operator, indices=among_places.reshape(weights.shape), weights=weights, size=len(places))(
        values
    )


def _descend(values: Array, array: xr.DataArray, operator: Interpolation, descent: Descent) -> None:
    """Bring ``(start, lead, member, site)`` values from the model's ground to the sites', in place."""
    gradient = height_gradient(array)
    if gradient:
        values -= (gradient * descent.depths).astype(values.dtype)
    elif is_surface_pressure(array):
        temperature = _temperature(array, operator, descent)
        values *= pressure_factor(descent.depths, temperature)[..., None, :].astype(values.dtype)


def _temperature(pressure: xr.DataArray, operator: Interpolation, descent: Descent) -> Array:
    """Return the mean temperature in K at the model's ground, which broadcasts to ``(start, lead, site)``."""
    standard = standard_temperature(np.nan_to_num(descent.model_elevations))
    temperature = descent.temperature
    if temperature is None or not convertible(str(temperature.attrs.get("units", "")), "K"):
        return standard
    times = {axis: pressure[axis].to_numpy() for axis in ("init", "lead")}
    if not all(np.isin(wanted, temperature[axis]).all() for axis, wanted in times.items()):
        return standard
    factor, offset = conversion(temperature.attrs["units"], "K")
    mean, _ = moments(_interpolated(temperature.sel(times), operator, adjust=None))
    return np.where(np.isnan(mean), standard, factor * mean + offset)
