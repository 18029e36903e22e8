"""Filters in plain NumPy, straight from their papers, and a way to see each cycle's members."""

import numpy as np

from forerun.store.layout import flat


def gaspari_cohn(distance, radius):
    z = np.maximum(2 * np.abs(distance) / radius, 1e-30)
    near = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    far = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    return np.where(z <= 1, near, np.where(z < 2, far, 0))


def etkf(states, predicted, values, precision):
    """Hunt et al. (2007), with a matrix R⁻¹."""
    count, x, y = len(states), states - states.mean(0), predicted - predicted.mean(0)
    roots, vectors = np.linalg.eigh((count - 1) * np.eye(count) + y @ precision @ y.T)
    mean = vectors / roots @ vectors.T @ y @ precision @ (values - predicted.mean(0))
    return states.mean(0) + (mean + vectors * np.sqrt((count - 1) / roots) @ vectors.T) @ x


def letkf(states, predicted, values, variance, taper):
    """The same for each element, with an ``(observation, element)`` taper."""
    columns = zip(states.T, taper.T, strict=True)
    return np.hstack([etkf(x[:, None], predicted, values, np.diag(own / variance)) for x, own in columns])


def inflate(states, factor):
    return states.mean(0) + factor * (states - states.mean(0))


def members(cycle, space):
    """Return the ``(time, member, size)`` analyses of a cycle that kept them."""
    return flat(cycle, "analysis_members", space).astype(float)
