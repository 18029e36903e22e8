"""A linear model and the textbook Kalman filter, against which the methods are exact."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from forerun.geometry import Ring
from forerun.models.base import Space, TangentModel


@dataclass(frozen=True, eq=False)
class Linear(TangentModel):
    matrix: np.ndarray
    step = 3600

    @classmethod
    def random(cls, size, generator):
        return cls(
            1.02 * np.linalg.qr(generator.standard_normal((size, size)))[0] * np.linspace(0.8, 1.1, size)
        )

    @cached_property
    def space(self):
        x = np.arange(len(self.matrix), dtype=float)
        return Space("state", {"x": x}, geometry=Ring(len(x)), points=x[:, None])

    def power(self, count):
        return np.linalg.matrix_power(self.matrix, count)

    def initial_state(self, generator):
        return generator.standard_normal(len(self.matrix))

    def integrate(self, states, steps):
        return np.array([states @ self.power(count).T for count in steps])

    def integrate_tangent(self, states, perturbations, steps):
        return self.integrate(perturbations, steps)

    def integrate_adjoint(self, states, forcings, steps):
        return sum(forcing @ self.power(count) for forcing, count in zip(forcings, steps, strict=True))


def operator_matrix(network, size):
    return network.operator(np.eye(size)).T


def dense_gain(covariance, network):
    h = operator_matrix(network, len(covariance))
    return covariance @ h.T @ np.linalg.inv(h @ covariance @ h.T + network.errors.dense())


def dense_update(mean, covariance, observations):
    """Return the Kalman filter's analysis mean and covariance."""
    gain, h = dense_gain(covariance, observations.network), operator_matrix(observations.network, len(mean))
    return mean + gain @ (observations.values - h @ mean), covariance - gain @ h @ covariance
