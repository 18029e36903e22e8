"""Lay an updated forecast on leads at another step, and draw the new leads to the stations' reports.

The update is solved on the forecast's own leads, for which it was trained. A curve between them misses the
reports there. As in a Brownian bridge, that miss r is known at each report, is zero on the own leads without
one, and runs straight between. So does the weight w, which is nearly 1 at a report. A member x becomes

    x̄ + r + √(1 − w²) (s / σ) (x − x̄),

where x̄ and σ are the members' mean and spread, and s is the larger of σ and the spread at the next own lead.
So the spread is small at a report, and soon grows to what the update gave the next lead.

A place without reports gets the stations' misses by simple kriging, with the covariance in space of the
update's past errors. Its spread stays as it is.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.covariance.moments import moments
from forerun.covariance.taper import gaspari_cohn
from forerun.preemptive.blended.past_errors import PastErrors
from forerun.real.forecast.blocks import Change, ForecastBlock, changed, columns, lead_hours, slices
from forerun.real.forecast.every import at_every, in_order_between_leads
from forerun.real.forecast.places import Places
from forerun.real.forecast.quantities import is_direction
from forerun.real.forecast.retiming import over_periods
from forerun.real.update.variable import UpdatedVariable

# This leaves a seventh of the spread at a report, for the report's own error.
_WEIGHT_AT_REPORT = 0.99
# In the kriging at least this share of a miss is the station's own. It keeps the weights from swinging.
_LEAST_OWN_SHARE = 0.2
# So many places have their covariances with all stations in memory together.
_PLACES_AT_ONCE = 2_000


def updated_at_every(updated: xr.Dataset, every: str, variables: Mapping[str, UpdatedVariable]) -> xr.Dataset:
    """Return an update's result on leads at a step such as ``1h``. Its own leads keep their values."""
    bounds = {name: (each.bounds.low, each.bounds.high) for name, each in variables.items()}
    result = at_every(updated, every, bounds)
    changes: dict[str, Change] = {
        name: partial(_drawn_to_reports, variable, result[name])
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


def _drawn_to_reports(
    variable: UpdatedVariable, array: xr.DataArray, values: Array, block: ForecastBlock
) -> Array:
    """Return a block's ``(start, lead, member, place)`` values of ``array``, after the reports."""
    matched = variable.matched
    assert matched is not None
    result = values.copy()
    hours = lead_hours(array)
    starts = array["init"].to_numpy()
    own_places = np.arange(block.places.start, block.places.stop)
    for start in range(block.starts.start, block.starts.stop):
        rows = variable.believed_rows.get(start, np.zeros(0, int))
        if not len(rows):
            continue
        reported = (matched.times[rows] - starts[start]) / np.timedelta64(1, "h")
        stations, station = np.unique(matched.sites.numbers[matched.site[rows]], return_inverse=True)
        members = result[start - block.starts.start]
        is_in_block = np.isin(stations, own_places)
        at_stations = (
            members[..., stations - block.places.start]
            if is_in_block.all()
            else columns(array.isel(init=[start]), stations)[0]
        )
        misses = np.empty((len(hours), len(stations)))
        for number in range(len(stations)):
            own = station == number
            misses[:, number] = _draw(
                at_stations[..., number], hours, variable.hours, reported[own], matched.values[rows[own]]
            )
        members[..., stations[is_in_block] - block.places.start] = at_stations[..., is_in_block]

        others = np.setdiff1d(own_places, stations)
        if len(others) and start in variable.inputs:
            moves = _kriged(
                np.nan_to_num(misses), variable.inputs[start].update.past, variable.places, stations, others
            )
            has_spread = moments(members[..., others - block.places.start])[1] > 0
            members[..., others - block.places.start] += (moves * has_spread)[:, None].astype(members.dtype)
    variable.bounds.clip(result, block.places)
    is_own = np.isin(hours, variable.hours)
    result[:, is_own] = values[:, is_own]
    return result


def _draw(members: Array, hours: Array, own_leads: Array, reported: Array, values: Array) -> Array:
    """Move one station's ``(hour, member)`` values in place to its reports, and return the misses r."""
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
    return np.asarray(miss)


def _kriged(misses: Array, past: PastErrors, places: Places, stations: Indices, others: Indices) -> Array:
    """Return the ``(hour, other place)`` misses to expect from the ``(hour, station)`` ones."""
    variances = np.einsum("kll->k", past.pooled)
    shares = variances / variances.sum()

    def shared(some: Indices) -> Array:
        distances = places.geometry.distance(places.points[stations], places.points[some])
        scales = [
            share * gaspari_cohn(distances, radius)
            for share, radius in zip(shares, past.radii, strict=True)
            if radius
        ]
        return np.asarray(sum(scales, np.zeros(distances.shape)))

    own_share = max(shares[past.radii == 0].sum(), _LEAST_OWN_SHARE)
    weights = np.linalg.solve(shared(stations) + own_share * np.eye(len(stations)), misses.T).T
    return np.hstack([weights @ shared(others[some]) for some in slices(len(others), _PLACES_AT_ONCE)])
