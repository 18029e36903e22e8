"""Persistence of the last error: the simplest use of new observations, and so the baseline of an update.

With y a site's newest observation up to the cut-off, and x̄ the raw ensemble's mean at that time, every
member x at each later lead becomes

    x + (y − x̄),

clipped to the variable's physical bounds. For an amount such as rain the error is taken per hour, and each
later step gets it times its own length.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.covariance.moments import ensemble_mean
from forerun.formats.tables.table import ObservationTable
from forerun.progress import quietly
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.periods import in_steps, is_total, own_periods, statistic, steps
from forerun.real.forecast.places import Places
from forerun.real.matching.observed import Matched, Outcomes
from forerun.real.matching.pairs import NOT_AT_A_LEAD, near_a_lead, paired_rows
from forerun.real.matching.quality import screened
from forerun.real.matching.rejections import NOT_NEEDED
from forerun.real.matching.rows import match
from forerun.real.matching.series_checks import without_plain_faults
from forerun.real.verify.aligned import AlignedForecast

LAST_ERROR = "raw_plus_last_error"
"""The baseline's name among the methods that are scored."""


class LastError:
    """Adds to a raw forecast its newest error up to a cut-off, at each site that is scored."""

    def __init__(
        self,
        raw: AlignedForecast,
        *,
        reference: xr.DataArray,
        places: Places,
        rows: ObservationTable,
        scored: Matched,
        cutoff: np.timedelta64,
    ) -> None:
        """Match the observations of the leads up to the cut-off.

        Args:
            raw: The forecast to correct.
            reference: The forecast to which observations are matched.
            places: The reference's.
            rows: All observations of the variable.
            scored: Those beyond the cut-off, whose sites and periods are the ones to give.
            cutoff: The last lead at which an observation is known.
        """
        self._raw = raw
        self._reference = reference
        self._scored = scored
        self._cutoff = cutoff
        self._early_leads = int((reference["lead"].to_numpy() <= cutoff).sum())
        early = reference.isel(lead=slice(self._early_leads))
        with quietly():
            known = match(
                reference, places, rows, {NOT_AT_A_LEAD: near_a_lead(early)}, purpose="verify steps"
            )
        self._known = _at_sites_of(scored, without_plain_faults(known), places)
        self._row_at, self._time_of_case = paired_rows(early, self._known)

    def corrected(self, members: Array, starts: slice) -> Array:
        """Return the raw ``(start, lead, member, site)`` members of some starts, with the error added."""
        reference = self._reference
        later = slice(self._early_leads, None)
        scored_periods = self._scored.spans(lead_hours(reference))
        # A total that is scored as a total is corrected step by step, so that it never falls.
        by_steps = is_total(reference) and np.array_equal(
            scored_periods, own_periods(reference), equal_nan=True
        )
        error = self._newest_errors(starts)[:, None, None]
        if statistic(reference) == "sum":
            periods = steps(reference) if by_steps else scored_periods
            period_hours = np.diff(periods)[later, :, None]
            error = error * period_hours

        def add_error(values: Array) -> Array:
            values[:, later] = np.clip(values[:, later] + error, *self._scored.quantity.bounds)
            return values

        if by_steps:
            return in_steps(members, add_error)
        return add_error(members.copy())

    def _newest_errors(self, starts: slice) -> Array:
        """Return y − x̄ by ``(start, site)``, per hour for an amount, and 0 where nothing was observed."""
        known = self._known
        rows = self._rows_in_time(starts)
        # One lead more is read, since a first period that is not stated is as long as the gap to the next.
        members = self._raw.members(known, starts, leads=slice(self._early_leads + 1))
        mean = ensemble_mean(members[:, : self._early_leads])
        observed = screened(known, rows, mean, Outcomes(known, NOT_NEEDED))
        errors = observed - mean
        if statistic(self._reference) == "sum":
            errors /= np.append(known.lengths, np.nan)[rows]
        # ``argmax`` finds the first known error, counting back from the cut-off.
        leads_back = np.isfinite(errors)[:, ::-1].argmax(axis=1, keepdims=True)
        newest_lead = self._early_leads - 1 - leads_back
        return np.nan_to_num(np.take_along_axis(errors, newest_lead, axis=1)[:, 0])

    def _rows_in_time(self, starts: slice) -> Indices:
        """Return the observation of each ``(start, early lead, site)``, or −1 if none came by the cut-off.

        A report that is paired with the lead of the cut-off may have been made some minutes after it.
        """
        rows = self._row_at[self._time_of_case[starts]]
        deadlines = self._reference["init"].to_numpy()[starts, None, None] + self._cutoff
        # The time that is appended serves the rows of −1, which stay −1 whatever it is.
        times = np.append(self._known.times, deadlines.min())[rows]
        return np.where(times <= deadlines, rows, -1)


def _at_sites_of(scored: Matched, known: Matched, places: Places) -> Matched:
    """Return the ``known`` observations that lie at the ``scored`` sites, numbered as those sites are."""
    scored_site = _site_keys(scored, places).get_indexer(_site_keys(known, places))[known.site]
    is_scored = scored_site >= 0
    kept = known.keep(is_scored, NOT_NEEDED)
    return replace(kept, sites=scored.sites, stations=scored.stations, site=scored_site[is_scored])


def _site_keys(matched: Matched, places: Places) -> pd.Index:
    """Return what identifies each site in any matching: its position on a grid, or its station's number."""
    if places.is_grid:
        keys = [tuple(point) for point in matched.sites.points.tolist()]
    else:
        keys = matched.sites.numbers.tolist()
    return pd.Index(keys, tupleize_cols=False)
