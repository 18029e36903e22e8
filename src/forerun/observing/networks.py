"""Networks that observe the state's own variable at grid points."""

import numpy as np

from forerun.arrays import Indices
from forerun.errors import InputError
from forerun.models.base import Space
from forerun.observing.error_models import IndependentErrors
from forerun.observing.observations import Network
from forerun.observing.operators import Interpolation


def point_network(space: Space, error: float, indices: Indices | None = None) -> Network:
    """Return the network that observes elements of the state, by default all, with independent errors."""
    indices = np.arange(space.size) if indices is None else np.asarray(indices)
    if len(indices) and not 0 <= indices.min() <= indices.max() < space.size:
        raise InputError(f"the state has {space.size} elements: give indices from 0 to {space.size - 1}")
    return Network(
        Interpolation.at(indices, space.size),
        IndependentErrors(np.full(len(indices), float(error) ** 2)),
        None if space.points is None else space.points[indices],
    )


def staggered_lattices(space: Space, per_side: int) -> Indices:
    """Return the elements on two square lattices, the second shifted by half a spacing both ways."""
    if len(space.shape) != 2:
        raise InputError(f"staggered lattices need a state on (y, x), not on {tuple(space.axes)}")
    if 2 * per_side > min(space.shape):
        raise InputError(f"per_side can be at most {min(space.shape) // 2} on this grid, not {per_side}")
    rows, columns = space.shape
    lattices = []
    for shift in (0.25, 0.75):
        place = (np.arange(per_side) + shift) / per_side
        lattices.append(np.add.outer((place * rows).astype(int) * columns, (place * columns).astype(int)))
    return np.sort(np.ravel(lattices))


def observed_elements(network: Network) -> Indices:
    """Return the element of the state that each observation is of, or raise an error if it is of several."""
    operator = network.operator
    if not isinstance(operator, Interpolation) or operator.indices.shape[1] > 1:
        raise InputError("it needs observations of the state itself, at grid points")
    return operator.indices[:, 0]
