"""A forecast's variable at some sites."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.real.forecast.blocks import columns
from forerun.real.forecast.places import Sites

PlaceAdjustment = Callable[[Array, Indices], Array]
"""Takes ``(start, lead, member, place)`` values and those places' numbers, and returns corrected values."""


def at_sites(array: xr.DataArray, sites: Sites, adjust: PlaceAdjustment | None = None) -> Array:
    """Return a variable's ``(start, lead, member, site)`` values. Only the places around the sites are kept.

    ``adjust`` corrects the values of those places, before they are interpolated.
    """
    places, among_places = np.unique(sites.operator.indices, return_inverse=True)
    values = columns(array, places)
    if adjust is not None:
        values = adjust(values, places)
    weights = sites.operator.weights.astype(values.dtype)
    operator = replace(
        sites.operator, indices=among_places.reshape(weights.shape), weights=weights, size=len(places)
    )
    return operator(values)
