"""Settings of observing networks, and the networks that they describe."""

from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from pydantic import Field

from forerun.observing.networks import point_network, staggered_lattices
from forerun.study.base import Count, Positive, Settings

if TYPE_CHECKING:
    from forerun.models.base import Model
    from forerun.observing.observations import Network


class PointSettings(Settings):
    """Observations of the state's own variable."""

    error: Positive
    """The standard deviation of the errors, in the variable's units."""


class RegularSettings(PointSettings):
    """Evenly spaced elements of the state."""

    network: Literal["regular"]
    stride: Count = 1
    """Observe every this many elements."""

    def build(self, model: "Model") -> "Network":
        space = model.resolved_space
        return point_network(space, self.error, np.arange(0, space.size, self.stride))


class ListedSettings(PointSettings):
    """Chosen elements of the state."""

    network: Literal["listed"]
    indices: Annotated[list[int], Field(min_length=1)]
    """Their positions in the flat state, from 0."""

    def build(self, model: "Model") -> "Network":
        return point_network(model.resolved_space, self.error, np.array(self.indices))


class StaggeredSettings(PointSettings):
    """Two square lattices, shifted against each other."""

    network: Literal["staggered"]
    per_side: Count = 6
    """Stations a side in each lattice."""

    def build(self, model: "Model") -> "Network":
        space = model.resolved_space
        return point_network(space, self.error, staggered_lattices(space, self.per_side))


ObservingSettings = Annotated[
    RegularSettings | ListedSettings | StaggeredSettings, Field(discriminator="network")
]
