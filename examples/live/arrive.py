"""The world outside: `python arrive.py HOURS [SEED]` writes the files that have come by that hour."""

import sys
from pathlib import Path

import haze
import numpy as np
import observing
import pandas as pd
import xarray as xr

START = pd.Timestamp("2025-03-01")
MONITORS = 32
PIXELS = 8
SATELLITE_BIAS = 5.0


def boundary(hour):
    """Return the wind, in grid steps an hour, and the haze at the western edge."""
    return {"wind": 0.12 + 0.06 * np.sin(hour / 17), "inflow": 30 + 10 * np.sin(hour / 11)}


def write_boundary(day):
    """Write a day of the larger model's forecast."""
    hours = 24 * day + np.arange(24)
    times = START + pd.to_timedelta(hours, "h")
    values = {name: ("time", each) for name, each in boundary(hours).items()}
    path = Path(f"incoming/boundary-{times[0]:%Y%m%d}.nc")
    if not path.exists():
        xr.Dataset(values, {"time": times}).to_netcdf(path)


def places(count, generator):
    """Return some of the grid's points."""
    row, column = np.divmod(generator.permutation(haze.LAT.size * haze.LON.size)[:count], haze.LON.size)
    return pd.DataFrame({"lat": haze.LAT[row], "lon": haze.LON[column]})


def measured(truth, monitors, generator):
    """Return one time's reports. The satellite looks elsewhere each time, and reads too high."""
    pixels = places(PIXELS, generator).assign(instrument="satellite", variable="dimming")
    reports = pd.concat([monitors, pixels], ignore_index=True)
    is_pixel = reports["instrument"] == "satellite"
    errors = np.where(is_pixel, 1.5, 1.0) * generator.standard_normal(len(reports))
    values = observing.observe(truth, reports)[0] + errors + SATELLITE_BIAS * is_pixel
    return reports.assign(value=values.round(2))


def arrive(hours, seed=0):
    """Write the first members, the boundary for two days ahead, and the reports of every third hour."""
    generator = np.random.default_rng(seed)
    Path("incoming").mkdir(exist_ok=True)
    first = xr.concat([haze.initial_state(generator) for _ in range(16)], "member")
    if not Path("first.nc").exists():
        first.to_netcdf("first.nc")
    for day in range(hours // 24 + 3):
        write_boundary(day)

    names = [f"M{number:02}" for number in range(MONITORS)]
    monitors = places(MONITORS, generator).assign(station=names, instrument="monitor", variable="haze")
    truth = {"haze": haze.initial_state(generator)["haze"].to_numpy()[None]}
    for hour in range(1, hours + 1):
        truth = haze.step(truth, boundary(hour - 1), generator)
        truth["haze"] += 0.6 * np.sin(2 * np.pi * hour / 24)  # traffic, which the model lacks
        if hour % 3 == 0:
            time = START + pd.Timedelta(hours=hour)
            reports = measured(truth, monitors, generator).assign(time=time.isoformat())
            path = Path(f"incoming/reports-{time:%Y%m%d%H}.csv")
            if not path.exists():
                reports.to_csv(path, index=False)


if __name__ == "__main__":
    arrive(*map(int, sys.argv[1:]))
