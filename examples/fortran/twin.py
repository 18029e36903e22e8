"""The same model in Python, from the same first state."""

import numpy as np
import xarray as xr

import forerun

time_step, geometry = "6h", forerun.Ring(40)


def initial_state(generator):
    return xr.Dataset({"state": ("x", 2 + 4 * np.sin(np.arange(40.0) ** 2))}, {"x": np.arange(40.0)})


def step(state, forcing=8.0, dt=0.05):
    def slope(y):
        return np.roll(y, 1, -1) * (np.roll(y, -1, -1) - np.roll(y, 2, -1)) - y + forcing

    k1 = slope(x := state["state"])
    k2 = slope(x + dt / 2 * k1)
    k3 = slope(x + dt / 2 * k2)
    return {"state": x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + dt * k3))}
