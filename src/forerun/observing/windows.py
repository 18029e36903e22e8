"""Observations at several times, as one network on the states at those times laid end to end."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from forerun.arrays import Array, Mask
from forerun.observing.error_models import ErrorModel, IndependentErrors
from forerun.observing.observations import Network
from forerun.observing.operators import Interpolation, Operator, is_nonlinear


@dataclass(frozen=True, eq=False)
class _Window:
    """Is both the operator and the errors of a window: each is block diagonal in time."""

    networks: Sequence[Network]
    size: int

    @property
    def linear(self) -> bool:
        return not any(is_nonlinear(each.operator) for each in self.networks)

    def linearized(self, state: Array) -> Self:
        times = np.split(state, len(self.networks))
        networks = [each.linearized(part) for each, part in zip(self.networks, times, strict=True)]
        return replace(self, networks=networks)

    @cached_property
    def _edges(self) -> list[int]:
        return list(np.cumsum([len(network) for network in self.networks[:-1]], dtype=int))

    def _split(self, values: Array | Mask) -> list[tuple[Network, Array]]:
        return list(zip(self.networks, np.split(values, self._edges, axis=-1), strict=True))

    def __call__(self, states: Array) -> Array:
        times = np.split(states, len(self.networks), axis=-1)
        return np.concatenate(
            [each.operator(part) for each, part in zip(self.networks, times, strict=True)], -1
        )

    def adjoint(self, values: Array) -> Array:
        return np.concatenate([each.operator.adjoint(part) for each, part in self._split(values)], -1)

    @cached_property
    def variance(self) -> Array:
        return np.concatenate([each.errors.variance for each in self.networks])

    def dense(self) -> Array:
        root = self.colour(np.eye(len(self.variance)))
        return root.T @ root

    def whiten(self, values: Array) -> Array:
        return np.concatenate([each.errors.whiten(part) for each, part in self._split(values)], -1)

    def solve(self, values: Array) -> Array:
        return np.concatenate([each.errors.solve(part) for each, part in self._split(values)], -1)

    def colour(self, noise: Array) -> Array:
        return np.concatenate([each.errors.colour(part) for each, part in self._split(noise)], -1)

    def select(self, keep: Mask) -> Self:
        return type(self)([each.select(part.astype(bool)) for each, part in self._split(keep)], self.size)


@lru_cache(maxsize=4)
def window_network(networks: tuple[Network, ...], size: int) -> Network:
    """Return the network of a trajectory of states of ``size``, one for each of ``networks``."""
    window = _Window(networks, size)
    operators = [each.operator for each in networks]
    operator: Operator = window
    errors: ErrorModel = window
    # Where they can be, the times are joined: a loop over them is most of a small 4D-Var's cost.
    points = [each for each in operators if isinstance(each, Interpolation)]
    if len(points) == len(networks) and len({each.indices.shape[1] for each in points}) == 1:
        indices = np.vstack([each.indices + time * size for time, each in enumerate(points)])
        operator = Interpolation(indices, np.vstack([each.weights for each in points]), size * len(points))
    if all(isinstance(each.errors, IndependentErrors) for each in networks):
        errors = IndependentErrors(window.variance)
    return Network(operator, errors)


class _Together(_Window):
    """The same for networks that all look at one state."""

    def __call__(self, states: Array) -> Array:
        return np.concatenate([each.operator(states) for each in self.networks], -1)

    def linearized(self, state: Array) -> Self:
        return replace(self, networks=[each.linearized(state) for each in self.networks])

    def adjoint(self, values: Array) -> Array:
        return np.asarray(sum(each.linear.adjoint(part) for each, part in self._split(values)))


@lru_cache(maxsize=4)
def joined_network(networks: tuple[Network, ...], size: int) -> Network:
    """Return networks as one on a single state, with their places and labels."""
    together = _Together(networks, size)
    first = networks[0]
    points = None if first.points is None else np.vstack([np.asarray(each.points) for each in networks])
    labels = {name: np.concatenate([each.labels[name] for each in networks]) for name in first.labels}
    return Network(together, together, points, labels=labels)


def over_trajectory(joined: Operator) -> Operator:
    """Return the operator of a ``joined_network``, for a trajectory with a state for each of its parts."""
    assert isinstance(joined, _Together)
    return _Window(joined.networks, joined.size)
