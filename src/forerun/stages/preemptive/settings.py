"""Settings of the two routes from fresh observations to a forecast."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from forerun.engine.settings import Interval, Leads, Name, Settings, fault
from forerun.stages.cycle.covariances import BlendSettings, PreemptiveSettings


class RerunSettings(BlendSettings):
    """An analysis, and the forecast from it."""

    mos: bool = False
    """Correct the forecast by zonal MOS, learned on the training days."""

    def needs(self) -> set[str]:
        return super().needs() | ({"learn_rerun"} if self.mos else set())


class LearnedSettings(Settings):
    """An update of the ensemble mean whose settings are learned on the training days."""

    mos: bool = True
    """Correct the forecast by zonal MOS, before the update and again after it."""
    terms: Annotated[int, Field(ge=0, le=8)] = 3
    """The most increments to blend, each with tapers of its own. With 0, MOS stands alone."""

    @model_validator(mode="after")
    def _does_something(self) -> Self:
        if not (self.mos or self.terms):
            raise fault("terms", "without MOS it must be 1 or more")
        return self


class AnalysisSettings(Settings):
    """Other analyses of the cycle's own backgrounds, each with one forecast. They do not feed back."""

    leads: Leads
    """The leads of those forecasts."""
    methods: Annotated[dict[Name, RerunSettings], Field(min_length=1)]
    """Each method's covariance, by its name."""


class UpdateSettings(Settings):
    """Preemptive updates of each forecast's later leads."""

    after: Interval
    """The lead at which the observations arrive: one of the forecast's."""
    methods: dict[Name, PreemptiveSettings] = Field(default={})
    """Each method's covariance, by its name."""
    learned: dict[Name, LearnedSettings] = Field(default={})
    """Further methods, by their names."""
    rerun: Name | None = None
    """Give each update's share of the gap to this method, with its interval: one of `analysis.methods`, or
    `raw`, the newer ensemble forecast from the cycle."""

    @model_validator(mode="after")
    def _has_methods(self) -> Self:
        if not self.names:
            raise fault("methods", "name a method here or under 'learned', such as 'preemptive: {}'")
        return self

    @property
    def names(self) -> list[str]:
        return [*self.methods, *self.learned]

    def needs(self) -> set[str]:
        return super().needs() | ({"learn_update"} if self.learned else set())
