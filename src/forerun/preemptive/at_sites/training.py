"""Fit the regression at sites. Each part must gain on blocks of days that its fit has not seen."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from forerun.arrays import Array, Indices
from forerun.preemptive.at_sites.carrying import Carrying, fit_carrying
from forerun.preemptive.at_sites.neighbours import find_neighbours
from forerun.preemptive.at_sites.predictors import (
    CHANGE,
    CONSTANT,
    LAST_ERROR,
    TREND,
    SiteLayout,
    is_for_trees,
    is_level,
    is_of_others,
    predictors,
    shows_bias_at_target,
    shows_bias_now,
)
from forerun.preemptive.at_sites.refinement import HeldOutCases, refine
from forerun.preemptive.at_sites.regression import SiteRegression, stacked, tree_columns
from forerun.preemptive.at_sites.ridge import GapRidge, PriorCases, RidgeCases, fit_ridge
from forerun.preemptive.at_sites.sampling import GapSample, SiteArchive, draw_samples
from forerun.preemptive.at_sites.series import SiteCases, SiteSeries, pick
from forerun.preemptive.blended.trials import GROUPS, TooLittleDataError, advantage
from forerun.progress import track

FEWEST_DAYS = 10
"""With fewer days, the blocks of the cross-validation would share their weather."""

_FOLDS = 5
# Levels are predictors from so many days on. From fewer, they would pull a new season toward the old one.
_DAYS_FOR_LEVELS = 180
# So many days, nearly a year, have seen every season.
_DAYS_FOR_SEASONS = 300
# In another season, MOS is taken to have a bias with these variances, as shares of its squared error.
_BIAS_VARIANCE = 0.25
_HOURLY_BIAS_VARIANCE = 0.08
# A neighbour is upstream if its errors come so many ticks before the site's.
_UPSTREAM_TICKS = 2
# A site with fewer cases than this has its scale drawn toward the typical one.
_FEWEST_FOR_SCALE = 20
# Another variable is an informant if the errors' correlation is so many standard errors from zero.
_INFORMANT_EVIDENCE = 3.5


class RivalForecasts(NamedTuple):
    """The blended update's ``(case,)`` means on some of the archive's cases, in the forecast's units."""

    cases: SiteCases
    means: Array


def learn_regression(
    archive: SiteArchive,
    others: Mapping[str, SiteSeries],
    rival: RivalForecasts,
    *,
    report_step: float,
    lead_step: float,
    after: float | None,
) -> SiteRegression:
    """Return a variable's regression at the sites.

    Args:
        archive: The variable's past.
        others: The other variables at the same starts, ticks and sites.
        rival: What the blended update makes of some cases.
        report_step: As in ``SiteLayout``.
        lead_step: Likewise.
        after: The usual cut-off in hours, if there is one.
    """
    series = archive.series
    days = np.unique(series.starts[np.isfinite(archive.truth).any(axis=(1, 2))].astype("datetime64[D]"))
    if len(days) < FEWEST_DAYS:
        raise TooLittleDataError(f"it takes {FEWEST_DAYS} days of archive")
    layout = _layout(archive, report_step, lead_step, len(days))
    samples = [each for each in draw_samples(archive, layout, after) if _spans_the_folds(each, series, days)]
    if not samples:
        raise TooLittleDataError("too few reports are followed by others")

    fitter = _GapFitter(archive, others, layout, days, *_names(layout, series, others, samples[0], len(days)))
    gaps = np.array([np.median(sample.cases.gap) for sample in samples])
    rival_gap = np.abs(rival.cases.gap[:, None] - gaps).argmin(axis=1)
    ridges = []
    parts = []
    rival_cases = []
    for number, sample in enumerate(track(samples, "Fitting the regression at sites")):
        tried = RivalForecasts(rival.cases.take(rival_gap == number), rival.means[rival_gap == number])
        ridge, held_out = fitter.fit(number, sample, tried)
        ridges.append(ridge)
        parts.append(held_out)
        rival_cases.append(tried.cases)

    all_held_out = HeldOutCases.joined(parts)
    refinement = refine(all_held_out, len(gaps), len(layout.scales))
    return SiteRegression(
        layout=layout,
        linear=fitter.linear,
        context=fitter.context,
        gaps=gaps,
        ridges=tuple(ridges),
        informants=tuple(name for name, other in others.items() if _tells_of(other, archive, days)),
        carrying=_carrying(SiteCases.joined(rival_cases), all_held_out, layout, archive.distances),
        **refinement._asdict(),
    )


