"""The settings that each step of a simulated study receives: those that it uses, and no others."""

from forerun.study.base import Duration, Settings
from forerun.study.experiment import ClimatologySettings
from forerun.study.models import ModelSettings
from forerun.study.observing import ObservingSettings
from forerun.study.products import AnalysisSettings, UpdateSettings
from forerun.study.schemes import CycleSettings


class NatureTask(Settings):
    """``nature_run``."""

    model: ModelSettings
    spin_up: Duration
    every: Duration
    seed: int
    training_days: int


class ClimatologyTask(Settings):
    """``climatology``."""

    model: ModelSettings
    spin_up: Duration
    climatology: ClimatologySettings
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


class CycleTask(ObservationTask):
    """``cycle``. Here and below, ``model`` is the forecast model."""

    cycle: CycleSettings
    members_every: Duration | None
    keep_backgrounds: bool


class ForecastTask(Settings):
    """``ensemble_forecast``."""

    model: ModelSettings
    leads: list[Duration]
    every: Duration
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
        members: ``estimate`` (the control, or else the mean) or ``all`` (without the control).
    """

    source: str
    variable: str
    delay: Duration
    members: str


class VerifyTask(Settings):
    """``verify``."""

    model: ModelSettings
    methods: dict[str, Method]
    order: list[str]
    burn_in: Duration
    seed: int
