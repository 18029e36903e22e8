"""Settings of covariances, and the covariances that they describe."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from forerun.arrays import Array
from forerun.covariance.base import Covariance
from forerun.covariance.localization import Localization
from forerun.covariance.parametric import MOST_SMOOTHNESS, gaussian, matern
from forerun.covariance.rescaling import RescaledCovariance
from forerun.covariance.sample import SampleCovariance
from forerun.covariance.spectral import spectral
from forerun.covariance.static import DiagonalCovariance, FactoredCovariance, climatological, isotropic
from forerun.covariance.zonal import ZonalCovariance, zonal_columns
from forerun.engine.settings import Amount, Count, Distance, File, Positive, Settings, Share, blame, fault
from forerun.errors import InputError
from forerun.formats.covariances import matrix_covariance, samples_covariance
from forerun.models.base import Model, Space
from forerun.models.estimating import Estimating
from forerun.observing.observations import Network
from forerun.stages.nature.regions import measure
from forerun.units import Length
from forerun.units.physical import split_amount


class TaperSettings(Settings):
    """Localization."""

    localization_radius: Distance | None = None
    """Where the Gaspari–Cohn taper reaches zero: twice its half-width."""
    vertical_radius: Amount | None = None
    """The same between levels, in their units unless it has its own. What has no level is not tapered."""
    vertical_scale: Literal["linear", "log"] = "linear"
    """With `log`, that radius is a difference of the levels' natural logarithms."""
    between_variables: dict[str, dict[str, Share]] = Field(default={})
    """Factors for pairs of variables, either way round, such as `{sst: {wind: 0}}`. The others have 1."""

    def localization(self, space: Space, target: Length | None = None) -> Localization | None:
        """Return the taper, if there is one."""
        if not (self.localization_radius or self.vertical_radius or self.between_variables):
            return None
        radii = (measure(space, each) if each else None for each in (self.localization_radius, target))
        layers = {
            key: getattr(self, key) for key in ("vertical_radius", "vertical_scale", "between_variables")
        }
        return Localization.on(space, *radii, **layers)


@dataclass(frozen=True)
class Learned:
    """What earlier jobs have estimated.

    Attributes:
        samples: ``(sample, size)`` states by the step that made them. Model errors are those of one interval.
    """

    samples: Mapping[str, Array]

    @property
    def climate(self) -> Array:
        return self.samples["climatology"]

    @classmethod
    def stand_in(cls, space: Space) -> "Learned":
        """Return values of the right shapes, to check settings before any job has run."""
        return cls(defaultdict(lambda: np.eye(2, space.size)))


def _by_variable(space: Space, values: float | dict[str, float]) -> Array:
    if not isinstance(values, dict) and not space.parts:
        return np.full(space.size, values)
    if not isinstance(values, dict) or set(values) != set(space.variables):
        raise InputError(f"give a variance for each of {', '.join(space.variables)}, by its name")
    return np.asarray(space.spread(values[name] for name in space.variables))


def _described(model: Model, given: object = None) -> Space:
    """Return the first part of the state, which a covariance's settings describe. The rest has no error.

    Earlier states and estimated parameters follow that part, unless values that are ``given`` name them.
    """
    present = model.present_space
    names_more = isinstance(given, dict) and set(given) & (
        set(model.space.variables) - set(present.variables)
    )
    return model.space if names_more else present


_isotropic = lru_cache(maxsize=2)(isotropic)


class IsotropicSettings(Settings):
    """The Laplacian of a Gaussian: a vorticity covariance that is the same in all directions."""

    kind: Literal["isotropic"]
    length: Distance
    """Where the streamfunction's correlation falls to 0.1."""
    variance: Positive = 1.0
    """In the variable's units squared. Without effect where the covariance is rescaled."""

    def build(self, model: Model, learned: Learned) -> FactoredCovariance:
        space = _described(model)
        return _isotropic(space, measure(space, self.length), self.variance).padded(model.space.size)


class ClimatologicalSettings(Settings):
    """The covariance of the states in the `climatology`."""

    kind: Literal["climatological"]
    scale: Positive = 1.0
    """A factor on the covariance."""
    error: Positive | None = None
    """Keep only the correlations, and give every element this standard deviation."""

    def needs(self) -> set[str]:
        return {"climatology"}

    def build(self, model: Model, learned: Learned) -> FactoredCovariance:
        if self.error and model.space.parts:
            raise InputError("one error cannot suit several variables: give a scale")
        return climatological(learned.climate[:, : model.space.size], scale=self.scale, error=self.error)


