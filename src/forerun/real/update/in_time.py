"""Reports between a forecast's leads: the ensemble at their times, and what is not known of it there."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from forerun.arrays import Array, Indices
from forerun.covariance.moments import ensemble_mean
from forerun.mos.ensemble.predictors import valid_times
from forerun.observing.quality import background_check
from forerun.observing.quality.sensors import SensorFault
from forerun.preemptive.between_leads import lead_weights
from forerun.preemptive.blended.evidence import Evidence
from forerun.preemptive.blended.past_errors import lead_deviation
from forerun.preemptive.blended.trials import Hindcasts
from forerun.real.forecast.periods import seconds
from forerun.real.matching.observed import Matched
from forerun.real.update.quality_control import LONG_GAP
from forerun.units import HOUR

UNRESOLVED_SHARE = 0.5
"""Half-way across a ``LONG_GAP``, an error's own course between the leads has this share of its variance,
unless training has measured it."""

FINE_STEP = 1.0
"""In hours. Between leads this close a straight line serves, and untrained nothing is unresolved."""

# Training measures it from at least so many reports between leads, and from at most so many starts.
_FEWEST_BETWEEN = 50
_MOST_STARTS = 400
# The cubic is taken to miss by this share of its distance from the straight line.
_SHARE_OF_BEND = 0.5
# Across longer gaps the deviation is half of ``AtReports.error``, and at most so many usual errors.
_LARGEST_DEVIATION = 2
# In a mean of reports, the weight falls by e with an age of this share of the gap between the leads.
_FADING_SHARE = 1 / 12


class AtReports(NamedTuple):
    """An ensemble at the times of some reports. Arrays are ``(report,)``, but for the members.

    Attributes:
        members: ``(member, report)``, NaN outside the leads.
        bend: The mean's distance from the straight line between the leads.
        fraction: f, how far each report is along its gap: 0 on a lead.
        gap: Δ, the hours between the leads on either side: 0 on a lead.
        next_lead: The position of the lead at or after each report.
    """

    members: Array
    bend: Array
    fraction: Array
    gap: Array
    next_lead: Indices

    @property
    def error(self) -> Array:
        """4 f (1 − f) (Δ / ``LONG_GAP``)², which goes with what a straight line misses of a smooth curve."""
        return np.asarray(4 * self.fraction * (1 - self.fraction) * (self.gap / LONG_GAP) ** 2)

    @property
    def bridge(self) -> Array:
        """4 f (1 − f) Δ / ``LONG_GAP``, with Δ at most that gap: a Brownian bridge's variance."""
        return np.asarray(4 * self.fraction * (1 - self.fraction) * np.minimum(self.gap / LONG_GAP, 1))

    def take(self, reports: Indices) -> "AtReports":
        """Return some of the reports."""
        return AtReports(*(each[..., reports] for each in self))  # type: ignore[arg-type]


def at_reports(members: Array, leads: Array, hours: Array, site: Indices, *, cubic: bool) -> AtReports:
    """Interpolate ``(lead, member, site)`` members to some reports, across wholly missing leads."""
    present = np.flatnonzero(np.isfinite(members).any(axis=(1, 2)))
    if not len(present):
        present = np.zeros(1, int)
    leads = leads[present]
    around, straight = lead_weights(leads, hours, cubic=False)
    fraction = np.nan_to_num(straight[:, 2])
    at_lead_before = members[present[around[:, 1]], :, site].T
    at_lead_after = members[present[around[:, 2]], :, site].T
    on_line = at_lead_before * (1 - fraction) + at_lead_after * fraction
    on_line[:, np.isnan(straight[:, 1])] = np.nan
    on_curve = on_line
    gap = leads[around[:, 2]] - leads[around[:, 1]]
    if cubic and (gap > FINE_STEP).any():
        four, weights = lead_weights(leads, hours)
        cubics = np.sum([members[present[four[:, k]], :, site].T * weights[:, k] for k in range(4)], axis=0)
        # In the line's own layout, so that a report on a lead keeps its bits whichever others there are.
        on_curve = on_line.copy(order="K")
        np.copyto(on_curve, cubics, where=(gap > FINE_STEP) & np.isfinite(cubics))
    return AtReports(
        members=on_curve,
        bend=ensemble_mean(on_curve) - ensemble_mean(on_line),
        fraction=fraction,
        gap=gap,
        next_lead=around[:, 2],
    )


