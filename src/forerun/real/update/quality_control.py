"""The update's quality control: which observations of one start are used, given the forecast for them.

To add a check, write a function like ``_gross_error_check``, and list it with its reason in ``CHECKS``. It is
then applied to every start, and what it rejects is counted under that reason. If it needs more than
``StartObservations`` holds, add a field there, which ``EvidenceGatherer`` fills in.

The statistics are in ``observing/quality``. Impossible values and repeats go earlier, in ``real.matching``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from forerun.arrays import Array, Indices, Mask
from forerun.geometry import Geometry
from forerun.observing.quality.background import (
    DEVIATIONS_PER_MEDIAN,
    GROSS_ERROR,
    background_check,
    borne_out,
)
from forerun.observing.quality.consistency import inconsistent
from forerun.observing.quality.sensors import Sensor, SensorFault
from forerun.observing.quality.series import Faults
from forerun.observing.quality.witnesses import Witnesses
from forerun.preemptive.blended.evidence import Evidence
from forerun.real.matching.observed import NO_FORECAST
from forerun.real.matching.rejections import GROSS, INCONSISTENT, REASON_OF_FAULT

MOST_OBSERVATIONS = 8000
"""For one variable and start. A dense solve takes 0.5 GB a matrix at this size."""

LONG_GAP = 6.0
"""In hours. Across a longer gap between leads, a straight line misses the daily cycle."""

# With fewer observations, the gross errors themselves could set the median.
_FEWEST_FOR_MEDIAN = 10
# Up to this many times the limit of the gross-error check, a buddy can save an observation.
_SUSPECT_LIMITS = 2
# A buddy is a report of another site that bears out a suspect one. It is this near, in metres and in hours,
# and its innovation differs by at most a third. Wider limits would save more true extremes, and more faults.
_BUDDY_DISTANCE = 100_000.0
_BUDDY_HOURS = 6.0
_BUDDY_PARTS = 3
# Each suspect is compared with all the observations, so only so many are.
_MOST_SUSPECTS = 500
# (√5 − 1) / 2. Its multiples fall evenly between 0 and 1.
_GOLDEN_RATIO = 0.6180339887


@dataclass(frozen=True, eq=False)
class StartObservations:
    """The observations of one variable and start, in the order of time. Arrays are ``(observation,)``.

    Attributes:
        evidence: Their leads, places and innovations, and the ensemble there, in the forecast's units.
        site: Numbers that the observations of one site share.
        times: When each was made.
        faults: What their series showed by the cut-off.
        sensor: How sound reports behave, if that is known.
        witnesses: The sites.
        member_count: How many members are not missing at each.
        interpolation_error: That of the forecast between leads. It is 0 on a lead, and 1 in the middle of a
            ``LONG_GAP``.
        usual_error: The forecast's usual error at each one's lead, in the forecast's units.
        usual_range: ``(observation, 2)``: the least and greatest report of its site in training, or NaN.
        leniency: Multiplies the limit of gross errors, for a quantity with heavy tails such as rain.
        geometry: Measures distances, in metres.
        by_continuity: Whether a report that its site's series bears out is kept, however far off it is.
        most: How many the blended update takes.
    """

    evidence: Evidence
    site: Indices
    times: np.ndarray
    faults: Faults
    sensor: Sensor | None
    witnesses: Witnesses
    member_count: Indices
    interpolation_error: Array
    usual_error: Array
    usual_range: Array
    leniency: float
    geometry: Geometry
    by_continuity: bool = True
    most: int = MOST_OBSERVATIONS


class QualityCheck(NamedTuple):
    """One step of the quality control.

    Attributes:
        reason: Follows the count of what it rejects, as in "3 too far from the forecast".
        passes: Takes the observations and a mask of those that the checks before it kept, and returns a mask
            of those that pass. What an earlier check rejected stays rejected, whatever it returns.
        finds_faults: False if it only spares the blended update, so that the regression at sites still reads
            what it rejects.
    """

    reason: str
    passes: Callable[[StartObservations, Mask], Mask]
    finds_faults: bool = True


def _has_forecast(observations: StartObservations, kept: Mask) -> Mask:
    """Pass the observations at which the ensemble has a mean and a spread."""
    return np.isfinite(observations.evidence.innovation) & (observations.member_count > 1)


def _check_for(fault: SensorFault) -> QualityCheck:
    """Return the check that rejects the observations in whose series some fault was found."""
    return QualityCheck(REASON_OF_FAULT[fault], lambda observations, kept: observations.faults.kind != fault)


def _consistency_check(observations: StartObservations, kept: Mask) -> Mask:
    """Pass the observations that do not stand alone among their neighbours, as ``inconsistent`` says."""
    passes = kept.copy()
    if observations.sensor is not None and kept.any():
        passes[kept] = ~inconsistent(
            observations.times[kept],
            observations.site[kept],
            observations.evidence.innovation[kept],
            observations.witnesses,
            observations.sensor,
            observations.faults.growth[kept],
        )
    return passes


def _gross_error_check(observations: StartObservations, kept: Mask) -> Mask:
    """Pass the observations with |d| ≤ ``GROSS_ERROR`` σ, and those a little beyond that have a buddy.

    This is a background check. σ is the largest of the ensemble's spread, the usual error, and a robust
    standard deviation of this start's innovations d. So neither an overconfident ensemble nor a bad day
    makes good observations look wrong. Nor does a bust, in which the forecast leaves reports that go on
    as before.
    """
    evidence = observations.evidence
    departure = np.abs(evidence.innovation)
    deviation = np.maximum(np.sqrt(evidence.seen.variance[0]), observations.usual_error)
    if kept.sum() >= _FEWEST_FOR_MEDIAN:
        deviation = np.maximum(deviation, DEVIATIONS_PER_MEDIAN * np.median(departure[kept]))
    threshold = GROSS_ERROR * observations.leniency
    passes = background_check(departure, deviation**2, threshold)
    if observations.by_continuity and (kept & ~passes).any():
        passes[kept] = borne_out(
            (evidence.seen.mean[0] + evidence.innovation)[kept],
            hours=evidence.seen.hours[0, kept],
            site=observations.site[kept],
            departures=departure[kept],
            trusted=(passes | _forecast_is_the_outlier(observations))[kept],
        )
    suspects = np.flatnonzero(
        kept & ~passes & background_check(departure, deviation**2, _SUSPECT_LIMITS * threshold)
    )
    for suspect in suspects[:_MOST_SUSPECTS]:
        passes[suspect] = _has_buddy(observations, suspect, kept)
    return passes


def _forecast_is_the_outlier(observations: StartObservations) -> Mask:
    """Mark where the forecast is a whole range beyond its site's range, and the report not half as far.

    A model that invents a flood may do so from its first lead, so that no report agrees with it.
    """
    low, high = observations.usual_range.T
    forecast = observations.evidence.seen.mean[0]
    report = forecast + observations.evidence.innovation
    forecast_beyond = np.maximum(low - forecast, forecast - high)
    report_beyond = np.maximum(low - report, report - high)
    return np.asarray((forecast_beyond > high - low) & (report_beyond < forecast_beyond / 2))


def _has_buddy(observations: StartObservations, suspect: int, kept: Mask) -> bool:
    """Say whether a report near in time and space departs from the forecast in the same way.

    It must be another site's. Only where there is no other may the site's own further reports speak, since
    nothing else can then tell a forecast that has gone wrong.
    """
    seen = observations.evidence.seen
    innovation = observations.evidence.innovation
    near = kept & (np.abs(seen.hours[0] - seen.hours[0, suspect]) <= _BUDDY_HOURS)
    near[suspect] = False
    near[near] = (
        observations.geometry.distance(seen.points[[suspect]], seen.points[near])[0] <= _BUDDY_DISTANCE
    )
    elsewhere = near & (observations.site != observations.site[suspect])
    alike = np.abs(innovation - innovation[suspect]) <= np.abs(innovation[suspect]) / _BUDDY_PARTS
    return bool(alike[elsewhere if elsewhere.any() else near].any())


def _interpolation_check(observations: StartObservations, kept: Mask) -> Mask:
    """Reject observations deep inside a long gap between leads, if their site has others that are not."""
    # An error of 1 is the largest that a gap of ``LONG_GAP`` hours has.
    deep_in_gap = observations.interpolation_error > 1
    site_has_better = np.isin(observations.site, observations.site[kept & ~deep_in_gap])
    return ~(deep_in_gap & site_has_better)


def _thinning(observations: StartObservations, kept: Mask) -> Mask:
    """Pass up to ``most``: each site's newest, then each site's second newest, and so on."""
    most = min(observations.most, MOST_OBSERVATIONS)
    if kept.sum() <= most:
        return kept
    newest_first = np.flatnonzero(kept)[::-1]
    rows = newest_first[np.argsort(observations.site[newest_first], kind="stable")]
    site = observations.site[rows]
    first_of_site = np.searchsorted(site, site)
    age_rank = np.arange(len(rows)) - first_of_site
    # Where only some observations of one rank fit, this picks their sites evenly.
    tie_break = site * _GOLDEN_RATIO % 1
    passes = np.zeros(len(kept), bool)
    passes[rows[np.argsort(age_rank + tie_break, kind="stable")[:most]]] = True
    return passes


CHECKS = (
    QualityCheck(NO_FORECAST, _has_forecast),
    *(_check_for(fault) for fault in REASON_OF_FAULT if fault != SensorFault.SPIKE),
    QualityCheck(GROSS, _gross_error_check),
    # A spike that is a gross error is counted as one, whether or not the next report has come.
    _check_for(SensorFault.SPIKE),
    QualityCheck(INCONSISTENT, _consistency_check),
    QualityCheck(
        f"between leads over {LONG_GAP:g}h apart, beside others on a lead",
        _interpolation_check,
        finds_faults=False,
    ),
    # Thinning stays last, so that no room goes to observations that are then rejected.
    QualityCheck(f"beyond the newest {MOST_OBSERVATIONS} of a start", _thinning, finds_faults=False),
)
"""The checks, in the order in which they are applied."""


class CheckedObservations(NamedTuple):
    """Masks of the observations that passed every check, that have no fault, and that failed, by reason."""

    kept: Mask
    believed: Mask
    rejected: dict[str, Mask]


def check_observations(observations: StartObservations) -> CheckedObservations:
    """Apply the ``CHECKS`` in turn. An observation is rejected for the first that it fails."""
    kept = np.ones(len(observations.site), bool)
    believed = kept.copy()
    rejected = {}
    for check in CHECKS:
        passes = check.passes(observations, kept)
        rejected[check.reason] = kept & ~passes
        kept = kept & passes
        if check.finds_faults:
            believed = believed & passes
    return CheckedObservations(kept, believed, rejected)
