"""MOS for a real ensemble: correct the mean and the spread, and keep every member's rank.

The mean's correction is a sum of ridge regressions, from the most pooled (all leads and sites) to the least
(one site at one hour of the day). Each is fitted to what the earlier ones left, with its shrinkage chosen on
blocks of days that it has not seen, and is left out unless it helps there. A short archive therefore gives
little correction, not a noisy one.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from forerun.arrays import Array, Indices

FEWEST_DAYS = 10
_FOLDS = 10
_SEASON_DAYS = 700
_SLOPE_DAYS = 300
_RIDGES = (3.0, 1.0, 0.3, 0.1, 0.03, 0.01, 0.001)
_BY_SITE = ("site", "site_hour")
# The mean follows the season, so a slope is only right when it is fitted together with the season.
_PREDICTORS = ("offset", "season", "slope_season", "slope")
_TERMS = (
    *product(("all", "band"), _PREDICTORS),
    *product(("hour",), ("offset", "season")),
    *product(("site", "lead"), _PREDICTORS),
    ("site_hour", "offset"),
)


@dataclass(frozen=True, eq=False)
class Term:
    """One regression, with ``(group, predictor)`` coefficients. A slope acts about its group's centre."""

    grouping: str
    predictors: str
    coefficients: Array
    centres: Array


@dataclass(frozen=True, eq=False)
class Calibration:
    """MOS for one variable. The variance is scales × (floor + factor × the ensemble's variance).

    Attributes:
        hours: The leads that were learned. Those between are interpolated. Later ones keep their mean, and
            their spread where it is the larger.
        terms: The mean's corrections.
        limits: The range of ensemble means that was seen, beyond which no slope is extended.
        floor: ``(lead,)``.
        factor: ``(lead,)``.
        scales: Factors by ``site``, ``hour`` or ``month``, where they help.
    """

    hours: Array
    terms: tuple[Term, ...]
    limits: Array
    floor: Array
    factor: Array
    scales: Mapping[str, Array]

    def apply(self, members: Array, starts: NDArray[np.datetime64], hours: Array, sites: Indices) -> Array:
        """Return calibrated ``(start, lead, member, place)`` members. An unknown site is −1."""
        calibrated = members.copy()
        for lead in np.flatnonzero(hours >= self.hours[0]):
            raw = members[:, lead]
            mean, variance = moments(raw)
            position = np.interp(hours[lead], self.hours, np.arange(len(self.hours)))
            valid = starts[:, None] + np.timedelta64(round(hours[lead] * 3600), "s")
            centre, beyond = mean.copy(), hours[lead] > self.hours[-1]
            for index in {int(position), int(np.ceil(position))}:
                cases = _Cases(np.clip(mean, *self.limits), valid, np.array(index), sites)
                share = 0 if beyond else 1 - abs(position - index)
                centre += share * sum(cases.predict(term) for term in self.terms)
            floor, factor = (np.interp(hours[lead], self.hours, part) for part in (self.floor, self.factor))
            wanted = floor + factor * variance
            for grouping, scale in self.scales.items():
                wanted *= np.append(scale, 1.0)[cases.groups(grouping)]
            wanted = np.maximum(wanted, variance) if beyond else wanted
            calibrated[:, lead] = centre[:, None] + np.sqrt(wanted)[:, None] * _standard(raw, mean, variance)
        return calibrated


def moments(members: Array) -> tuple[Array, Array]:
    """Return the mean and variance of ``(..., member, place)`` ensembles, skipping missing members."""
    count = np.isfinite(members).sum(axis=-2)
    mean = np.nansum(members, axis=-2, dtype=np.float64) / np.where(count > 0, count, np.nan)
    squares = np.nansum((members - mean[..., None, :].astype(members.dtype)) ** 2, axis=-2, dtype=np.float64)
    return mean, squares / np.maximum(count - 1, 1)


def _standard(members: Array, mean: Array, variance: Array) -> Array:
    """Return members in standard deviations from their mean. Equal members are fanned out in their order."""
    flat = variance <= (1e-7 * mean) ** 2
    standard = (members - mean[:, None]) / np.sqrt(np.where(flat, 1.0, variance))[:, None]
    if flat.any():
        count = members.shape[1]
        fan = np.array([NormalDist().inv_cdf((rank + 0.5) / count) for rank in range(count)])
        whole = flat & np.isfinite(members).all(axis=1)
        standard = np.where(whole[:, None], (fan / fan.std(ddof=1))[:, None], standard)
    return np.asarray(standard)


