"""Settings of the correction of an old analysis, and of the cycle that is iterated so."""

from typing import Annotated

from pydantic import AfterValidator, Field

from forerun.analysis.variational import require_adjoint
from forerun.engine.settings import Interval, Leads, Settings, default
from forerun.errors import InputError
from forerun.models.base import Model
from forerun.sensitivity.gradient import Sensitivity
from forerun.sensitivity.iterated import IteratedCycle
from forerun.stages.nature.regions import RegionSettings, norm_of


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
