"""A linear emulator of sea level pressure, with its own past errors as noise. fit.py makes its data."""

import numpy as np
import xarray as xr

time_step = "6h"
with np.load("emulator.npz") as fitted:
    NORMAL, MATRICES, ERRORS, LAT, LON = (fitted[n] for n in ("normal", "matrices", "errors", "lat", "lon"))


def initial_state(generator):
    now, before = NORMAL[[0, -1]] + generator.choice(ERRORS)
    grid, units = ("lat", "lon"), {"units": "hPa"}
    return xr.Dataset({"msl": (grid, now, units), "before": (grid, before, units)}, {"lat": LAT, "lon": LON})


def step(state, time, generator):
    before, now, later = NORMAL.take(time // 21600 + np.arange(-1, 2), axis=0, mode="wrap")
    waves = np.fft.rfft(np.hstack([state["msl"] - now, state["before"] - before]))
    anomaly = np.fft.irfft((MATRICES @ waves.T).T, len(LON))
    return {"msl": later + anomaly + generator.choice(ERRORS, len(anomaly)), "before": state["msl"]}
