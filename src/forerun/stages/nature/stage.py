"""The keys of the truth and its observations, with their checks and jobs."""

from typing import Annotated, Any, Literal

from pydantic import Field

from forerun.engine.registry import register
from forerun.engine.settings import (
    Duration,
    File,
    Interval,
    Settings,
    blame,
    default,
    fault,
    omitted_at_default,
    require_multiples,
)
from forerun.engine.stage import Period, Run, Stage
from forerun.formats.forcing.listing import as_text, list_forcing
from forerun.formats.user_code.python_file import recording_loads
from forerun.models.base import Model, Space
from forerun.models.checks import try_step
from forerun.models.forcing import Forcing
from forerun.models.user_model import UserModel
from forerun.observing.observations import Network
from forerun.stages.nature import steps
from forerun.stages.nature.models import EstimateSettings, ModelSettings
from forerun.stages.nature.observing import ObservingSettings, TableNetworkSettings
from forerun.stages.nature.to_model import ToModelSettings
from forerun.store.blocks import Days
from forerun.store.layout import to_times
from forerun.units import DAY, day_of


class NatureSettings(Settings):
    """The truth: a run of the model, or a record. With real observations and no record, there is none."""

    file: File | None = None
    """A recorded truth on the model's grid, in NetCDF or Zarr. Variables that it lacks are not scored."""
    spin_up: Duration = default("100d")
    """The time run before the first day, training days included; and before the `climatology`."""
    for_each_replicate: bool = False
    """Give each of the `replicates` a truth and a climatology of its own, from the seeds that follow."""
    every: Interval | None = None
    """The time between stored states. By default the `interval`."""
    to_model: File | None = None
    """A Python file that defines `to_model(states)`, which brings the truth onto the forecast model's grid.
    The observations are drawn from what it returns."""
    _as_released = omitted_at_default("to_model", "for_each_replicate")


class ClimatologySettings(Settings):
    """A free run, independent of the nature run, that gives the first ensemble its perturbations."""

    of: Literal["model", "forecast_model"] = "forecast_model"
    """The model to run."""
    samples: Annotated[int, Field(ge=3, le=1_000_000)] = 200
    """The number of states to keep: more than the members."""
    spacing: Interval = default("2d")
    """The time between them."""


