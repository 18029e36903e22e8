"""Networks, and the sets of observations that they give."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import isfinite
from typing import Any

import numpy as np
from numpy.typing import NDArray

from forerun.arrays import Array, Indices, Mask
from forerun.errors import InputError
from forerun.observing.error_models import CorrelatedErrors, ErrorModel
from forerun.observing.operators import (
    NOT_LINEAR,
    Interpolation,
    LinearizedFunction,
    Operator,
    is_nonlinear,
    linearized,
)


@dataclass(frozen=True, eq=False)
class Network:
    """What is observed, where and how well. Covariances need no more than this.

    Attributes:
        operator: H, or its matrix.
        errors: R, or its matrix.
        points: ``(observation, dimensions)`` places in the state's geometry, if it has one.
        origin: The network that this is a part of, and which part, so that what is known of it can serve.
        labels: What else is known of each observation, by name. ``variable``, ``level`` and ``station`` (a
            number) are as they say. ``lag`` is the seconds by which it precedes the analysis, ``withheld``
            keeps it out of every analysis, and ``scale`` is an innovation that is never a gross error.
            ``instrument`` is a name, and ``biased`` says that its bias is estimated.
        variables: All the values that the label ``variable`` may have, if they are not the model's.
    """

    operator: Operator
    errors: ErrorModel
    points: Array | None = None
    origin: "tuple[Network, Mask] | None" = None
    labels: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    variables: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        given: Any = self
        if isinstance(given.errors, np.ndarray | list):
            object.__setattr__(self, "errors", CorrelatedErrors.of_matrix(given.errors))
        if isinstance(matrix := given.operator, np.ndarray):
            if matrix.ndim != 2 or len(matrix) != len(self):
                raise InputError(f"H must have the shape ({len(self)}, size), as R has, not {matrix.shape}")
            used = np.argsort(matrix == 0, axis=1, kind="stable")[
                :, : (matrix != 0).sum(axis=1).max(initial=1)
            ]
            weights = np.take_along_axis(matrix.astype(np.float64), used, 1)
            object.__setattr__(self, "operator", Interpolation(used, weights, matrix.shape[1]))

    def __len__(self) -> int:
        return len(self.errors.variance)

    def stations(self) -> Indices:
        """Return each observation's station. Those at one place share one; they are numbered as they come."""
        if "station" in self.labels:
            return self.labels["station"]
        if self.points is None:
            return np.arange(len(self))
        _, first, index = np.unique(self.points, axis=0, return_index=True, return_inverse=True)
        return np.asarray(first.argsort().argsort()[index.ravel()])

    def select(self, keep: Mask) -> "Network":
        """Return a part of the network."""
        if keep.all():
            return self
        # The same part is often wanted in every cycle, and what is known of it is kept by its identity.
        last: Network | None = self.__dict__.get("_last")
        if last is None or not (last.origin and np.array_equal(last.origin[1], keep)):
            points = None if self.points is None else self.points[keep]
            labels = {name: values[keep] for name, values in self.labels.items()}
            operator = self.operator.select(keep)
            origin = self, keep.copy()
            last = Network(operator, self.errors.select(keep), points, origin, labels, self.variables)
            if getattr(self.operator, "prior", None) is None:  # a circle would keep an ensemble in memory
                self.__dict__["_last"] = last
        return last

    def at(self, time: int) -> "Network":
        """Return the network at some seconds from day 0. It differs only if ``observe`` takes the time."""
        if not getattr(self.operator, "needs_time", False):
            return self
        operator: Any = self.operator
        timed = operator.at(time)
        places = timed.places()
        if places is None:
            return replace(self, operator=timed, origin=(self, np.ones(len(self), bool)))
        return replace(self, operator=timed, points=places, origin=None)

    @property
    def linear(self) -> Operator:
        """H, for a method that needs it to be linear."""
        if is_nonlinear(self.operator):
            raise InputError(NOT_LINEAR)
        return self.operator

    def linearized(self, state: Array) -> "Network":
        """Return the network of the operator's derivative at a ``(size,)`` state. A linear one is its own."""
        operator = linearized(self.operator, state)
        if operator is self.operator:
            return self
        # A linear function keeps its network, and so the factorizations that are known by that.
        last: Network | None = self.__dict__.get("_linearized")
        if last is None or not (isinstance(operator, LinearizedFunction) and operator.is_same(last.operator)):
            last = replace(self, operator=operator, origin=(self, np.ones(len(self), bool)))
            self.__dict__["_linearized"] = last
        return last

    def differences(self, perturbations: Array) -> Array:
        """Return what differences of states, such as an ensemble's perturbations, do to the observations."""
        return np.asarray((getattr(self.operator, "differences", None) or self.linear)(perturbations))

    def draw_errors(self, generator: np.random.Generator, *shape: int) -> Array:
        """Return ``(*shape, observation)`` draws from N(0, R)."""
        return self.errors.colour(generator.standard_normal((*shape, len(self))))

    def observe(self, truth: Array, generator: np.random.Generator) -> "ObservationSet":
        """Simulate observations of a ``(size,)`` state."""
        if getattr(self.operator, "needs_time", False):
            raise InputError("observe takes the time: give it in seconds, as in network.at(time).observe")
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

    def at(self, time: int) -> "ObservationSet":
        """Return the observations of some time, whose operator is given that time if it takes one."""
        if not getattr(self.network.operator, "needs_time", False):
            return self
        return ObservationSet(self.values, self.network.at(time))

    def present(self) -> "ObservationSet":
        """Return the observations that have a finite value, and are not withheld."""
        if "withheld" in self.network.labels:
            return self.select(np.isfinite(self.values) & ~self.network.labels["withheld"])
        # One product shows, at a fraction of the cost, that all of them have.
        return self if isfinite(np.vdot(self.values, self.values)) else self.select(np.isfinite(self.values))

    def innovation(self, states: Array) -> Array:
        """Return y − H x for ``(..., size)`` states."""
        return self.values - self.network.operator(states)