class DiagonalSettings(Settings):
    """Uncorrelated errors of one size."""

    kind: Literal["diagonal"]
    variance: Positive | dict[str, Positive]
    """In the variable's units squared. Several variables have one each, by name."""

    def build(self, model: Model, learned: Learned) -> FactoredCovariance:
        variances = _by_variable(_described(model, self.variance), self.variance)
        return DiagonalCovariance(np.sqrt(variances)).padded(model.space.size)


class SpectralSettings(Settings):
    """Diagonal in horizontal wavenumber, estimated from the errors of 3D-Var on the training days."""

    kind: Literal["spectral"]
    scale: Positive = 1.0
    """A factor on the estimate."""
    vertical: Literal["shared", "by_wavenumber"] = "by_wavenumber"
    """One vertical correlation for each wavenumber, or one for all. In the QG channel, one for all spreads a
    wind's increment right round it."""
    passes: Annotated[int, Field(ge=1, le=20)] = 3
    """How often 3D-Var is cycled, each time with the last pass's estimate."""

    def needs(self) -> set[str]:
        return {"static_covariance"}

    def build(self, model: Model, learned: Learned) -> FactoredCovariance:
        errors = learned.samples["static_covariance"]
        own = self.vertical == "by_wavenumber"
        return spectral(model.space, errors, scale=self.scale, by_wavenumber=own)


Deviation = float | str
OwnDeviations = Deviation | list[Deviation]


def _deviation(value: object) -> Deviation:
    if isinstance(value, str):
        size, units = split_amount(value)
        return value if units else size
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < np.inf:
        raise InputError(f"expected a number that is not negative, or one such as 1hPa, found {value!r:.60}")
    return float(value)


def _own_deviations(value: object) -> OwnDeviations:
    return [_deviation(each) for each in value] if isinstance(value, list) else _deviation(value)


def _deviations(value: object) -> OwnDeviations | dict[str, OwnDeviations]:
    if isinstance(value, dict):
        return {str(name): _own_deviations(each) for name, each in value.items()}
    if isinstance(value, int | float) and value <= 0:
        raise InputError(f"should be greater than 0, found {value}")
    return _own_deviations(value)


Deviations = Annotated[
    OwnDeviations | dict[str, OwnDeviations],
    PlainValidator(_deviations, json_schema_input_type=OwnDeviations | dict[str, OwnDeviations]),
]


class CorrelatedSettings(Settings):
    """Errors whose correlation falls with the distance. Those of different variables are independent."""

    length: Distance | dict[str, Distance]
    """L, for all variables or for each by name."""
    deviation: Deviations
    """The standard deviation in the variable's units unless it has its own, or a list with one for each
    level. Several variables have one each, by name."""
    vertical_length: Positive | None = None
    """L between levels, in their units. By default the levels are independent."""


class GaussianSettings(CorrelatedSettings):
    """The correlation exp(−r² / 2L²)."""

    kind: Literal["gaussian"]

    def build(self, model: Model, learned: Learned) -> FactoredCovariance:
        space = _described(model, self.deviation)
        covariance = gaussian(space, self.length, self.deviation, vertical_length=self.vertical_length)
        return covariance.padded(model.space.size)


class MaternSettings(CorrelatedSettings):
    """Matérn's correlation, which has more variance at small scales than the Gaussian."""

    kind: Literal["matern"]
    smoothness: Annotated[float, Field(gt=0, le=MOST_SMOOTHNESS)] = 1.5
    """ν. At 0.5 the correlation is exp(−r / L), and at 1.5 it is (1 + s) exp(−s) with s = √3 r / L."""

    def build(self, model: Model, learned: Learned) -> FactoredCovariance:
        covariance = matern(
            _described(model, self.deviation),
            self.length,
            self.deviation,
            smoothness=self.smoothness,
            vertical_length=self.vertical_length,
        )
        return covariance.padded(model.space.size)


class MatrixSettings(Settings):
    """A matrix of your own, over the model's flat state."""

    kind: Literal["matrix"]
    file: File
    """A `.npy` file, or NetCDF or Zarr with one square variable."""
    scale: Positive = 1.0
    """A factor on the covariance."""

    def files(self) -> list[str]:
        return [self.file]

    def build(self, model: Model, learned: Learned) -> FactoredCovariance:
        return matrix_covariance(_described(model), self.file, scale=self.scale).padded(model.space.size)


class SamplesSettings(Settings):
    """The covariance of samples of your own about their mean, such as differences of forecasts."""

    kind: Literal["samples"]
    file: File
    """NetCDF or Zarr on the model's grid, along an axis `sample`, `member` or `time`; or a `.npy` file."""
    scale: Positive = 1.0
    """A factor on the covariance."""

    def files(self) -> list[str]:
        return [self.file]

    def build(self, model: Model, learned: Learned) -> FactoredCovariance:
        return samples_covariance(_described(model), self.file, scale=self.scale).padded(model.space.size)


