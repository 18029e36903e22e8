"""Learn the regression at sites for each variable of an archive at stations."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.covariance.moments import ensemble_mean
from forerun.preemptive.at_sites.sampling import SiteArchive, cases_at
from forerun.preemptive.at_sites.series import SiteSeries
from forerun.preemptive.at_sites.training import RivalForecasts, learn_regression
from forerun.preemptive.blended.past_errors import lead_step
from forerun.preemptive.blended.transform import TransformedUpdate, replayed_members, transformed_trials
from forerun.preemptive.blended.trials import Hindcasts, TooLittleDataError
from forerun.progress import note, quietly
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.periods import is_total
from forerun.real.forecast.places import Places
from forerun.real.forecast.quantities import is_direction
from forerun.real.matching.archive import Paired
from forerun.real.matching.observed import Matched, Outcomes
from forerun.real.matching.pairs import paired_rows
from forerun.real.matching.quality import screened
from forerun.real.matching.rejections import NOT_NEEDED
from forerun.real.mos.calibrator import Calibrator
from forerun.real.stored import units_of
from forerun.real.update.series import (
    SeriesAxes,
    errors_and_ages,
    forecast_series,
    has_own_period,
    is_comparable,
    rows_on_ticks,
    rows_within_ticks,
)
from forerun.real.update.stored_at_sites import TrainedRegression

# A variable's series holds at most so many values. Of a larger archive the newest starts are taken.
_MOST_VALUES = 2**23
# Each further variable adds four predictors, and a series to hold.
_MOST_OTHERS = 8
# Reports that come more often than this are thinned to it, unless the forecast's own step is shorter.
_FINEST_HOURS = 1.0


@dataclass(frozen=True, eq=False)
class Replay:
    """The blended update's means in some trials, as ``(case,)`` arrays. Hours count from the start."""

    starts: np.ndarray
    places: Indices
    cut_off_hours: Array
    target_hours: Array
    means: Array


@dataclass(frozen=True, eq=False)
class ObservedVariable:
    """What the regression needs of a variable whose blended update was learned.

    Attributes:
        at_leads: The reports that verify its leads.
        reports: All its reports within the leads.
    """

    at_leads: Matched
    reports: Matched
    replay: Replay

    @property
    def places(self) -> Indices:
        """The numbers of the forecast's stations that report it."""
        return np.union1d(self.at_leads.sites.numbers, self.reports.sites.numbers)

    @property
    def report_step(self) -> float:
        """The median hours between a site's reports."""
        order = np.argsort(self.reports.site, kind="stable")
        steps = np.diff(self.reports.times[order]) / np.timedelta64(1, "h")
        steps = steps[(np.diff(self.reports.site[order]) == 0) & (steps > 0)]
        return float(np.median(steps)) if len(steps) else _FINEST_HOURS


def replay(pairs: Paired, archive: Hindcasts, update: TransformedUpdate, after: float | None) -> Replay:
    """Return the update's means at the sites that had a report of their own in a trial."""
    parts = []
    for trial in transformed_trials(archive, update, after):
        targets = trial.across.targets
        means = ensemble_mean(replayed_members(update, trial, archive.geometry))
        lead, place = np.nonzero(np.isfinite(means) & np.isin(targets.sites, trial.evidence.seen.sites))
        parts.append(
            (
                np.full(len(lead), pairs.array["init"].to_numpy()[trial.start]),
                pairs.matched.sites.numbers[targets.sites[place]],
                np.full(len(lead), trial.evidence.newest),
                targets.hours[lead, 0],
                means[lead, place],
            )
        )
    return Replay(*(np.concatenate(each) for each in zip(*parts, strict=True)))


