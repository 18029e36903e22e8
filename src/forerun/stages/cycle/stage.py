"""The keys of the cycle, with their checks and jobs."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from math import ceil, gcd
from typing import Any, Self

from pydantic import ValidationError, model_validator

from forerun.analysis.variational import require_adjoint
from forerun.engine.jobs import Job, Resources, Step
from forerun.engine.registry import register
from forerun.engine.settings import Count, blame, fault, require_multiples
from forerun.engine.stage import Period, Reporter, Run
from forerun.models.norms import variability
from forerun.stages.cycle import further_schemes, steps, variational  # noqa: F401
from forerun.stages.cycle.choice import with_values
from forerun.stages.cycle.covariances import Learned, SpectralSettings, check_covariance
from forerun.stages.cycle.first_members import first_members, own_start
from forerun.stages.cycle.schemes import CycleSettings, SolvingSettings
from forerun.stages.cycle.steps import SingleObservationSettings
from forerun.stages.cycle.tuning.checks import check_training_days
from forerun.stages.cycle.tuning.reach import ListingRun, require_followed
from forerun.stages.cycle.tuning.settings import LOW, TuneSettings
from forerun.stages.cycle.tuning.step import Tune
from forerun.stages.nature.models import EstimateSettings
from forerun.stages.verification.settings import Method
from forerun.stages.verification.stage import VerificationStage
from forerun.store.blocks import Series, Source
from forerun.store.results import Results
from forerun.store.trials import TUNING, chosen_trial, values_of
from forerun.units import DAY, day_of

MINIMUM_ERRORS = 10
_WITHOUT_MATRIX = ("letkf", "etkf", "free", "enkf_n", "particle", "enks", "ienks")
# The keys of the later stages that measure errors in a norm.
_MEASURING = ("sensitivity", "sensitivity_examples", "impact", "targeting")
_SECONDS_A_THREAD = 20
_MOST_THREADS = 8


@register
class CycleStage(VerificationStage):
    """A scheme that cycles. A stage that reads analyses derives from it."""

    cycle: CycleSettings
    """The scheme that cycles."""
    single_observation: SingleObservationSettings | None = None
    """A single-observation increment."""
    members_per_job: Count | None = None
    """Make each cycle's forecasts jobs of their own, of so many members each. It changes no result."""
    tune: TuneSettings | None = None
    """Keys of the cycle to choose on the training days."""

    @model_validator(mode="before")
    @classmethod
    def _plans_with_upper_ends(cls, data: Any) -> Any:
        """Give each tuned key a value to plan with. With the largest, a job reads and asks for enough."""
        if not (isinstance(data, dict) and data.get("tune") and isinstance(data.get("cycle"), dict)):
            return data
        try:
            tune = TuneSettings.model_validate(data["tune"])
        except ValidationError:  # which the field's own validation tells
            return data
        return {**data, "cycle": tune.at_upper_ends(data["cycle"])}

    @classmethod
    def compares(cls, function: Reporter) -> Reporter:
        """Decorate a part of the report, which sees each experiment with the values that were chosen."""

        def as_they_ran(view: Any, experiments: Sequence[Self]) -> Iterable[Any]:
            return function(view, [each.as_run(view.results) for each in experiments])

        super().compares(as_they_ran)
        return function

    def as_run(self, results: Results) -> Self:
        """Return the experiment with the values that the tuning chose for its first seed."""
        if not self.tune:
            return self
        values = values_of(chosen_trial(results.archive(self.name, TUNING).open()))
        return self.model_copy(update={"cycle": with_values(self.cycle, "cycle", values)})

    @property
    def is_tuned(self) -> bool:
        return self.tune is not None

    @property
    def estimate(self) -> dict[str, EstimateSettings]:
        return self.cycle.estimate

    @property
    def assimilates(self) -> bool:
        return self.cycle.assimilates

    @property
    def states_a_day(self) -> float:
        return float((self.cycle.members + 1) * DAY / self.interval)

    @property
    def keep_backgrounds(self) -> bool:
        """Whether the cycle archives its members before the analysis too."""
        return False

    def climate_stand_in(self, period: Period) -> str | None:
        if not self.cycle.initial or self._draws_members(period):
            return None
        if self.needs() & {"climatology", "static_covariance"} or self.verification.correlates:
            return None
        measures = self.verification.region or any(getattr(self, key, None) for key in _MEASURING)
        if measures and self.space.parts:
            # A norm divides each variable by its variability, which the members must then have.
            space = self.forecaster.present_space
            states = first_members(self.cycle.initial, self.forecaster, period.start)[:, : space.size]
            if not variability(space, states).all():
                return None
        return self.cycle.initial

    def _draws_members(self, period: Period) -> bool:
        """Say whether a cycle may start from the climate, as that of the training days does."""
        return not self.cycle.initial or self.is_tuned or (self.has_truth and period.training_days > 0)

    def needs_members(self) -> Iterable[int]:
        """Hook: yield how often the cycle must archive its members."""
        return [self.cycle.keep_members or 0]

    def offers(self) -> Iterable[Method]:
        yield Method(name="ensemble_mean", source="cycle", variable="analysis", leads=[0])
        if self.cycle.smooths:  # which is stored under the time at which it was made
            delay = -(self.cycle.reanalysis_delay(self.interval) or 0)
            yield Method(name="smoothed", source="cycle", variable="reanalysis", leads=[0], delay=delay)
        if self.withholds:
            yield Method(name="background", source="cycle", leads=[0])
        if self.cycle.keep_members and self.cycle.members > 1:
            yield Method(
                name="analysis_ensemble", source="cycle", variable="analysis_members", leads=[0], whole=True
            )

    def check_cycles(self, key: str, durations: Iterable[int], *, adjoint: bool = False) -> None:
        """Raise a fault for a duration that is no whole number of cycles, or for a lacking adjoint."""
        if adjoint:
            with blame(key):
                require_adjoint(self.forecaster)
        require_multiples(key, durations, self.interval, "the interval")

    def check(self, period: Period) -> None:
        cycle = self.cycle
        model = self.forecaster
        self.check_cycles("cycle.keep_members", [cycle.keep_members or 0])
        self.check_cycles("cycle.window", [getattr(cycle, "window", 0)])
        if self._draws_members(period) and self.climatology.samples <= cycle.members:
            raise fault("climatology.samples", f"{cycle.members} members need {cycle.members + 1} or more")
        if len({(each.vertical, each.passes) for each in self.within(SpectralSettings)}) > 1:
            raise fault("cycle.static", "an experiment's spectral covariances may differ only in their scale")
        if cycle.estimate and cycle.members < 2 and not cycle.fits_parameters:
            raise fault(
                "cycle.estimate",
                "only an ensemble or 4D-Var can estimate a parameter: choose 4dvar, or a scheme with members",
            )
        check_covariance("cycle", cycle, model, network := self.network)
        with blame("cycle"):
            system = cycle.system(model, self.interval, Learned.stand_in(model.space), 0)
            system.scheme.check(network, cycle.members)
        if cycle.initial:
            with blame("cycle.initial"):
                own_start(system, first_members(cycle.initial, model, period.start), cycle.members)
        if iterate := getattr(cycle, "iterate", None):
            self.check_cycles("cycle.iterate", [*iterate.leads, iterate.every])
        if single := self.single_observation:
            with blame("single_observation"):
                single.network(model)
            if not 0 < single.day * DAY // self.interval <= period.days * DAY // self.interval:
                raise fault("single_observation.day", f"give a day with a cycle, up to day {period.days}")
        if "static_covariance" in self.needs():
            self.require_training(
                period, self.burn_in + MINIMUM_ERRORS * self.interval, "a spectral covariance"
            )

    def check_last(self, period: Period) -> None:
        if not (tune := self.tune):
            return
        check_training_days(self, period, against_truth=self._tunes_against(tune) == "truth")
        tune.scales(self.cycle, self.interval)
        if self.members_per_job and "cycle.members" in tune.ranges:
            raise fault("members_per_job", "it needs the number of members in advance, and that is tuned")
        lowest = self.model_copy(update={"cycle": tune.cycle_at(LOW, self.cycle)})
        lowest.gather("check", period)

    def finish(self, run: Run) -> None:
        if self.tune and not isinstance(run, ListingRun):
            require_followed(run, self.cycle, self.tune.ends(LOW))

    def plan(self, run: Run) -> None:
        if "static_covariance" in self.needs():
            self._plan_static(run)
        if self.tune:
            self._plan_tuning(run, self.tune)
        self.plan_cycle(run)
        if single := self.single_observation:
            day = day_of(single.day * DAY // self.interval * self.interval)
            block = Series("", *run.span, run.period.days_per_job).block(day)
            run.add(run.step(steps.SingleObservation), 4 * self.states_a_day, days=block)

    def plan_cycle(self, run: Run) -> None:
        """Add the observations and the cycle of a run's days."""
        self.observe(run)
        every = gcd(*self.gather("needs_members")) or None
        kept = 2 * self.states_a_day * self.interval / every if every else 0
        parts = self._in_parts if self.members_per_job else None
        run.add_blocks(
            run.step(steps.Cycle, members_every=every), kept + 4 * DAY / self.interval, parts=parts
        )

    def _in_parts(self, block: Job) -> Iterator[tuple[Job, bool]]:
        """Yield, for each cycle of a block, the jobs of its members and then that of its analysis."""
        count = self.cycle.members + (self.cycle.has_control and self.cycle.members > 1)
        size = self.members_per_job or 1
        inputs = dict(block.inputs)
        folder = block.name.split("/")[1]

        def job(step: Step, name: str, reads: dict[str, Source]) -> Job:
            needs = self.resources(step, 4 * count, 1)
            return replace(
                block, name=f"{step.label()}/{folder}/{name}", step=step, inputs=reads, resources=needs
            )

        for time in block.days.times(self.interval):
            number = time // self.interval
            made = dict[str, Source]()
            own = {**dict(block.step), "number": number}
            name = f"cycle{number:06d}"
            for first in range(0, count, size):
                step = steps.ForecastMembers(**own, first=first, count=size)
                yield (members := job(step, f"{name}-{first:04d}", inputs)), False
                made[f"members.{first}"] = members.name
            yield (analysis := job(steps.Assimilate(**own), name, inputs | made)), True
            inputs = inputs | {"previous": analysis.name}

    def _tunes_against(self, tune: TuneSettings) -> str:
        return tune.against or ("truth" if self.has_truth else "observations")

    def _plan_tuning(self, run: Run, tune: TuneSettings) -> None:
        self.observe(run.training)
        step = run.step(
            Tune,
            tune=tune.model_copy(update={"against": self._tunes_against(tune)}),
            # What the cycle archives, and how the scored days begin, are nothing to a trial.
            cycle=self.cycle.model_copy(update={"keep_members": None, "initial": None}),
            is_tuned=False,
        )
        states = run.period.training_days * DAY / self.interval
        run.add(step, states, days=run.training.span, suffix=".tuning", learns=True)

    def _plan_static(self, run: Run) -> None:
        self.observe(run.training)
        static = next(self.within(SpectralSettings))
        cycle = self.cycle
        solving = {key: value for key, value in cycle if key in SolvingSettings.model_fields}
        step = run.step(
            steps.StaticCovariance,
            vertical=static.vertical,
            passes=static.passes,
            solving=solving if isinstance(cycle, SolvingSettings) else {},
            initial_error=cycle.initial_error,
        )
        run.add(step, 3 * run.period.training_days * DAY / self.interval, learns=True)

    def forecast_length(self, step: Step) -> float:
        """Return for how many days a step runs each member, for each of its own days."""
        return isinstance(step, steps.Cycle | Tune) and not isinstance(step, steps.Assimilate)

    def resources(self, step: Step, states: float, days: int) -> Resources:
        if isinstance(step, Tune):
            days = step.tune.trials * step.training_days
        model = self.forecaster
        members = self.cycle.members
        size = model.space.size
        members = min(members, getattr(step, "count", members))
        # The seconds that the model's steps take.
        stepping = 1e-8 * size * members * days * DAY * self.forecast_length(step) / model.step
        memory = 24 * size * states
        seconds = stepping + 1e-6 * size * states
        if isinstance(step, steps.SchemeStep | steps.StaticCovariance):
            # Those schemes and the iterative solver keep no matrix over the observations.
            local = self.cycle.label() in _WITHOUT_MATRIX or getattr(self.cycle, "solver", "") == "iterative"
            count = 0 if local else len(self.network)
            localized = getattr(self.cycle, "localization_radius", None) is not None
            memory += 24 * count**2 + 100 * size * members
            seconds += days * DAY / self.interval * members * 2e-10 * count**2 * (1 + count / 100 * localized)
        threads = min(int(stepping / _SECONDS_A_THREAD), members // 8, _MOST_THREADS)
        if self.forecast_length(step):
            threads = min(getattr(self.forecast_model, "at_once", threads), members)
        return Resources(
            memory_mb=700 + 100 * ceil(memory / 1e8),
            minutes=10 + ceil(5 * seconds / 60),
            threads=max(1, threads),
        )
