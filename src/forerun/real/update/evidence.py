"""From a variable's matched observations to the evidence of each start.

The forecast is interpolated to each observation's time, the checks of ``quality_control`` are applied, and
what earlier updates took in is added.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices, Mask
from forerun.observing.quality.series import Faults
from forerun.preemptive.blended.evidence import Evidence
from forerun.preemptive.blended.transform import PowerTransform
from forerun.real.forecast.blocks import BLOCK_VALUES, lead_hours, slices
from forerun.real.forecast.history import SitesUsed, is_analysed
from forerun.real.forecast.periods import statistic, steps
from forerun.real.forecast.places import Places
from forerun.real.matching.amounts import OTHER_PERIOD
from forerun.real.matching.observed import Matched, Outcomes
from forerun.real.matching.series_checks import upheld_at_sites, witnesses_at
from forerun.real.matching.used import Earlier, History
from forerun.real.mos.calibrator import Calibrator
from forerun.real.update.in_time import at_reports, each_by_itself, one_a_lead
from forerun.real.update.quality_control import (
    CHECKS,
    MOST_OBSERVATIONS,
    StartObservations,
    check_observations,
)
from forerun.real.update.stored_at_sites import TrainedRegression
from forerun.units import HOUR

_ONE_HOUR = np.timedelta64(HOUR, "s")
_ALREADY_USED = "used by an earlier update"
_ASSIMILATED = "taken in by the analysis"
# The members around the sites are read for as many starts as fill a quarter of a block, which leaves room
# for the copies that MOS and the interpolation make.
_COPIES = 4
# The regression at sites reads the older reports. Beside it the blended update takes only so many, or one of
# each site, since its cost goes with their cube.
_MOST_BESIDE_REGRESSION = 1000


def within_leads(array: xr.DataArray, last: float) -> Callable[[np.ndarray], Mask]:
    """Return the test of which times lie between some start's first lead and ``last`` hours."""
    starts = array["init"].to_numpy()
    first_valid = starts + array["lead"].to_numpy()[0]

    def test(times: np.ndarray) -> Mask:
        latest_start = np.searchsorted(first_valid, times, side="right") - 1
        hours = (times - starts[latest_start]) / _ONE_HOUR
        return np.asarray((latest_start >= 0) & (hours <= last))

    return test


