"""Settings of the cycle, and the schemes that they describe."""

from abc import abstractmethod
from dataclasses import fields, replace
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from forerun.analysis import solvers
from forerun.analysis.cycling import Scheme, System
from forerun.analysis.etkf_hybrid import EtkfHybrid
from forerun.analysis.filters import Enkf, EnsembleFilter, Etkf, Hybrid, Letkf, SerialFilter
from forerun.analysis.static_schemes import FourDVar, ThreeDVar
from forerun.analysis.variational import Minimizer, Solver, require_adjoint
from forerun.models.base import Model
from forerun.study.base import Count, Distance, Interval, Positive, Seconds, Settings, Share, default
from forerun.study.covariances import BlendSettings, Learned, StaticSettings, localization
from forerun.study.sensitivity import IterationSettings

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

    @abstractmethod
    def build(self, model: Model, interval: int, learned: Learned) -> Scheme:
        """Return the scheme."""

    def system(self, model: Model, interval: int, learned: Learned, seed: int) -> System:
        """Return the scheme in its loop."""
        return System(model, self.build(model, interval, learned), interval, seed, self.background_check)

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
        errors = learned.samples["model_error"] if self.model_error else None
        return EtkfHybrid(self.recipe(model, learned), self.error_covariance(model.space, errors))


class FilterSettings(CycleBase):
    """An ensemble Kalman filter."""

    members: Members
    """The size of the ensemble."""
    inflation: Positive | Literal["adaptive"] = 1.0
    """A factor on the analysis perturbations, or `adaptive`: on the prior's, from the innovations."""
    adaptive_cycles: Count = 200
    """The memory of the adaptive factor."""
    relax_to_perturbations: Share = 0.0
    """The weight that the prior's perturbations keep in the analysis."""
    relax_to_spread: Share = 0.0
    """The weight that the prior's spread keeps in the analysis."""
    rotate: bool = False
    """Mix the members by a random rotation that keeps their mean and covariance."""

    def _options(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(EnsembleFilter)}


class EtkfSettings(FilterSettings):
    """The ensemble transform filter. For its localized form, see `letkf`."""

    scheme: Literal["etkf"]

    def build(self, model: Model, interval: int, learned: Learned) -> Scheme:
        return Etkf(**self._options())


class LocalizedFilterSettings(FilterSettings):
    """The stochastic filter, the serial square-root filter or the local ensemble transform filter."""

    scheme: Literal["enkf", "serial", "letkf"]
    localization_radius: Distance | None = None
    """Where the Gaspari–Cohn taper reaches zero: twice its half-width."""

    def build(self, model: Model, interval: int, learned: Learned) -> Scheme:
        taper = localization(model.space, self.localization_radius)
        if self.scheme == "serial":
            return SerialFilter(localization=taper, **self._options())
        return (Enkf if self.scheme == "enkf" else Letkf)(localization=taper, **self._options())


class SolvingSettings(Settings):
    """How the analysis equations are solved."""

    solver: Literal["exact", "iterative"] = "exact"
    """`exact` keeps two matrices over the observations; `iterative` none, and takes longer."""
    tolerance: Annotated[float, Field(gt=0, lt=1)] = 1e-4
    """The relative residual at which the iterative solver stops."""
    max_iterations: Count = 2000
    """It is an error to need more."""

    def solving(self) -> solvers.Solver:
        iterative = solvers.ConjugateGradients(self.tolerance, self.max_iterations)
        return solvers.exact if self.solver == "exact" else iterative


class HybridSettings(SolvingSettings, FilterSettings):
    """The stochastic filter with a blend of the ensemble's and a static covariance."""

    scheme: Literal["hybrid"]
    members: Annotated[int, Field(ge=3, le=500)]
    """The size of the ensemble."""
    ensemble_weight: Share
    """The ensemble's share: 1 is the ensemble alone, 0 an ensemble of 3D-Vars."""
    static: StaticSettings
    """The static covariance."""
    localization_radius: Distance | None = None
    """Where the Gaspari–Cohn taper on the ensemble's part reaches zero."""
    leave_one_out: bool = True
    """Leave each member out of the covariance that updates it."""

    def build(self, model: Model, interval: int, learned: Learned) -> Scheme:
        return Hybrid(
            static=self.static.build(model, learned),
            ensemble_weight=self.ensemble_weight,
            localization=localization(model.space, self.localization_radius),
            leave_one_out=self.leave_one_out,
            solver=self.solving(),
            **self._options(),
        )


class StaticSchemeSettings(CycleBase):
    """A scheme that cycles one state."""

    has_control = True
    members: ClassVar[int] = 1

    static: StaticSettings
    """The background's error covariance."""


class ThreeDVarSettings(SolvingSettings, StaticSchemeSettings):
    """3D-Var."""

    scheme: Literal["3dvar"]
    iterate: IterationSettings | None = None
    """Make it the iterated cycle."""

    def history(self, interval: int) -> int:
        return self.iterate.leads[-1] if self.iterate else 0

    def system(self, model: Model, interval: int, learned: Learned, seed: int) -> System:
        revision = self.iterate.build(model) if self.iterate else None
        return replace(super().system(model, interval, learned, seed), revision=revision)

    def build(self, model: Model, interval: int, learned: Learned) -> Scheme:
        return ThreeDVar(self.static.build(model, learned), self.solving())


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
    LocalizedFilterSettings
    | EtkfSettings
    | HybridSettings
    | EtkfHybridSettings
    | ThreeDVarSettings
    | FourDVarSettings,
    Field(discriminator="scheme"),
]
