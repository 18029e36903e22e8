"""The compiled loop of the serial filter. Observations are whitened, so that R = I."""

import numpy as np

from forerun.arrays import Array, Indices
from forerun.compiled import allocating_kernel


@allocating_kernel
def serial_update(
    mean: Array, x: Array, values: Array, factors: Array, stations: Indices, columns: Indices
) -> None:
    """Assimilate one observation at a time, in place (Whitaker and Hamill 2002).

    ``mean`` and the perturbations ``x`` hold the state followed by its observed values, which are updated
    along with it. Observation j is tapered by ``factors[stations[j], columns]``.
    """
    members, size = x.shape
    gain, y = np.empty(size), np.empty(members)
    for j in range(len(values)):
        own, variance = size - len(values) + j, 1.0
        for k in range(members):
            y[k] = x[k, own]
            variance += y[k] * y[k] / (members - 1)
        gain[:] = 0.0
        for k in range(members):
            weight = y[k] / ((members - 1) * variance)
            for i in range(size):
                gain[i] += weight * x[k, i]
        innovation, taper = values[j] - mean[own], factors[stations[j]]
        for i in range(size):
            gain[i] *= taper[columns[i]]
            mean[i] += innovation * gain[i]
        for k in range(members):
            weight = y[k] / (1 + np.sqrt(1 / variance))
            for i in range(size):
                x[k, i] -= weight * gain[i]
