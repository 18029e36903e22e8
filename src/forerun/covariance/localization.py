"""Tapers that damp a sample's spurious covariances at a distance."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.geometry import Geometry
from forerun.models.base import Space
from forerun.observing.observations import Network


def gaspari_cohn(distance: Array, radius: float) -> Array:
    """Return the taper of Gaspari and Cohn (1999, eq. 4.10), which reaches zero at ``radius``.

    ``radius`` is twice the half-width c of that paper.
    """
    z = np.minimum(2 * np.abs(distance) / radius, 2.0)
    near = 1 + z**2 * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z / 4)))
    far = (2 - z) ** 4 * (2 * z**2 + 4 * z - 1) / (24 * np.maximum(z, 1.0))
    return np.asarray(np.where(z <= 1, near, far))


class Taper(Protocol):
    """The factors ρ by which a sample covariance is multiplied, element by element."""

    def between(self, network: Network) -> Array:
        """Return ``(observation, observation)`` factors."""

    def to_target(self, network: Network) -> Array:
        """Return ``(observation, target size)`` factors."""


@dataclass(frozen=True, eq=False)
class Localization:
    """A Gaspari–Cohn taper.

    Attributes:
        geometry: Measures the distances.
        points: The places of the target's elements.
        radius: Where the taper reaches zero, in the geometry's unit.
        target_radius: The same from an observation to the target, if it differs: errors travel, so a
            later target needs a wider taper.
    """

    geometry: Geometry
    points: Array
    radius: float
    target_radius: float | None = None

    def __post_init__(self) -> None:
        if not (self.radius > 0 and (self.target_radius is None or self.target_radius > 0)):
            raise InputError("a localization radius must be above zero")

    @classmethod
    def on(cls, space: Space, radius: float, target_radius: float | None = None) -> "Localization":
        """Return the localization of a model's state."""
        if space.geometry is None or space.points is None:
            raise InputError(
                "a localization radius needs distances, and this model has no geometry: "
                "give the model one, or leave the radius out"
            )
        return cls(space.geometry, space.points, radius, target_radius)

    def between(self, network: Network) -> Array:
        return _factors(self, network, False)

    def to_target(self, network: Network) -> Array:
        return _factors(self, network, True)


# A network seldom changes between cycles, and the taper costs more than the update that it serves.
@lru_cache(maxsize=8)
def _factors(localization: Localization, network: Network, to_target: bool) -> Array:
    if network.points is None:
        raise InputError("localization needs the observations' places, and this network has none")
    points = localization.points if to_target else network.points
    radius = (localization.target_radius if to_target else None) or localization.radius
    factors = gaspari_cohn(localization.geometry.distance(network.points, points), radius)
    factors.flags.writeable = False
    return factors
