"""One experiment of a simulated study, and the checks that span its sections."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import gcd
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from forerun.errors import InputError, suggest
from forerun.models.base import Model
from forerun.study.base import Duration, Interval, Name, Seconds, Seed, Settings, default, fault
from forerun.study.covariances import Learned, RescalingSettings, SpectralSettings, localization
from forerun.study.models import ModelSettings
from forerun.study.mos import MosSettings
from forerun.study.observing import ObservingSettings
from forerun.study.products import (
    AnalysisSettings,
    ForecastSettings,
    SingleObservationSettings,
    UpdateSettings,
    VerificationSettings,
)
from forerun.study.schemes import CycleSettings
from forerun.units import format_duration

# Methods that need no section of their own, and the names of the stores' axes.
RESERVED = ("ensemble_mean", "analysis_ensemble", "raw", "ensemble", "no_update", "no_update_ensemble")
AXES = ("init", "lead", "member", "time", "level", "x", "y")


class NatureSettings(Settings):
    """The run that stands for the truth."""

    spin_up: Duration = default("100d")
    """The time run before the first day, training days included."""
    every: Interval | None = None
    """The time between stored states. By default the `interval`."""


class ClimatologySettings(Settings):
    """A free run, independent of the nature run, that gives the first ensemble its perturbations."""

    of: Literal["model", "forecast_model"] = "forecast_model"
    """The model to run."""
    samples: Annotated[int, Field(ge=3, le=1_000_000)] = 200
    """The number of states to keep: more than the members."""
    spacing: Interval = default("2d")
    """The time between them."""


class Experiment(Settings):
    """These keys stand at the top of a study file, and each experiment may override any of them."""

    name: Name = "standard"
    """With a sweep, it may hold the swept keys in braces, such as `n{members}`."""
    seed: Seed = 0
    """Seeds every random draw. In an experiment it leaves the nature run as it is."""
    replicates: Annotated[int, Field(ge=1, le=100)] = 1
    """Repeat with the seeds that follow, on the same nature run. Scores are the median."""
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
    cycle: CycleSettings
    """The scheme that cycles."""
    forecast: ForecastSettings | None = None
    """Ensemble forecasts."""
    analysis: AnalysisSettings | None = None
    """Analyses to compare on the cycled ensemble."""
    update: UpdateSettings | None = None
    """Preemptive updates."""
    mos: MosSettings | None = None
    """MOS and forecast 4D-Var."""
    single_observation: SingleObservationSettings | None = None
    """A single-observation increment."""
    verification: VerificationSettings = VerificationSettings()
    """What is scored."""

    @property
    def seeds(self) -> range:
        return range(self.seed, self.seed + self.replicates)

    @property
    def nature_every(self) -> int:
        return self.nature.every or self.interval

    @property
    def forecast_every(self) -> int:
        return (self.forecast and self.forecast.every) or self.interval

    @property
    def members_every(self) -> int | None:
        """How often the cycle must archive its members."""
        needs = (
            self.cycle.keep_members,
            self.forecast and self.forecast_every,
            self.analysis and self.interval,
        )
        return Seconds(gcd(*(need or 0 for need in needs))) or None

    @property
    def longest_lead(self) -> int:
        return max((section.leads[-1] for section in (self.forecast, self.analysis) if section), default=0)

    def covariances(self) -> Iterator[tuple[str, RescalingSettings]]:
        """Yield each rescaled covariance with its key."""
        if isinstance(self.cycle, RescalingSettings):
            yield "cycle", self.cycle
        for key, section in (("analysis", self.analysis), ("update", self.update)):
            for name, method in section.methods.items() if section else ():
                yield f"{key}.methods.{name}", method

    def methods(self) -> list[str]:
        """Return the methods that can be scored."""
        names = ["ensemble_mean"]
        if self.cycle.keep_members and self.cycle.members > 1:
            names.append("analysis_ensemble")
        if self.forecast:
            names += ["raw", "ensemble"][: self.cycle.members]
        if self.update:
            names += ["no_update", "no_update_ensemble"]
        return names + [name for _, name in self._named()]

    def _named(self) -> list[tuple[str, str]]:
        sections = {"analysis": self.analysis, "update": self.update, "mos": self.mos}
        return [(key, name) for key, section in sections.items() if section for name in section.methods]

    def scored_methods(self) -> list[str]:
        return self.verification.methods or self.methods()

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        names = self.methods()
        for key, name in self._named():
            if name in (*RESERVED, *AXES) or names.count(name) > 1:
                raise fault(f"{key}.methods.{name}", "this name is taken: choose another")
        for name in self.scored_methods():
            if name not in names:
                raise fault("verification.methods", f"there is no method '{name}'. {suggest(name, names)}")
        return self

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        _multiple("interval", self.interval, self.nature_every, "nature.every")
        _multiple("forecast.every", self.forecast_every, self.interval, "the interval")
        _multiple("cycle.keep_members", self.cycle.keep_members or 0, self.interval, "the interval")
        for key, section in (("forecast", self.forecast), ("analysis", self.analysis)):
            for lead in section.leads if section else ():
                _multiple(f"{key}.leads", lead, self.nature_every, "the time between truths, nature.every")
        if self.update:
            _multiple("update.after", self.update.after, self.interval, "the interval")
            if not self.forecast or self.update.after not in self.forecast.leads[:-1]:
                after = format_duration(self.update.after)
                raise fault("update.after", f"forecast.leads must hold {after} and a later lead to update")
        if self.climatology.samples <= self.cycle.members:
            raise fault(
                "climatology.samples", f"{self.cycle.members} members need {self.cycle.members + 1} or more"
            )
        return self

    @model_validator(mode="after")
    def _check_methods(self) -> Self:
        _multiple("cycle.window", getattr(self.cycle, "window", 0), self.interval, "the interval")
        for key in ("analysis", "update"):
            if getattr(self, key) and self.cycle.members == 1:
                raise fault(key, f"it needs an ensemble, and the scheme {self.cycle.scheme} cycles one state")
        if self.forecast and (self.forecast.members or 0) > self.cycle.members:
            raise fault("forecast.members", f"the cycle has only {self.cycle.members}")
        if len({(each.vertical, each.passes) for each in self.within(SpectralSettings)}) > 1:
            raise fault("cycle.static", "an experiment's spectral covariances may differ only in their scale")
        if self.model.needs():
            raise fault("model.forcing", "only the forecast_model's forcing can be estimated")
        if self.forecast_model.needs() and self.model.kind != "lorenz96_two_scale":
            raise fault("forecast_model.forcing", "it is estimated from a model of kind lorenz96_two_scale")
        return self

    @model_validator(mode="after")
    def _check_mos(self) -> Self:
        if not self.mos:
            return self
        if not self.forecast:
            raise fault("mos", "it corrects forecasts: add a section 'forecast' with their leads")
        for lead in self.forecast.leads:
            _multiple("forecast.leads", lead, self.interval, "the interval, to have an analysis for MOS")
        for name, method in self.mos.fits.items():
            key = f"mos.methods.{name}"
            if self.forecast.leads[0] or method.window not in self.forecast.leads:
                raise fault(
                    f"{key}.window", f"forecast.leads must hold 0h and {format_duration(method.window)}"
                )
            if not (method.static or getattr(self.cycle, "static", None)):
                raise fault(key, "give it a 'static' covariance, since the cycle has none")
            differences = method.static and method.static.kind == "reanalysis_differences"
            if differences and not self.cycle.reanalysis_delay(self.interval):
                raise fault(
                    f"{key}.static", "this kind needs the scheme 4dvar with a window of two cycles or more"
                )
        return self

    def check_objects(self) -> None:
        """Build all that can be built before a job has run, and raise a fault for what cannot."""
        with _blame("model"):
            truth = self.model.build()
        with _blame("forecast_model"):
            model = self.forecast_model.build()
        if model.space.shape != truth.resolved_space.shape:
            shapes = f"{model.space.shape}, and the truth's {truth.resolved_space.shape}"
            raise fault("forecast_model", f"its state has the shape {shapes}: make them the same")
        self._check_steps(truth, model)
        learned = Learned.stand_in(model.space)
        with _blame("observing"):
            self.observing.build(truth)
            self.observing.build(model)
        with _blame("verification"):
            if model.space.variable in self.verification.scorer(model).quantities:
                raise InputError(
                    f"the name '{model.space.variable}' is the state's: give the quantity another"
                )
        if self.single_observation:
            with _blame("single_observation"):
                self.single_observation.network(model)
        for key, settings in (("cycle", self.cycle), *self.covariances()):
            for radius in ("localization_radius", "target_radius"):
                with _blame(f"{key}.{radius}"):
                    localization(model.space, getattr(settings, radius, None))
            if static := getattr(settings, "static", None):
                with _blame(f"{key}.static"):
                    static.build(model, learned)
        with _blame("cycle"):
            self.cycle.build(model, self.interval, learned)
        for name, method in self.mos.fits.items() if self.mos else ():
            with _blame(f"mos.methods.{name}"):
                method.check(model)

    def _check_steps(self, truth: Model, model: Model) -> None:
        free = truth if self.climatology.of == "model" else model
        for key, stepper, durations in (
            ("nature.every" if self.nature.every else "interval", truth, [self.nature_every]),
            ("nature.spin_up", truth, [self.nature.spin_up]),
            ("nature.spin_up", free, [self.nature.spin_up]),
            ("climatology.spacing", free, [self.climatology.spacing]),
            ("interval", model, [self.interval]),
            ("forecast.leads", model, self.forecast.leads if self.forecast else []),
            ("analysis.leads", model, self.analysis.leads if self.analysis else []),
        ):
            for duration in durations:
                _multiple(key, duration, stepper.step, "the model's time step")


def _multiple(key: str, duration: int, unit: int, what: str) -> None:
    if duration % unit:
        raise fault(
            key, f"{format_duration(duration)} must be a multiple of {what} ({format_duration(unit)})"
        )


@contextmanager
def _blame(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise fault(key, str(error)) from None