def one_a_lead(
    evidence: Evidence,
    reports: AtReports,
    site: Indices,
    usual_error: Array,
    unresolved_share: float,
    *,
    by_the_hour: bool = False,
) -> Evidence:
    """Return evidence in which a site's reports since one lead and up to the next count as one.

    They share most of their error, and the newest tells most of what follows. So it stands for them, with a
    mean of their innovations in which older ones soon fade.

    The result's ``variance`` is a share of the forecast's mean squared error. Between two leads an error
    takes its own course, whose variance is ``unresolved_share`` times the ``bridge``. The curve may also
    bend otherwise than the cubic.

    With ``by_the_hour``, the reports of each ``FINE_STEP`` back from a site's newest count as one instead.
    That is for closer leads without training, where nothing tells how long a site's own swings last.
    """
    hours = evidence.seen.hours[0]
    number = _steps_before_newest(hours, site) if by_the_hour else reports.next_lead
    gap = np.full(len(hours), FINE_STEP) if by_the_hour else reports.gap
    _, interval = np.unique(site * (number.max() + 1) + number, return_inverse=True)
    newest = np.zeros(interval.max() + 1, int)
    np.maximum.at(newest, interval, np.arange(len(hours)))
    age = hours[newest[interval]] - hours
    weights = np.exp(-age / np.where(gap > 0, _FADING_SHARE * gap, 1))
    innovation = np.bincount(interval, weights * evidence.innovation) / np.bincount(interval, weights)

    unresolved = np.maximum(unresolved_share * reports.bridge, _across_long_gaps(reports))
    variance = unresolved + (_SHARE_OF_BEND * reports.bend / usual_error) ** 2
    in_order = np.argsort(newest)
    kept = newest[in_order]
    return replace(evidence.take(kept), innovation=innovation[in_order], variance=variance[kept])


def _steps_before_newest(hours: Array, site: Indices) -> Indices:
    """Return by how many whole ``FINE_STEP`` each report comes before its site's newest."""
    newest = np.full(site.max() + 1, -np.inf)
    np.maximum.at(newest, site, hours)
    return np.asarray(seconds(newest[site] - hours) // round(FINE_STEP * HOUR))


def measured_unresolved_share(
    archive: Hindcasts, starts: np.ndarray, reports: Matched, site: Indices
) -> float:
    """Return the share for ``one_a_lead``, from how far past errors strayed from a line between two leads.

    Args:
        archive: The calibrated forecasts, and their errors at the leads.
        starts: The times of its starts.
        reports: All reports, with those between the leads.
        site: ``(report,)``: each one's place in the archive, or −1.
    """
    hours = archive.hours
    usual = lead_deviation(archive.errors, hours)
    is_usable = (site >= 0) & (reports.found_faults.kind == SensorFault.NONE)
    squares = []
    bridges = []
    for start in np.unique(np.linspace(0, len(starts) - 1, _MOST_STARTS).astype(int)):
        first, last = np.searchsorted(reports.times, valid_times(starts[start], hours[[0, -1]]))
        rows = first + np.flatnonzero(is_usable[first:last])
        at = (reports.times[rows] - starts[start]) / np.timedelta64(1, "h")
        mean = at_reports(ensemble_mean(archive.members[start])[:, None], hours, at, site[rows], cubic=True)
        on_line = at_reports(archive.errors[start][:, None], hours, at, site[rows], cubic=False).members[0]
        strayed = (reports.values[rows] - mean.members[0] - on_line) / np.interp(at, hours, usual)
        between = (mean.fraction > 0) & background_check(strayed, np.ones(1))
        squares.append(strayed[between] ** 2)
        bridges.append(mean.bridge[between])
    if sum(map(len, squares)) < _FEWEST_BETWEEN:
        return UNRESOLVED_SHARE
    return float(np.concatenate(squares).sum() / np.concatenate(bridges).sum())


def each_by_itself(evidence: Evidence, reports: AtReports, site: Indices) -> Evidence:
    """Return the evidence for a training of version 0.1, which keeps every report.

    The n reports of one site between the same two leads each get n times the interpolation's variance.
    """
    between = reports.fraction > 0
    keys = np.column_stack([site, reports.next_lead, between])
    _, interval, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    return replace(evidence, variance=_across_long_gaps(reports) * counts[interval.ravel()])


def _across_long_gaps(reports: AtReports) -> Array:
    return np.asarray(np.minimum(reports.error / 2, _LARGEST_DEVIATION) ** 2)