class EvidenceGatherer:
    """Collects one variable's evidence. A start's depends on nothing observed after its own cut-off.

    Attributes:
        believed_rows: By the start's position, the numbers of its observations in which no fault was found.
    """

    def __init__(
        self,
        array: xr.DataArray,
        places: Places,
        matched: Matched,
        last_lead: float,
        usual_error: Callable[[Array], Array],
        transform: PowerTransform | None = None,
        *,
        unresolved_share: float | None,
        regression: TrainedRegression | None = None,
        by_the_hour: bool = False,
    ) -> None:
        """Prepare to collect.

        Args:
            array: The variable's forecast.
            places: Its places.
            matched: Its observations.
            last_lead: The cut-off, in hours after each start.
            usual_error: Gives the forecast's usual error at leads in hours, for the gross-error check.
            transform: Is applied to the forecast and the observations, after quality control.
            unresolved_share: As in ``TrainedUpdate``.
            regression: The regression at sites, if one takes all ``believed_rows``. They then count as used.
            by_the_hour: As in ``one_a_lead``.
        """
        self._array = array
        self._places = places
        self._matched = matched
        self._last_lead = last_lead
        self._usual_error = usual_error
        self._transform = transform
        self._unresolved_share = unresolved_share
        self._by_the_hour = by_the_hour
        self._as_in_version_0_1 = unresolved_share is None
        # Beyond the lead at or after a report, one is read in case that is missing, and one for the cubic.
        self._further_leads = 1 if self._as_in_version_0_1 else 2
        self._for_regression = regression is not None
        self._usual_ranges = np.full((len(matched.sites.numbers), 2), np.nan)
        if regression is not None:
            self._usual_ranges = regression.ranges_at(places.stations)[matched.sites.numbers]
        self.believed_rows: dict[int, Indices] = {}
        self._starts = array["init"].to_numpy()
        self._hours = lead_hours(array)
        self._history = History(array, places, matched)
        self._used = np.zeros(len(matched.values), bool)

        self._witnesses = witnesses_at(matched.sites, located=places.located)
        self._faults = matched.found_faults
        reasons = [check.reason for check in CHECKS if check.reason not in Outcomes.SHARED]
        self._outcomes = Outcomes(matched, OTHER_PERIOD, _ASSIMILATED, _ALREADY_USED, *reasons)

        # By lead, the hours of the period that is compared with observations.
        self._period_lengths = np.diff(matched.spans(self._hours))[:, 0]
        # The update works on amounts per step. So an amount over a longer period, and its forecast, are
        # scaled down to the length of one step.
        self._step_shares = np.ones(len(self._hours))
        if matched.periods is not None and statistic(array) == "sum":
            self._step_shares = np.diff(steps(array))[:, 0] / self._period_lengths

    def collect(self, calibrator: Calibrator | None) -> Iterator[tuple[int, Evidence]]:
        """Yield the position and the evidence of each start that has any, and then complete the tally.

        The evidence's ``variance`` is that of the interpolation in time, as a share of the forecast's mean
        squared error. ``UpdatedVariable`` converts it to a variance.
        """
        times = self._matched.times
        first_rows = np.searchsorted(times, self._starts + _as_timedelta(self._hours[0]))
        end_rows = np.searchsorted(times, self._starts + _as_timedelta(self._last_lead), side="right")
        _, lead_count, member_count = self._array.shape[:3]
        values_per_start = lead_count * member_count * max(self._matched.sites.operator.indices.size, 1)
        for group in slices(len(self._starts), BLOCK_VALUES // (_COPIES * values_per_start)):
            starts = group.start + np.flatnonzero(end_rows[group] > first_rows[group])
            if not len(starts):
                continue
            span = slice(starts[0], starts[-1] + 1)
            newest = ((times[end_rows[starts] - 1] - self._starts[starts]) / _ONE_HOUR).max()
            members = self._members_at_sites(span, newest, calibrator)
            for start in starts:
                rows = np.arange(first_rows[start], end_rows[start])
                evidence = self._evidence(start, rows, members[start - span.start])
                if evidence is not None:
                    yield int(start), evidence
        self._outcomes.close()

    def sites_used(self) -> tuple[SitesUsed, ...]:
        """Return the sites and times of what was collected, for the forecast's record."""
        return self._history.spans(self._used)

    def _members_at_sites(self, starts: slice, newest: float, calibrator: Calibrator | None) -> Array:
        """Return calibrated ``(start, lead, member, site)`` members, at the leads up to ``newest`` hours."""
        leads = slice(int(np.searchsorted(self._hours, newest)) + 1 + self._further_leads)
        calibrate = None if calibrator is None else partial(calibrator.at, starts=starts, leads=leads)
        return self._matched.forecast(self._array.isel(init=starts, lead=leads), calibrate)

    def _evidence(self, start: int, rows: Indices, members: Array) -> Evidence | None:
        """Return a start's evidence, from rows of the observations and ``(lead, member, site)`` members."""
        matched = self._matched
        rows = self._fresh_and_comparable(start, rows)
        if not len(rows):
            return None
        hours, lead = self._leads_of(start, rows)
        site = matched.site[rows]
        # A start sees as many leads as it would alone, whichever others were read with it.
        lead_count = len(members) if self._as_in_version_0_1 else lead.max() + 1 + self._further_leads
        leads = self._hours[:lead_count]
        interpolated = at_reports(
            members[: len(leads)], leads, hours, site, cubic=not self._as_in_version_0_1
        )
        forecasts = interpolated.members * self._step_shares[lead]
        values = matched.values[rows] * self._step_shares[lead]
        points = matched.sites.points[site]
        numbers = matched.sites.numbers[site]
        evidence = Evidence.of(forecasts, values, hours, points, numbers)

        observations = StartObservations(
            evidence=evidence,
            site=site,
            times=matched.times[rows],
            faults=self._faults_by_the_cut_off(start, rows, evidence.innovation),
            sensor=matched.sensor,
            witnesses=self._witnesses,
            member_count=np.isfinite(forecasts).sum(axis=0),
            interpolation_error=interpolated.error,
            usual_error=self._usual_error(hours),
            usual_range=self._usual_ranges[site],
            leniency=matched.leniency,
            geometry=self._places.geometry,
            most=self._most_observations(site),
            by_continuity=not self._as_in_version_0_1,
        )
        kept = self._control_quality(start, observations, rows)
        if not len(kept):
            return None

        if self._transform is not None:
            evidence = Evidence.of(
                self._transform(forecasts), self._transform(values), hours, points, numbers
            )
        evidence = evidence.take(kept)
        interpolated = interpolated.take(kept)
        if self._unresolved_share is None:
            evidence = each_by_itself(evidence, interpolated, site[kept])
        else:
            usual_error = observations.usual_error[kept]
            evidence = one_a_lead(
                evidence,
                interpolated,
                site[kept],
                usual_error,
                self._unresolved_share,
                by_the_hour=self._by_the_hour,
            )
        # What earlier updates took in moves nothing again. With it, no variance is explained twice.
        room = MOST_OBSERVATIONS - len(evidence.innovation)
        for earlier in taken_in(self._history.earlier, self._starts[start], self._hours, room):
            evidence = evidence.given(earlier.hours, earlier.points, earlier.sites)
        return evidence

    def _faults_by_the_cut_off(self, start: int, rows: Indices, innovations: Array) -> Faults:
        """Return the faults of some observations, as far as a start can know them."""
        cut_off = self._starts[start] + _as_timedelta(self._last_lead)
        faults = self._faults.take(rows).known_by(cut_off, self._matched.times[rows])
        return faults._replace(kind=upheld_at_sites(faults, self._matched.site[rows], innovations))

    def _most_observations(self, site: Indices) -> int:
        if not self._for_regression:
            return MOST_OBSERVATIONS
        return max(_MOST_BESIDE_REGRESSION, len(np.unique(site)))

    def _leads_of(self, start: int, rows: Indices) -> tuple[Array, Indices]:
        """Return some observations' hours after a start, and the forecast's lead at or after each."""
        hours = (self._matched.times[rows] - self._starts[start]) / _ONE_HOUR
        return hours, np.minimum(np.searchsorted(self._hours, hours), len(self._hours) - 1)

    def _fresh_and_comparable(self, start: int, rows: Indices) -> Indices:
        """Return the rows that nothing has used before, and whose period, if any, the start forecasts."""
        if is_analysed(self._array):
            was_assimilated = self._matched.times[rows] <= self._starts[start]
            self._outcomes.mark(rows[was_assimilated], _ASSIMILATED)
            rows = rows[~was_assimilated]
        was_used = self._history.has_used(rows, self._starts[start])
        self._outcomes.mark(rows[was_used], _ALREADY_USED)
        rows = rows[~was_used]
        if self._matched.periods is None:
            return rows
        hours, lead = self._leads_of(start, rows)
        same_end = self._hours[lead] == hours
        same_length = np.isclose(self._period_lengths[lead], self._matched.lengths[rows])
        return np.asarray(rows[same_end & same_length])

    def _control_quality(self, start: int, observations: StartObservations, rows: Indices) -> Indices:
        """Return the positions of the observations that pass, and record what became of each one's row."""
        kept, believed, rejected = check_observations(observations)
        for reason, which in rejected.items():
            self._outcomes.mark(rows[which], reason)
        self.believed_rows[int(start)] = rows[believed]
        used = self.believed_rows[int(start)] if self._for_regression else rows[kept]
        self._outcomes.mark(used, None)
        self._used[used] = True
        return np.flatnonzero(kept)


def _as_timedelta(hours: float) -> np.timedelta64:
    return np.timedelta64(round(hours * HOUR), "s")


class EarlierObservations(NamedTuple):
    """The leads in hours, the points and the site numbers of observations that an earlier update took in."""

    hours: Array
    points: Array
    sites: Indices


def taken_in(
    updates: Sequence[Earlier], start: np.datetime64, hours: Array, room: int
) -> Iterator[EarlierObservations]:
    """Yield what each earlier update took in at a start, the latest update first.

    A record has only each site's first and last time, so the site counts as observed at every lead between.

    Args:
        updates: The variable's earlier updates, in the order in which they were made.
        start: The start's time.
        hours: The forecast's leads.
        room: The most observations to yield in all. Those at the latest leads are preferred.
    """
    leads = np.arange(len(hours))[:, None]
    for update in reversed(updates):
        first_hours, last_hours = ((update.times - start) / _ONE_HOUR).T
        last_hours = np.minimum(last_hours, update.last_lead)
        in_forecast = last_hours >= np.maximum(first_hours, hours[0])
        first_lead = np.abs(first_hours[:, None] - hours).argmin(axis=1)
        last_lead = np.abs(last_hours[:, None] - hours).argmin(axis=1)
        lead, site = np.nonzero(in_forecast & (leads >= first_lead) & (leads <= last_lead))
        if room > 0 and len(lead):
            lead = lead[-room:]
            site = site[-room:]
            yield EarlierObservations(hours[lead], update.points[site], update.numbers[site])
            room -= len(lead)
