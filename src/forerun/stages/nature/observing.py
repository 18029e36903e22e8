"""Settings of observing networks."""

import os
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from forerun.analysis.cycling import Observer
from forerun.arrays import Array
from forerun.engine.identity import digest_of
from forerun.engine.registry import Entry, one_of, register
from forerun.engine.settings import Amounts, Count, File, Positive, Seed, Settings, fault, omitted_at_default
from forerun.engine.tables import StationNames, TableSettings, table_keys
from forerun.errors import InputError
from forerun.formats.files.paths import expand_paths
from forerun.formats.user_code.python_file import function_in
from forerun.formats.user_code.watching import unwatched
from forerun.models.base import Model
from forerun.models.space import Space
from forerun.observing.interpolation import geometry_of
from forerun.observing.networks import function_network, point_network, staggered_lattices, station_network
from forerun.observing.observations import Network
from forerun.observing.soundings import Layout, soundings, station_places

Withheld = Annotated[float, Field(ge=0, lt=1)]


class BadStation(Settings):
    """A station whose observations are all too high, unknown to the assimilation."""

    station: Annotated[int, Field(ge=0)]
    """Its number, counted from 0 in the network's order."""
    bias: float
    """In units of its observations' errors."""


class NetworkBase(Entry):
    """Settings of observations, named by their ``network``."""

    family = "network"
    tag = "network"
    is_real: ClassVar[bool] = False

    bad_stations: list[BadStation] = Field(default=[])
    """Faults to plant, to test quality control and impact estimates."""

    @abstractmethod
    def build(self, model: Model) -> Network:
        """Return the network."""

    def at(self, model: Model, places: Array) -> Network:
        """Return observations of the same kind at other ``(x, y)`` places."""
        raise InputError(f"the network {self.label()} cannot observe at other places")

    def biases(self, network: Network) -> Array:
        """Return the bias of each of a network's observations."""
        stations = network.stations()
        biases = np.zeros(len(network))
        for bad in self.bad_stations:
            if bad.station not in stations:
                raise InputError(
                    f"there is no station {bad.station}: they are numbered 0 to {stations.max()}"
                )
            biases[stations == bad.station] = bad.bias
        return biases * np.sqrt(network.errors.variance)


class VariableSettings(NetworkBase):
    """Observations of the model's own variables."""

    error: Amounts | None = None
    """The errors' standard deviation: one figure, or one for each variable by its name. It is in the
    variable's units, unless it has its own as in `1hPa`."""
    variables: list[str] = Field(default=[])
    """Those that are observed. By default all."""

    def at(self, model: Model, places: Array) -> Network:
        if self.error is None:
            raise InputError("sondes need an error for each variable: give targeting.error")
        return station_network(
            model.resolved_space, places, self.error, variables=self.variables, listed=True
        )


class PointSettings(VariableSettings):
    """Simulated ones."""

    covariance: File | None = None
    """In place of `error`, the whole matrix R in the observations' order: a `.npy` file, or one of plain
    numbers."""

    @model_validator(mode="after")
    def _has_errors(self) -> Self:
        if self.error is not None and self.covariance:
            raise fault("covariance", "it takes the place of error: keep one of them")
        if self.error is None and not (self.covariance or hasattr(self, "file")):
            raise fault("error", "this key is missing, and has no default")
        return self

    def files(self) -> list[str]:
        own = [each for key in ("covariance", "places", "file") if (each := getattr(self, key, None))]
        return own + super().files()

    def errors(self) -> Any:
        from forerun.formats.tables.writing import read_matrix

        return read_matrix(self.covariance) if self.covariance else self.error


@register
class RegularSettings(PointSettings):
    """Evenly spaced elements of the state."""

    network: Literal["regular"]
    stride: Count = 1
    """Observe every this many elements of each variable."""

    def build(self, model: Model) -> Network:
        space = model.resolved_space
        return point_network(space, self.errors(), variables=self.variables, stride=self.stride)


@register
class ListedSettings(PointSettings):
    """Chosen elements of the state."""

    network: Literal["listed"]
    indices: Annotated[list[int], Field(min_length=1)]
    """Their positions in the flat state, from 0."""

    def build(self, model: Model) -> Network:
        return point_network(
            model.resolved_space, self.errors(), np.array(self.indices), variables=self.variables
        )


@register
class StaggeredSettings(PointSettings):
    """Two square lattices, shifted against each other."""

    network: Literal["staggered"]
    per_side: Count = 6
    """Stations a side in each lattice."""

    def build(self, model: Model) -> Network:
        space = model.resolved_space
        return point_network(
            space, self.errors(), staggered_lattices(space, self.per_side), variables=self.variables
        )


@register
class StationSettings(PointSettings):
    """Every level, interpolated to stations."""

    network: Literal["stations"]
    places: File
    """A table with the columns `lat` and `lon`, or `x` and `y`, and perhaps `station`."""
    withhold: Withheld = 0.0
    """The share of the stations that no analysis uses, and that score them."""

    def build(self, model: Model) -> Network:
        from forerun.formats.tables.places import read_stations

        if (geometry := geometry_of(space := model.resolved_space)) is None:
            raise InputError("stations need a model whose variables have places")
        places = read_stations(self.places, geometry)
        return station_network(space, places, self.errors(), variables=self.variables, withhold=self.withhold)


