"""What physics asks of a forecast after MOS or an update, beyond each variable's own bounds."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from forerun.arrays import Array, Mask
from forerun.errors import InputError
from forerun.real.forecast.quantities import surface_variable
from forerun.units.physical import conversion


class _Limit(NamedTuple):
    """A quantity that may not pass another in any member, and is set to that other where it does.

    Attributes:
        limited: The quantity that gives way.
        limiting: The quantity that stays as it is.
        is_ceiling: Whether the limiting one is the upper of the two.
    """

    limited: str
    limiting: str
    is_ceiling: bool


_LIMITS = (
    _Limit(limited="d2m", limiting="t2m", is_ceiling=True),
    _Limit(limited="gust", limiting="ws10", is_ceiling=False),
)


def in_order(result: xr.Dataset, given: xr.Dataset, moved: set[str]) -> xr.Dataset:
    """Return a forecast with no dew point above the temperature, and no gust newly below the wind.

    Args:
        result: The forecast after MOS or an update. It is changed in place.
        given: The forecast before.
        moved: The variables that were changed. A pair of which neither was is left alone.
    """
    for limit in _LIMITS:
        limited = surface_variable(result, limit.limited)
        limiting = surface_variable(result, limit.limiting)
        if limited is None or limiting is None or not moved & {limited, limiting}:
            continue
        limited_units = result[limited].attrs.get("units", "")
        limiting_units = result[limiting].attrs.get("units", "")
        try:
            factor, offset = conversion(limiting_units, limited_units)
        except InputError:
            continue
        values = result[limited].variable
        bound = (result[limiting].variable * factor + offset).astype(values.dtype)
        if limit.is_ceiling:
            beyond = values > bound
        else:
            # A model's own gust may be below its wind. So a gust is raised only where it was not below the
            # wind in the given forecast.
            given_values = _chunked_like(given[limited].variable, values)
            given_bound = _chunked_like(given[limiting].variable, values) * factor + offset
            beyond = (values < bound) & (given_values >= given_bound)
        mended = np.where(beyond.data, bound.data, values.data)
        result[limited] = result[limited].copy(deep=False, data=mended)
    return result


def _chunked_like(variable: xr.Variable, other: xr.Variable) -> xr.Variable:
    """Return a variable in the Dask chunks of another, if that has any, so that it too is read in blocks."""
    return variable.chunk(other.chunksizes) if other.chunks else variable


def fade(prior: Array, moved: Array, spread: float, free: Mask) -> None:
    """Scale back, in place, an update's change to amounts where the members hardly differ.

    With the range r of the prior members at a lead and place, moved ← prior + min(r / spread, 1) (moved −
    prior). Where every member is zero, as sunshine is at night, all of the change is taken back.

    Args:
        prior: ``(lead, member, place)`` amounts before the update.
        moved: The same amounts after it.
        spread: Where the members' range is at least this, in the amounts' units, the whole change is kept.
        free: ``(lead,)``, the leads that keep their whole change in any case.
    """
    largest = np.fmax.reduce(prior, axis=1)
    member_range = largest - np.fmin.reduce(prior, axis=1)
    proportion = member_range / (spread or 1)
    kept_share = np.where(member_range < spread, proportion, largest > 0)
    kept_share[free] = 1
    moved[:] = prior + kept_share[:, None] * (moved - prior)


def never_falling(totals: Array) -> Array:
    """Return ``(start, lead, ...)`` totals, each raised to the largest before it. Missing ones stay so."""
    return np.where(np.isnan(totals), totals, np.fmax.accumulate(totals, axis=1))
