"""Settings of 3D-Var, of its iterated cycle, and of 4D-Var."""

from dataclasses import replace
from typing import Annotated, ClassVar, Literal

from pydantic import AfterValidator, Field

from forerun.analysis.cycling import Scheme, System
from forerun.analysis.static_schemes import FourDVar, ThreeDVar
from forerun.analysis.variational import Minimizer, Solver, require_adjoint
from forerun.arrays import Array
from forerun.engine.registry import register
from forerun.engine.settings import (
    Count,
    Interval,
    Leads,
    Positive,
    Settings,
    Share,
    default,
    omitted_at_default,
)
from forerun.errors import InputError
from forerun.models.base import Model
from forerun.models.estimating import Estimating
from forerun.sensitivity.gradient import Sensitivity
from forerun.sensitivity.iterated import IteratedCycle
from forerun.stages.cycle.covariances import Learned, StaticSettings
from forerun.stages.cycle.schemes import CycleBase, LinearizingSettings, SolvingSettings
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

    def sensitivity(self, model: Model, climate: Array | None = None) -> Sensitivity:
        return Sensitivity(require_adjoint(model), self.leads, norm_of(model, self.region, climate))


class RepetitionSettings(CorrectionSettings):
    """Such a correction, and the analyses that are repeated from it."""

    damping: Share = 1.0
    """The share of the correction that the repeated analyses start from."""
    error_inflation: Positive = 1.0
    """A factor on R in the repeated analyses, whose observations have already shaped the correction."""


class IterationSettings(RepetitionSettings):
    """Correct an old analysis, repeat the cycle from it up to now, and carry on from there."""

    every: Interval = default("24h")
    """The time between iterations."""

    def needs(self) -> set[str]:
        return {"climatology"}

    def build(self, model: Model, climate: Array) -> IteratedCycle:
        return IteratedCycle(
            self.sensitivity(model, climate), self.every, self.steps, self.damping, self.error_inflation
        )


class StaticSchemeSettings(CycleBase):
    """A scheme that cycles one state."""

    has_control = True
    members: ClassVar[int] = 1  # type: ignore[misc]

    static: StaticSettings
    """The background's error covariance."""


@register
class ThreeDVarSettings(LinearizingSettings, SolvingSettings, StaticSchemeSettings):
    """3D-Var."""

    scheme: Literal["3dvar"]
    iterate: IterationSettings | None = None
    """Make it the iterated cycle."""
    _as_released = omitted_at_default("initial", "outer_loops")

    def history(self, interval: int) -> int:
        return self.iterate.leads[-1] if self.iterate else 0

    def system(self, model: Model, interval: int, learned: Learned, seed: int) -> System:
        revision = self.iterate.build(model, learned.climate) if self.iterate else None
        return replace(super().system(model, interval, learned, seed), revision=revision)

    def build(self, model: Model, interval: int, learned: Learned) -> Scheme:
        return ThreeDVar(self.static.build(model, learned), self.solving(), self.outer_loops.build())


class MinimizerSettings(Settings):
    """How 4D-Var's cost is minimized."""

    solver: Solver = "auto"
    """`auto` takes `gauss_newton` for a small model with a tangent, or with an operator of your own, and
    otherwise `lbfgs`."""
    tolerance: Positive = 0.01
    """The gradient's norm at which to stop: about the distance to the minimum, in standard deviations."""
    max_iterations: Count = 100
    """Stop after so many in any case."""

    def minimizer(self) -> Minimizer:
        return Minimizer(self.solver, self.tolerance, self.max_iterations)

    def check(self, model: Model) -> None:
        """Raise an error if the model lacks what the solver needs."""
        self.minimizer().uses_tangent(require_adjoint(model), 0)


@register
class FourDVarSettings(MinimizerSettings, StaticSchemeSettings):
    """4D-Var, in a window that slides by one cycle."""

    is_plain = False
    fits_parameters = True

    scheme: Literal["4dvar"]
    window: Interval = default("24h")
    """The time from the window's start to its end."""
    fit: Literal["all", "newest"] = "all"
    """Fit all the window's observations, so that each serves several times, or only the newest."""
    model_error: StaticSettings | None = None
    """The covariance of the model's error in one cycle, which makes the model a weak constraint."""
    error_correlation: Share = 0.0
    """That error's correlation from one cycle to the next. At 1 it is a constant forcing of the window."""

    def history(self, interval: int) -> int:
        return self.window

    def reanalysis_delay(self, interval: int) -> int | None:
        return self.window // interval // 2 * interval

    def build(self, model: Model, interval: int, learned: Learned) -> Scheme:
        self.check(model)
        if isinstance(model, Estimating):
            if "static_covariance" in self.needs():
                raise InputError(
                    "a spectral covariance is learned by 3dvar, which fits no parameter: take another kind"
                )
            model = model.model
        static = self.static.build(model, learned)
        weak = self.model_error.build(model, learned) if self.model_error else None, self.error_correlation
        return FourDVar(static, self.window // interval, self.fit == "newest", self.minimizer(), *weak)
