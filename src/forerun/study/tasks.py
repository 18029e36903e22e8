"""The settings that each step of a simulated study receives: those that it uses, and no others."""

from pydantic import Field

from forerun.store.blocks import Days
from forerun.study.base import Duration, Settings, default
from forerun.study.models import ModelSettings
from forerun.study.mos import Correction, Forecast4DVarSettings
from forerun.study.observing import ObservingSettings
from forerun.study.products import (
    AnalysisSettings,
    LearnedSettings,
    SingleObservationSettings,
    UpdateSettings,
    VerificationSettings,
)
from forerun.study.regions import RegionSettings
from forerun.study.schemes import CycleSettings, SolvingSettings
from forerun.study.sensitivity import CorrectionSettings, ExampleSettings, ImpactSettings
from forerun.study.targeting import TargetingSettings
from forerun.units import DAY


class NatureTask(Settings):
    """``nature_run``."""

    model: ModelSettings
    spin_up: Duration
    every: Duration
    seed: int
    training_days: int


class ClimatologyTask(Settings):
    """``climatology`` and ``estimate_forcing``."""

    model: ModelSettings
    spin_up: Duration
    samples: int
    spacing: Duration
    seed: int


class ObservationTask(Settings):
    """``simulate_observations``."""

    model: ModelSettings
    observing: ObservingSettings
    interval: Duration
    seed: int


class ModelErrorTask(Settings):
    """``model_error``."""

    model: ModelSettings
    interval: Duration
    leads: list[Duration]
    training_days: int


class StaticTask(ObservationTask):
    """``static_covariance``. Here and below, ``model`` is the forecast model."""

    vertical: str
    passes: int
    solving: SolvingSettings
    initial_error: float
    burn_in: Duration
    training_days: int


class SystemTask(ObservationTask):
    """What the steps that cycle share."""

    cycle: CycleSettings


class CycleTask(SystemTask):
    """``cycle``."""

    members_every: Duration | None
    keep_backgrounds: bool


class IncrementTask(SystemTask):
    """``single_observation``."""

    single_observation: SingleObservationSettings


class TargetTask(SystemTask):
    """``target``."""

    targeting: TargetingSettings
    region: RegionSettings
    leads: list[Duration]
    every: Duration


class ImpactTask(SystemTask):
    """``observation_impact``."""

    impact: ImpactSettings


class SensitivityTask(Settings):
    """``sensitivity``."""

    model: ModelSettings
    sensitivity: CorrectionSettings
    leads: list[Duration]
    every: Duration


class ExamplesTask(Settings):
    """``sensitivity_examples``."""

    model: ModelSettings
    interval: Duration
    examples: ExampleSettings


class ForecastTask(Settings):
    """``ensemble_forecast``."""

    model: ModelSettings
    leads: list[Duration]
    every: Duration
    members: int | None
    seed: int


class ComparedTask(ObservationTask):
    """What ``analysis`` and ``preemptive_update`` share."""

    every: Duration
    has_control: bool


class AnalysisTask(ComparedTask):
    """``analysis``."""

    analysis: AnalysisSettings
    offset: Duration


class UpdateTask(ComparedTask):
    """``preemptive_update``."""

    update: UpdateSettings
    leads: list[Duration]


class TrainingTask(ComparedTask):
    """What the steps that learn a route share."""

    burn_in: Duration
    training_days: int

    def starts(self, lead: int) -> list[int]:
        """Return the training days' starts after the burn-in whose lead ends by day 0."""
        first = self.burn_in - self.training_days * DAY
        return [time for time in Days(1 - self.training_days, 0).times(self.every) if first < time <= -lead]


class LearnUpdateTask(TrainingTask):
    """``learn_update``."""

    methods: dict[str, LearnedSettings]
    after: Duration
    leads: list[Duration]


class LearnRerunTask(TrainingTask, AnalysisTask):
    """``learn_rerun``. Its methods are those with MOS, as they are without it."""


class TimingTask(Settings):
    """``time_routes``."""

    analysis: AnalysisTask | None
    update: UpdateTask | None
    days: list[int]


class Method(Settings):
    """Where ``verify`` finds a method's forecasts.

    Attributes:
        source: The role of its stores.
        variable: Its variable in them.
        delay: The time from a forecast's start to the newest observation of any compared method.
        whole: Take the members, instead of the control or, without one, their mean.
        leads: Those to score, counted from the newest observation.
    """

    source: str
    variable: str
    delay: Duration = default("0h")
    whole: bool = False
    leads: list[Duration] = Field(default=[])


class Applied(Settings):
    """A correction's coefficients, by the role of their store, and the forecasts that it is applied to."""

    trained: str
    to: Method


class MosTask(Settings):
    """What the steps of MOS share."""

    model: ModelSettings
    leads: list[Duration]
    every: Duration


class TrainMosTask(MosTask):
    """``train_mos``."""

    methods: dict[str, Correction]
    sources: dict[str, Method]
    reanalysis_delay: Duration | None
    burn_in: Duration
    training_days: int

    def starts(self) -> list[int]:
        """Return the starts after the burn-in whose last target is analysed by day 0."""
        first, last = self.burn_in - self.training_days * DAY, -self.leads[-1] - (self.reanalysis_delay or 0)
        return [time for time in Days(1 - self.training_days, 0).times(self.every) if first < time <= last]


class ApplyMosTask(MosTask):
    """``apply_mos``."""

    corrections: dict[str, Applied]


class Forecast4DVarTask(ApplyMosTask):
    """``forecast_4dvar``."""

    methods: dict[str, Forecast4DVarSettings]


class VerifyTask(Settings):
    """``verify``."""

    model: ModelSettings
    methods: dict[str, Method]
    order: list[str]
    interval: Duration
    verification: VerificationSettings
    seed: int
