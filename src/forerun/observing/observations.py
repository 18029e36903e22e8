"""Networks, and the sets of observations that they give."""

from dataclasses import dataclass
from math import isfinite

import numpy as np

from forerun.arrays import Array, Indices, Mask
from forerun.errors import InputError
from forerun.observing.error_models import ErrorModel
from forerun.observing.operators import Operator


@dataclass(frozen=True, eq=False)
class Network:
    """What is observed, where and how well. Covariances need no more than this.

    Attributes:
        operator: H.
        errors: R.
        points: ``(observation, dimensions)`` places in the state's geometry, if it has one.
        origin: The network that this is a part of, and which part, so that what is known of it can serve.
    """

    operator: Operator
    errors: ErrorModel
    points: Array | None = None
    origin: "tuple[Network, Mask] | None" = None

    def __len__(self) -> int:
        return len(self.errors.variance)

    def stations(self) -> Indices:
        """Return each observation's station. Those at one place share one; they are numbered as they come."""
        if self.points is None:
            return np.arange(len(self))
        _, first, index = np.unique(self.points, axis=0, return_index=True, return_inverse=True)
        return np.asarray(first.argsort().argsort()[index.ravel()])

    def select(self, keep: Mask) -> "Network":
        """Return a part of the network."""
        if keep.all():
            return self
        points = None if self.points is None else self.points[keep]
        return Network(self.operator.select(keep), self.errors.select(keep), points, (self, keep))

    def draw_errors(self, generator: np.random.Generator, *shape: int) -> Array:
        """Return ``(*shape, observation)`` draws from N(0, R)."""
        return self.errors.colour(generator.standard_normal((*shape, len(self))))

    def observe(self, truth: Array, generator: np.random.Generator) -> "ObservationSet":
        """Simulate observations of a ``(size,)`` state."""
        return ObservationSet(self.operator(truth) + self.draw_errors(generator), self)


@dataclass(frozen=True, eq=False)
class ObservationSet:
    """The values that a network gave. NaN marks a missing one."""

    values: Array
    network: Network

    def __post_init__(self) -> None:
        if self.values.shape != (len(self.network),):
            raise InputError(
                f"a network of {len(self.network)} cannot hold values of shape {self.values.shape}"
            )

    def __len__(self) -> int:
        return len(self.values)

    def select(self, keep: Mask) -> "ObservationSet":
        """Return some of the observations."""
        return self if keep.all() else ObservationSet(self.values[keep], self.network.select(keep))

    def present(self) -> "ObservationSet":
        """Return the observations that have a finite value."""
        # One product shows, at a fraction of the cost, that all of them have.
        return self if isfinite(np.vdot(self.values, self.values)) else self.select(np.isfinite(self.values))

    def innovation(self, states: Array) -> Array:
        """Return y − H x for ``(..., size)`` states."""
        return self.values - self.network.operator(states)
