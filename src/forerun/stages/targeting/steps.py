"""Choose deployments from an ensemble forecast, then take the observations, assimilate and forecast."""

import numpy as np

from forerun.engine.jobs import Content, Job, Reads
from forerun.engine.registry import register
from forerun.errors import happening
from forerun.models.base import Space
from forerun.stages.cycle.steps import SchemeStep
from forerun.stages.forecast.steps import ForecastStep
from forerun.stages.nature.regions import RegionSettings, norm_of
from forerun.stages.targeting.settings import TargetingSettings
from forerun.store.blocks import Days
from forerun.store.layout import labelled, to_leads, to_times
from forerun.streams import stream
from forerun.targeting.trial import MAPS, STRATEGIES, Trial, choose
from forerun.units import day_of


@register
class Target(ForecastStep, SchemeStep):
    """The cases whose sondes fall in a block. ``init`` is that time, and leads count from it.

    The truth is read only to simulate the sondes, after they have been placed.
    """

    targeting: TargetingSettings
    region: RegionSettings

    def reads(self, days: Days) -> Reads:
        started = days.first - day_of(self.targeting.observe_at), days.last
        return {"ensemble_forecast": started, "cycle": days, "nature_run": days}

    def run(self, job: Job) -> Content:
        model, space, settings = self.model, self.space, self.targeting
        probes, norm = settings.probe.build(space), norm_of(model, self.region)
        sondes = self.observing.at(model, probes.places)
        routine = self.observing.build(model) if settings.routine == "assimilated" else None
        trial = Trial(
            self.system(job), norm, settings.observe_at, settings.verify_at, probes, sondes, routine
        )
        times = [time for time in job.days.times(self.forecast_every) if time > settings.observe_at]
        leads, (x, y) = [0, settings.verify_at - settings.observe_at], settings.probe.axes(space)
        forecasts = np.empty((len(STRATEGIES), len(times), 2, space.size), np.float32)
        maps, picks = (
            np.empty((len(MAPS), len(times), len(probes))),
            np.empty((len(times), len(STRATEGIES)), int),
        )
        signals = np.empty((len(times), 2, *space.shape[-2:]))
        for case, time in enumerate(times):
            cycle = time // self.interval
            with happening(f"on day {day_of(time)}"):
                members = self.states(job, "ensemble_forecast", time - settings.observe_at)[
                    :, self.cycle.has_control :
                ]
                maps[:, case], signals[case] = trial.survey(dict(zip(self.leads, members, strict=True)))
                chosen = choose(maps[:, case], stream(self.seed, "random probe", cycle))
                # Every place has one observation, whichever method asks for it.
                dropped = sondes.observe(
                    self.states(job, "nature_run", time), stream(self.seed, "sondes", cycle)
                )
                analyses = self.states(job, "cycle", time, "analysis_members")
                states = np.array([trial.analyse(analyses, dropped, each, cycle) for each in chosen])
                forecasts[:, case] = model.forecast(states, leads).swapaxes(0, 1)
            picks[case] = [each[-1] if each else -1 for each in chosen]
        dataset = self.forecasts(dict(zip(STRATEGIES, forecasts, strict=True)), times, leads)
        for (name, title), values in zip(MAPS.items(), maps, strict=True):
            dataset[name] = (
                ("init", "probe_y", "probe_x"),
                values.reshape(-1, len(y), len(x)),
                {"long_name": title},
            )
        plane = Space("", {name: space.axes[name] for name in "yx"}, {}, space.geometry)
        cases = {"init": to_times(times), "lead": to_leads(leads)}
        dataset["predicted_signal"] = labelled(plane, signals, cases, "signal variance of the best probe")
        dataset["probe"] = (
            ("init", "strategy"),
            picks,
            {"long_name": "the last probe that was flown, x fastest"},
        )
        return dataset.assign_coords(probe_x=x, probe_y=y, strategy=list(STRATEGIES))
