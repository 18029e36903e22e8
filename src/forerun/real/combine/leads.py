"""Lay the runs of a source on the first source's leads.

A run that is a hours old gives the lead t from its own lead t + a.

- A value at an instant is interpolated by a cubic, and kept within the quantity's bounds.
- A sum or a mean is chained to the first source's periods. Where a period ends inside one of the source's
  own, that one is shared out evenly over its hours. So no rain is lost or added.
- A maximum or a minimum is given only where the source's periods tile the wanted one.
"""

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.preemptive.between_leads import at_hours
from forerun.real.combine.variables import Counterpart, time_statistic
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.chaining import over
from forerun.real.forecast.periods import own_periods, seconds
from forerun.real.forecast.quantities import quantity_of
from forerun.real.forecast.sharing import as_amounts, as_means, shared_out
from forerun.units import HOUR


def on_leads(values: Array, counterpart: Counterpart, wanted: xr.DataArray, age: float) -> Array:
    """Return some runs' values on the leads and in the units of ``wanted``, NaN where they give none.

    Args:
        values: ``(run, lead, member, place)``, on the source's own leads and in its units.
        counterpart: The source's variable.
        wanted: The first source's.
        age: The hours from each of these runs to the start that it serves.
    """
    own = counterpart.arrays[0]
    values = values.astype(np.float64) * counterpart.factor + counterpart.offset
    if not (time_statistic(own) and time_statistic(wanted)):
        hours = lead_hours(wanted) + age
        interpolated = at_hours(values, seconds(lead_hours(own)) / HOUR, seconds(hours) / HOUR)
        return np.clip(interpolated, *quantity_of(wanted).bounds)

    result = np.full((len(values), wanted.sizes["lead"], *values.shape[2:]), np.nan)
    # A run is chained from the leads that it has itself, whichever the archive's other runs have.
    has_lead = np.isfinite(values).any(axis=(2, 3))
    for pattern in np.unique(has_lead, axis=0):
        runs = (has_lead == pattern).all(axis=1)
        periods = np.where(pattern[:, None], own_periods(own), np.nan)
        result[runs] = _over_periods(values[runs], periods, own, wanted, age)
    return result


def _over_periods(
    values: Array, periods: Array, own: xr.DataArray, wanted: xr.DataArray, age: float
) -> Array:
    """Return ``(run, lead, ...)`` values over the periods of ``wanted``, from those over ``periods``."""
    asked = own_periods(wanted) + age
    how = time_statistic(wanted)
    if how in ("maximum", "minimum"):
        return _extremes(values, periods, asked, how)

    result = shared_out(as_amounts(values, periods, time_statistic(own)), periods, asked)
    if how == "mean":
        result = as_means(result, asked)
    # A difference of two totals may lie a little below zero, by their packing.
    return np.asarray(np.maximum(result, quantity_of(wanted).bounds[0]))


def _extremes(values: Array, periods: Array, asked: Array, how: str) -> Array:
    """Return ``over`` for another number of leads, by laying both sets of periods on one longer axis."""
    gaps = np.full((len(values), len(asked), *values.shape[2:]), np.nan)
    chained = over(
        np.concatenate([values, gaps], axis=1),
        own=np.concatenate([periods, np.full_like(asked, np.nan)]),
        wanted=np.concatenate([np.full_like(periods, np.nan), asked]),
        how=how,
    )
    return chained[:, len(periods) :]
