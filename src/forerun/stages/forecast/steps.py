"""Forecasts of every member."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from forerun.arrays import Array
from forerun.engine.jobs import Content, Job
from forerun.engine.registry import register
from forerun.engine.settings import Duration, omitted_at_default
from forerun.errors import happening
from forerun.models.space import Space
from forerun.real.forecast.history import mark_analysed
from forerun.stages.nature.steps import ModelStep
from forerun.store.blocks import Days, Series
from forerun.store.cycles import restart_from_dataset
from forerun.store.layout import fields, to_leads, to_times
from forerun.units import DAY, day_of


def issued(forecasts: xr.Dataset, space: Space) -> xr.Dataset:
    """Return forecasts with their variables' own attributes, and the record that they start from analyses."""
    for name, variable in space.variables.items():
        forecasts[name].attrs = dict(variable.attributes)
        mark_analysed(forecasts[name])
    return forecasts


class ForecastStep(ModelStep):
    """A step that has the experiment's leads and starts."""

    leads: list[Duration]
    forecast_every: Duration

    def forecasts(
        self, states: Mapping[str, ArrayLike], starts: Sequence[int], leads: Sequence[int] | None = None
    ) -> xr.Dataset:
        """Return ``(start, lead, size)`` forecasts as a store holds them, each under its method's name."""
        axes = {"init": to_times(starts), "lead": to_leads(leads or self.leads), "member": [0]}
        space = self.space
        arrays = dict[str, xr.DataArray]()
        for name, each in states.items():
            arrays |= fields(
                space, name, space.clip(np.reshape(each, (-1, space.size))), axes, f"forecast by {name}"
            )
        return xr.Dataset(arrays)


class Training(ForecastStep):
    """A step that learns from the forecasts of the training days."""

    burn_in: Duration
    training_days: int

    def trains_on(self, start: int, reach: int) -> bool:
        """Return whether a start follows the burn-in, and all that it is compared with is known by day 0."""
        return self.burn_in - self.training_days * DAY < start <= -reach

    def starts(self, reach: int) -> list[int]:
        times = Days(1 - self.training_days, 0).times(self.forecast_every)
        return [time for time in times if self.trains_on(time, reach)]


@register
class EnsembleForecast(ForecastStep):
    """Forecasts from the archived analyses of a block.

    Attributes:
        resume_after: The cycle's interval, if forecasts go on from its archived backgrounds. Else 0.
        is_issued: Whether it is stored as ``issued``, since it holds analyses of real reports.
    """

    uses = ("cycle",)
    members: int | None
    seed: int
    resume_after: int
    forecast_wait: int
    is_issued: bool = False
    _as_released = omitted_at_default("is_issued")

    def run(self, job: Job) -> Content:
        model = self.model
        space = self.space
        starts = [each for each in job.days.times(self.forecast_every) if not 0 < each <= self.forecast_wait]
        members = job.read("cycle").on(job.days.first)["member"].to_numpy()
        members = members[members <= (self.members or len(members))]
        forecasts = np.empty((len(starts), len(self.leads), len(members), space.size), np.float32)
        for index, start in enumerate(starts):
            states = self.states(job, "cycle", start, "analysis_members")[: len(members)]
            with happening(f"in the forecast from day {day_of(start)}"):
                if self.resume_after:
                    reached = self._background(job, start)[: len(members)]
                    forecasts[index] = model.resume(states, reached, self.resume_after, self.leads)
                else:
                    forecasts[index] = model.at(start, self.seed, members).forecast(states, self.leads)
        axes = {"init": to_times(starts), "lead": to_leads(self.leads), "member": members}
        stored = xr.Dataset(fields(space, space.variable, forecasts, axes, "forecast"))
        return issued(stored, space) if self.is_issued else stored

    def _background(self, job: Job, start: int) -> Array:
        """Return the next cycle's. That of a later block is made again, so as not to depend on that block."""
        cycle = job.read("cycle")
        time = start + self.resume_after
        assert isinstance(cycle.source, Series)
        if day_of(time) <= cycle.source.last:
            return self.states(job, "cycle", time, "background_members")
        analyses = restart_from_dataset(cycle.open("restart")).states
        return np.asarray(self.model.forecast(analyses, [self.resume_after])[0], np.float32)
