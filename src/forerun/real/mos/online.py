"""Set the last weeks' forecasts beside their observations, for MOS to keep learning from."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.formats.tables.table import ObservationTable
from forerun.mos.ensemble.distribution import Distribution
from forerun.mos.ensemble.emos import Emos, EmosPrediction
from forerun.mos.ensemble.online import OnlineCorrection, OnlineMos, VerifiedForecasts, default_prior
from forerun.mos.ensemble.upgrades import eras
from forerun.observing.quality import GROSS_ERROR, background_check
from forerun.observing.quality.sensors import SensorFault
from forerun.progress import note
from forerun.real.forecast.blocks import BLOCK_VALUES, lead_hours, slices
from forerun.real.forecast.periods import hours_past_lead
from forerun.real.forecast.places import Places
from forerun.real.matching.observed import NO_FORECAST, Matched, Outcomes
from forerun.real.matching.pairs import NOT_AT_A_LEAD, near_a_lead, paired_rows, valid_times
from forerun.real.matching.rejections import GROSS, NOT_NEEDED, Tally
from forerun.real.matching.rows import Limits, NoLaterThan, match
from forerun.real.matching.series_checks import upheld_at_once
from forerun.real.mos.predictors import PredictorVariables
from forerun.real.mos.upgrades import tell_of_sudden_change
from forerun.units import HOUR

_LATER = "later than the newest start"
# A report that is counted to the full hour may have been made this much later.
_ROUNDING = np.timedelta64(30, "m")
# A prediction makes copies of its members, so it takes only one of so many parts of a block at a time.
_PARTS_A_BLOCK = 4


@dataclass(frozen=True, eq=False)
class RecentCorrections:
    """What recent errors add to a variable's trained MOS, for a whole forecast.

    Attributes:
        by_column: ``(start, lead, column)``. There is a column for each observed station, and a last one for
            all other places. A grid has only that last one.
        columns: ``(place,)``: each place's column, where −1 is the last.
    """

    by_column: OnlineCorrection
    columns: Indices

    def at(self, places: slice | Indices, starts: slice, leads: slice) -> OnlineCorrection:
        """Return the corrections of a part of the forecast, which broadcast to ``(start, lead, place)``."""
        shifts = self.by_column.mean_shift[starts, leads]
        factors = self.by_column.variance_factor[starts, leads]
        if shifts.shape[2] == 1:  # a single column broadcasts, and need not be copied to a grid's size
            return OnlineCorrection(shifts, factors)
        columns = self.columns[places]
        return OnlineCorrection(shifts[..., columns], factors[..., columns])


def match_recent(
    array: xr.DataArray, places: Places, rows: ObservationTable, newest_start: np.datetime64
) -> Matched:
    """Return the observations that verify some forecasts, and were made by the newest start to correct.

    Args:
        array: One variable's raw forecasts, with the past ones.
        places: Their places.
        rows: The variable's observations, from ``variable_rows``.
        newest_start: No start that is corrected could know a later observation.
    """
    limits: Limits = {_LATER: NoLaterThan(newest_start), NOT_AT_A_LEAD: near_a_lead(array)}
    return match(array, places, rows, limits, purpose="train")


def learn_recent(
    array: xr.DataArray,
    places: Places,
    matched: Matched,
    *,
    starts_to_correct: np.ndarray,
    emos: Emos,
    trained_sites: Indices,
    predictors: PredictorVariables,
    trained_until: np.datetime64,
    changes: np.ndarray,
) -> RecentCorrections | None:
    """Return the corrections of some starts, or None if no observation can be used.

    What becomes of each observation is added to ``matched.tally``.

    Args:
        array: One variable's raw forecasts, with the past ones.
        places: Their places.
        matched: Their observations, from ``match_recent``.
        starts_to_correct: The times of those starts, which are among the array's.
        emos: The trained MOS.
        trained_sites: ``(place,)``: each place's site in the training, or −1.
        predictors: The other variables that the MOS uses, at the array's starts.
        trained_until: The time of the training's newest observation.
        changes: The times at which the model changed.
    """
    if not len(matched.values):
        return None
    observed_places = matched.sites.numbers
    sites = np.full(len(observed_places), -1) if places.is_grid else trained_sites[observed_places]
    predicted = _predict_at_sites(array, matched, emos, sites, predictors)
    reports = _verifying_reports(array, matched)
    observed = _without_gross_errors(matched, reports.rows, predicted, emos.distribution)
    if not matched.tally.used:
        return None

    starts = array["init"].to_numpy()
    hours = lead_hours(array)
    verified = VerifiedForecasts(
        starts=starts,
        mean=predicted.mean,
        variance=predicted.variance,
        ensemble_spread=predicted.ensemble_spread,
        observed=emos.distribution.latent(observed),
        known_at=reports.known_at,
        versions=eras(starts, changes) if len(changes) else None,
    )
    errors = observed - emos.distribution.physical(predicted.mean)
    tell_of_sudden_change(array, errors, starts, hours, changes)
    online = OnlineMos(verified, hours, emos.distribution, at_sites=not places.is_grid)
    shifts, factors = online.corrections(
        np.searchsorted(starts, starts_to_correct),
        prior=_prior_at(emos, hours),
        out_of_sample=reports.known_at > trained_until + _ROUNDING,
        trained_version=int((changes <= trained_until).sum()),
    )
    learned = ((shifts != 0) | (factors != 1)).any(axis=(1, 2))
    note(f"{array.name}: {learned.sum()} of {len(learned)} starts learned from errors known when they began.")

    columns = np.full(len(trained_sites), -1)
    if places.is_grid:
        # The copies let the sites' own columns be freed.
        return RecentCorrections(OnlineCorrection(shifts[..., -1:].copy(), factors[..., -1:].copy()), columns)
    columns[observed_places] = np.arange(len(observed_places))
    return RecentCorrections(OnlineCorrection(shifts, factors), columns)


def _predict_at_sites(
    array: xr.DataArray, matched: Matched, emos: Emos, sites: Indices, predictors: PredictorVariables
) -> EmosPrediction:
    """Return what the trained MOS predicts at the observed sites, a few starts at a time.

    ``sites`` gives each observed site's number in the training, or −1.
    """
    starts = array["init"].to_numpy()
    hours = lead_hours(array)
    values_a_start = array.sizes["lead"] * array.sizes["member"] * matched.sites.operator.indices.size
    parts = []
    for some in slices(len(starts), BLOCK_VALUES // (_PARTS_A_BLOCK * values_a_start)):
        members = matched.forecast(array.isel(init=some))
        parts.append(
            emos.predict(members, starts[some], hours, sites, predictors.means_at_sites(matched, some))
        )
    return EmosPrediction(
        mean=np.concatenate([part.mean for part in parts]),
        variance=np.concatenate([part.variance for part in parts]),
        ensemble_spread=np.concatenate([part.ensemble_spread for part in parts]),
    )


def _prior_at(emos: Emos, hours: Array) -> Array:
    """Return the online regression's ``(lead, predictor)`` prior: the nearest trained lead's, if any."""
    if emos.online_prior is None:
        return default_prior(len(hours), emos.distribution)
    nearest = np.abs(hours[:, None] - emos.hours).argmin(axis=1)
    return np.asarray(emos.online_prior[nearest])


class _VerifyingReports(NamedTuple):
    """For each ``(start, lead, site)``, its observation's row or −1, and the time when that became known."""

    rows: Indices
    known_at: np.ndarray


