"""Apply each variable's regression at sites: gather the series that it reads, and say what it lacks."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices, Mask
from forerun.errors import InputError
from forerun.formats.tables.table import ObservationTable
from forerun.mos.ensemble.upgrades import eras
from forerun.observing.quality.consistency import outliers
from forerun.observing.quality.sensors import SensorFault
from forerun.preemptive.at_sites.series import EARLIER_DAYS, SiteSeries
from forerun.progress import note, quietly, warn
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.history import is_updated
from forerun.real.forecast.places import Places
from forerun.real.matching.observed import Matched
from forerun.real.matching.rows import match
from forerun.real.matching.series_checks import upheld_at_once, witnesses_at
from forerun.real.mos.calibrator import Calibrator
from forerun.real.mos.sources import late_widening
from forerun.real.mos.upgrades import tell_of_sudden_change
from forerun.real.stored import units_of
from forerun.real.update.evidence import within_leads
from forerun.real.update.series import (
    SeriesAxes,
    errors_and_ages,
    forecast_series,
    is_comparable,
    rows_on_ticks,
    rows_within_ticks,
)
from forerun.real.update.site_members import ForecastPositions, SiteCorrection, predict_at_sites
from forerun.real.update.stored_at_sites import TrainedRegression
from forerun.real.update.variable import UpdatedVariable
from forerun.units import DAY, HOUR

PAST_DAYS = EARLIER_DAYS + 1
"""An update reads the starts and the observations of so many days before its own start."""


@dataclass(frozen=True, eq=False)
class StationRegressions:
    """Builds each variable's series once, and makes the corrections from them.

    Attributes:
        variables: All those of the forecast, which have gathered their evidence.
        table: The observations.
        rows: Each observed variable's rows of that table.
        trained: From ``train``.
        past: Earlier starts, if any were given.
        last_lead: The cut-off, in hours.
        changes: The times at which the model changed.
    """

    variables: Mapping[str, UpdatedVariable]
    table: ObservationTable
    rows: Mapping[str, ObservationTable]
    trained: xr.Dataset | None
    past: xr.Dataset | None
    last_lead: float
    changes: np.ndarray
    _built: dict[tuple[str, tuple[str, ...], float], SiteSeries] = field(default_factory=dict)

    def correction(self, name: str, blended_starts: set[int]) -> SiteCorrection | None:
        """Return a variable's correction, given the positions of the starts that have a blended update."""
        variable = self.variables[name]
        trained = variable.regression
        if trained is None:
            return None
        axes = SeriesAxes.of(trained.stations, variable.hours, trained.tick_step)
        own = self._series(name, trained, axes)
        tell_of_sudden_change(variable.array, own.verified, own.starts, own.hours, self.changes)
        others = {other: self._series(other, trained, axes) for other in self._usable_others(name, trained)}
        positions = ForecastPositions(
            starts=np.searchsorted(own.starts, variable.array["init"].to_numpy()),
            leads=own.tick_at(variable.hours),
            sites=axes.sites_of(variable.places),
            located=variable.places.located,
        )
        has_blended_update = np.isin(np.arange(len(positions.starts)), list(blended_starts))
        correction = predict_at_sites(trained.regression, own, others, positions, has_blended_update)
        if correction is None:
            return None
        _tell(name, correction, own)
        # The regression learned its sizes with the usual sources, and knows nothing of a late one.
        widening = late_widening(self.trained, variable.array)[correction.start, correction.lead]
        predicted = correction.predicted._replace(size=widening * correction.predicted.size)
        return replace(correction, predicted=predicted)

    def _usable_others(self, name: str, trained: TrainedRegression) -> list[str]:
        """Return the other variables that are here as they were in training, and name the rest."""
        usable = []
        for other, units in trained.other_units.items():
            if other not in self.variables or is_updated(self.variables[other].array):
                note(f"{name}: its regression uses {other}, which is absent or updated, and does without.")
            elif units_of(self.variables[other].array) != units:
                raise InputError(
                    f"the update of {name} was trained with {other} in '{units}', which is in "
                    f"'{units_of(self.variables[other].array)}' here: train on an archive in those units"
                )
            else:
                usable.append(other)
        return usable

    def _series(self, name: str, trained: TrainedRegression, axes: SeriesAxes) -> SiteSeries:
        key = (name, trained.stations, trained.tick_step)
        if key not in self._built:
            series = self._build(self.variables[name], axes)
            self._built[key] = replace(series, versions=eras(series.starts, self.changes))
        return self._built[key]

    def _build(self, variable: UpdatedVariable, axes: SeriesAxes) -> SiteSeries:
        """Return a variable's series at the past starts and its own, with the reports that each may use."""
        series = forecast_series(variable.array, variable.calibrator, self.trained, axes)
        matched = variable.matched
        if matched is not None and is_comparable(variable.array, matched):
            rows = rows_on_ticks(
                series, variable.array, matched, variable.believed_rows, axes.sites_of(variable.places)
            )
            errors, ages = errors_and_ages(series, matched, rows)
            series = replace(series, errors=errors, ages=ages)
        if len(series.starts) > 1:
            series = self._with_verified_errors(series, variable.array, axes)
        if self.past is None:
            return series
        return _joined(self._past_series(variable, self.past, axes), series)

    def _past_series(self, variable: UpdatedVariable, past: xr.Dataset, axes: SeriesAxes) -> SiteSeries:
        """Return a variable's series at the past starts, all NaN if they lack it."""
        if variable.name not in past:
            absent = variable.array.isel(init=slice(0)).reindex(init=past["init"])
            return forecast_series(absent, None, None, axes)
        array = past[variable.name]
        if is_updated(array):
            raise InputError(f"the past {array.name} is updated already: give raw or calibrated forecasts")
        if units_of(array) != units_of(variable.array):
            raise InputError(
                f"the past {array.name} is in '{units_of(array)}' and the new one in "
                f"'{units_of(variable.array)}': give both in the same units"
            )
        with quietly():
            places = Places.of(past)
            calibrator = Calibrator.of(array, places, self.trained, past)
            if calibrator is not None:
                calibrator = calibrator.within(array, places, self.table)
        return self._with_verified_errors(forecast_series(array, calibrator, self.trained, axes), array, axes)

    def _with_verified_errors(self, series: SiteSeries, array: xr.DataArray, axes: SeriesAxes) -> SiteSeries:
        """Return the series of some starts with the errors of all reports up to the newest cut-off."""
        variable = self.variables[str(array.name)]
        if variable.regression is None or variable.name not in self.rows:
            return series
        places = Places.of(array)
        last = variable.array["init"].to_numpy()[-1] + np.timedelta64(round(self.last_lead * HOUR), "s")
        limits = {
            "outside the leads": within_leads(array, lead_hours(array)[-1]),
            "too late": lambda times: times <= last,
        }
        try:
            with quietly():
                matched = match(array, places, self.rows[variable.name], limits)
        except InputError as error:
            warn(f"{variable.name}: the errors of earlier days are not used, because of {error}")
            return series
        if not len(matched.values) or not is_comparable(array, matched):
            return series
        rows = rows_on_ticks(
            series, array, matched, rows_within_ticks(series, matched), axes.sites_of(places)
        )
        verified, _ = errors_and_ages(series, matched, rows)
        is_faulty = _is_faulty(verified, rows, matched, axes.sites_of(places), located=places.located)
        return replace(series, verified=np.where(is_faulty, np.nan, verified))