def _carrying(
    cases: SiteCases, held_out: HeldOutCases, layout: SiteLayout, distances: Array | None
) -> Carrying | None:
    """Return ``fit_carrying`` of the rival's cases, which are those of ``held_out`` that have no weight."""
    if distances is None:
        return None
    is_rival = held_out.weights == 0
    scales = layout.scales[cases.site]
    errors = scales * held_out.rival_errors[is_rival]
    corrections = errors - scales * held_out.errors[is_rival]
    groups = held_out.group[is_rival]
    return fit_carrying(cases, corrections=corrections, errors=errors, groups=groups, distances=distances)


def _names(
    layout: SiteLayout, series: SiteSeries, others: Mapping[str, SiteSeries], sample: GapSample, days: int
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the names of the predictors that so many days support: the ridges', and the trees' own."""
    names = list(predictors(layout, series, others, sample.cases.take(slice(1))))
    if days < _DAYS_FOR_LEVELS:
        names = [name for name in names if not is_level(name)]
    linear = tuple(name for name in names if not is_for_trees(name))
    context = tuple(name for name in names if is_for_trees(name))
    return linear, context


def _layout(archive: SiteArchive, report_step: float, lead_step: float, days: int) -> SiteLayout:
    series = archive.series
    counts = np.isfinite(archive.truth).sum(axis=(0, 1))
    squares = np.nansum(archive.truth.astype(float) ** 2, axis=(0, 1))
    typical = np.median(squares[squares > 0] / counts[squares > 0]) if squares.any() else 1.0
    prior_cases = np.maximum(_FEWEST_FOR_SCALE - counts, 0) + (squares == 0)
    forecast_counts = np.maximum(np.isfinite(series.mean).sum(axis=(0, 1)), 1)
    observed = (series.mean + series.errors).reshape(-1, len(counts))
    lag = min(_UPSTREAM_TICKS, len(series.hours) - 1)
    return SiteLayout(
        report_step=report_step,
        lead_step=lead_step,
        scales=np.sqrt((squares + prior_cases * typical) / (counts + prior_cases)),
        levels=np.nansum(series.mean, axis=(0, 1), dtype=float) / forecast_counts,
        ranges=np.column_stack([np.fmin.reduce(observed), np.fmax.reduce(observed)]),
        alike=find_neighbours(series.errors, lag=0, days=days, distances=archive.distances),
        upstream=find_neighbours(series.errors, lag=lag, days=days, distances=archive.distances),
    )


def _tells_of(other: SiteSeries, archive: SiteArchive, days: np.ndarray) -> bool:
    """Say whether another variable's errors are correlated with this one's, then or a tick later."""
    block = np.searchsorted(days, other.starts.astype("datetime64[D]")) * GROUPS // (len(days) + 1)
    own = archive.series.errors
    for products in (own * other.errors, own[:, 1:] * other.errors[:, :-1]):
        by_block = np.bincount(block, np.nansum(products, axis=(1, 2), dtype=float)).astype(float)
        if abs(advantage(by_block, np.zeros(len(by_block)))) > _INFORMANT_EVIDENCE:
            return True
    return False


def _groups(cases: SiteCases, series: SiteSeries, days: np.ndarray) -> Indices:
    """Return each case's block of days. It follows the valid time, as one report verifies several starts."""
    valid = series.starts[cases.start] + (3600 * series.hours[cases.target]).astype("timedelta64[s]")
    day = np.minimum(np.searchsorted(days, valid.astype("datetime64[D]")), len(days) - 1)
    return np.asarray(day * GROUPS // len(days))


def _folds(groups: Indices, days: np.ndarray) -> Indices:
    """Return the blocks' folds.

    After a year, the season to come has been seen, and so each fold has blocks of every season. In a shorter
    archive a fold is one stretch of time, whose weather is as new to the others as the future's will be.
    """
    if len(days) >= _DAYS_FOR_SEASONS:
        return groups % _FOLDS
    return groups * _FOLDS // GROUPS


def _spans_the_folds(sample: GapSample, series: SiteSeries, days: np.ndarray) -> bool:
    return len(np.unique(_folds(_groups(sample.cases, series, days), days))) > _FOLDS // 2


@dataclass(frozen=True, eq=False)
class _GapFitter:
    """What the fits of all gaps share. ``days`` are the archive's dates, and ``_names`` gives the names."""

    archive: SiteArchive
    others: Mapping[str, SiteSeries]
    layout: SiteLayout
    days: np.ndarray
    linear: tuple[str, ...]
    context: tuple[str, ...]

    def fit(self, number: int, sample: GapSample, rival: RivalForecasts) -> tuple[GapRidge, HeldOutCases]:
        """Fit one gap's ridge. The rival's cases go along without weight, to get held-out predictions."""
        series = self.archive.series
        cases = SiteCases.joined([sample.cases, rival.cases])
        scales = self.layout.scales[cases.site]
        groups = _groups(cases, series, self.days)
        columns = predictors(self.layout, series, self.others, cases)
        to_fit = RidgeCases(
            columns=stacked(columns, self.linear, len(cases)),
            errors=pick(self.archive.truth, cases.start, cases.target, cases.site) / scales,
            weights=np.append(sample.weights / sample.weights.mean(), np.zeros(len(rival.cases))),
            site=cases.site,
            fold=_folds(groups, self.days),
        )
        leading = np.array([self.linear.index(name) for name in (CONSTANT, LAST_ERROR, CHANGE, TREND)])
        prior = _future_bias(self.linear, len(self.days))
        limited = np.array([is_of_others(name) for name in self.linear])
        ridge, held_out, filled = fit_ridge(to_fit, prior, leading, limited, len(self.layout.scales))

        rival_means = np.append(np.full(len(sample.cases), np.nan), rival.means)
        rival_increments = rival_means - pick(series.mean, cases.start, cases.target, cases.site)
        context = stacked(columns, self.context, len(cases))
        return ridge, HeldOutCases(
            gap=np.full(len(cases), number),
            site=cases.site,
            group=groups,
            fold=to_fit.fold,
            weights=to_fit.weights,
            errors=to_fit.errors - held_out,
            columns=tree_columns(filled, context, held_out).astype(np.float32),
            rival_errors=to_fit.errors - rival_increments / scales,
        )


def _future_bias(linear: tuple[str, ...], days: int) -> PriorCases:
    """Return made-up cases of the bias that MOS will have in a season that it has not seen.

    On its own archive MOS has no bias, so a fit would not learn to follow one. In these cases the forecast is
    too low by 1, and their weights are that bias's variances:

        too low at        errors now    errors at the target's hour    forecast change    error to predict
        all hours         1             1                              0                  1
        the target's      0             1                              −1                 1
        the report's      1             0                              1                  0
    """
    now = np.array([shows_bias_now(name) for name in linear], float)
    at_target = np.array([shows_bias_at_target(name) for name in linear], float)
    now[linear.index(CHANGE)] = 1
    at_target[linear.index(CHANGE)] = -1
    unseen_share_of_year = max(1 - days / _DAYS_FOR_SEASONS, 0)
    return PriorCases(
        departures=np.array([now + at_target, at_target, now]),
        errors=np.array([1.0, 1.0, 0.0]),
        weights=unseen_share_of_year
        * np.array([_BIAS_VARIANCE, _HOURLY_BIAS_VARIANCE, _HOURLY_BIAS_VARIANCE]),
    )