def _verifying_reports(array: xr.DataArray, matched: Matched) -> _VerifyingReports:
    """Choose the observation that verifies each start, lead and site.

    It is the nearest in time, but a report from after the valid time never displaces one from before. A start
    may have used the earlier report, and its result must not change when the later one arrives.
    """
    valid = valid_times(array)
    distinct = np.unique(valid)
    position = np.searchsorted(distinct, matched.times, side="right") - 1
    valid_before = distinct[np.maximum(position, 0)]
    late = (matched.times > valid_before) & (matched.times <= valid_before + _ROUNDING)

    rows_by_time, time_of_case = paired_rows(array, matched)
    if late.any() and not late.all():
        # With a tally of its own, since the late reports are not dropped: they serve where there is no other.
        punctual = replace(matched, tally=Tally()).keep(~late, "")
        punctual_rows, _ = paired_rows(array, punctual)
        rows_by_time = np.where(punctual_rows >= 0, np.flatnonzero(~late)[punctual_rows], rows_by_time)
    rows = rows_by_time[time_of_case]

    known_at = np.maximum(matched.times[rows], valid[..., None])
    if matched.periods is not None:
        # An amount's time is rounded to the end of its period, and may hide a report that was made later.
        known_at = known_at + _ROUNDING
        known_at = known_at + np.timedelta64(round(hours_past_lead(array) * HOUR), "s")
    return _VerifyingReports(rows, known_at)


def _without_gross_errors(
    matched: Matched, rows: Indices, predicted: EmosPrediction, distribution: Distribution
) -> Array:
    """Return the ``(start, lead, site)`` observations in some rows, NaN for none and for a faulty one.

    Each is judged by its own forecast's deviation. A limit from the whole table would depend on reports that
    a start could not have known. What becomes of each observation is added to ``matched.tally``.
    """
    # In the forecast's units, the deviation is half the distance from μ − σ to μ + σ.
    centre = np.clip(predicted.mean, distribution.low, distribution.high)
    latent_deviation = np.sqrt(predicted.variance)
    below = distribution.physical(centre - latent_deviation)
    above = distribution.physical(centre + latent_deviation)
    usual_error = np.maximum((above - below) / 2, matched.quantity.error)

    values = np.append(matched.values, np.nan)[rows]  # the row −1 gets the NaN
    innovations = values - distribution.physical(predicted.mean)
    has_forecast = np.isfinite(innovations)
    fault = upheld_at_once(matched, rows, innovations)
    is_sound = has_forecast & (fault == SensorFault.NONE)
    good = is_sound & background_check(innovations, usual_error**2, GROSS_ERROR * matched.leniency)

    # One observation may verify several starts. The tally gives it the best of its outcomes, which are marked
    # from worst to best. None means that it was used.
    outcomes = Outcomes(matched, NOT_NEEDED)
    outcomes.mark(rows[rows >= 0], NO_FORECAST)
    outcomes.mark_faults(rows[has_forecast], fault[has_forecast])
    outcomes.mark(rows[is_sound], GROSS)
    outcomes.mark(rows[good], None)
    outcomes.close()
    return np.where(good, values, np.nan)
