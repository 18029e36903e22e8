"""What the regression at sites predicts for a forecast, and how that moves its members."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from forerun.arrays import Array, Indices, Mask
from forerun.preemptive.at_sites.members import coupled_members
from forerun.preemptive.at_sites.regression import SitePrediction, SiteRegression
from forerun.preemptive.at_sites.series import SiteCases, SiteSeries
from forerun.real.forecast.blocks import ForecastBlock, slices
from forerun.real.forecast.places import Places

# So many cases are predicted together. Each holds some hundreds of numbers meanwhile.
_CASES_AT_ONCE = 20_000
# So many places have their distances from all stations in memory together.
_PLACES_AT_ONCE = 2_000


@dataclass(frozen=True, eq=False)
class SiteCorrection:
    """The regression's prediction for one variable.

    Attributes:
        regression: What made it.
        cases: Those of the series that were predicted.
        start: ``(case,)``: the position among the forecast's own starts.
        lead: Likewise, among its leads.
        place: And among its places.
        predicted: For each case.
        share: ``(case,)``: the prediction's weight beside the blended update.
        informants: The other variables that tell of this one, and had reports.
    """

    regression: SiteRegression
    cases: SiteCases
    start: Indices
    lead: Indices
    place: Indices
    predicted: SitePrediction
    share: Array
    informants: tuple[str, ...]

    def move(self, values: Array, block: ForecastBlock, low: Array, high: Array) -> None:
        """Move a block's ``(start, lead, member, place)`` values in place, within ``(place,)`` bounds.

        The block has all leads, and the blended update has moved it already.
        """
        in_starts = (self.start >= block.starts.start) & (self.start < block.starts.stop)
        in_block = np.flatnonzero(
            in_starts & (self.place >= block.places.start) & (self.place < block.places.stop)
        )
        for first in range(0, len(in_block), _CASES_AT_ONCE):
            some = in_block[first : first + _CASES_AT_ONCE]
            place = self.place[some]
            where = (
                self.start[some] - block.starts.start,
                self.lead[some],
                slice(None),
                place - block.places.start,
            )
            blended = values[where].astype(float)
            nearest_gap = np.abs(self.cases.gap[some, None] - self.regression.gaps).argmin(axis=1)
            predicted = SitePrediction(self.predicted.mean[some], self.predicted.size[some])
            shapes = self.regression.shapes[nearest_gap]
            coupled = coupled_members(blended, predicted, shapes, low[place], high[place])
            values[where] = blended + self.share[some, None] * (coupled - blended)

    def carry(
        self, values: Array, block: ForecastBlock, places: Places, blended_means: Callable[[Indices], Array]
    ) -> None:
        """Move in place those of a block's values that have no prediction of their own, as ``carrying`` says.

        Args:
            values: ``(start, lead, member, place)``, at all leads.
            block: Which they are.
            places: All the forecast's.
            blended_means: Gives the ``(start, lead, place)`` means of the blended update at any of those.
        """
        carrying = self.regression.carrying
        in_starts = np.flatnonzero((self.start >= block.starts.start) & (self.start < block.starts.stop))
        if carrying is None or not places.located or not len(in_starts):
            return
        start = self.start[in_starts] - block.starts.start
        lead = self.lead[in_starts]
        is_predicted = np.zeros((*values.shape[:2], len(places.points)), bool)
        is_predicted[start, lead, self.place[in_starts]] = True
        # A place's own reports have moved it up to its first predicted lead, and none is carried there.
        is_open = ~np.asarray(is_predicted[..., block.places].any(axis=1))
        others = np.flatnonzero(is_open.any(axis=0))
        if not len(others):
            return

        stations, station = np.unique(self.place[in_starts], return_inverse=True)
        corrections = np.full((*values.shape[:2], len(stations)), np.nan)
        corrections[start, lead, station] = self.predicted.mean[in_starts]
        corrections -= blended_means(stations)
        points = places.points[block.places]
        for some in slices(len(others), _PLACES_AT_ONCE):
            place = others[some]
            moves = carrying.moves(
                corrections, places.geometry.distance(points[place], places.points[stations])
            )
            values[..., place] += (moves * is_open[:, None, place])[:, :, None].astype(values.dtype)


@dataclass(frozen=True, eq=False)
class ForecastPositions:
    """Where a forecast's own starts, leads and places stand in its series.

    Attributes:
        starts: ``(start,)`` positions among the series' starts, which may have past ones too.
        leads: ``(lead,)`` ticks.
        sites: ``(place,)`` sites, or −1.
        located: Whether the places have positions.
    """

    starts: Indices
    leads: Indices
    sites: Indices
    located: bool


def predict_at_sites(
    regression: SiteRegression,
    own: SiteSeries,
    others: Mapping[str, SiteSeries],
    positions: ForecastPositions,
    has_blended_update: Mask,
) -> SiteCorrection | None:
    """Return the prediction for every lead after a site's newest report, or None if there is no such lead.

    ``has_blended_update`` marks the forecast's starts that have one to weigh the prediction against.
    """
    report_hours = _report_hours(regression, own, others, positions)
    now = np.where(np.isfinite(report_hours), np.arange(len(own.hours))[:, None], -1).max(axis=1)
    newest = np.take_along_axis(report_hours, np.maximum(now, 0)[:, None], axis=1)
    gap = own.hours[positions.leads, None] - newest

    on_leads = np.ix_(positions.starts, positions.leads)
    # The lead of the report itself is the blended update's, unless the report is of another variable or site.
    is_ahead = (gap > 0) | ((gap == 0) & np.isnan(own.errors[on_leads]))
    # Where all members agree, as on the sun at night, there is nothing to correct.
    wanted = is_ahead & (gap <= regression.longest_gap) & (own.spread[on_leads] > 0)
    start, lead, site = np.nonzero(wanted)
    if not len(start):
        return None
    cases = SiteCases(positions.starts[start], site, now[start, site], positions.leads[lead], gap[wanted])
    parts = [regression.predict(own, others, cases.take(some)) for some in slices(len(cases), _CASES_AT_ONCE)]

    place_of_site = np.full(own.mean.shape[2], -1)
    place_of_site[positions.sites[positions.sites >= 0]] = np.flatnonzero(positions.sites >= 0)
    # Between the leads the blended update is much the weaker, and its weight was not measured there.
    has_rival = has_blended_update[start] & np.isin(cases.now, positions.leads)
    return SiteCorrection(
        regression=regression,
        cases=cases,
        start=start,
        lead=lead,
        place=place_of_site[site],
        predicted=SitePrediction(*(np.concatenate(each) for each in zip(*parts, strict=True))),
        share=np.where(has_rival, np.interp(cases.gap, regression.gaps, regression.shares), 1),
        informants=tuple(
            name
            for name in regression.informants
            if name in others and np.isfinite(others[name].errors).any()
        ),
    )


def _report_hours(
    regression: SiteRegression,
    own: SiteSeries,
    others: Mapping[str, SiteSeries],
    positions: ForecastPositions,
) -> Array:
    """Return ``(start, tick, site)``: the hours of the report that the regression could start from, or NaN.

    That is the site's own, or else one of a variable that tells of it. Without positions the covariance
    cannot reach a silent site, and a neighbour's report serves too.
    """

    def hours_of(series: SiteSeries) -> Array:
        reported = np.isfinite(series.errors[positions.starts])
        return np.where(reported, series.hours[:, None] - series.ages[positions.starts], np.nan)

    own_hours = hours_of(own)
    hours = own_hours
    for name in regression.informants:
        if name in others:
            hours = np.where(np.isnan(hours), hours_of(others[name]), hours)
    if not positions.located:
        alike = regression.layout.alike
        for sites, weights in zip(alike.sites.T, alike.weights.T, strict=True):
            hours = np.where(np.isnan(hours) & (weights > 0), own_hours[..., sites], hours)
    return hours
