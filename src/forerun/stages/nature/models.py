"""Settings of models, and the models that they describe."""

import os
from abc import abstractmethod
from collections.abc import Mapping
from math import nan
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, JsonValue, PrivateAttr

from forerun.engine.identity import digest_of
from forerun.engine.registry import Entry, one_of, register
from forerun.engine.settings import (
    Count,
    Distance,
    File,
    Interval,
    Metres,
    Positive,
    Settings,
    Share,
    default,
    omitted_at_default,
)
from forerun.errors import InputError
from forerun.formats.user_code.program import command_model, words_of
from forerun.formats.user_code.python_file import load_model
from forerun.geometry import Channel, Geometry, Ring, Torus
from forerun.models.barotropic import Barotropic
from forerun.models.base import Model
from forerun.models.estimating import estimating
from forerun.models.forcing import Forcing
from forerun.models.lorenz63 import Lorenz63
from forerun.models.lorenz96 import Lorenz96, TwoScaleLorenz96
from forerun.models.qg import QGChannel
from forerun.models.user_model import UserModel
from forerun.progress import warn
from forerun.units import Length

_BUILT: dict[tuple[type, str, str], Model] = {}


class ModelBase(Entry):
    """Settings of a model, named by their ``kind``. Equal ones give the same object, and share its caches."""

    family = "model"
    tag = "kind"

    def build(self, estimate: Mapping[str, Settings] | None = None) -> Model:
        """Return the model, with the parameters that are estimated in its state."""
        key = type(self), self.model_dump_json() + repr(estimate or {}), digest_of((), self.files())
        if key not in _BUILT:
            _BUILT[key] = estimating(self.build(), estimate) if estimate else self.make()
        return _BUILT[key]

    @abstractmethod
    def make(self) -> Model:
        """Return a new model."""

    def for_layout(self) -> Self:
        """Return the settings without those that cannot change the layout of a state."""
        return self

    def forcing_files(self) -> str | None:
        """Return the glob of the files that drive the model, if it has any."""
        return None

    def dated(self, start: str | None, opened: dict[str, Forcing]) -> Self:
        """Return the settings of a model that can run, given the date of day 0.

        Args:
            start: That date, which a model with files of forcing needs.
            opened: The forcings that are open, by their globs. This model's is added.
        """
        return self

    def warn_of_files(self, start: str | None) -> None:
        """Warn, once for a plan, of the model's files that serve otherwise than their user may think."""

    def forced_until(self, start: str | None) -> int | None:
        """Return the last time that a run can reach with today's files of forcing, or None without any."""
        model = self.dated(start, {}).build()
        return model.forced_until() if isinstance(model, UserModel) else None

    def _values(self) -> dict[str, Any]:
        return {
            key: value.value if isinstance(value, Length) else value for key, value in self if key != "kind"
        }


@register
class BarotropicSettings(ModelBase):
    """Barotropic flow on a doubly periodic β-plane."""

    kind: Literal["barotropic"]
    points: Literal[8, 16, 32, 64, 128, 256] = 32
    """Grid points a side."""
    spacing: Metres = default("100km")
    """The distance between them."""
    time_step: Interval = default("15min")
    """The step of the integration."""
    beta: float = 1.6e-11
    """The gradient of the Coriolis parameter, in m⁻¹ s⁻¹."""
    diffusion_time: Interval | None = default("6h")
    """The e-folding time of the shortest wave."""
    relaxation_time: Interval | None = default("8d")
    """The e-folding time of the zonal mean's departure from its profile."""
    relax_to: Literal["strips", "first_column"] = "strips"
    """The profile: two fixed strips, or the left-most column of each forecast's first state."""
    strip_vorticity: Positive = 3e-4
    """The strips' peak, in s⁻¹."""
    simplified_adjoint: bool = False
    """Leave the relaxation out of the tangent and the adjoint."""

    def make(self) -> Model:
        return Barotropic(**self._values())


@register
class Lorenz63Settings(ModelBase):
    """Lorenz's three variables. One unit of their time is 100 h."""

    kind: Literal["lorenz63"]
    sigma: float = 10.0
    """σ."""
    rho: float = 28.0
    """ρ."""
    beta: float = 8 / 3
    """β."""
    time_step: Interval = default("1h")
    """The step of the integration."""

    def make(self) -> Model:
        return Lorenz63(**self._values())


