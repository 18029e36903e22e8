"""Lay an updated forecast on leads at another step, and draw the new leads to the stations' reports.

The update is solved on the forecast's own leads, for which it was trained. A curve between them misses the
reports there. As in a Brownian bridge, that miss r is known at each report, is zero on the own leads without
one, and runs straight between. So does the weight w, which is nearly 1 at a report. A member x becomes

    x̄ + r + √(1 − w²) (s / σ) (x − x̄),

where x̄ and σ are the members' mean and spread, and s is the larger of σ and the spread at the next own lead.
So the spread is small at a report, and soon grows to what the update gave the next lead.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.covariance.moments import moments
from forerun.real.forecast.blocks import Change, ForecastBlock, changed, lead_hours
from forerun.real.forecast.every import at_every, in_order_between_leads
from forerun.real.forecast.quantities import is_direction
from forerun.real.forecast.retiming import over_periods
from forerun.real.update.variable import UpdatedVariable

# This leaves a seventh of the spread at a report, for the report's own error.
_WEIGHT_AT_REPORT = 0.99


def updated_at_every(updated: xr.Dataset, every: str, variables: Mapping[str, UpdatedVariable]) -> xr.Dataset:
    """Return an update's result on leads at a step such as ``1h``. Its own leads keep their values."""
    bounds = {name: (each.bounds.low, each.bounds.high) for name, each in variables.items()}
    result = at_every(updated, every, bounds)
    changes: dict[str, Change] = {
        name: partial(_drawn_to_reports, variable, lead_hours(result))
        for name, variable in variables.items()
        if _has_reports_of_instants(variable)
    }
    if not changes or np.isin(lead_hours(result), lead_hours(updated)).all():
        return result
    return in_order_between_leads(changed(result, changes, "Following the reports of", changes), updated)


def _has_reports_of_instants(variable: UpdatedVariable) -> bool:
    if variable.matched is None or variable.matched.periods is not None or variable.places.is_grid:
        return False
    return not over_periods(variable.array) and not is_direction(variable.array)


def _drawn_to_reports(variable: UpdatedVariable, hours: Array, values: Array, block: ForecastBlock) -> Array:
    """Return a block's ``(start, lead, member, place)`` values, on the new ``hours``, after the reports."""
    matched = variable.matched
    assert matched is not None
    result = values.copy()
    starts = variable.array["init"].to_numpy()
    for start in range(block.starts.start, block.starts.stop):
        rows = variable.believed_rows.get(start, np.zeros(0, int))
        reported = (matched.times[rows] - starts[start]) / np.timedelta64(1, "h")
        places = matched.sites.numbers[matched.site[rows]]
        in_block = (places >= block.places.start) & (places < block.places.stop)
        for place in np.unique(places[in_block]):
            own = places == place
            members = result[start - block.starts.start, :, :, place - block.places.start]
            _draw(members, hours, variable.hours, reported[own], matched.values[rows[own]])
    variable.bounds.clip(result, block.places)
    is_own = np.isin(hours, variable.hours)
    result[:, is_own] = values[:, is_own]
    return result


def _draw(members: Array, hours: Array, own_leads: Array, reported: Array, values: Array) -> None:
    """Move one station's ``(hour, member)`` values in place, given the hours and values of its reports."""
    mean, variance = (each[:, 0] for each in moments(members[..., None]))
    misses = values - np.interp(reported, hours, mean)
    known = np.isfinite(misses)
    # Of equal times the first stays, which is the report's.
    times, first = np.unique(np.append(reported[known], own_leads), return_index=True)
    miss = np.interp(hours, times, np.append(misses[known], np.zeros(len(own_leads)))[first])
    weight = _WEIGHT_AT_REPORT * np.interp(hours, times, first < known.sum())
    next_own_leads = own_leads[np.searchsorted(own_leads, hours).clip(max=len(own_leads) - 1)]
    wanted = (1 - weight**2) * np.fmax(variance, np.interp(next_own_leads, hours, variance))

    # Where all members agree, as on the sun at night, there is nothing to correct.
    moves = (weight > 0) & (variance > 0)
    deviations = members[moves] - mean[moves, None]
    factor = np.sqrt(wanted[moves] / variance[moves])
    members[moves] = (mean + miss)[moves, None] + factor[:, None] * deviations
