"""The same ocean with twice the points a side, and half the time step."""

import ocean

framework = "jax"
time_step = "6h"
variable, units = ocean.variable, ocean.units


def initial_state(generator):
    return ocean.initial_state(generator, 2 * ocean.POINTS)


def step(states):
    return ocean.step(states, seconds=6 * 3600)
