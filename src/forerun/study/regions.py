"""Settings of a region of the model's domain."""

import numpy as np

from forerun.models.base import Model
from forerun.models.norms import Norm, energy_norm
from forerun.study.base import Distance, Position, Settings
from forerun.study.covariances import measure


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
