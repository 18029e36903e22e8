"""The truth on the forecast model's grid: its mean over each cell, whose centre is every second point."""

import numpy as np


def to_model(states):
    for axis in (-2, -1):
        states = (np.roll(states, 1, axis) + 2 * states + np.roll(states, -1, axis)) / 4
    return states[..., ::2, ::2]
