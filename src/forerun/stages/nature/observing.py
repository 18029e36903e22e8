"""Settings of places: regions, and observing networks."""

from abc import abstractmethod
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from forerun.arrays import Array
from forerun.engine.registry import Entry, one_of, register
from forerun.engine.settings import Count, Distance, Position, Positive, Seed, Settings
from forerun.errors import InputError
from forerun.models.base import Model, Space
from forerun.models.norms import Norm, energy_norm
from forerun.observing.error_models import IndependentErrors
from forerun.observing.networks import point_network, staggered_lattices
from forerun.observing.observations import Network
from forerun.observing.soundings import Layout, bilinear, soundings, station_places
from forerun.units import Length


def measure(space: Space, length: Length) -> float:
    """Return a distance in the unit of the model's geometry."""
    if space.geometry is not None and space.geometry.unit != length.unit:
        example = "1400km" if space.geometry.unit == "m" else "8points"
        raise InputError(f"{length} is in the wrong unit for this model: give a distance such as {example}")
    return length.value


class RegionSettings(Settings):
    """The places within a distance of a centre."""

    x: Position
    """The centre."""
    y: Position | None = None
    """Needed unless the model is a ring."""
    radius: Distance
    """The distance."""


def norm_of(model: Model, region: RegionSettings | None) -> Norm:
    """Return the total-energy norm in a region, or everywhere."""
    if region is None:
        return energy_norm(model)
    centre = np.array([measure(model.space, each) for each in (region.x, region.y) if each is not None])
    return energy_norm(model, centre, measure(model.space, region.radius))


class BadStation(Settings):
    """A station whose observations are all too high, unknown to the assimilation."""

    station: Annotated[int, Field(ge=0)]
    """Its number, counted from 0 in the network's order."""
    bias: float
    """In units of its observations' errors."""


class NetworkBase(Entry):
    """Settings of observations, named by their ``network``."""

    family, tag = "network", "network"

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
        stations, biases = network.stations(), np.zeros(len(network))
        for bad in self.bad_stations:
            if bad.station not in stations:
                raise InputError(
                    f"there is no station {bad.station}: they are numbered 0 to {stations.max()}"
                )
            biases[stations == bad.station] = bad.bias
        return biases * np.sqrt(network.errors.variance)


class PointSettings(NetworkBase):
    """Observations of the state's own variable."""

    error: Positive
    """The standard deviation of the errors, in the variable's units."""

    def at(self, model: Model, places: Array) -> Network:
        operator = bilinear(model.space, places)
        errors = IndependentErrors(np.full(len(operator.indices), self.error**2))
        return Network(operator, errors, places.repeat(len(operator.indices) // len(places), axis=0))


@register
class RegularSettings(PointSettings):
    """Evenly spaced elements of the state."""

    network: Literal["regular"]
    stride: Count = 1
    """Observe every this many elements."""

    def build(self, model: Model) -> Network:
        space = model.resolved_space
        return point_network(space, self.error, np.arange(0, space.size, self.stride))


@register
class ListedSettings(PointSettings):
    """Chosen elements of the state."""

    network: Literal["listed"]
    indices: Annotated[list[int], Field(min_length=1)]
    """Their positions in the flat state, from 0."""

    def build(self, model: Model) -> Network:
        return point_network(model.resolved_space, self.error, np.array(self.indices))


@register
class StaggeredSettings(PointSettings):
    """Two square lattices, shifted against each other."""

    network: Literal["staggered"]
    per_side: Count = 6
    """Stations a side in each lattice."""

    def build(self, model: Model) -> Network:
        space = model.resolved_space
        return point_network(space, self.error, staggered_lattices(space, self.per_side))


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
