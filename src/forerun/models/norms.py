"""The total-energy norm of a model's errors, perhaps in a region."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from forerun.arrays import Array, Mask
from forerun.errors import InputError
from forerun.geometry import Sphere
from forerun.models.base import Field, Model
from forerun.models.space import Space

# Degrees by which a grid point in single precision may miss a box's edge.
_EDGE = 1e-4


@dataclass(frozen=True, eq=False)
class Norm:
    """‖x‖² = xᵀ W x = Σ weights · (N x)², with N the field. Both methods take any leading dimensions."""

    field: Field
    weights: Array

    def product(self, first: Array, second: Array) -> Array:
        """Return aᵀ W b."""
        seen = self.field.apply(first)
        return np.asarray((seen * (seen if second is first else self.field.apply(second))) @ self.weights)

    def squared(self, states: Array) -> Array:
        """Return xᵀ W x."""
        return self.product(states, states)

    def weigh(self, states: Array) -> Array:
        """Return W x."""
        return self.field.adjoint(self.weights * self.field.apply(states))


def weights_of(space: Space, inside: Mask | bool = True) -> Array:
    """Return the weights of a mean by area over some elements, in which each variable counts alike."""
    weights = space.areas * inside
    totals = [weights[where].sum() for where in space.slices.values()]
    if not any(totals):
        raise InputError("the region holds no grid point: move or widen it")
    return np.asarray(weights / space.spread(total * np.count_nonzero(totals) or np.inf for total in totals))


def variability(space: Space, climate: Array) -> Array:
    """Return for each element the root of its variable's mean variance in ``(sample, size)`` states."""
    variance = climate.var(axis=0, dtype=np.float64)
    return np.asarray(space.spread(variance[where].mean() ** 0.5 for where in space.slices.values()))


def energy_field(model: Model, climate: Array | None = None) -> Field:
    """Return the model's energy; or its state, with each of several variables over its variability."""
    if "energy" in model.derived_fields() or not model.space.parts:
        return model.field("energy" if "energy" in model.derived_fields() else model.space.variable)
    if climate is None:
        raise InputError("a norm of several variables needs the climate, whose variability makes them alike")
    scales = variability(model.space, climate)
    factors = 1 / np.where(scales > 0, scales, np.inf)
    return Field(model.space, lambda states: states * factors, lambda values: values * factors)


def near(space: Space, centre: Array, radius: float) -> Mask:
    """Return which elements lie within a distance of a place."""
    if space.geometry is None or space.points is None or space.points.shape[1] != len(centre):
        raise InputError("a region needs a model with a geometry, and one coordinate for each of its axes")
    return np.asarray(space.geometry.distance(np.asarray(centre)[None], space.points)[0] <= radius)


def in_box(space: Space, lat: Sequence[float], lon: Sequence[float] | None = None) -> Mask:
    """Return which elements lie between two latitudes, and east from one longitude to another."""
    if not isinstance(space.geometry, Sphere) or space.points is None:
        raise InputError("a region in lat and lon needs a model on a sphere: give x, y and a radius")
    north, east = space.points.T
    inside: Mask = (north >= min(lat) - _EDGE) & (north <= max(lat) + _EDGE)
    if lon is not None and lon[1] - lon[0] < 360:
        inside &= (east - lon[0] + _EDGE) % 360 <= (lon[1] - lon[0]) % 360 + 2 * _EDGE
    return inside


def energy_norm(
    model: Model, centre: Array | None = None, radius: float = np.inf, *, climate: Array | None = None
) -> Norm:
    """Return the mean total energy within ``radius`` of ``centre``, by default everywhere.

    For a model that defines no energy, it is the mean square of the state. Several variables are each divided
    by their variability in the ``(sample, size)`` ``climate``.
    """
    field = energy_field(model, climate)
    return Norm(field, weights_of(field.space, True if centre is None else near(field.space, centre, radius)))
