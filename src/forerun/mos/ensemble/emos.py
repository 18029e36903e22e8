"""A trained EMOS: predict a forecast's distribution, and apply it to the members.

Ensemble model output statistics, or nonhomogeneous Gaussian regression (Gneiting et al. 2005), predicts a
distribution from the raw ensemble's mean x̄ and variance s². Here

    μ = x̄ + Σ terms,    σ² = (a + b s²) × scales,

for the latent values of a ``Distribution``. The paper's μ is one linear function of the members. The terms
here are a sequence of ridge regressions (see ``mean``), and the scales are an addition (see ``variance``).
For a forecast of several sources, their ``blend`` gives x̄ and s².
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from forerun.arrays import Array, Indices, Mask
from forerun.covariance.moments import is_wide, moments
from forerun.mos.ensemble.absent_members import MemberCovariance
from forerun.mos.ensemble.between_stations import PlaceCorrection
from forerun.mos.ensemble.blend import SourceBlend
from forerun.mos.ensemble.coupling import rescale_wide, standard_anomalies, standard_quantiles
from forerun.mos.ensemble.distribution import GAUSSIAN, Distribution
from forerun.mos.ensemble.lead_forecast import LeadForecast
from forerun.mos.ensemble.mean import Term, coefficients_at, corrected_mean
from forerun.mos.ensemble.online import OnlineCorrection
from forerun.mos.ensemble.predictors import BY_SITE, MEMBERS, VARIABLES, Cases, valid_times
from forerun.mos.ensemble.screening import ScreenedPredictors
from forerun.mos.ensemble.sources import Membership, resampled
from forerun.mos.ensemble.variance import scale_of_cases

# Radiation below this share of the brightest forecast is night, but for the noise that packing leaves.
_DARKNESS = 1e-3


class EmosPrediction(NamedTuple):
    """The latent μ and σ², and the raw ensemble's standard deviation s, each as ``(start, lead, place)``."""

    mean: Array
    variance: Array
    ensemble_spread: Array