@register
class Lorenz96Settings(ModelBase):
    """Lorenz's ring of variables. One unit of its time is 5 days."""

    kind: Literal["lorenz96"]
    size: Annotated[int, Field(ge=4, le=1_000_000)] = 40
    """The number of variables."""
    forcing: float | Literal["estimated"] = 8.0
    """F. A forecast model may have it `estimated` from a free run of a two-scale truth."""
    time_step: Interval = default("6h")
    """The step of the integration."""

    def needs(self) -> set[str]:
        return {"estimate_forcing"} if self.forcing == "estimated" else set()

    def for_layout(self) -> Self:
        return type(self)(kind=self.kind, size=self.size)

    def make(self) -> Model:
        # Until the estimate is filled in, the model has a shape but cannot run.
        return Lorenz96(self.size, nan if self.forcing == "estimated" else self.forcing, self.time_step)


@register
class TwoScaleSettings(ModelBase):
    """Lorenz's ring with fast variables coupled to each slow one. Only the slow ones are observed."""

    kind: Literal["lorenz96_two_scale"]
    size: Annotated[int, Field(ge=4, le=100_000)] = 18
    """The number of slow variables."""
    forcing: float = 8.0
    """F."""
    time_step: Interval = default("36min")
    """The step of the integration."""
    fast_per_slow: Annotated[int, Field(ge=1, le=1000)] = 5
    """J."""
    coupling: float = 1.0
    """h."""
    time_ratio: Positive = 10.0
    """c."""
    amplitude_ratio: Positive = 10.0
    """b."""
    flipped_coupling: bool = False
    """Reverse the sign with which the fast variables force the slow ones."""

    def make(self) -> Model:
        return TwoScaleLorenz96(**self._values())


@register
class ChannelSettings(ModelBase):
    """The quasigeostrophic channel: 8 levels of potential vorticity, and θ on both lids."""

    kind: Literal["qg_channel"]
    columns: Annotated[int, Field(ge=4, le=2048)] = 128
    """Distinct points in x. Powers of two are fastest."""
    rows: Annotated[int, Field(ge=4, le=1025)] = 65
    """Points in y, with both walls."""
    time_step: Interval | None = None
    """By default a safe one for the resolution: 1 h on the default grid, 2 h on half of it."""
    length: Metres = default("16000km")
    """The period in x."""
    width: Metres = default("8000km")
    """The distance between the walls."""
    depth: Metres = default("9km")
    """The distance between the lids."""
    coriolis: Positive = 1e-4
    """f, in s⁻¹."""
    beta: float = 1.6e-11
    """Its gradient, in m⁻¹ s⁻¹."""
    buoyancy_frequency: Positive = 1.13e-2
    """N, in s⁻¹."""
    diffusion: Annotated[float, Field(ge=0)] | None = None
    """The coefficient of ∇⁴, in m⁴/s. By default it follows the resolution."""
    relaxation_time: Interval | None = default("20d")
    """The e-folding time of departures from the reference jet."""
    eddy_viscosity: Annotated[float, Field(ge=0)] = 5.0
    """K of the Ekman layer, in m²/s."""
    jet_speed: float = 60.0
    """The reference jet's peak, in m/s."""
    simplified_adjoint: bool = False
    """Leave the relaxation out of the tangent and the adjoint."""
    precision: Literal["double", "single"] = "double"
    """Of a forecast's arithmetic."""

    def make(self) -> Model:
        return QGChannel(**self._values())


class UserModelSettings(ModelBase):
    """A model of a user's, which files may drive. It cannot read them until it is ``dated``."""

    forcing: str | None = None
    """NetCDF or Zarr files with an axis `time`, as a glob. They may grow, or be joined by new ones. The study
    needs a `start`."""
    _opened: Forcing | None = PrivateAttr(None)
    _as_released = omitted_at_default("forcing")

    def forcing_files(self) -> str | None:
        return self.forcing

    def warn_of_files(self, start: str | None) -> None:
        from forerun.formats.forcing.listing import list_forcing

        if self.forcing:
            list_forcing(self.forcing).warn_of_files()

    def dated(self, start: str | None, opened: dict[str, Forcing]) -> Self:
        if self.forcing is None:
            return self
        from forerun.formats.forcing.interpolation import InterpolatedForcing
        from forerun.formats.forcing.listing import as_text, list_forcing

        if self.forcing not in opened:
            listing = list_forcing(self.forcing)
            if start is None:
                raise InputError(
                    f"it has dates, so give that of day 0, as in start: {as_text(listing.first)}"
                )
            opened[self.forcing] = InterpolatedForcing(listing, start)
        dated = self.model_copy()
        dated._opened = opened[self.forcing]
        return dated

    def build(self, estimate: Mapping[str, Settings] | None = None) -> Model:
        if self._opened is None:
            return super().build(estimate)
        # The model that is kept for equal settings has no forcing, since its files change.
        undated = self.model_copy()
        undated._opened = None
        return undated.build(estimate).forced_by(self._opened)


