"""Forecasts of every member."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from forerun.engine.jobs import Content, Job, Reads
from forerun.engine.registry import register
from forerun.engine.settings import Duration
from forerun.errors import happening
from forerun.stages.nature.steps import ModelStep
from forerun.store.blocks import Days, Series
from forerun.store.layout import labelled, to_leads, to_times
from forerun.units import DAY, day_of


class ForecastStep(ModelStep):
    """A step that has the experiment's leads and starts."""

    leads: list[Duration]
    forecast_every: Duration

    def forecasts(
        self, states: Mapping[str, ArrayLike], starts: Sequence[int], leads: Sequence[int] | None = None
    ) -> xr.Dataset:
        """Return ``(start, lead, size)`` forecasts as a store holds them, each under its method's name."""
        axes = {"init": to_times(starts), "lead": to_leads(leads or self.leads), "member": [0]}
        return xr.Dataset(
            {name: labelled(self.space, each, axes, f"forecast by {name}") for name, each in states.items()}
        )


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
    """

    members: int | None
    seed: int
    resume_after: int

    def reads(self, days: Days) -> Reads:
        return {"cycle": (days.first, days.last + day_of(self.resume_after))}

    def run(self, job: Job) -> Content:
        model, space, starts = self.model, self.space, job.days.times(self.forecast_every)
        cycle, head = job.read("cycle"), self.resume_after
        assert isinstance(cycle.source, Series)
        members = cycle.on(job.days.first)["member"].to_numpy()
        members = members[members <= (self.members or len(members))]
        forecasts = np.empty((len(starts), len(self.leads), len(members), space.size), np.float32)
        known = [start + head for start in starts if head and day_of(start + head) <= cycle.source.last]
        reached = self.states(job, "cycle", known, "background_members")
        for index, states in enumerate(
            self.states(job, "cycle", starts, "analysis_members")[:, : len(members)]
        ):
            with happening(f"in the forecast from day {day_of(starts[index])}"):
                if index < len(known):
                    forecasts[index] = model.resume(states, reached[index, : len(members)], head, self.leads)
                else:
                    forecasts[index] = model.forecast(states, self.leads)
        axes = {"init": to_times(starts), "lead": to_leads(self.leads), "member": members}
        return xr.Dataset({space.variable: labelled(space, forecasts, axes, "forecast")})
