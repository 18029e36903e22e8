"""The keys ``analysis`` and ``update``, with their checks and jobs."""

from collections.abc import Iterable, Iterator
from typing import Any

from forerun.engine.registry import register
from forerun.engine.settings import blame, fault
from forerun.engine.stage import Period, Run
from forerun.errors import InputError, suggest
from forerun.observing.networks import observed_elements
from forerun.preemptive.displacement import Displacer
from forerun.stages.cycle.covariances import check_covariance
from forerun.stages.forecast.stage import ForecastStage
from forerun.stages.nature.regions import measure
from forerun.stages.preemptive import learning, steps
from forerun.stages.preemptive.settings import AnalysisSettings, MethodSettings, ScoutSettings, UpdateSettings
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
        update = self.update
        if not (update and update.rerun):
            return []
        like = self.with_mos
        return [
            (
                name,
                *(
                    like
                    if like and getattr(update.learned.get(name), "mos", False)
                    else ("no_update", update.rerun)
                ),
            )
            for name in update.names
            if not (like and name == like[0])
        ]

    @property
    def with_mos(self) -> tuple[str, str] | None:
        """The first method that is MOS alone, and the rerun with MOS: the ends of a gap with MOS."""
        if not (self.update and self.analysis):
            return None
        alone = [name for name, each in self.update.learned.items() if not (each.terms or each.gain)]
        reruns = [name for name, each in self.analysis.methods.items() if each.mos]
        reruns.sort(key=lambda name: name != getattr(self.update, "rerun", None))
        return (alone[0], reruns[0]) if alone and reruns else None

    def covariances(self) -> Iterator[tuple[str, MethodSettings]]:
        """Yield each method's rescaled covariance with its key."""
        for key, section in (("analysis", self.analysis), ("update", self.update)):
            for name, method in section.methods.items() if section else ():
                yield f"{key}.methods.{name}", method
        for name, each in self.update.learned.items() if self.update else ():
            if each.gain:
                yield f"update.learned.{name}.{'scouts' if each.scouts else 'scheme'}", each.gain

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
        for name in self.update.with_members if self.update else ():
            yield Method(name=f"{name}_members", source="preemptive_update", whole=True, **stored)

    def check(self, period: Period) -> None:
        model = self.forecaster
        update = self.update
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
            if getattr(self, key) and getattr(self.observing, "bias", None):
                raise fault(
                    key, "it would take the reports with their biases: leave it or observing.bias out"
                )
        for key, settings in self.covariances():
            for each in settings.candidates():
                check_covariance(key, each, model, self.network)
            if settings.hindsight and "hindsight" not in key:
                raise fault(key, "its Q has seen the scored days: say so by 'hindsight' in its name")
            if settings.hindsight and period.days * DAY < DAY + max(*self.leads, self.interval, 0):
                raise fault("days", "they are too few for a Q in hindsight")
            if isinstance(settings, ScoutSettings):
                self._check_scouts(key, settings)
            if getattr(settings, "ensemble_weight", 1) < 1 or settings.model_error == "zonal":
                with blame(key):
                    _ = self.network.linear
        for name in (name for name, method in update.learned.items() if method.terms) if update else ():
            with blame(f"update.learned.{name}"):
                if model.space.geometry is None or model.space.points is None:
                    raise InputError("it needs a model with a geometry")
                observed_elements(self.network)
        reruns = self.analysis.methods.values() if self.analysis else ()
        for key, section, regresses, steps_of in (
            (
                "update.learned" if update and update.learned else "update.methods",
                self.forecast,
                update and update.learned,
                {"learn_update", "tune_update"},
            ),
            ("analysis.methods", self.analysis, any(each.mos for each in reruns), {"learn_rerun"}),
        ):
            if section and steps_of & self.needs():
                self.require_truth(key)
                unused = section.leads[-1] + self.forecast_every
                if regresses:
                    predictors = max(2 * len(section.leads), 4)
                    self.require_training_cases(period, unused, predictors, "what is learned")
                self.require_training(period, self.burn_in + unused, "what is tuned")

    def _check_scouts(self, key: str, settings: ScoutSettings) -> None:
        if self.observing.is_real:
            raise fault(
                key, "they need the observations' places in advance, and a table's come with its values"
            )
        if settings.displace:
            with blame(f"{key}.displace"):
                Displacer.on(self.space, measure(self.space, settings.displace))

    def _check_rerun(self, name: str, after: int) -> None:
        leads = {"raw": self.leads}
        if self.analysis:
            leads |= dict.fromkeys(self.analysis.methods, self.analysis.leads)
        if name not in leads:
            raise fault("update.rerun", f"there is no rerun '{name}'. {suggest(name, leads)}")
        if (lead := self.leads[-1] - after) not in leads[name]:
            raise fault("update.rerun", f"'{name}' needs a lead of {format_duration(lead)} to compare with")
        if self.analysis and name != "raw" and self.analysis.methods[name].hindsight:
            raise fault("update.rerun", f"'{name}' has hindsight, and cannot be the measure of others")
        if name == "raw" and after % self.forecast_every:
            raise fault("update.rerun", "no forecast starts as the observations arrive: set forecast.every")

    def plan(self, run: Run) -> None:
        analysis = update = None
        common = {"has_control": self.cycle.has_control}
        states = self.states_a_day
        period = run.period
        if {"learn_update", "learn_rerun", "tune_update"} & self.needs():
            self.plan_forecasts(run.training)
        if "hindsight_error" in self.needs():
            leads = sorted(set(self.gather("error_leads")) - {0})
            run.add(
                run.step(steps.HindsightError, leads=leads), len(leads) * period.days * DAY / self.interval
            )
        if self.analysis:
            # Analyses fall where the updates' observations do, so that the two can be compared.
            offset = self.update.after % self.forecast_every if self.update else 0
            analysis = run.step(steps.Analysis, leads=self.analysis.leads, offset=offset, **common)
            if some := {name: each for name, each in self.analysis.methods.items() if each.mos or each.tune}:
                own = {**dict(analysis), "analysis": self.analysis.model_copy(update={"methods": some})}
                run.add(run.step(learning.LearnRerun, **own), states * period.days_per_job, learns=True)
            run.add_blocks(analysis, states)
        if self.update:
            update = run.step(steps.PreemptiveUpdate, **common)
            tuned = {name: each for name, each in self.update.methods.items() if each.tune}
            gains = {name: each for name, each in self.update.learned.items() if each.gain}
            if tuned or gains:
                part = self.update.model_copy(update={"methods": tuned, "learned": gains, "rerun": None})
                held = states * period.days_per_job + 16 * len(self.leads) * period.training_days
                run.add(run.step(learning.TuneUpdate, update=part, **common), held, learns=True)
            if routes := {name: each for name, each in self.update.learned.items() if not each.gain}:
                step = run.step(learning.LearnUpdate, learned=routes, after=self.update.after, **common)
                run.add(step, states * len(self.leads) * period.training_days / 2, learns=True)
            run.add_blocks(update, states * len(self.leads))
        if analysis or update:
            waited = self.forecast_wait // DAY
            days = Days(waited + 1, min(period.days, waited + TIMED_DAYS))
            run.add(steps.TimeRoutes(analysis=analysis, update=update), states * TIMED_DAYS * 3, days=days)