@dataclass(frozen=True, eq=False)
class Emos:
    """The trained EMOS of one variable.

    Leads between the trained ones are interpolated, and earlier ones are left raw. Later ones keep their
    mean, and get the last lead's σ² where that exceeds their own variance; for rain they too are left raw.

    Attributes:
        hours: ``(lead,)``: the trained leads.
        terms: The corrections of the mean.
        mean_range: The least and the greatest ensemble mean in training. No slope is extended beyond them.
        variance_floor: ``(lead,)``: a.
        variance_factor: ``(lead,)``: b.
        variance_scales: ``(group,)`` factors by ``level`` of the mean, ``site``, ``hour`` or ``month``.
        distribution: The form of the distribution.
        screened: The single ``MEMBERS`` and the other ``VARIABLES`` that some terms regress on.
        to_quantiles: Whether members become quantiles. If not, they are shifted and scaled.
        to_quantiles_on_grid: The same for a grid, into which quantiles put steps. None if it is no other.
        shrinkage_factor: A member becomes raw + this factor × (calibrated − raw), in latent values. So 1 is
            the full correction, and 0 is none.
        online_prior: ``(lead, predictor)``: the coefficients of ``OnlineMos`` that suited a long archive.
        blend: How several sources are weighed, if the archive had several.
        membership: The sources of the members to which a ``blend`` is applied, with its own sources first.
        member_covariance: By which absent members are estimated, if members are predictors and not blended.
    """

    hours: Array
    terms: tuple[Term, ...]
    mean_range: Array
    variance_floor: Array
    variance_factor: Array
    variance_scales: Mapping[str, Array]
    distribution: Distribution = GAUSSIAN
    screened: Mapping[str, ScreenedPredictors] = field(default_factory=dict)
    to_quantiles: bool = False
    to_quantiles_on_grid: bool | None = None
    shrinkage_factor: float = 1.0
    online_prior: Array | None = None
    blend: SourceBlend | None = None
    membership: Membership | None = None
    member_covariance: MemberCovariance | None = None

    def on_a_grid(self) -> "Emos":
        """Return this EMOS with the members that suit a field."""
        if self.to_quantiles_on_grid is None:
            return self
        return replace(self, to_quantiles=self.to_quantiles_on_grid)

    def predict(
        self,
        members: Array,
        starts: NDArray[np.datetime64],
        hours: Array,
        sites: Indices,
        other_variables: Sequence[Array] = (),
    ) -> EmosPrediction:
        """Return the predicted distributions. They are NaN outside the trained leads, and for sun at night.

        The arguments are those of ``apply``.
        """
        shape = members[:, :, 0].shape
        mean = np.full(shape, np.nan)
        variance = np.full(shape, np.nan)
        ensemble_spread = np.full(shape, np.nan)
        trained = (hours >= self.hours[0]) & (hours <= self.hours[-1])
        for lead in np.flatnonzero(trained).tolist():
            forecast = self._at_lead(lead, members, starts, hours, sites, other_variables)
            mean[:, lead], variance[:, lead] = self._mean_and_variance(forecast)
            ensemble_spread[:, lead] = np.sqrt(forecast.variance)
            if self.distribution.is_sun:
                night = is_night(forecast.pooled_mean, brightest=self.mean_range[1])
                for values in (mean, variance, ensemble_spread):
                    values[:, lead][night] = np.nan
        return EmosPrediction(mean, variance, ensemble_spread)

    def apply(
        self,
        members: Array,
        starts: NDArray[np.datetime64],
        hours: Array,
        sites: Indices,
        other_variables: Sequence[Array] = (),
        online: OnlineCorrection | None = None,
        scores: Array | None = None,
        elsewhere: PlaceCorrection | None = None,
    ) -> Array:
        """Return calibrated members, of the shape, type and units of the raw ones.

        Args:
            members: ``(start, lead, member, place)`` raw values, NaN where missing.
            starts: ``(start,)`` times.
            hours: ``(lead,)`` leads, in hours.
            sites: ``(place,)``: each place's site in the training, or −1.
            other_variables: The ensemble means of the variables in ``screened``, in that order. Each
                broadcasts to ``(start, lead, place)``, and is NaN where it is absent.
            online: What recent errors add to the trained μ and σ².
            scores: For a blend, standard normal values of the members' shape. They order the members that
                have no order of their own, and with them the absent ones are filled.
            elsewhere: What places without a station get besides.
        """
        corrected = self._corrects(hours)
        calibrated = np.empty(members.shape, members.dtype)
        calibrated[:, ~corrected] = members[:, ~corrected]
        if scores is not None:
            left = members[:, ~corrected]
            calibrated[:, ~corrected] = np.where(np.isnan(left), resampled(left, scores[:, ~corrected]), left)
        for lead in np.flatnonzero(corrected).tolist():
            forecast = self._at_lead(lead, members, starts, hours, sites, other_variables)
            mean, variance = self._mean_and_variance(forecast)
            if elsewhere is not None and hours[lead] <= self.hours[-1]:
                mean = mean + elsewhere.mean_shift[:, lead]
                variance = variance * elsewhere.variance_factor + elsewhere.added_variance
            if online is not None:
                mean = mean + online.mean_shift[:, lead]
                variance = variance * online.variance_factor[:, lead]

            if forecast.sources is None or scores is None:
                latent = self._couple(members[:, lead], forecast, mean, variance, buffer=calibrated[:, lead])
            else:
                template = forecast.sources.template(forecast.members, scores[:, lead])
                latent = self._couple_to_template(template, starts, mean, variance)
                forecast = replace(forecast, members=resampled(forecast.members, template))
            if self.shrinkage_factor < 1:
                latent = forecast.members + self.shrinkage_factor * (latent - forecast.members)
            calibrated[:, lead] = self.distribution.physical(latent)
            if self.distribution.is_sun:
                night = is_night(forecast.pooled_mean, brightest=self.mean_range[1])
                np.copyto(calibrated[:, lead], forecast.members, where=night[:, None])
        return calibrated

    def correction(self, mean: Array, starts: NDArray[np.datetime64], hours: Array, sites: Indices) -> Array:
        """Return what the terms add to a latent ``(start, lead, place)`` mean, but for the screened ones."""
        terms = [term for term in self.terms if term.predictors not in self.screened]
        result = np.zeros(mean.shape)
        for lead in np.flatnonzero((hours >= self.hours[0]) & (hours <= self.hours[-1])).tolist():
            cases = Cases(
                mean=np.clip(mean[:, lead], *self.mean_range),
                valid=valid_times(starts[:, None], hours[lead]),
                lead=np.array(0),
                site=sites,
            )
            result[:, lead] = corrected_mean(
                result[:, lead], terms, cases, trained_hours=self.hours, hour=hours[lead]
            )
        return result

    def own_part(self, mean: Array, starts: NDArray[np.datetime64], hours: Array, sites: Indices) -> Array:
        """Return the part of the ``correction`` that is each site's own."""
        by_site = tuple(term for term in self.terms if term.grouping in BY_SITE)
        return replace(self, terms=by_site).correction(mean, starts, hours, sites)

    def _corrects(self, hours: Array) -> Mask:
        """Say which of some leads ``apply`` changes."""
        if self.shrinkage_factor == 0:
            return np.zeros(len(hours), bool)
        last = self.hours[-1] if self.distribution.is_rain else np.inf
        return np.asarray((hours >= self.hours[0]) & (hours <= last))

    def _at_lead(
        self,
        lead: int,
        members: Array,
        starts: NDArray[np.datetime64],
        hours: Array,
        sites: Indices,
        other_variables: Sequence[Array],
    ) -> LeadForecast:
        """Take one lead out of the arguments of ``apply``, and make its members latent."""
        latent = self.distribution.latent(members[:, lead])
        mean, variance = moments(latent)
        shape = members[:, :, 0].shape
        forecast = LeadForecast(
            hour=hours[lead],
            starts=starts,
            sites=sites,
            members=latent,
            mean=mean,
            variance=variance,
            pooled_mean=mean,
            pooled_variance=variance,
            other_variables=[np.broadcast_to(each, shape)[:, lead] for each in other_variables],
        )
        if self.blend is not None and self.membership is not None:
            forecast = forecast.blended(self.blend, self.membership)
        if MEMBERS in self.screened:
            forecast = forecast.with_departures(self.screened[MEMBERS].numbers)
        if self.member_covariance is not None:
            nearest = int(np.abs(self.hours - forecast.hour).argmin())
            slopes = coefficients_at(self.terms, MEMBERS, nearest) / self.screened[MEMBERS].spans[:, 0]
            forecast = forecast.completed(self.member_covariance, nearest, slopes)
        return forecast

    def _mean_and_variance(self, forecast: LeadForecast) -> tuple[Array, Array]:
        """Return μ and σ² as ``(start, place)``."""
        cases = self._cases(forecast)
        variance = self._variance(forecast, cases)
        if forecast.hour > self.hours[-1]:
            return forecast.pooled_mean, np.maximum(variance, forecast.pooled_variance)
        mean = corrected_mean(forecast.mean, self.terms, cases, trained_hours=self.hours, hour=forecast.hour)
        return mean, variance

    def _cases(self, forecast: LeadForecast) -> Cases:
        """Return what the predictors are made from. Its ``lead`` is a placeholder, which is set later."""
        cases = Cases(
            mean=np.clip(forecast.mean, *self.mean_range),
            valid=forecast.starts[:, None] + np.timedelta64(round(forecast.hour * 3600), "s"),
            lead=np.array(0),
            site=forecast.sites,
        )
        anomalies = {}
        if MEMBERS in self.screened:
            anomalies[MEMBERS] = self.screened[MEMBERS].anomalies(forecast.departures, cases)
        if VARIABLES in self.screened:
            anomalies[VARIABLES] = self.screened[VARIABLES].anomalies(forecast.other_variables, cases)
        return replace(cases, screened=anomalies)

    def _variance(self, forecast: LeadForecast, cases: Cases) -> Array:
        """Return σ² = (a + b s²) × scales, plus the variance that absent predictors would have explained."""
        floor = np.interp(forecast.hour, self.hours, self.variance_floor)
        factor = np.interp(forecast.hour, self.hours, self.variance_factor)
        variance: Array = floor + factor * forecast.variance
        for grouping, scale in self.variance_scales.items():
            variance *= scale_of_cases(cases, grouping, scale, self.mean_range)
        variance *= forecast.inflation
        variance += forecast.added_variance

        # Anomalies have unit variance, so each explains the square of its pooled coefficient.
        for term in self.terms:
            if term.grouping == "all" and term.predictors in cases.screened:
                anomalies = cases.screened[term.predictors]
                for coefficient, anomaly in zip(term.coefficients[0], anomalies, strict=True):
                    variance += coefficient**2 * np.isnan(anomaly)
        return variance

    def _couple(
        self, raw: Array, forecast: LeadForecast, mean: Array, variance: Array, *, buffer: Array
    ) -> Array:
        """Return latent ``(start, member, place)`` members with a given μ and σ², in the raw members' order.

        Ranks are taken from the ``raw`` values, since clipping makes some latent ones equal. A wide field
        may be written into ``buffer``, which spares a copy.
        """
        if self.to_quantiles:
            members = standard_quantiles(raw, forecast.starts, self.distribution)
        elif is_wide(raw):
            rescale_wide(
                forecast.members,
                raw_mean=forecast.pooled_mean,
                raw_variance=forecast.pooled_variance,
                mean=mean,
                variance=variance,
                out=buffer,
            )
            return buffer
        else:
            members = standard_anomalies(forecast.members, forecast.pooled_mean, forecast.pooled_variance)
        members *= np.sqrt(variance)[:, None].astype(members.dtype)
        members += mean[:, None].astype(members.dtype)
        return members

    def _couple_to_template(
        self, template: Array, starts: NDArray[np.datetime64], mean: Array, variance: Array
    ) -> Array:
        """Do as ``_couple`` does, but in the order of a ``(start, member, place)`` template."""
        if self.to_quantiles:
            standard = standard_quantiles(template, starts, self.distribution)
        else:
            standard = standard_anomalies(template, *moments(template))
        return np.asarray(mean[:, None] + np.sqrt(variance)[:, None] * standard)


def is_night(ensemble_mean: Array, *, brightest: float) -> Mask:
    """Say where a forecast of radiation or sunshine has no sun. EMOS leaves those cases alone."""
    return ensemble_mean <= _DARKNESS * brightest
