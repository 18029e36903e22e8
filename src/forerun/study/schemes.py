"""Settings of the cycle, and the schemes that they describe."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from forerun.analysis.cycling import Scheme
from forerun.analysis.etkf_hybrid import EtkfHybrid
from forerun.covariance.base import Covariance
from forerun.models.base import Model
from forerun.study.base import Interval, Settings
from forerun.study.covariances import BlendSettings

Members = Annotated[int, Field(ge=2, le=10_000)]


@dataclass(frozen=True)
class Learned:
    """What earlier jobs have estimated for a scheme. Settings are checked before any of it exists."""

    model_error: Covariance | None = None


class CycleBase(Settings):
    """What every scheme has."""

    initial_error: Annotated[float, Field(gt=0, le=1)] = 0.3
    """The first states' error as a share of the climate's variability. At 1 they ignore the truth."""
    keep_members: Interval | None = None
    """Archive every member this often, besides the times that later steps need."""


class EtkfHybridSettings(BlendSettings, CycleBase):
    """A control analysed with a blended covariance, and spherical simplex ETKF perturbations round it."""

    scheme: Literal["etkf_hybrid"]
    members: Members
    """Perturbed members, besides the control."""

    def build(self, model: Model, learned: Learned) -> Scheme:
        return EtkfHybrid(self.recipe(model), learned.model_error)


CycleSettings = Annotated[EtkfHybridSettings, Field(discriminator="scheme")]


def has_control(cycle: CycleSettings) -> bool:
    """Whether member 0 is an unperturbed control."""
    return isinstance(cycle, EtkfHybridSettings)