@dataclass(frozen=True, eq=False)
class _Cases:
    """What the regressions know of some forecasts. The arrays broadcast to the shape of ``mean``."""

    mean: Array
    valid: NDArray[np.datetime64]
    lead: Indices
    site: Indices

    def groups(self, grouping: str) -> Indices:
        hour = self.valid.astype("datetime64[h]").astype(np.int64) % 24
        groups = {
            "all": lambda: np.array(0),
            "band": lambda: np.log2(self.lead + 1).astype(np.int64),
            "lead": lambda: self.lead,
            "hour": lambda: hour,
            "month": lambda: self.valid.astype("datetime64[M]").astype(np.int64) % 12,
            "site": lambda: self.site,
            "site_hour": lambda: self.site * 8 + hour // 3,
        }[grouping]()  # type: ignore[no-untyped-call]
        return np.broadcast_to(groups, self.mean.shape)

    def predictors(self, kind: str, centres: Array) -> list[Array]:
        if kind == "slope_season":
            return self.predictors("slope", centres) + self.predictors("season", centres)
        if kind == "season":
            angle = 2 * np.pi * self.valid.astype("datetime64[D]").astype(np.int64) / 365.2425
            return [wave(harmonic * angle) for harmonic in (1, 2) for wave in (np.sin, np.cos)]
        return [self.mean - centres if kind == "slope" else np.ones(self.mean.shape)]

    def predict(self, term: Term) -> Array:
        groups = self.groups(term.grouping)
        known = (groups >= 0) & (groups < len(term.centres))
        groups = np.where(known, groups, 0)
        columns = self.predictors(term.predictors, term.centres[groups])
        return np.asarray(known * sum(term.coefficients[groups, i] * x for i, x in enumerate(columns)))


def fit_calibration(
    members: Array, observed: Array, starts: NDArray[np.datetime64], hours: Array, *, at_sites: bool = True
) -> Calibration:
    """Learn MOS from ``(start, lead, member, site)`` forecasts and ``(start, lead, site)`` observations.

    ``at_sites`` is false for a grid that was interpolated to the sites, which can have no terms by site.
    """
    mean, variance = moments(members)
    known = np.isfinite(observed + mean)
    seen = known.any(axis=(0, 2))
    start, lead, site = np.nonzero(known)
    valid = starts[start] + np.round(hours[lead] * 3600).astype("timedelta64[s]")
    cases = _Cases(mean[known], valid, (np.cumsum(seen) - 1)[lead], site)
    # Blocks follow the valid time, since one observation verifies several starts.
    days, day = np.unique(valid.astype("datetime64[D]"), return_inverse=True)
    fold = day * min(_FOLDS, len(days)) // len(days)
    span = (days[-1] - days[0]) / np.timedelta64(1, "D")
    by_site = at_sites and observed.shape[2] > 1 and len(days) >= FEWEST_DAYS

    fitted: Array = (observed - mean)[known]
    unseen = fitted
    # Errors at late leads are larger, and would otherwise drown the early ones.
    mse = np.bincount(cases.lead, fitted**2) / np.bincount(cases.lead)
    weight = 1 / (mse + 0.1 * mse.mean() + 1e-300)[cases.lead]
    terms = []
    for grouping, predictors in _TERMS if len(days) >= FEWEST_DAYS else ():
        if (grouping in _BY_SITE and not by_site) or ("season" in predictors and span < _SEASON_DAYS):
            continue
        # A slope from one season pulls the next season's forecasts toward the old climate.
        caution = 3.0 if predictors == "slope" and span < _SLOPE_DAYS else 1.5 if span < _SLOPE_DAYS else 0.5
        found = _fit_term(cases, grouping, predictors, fitted, unseen, weight, fold, caution)
        if found is not None:
            terms.append(found[0])
            fitted, unseen = fitted - cases.predict(found[0]), found[1]
    floor, factor = _fit_variance(unseen**2, variance[known], cases.lead, fold)
    ratio = unseen**2 / (floor[cases.lead] + factor[cases.lead] * variance[known] + 1e-300)
    scales = {}
    for grouping, count, wanted in (
        ("site", observed.shape[2], by_site),
        ("hour", 24, len(days) >= FEWEST_DAYS),
        ("month", 12, span >= _SEASON_DAYS),
    ):
        groups = cases.groups(grouping)
        if wanted and np.ptp(groups) and (scale := _fit_scale(ratio, groups, fold, count)) is not None:
            scales[grouping], ratio = scale, ratio / scale[groups]
    limits = np.array([cases.mean.min(), cases.mean.max()])
    return Calibration(hours[seen], tuple(terms), limits, floor, factor, scales)