@register
class PythonNetworkSettings(PointSettings):
    """Any function of the state, which may be nonlinear."""

    network: Literal["python"]
    file: File
    """It defines `observe(states)` or `observe(states, time)`, and perhaps `points`, `levels`, `variables`,
    `error` or `covariance`, and `framework` or `observe_adjoint(states, gradients)`."""

    def build(self, model: Model) -> Network:
        optional = ("points", "levels", "variables", "error", "covariance", "observe_adjoint")
        advice = "It takes states and returns (member, observation)"
        observe, defined = function_in(self.file, "observe", optional, advice)
        given = [self.errors(), defined.pop("covariance", None), defined.pop("error", None)]
        if (error := next((each for each in given if each is not None), None)) is None:
            raise InputError(f"give observing.error, or let {self.file} define error or covariance")
        adjoint = defined.pop("observe_adjoint", None)
        return function_network(model, observe, error, adjoint=adjoint, **defined)


class BiasSettings(Settings):
    """Biases that the cycle estimates from the innovations, and takes out of the reports."""

    by: str
    """A column of the table. Each of its values is an instrument, with a bias of its own."""
    anchors: list[str | int] = Field(default=[])
    """The values that are taken as unbiased. Without any, the biases also take up the model's own."""


@register
class TableNetworkSettings(VariableSettings):
    """Real observations. Each is assimilated by the first analysis that is no earlier than it."""

    is_real = True

    network: Literal["table"]
    file: Annotated[str, Field(min_length=1)]
    """A table as `forerun update` takes it, with a `level` where the variable has several, or a glob of such
    tables. Without `error`, it needs a column of that name."""
    table: TableSettings = TableSettings()
    """How to read it."""
    exclude: StationNames = Field(default=[])
    """A station never to use, a table with the column `station` and perhaps `variable`, or a list of them."""
    withhold: Withheld = 0.0
    """The share of the stations that no analysis uses, and that score them."""
    operator: File | None = None
    """A Python file that defines `observe(states, reports)`, which returns `(member, row)`. Every row then
    goes through it, and `variables` names values of the table's column `variable`. It may also define
    `observe_adjoint(states, gradients, reports)`."""
    bias: BiasSettings | None = None
    """Estimate a bias for each instrument."""
    _as_released = omitted_at_default("operator", "bias")

    def files(self) -> list[str]:
        return [*filter(None, [self.operator]), *super().files()]

    def build(self, model: Model) -> Network:
        """Return no observations, since each cycle has others."""
        space = model.resolved_space
        if self.operator:
            return self._operator_network(space)
        network = point_network(space, 1.0, np.empty(0, int))
        return replace(network, labels={"lag": np.empty(0, int)})

    def _operator_network(self, space: Space) -> Network:
        from forerun.real.cycle_reports.listed_reports import operator_network
        from forerun.real.table_network import report_function

        assert self.operator
        return operator_network(space, report_function(self.operator), self.variables)

    def observer(self, space: Space, size: int, reports: Callable[[int], Mapping[str, Any]]) -> Observer:
        """Return what gives each cycle's observations of states of some size, from its listed reports."""
        from forerun.real.cycle_reports.listed_reports import operator_observer, reports_observer

        if self.operator:
            return operator_observer(self._operator_network(space), reports)
        return reports_observer(space, size, reports)

    def carried(self, space: Space) -> dict[str, list[str]]:
        """Return the columns that the reader of a file must carry."""
        from forerun.real.cycle_reports.instruments import BiasGroups
        from forerun.real.table_network import carried_columns

        groups = BiasGroups.of(dict(self.bias)) if self.bias else None
        return carried_columns(space, self.error, self.variables, bool(self.operator), groups)

    def network_of(self, space: Space, table: Any, withheld_below: float | None = None) -> Any:
        """Return the ``TableNetwork`` of some files, or of an ``ObservationTable`` with ``carried`` columns.

        With ``withheld_below``, a station is withheld by its own name alone, as ``withholding_below`` says.
        """
        from forerun.formats.tables.options import TableOptions
        from forerun.real.table_network import table_network

        with table_keys("observing.table"):
            network = table_network(
                space,
                table,
                self.error,
                variables=self.variables,
                withhold=self.withhold if withheld_below is None else 0.0,
                options=TableOptions(**dict(self.table)),
                exclude=self.exclude,
                operator=self.operator,
                bias=dict(self.bias) if self.bias else None,
            )
        return network if withheld_below is None else network.withholding_below(withheld_below)

    def reports(self, space: Space) -> Any:
        """Return the ``TableNetwork`` of the ``file``."""
        with unwatched():  # a job has a digest of its own rows, so that later reports do not rerun it
            tables = [str(file) for file in expand_paths(self.file) if isinstance(file, Path)]
            files = [*tables, *filter(os.path.isfile, self.exclude), *self.files()]
            return _table(self.model_dump_json(), space, digest_of((), files))


@lru_cache(maxsize=2)
def _table(settings: str, space: Space, _: str) -> Any:
    own = TableNetworkSettings.model_validate_json(settings)
    return own.network_of(space, own.file)


@register
class RawinsondeSettings(NetworkBase):
    """Soundings of u, v and θ in the quasigeostrophic channel."""

    network: Literal["rawinsondes"]
    layout: Layout
    """20, 82 or 328 stations, each holding the sparser ones; `void` is `moderate` less its eastern third."""
    layout_seed: Seed = 0
    """Seeds the stations' places."""
    error_scale: Positive = 1.0
    """A factor on the errors: 1.5 to 3.1 m/s and 0.8 to 1.1 K, by level."""
    vertical_correlation: Annotated[float, Field(ge=0, lt=1)] = 0.5
    """The correlation of the errors on neighbouring levels."""

    def at(self, model: Model, places: Array) -> Network:
        return soundings(model, places, error_scale=self.error_scale, correlation=self.vertical_correlation)

    def build(self, model: Model) -> Network:
        return self.at(model, station_places(model.space, self.layout, self.layout_seed))


ObservingSettings = Annotated[NetworkBase, one_of(NetworkBase)]
