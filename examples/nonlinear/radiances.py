"""Observations that see the size of Lorenz's variables, and hardly their sign."""

import numpy as np

points = np.arange(40.0)


def observe(states):
    return states**2 / 10 + 0.1 * np.roll(states, -1, axis=-1)
