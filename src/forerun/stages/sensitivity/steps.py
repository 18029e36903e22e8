"""Corrected old analyses, the iterated cycle's cost, and each observation's impact."""

from dataclasses import replace
from time import process_time
from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import Field

from forerun.analysis.filters import UNRELAXED
from forerun.analysis.static_schemes import ThreeDVar
from forerun.analysis.variational import require_adjoint
from forerun.arrays import Array, Mask
from forerun.covariance.seen import on_time
from forerun.engine.jobs import Content, Job, Reads
from forerun.engine.registry import register
from forerun.engine.settings import Count, Duration, Interval, Leads, Settings, default
from forerun.errors import happening
from forerun.models.base import TangentModel
from forerun.models.norms import energy_norm
from forerun.models.qg import QGChannel
from forerun.observing.observations import ObservationSet
from forerun.sensitivity import gradient
from forerun.sensitivity.impact import analysis_impacts
from forerun.sensitivity.physics import energy_by_physics
from forerun.stages.cycle.covariances import TaperSettings
from forerun.stages.cycle.steps import CyclingStep, SchemeStep
from forerun.stages.cycle.variational import CorrectionSettings, LaterLeads
from forerun.stages.forecast.steps import ForecastStep
from forerun.stages.nature.regions import RegionSettings, norm_of
from forerun.stages.nature.steps import Measuring
from forerun.stages.verification.summaries import timing
from forerun.store.blocks import Days
from forerun.store.layout import fields, labelled, to_leads, to_times
from forerun.units import DAY, day_of
from forerun.verification.innovations import USES

METHODS = ("control", "old", "old_corrected", "iterated")


class ExampleSettings(Settings):
    """A few cases in detail: the cost at each step, and the errors of long forecasts."""

    days: Annotated[list[Count], Field(min_length=1, max_length=50)]
    """The days of the analyses to correct."""
    corrections: Annotated[dict[str, LaterLeads], Field(min_length=1)]
    """By name, the leads at which each correction measures the error."""
    steps: Annotated[int, Field(ge=1, le=1000)] = 10
    """Forecasts are made after one step and after this many."""
    leads: Leads
    """The leads of those forecasts."""


class ImpactSettings(TaperSettings):
    """Each observation's impact on a forecast's error: FSOI for `3dvar`, and EFSOI for an ensemble."""

    lead: Interval = default("24h")
    """The forecast's lead. Its error is measured against the analysis of that time."""
    every: Interval = default("24h")
    """The time between the analyses to examine."""
    region: RegionSettings | None = None
    """Where the error is measured. By default everywhere."""


@register
class Sensitivity(ForecastStep, Measuring):
    """Forecasts from an old analysis, as it was and as corrected. Times count from the newest analysis."""

    sensitivity: CorrectionSettings

    def reads(self, days: Days) -> Reads:
        return {"cycle": (days.first - day_of(self.sensitivity.leads[-1]), days.last)}

    def run(self, job: Job) -> Content:
        model = self.model
        settings = self.sensitivity
        sensitivity = settings.sensitivity(model, self.climate(job))
        age = settings.leads[-1]
        times = [time for time in job.days.times(self.forecast_every) if time > age]
        forecasts = np.empty((2, len(times), len(self.leads), self.space.size), np.float32)
        for index, time in enumerate(times):
            states = self.states(job, "cycle", np.add([0, *settings.leads], time - age), "analysis")
            with happening(f"on day {day_of(time)}"):
                timed = sensitivity.at(time - age)
                both = np.array([states[0], timed.correct(states[0], states[1:], settings.steps)])
                forecasts[:, index] = timed.model.forecast(
                    both, [age + lead for lead in self.leads]
                ).swapaxes(0, 1)
        return self.forecasts({"old": forecasts[0], "old_corrected": forecasts[1]}, times)


