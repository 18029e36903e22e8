"""One experiment of a simulated study."""

from collections.abc import Iterator
from math import gcd
from typing import Annotated, Literal

from pydantic import Field

from forerun.study import sensitivity, targeting
from forerun.study.base import Duration, Interval, Name, Seconds, Seed, Settings, default
from forerun.study.covariances import RescalingSettings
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
from forerun.study.sensitivity import CorrectionSettings, ExampleSettings, ImpactSettings
from forerun.study.targeting import TargetingSettings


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
    targeting: TargetingSettings | None = None
    """Targeted observations."""
    sensitivity: CorrectionSettings | None = None
    """Compare a 3D-Var cycle with corrected old analyses, and with the cycle that is iterated so."""
    sensitivity_examples: ExampleSettings | None = None
    """A few such corrections in detail."""
    impact: ImpactSettings | None = None
    """The impact of each observation."""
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
            self.impact and self.cycle.members > 1 and self.impact.every,
        )
        return Seconds(gcd(*(need or 0 for need in needs))) or None

    @property
    def longest_lead(self) -> int:
        return max((section.leads[-1] for section in (self.forecast, self.analysis) if section), default=0)

    @property
    def trains_on_forecasts(self) -> bool:
        """Whether the training days need a cycle and forecasts of their own."""
        return bool(self.mos or {"learn_update", "learn_rerun"} & self.needs())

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
        names += targeting.METHODS if self.targeting else ()
        names += sensitivity.METHODS if self.sensitivity else ()
        return names + [name for _, name in self.named_methods()]

    def named_methods(self) -> list[tuple[str, str]]:
        """Return the methods that the study file names, each with its key."""
        sections = {"analysis": self.analysis, "update": self.update, "mos": self.mos}
        named = [(f"{key}.methods", name) for key, each in sections.items() if each for name in each.methods]
        return named + [("update.learned", name) for name in (self.update.learned if self.update else ())]

    def scored_methods(self) -> list[str]:
        return self.verification.methods or self.methods()
