"""The keys of forecast sensitivity and observation impact, with their checks and jobs."""

from collections.abc import Iterable, Iterator

import numpy as np

from forerun.engine.registry import register
from forerun.engine.settings import blame, fault
from forerun.engine.stage import Period, Run
from forerun.stages.cycle.variational import CorrectionSettings, IterationSettings, RepetitionSettings
from forerun.stages.forecast.stage import ForecastStage
from forerun.stages.nature.regions import norm_of
from forerun.stages.sensitivity import steps
from forerun.stages.sensitivity.steps import ExampleSettings, ImpactSettings
from forerun.stages.verification.settings import Method
from forerun.store.blocks import Days
from forerun.units import DAY, day_of

TIMED_DAYS = 12
_ITERATED = "ensemble_forecast.iterated"


@register
class SensitivityStage(ForecastStage):
    """What an analysis or an observation did to a forecast."""

    sensitivity: RepetitionSettings | None = None
    """Compare a 3D-Var cycle with corrected old analyses, and with the cycle that is iterated so."""
    sensitivity_examples: ExampleSettings | None = None
    """A few such corrections in detail."""
    impact: ImpactSettings | None = None
    """The impact of each observation."""

    def needs_members(self) -> Iterable[int]:
        return [self.impact.every] if self.impact and self.cycle.members > 1 else []

    def waits(self) -> Iterable[tuple[int, int]]:
        return [(self.sensitivity.leads[-1], 0)] if self.sensitivity else []

    def offers(self) -> Iterator[Method]:
        if self.sensitivity:
            yield self.stored_forecast("control")
            yield from (
                Method(name=name, source="sensitivity", leads=self.leads) for name in ("old", "old_corrected")
            )
            yield self.stored_forecast("iterated").model_copy(update={"source": _ITERATED})

    def check(self, period: Period) -> None:
        scheme = self.cycle.label()
        iterated = getattr(self.cycle, "iterate", None)
        if self.sensitivity:
            if scheme != "3dvar" or iterated or not self.forecast:
                raise fault(
                    "sensitivity", "it needs a plain cycle with the scheme 3dvar, and a section 'forecast'"
                )
            with blame("sensitivity"):
                self.sensitivity.sensitivity(self.forecaster)
            self.check_cycles("sensitivity", self.sensitivity.leads)
        if examples := self.sensitivity_examples:
            leads = [lead for each in (examples.leads, *examples.corrections.values()) for lead in each]
            self.check_cycles("sensitivity_examples", leads, adjoint=True)
            last = period.days - day_of(max(leads))
            if max(examples.days) > last or min(examples.days) * DAY < self.interval:
                raise fault(
                    "sensitivity_examples.days", f"their forecasts need analyses: give days up to {last}"
                )
        if impact := self.impact:
            if not self.cycle.is_plain or iterated or self.cycle.background_check:
                raise fault(
                    "impact", "it needs plain 3dvar or an ensemble Kalman filter, without a background_check"
                )
            self.check_cycles("impact.lead", [impact.lead])
            self.check_cycles("impact.every", [impact.every])
            self.check_cycles("impact", [], adjoint=scheme == "3dvar")
            with blame("impact"):
                taper = impact.localization(norm_of(self.forecaster, impact.region).field.space)
                if taper and len(network := self.network):
                    taper.blocks(network.select(np.arange(len(network)) == 0), None)

    def plan(self, run: Run) -> None:
        if self.sensitivity:
            iterate = IterationSettings(**dict(self.sensitivity), every=self.forecast_every)
            twin = self.model_copy(update={"cycle": self.cycle.model_copy(update={"iterate": iterate})})
            twin.plan_forecasts(iterated := run.branch("iterated", experiment=twin))
            run.borrowed[_ITERATED] = iterated.stores["ensemble_forecast"]
            # Without the keys of the repetition, so that experiments that differ in those share the store.
            correction = {key: getattr(iterate, key) for key in CorrectionSettings.model_fields}
            run.add_blocks(
                run.step(steps.Sensitivity, sensitivity=CorrectionSettings(**correction)), 2 * len(self.leads)
            )
            run.add(iterated.step(steps.TimeCycles), 100, days=Days(1, min(run.period.days, TIMED_DAYS)))
        if examples := self.sensitivity_examples:
            states = 4 * len(examples.days) * len(examples.corrections) * len(examples.leads)
            run.add(run.step(steps.SensitivityExamples), states)
        if self.impact:
            run.add_blocks(run.step(steps.ObservationImpact), self.cycle.members + 1)

    @property
    def stored_lead(self) -> int | None:
        """The place of the impact's lead among the forecasts', if they have all its members and starts."""
        impact = self.impact
        whole = self.cycle.members > 1 and self.forecast and not self.forecast.members
        serve = impact and whole and impact.lead in self.leads and not impact.every % self.forecast_every
        return self.leads.index(impact.lead) if impact and serve else None
