"""The key ``verification``, and the methods that the other stages bring to be scored."""

from collections.abc import Iterable

from forerun.engine.registry import register
from forerun.engine.settings import blame, fault, require_multiples
from forerun.engine.stage import Period, Run
from forerun.errors import InputError, suggest
from forerun.models.estimating import true_parameters
from forerun.stages.nature.stage import NatureStage
from forerun.stages.verification.settings import Method, VerificationSettings
from forerun.stages.verification.steps import Verify, batch_states
from forerun.units import DAY

# Methods that need no section of their own, and the names of the stores' axes.
RESERVED = ("ensemble_mean", "analysis_ensemble", "raw", "ensemble", "no_update", "no_update_ensemble")
AXES = ("init", "lead", "member", "time", "level", "x", "y")


@register
class VerificationStage(NatureStage):
    """Scores against the truth."""

    verification: VerificationSettings = VerificationSettings()
    """What is scored."""

    def offers(self) -> Iterable[Method]:
        """Hook: yield the methods that can be scored."""
        return ()

    def gaps(self) -> Iterable[tuple[str, str, str]]:
        """Hook: yield a method, and the two between which its share of the way is wanted."""
        return ()

    def methods(self) -> list[str]:
        """Return the names of all methods that can be scored."""
        return [each.name for each in self.gather("offers")]

    def scored_methods(self) -> list[str]:
        return self.verification.methods or self.methods()

    @property
    def burn_in(self) -> int:
        return self.verification.burn_in

    @property
    def withholds(self) -> bool:
        return bool(getattr(self.observing, "withhold", 0))

    @property
    def longest_lead(self) -> int:
        """How far past the last day the truth is needed."""
        return int(max(lead + each.delay for each in self.gather("offers") for lead in [0, *each.leads]))

    @property
    def states_a_day(self) -> float:
        """The states that a day of the cycle has."""
        return DAY / self.interval

    def check_leads(self, key: str, leads: list[int]) -> None:
        """Raise a fault for a lead that the model cannot reach, or the truth does not have."""
        if self.has_truth:
            require_multiples(key, leads, self.nature_every, "the time between truths, nature.every")
        require_multiples(key, leads, self.forecaster.step, "the model's time step")

    def check(self, period: Period) -> None:
        names = self.methods()
        for each in sorted(self.gather("offers"), key=lambda each: not each.key):
            if names.count(each.name) > 1 or (each.key and each.name in (*RESERVED, *AXES)):
                raise fault(f"{each.key or each.source}.{each.name}", "this name is taken: choose another")
        with blame("verification"):
            quantities = self.verification.scorer(self.forecaster).quantities
            taken = sorted({self.space.variable, *self.space.variables} & set(quantities))
            if taken:
                raise InputError(f"the name '{taken[0]}' is the state's: give the quantity another")

    def check_last(self, period: Period) -> None:
        if "model_error" in self.needs():
            self.require_training(
                period, max(self.longest_lead, self.interval) + self.interval, "model_error"
            )
        unknown = sorted(set(self.scored_methods()) - set(self.methods()))
        if unknown:
            choices = suggest(unknown[0], self.methods())
            raise fault("verification.methods", f"there is no method '{unknown[0]}'. {choices}")
        for each in self.gather("offers"):
            if not self.has_truth and each.source == "ensemble_forecast":
                continue  # its other leads are only handed on
            require_multiples(
                each.source, each.leads, self.nature_every, "the time between truths, nature.every"
            )

    def finish(self, run: Run) -> None:
        offered = {each.name: each for each in self.gather("offers")}
        scored = [offered[name] for name in dict.fromkeys(self.scored_methods())]
        # A parameter has a true value only where a model of the same kind makes the truth.
        twin = (
            self.estimate
            and self.has_truth
            and not self.nature.file
            and type(self.model) is type(self.forecast_model)
        )
        known = true_parameters(self.model.build(), self.forecaster) if twin else {}
        step = run.step(Verify, scored=scored, true_values=known)
        leads = max(len(each.leads) for each in offered.values()) or 1
        batch = batch_states(self.space.size, self.states_a_day * self.interval / DAY * leads)
        run.add(step, 4 * min(self.states_a_day * run.period.days_per_job, batch))
