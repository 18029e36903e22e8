"""Settings of forecast sensitivity and of the impact of observations."""

from typing import Annotated

from pydantic import AfterValidator, Field

from forerun.analysis.variational import require_adjoint
from forerun.errors import InputError
from forerun.models.base import Model
from forerun.sensitivity.gradient import Sensitivity
from forerun.sensitivity.iterated import IteratedCycle
from forerun.study.base import Count, Distance, Interval, Leads, Settings, default
from forerun.study.regions import RegionSettings, norm_of

METHODS = ("control", "old", "old_corrected", "iterated")


def _later(leads: list[int]) -> list[int]:
    if not leads[0]:
        raise InputError("a forecast has no error at 0h: give later leads")
    return leads


LaterLeads = Annotated[Leads, AfterValidator(_later)]


class CorrectionSettings(Settings):
    """The correction of an old analysis by the error of its forecast."""

    leads: LaterLeads
    """The times of the later analyses that measure the error. The last is the old analysis's age."""
    steps: Annotated[int, Field(ge=1, le=1000)] = 1
    """Steps of the descent: the first along the gradient, the others by conjugate gradients."""
    region: RegionSettings | None = None
    """Where the error is measured. By default everywhere."""

    def sensitivity(self, model: Model) -> Sensitivity:
        return Sensitivity(require_adjoint(model), self.leads, norm_of(model, self.region))


class IterationSettings(CorrectionSettings):
    """Correct an old analysis, repeat the cycle from it up to now, and carry on from there."""

    every: Interval = default("24h")
    """The time between iterations."""

    def build(self, model: Model) -> IteratedCycle:
        return IteratedCycle(self.sensitivity(model), self.every, self.steps)


class ExampleSettings(Settings):
    """A few cases in detail: the cost at each step, and the errors of long forecasts."""

    days: Annotated[list[Count], Field(min_length=1, max_length=50)]
    """The days of the analyses to correct."""
    corrections: Annotated[dict[str, LaterLeads], Field(min_length=1)]
    """By name, the leads at which each correction measures the error."""
    steps: Annotated[int, Field(ge=1, le=1000)] = 10
    """Forecasts are made after one step and after this many."""
    leads: Leads
    """The leads of those forecasts."""


class ImpactSettings(Settings):
    """Each observation's impact on a forecast's error: FSOI for `3dvar`, and EFSOI for an ensemble."""

    lead: Interval = default("24h")
    """The forecast's lead. Its error is measured against the analysis of that time."""
    every: Interval = default("24h")
    """The time between the analyses to examine."""
    region: RegionSettings | None = None
    """Where the error is measured. By default everywhere."""
    localization_radius: Distance | None = None
    """For EFSOI, where the taper from an observation to the forecast reaches zero."""
