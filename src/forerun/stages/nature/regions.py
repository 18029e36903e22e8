"""Distances and regions in the model's domain."""

import numpy as np

from forerun.engine.settings import Distance, Position, Settings
from forerun.errors import InputError
from forerun.models.base import Model, Space
from forerun.models.norms import Norm, energy_norm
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