@register
class PythonModelSettings(UserModelSettings):
    """A model of your own, in one Python file."""

    kind: Literal["python"]
    file: File
    """Its path from the workspace's folder."""
    parameters: dict[str, JsonValue] = Field(default={})
    """Keyword arguments for its `step` and `adjoint`."""
    data: list[File] = Field(default=[])
    """Files or folders that it reads where that cannot be watched, so that a change reruns the study."""
    sha256: str | None = Field(default=None, exclude=True)
    """Ignored: an edit of the file is noticed without it."""

    def files(self) -> list[str]:
        return [self.file, *self.data]

    def warn_of_files(self, start: str | None) -> None:
        from forerun.formats.forcing.one_file import spans

        super().warn_of_files(start)
        for file in self.data:
            if start and spans(Path(file), start):
                warn(
                    f"{file} has dates, and as model.data any change of it reruns every day. If it grows, "
                    "name it as model.forcing, and give step an argument 'forcing'."
                )

    def make(self) -> Model:
        return load_model(self.file, self.parameters)

    def for_layout(self) -> Self:
        return self.model_copy(update={"parameters": {}, "forcing": None})


class GeometrySettings(Settings):
    """The space in which the coordinates `x` and `y` lie."""

    kind: Literal["ring", "torus", "channel"]
    """A ring closes in x, a torus in x and y, and a channel in x between walls."""
    length: Distance
    """The period in x."""
    width: Distance | None = None
    """A torus's period in y."""

    def build(self) -> Geometry:
        if (self.kind == "torus") != (self.width is not None):
            raise InputError("a torus needs a width, and no other geometry has one")
        sizes = [each.value for each in (self.length, self.width) if each]
        kinds: dict[str, Any] = {"ring": Ring, "torus": Torus, "channel": Channel}
        return kinds[self.kind](*sizes, unit=self.length.unit)  # type: ignore[no-any-return]


@register
class CommandSettings(UserModelSettings):
    """A program in any language, which reads one member's state from NetCDF and writes it some time later."""

    kind: Literal["command"]
    run: str
    """The command, with `{input}`, `{output}` and `{seconds}`, and if wanted `{time}`, `{member}`,
    `{seed}` and `{forcing}`."""
    initial: File
    """A NetCDF file with one state. Each input is a copy of it, with the member's values."""
    time_step: Interval
    """Every run is for a multiple of this."""
    variables: list[str] = Field(default=[])
    """Those of the state. By default all that hold real numbers; the others are passed on as they are."""
    geometry: GeometrySettings | None = None
    """By default the sphere for `lat` and `lon`, and an open plane for `x` and `y`."""
    parameters: dict[str, int | float | str] = Field(default={})
    """Further values for the command, each in place of its `{NAME}`."""
    timeout: Interval | None = None
    """A run that takes longer is stopped. By default an hour for a job's first, and then 30 times the slowest
    so far, but at least a minute."""
    at_once: Count = 1
    """The members that a job runs side by side, each on a core."""

    def files(self) -> list[str]:
        return [self.initial, *(word for word in words_of(self.run) if os.path.isfile(word))]  # noqa: PTH113

    def make(self) -> Model:
        given = self.model_dump(exclude={"kind", "geometry", "forcing"})
        return command_model(**given, geometry=self.geometry.build() if self.geometry else None)


class EstimateSettings(Settings):
    """A parameter of the forecast model that the members carry, and the analyses move."""

    mean: float
    """That of the first members."""
    spread: Positive
    """Their standard deviation, which no inflation may exceed."""
    least_spread: Share = 0.05
    """The share of it that the members always keep, so that the estimate can still move."""
    valid_min: float | None = None
    """The lowest value that the model may be handed."""
    valid_max: float | None = None
    """The highest."""
    like: str | None = None
    """Make it a field on this variable's grid. A parameter whose value is an array is a field already."""
    correlation_length: Distance | None = None
    """That of a field's first errors. Without it, those of two places are independent."""
    _as_released = omitted_at_default("like", "correlation_length")


ModelSettings = Annotated[ModelBase, one_of(ModelBase)]
