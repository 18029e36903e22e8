"""Past forecasts beside what was observed, to learn from."""

from dataclasses import dataclass
from math import ceil, prod

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.covariance.moments import moments
from forerun.formats.tables.table import ObservationTable
from forerun.progress import note
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.history import is_analysed
from forerun.real.forecast.places import Places
from forerun.real.matching.observed import Matched, Outcomes
from forerun.real.matching.pairs import paired_rows
from forerun.real.matching.quality import screened
from forerun.real.matching.rejections import NOT_NEEDED

MOST_VALUES = 2**27
"""The most forecast values of a variable that training holds: 512 MiB in single precision."""
FEWEST_PAIRS = 20
"""Nothing is learned from fewer pairs of a forecast and an observation, since a fit would follow chance."""


@dataclass(frozen=True, eq=False)
class Paired:
    """One variable's archive at the observed sites.

    Attributes:
        archive: All variables, at all starts.
        forecasts: The same at the starts that are paired.
        array: This variable of them.
        places: The forecasts' places.
        table: The variable's rows, with those between the leads.
        matched: Its observations at the leads.
        members: ``(start, lead, member, site)``.
        observed: ``(start, lead, site)``, NaN where there is no observation or a gross error.
    """

    archive: xr.Dataset
    forecasts: xr.Dataset
    array: xr.DataArray
    places: Places
    table: ObservationTable
    matched: Matched
    members: Array
    observed: Array


def pair(archive: xr.Dataset, name: str, places: Places, table: ObservationTable, matched: Matched) -> Paired:
    """Return a variable's archive at the sites: the starts that have an observation, thinned if too many."""
    rows, times = paired_rows(archive[name], matched)
    time_is_observed = np.asarray((rows >= 0).any(axis=1))
    observed_starts = np.flatnonzero(time_is_observed[times].any(axis=1))
    starts = _thinned(observed_starts, archive[name], matched)
    forecasts = archive.isel(init=starts)
    members = matched.forecast(forecasts[name])
    outcomes = Outcomes(matched, NOT_NEEDED)
    observed = screened(matched, rows[times[starts]], mean=moments(members)[0], outcomes=outcomes)
    outcomes.close()
    if is_analysed(archive[name]):  # an analysis has seen the reports of its time, which cannot judge it
        observed[:, lead_hours(archive[name]) == 0] = np.nan
    if not places.is_grid:
        # A station whose every report is rejected must get what a place without a station gets.
        is_broken = np.isin(matched.stations, matched.tally.rejections()["station"].unique())
        is_broken &= np.isnan(observed).all(axis=(0, 1))
        if is_broken.any() and not is_broken.all():
            matched = matched.at_stations(~is_broken)
            members = members[..., ~is_broken]
            observed = observed[..., ~is_broken]
    return Paired(
        archive=archive,
        forecasts=forecasts,
        array=forecasts[name],
        places=places,
        table=table,
        matched=matched,
        members=members,
        observed=observed,
    )


def _thinned(starts: Indices, array: xr.DataArray, matched: Matched) -> Indices:
    """Return evenly spaced starts, so few that their values around the sites are within ``MOST_VALUES``."""
    values_per_start = prod(array.shape[1:3]) * matched.sites.operator.indices.size
    fewer = evenly_spaced(starts, values_per_start)
    if len(fewer) < len(starts):
        note(f"{array.name}: the archive is large, and {len(fewer)} evenly spaced starts are used.")
    return fewer


def evenly_spaced(starts: Indices, values_per_start: int) -> Indices:
    """Return some of the starts, so few that their values are within ``MOST_VALUES``."""
    stride = max(ceil(len(starts) * values_per_start / MOST_VALUES), 1)
    if stride % 2 == 0:  # with two or four starts a day, an even stride would never pick some of their hours
        stride += 1
    return starts[::stride]
