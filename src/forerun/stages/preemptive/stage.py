"""The keys ``analysis`` and ``update``, with their checks and jobs."""

from collections.abc import Iterable, Iterator
from typing import Any

from forerun.engine.registry import register
from forerun.engine.settings import blame, fault
from forerun.engine.stage import Period, Run
from forerun.errors import InputError, suggest
from forerun.observing.networks import observed_elements
from forerun.stages.cycle.covariances import RescalingSettings, check_covariance
from forerun.stages.forecast.stage import ForecastStage
from forerun.stages.preemptive import steps
from forerun.stages.preemptive.settings import AnalysisSettings, UpdateSettings
from forerun.stages.verification.settings import Method
from forerun.store.blocks import Days
from forerun.units import DAY, format_duration

TIMED_DAYS = 20


@register
class PreemptiveStage(ForecastStage):
    """A new analysis and run, and a preemptive update of the old forecast."""

    analysis: AnalysisSettings | None = None
    """Analyses to compare on the cycled ensemble."""
    update: UpdateSettings | None = None
    """Preemptive updates."""

    @property
    def keep_backgrounds(self) -> bool:
        return self.analysis is not None

    def needs_members(self) -> Iterable[int]:
        return [self.interval] if self.analysis else []

    def waits(self) -> Iterable[tuple[int, int]]:
        return [(self.forecast_wait, self.update.after)] if self.update else []

    def gaps(self) -> Iterable[tuple[str, str, str]]:
        if not (self.update and self.update.rerun):
            return []
        return [(name, "no_update", self.update.rerun) for name in self.update.names]

    def covariances(self) -> Iterator[tuple[str, RescalingSettings]]:
        """Yield each method's rescaled covariance with its key."""
        for key, section in (("analysis", self.analysis), ("update", self.update)):
            for name, method in section.methods.items() if section else ():
                yield f"{key}.methods.{name}", method

    def offers(self) -> Iterator[Method]:
        after = self.update.after if self.update else 0
        if self.update:
            yield self.stored_forecast("no_update", delay=after)
            yield self.stored_forecast("no_update_ensemble", delay=after, whole=True)
        if self.analysis:
            for name in self.analysis.methods:
                yield Method(name=name, source="analysis", leads=self.analysis.leads, key="analysis.methods")
        leads = [lead - after for lead in self.leads if lead > after]
        stored: dict[str, Any] = {"leads": leads, "delay": after, "stored_late": True}
        for key in ("methods", "learned"):
            for name in getattr(self.update, key, ()):
                yield Method(name=name, source="preemptive_update", key=f"update.{key}", **stored)

    def check(self, period: Period) -> None:
        model, update = self.forecaster, self.update
        self.check_leads("analysis.leads", self.analysis.leads if self.analysis else [])
        if update:
            self.check_cycles("update.after", [update.after])
            if update.after not in self.leads[:-1]:
                after = format_duration(update.after)
                raise fault("update.after", f"forecast.leads must hold {after} and a later lead to update")
            if update.rerun:
                self._check_rerun(update.rerun, update.after)
        for key in ("analysis", "update"):
            if getattr(self, key) and self.cycle.members == 1:
                raise fault(
                    key, f"it needs an ensemble, and the scheme {self.cycle.label()} cycles one state"
                )
        for key, settings in self.covariances():
            check_covariance(key, settings, model, self.network)
            if getattr(settings, "ensemble_weight", 1) < 1 or settings.model_error == "zonal":
                with blame(key):
                    _ = self.network.linear
        for name in (name for name, method in update.learned.items() if method.terms) if update else ():
            with blame(f"update.learned.{name}"):
                if model.space.geometry is None or model.space.points is None:
                    raise InputError("it needs a model with a geometry")
                observed_elements(self.network)
        for step, section in (("learn_update", self.forecast), ("learn_rerun", self.analysis)):
            if section and step in self.needs():
                self.require_truth("update.learned" if step == "learn_update" else "analysis.methods")
                unused, predictors = section.leads[-1] + self.forecast_every, max(2 * len(section.leads), 4)
                self.require_training_cases(period, unused, predictors, "what is learned")

    def _check_rerun(self, name: str, after: int) -> None:
        leads = {"raw": self.leads}
        if self.analysis:
            leads |= dict.fromkeys(self.analysis.methods, self.analysis.leads)
        if name not in leads:
            raise fault("update.rerun", f"there is no rerun '{name}'. {suggest(name, leads)}")
        if (lead := self.leads[-1] - after) not in leads[name]:
            raise fault("update.rerun", f"'{name}' needs a lead of {format_duration(lead)} to compare with")
        if name == "raw" and after % self.forecast_every:
            raise fault("update.rerun", "no forecast starts as the observations arrive: set forecast.every")

    def plan(self, run: Run) -> None:
        analysis = update = None
        common, states, period = {"has_control": self.cycle.has_control}, self.states_a_day, run.period
        if {"learn_update", "learn_rerun"} & self.needs():
            self.plan_forecasts(run.training)
        if self.analysis:
            # Analyses fall where the updates' observations do, so that the two can be compared.
            offset = self.update.after % self.forecast_every if self.update else 0
            analysis = run.step(steps.Analysis, leads=self.analysis.leads, offset=offset, **common)
            methods = self.analysis.methods.items()
            if plain := {name: each.model_copy(update={"mos": False}) for name, each in methods if each.mos}:
                learning = {**dict(analysis), "analysis": self.analysis.model_copy(update={"methods": plain})}
                run.add(run.step(steps.LearnRerun, **learning), states * period.days_per_job, learns=True)
            run.add_blocks(analysis, states)
        if self.update:
            update = run.step(steps.PreemptiveUpdate, **common)
            if self.update.learned:
                step = run.step(
                    steps.LearnUpdate, learned=self.update.learned, after=self.update.after, **common
                )
                run.add(step, states * len(self.leads) * period.training_days / 2, learns=True)
            run.add_blocks(update, states * len(self.leads))
        if analysis or update:
            waited = self.forecast_wait // DAY
            days = Days(waited + 1, min(period.days, waited + TIMED_DAYS))
            run.add(steps.TimeRoutes(analysis=analysis, update=update), states * TIMED_DAYS * 3, days=days)
