"""The settings that every cycle has, and those of the ensemble Kalman filters."""

from abc import abstractmethod
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from pydantic import Field, JsonValue, model_validator

from forerun.analysis import solvers
from forerun.analysis.cycling import Free, Scheme, System
from forerun.analysis.etkf_hybrid import EtkfHybrid
from forerun.analysis.filters import Enkf, EnsembleFilter, Etkf, Hybrid, Letkf, SerialFilter
from forerun.analysis.function_filter import FunctionFilter
from forerun.analysis.outer_loops import OuterLoops
from forerun.covariance.localization import Localization
from forerun.engine.registry import Entry, one_of, register
from forerun.engine.settings import (
    Count,
    File,
    Interval,
    Positive,
    Settings,
    Share,
    blame,
    omitted_at_default,
)
from forerun.errors import InputError
from forerun.formats.gridded.first_members import count_members
from forerun.formats.user_code.python_file import defined_in
from forerun.models.base import Model
from forerun.stages.cycle.covariances import BlendSettings, Learned, StaticSettings, TaperSettings
from forerun.stages.nature.models import EstimateSettings

Members = Annotated[int, Field(ge=2, le=10_000)]


class OuterLoopSettings(Settings):
    """The Gauss–Newton steps that minimize the cost if the observation operator is a function of your own."""

    max_loops: Count = 50
    """Stop after so many in any case."""
    tolerance: Positive = 0.01
    """Stop when a step is shorter than this, in standard deviations of the analysis's error."""

    def build(self) -> OuterLoops:
        return OuterLoops(self.max_loops, self.tolerance)


class LinearizingSettings(Settings):
    """A scheme that linearizes the observation operator."""

    outer_loops: OuterLoopSettings = OuterLoopSettings()
    """How the cost is minimized if the operator is a function of your own."""


class CycleBase(Entry):
    """Settings of a cycle, named by their ``scheme``. Each has a number of ``members``."""

    family = "scheme"
    tag = "scheme"
    has_control: ClassVar[bool] = False
    assimilates: ClassVar[bool] = True
    # Whether an analysis follows from that cycle's members and observations alone, by a Kalman gain.
    is_plain: ClassVar[bool] = True
    # Whether its reanalysis is scored, as the method `smoothed`.
    smooths: ClassVar[bool] = False
    # Whether it estimates parameters without an ensemble.
    fits_parameters: ClassVar[bool] = False
    if TYPE_CHECKING:
        members: Any

    initial: File | None = None
    """The first members, for day 0: NetCDF or Zarr on the model's grid, with an axis `member`. `members` may
    then be left out. By default they are drawn from the `climatology`."""
    initial_error: Annotated[float, Field(gt=0, le=1)] = 0.3
    """The first states' error as a share of the climate's variability. At 1 they ignore the truth."""
    background_check: Positive | None = None
    """Reject an observation whose innovation exceeds so many of its expected standard deviations."""
    keep_members: Interval | None = None
    """Archive every member this often, besides the times that later steps need."""
    estimate: dict[str, EstimateSettings] = Field(default={})
    """Parameters of the forecast model to estimate, by name. Each is scored as a variable. It needs an
    ensemble, or `4dvar`."""
    _as_released = omitted_at_default("initial")

    @model_validator(mode="before")
    @classmethod
    def _counts_members(cls, data: Any) -> Any:
        lacks_count = isinstance(data, dict) and "members" in cls.model_fields and "members" not in data
        if not lacks_count or not isinstance(data.get("initial"), str):
            return data
        with blame("initial"):
            count = count_members(data["initial"])
            if count < 2:
                raise InputError(
                    f"{data['initial']} holds no ensemble: it needs an axis 'member' of 2 or more"
                )
        return {**data, "members": count}

    def files(self) -> list[str]:
        return [self.initial, *super().files()] if self.initial else super().files()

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


@register
class FreeSettings(CycleBase):
    """An ensemble without observations, from the same first members as a filter of its size."""

    assimilates = is_plain = False

    scheme: Literal["free"]
    members: Members
    """The size of the ensemble."""

    def build(self, model: Model, interval: int, learned: Learned) -> Scheme:
        return Free()


@register
class EtkfHybridSettings(LinearizingSettings, BlendSettings, CycleBase):
    """A control analysed with a blended covariance, and spherical simplex ETKF perturbations round it."""

    has_control = True

    scheme: Literal["etkf_hybrid"]
    members: Members
    """Perturbed members, besides the control."""
    _as_released = omitted_at_default("initial", "outer_loops")

    def build(self, model: Model, interval: int, learned: Learned) -> Scheme:
        errors = learned.samples["model_error"] if self.model_error else None
        model_error = self.error_covariance(model.space, errors)
        return EtkfHybrid(self.recipe(model, learned), model_error, self.outer_loops.build())