def _is_faulty(errors: Array, rows: Indices, matched: Matched, sites: Indices, *, located: bool) -> Mask:
    """Mark the ``(start, tick, site)`` errors whose reports are faulty, as far as was known at their time.

    ``rows`` has each one's report, and ``sites`` the series' site of each of the forecast's places.
    """
    is_faulty = upheld_at_once(matched, rows, errors) != SensorFault.NONE
    if matched.sensor is None or not matched.sensor.is_smooth:
        return np.asarray(is_faulty)
    columns = sites[matched.sites.numbers]
    in_series = np.flatnonzero(columns >= 0)
    columns = columns[in_series]
    witnesses = witnesses_at(matched.sites, located=located).take(in_series)
    table = np.where(is_faulty, np.nan, errors)[..., columns].reshape(errors[..., 0].size, len(columns))
    is_outlier = outliers(witnesses.compare(table, matched.sensor.error), witnesses, matched.sensor)
    is_faulty[..., columns] |= is_outlier.reshape(*errors.shape[:2], len(columns))
    return np.asarray(is_faulty)


def useful_past(past: xr.Dataset, forecasts: xr.Dataset) -> xr.Dataset | None:
    """Return those past starts that some start of the forecasts can learn from, or None if there is none."""
    starts = forecasts["init"].to_numpy()
    past_starts = past["init"].to_numpy()
    oldest = starts[0] - np.timedelta64(PAST_DAYS, "D")
    useful = (past_starts >= oldest) & (past_starts < starts[-1]) & ~np.isin(past_starts, starts)
    if not useful.any():
        return None
    if Places.of(past).is_grid != Places.of(forecasts).is_grid:
        raise InputError("the past forecasts are for other places than the new ones: give both at stations")
    return past.isel(init=np.flatnonzero(useful))


def _joined(first: SiteSeries, second: SiteSeries) -> SiteSeries:
    """Return two series as one, in the order of time."""
    starts = np.concatenate([first.starts, second.starts])
    order = np.argsort(starts)

    def of_both(name: str) -> Array:
        return np.concatenate([getattr(first, name), getattr(second, name)])[order]

    names = ("mean", "spread", "errors", "ages", "verified")
    return SiteSeries(starts[order], first.hours, versions=None, **{name: of_both(name) for name in names})


def _tell(name: str, correction: SiteCorrection, series: SiteSeries) -> None:
    """Say where the regression was used, and for how many starts it lacked the earlier days."""
    note(f"{name}: the regression at sites corrects {len(np.unique(correction.place))} of the stations.")
    if correction.informants:
        note(
            f"{name}: the regression at sites also follows the reports of {', '.join(correction.informants)}."
        )
    starts = np.unique(correction.cases.start)
    # Today's own reports verify the late leads of earlier starts too, but tell nothing of earlier days.
    first_day = series.hours < series.hours[0] + DAY / HOUR
    is_verified = np.asarray(np.isfinite(series.verified[:, first_day]).any(axis=(1, 2)))
    earlier = series.earlier_starts[:, starts]
    lacking = int((~(is_verified[earlier] & (earlier >= 0)).any(axis=0)).sum())
    if lacking:
        note(
            f"{name}: {lacking} of {len(starts)} starts have no earlier starts with observations at hand, "
            f"and do without the errors of earlier days. Give the last {EARLIER_DAYS} days of both."
        )
