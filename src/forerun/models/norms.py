"""The total-energy norm of a model's errors, perhaps in a region."""

from dataclasses import dataclass

import numpy as np

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.models.base import Field, Model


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


def energy_norm(model: Model, centre: Array | None = None, radius: float = np.inf) -> Norm:
    """Return the mean total energy within ``radius`` of ``centre``, by default everywhere.

    For a model that defines no energy, it is the mean square of the state.
    """
    field = model.field("energy" if "energy" in model.derived_fields() else model.space.variable)
    space, inside = field.space, np.ones(field.space.size, dtype=bool)
    if centre is not None:
        if space.geometry is None or space.points is None or space.points.shape[1] != len(centre):
            raise InputError(
                "a region needs a model with a geometry, and one coordinate for each of its axes"
            )
        inside = space.geometry.distance(np.asarray(centre)[None], space.points)[0] <= radius
        if not inside.any():
            raise InputError("the region holds no grid point: move or widen it")
    return Norm(field, inside / inside.sum())
