"""A stage of one's own: the forecast that the analysis fades to the climate, scored beside the model's."""

import numpy as np

import forerun


class Fading(forerun.Settings):
    """The study's section."""

    half_life_days: float = 1.0


@forerun.register
class Persist(forerun.ForecastStep):
    """The step. It gets the settings that it names, here besides the model, the leads and the starts."""

    persistence: Fading

    def reads(self, days):
        return {"cycle": days, "climatology": None}

    def run(self, job):
        starts, climate = job.days.times(self.forecast_every), self.sample(job, "climatology").mean(axis=0)
        anomalies = self.states(job, "cycle", starts, "analysis") - climate
        left = 0.5 ** (np.array(self.leads) / 86400 / self.persistence.half_life_days)
        return self.forecasts({"persistence": climate + left[:, None] * anomalies[:, None]}, starts)


@forerun.register
class Persistence(forerun.ForecastStage):
    """The stage: its key in the study file, its jobs and its scores."""

    persistence: Fading | None = None

    def plan(self, run):
        if self.persistence:
            run.add_blocks(run.step(Persist))

    def offers(self):
        if self.persistence:
            yield forerun.Method(name="persistence", source="persist", leads=self.leads)


@Persistence.reports
def gain(view, experiment):
    if experiment.persistence:
        model, faded = (view.value(experiment.name, name, "rmse", 48) for name in ("raw", "persistence"))
        yield forerun.Finding(f"At 48 h the model has {model / faded:.0%} of the error of persistence.")