def learn_at_sites(
    forecasts: xr.Dataset, observed: Mapping[str, ObservedVariable], trained: xr.Dataset, after: float | None
) -> dict[str, TrainedRegression]:
    """Return the regression of each observed variable that can have one.

    Args:
        forecasts: The raw archive, at stations.
        observed: By the variable's name.
        trained: Holds the variables' MOS.
        after: The usual cut-off in hours, if there is one.
    """
    places = Places.of(forecasts)
    leads = lead_hours(forecasts)
    numbers = np.unique(np.concatenate([each.places for each in observed.values()]))
    tick_step = _tick_step(min(each.report_step for each in observed.values()), lead_step(leads))
    axes = SeriesAxes.of(tuple(places.stations[number] for number in numbers), leads, tick_step)
    forecasts = forecasts.isel(init=slice(-max(_MOST_VALUES // (len(axes.ticks) * len(numbers)), 1), None))

    series = {}
    for name in _predictor_variables(forecasts, observed):
        array = forecasts[name]
        with quietly():
            calibrator = Calibrator.of(array, places, trained, forecasts)
        series[name] = forecast_series(array, calibrator, trained, axes)
        if name in observed and is_comparable(array, observed[name].reports):
            series[name] = _with_reports(series[name], array, observed[name].reports, axes.sites_of(places))

    distances = (
        places.geometry.distance(places.points[numbers], places.points[numbers]) if places.located else None
    )
    regressions = {}
    for name, variable in observed.items():
        if name not in series or variable.at_leads.quantity.kind == "rain":
            continue
        own = series[name]
        truth = _errors_at_leads(own, forecasts[name], variable.at_leads, axes.sites_of(places))
        others = [other for other in series if other != name][:_MOST_OTHERS]
        try:
            regression = learn_regression(
                SiteArchive(own, truth, distances),
                {other: series[other] for other in others},
                _rival(variable.replay, own, truth, axes.sites_of(places)),
                report_step=tick_step * max(round(variable.report_step / tick_step), 1),
                lead_step=lead_step(leads),
                after=after,
            )
        except TooLittleDataError as error:
            note(f"{name}: no regression at the stations was learned, since {error}.")
            continue
        units = {other: units_of(forecasts[other]) for other in others}
        regressions[name] = TrainedRegression(regression, axes.stations, tick_step, units)
    return regressions


def _tick_step(report_step: float, step: float) -> float:
    """Return the hours between ticks: the reports' step in whole hours, unless the leads' step is shorter."""
    return min(max(round(report_step), _FINEST_HOURS), step)


def _predictor_variables(forecasts: xr.Dataset, observed: Mapping[str, ObservedVariable]) -> list[str]:
    """Return the variables that get a series, the observed ones first. Totals and angles get none."""
    linear = [
        str(name) for name, array in forecasts.items() if not is_total(array) and not is_direction(array)
    ]
    unobserved = [name for name in linear if name not in observed]
    return [name for name in linear if name in observed] + unobserved[:_MOST_OTHERS]


def _with_reports(series: SiteSeries, array: xr.DataArray, reports: Matched, sites: Indices) -> SiteSeries:
    """Return a series with all reports but the faulty ones."""
    rows = rows_on_ticks(series, array, reports, rows_within_ticks(series, reports), sites)
    passed = screened(reports, rows, series.mean, Outcomes(reports, NOT_NEEDED))
    errors, ages = errors_and_ages(series, reports, np.where(np.isfinite(passed), rows, -1))
    return replace(series, errors=errors, ages=ages, verified=errors)


def _errors_at_leads(series: SiteSeries, array: xr.DataArray, matched: Matched, sites: Indices) -> Array:
    """Return the ``truth`` of a ``SiteArchive``: the errors against the reports that verify the leads."""
    rows, times = paired_rows(array, matched)
    where = np.ix_(np.arange(len(times)), series.tick_at(lead_hours(array)), sites[matched.sites.numbers])
    observed = screened(matched, rows[times], series.mean[where], Outcomes(matched, NOT_NEEDED))
    truth = np.full(series.mean.shape, np.nan, np.float32)
    truth[where] = observed - series.mean[where]
    if matched.periods is not None:
        truth[:, where[1].ravel()[~has_own_period(array, matched)]] = np.nan
    return truth


def _rival(replayed: Replay, series: SiteSeries, truth: Array, sites: Indices) -> RivalForecasts:
    """Return the replayed cases that the series has too, each with a report at its cut-off."""
    start = np.searchsorted(series.starts, replayed.starts)
    site = sites[replayed.places]
    now = series.tick_at(replayed.cut_off_hours)
    target = series.tick_at(replayed.target_hours)
    usable = series.starts[start] == replayed.starts
    usable &= np.isfinite(series.errors[start, now, site] + truth[start, target, site])
    usable &= series.spread[start, target, site] > 0
    cases = cases_at(series, start[usable], site[usable], now[usable], target[usable])
    return RivalForecasts(cases, replayed.means[usable])
