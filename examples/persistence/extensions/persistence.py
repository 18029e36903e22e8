"""A stage of one's own: the forecast that the analysis fades to the climate, scored beside the model's."""

import numpy as np

import forerun


@forerun.register
class Persist(forerun.ForecastStep):
    """The step. It gets the settings that it names, here besides the model, the leads and the starts."""

    uses = ("cycle", "climatology")
    half_life_days: float

    def run(self, job):
        starts, climate = job.days.times(self.forecast_every), self.sample(job, "climatology").mean(axis=0)
        anomalies = self.states(job, "cycle", starts, "analysis") - climate
        left = 0.5 ** (np.array(self.leads) / 86400 / self.half_life_days)
        return self.forecasts({"persistence": climate + left[:, None] * anomalies[:, None]}, starts)


@forerun.register
class Persistence(forerun.ForecastStage):
    """The stage: its key in the study file, its jobs and its scores."""

    half_life_days: float | None = None

    def plan(self, run):
        if self.half_life_days:
            run.add_blocks(run.step(Persist))

    def offers(self):
        if self.half_life_days:
            yield forerun.Method(name="persistence", source="persist", leads=self.leads)


@Persistence.reports
def gain(view, experiment):
    if experiment.half_life_days:
        model, faded = (view.value(experiment.name, name, "rmse", 48) for name in ("raw", "persistence"))
        yield forerun.Finding(f"At 48 h the model has {model / faded:.0%} of the error of persistence.")