Static = (
    DiagonalSettings
    | GaussianSettings
    | MaternSettings
    | IsotropicSettings
    | ClimatologicalSettings
    | SpectralSettings
    | MatrixSettings
    | SamplesSettings
)
StaticSettings = Annotated[Static, Field(discriminator="kind")]


def check_covariance(key: str, settings: Settings, model: Model, network: Network) -> None:
    """Raise a fault for a section whose radii or static covariance do not suit a model."""
    if isinstance(settings, TaperSettings):
        plain = TaperSettings()
        target = getattr(settings, "target_radius", None)
        for name in ("localization_radius", "vertical_radius", "between_variables"):
            with blame(f"{key}.{name}"):
                own = {each: getattr(settings, each) for each in (name, "vertical_scale")}
                plain.model_copy(update=own).localization(model.space)
        with blame(f"{key}.target_radius"):
            taper = settings.localization(model.space, target)
        with blame(key):
            if taper and len(network):
                taper.blocks(network.select(np.arange(len(network)) == 0), None)
    if isinstance(model, Estimating) and getattr(settings, "fits_parameters", False):
        model = model.model
    for name in ("static", "additive_inflation"):
        if covariance := getattr(settings, name, None):
            with blame(f"{key}.{name}"):
                covariance.build(model, Learned.stand_in(model.space))


class RescalingSettings(TaperSettings):
    """An ensemble's covariance, scaled to the recent innovations."""

    model_error: bool | Literal["zonal"] = False
    """Add Q, the covariance of the forecast model's errors on the training days. `zonal` pools it along x."""
    rescaling_cycles: Count = 5
    """The cycles, the present one included, whose innovations set the scale."""

    def needs(self) -> set[str]:
        return super().needs() | ({"model_error"} if self.model_error else set())

    def check(self, space: Space) -> None:
        """Refuse a model that these settings do not suit."""
        if self.model_error == "zonal":
            zonal_columns(space)

    def error_covariance(
        self, space: Space, errors: Array | None, later: Array | None = None
    ) -> Covariance | None:
        """Return Q from ``(sample, size)`` model errors, at one time or across two, if it is asked for."""
        if not self.model_error:
            return None
        assert errors is not None
        if self.model_error == "zonal":
            return ZonalCovariance.of(zonal_columns(space), errors, later)
        return SampleCovariance(errors, len(errors), later)


class BlendSettings(RescalingSettings):
    """An ensemble's covariance, scaled to the recent innovations and blended with a static one."""

    ensemble_weight: Share = 1.0
    """The ensemble's share: 1 is the ensemble alone, 0 the static covariance alone."""
    static: StaticSettings | None = None
    """The static covariance, needed below a weight of 1."""

    @model_validator(mode="after")
    def _needs_static(self) -> Self:
        if self.ensemble_weight < 1 and self.static is None:
            raise fault("ensemble_weight", "below 1 it needs a 'static' covariance to blend with")
        return self

    def recipe(self, model: Model, learned: Learned) -> RescaledCovariance:
        self.check(model.space)
        static = self.static.build(model, learned) if self.static else None
        taper = self.localization(model.space)
        return RescaledCovariance(self.ensemble_weight, static, taper, self.rescaling_cycles)


class PreemptiveSettings(RescalingSettings):
    """An ensemble's covariance between the observations' time and a later one."""

    target_radius: Distance | None = None
    """The taper's radius from an observation to the later forecast. By default `localization_radius`."""
    local: bool = False
    """Solve for each place as the LETKF does, with R⁻¹ tapered to `target_radius`. Take it for more than a
    few thousand observations."""
    weight_stride: Count = 1
    """With `local`, solve at every so many grid points each way, and interpolate between them."""

    @model_validator(mode="after")
    def _needs_radius(self) -> Self:
        if self.target_radius and not self.localization_radius:
            raise fault("target_radius", "it needs a 'localization_radius' as well")
        if self.local and self.model_error:
            raise fault("local", "it takes the ensemble's covariance alone: leave model_error out")
        if self.weight_stride > 1 and not (self.local and self.localization_radius):
            raise fault("weight_stride", "it needs 'local: true' and a 'localization_radius'")
        return self

    def recipe(self, model: Model) -> RescaledCovariance:
        self.check(model.space)
        taper = self.localization(model.space, self.target_radius)
        return RescaledCovariance(taper=taper, window=self.rescaling_cycles)
