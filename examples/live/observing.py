"""Monitors measure the haze. A satellite sees how much light it takes out, in percent."""

import numpy as np
from haze import LAT, LON


def observe(states, reports):
    row = np.searchsorted(LAT, reports["lat"] - 0.5)
    column = np.searchsorted(LON, reports["lon"] - 0.5)
    haze = states["haze"][:, row, column]
    return np.where(reports["instrument"] == "satellite", 100 * (1 - np.exp(-haze / 50)), haze)