def _by_fold(values: Array, fold: Indices, groups: Indices, count: int) -> Array:
    """Return ``(fold, group)`` sums."""
    sums = np.bincount(fold * count + groups, values, (fold.max() + 1) * count)
    return np.asarray(sums, dtype=float).reshape(-1, count)


def _fit_term(
    cases: _Cases,
    grouping: str,
    predictors: str,
    fitted: Array,
    unseen: Array,
    weight: Array,
    fold: Indices,
    caution: float,
) -> tuple[Term, Array] | None:
    """Return a term and the out-of-block residuals, if its gain exceeds ``caution`` standard errors."""
    groups = cases.groups(grouping)
    count = int(groups.max()) + 1
    centres = np.bincount(groups, cases.mean) / np.maximum(np.bincount(groups), 1)
    columns = np.array(cases.predictors(predictors, centres[groups]))
    gram = np.array([[_by_fold(weight * a * b, fold, groups, count) for a in columns] for b in columns])
    right = np.array([_by_fold(weight * a * fitted, fold, groups, count) for a in columns])
    gram, right = gram.transpose(2, 3, 0, 1), right.transpose(1, 2, 0)[..., None]
    sizes = np.einsum("fgii->gi", gram)
    if not (sizes > 0).all(axis=1).any():
        return None
    unit = np.diag(np.median(sizes[(sizes > 0).all(axis=1)], axis=0))
    before = np.bincount(fold, weight * unseen**2)
    best, best_gain = None, 1e-4 * before.sum()
    for ridge in _RIDGES:
        others = np.linalg.solve(gram.sum(axis=0) - gram + ridge * unit, right.sum(axis=0) - right)[..., 0]
        residual = unseen - np.einsum("ni,in->n", others[fold, groups], columns)
        gain = before - np.bincount(fold, weight * residual**2)
        if gain.sum() > max(best_gain, caution * np.sqrt(len(gain)) * gain.std(ddof=1)):
            coefficients = np.linalg.solve(gram.sum(axis=0) + ridge * unit, right.sum(axis=0))[..., 0]
            best, best_gain = (Term(grouping, predictors, coefficients, centres), residual), gain.sum()
    return best


def _surprise(squares: Array, variance: Array) -> float:
    """Return twice the negative Gaussian log-likelihood."""
    variance = variance + 1e-9 * squares.mean() + 1e-300
    return float(np.sum(np.log(variance) + squares / variance))


def _fit_variance(squares: Array, variance: Array, lead: Indices, fold: Indices) -> tuple[Array, Array]:
    """Return each lead's floor and factor, with the pooling and the ensemble's share that predict best."""
    count = int(lead.max()) + 1
    sums = np.array([_by_fold(x, fold, lead, count) for x in (np.ones(len(lead)), squares, variance)])
    others = sums.sum(axis=1, keepdims=True) - sums if sums.shape[1] > 1 else sums
    apart = np.abs(np.arange(count)[:, None] - np.arange(count))

    def fit(totals: Array, width: float, share: float) -> tuple[Array, Array]:
        cases, error, spread = totals @ (np.exp(-((apart / width) ** 2)) + 1e-6)
        factor = np.divide(share * error, spread, out=np.zeros_like(error), where=spread > 1e-6 * error)
        return (error - factor * spread) / cases, factor

    def cost(choice: tuple[float, float]) -> float:
        floor, factor = fit(others, *choice)
        return _surprise(squares, floor[fold, lead] + factor[fold, lead] * variance)

    # Without enough blocks to tell, leads are pooled widely.
    widths = (0.3, 1.0, 2.0, 4.0, 8.0, 32.0) if sums.shape[1] >= 5 else (4.0,)
    choices = [(width, share) for width in widths for share in (0.0, 0.1, 0.25, 0.4, 0.6, 0.8, 0.98)]
    return fit(sums.sum(axis=1), *min(choices, key=cost))


def _fit_scale(ratio: Array, groups: Indices, fold: Indices, count: int) -> Array | None:
    """Return each group's ratio of squared error to variance, shrunk toward 1, if that helps."""
    cases, total = (_by_fold(x, fold, groups, count) for x in (np.ones(len(groups)), ratio))

    def cost(prior: float) -> float:
        factor = (total.sum(axis=0) - total + prior) / (cases.sum(axis=0) - cases + prior)
        return _surprise(ratio, factor[fold, groups])

    prior = min((1e9, 3000.0, 1000.0, 300.0, 100.0, 30.0, 10.0), key=cost)
    return None if prior == 1e9 else np.asarray((total.sum(axis=0) + prior) / (cases.sum(axis=0) + prior))