@register
class SensitivityExamples(Measuring):
    """The cost at every step, and the forecasts after none, one and all (Pu et al. 1997, section 4)."""

    interval: Duration
    sensitivity_examples: ExampleSettings

    def reads(self, days: Days) -> Reads:
        settings = self.sensitivity_examples
        longest = max(leads[-1] for leads in settings.corrections.values())
        return {"cycle": (min(settings.days) - 1, max(settings.days) + day_of(longest))}

    def run(self, job: Job) -> Content:
        model = require_adjoint(self.model)
        space = self.space
        settings = self.sensitivity_examples
        starts = [day * DAY // self.interval * self.interval for day in settings.days]
        kept = sorted({0, 1, settings.steps})
        costs = []
        forecasts = []
        linear = []
        for leads in settings.corrections.values():
            timeless = gradient.Sensitivity(model, leads, energy_norm(model, climate=self.climate(job)))
            for start in starts:
                sensitivity = timeless.at(start)
                states = self.states(job, "cycle", np.add(start, [0, *leads]), "analysis")
                path = np.array(sensitivity.path(states[0], states[1:], settings.steps))
                costs.append([sensitivity.cost(sensitivity.errors(each, states[1:])) for each in path])
                forecasts.append(sensitivity.model.forecast(path[kept], settings.leads).swapaxes(0, 1))
                if isinstance(model, TangentModel):
                    linear.append(model.tangent(path[:1], (path[1] - path[0])[None, None], settings.leads))
        cases = {"correction": list(settings.corrections), "init": to_times(starts)}
        lead = {"lead": to_leads(settings.leads)}
        dataset = xr.Dataset(
            fields(space, "forecast", forecasts, {**cases, "steps": kept, **lead}, "forecast")
        )
        dataset["cost"] = (*cases, "step"), np.reshape(costs, (-1, len(starts), settings.steps + 1))
        if linear:
            dataset["tangent"] = labelled(
                space, linear, cases | lead, "first step's correction, evolved linearly"
            )
        if isinstance(model, QGChannel):
            energy = energy_by_physics(model, self.states(job, "cycle", starts, "analysis"))
            levels = model.field("wind").space.axes["level"]
            described = {"long_name": "kinetic energy after 24 h", "units": "m2 s-2"}
            dataset["kinetic_energy"] = xr.DataArray(
                list(energy.values()), {"physics": list(energy), "wind_level": levels}, attrs=described
            )
        return dataset


@register
class ObservationImpact(Measuring, SchemeStep):
    """The impacts on the analyses that were made ``lead`` before a block's, which verify their forecasts.

    Attributes:
        stored_lead: The place of that lead among the stored forecasts', if those can serve.
    """

    impact: ImpactSettings
    stored_lead: int | None
    forecast_wait: int

    @property
    def delay(self) -> int:
        return self.impact.lead

    def reads(self, days: Days) -> Reads:
        roles = ["cycle", "simulate_observations"]
        if self.stored_lead is not None:
            roles.append("ensemble_forecast")
        return dict.fromkeys(roles, (days.first - day_of(self.delay), days.last))

    def run(self, job: Job) -> Content:
        settings = self.impact
        system = self.system(job)
        lead = self.delay
        times = [
            end - lead
            for end in job.days.times(self.interval)
            if end > lead + self.forecast_wait and (end - lead) % settings.every == 0
        ]
        norm = norm_of(self.model, settings.region, self.climate(job))
        observe = self.observer(job, times)
        taper = settings.localization(norm.field.space)
        adjoint = isinstance(system.scheme, ThreeDVar)
        relaxed = any(str(name).startswith(UNRELAXED) for name in job.read("cycle").open())
        impacts = []
        changes = np.zeros(len(times))
        for index, time in enumerate(times):
            background = self.states(job, "cycle", time, "background")
            used, observations = self._used(job, time, observe(time // self.interval), background)
            impacts.append(np.zeros(len(used)))
            impacts[-1][used], changes[index] = analysis_impacts(
                system,
                norm,
                lead,
                observations,
                background,
                self.states(job, "cycle", [time, time + lead], "analysis"),
                None if adjoint else self.states(job, "cycle", time, "analysis_members"),
                taper,
                time,
                None if (n := self.stored_lead) is None else self.states(job, "ensemble_forecast", time)[n],
                self.states(job, "cycle", time, UNRELAXED) if relaxed else None,
            )
        change = ("time", changes, {"long_name": "actual change of the error's energy"})
        dataset = xr.Dataset(
            {"change": change}, {"time": to_times(times)}, {"technique": "FSOI" if adjoint else "EFSOI"}
        )
        described = {"long_name": "estimated change of the error's energy"}
        if self.observing.is_real:  # in the order of the reports
            used_at = to_times(times).repeat([len(each) for each in impacts])
            return dataset.assign(
                impact=("used_at", np.concatenate([[], *impacts]), described), used_at=used_at
            )
        table = np.reshape(impacts, (len(times), len(self.fitted(self.observing.build))))
        return dataset.assign(impact=(("time", "observation"), table, described))

    def _used(
        self, job: Job, time: int, arrived: ObservationSet, background: Array
    ) -> tuple[Mask, ObservationSet]:
        """Return which observations the cycle used, and those with the innovations that it found."""
        if "variable" not in arrived.network.labels:
            return np.isfinite(arrived.values), arrived.present()
        found = job.read("cycle").reports(time, ["use", "innovation"])
        used = found["use"] == USES.index("assimilated")
        network = on_time(arrived, np.inf).select(used).network
        return used, ObservationSet(found["innovation"][used] + network.operator(background), network)


@register
class TimeCycles(CyclingStep):
    """The time of a day of the iterated cycle and of the plain one, which take turns."""

    def run(self, job: Job) -> Content:
        system, restart, observer = self.prepare(job)
        systems = {"control": replace(system, revision=None), "iterated": system}
        restarts = dict.fromkeys(systems, restart)
        seconds = {name: dict[int, float]() for name in systems}
        for day in range(1, job.days.last + 1):
            for name, each in systems.items():
                start = process_time()
                for cycle in each.run(restarts[name], observer, day * DAY // self.interval):
                    restarts[name] = cycle.restart
                # The first days compile and factorize.
                if day > day_of(system.history * self.interval) + 1:
                    seconds[name][day * DAY] = process_time() - start
        return {name: timing(each, "for a day", self.space.variable, 0) for name, each in seconds.items()}
