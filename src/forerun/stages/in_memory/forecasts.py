"""Ensemble forecasts from a cycle in Python."""

import numpy as np
import xarray as xr

from forerun.analysis.cycling import CycleOutcome, System
from forerun.arrays import Array
from forerun.errors import InputError, happening
from forerun.stages.forecast.stage import ForecastSettings
from forerun.store.layout import fields, member_numbers, stored_names, to_leads, to_times
from forerun.units import DAY, day_of, format_duration


class ForecastRecord:
    """Forecasts from each cycle's analyses as it comes, with the bits of a study's ``ensemble_forecast``."""

    def __init__(self, system: System, settings: ForecastSettings, count: int) -> None:
        """Prepare for cycles that have ``count`` states, any control included."""
        for lead in settings.leads:
            if lead % system.model.step:
                raise InputError(f"a lead of {format_duration(lead)} is no multiple of the model's time step")
        self._system = system
        self._settings = settings
        self._every = settings.every or system.interval
        numbers = member_numbers(count, system.scheme.has_control)
        self._members = numbers[numbers <= (settings.members or count)]
        self._starts: list[int] = []
        self._forecasts: list[Array] = []

    def add(self, cycle: CycleOutcome) -> None:
        start = cycle.restart.cycle * self._system.interval
        if start % self._every or start <= (self._settings.first_day - 1) * DAY:
            return
        archived = np.asarray(cycle.analysis.archived[: len(self._members)], np.float32)
        model = self._system.model.at(start, self._system.seed, self._members)
        with happening(f"in the forecast from day {day_of(start)}"):
            forecasts = model.forecast(archived.astype(np.float64), self._settings.leads)
        self._starts.append(start)
        self._forecasts.append(forecasts.astype(np.float32))

    def dataset(self, truths: Array) -> xr.Dataset:
        """Return ``forecast``, and ``forecast_rmse`` against the ``(cycle, size)`` truth from day 0 on."""
        if not self._starts:
            raise InputError("no forecast starts within the cycle's days: lower forecast.every or first_day")
        space = self._system.model.space
        forecasts = np.array(self._forecasts)
        cases = {"init": to_times(self._starts), "lead": to_leads(self._settings.leads)}
        result = xr.Dataset(
            fields(space, "forecast", forecasts, cases | {"member": self._members}, "forecast")
        )

        cycle, remainder = np.divmod(np.add.outer(self._starts, self._settings.leads), self._system.interval)
        has_truth = (remainder == 0) & (cycle < len(truths))
        verifying = np.where(has_truth[..., None], truths[np.where(has_truth, cycle, 0)], np.nan)
        if not np.isfinite(verifying).any():
            return result
        best = forecasts[:, :, 0] if self._system.scheme.has_control else forecasts.mean(axis=2)
        for name, variable in space.variables.items():
            squares = np.average((best - verifying)[..., space.slices[name]] ** 2, -1, variable.areas)
            score = stored_names(space, "forecast_rmse")[name]
            result[score] = ("init", "lead"), np.sqrt(squares), {"units": variable.units}
        return result
