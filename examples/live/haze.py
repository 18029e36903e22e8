"""Haze that a west wind carries over a region. The wind and what flows in come from a larger model."""

import numpy as np
import xarray as xr

time_step = "1h"
LAT = np.arange(48.0, 55.0)
LON = np.arange(2.0, 14.0)
# The emissions are uncertain, in patches some 2° across.
PATCH_LAT = np.exp(-0.5 * ((LAT[:, None] - LAT) / 2) ** 2)
PATCH_LON = np.exp(-0.5 * ((LON[:, None] - LON) / 2) ** 2)


def initial_state(generator):
    haze = 30 + 3 * generator.standard_normal((len(LAT), len(LON)))
    return xr.Dataset({"haze": (("lat", "lon"), haze, {"units": "ug m-3"})}, {"lat": LAT, "lon": LON})


def step(state, forcing, generator):
    haze = state["haze"]
    inflow = np.full_like(haze[..., :1], float(forcing["inflow"]))
    upwind = np.concatenate([inflow, haze[..., :-1]], axis=-1)
    emitted = 0.3 * PATCH_LAT @ generator.standard_normal(haze.shape) @ PATCH_LON
    return {"haze": haze + float(forcing["wind"]) * (upwind - haze) + 0.02 * (30 - haze) + emitted}