class FilterSettings(CycleBase):
    """An ensemble Kalman filter. Its ``options`` are those that an ``EnsembleFilter`` takes."""

    members: Members
    """The size of the ensemble."""
    inflation: Positive | Literal["adaptive"] = 1.0
    """A factor on the analysis perturbations, or `adaptive`: on the prior's, from the innovations,
    place by place."""
    adaptive_cycles: Count = 200
    """The memory of the adaptive factor."""
    relax_to_perturbations: Share = 0.0
    """The weight that the prior's perturbations keep in the analysis."""
    relax_to_spread: Share = 0.0
    """The weight that the prior's spread keeps in the analysis."""
    rotate: bool = False
    """Mix the members by a random rotation that keeps their mean and covariance."""
    additive_inflation: StaticSettings | None = None
    """Add draws with this covariance to the members at the end of every cycle, as for the model's error."""
    _as_released = omitted_at_default("initial", "additive_inflation")

    def options(self) -> dict[str, Any]:
        names = (each.name for each in fields(EnsembleFilter) if each.name != "additive_inflation")
        return {name: getattr(self, name) for name in names}

    def system(self, model: Model, interval: int, learned: Learned, seed: int) -> System:
        system = super().system(model, interval, learned, seed)
        if self.additive_inflation is None:
            return system
        if not isinstance(system.scheme, EnsembleFilter):
            raise InputError(f"the scheme {self.label()} takes no additive_inflation")
        noise = self.additive_inflation.build(model, learned)
        return replace(system, scheme=replace(system.scheme, additive_inflation=noise))


@register
class EtkfSettings(FilterSettings):
    """The ensemble transform filter. For its localized form, see `letkf`."""

    scheme: Literal["etkf"]

    def build(self, model: Model, interval: int, learned: Learned) -> Scheme:
        return Etkf(**self.options())


class LocalizedFilterSettings(TaperSettings, FilterSettings):
    """A filter that can be localized."""

    def taper(self, model: Model) -> Localization | None:
        return self.localization(model.space)


@register
class EnkfSettings(LocalizedFilterSettings):
    """The stochastic filter."""

    scheme: Literal["enkf"]

    def build(self, model: Model, interval: int, learned: Learned) -> Scheme:
        return Enkf(localization=self.taper(model), **self.options())


@register
class SerialSettings(LocalizedFilterSettings):
    """The serial square-root filter."""

    scheme: Literal["serial"]

    def build(self, model: Model, interval: int, learned: Learned) -> Scheme:
        return SerialFilter(localization=self.taper(model), **self.options())


@register
class LetkfSettings(LocalizedFilterSettings):
    """The local ensemble transform filter."""

    scheme: Literal["letkf"]
    weight_stride: Count = 1
    """Compute the transforms at every so many grid points each way, and interpolate between them."""

    def build(self, model: Model, interval: int, learned: Learned) -> Scheme:
        return Letkf(localization=self.taper(model), weight_stride=self.weight_stride, **self.options())


@register
class PythonSchemeSettings(LocalizedFilterSettings):
    """An analysis of your own, in one Python file."""

    scheme: Literal["python"]
    file: File
    """It defines `analyse`."""
    parameters: dict[str, JsonValue] = Field(default={})
    """Further keyword arguments for that."""

    def files(self) -> list[str]:
        return [self.file, *super().files()]

    def build(self, model: Model, interval: int, learned: Learned) -> Scheme:
        advice = "It returns the analyses, as analyse(states, predicted, values, variance)"
        function = defined_in(self.file, ["analyse"], [], advice=advice)["analyse"]
        return FunctionFilter(
            function=function, parameters=self.parameters, localization=self.taper(model), **self.options()
        )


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


@register
class HybridSettings(LinearizingSettings, SolvingSettings, LocalizedFilterSettings):
    """The stochastic filter with a blend of a static covariance and the ensemble's tapered one."""

    scheme: Literal["hybrid"]
    members: Annotated[int, Field(ge=3, le=500)]
    """The size of the ensemble."""
    ensemble_weight: Share
    """The ensemble's share: 1 is the ensemble alone, 0 an ensemble of 3D-Vars."""
    static: StaticSettings
    """The static covariance."""
    leave_one_out: bool = True
    """Leave each member out of the covariance that updates it."""
    _as_released = omitted_at_default("initial", "additive_inflation", "outer_loops")

    def build(self, model: Model, interval: int, learned: Learned) -> Scheme:
        return Hybrid(
            static=self.static.build(model, learned),
            ensemble_weight=self.ensemble_weight,
            localization=self.taper(model),
            leave_one_out=self.leave_one_out,
            solver=self.solving(),
            outer_loops=self.outer_loops.build(),
            **self.options(),
        )


CycleSettings = Annotated[CycleBase, one_of(CycleBase)]
