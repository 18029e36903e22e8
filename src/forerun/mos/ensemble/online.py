"""MOS that keeps learning: correct each start by the errors that were known when it began.

The method is Forerun's own. It extends the decaying-average bias correction (Cui et al. 2012), which has one
fixed weight, to several averages whose weights are learned. At each lead and site, six predictors p sum up
the last weeks. Each is a decaying average of some values v, shrunk toward zero by n prior cases:

    p = Σ w exp(−age / τ) v / (Σ w exp(−age / τ) + n).

The trained mean is shifted by βᵀ p. At every start, β is refitted to the recent errors e by a ridge
regression about the prior β₀ that training found:

    β = β₀ + (Pᵀ W P + Λ)⁻¹ Pᵀ W (e − P β₀).

So errors that look like chance move the mean little, and a lasting bias is taken out whole. The errors that
this regression leaves then scale the variance. All values are latent.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from forerun.arrays import Array, Indices, Mask
from forerun.mos.ensemble.distribution import Distribution
from forerun.mos.numerics import TINY

WINDOW_DAYS = 30
"""Predictors look this far back, and so does the regression on them: together twice as far."""


@dataclass(frozen=True)
class _DecayingAverage:
    """The settings of one predictor.

    Attributes:
        column: Its place among the predictors. Trainings store β₀ in this order.
        fading_days: τ. A short one follows a spell of weather, and a long one a lasting bias.
        prior_cases: n. More make the average of a few cases count for less.
        default_prior: Its β₀ if the archive is too short to tell.
        ridge: Its element of Λ for one site. A larger one holds its coefficient nearer to β₀.
    """

    column: int
    fading_days: float
    prior_cases: float
    default_prior: float
    ridge: float


# The error that all sites share, over weeks and over days.
_SHARED_ERRORS = (
    _DecayingAverage(column=0, fading_days=10.0, prior_cases=1.0, default_prior=0.4, ridge=5.0),
    _DecayingAverage(column=1, fading_days=1.5, prior_cases=0.3, default_prior=0.1, ridge=30.0),
)
# A site's own error beyond the shared one, over weeks and over days.
_SITE_ERRORS = (
    _DecayingAverage(column=2, fading_days=20.0, prior_cases=5.0, default_prior=0.7, ridge=20.0),
    _DecayingAverage(column=3, fading_days=3.0, prior_cases=2.0, default_prior=0.3, ridge=30.0),
)
# How far the new forecast's mean, and its spread, are from the site's recent forecasts.
_MEAN_CHANGE = _DecayingAverage(column=4, fading_days=3.0, prior_cases=0.1, default_prior=0.0, ridge=150.0)
_SPREAD_CHANGE = _DecayingAverage(column=5, fading_days=20.0, prior_cases=1.0, default_prior=0.0, ridge=30.0)
_AVERAGES = (*_SHARED_ERRORS, *_SITE_ERRORS, _MEAN_CHANGE, _SPREAD_CHANGE)

_RIDGES = np.array([average.ridge for average in _AVERAGES])
# Sites share their weather, so the ridge grows as this power of their number. For what they have in common, a
# start is one case however many they are. For the rest, N sites count as √N.
_RIDGE_EXPONENTS = np.array([1.0 if average in _SHARED_ERRORS else 0.5 for average in _AVERAGES])
# Most of a shower's error is chance, so rain's default β₀ is only this share of the others'.
_RAIN_PRIOR_SHARE = 0.25
# In the regression and the variance, a case's weight falls by e in so many days.
_FIT_FADING_DAYS = 20.0
# The variance's factor for all sites is shrunk toward 1, and a site's toward that, by so many prior cases.
_SHARED_VARIANCE_PRIOR_CASES = 20.0
_SITE_VARIANCE_PRIOR_CASES = 15.0
# In those factors no error counts for more than four standard deviations, which is this many variances.
_LARGEST_SQUARED_ERROR = 16.0
# Two starts are at the same hour of the day if they are within this share of a day, just under an hour.
_SAME_HOUR_DAYS = 0.04
# A case from an earlier version of the model has this weight. A whole window of them then counts for less
# than one day of the new version's.
_EARLIER_VERSION_WEIGHT = 0.03
# β₀ for a version that training never saw. All of a shared error is then taken as a lasting bias.
_UNSEEN_SHARED_PRIOR = (0.8, 0.2)
_DAY = np.timedelta64(86400, "s")


@dataclass(frozen=True, eq=False)
class VerifiedForecasts:
    """What the trained EMOS predicted and what was observed, as latent ``(start, lead, site)`` values.

    Attributes:
        starts: ``(start,)`` times, in order.
        mean: μ.
        variance: σ².
        ensemble_spread: The raw ensemble's standard deviation.
        observed: NaN where there is nothing to learn from.
        known_at: When each observation became known. It need only broadcast along the sites.
        versions: ``(start,)``: a number for each start's version of the model, if that has changed.
    """

    starts: NDArray[np.datetime64]
    mean: Array
    variance: Array
    ensemble_spread: Array
    observed: Array
    known_at: NDArray[np.datetime64]
    versions: Indices | None = None


class OnlineCorrection(NamedTuple):
    """What to add to the trained μ, and by what to multiply the trained σ², by start, lead and place."""

    mean_shift: Array
    variance_factor: Array


@dataclass(frozen=True, eq=False)
class _RecentCases:
    """The cases that one start may learn from.

    Attributes:
        index: Takes them out of a ``(start, lead, site)`` array, as a smaller one with those axes.
        sites: The sites that have any.
        weights: ``(start, lead, site)``: w, which is 0 for a case that was not yet observed.
        age_days: ``(start, lead, 1)``: the time since each was valid.
    """

    index: tuple[Indices, ...]
    sites: Indices
    weights: Array
    age_days: Array

    def decaying_sums(self, values: Array, average: _DecayingAverage) -> tuple[Array, Array]:
        """Return the ``(lead, site)`` sums Σ w exp(−age / τ) v and Σ w exp(−age / τ)."""
        weights = self.weights * np.exp(-self.age_days / average.fading_days)
        return (weights * values).sum(axis=0), weights.sum(axis=0)


class OnlineMos:
    """Replays verified forecasts start by start, each with only the observations that it could know.

    Args:
        forecasts: The starts to correct, among those to learn from.
        hours: ``(lead,)`` leads, in hours.
        distribution: That of the trained EMOS.
        at_sites: False for a grid, which learns only what all sites share.
    """

    def __init__(
        self, forecasts: VerifiedForecasts, hours: Array, distribution: Distribution, *, at_sites: bool
    ) -> None:
        self._forecasts = forecasts
        self._hours = hours
        self._distribution = distribution
        self._at_sites = at_sites

        # A case that cannot be used gets no weight, and harmless values in place of NaN.
        errors, weights = distribution.mean_errors(forecasts.observed, forecasts.mean, forecasts.variance)
        usable = np.isfinite(errors) & (forecasts.variance > 0)
        self._errors = np.where(usable, errors, 0)
        self._weights = np.where(usable, weights, 0)
        self._mean = np.where(usable, forecasts.mean, 0)
        self._spread = np.where(usable, forecasts.ensemble_spread, 0)
        self._variance = np.where(usable, forecasts.variance, 1)

        self._predictors = np.zeros((*errors.shape, len(_AVERAGES)))
        for start in range(len(errors)):
            self._predictors[start] = np.nan_to_num(self._predictors_at(start))

    def estimate_prior(self) -> Array:
        """Return the ``(lead, predictor)`` coefficients that suit all the forecasts, to serve as β₀."""
        every_case = np.ix_(*(np.arange(length) for length in self._errors.shape))
        prior = default_prior(len(self._hours), self._distribution)
        return self._fit_coefficients(every_case, self._weights, prior)

    def corrections(
        self, starts: Indices, prior: Array, out_of_sample: Mask, trained_version: int = 0
    ) -> OnlineCorrection:
        """Return the corrections of some starts, as ``(start, lead, site + 1)`` arrays.

        The last column has what all sites share, and stands for every other place.

        Args:
            starts: Their positions among the forecasts.
            prior: ``(lead, predictor)``: β₀.
            out_of_sample: The ``(start, lead, site)`` cases that training did not see. Only they refit β,
                since the trained EMOS looks too good on the others.
            trained_version: The newest of the ``versions`` that training saw.
        """
        shape = (len(starts), len(self._hours), self._errors.shape[2] + 1)
        shifts = np.zeros(shape)
        factors = np.ones(shape)
        for row, start in enumerate(starts):
            recent = self._recent_cases(start)
            if not recent.weights.size:
                continue
            fading = np.exp(-recent.age_days / _FIT_FADING_DAYS)
            weights = recent.weights * fading * out_of_sample[recent.index]
            versions = self._forecasts.versions
            is_unseen = versions is not None and versions[start] > trained_version
            own_prior = _unseen_prior(prior, self._distribution) if is_unseen else prior
            coefficients = self._fit_coefficients(recent.index, weights, own_prior)
            shifts[row] = self._mean_shift(start, coefficients)
            factors[row] = self._variance_factor(recent, fading, coefficients)
        return OnlineCorrection(shifts, factors)

    def _recent_cases(self, start: int) -> _RecentCases:
        """Return the cases of the window before a start, as far as they were observed when it began."""
        times = self._forecasts.starts
        now = times[start]
        earlier = np.arange(np.searchsorted(times, now - WINDOW_DAYS * _DAY), start)
        days_before = (now - times[earlier]) / _DAY
        # Errors have a daily cycle, so a start learns from those at its own hour.
        same_hour = np.abs(days_before - np.round(days_before)) < _SAME_HOUR_DAYS
        earlier = earlier[same_hour]
        age_days = np.maximum(days_before[same_hour, None] - self._hours / 24, 0)

        weights = self._weights[earlier] * (self._forecasts.known_at[earlier] <= now)
        versions = self._forecasts.versions
        if versions is not None:
            weights[versions[earlier] != versions[start]] *= _EARLIER_VERSION_WEIGHT
        # Silent sites are left out, so that not even a sum's rounding depends on which ones report later.
        sites = np.flatnonzero(weights.any(axis=(0, 1)))
        return _RecentCases(
            index=np.ix_(earlier, np.arange(len(self._hours)), sites),
            sites=sites,
            weights=weights[..., sites],
            age_days=age_days[..., None],
        )

    def _predictors_at(self, start: int) -> Array:
        """Return a start's predictors p, as ``(lead, site, predictor)``."""
        recent = self._recent_cases(start)
        errors = self._errors[recent.index]
        predictors = np.zeros(self._predictors.shape[1:])
        for average in _SHARED_ERRORS:
            total, weight = recent.decaying_sums(errors, average)
            shared = total.sum(axis=1) / (weight.sum(axis=1) + average.prior_cases)
            predictors[..., average.column] = shared[:, None]
        if not self._at_sites:
            return predictors

        sites = recent.sites
        for average in _SITE_ERRORS:
            total, weight = recent.decaying_sums(errors, average)
            shared = total.sum(axis=1) / (weight.sum(axis=1) + TINY)
            own_total = total - weight * shared[:, None]
            predictors[:, sites, average.column] = own_total / (weight + average.prior_cases)

        mean_changes = self._forecasts.mean[start][:, sites] - self._mean[recent.index]
        spread_changes = self._forecasts.ensemble_spread[start][:, sites] - self._spread[recent.index]
        for average, changes in ((_MEAN_CHANGE, mean_changes), (_SPREAD_CHANGE, spread_changes)):
            total, weight = recent.decaying_sums(changes, average)
            predictors[:, sites, average.column] = total / (weight + average.prior_cases)
        return predictors

    def _fit_coefficients(self, index: tuple[Indices, ...], weights: Array, prior: Array) -> Array:
        """Return β as ``(lead, predictor)``, from the cases at an index. W is their ``weights`` over σ²."""
        predictors = self._predictors[index]
        weighted = predictors * (weights / self._variance[index])[..., None]
        residuals = self._errors[index] - np.einsum("slpi,li->slp", predictors, prior)
        gram = (weighted.swapaxes(2, 3) @ predictors).sum(axis=0)
        products = np.einsum("slpi,slp->li", weighted, residuals)

        reporting_sites = (weights > 0).sum(axis=2)  # (start, lead)
        # Λ grows with the most sites that reported at any one start, as `_RIDGE_EXPONENTS` explains.
        site_count = np.maximum(reporting_sites.max(axis=0, initial=0), 1)
        ridges = _RIDGES * site_count[:, None] ** _RIDGE_EXPONENTS
        penalty = ridges[..., None] * np.eye(len(_AVERAGES))
        return np.asarray(prior + np.linalg.solve(gram + penalty, products[..., None])[..., 0])

    def _mean_shift(self, start: int, coefficients: Array) -> Array:
        """Return βᵀ p as ``(lead, site + 1)``. The last column has only the errors that all sites share."""
        predictors = self._predictors[start]
        at_sites = (predictors * coefficients[:, None]).sum(axis=-1)
        shared = slice(len(_SHARED_ERRORS))
        elsewhere = (predictors[:, 0, shared] * coefficients[:, shared]).sum(axis=-1)
        return np.column_stack([at_sites, elsewhere])

    def _variance_factor(self, recent: _RecentCases, fading: Array, coefficients: Array) -> Array:
        """Return the recent ratio of squared error to σ² after the mean's shift, as ``(lead, site + 1)``.

        The ratio of all sites together is shrunk toward 1, and each site's own toward that.
        """
        index = recent.index
        is_observed = recent.weights > 0
        mean = self._mean[index] + np.einsum("slpi,li->slp", self._predictors[index], coefficients)
        observed = np.where(is_observed, self._forecasts.observed[index], 0)
        variance = self._variance[index]
        squares, weights = self._distribution.squared_errors(observed, mean, variance)
        weights = weights * fading * is_observed
        total = np.minimum(weights * squares / variance, _LARGEST_SQUARED_ERROR * fading).sum(axis=0)
        weight = weights.sum(axis=0)

        site_count = np.maximum((weight > 0).sum(axis=1), 1)
        prior_cases = _SHARED_VARIANCE_PRIOR_CASES * np.sqrt(site_count)
        shared = (total.sum(axis=1) + prior_cases) / (weight.sum(axis=1) + prior_cases)
        factors = np.repeat(shared[:, None], self._errors.shape[2] + 1, axis=1)
        if self._at_sites and len(recent.sites) > 1:
            prior_total = _SITE_VARIANCE_PRIOR_CASES * shared[:, None]
            factors[:, recent.sites] = (total + prior_total) / (weight + _SITE_VARIANCE_PRIOR_CASES)
        return factors


def _unseen_prior(prior: Array, distribution: Distribution) -> Array:
    """Return β₀ for a version of the model that training never saw, given the one that it found."""
    unseen = default_prior(len(prior), distribution)
    if not distribution.is_rain:
        unseen[:, : len(_SHARED_ERRORS)] = _UNSEEN_SHARED_PRIOR
    return unseen


def default_prior(lead_count: int, distribution: Distribution) -> Array:
    """Return β₀ as ``(lead, predictor)``, for an archive that is too short to tell its own."""
    prior = np.array([average.default_prior for average in _AVERAGES])
    if distribution.is_rain:
        prior = prior * _RAIN_PRIOR_SHARE
    return np.tile(prior, (lead_count, 1))
