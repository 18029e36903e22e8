"""Estimate EMOS from an archive of forecasts and observations.

What is learned must help on blocks of days that the fit has not seen. A short archive therefore gives little
correction, and not a noisy one.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from forerun.arrays import Array, Mask
from forerun.covariance.moments import moments
from forerun.mos.ensemble.absent_members import MemberCovariance
from forerun.mos.ensemble.archive import EmosArchive
from forerun.mos.ensemble.cross_validation import FEWEST_DAYS as FEWEST_DAYS
from forerun.mos.ensemble.cross_validation import gain_lower_bound
from forerun.mos.ensemble.distribution import GAUSSIAN, Distribution
from forerun.mos.ensemble.emos import Emos, is_night
from forerun.mos.ensemble.estimate_blend import estimate_blend, with_share_passed_on
from forerun.mos.ensemble.minimize import EmosFit, fit_censored, fit_gaussian, fit_spread_only
from forerun.mos.ensemble.online import OnlineMos, VerifiedForecasts
from forerun.mos.ensemble.predictors import MEMBERS, VARIABLES, valid_times
from forerun.mos.ensemble.screening import CandidatePredictors
from forerun.mos.ensemble.sources import Membership, resampled
from forerun.verification.cases import crps

# The mean is not corrected with fewer observations between the bounds, such as wet ones.
# Only those tell of amounts.
_FEWEST_UNCENSORED = 10
# A handful of showers can look like a sure gain by chance. The shrinkage factor is at most the number of wet
# cases over this.
_WET_CASES_FOR_FULL_CORRECTION = 40
# The shrinkage factors that are tried for rain, and the standard errors that are taken off each one's gain.
_SHRINKAGE_FACTORS = np.linspace(0, 1, 6)
_SHRINKAGE_STANDARD_ERRORS = 1.0
# On a grid, members become quantiles if more than this share of them lie at a bound.
_OFTEN_AT_A_BOUND = 0.05
# To limit time and memory, the shrinkage factor and the online prior come from about so many values.
_MOST_REPLAYED_VALUES = 2**21
# But the online prior gets at least so many starts, since the first ones have no recent errors to learn from.
_FEWEST_REPLAYED_STARTS = 100


def estimate_emos(
    members: Array,
    observed: Array,
    starts: NDArray[np.datetime64],
    hours: Array,
    *,
    at_sites: bool = True,
    distribution: Distribution = GAUSSIAN,
    other_variables: Sequence[Array] = (),
    membership: Membership | None = None,
) -> Emos:
    """Return the EMOS of one variable.

    Args:
        members: ``(start, lead, member, site)`` raw forecasts, NaN where missing.
        observed: ``(start, lead, site)`` observations in the forecasts' units, NaN where there is none.
        starts: ``(start,)`` times, in order.
        hours: ``(lead,)`` leads in hours, in order.
        at_sites: With False, nothing is learned by site.
        distribution: The form to fit.
        other_variables: ``(start, lead, site)`` ensemble means of other variables, to use where they help.
        membership: The members' sources, if there are several. Their blend then stands for the ensemble.
    """
    latent = distribution.latent(members)
    latent_observed = distribution.latent(observed)
    ensemble_mean, ensemble_variance = moments(latent)
    usable = _usable_cases(ensemble_mean, latent_observed, distribution)
    archive = EmosArchive.gather(
        usable,
        ensemble_mean=ensemble_mean,
        ensemble_variance=ensemble_variance,
        observed=latent_observed,
        starts=starts,
        hours=hours,
        at_sites=at_sites,
    )
    too_small = _is_too_small(archive, distribution)
    if too_small and distribution.censored and not distribution.is_rain:
        return estimate_emos(members, observed, starts, hours, at_sites=at_sites, membership=membership)

    blend = None
    if membership is not None:
        blend, membership, archive = estimate_blend(archive, latent, usable, membership, starts)
    if too_small:
        emos = replace(fit_spread_only(archive).emos, distribution=distribution)
        # A wider spread alone would put rain into dry forecasts, so rain is left as it is.
        shrinkage_factor = 0.0 if distribution.is_rain else 1.0
        return replace(emos, shrinkage_factor=shrinkage_factor, blend=blend, membership=membership)

    sources = None if membership is None else membership.moments(latent)

    def member_departure(number: int) -> Array:
        if sources is not None:
            return sources.departure(latent, number)[usable]
        return np.asarray(latent[:, :, number][usable] - archive.cases.mean)

    def other_variable(number: int) -> Array:
        return other_variables[number][usable]

    candidates = (
        CandidatePredictors(MEMBERS, count=members.shape[2], values=member_departure),
        CandidatePredictors(VARIABLES, count=len(other_variables), values=other_variable),
    )
    if distribution.censored:
        fit = fit_censored(archive, distribution, candidates)
    else:
        fit = fit_gaussian(archive, candidates)

    on_grid = _grid_needs_quantiles(latent, usable, distribution)
    emos = replace(fit.emos, to_quantiles=at_sites or on_grid, to_quantiles_on_grid=on_grid)
    if blend is not None:
        emos = replace(emos, blend=with_share_passed_on(blend, fit, archive), membership=membership)
    elif MEMBERS in emos.screened:
        covariance = MemberCovariance.estimate(archive, latent, usable, emos.screened[MEMBERS].numbers)
        emos = replace(emos, member_covariance=covariance)
    if distribution.is_rain:
        emos = replace(
            emos, shrinkage_factor=_shrinkage_factor(fit, archive, _all_present(latent, membership), usable)
        )
    if archive.spans_most_of_a_year:
        replayed = _newest_forecasts(fit, usable, archive.ensemble_variance, latent_observed, starts)
        online = OnlineMos(replayed, archive.hours, distribution, at_sites=at_sites)
        emos = replace(emos, online_prior=online.estimate_prior())
    return emos


def _usable_cases(ensemble_mean: Array, observed: Array, distribution: Distribution) -> Mask:
    """Mark the cases with a forecast and an observation. For sun, drop the nights unless all are night."""
    usable: Mask = np.isfinite(observed + ensemble_mean)
    if distribution.is_sun:
        by_day = usable & ~is_night(ensemble_mean, brightest=ensemble_mean[usable].max())
        if by_day.any():
            return by_day
    return usable


def _is_too_small(archive: EmosArchive, distribution: Distribution) -> bool:
    """Say whether an archive has too few days, or too few observations off the bounds, to fit a mean."""
    uncensored = (archive.observed > distribution.low) & (archive.observed < distribution.high)
    return bool(archive.days < FEWEST_DAYS or uncensored.sum() < _FEWEST_UNCENSORED)


def _grid_needs_quantiles(latent: Array, usable: Mask, distribution: Distribution) -> bool:
    """Say whether a grid's members should become quantiles, judged by the first member.

    Quantiles put steps into a smooth field. That is worth it only where many members are equal, as they are
    at a bound, since a shift and a scale cannot part them.
    """
    if distribution.is_rain:
        return True
    if distribution.is_sun:
        return False
    at_a_bound = np.isin(latent[:, :, 0][usable], (distribution.low, distribution.high))
    return bool(at_a_bound.mean() > _OFTEN_AT_A_BOUND)


def _all_present(latent: Array, membership: Membership | None) -> Array:
    """Return the raw members as ``Emos.apply`` has them. Of several sources, it fills the absent ones."""
    if membership is None:
        return latent
    return resampled(latent, template=np.arange(latent.shape[2], dtype=float).reshape(1, 1, -1, 1))


def _shrinkage_factor(fit: EmosFit, archive: EmosArchive, latent: Array, usable: Mask) -> float:
    """Return the factor α by which rain's correction is shrunk toward the raw members.

    Each α is tried on held-out folds, with the members raw + α (calibrated − raw). Its gain is the fall of
    the CRPS from that of the raw members. The α whose gain less one standard error is greatest is taken.

    Args:
        fit: The full correction.
        archive: Its cases.
        latent: ``(start, lead, member, site)`` raw members.
        usable: ``(start, lead, site)``: which of them are the archive's cases.
    """
    start, lead, site = np.nonzero(usable)
    size = latent.shape[2]
    sample = slice(None, None, 1 + len(start) * size // _MOST_REPLAYED_VALUES)
    raw = np.sort(latent[start[sample], lead[sample], :, site[sample]], axis=1)  # (case, member)
    present = np.isfinite(raw).sum(axis=1, keepdims=True)
    quantiles = fit.emos.distribution.quantiles((np.arange(size) + 0.5) / present)
    calibrated = fit.held_out_mean[sample, None] + np.sqrt(fit.variance[sample, None]) * quantiles
    correction = calibrated - raw

    def crps_by_fold(factor: float) -> Array:
        members = np.maximum(raw + factor * correction, 0)
        scores = crps(members, archive.observed[sample])
        return np.asarray(np.bincount(archive.fold[sample], weights=scores), dtype=float)

    scores = [crps_by_fold(factor) for factor in _SHRINKAGE_FACTORS]
    raw_scores = scores[0]
    gains = [gain_lower_bound(raw_scores - each, _SHRINKAGE_STANDARD_ERRORS) for each in scores]
    best = _SHRINKAGE_FACTORS[np.argmax(gains)]
    most = np.sum(archive.observed > 0) / _WET_CASES_FOR_FULL_CORRECTION
    return round(float(min(best, most)), 2)


def _newest_forecasts(
    fit: EmosFit, usable: Mask, ensemble_variance: Array, observed: Array, starts: NDArray[np.datetime64]
) -> VerifiedForecasts:
    """Lay a fit's newest cases out by start, trained lead and site, for ``OnlineMos`` to replay.

    ``usable`` and ``observed`` are ``(start, lead, site)``, at all leads.
    ``ensemble_variance`` is ``(case,)``.
    """
    mean = np.full(usable.shape, np.nan)
    mean[usable] = fit.mean
    variance = np.full(usable.shape, np.nan)
    variance[usable] = fit.variance
    spread = np.full(usable.shape, np.nan)
    spread[usable] = np.sqrt(ensemble_variance)

    start_count = max(_MOST_REPLAYED_VALUES // usable[0].size, _FEWEST_REPLAYED_STARTS)
    newest = slice(-start_count, None)
    trained = usable.any(axis=(0, 2))
    return VerifiedForecasts(
        starts=starts[newest],
        mean=mean[newest][:, trained],
        variance=variance[newest][:, trained],
        ensemble_spread=spread[newest][:, trained],
        observed=observed[newest][:, trained],
        known_at=valid_times(starts[newest, None, None], fit.emos.hours[:, None]),
    )