@register
class NatureStage(Stage):
    """The truth, and what is drawn from it."""

    interval: Interval
    """The time between analyses."""
    model: ModelSettings
    """The model that makes the truth."""
    forecast_model: ModelSettings
    """The model that forecasts. Give only the keys in which it differs, unless its `kind` does."""
    nature: NatureSettings = NatureSettings()
    """The nature run."""
    climatology: ClimatologySettings = ClimatologySettings()
    """The free run."""
    observing: ObservingSettings
    """The observations of each cycle."""

    @property
    def forecaster(self) -> Model:
        """The forecast model itself."""
        return self.forecast_model.build(self.estimate)

    @property
    def estimate(self) -> dict[str, EstimateSettings]:
        """The parameters that are estimated."""
        return {}

    @property
    def network(self) -> Network:
        """What observes the forecast model's own variables."""
        return self.observing.build(self.forecast_model.build())

    def _to_model(self) -> ToModelSettings | None:
        if self.nature.to_model is None:
            return None
        return ToModelSettings(file=self.nature.to_model, onto=self.forecast_model.for_layout())

    def _stored_truth(self, truth: Model, model: Model) -> Model:
        """Return the model in whose resolved space the truth is stored. It must fit the forecast model."""
        to_model = self._to_model()
        if to_model is None:
            difference = model.present_space.difference(truth.resolved_space)
            if difference:
                advice = "make them the same, or bring the truth onto its grid with nature.to_model"
                raise fault("forecast_model", f"its state has {difference}: {advice}")
            return truth
        self.require_truth("nature.to_model")
        if not self.nature.file:
            with blame("nature.to_model"), recording_loads([to_model.file]):
                to_model.truth(truth)
        elif self.climatology.of == "model" and model.present_space.difference(truth.resolved_space):
            raise fault("climatology.of", "to_model takes the recorded truth, so the forecast_model must run")
        return model

    @property
    def has_truth(self) -> bool:
        return bool(self.nature.file) or not self.observing.is_real

    def require_truth(self, key: str) -> None:
        """Raise a fault if something needs a truth, and there is none."""
        if not self.has_truth:
            raise fault(key, "it needs a truth, and real observations come with none: give nature.file")

    @property
    def space(self) -> Space:
        return self.forecaster.space

    @property
    def nature_every(self) -> int:
        return self.nature.every or self.interval

    def error_leads(self) -> list[int]:
        """Hook: yield the leads at which the forecast model's errors may be needed."""
        return [self.interval]

    def require_training(self, period: Period, duration: int, what: str) -> None:
        """Raise a fault if the training days are shorter than something needs."""
        if not self.has_truth:
            raise fault(
                "nature",
                f"{what} is learned from a truth, and real observations come with none: give nature.file",
            )
        if period.training_days < day_of(duration):
            raise fault(
                "training_days", f"{what} is learned on training days: give at least {day_of(duration)}"
            )

    def climate_stand_in(self, period: Period) -> str | None:
        """Return the file of first members that takes the place of the free run, if nothing needs one."""
        return None

    def require_forcing(self, key: str, period: Period, last: int, *, of_truth: bool = False) -> None:
        """Raise a fault if a model's forcing does not last until a time. A live study waits instead."""
        settings = self.model if of_truth else self.forecast_model
        if not settings.forcing_files() or period.is_live:
            return
        first = -period.training_days * DAY if self.has_truth else 0
        with blame(key):
            model = settings.dated(period.start, {}).build()
            assert isinstance(model, UserModel)
            model.require_forcing(first, last)

    def _check_forcing(self, period: Period) -> None:
        is_own = self.forecast_model.forcing_files() != self.model.forcing_files()
        last_cycle = period.days * DAY // self.interval * self.interval
        self.require_forcing("forecast_model.forcing" if is_own else "model.forcing", period, last_cycle)
        if self.has_truth and not self.nature.file:
            # The truth runs to the end of the day on which the last forecast ends.
            days = period.days + day_of(getattr(self, "longest_lead", 0))
            self.require_forcing("model.forcing", period, days * DAY, of_truth=True)

    def _trial_start(self, period: Period) -> str | None:
        """Return the date at which to try the model. A live study's oldest forcing may have been deleted."""
        files = self.forecast_model.forcing_files()
        if not (period.is_live and files):
            return period.start
        with blame("model.forcing"):
            return max(str(period.start), as_text(list_forcing(files).first))

    def check(self, period: Period) -> None:
        require_multiples("interval", [self.interval], self.nature_every, "nature.every")
        if self.nature.for_each_replicate and (self.nature.file or not self.has_truth):
            raise fault("nature.for_each_replicate", "only a truth that the model makes can be made again")
        if self.model.needs():
            raise fault("model.forcing", "only the forecast_model's forcing can be estimated")
        with blame("model"):
            truth = self.model.build()
        if self.forecast_model.needs() and not hasattr(truth, "mean_forcing"):
            raise fault("forecast_model.forcing", "it is estimated from a model of kind lorenz96_two_scale")
        with blame("forecast_model"):
            model = self.forecast_model.build()
        self._check_forcing(period)
        forcings: dict[str, Forcing] = {}
        trial_start = self._trial_start(period)
        with blame("model"), recording_loads(self.model.files()):
            try_step(self.model.dated(trial_start, forcings).build())
        with blame("forecast_model"), recording_loads(self.forecast_model.files()):
            forecast_model = self.forecast_model.dated(trial_start, forcings)
            try_step(forecast_model.build())
        stored = self._stored_truth(truth, model)
        with blame("cycle.estimate"):
            try_step(forecast_model.build(self.estimate))
        free = truth if self.climatology.of == "model" else model
        with blame("cycle.initial"):
            runs_freely = not self.climate_stand_in(period)
        for key, stepper, duration in (
            ("nature.every" if self.nature.every else "interval", truth, self.nature_every),
            ("nature.spin_up", truth, self.nature.spin_up if self.has_truth else 0),
            ("nature.spin_up", free, self.nature.spin_up if runs_freely else 0),
            ("climatology.spacing", free, self.climatology.spacing if runs_freely else 0),
            ("interval", model, self.interval),
        ):
            require_multiples(key, [duration], stepper.step, "the model's time step")
        with blame("observing"):
            self.observing.build(stored)
            self.observing.biases(self.network)
            if isinstance(self.observing, TableNetworkSettings) and not period.is_live:
                self.observing.reports(model.present_space).require_reports(
                    *to_times([0, period.days * DAY], period.start)
                )
        self.require_record("nature.file", Days(1, period.days), period)

    def require_record(self, key: str, days: Days, period: Period) -> None:
        """Raise a fault if a recorded truth does not fit the model, or has no analysis time of some days."""
        if not self.nature.file:
            return
        from forerun.formats.gridded.truth import check_truth

        stored = self._stored_truth(self.model.build(), self.forecast_model.build())
        with blame(key):
            times = to_times(days.times(self.interval), period.start)
            settings = self._to_model()
            to_model = settings.function() if settings else None
            check_truth(self.nature.file, stored.resolved_space, times, to_model)

    def plan(self, run: Run) -> None:
        period = run.period
        climate = self.climatology
        needs = self.needs()
        if not run.plan.jobs:  # once for a study
            self.model.warn_of_files(period.start)
            if self.forecast_model.forcing_files() != self.model.forcing_files():
                self.forecast_model.warn_of_files(period.start)
        replicate = run.seed - self.seed
        seed = period.seed + replicate if self.nature.for_each_replicate else period.seed
        common: dict[str, Any] = {"spin_up": self.nature.spin_up, "seed": seed}
        to_model = self._to_model()
        span = Days(-period.training_days, period.days + day_of(run.longest_lead))
        if self.nature.file:
            run.add_blocks(
                run.step(steps.ReadTruth, file=self.nature.file, every=self.nature_every, to_model=to_model),
                DAY / self.nature_every,
                days=span,
            )
            run.stores["nature_run"] = run.stores["read_truth"]
        elif self.has_truth:
            nature = run.step(steps.NatureRun, every=self.nature_every, to_model=to_model, **common)
            run.add_blocks(nature, DAY / nature.every, days=span)
        common |= {"samples": climate.samples, "spacing": climate.spacing}
        if "estimate_forcing" in needs:
            run.add(run.step(steps.EstimateForcing, estimate={}, **common), climate.samples)
        common |= {
            "model": getattr(self, climate.of),
            "estimate": self.estimate if climate.of != "model" else {},
            "to_model": to_model if climate.of == "model" and not self.nature.file else None,
        }
        run.add(
            run.step(steps.Climatology, stand_in=self.climate_stand_in(period), **common), climate.samples
        )
        run.training = run.branch("training", span=Days(1 - period.training_days, 0))
        if "model_error" in needs:
            leads = sorted(set(self.gather("error_leads")) - {0})
            states = len(leads) * period.training_days * DAY / self.interval
            run.add(run.step(steps.ModelError, leads=leads), states, learns=True)

    def observe(self, run: Run) -> None:
        """Add the observations of a run's days."""
        if self.observing.is_real:
            has_climate = not self.climate_stand_in(run.period)
            run.add_blocks(
                run.step(steps.ReadObservations, estimate={}, has_climate=has_climate), DAY / self.interval
            )
            run.stores["simulate_observations"] = run.stores["read_observations"]
        else:
            model = self.forecast_model.for_layout() if self.nature.to_model else self.model
            run.add_blocks(run.step(steps.SimulateObservations, model=model), DAY / self.interval)
