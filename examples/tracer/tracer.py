"""Smoke on a ring, from a chimney that works by day, in a gusty wind. It has a clock, noise and a bound."""

import numpy as np
import xarray as xr

import forerun

time_step, geometry = "1h", forerun.Ring(30)


def initial_state(generator):
    smoke = ("x", generator.random(30), {"units": "mg m-3", "valid_min": 0})
    return xr.Dataset({"smoke": smoke}, {"x": np.arange(30.0)})


def step(state, time, generator):
    smoke = state["smoke"]
    wind, strength = generator.random((2, len(smoke), 1))
    by_day = 6 <= time / 3600 % 24 < 18
    smoke = 0.95 * (smoke + wind * (np.roll(smoke, 1, axis=-1) - smoke))
    return {"smoke": smoke + by_day * 10 * strength**2 * (np.arange(30) == 3)}
