"""Settings of the cycle, and the schemes that they describe."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from forerun.analysis.cycling import Scheme
from forerun.analysis.etkf_hybrid import EtkfHybrid
from forerun.analysis.static_schemes import FourDVar, ThreeDVar
from forerun.analysis.variational import Minimizer, Solver, require_adjoint
from forerun.models.base import Model
from forerun.study.base import Count, Interval, Positive, Seconds, Settings, default
from forerun.study.covariances import BlendSettings, Learned, StaticSettings

Members = Annotated[int, Field(ge=2, le=10_000)]


class CycleBase(Settings):
    """What every scheme has."""

    has_control: ClassVar[bool] = False

    initial_error: Annotated[float, Field(gt=0, le=1)] = 0.3
    """The first states' error as a share of the climate's variability. At 1 they ignore the truth."""
    background_check: Positive | None = None
    """Reject an observation whose innovation exceeds so many of its expected standard deviations."""
    keep_members: Interval | None = None
    """Archive every member this often, besides the times that later steps need."""

    def history(self, interval: int) -> int:
        """Return how far back a cycle reads observations."""
        return 0

    def reanalysis_delay(self, interval: int) -> int | None:
        """Return how much later a time's reanalysis is made, if there is one."""
        return None


class EtkfHybridSettings(BlendSettings, CycleBase):
    """A control analysed with a blended covariance, and spherical simplex ETKF perturbations round it."""

    has_control = True

    scheme: Literal["etkf_hybrid"]
    members: Members
    """Perturbed members, besides the control."""

    def build(self, model: Model, interval: int, learned: Learned) -> Scheme:
        return EtkfHybrid(self.recipe(model, learned), learned.model_error if self.model_error else None)


class StaticSchemeSettings(CycleBase):
    """A scheme that cycles one state."""

    has_control = True
    members: ClassVar[int] = 1

    static: StaticSettings
    """The background's error covariance."""


class ThreeDVarSettings(StaticSchemeSettings):
    """3D-Var."""

    scheme: Literal["3dvar"]

    def build(self, model: Model, interval: int, learned: Learned) -> Scheme:
        return ThreeDVar(self.static.build(model, learned))


class MinimizerSettings(Settings):
    """How 4D-Var's cost is minimized."""

    solver: Solver = "auto"
    """`auto` takes `gauss_newton` for a small model with a tangent, and otherwise `lbfgs`."""
    tolerance: Positive = 0.01
    """The gradient's norm at which to stop: about the distance to the minimum, in standard deviations."""
    max_iterations: Count = 100
    """Stop after so many in any case."""

    def minimizer(self) -> Minimizer:
        return Minimizer(self.solver, self.tolerance, self.max_iterations)

    def check(self, model: Model) -> None:
        """Raise an error if the model lacks what the solver needs."""
        self.minimizer().uses_tangent(require_adjoint(model), 0)


class FourDVarSettings(MinimizerSettings, StaticSchemeSettings):
    """Strong-constraint 4D-Var, in a window that slides by one cycle."""

    scheme: Literal["4dvar"]
    window: Interval = default("24h")
    """The time from the window's start to its end."""
    fit: Literal["all", "newest"] = "all"
    """Fit all the window's observations, so that each serves several times, or only the newest."""

    def history(self, interval: int) -> int:
        return self.window

    def reanalysis_delay(self, interval: int) -> int | None:
        return Seconds(self.window // interval // 2 * interval)

    def build(self, model: Model, interval: int, learned: Learned) -> Scheme:
        self.check(model)
        static = self.static.build(model, learned)
        return FourDVar(static, self.window // interval, self.fit == "newest", self.minimizer())


CycleSettings = Annotated[
    EtkfHybridSettings | ThreeDVarSettings | FourDVarSettings, Field(discriminator="scheme")
]
