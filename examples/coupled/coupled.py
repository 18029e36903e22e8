"""An atmosphere on latitude circles over a coarser ocean with a continent: three variables, three units."""

import numpy as np
import xarray as xr

time_step = "3h"
LAT, LON = np.arange(-50.0, 51, 20), np.arange(0.0, 360, 15)
SEA = ~((np.abs(LAT[:, None]) < 40) & (np.abs(LON[::2] - 90) < 40))


def initial_state(generator):
    air = generator.standard_normal((len(LAT), len(LON)))
    return xr.Dataset(
        {
            "pressure": (("lat", "lon"), 1e5 + 300 * air, {"units": "Pa"}),
            "humidity": (("lat", "lon"), np.full(air.shape, 3e-3), {"units": "kg/kg", "valid_min": 0}),
            "sst": (("lat", "sea_lon"), np.where(SEA, 290 + air[:, ::2], np.nan), {"units": "K"}),
        },
        {"lat": LAT, "lon": LON, "sea_lon": ("sea_lon", LON[::2], {"units": "degrees_east"})},
    )


def step(state, forcing=8.0):
    def slope(x):  # Lorenz's ring on each circle, pushed by the sea below
        return np.roll(x, 1, -1) * (np.roll(x, -1, -1) - np.roll(x, 2, -1)) - x + push

    x, humidity, sst = (state["pressure"] - 1e5) / 300, state["humidity"], state["sst"]
    push = np.reshape(forcing, (-1, 1, 1)) + 0.5 * np.nan_to_num(sst - 290).repeat(2, axis=-1)
    x = x + 0.025 * slope(x + 0.0125 * slope(x))
    return {
        "pressure": 1e5 + 300 * x,
        "humidity": humidity
        + 0.1 * (np.roll(humidity, 1, -1) - humidity)
        + 0.1 * (5e-4 * (6 - x) - humidity),
        "sst": sst + 0.02 * (288 + x[..., ::2] - sst),
    }
