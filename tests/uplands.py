"""Made-up uplands with a known truth, for the tests and the manual: a grid, stations, and sites without one.

The model has smoothed ground. The truth has a lapse rate that changes from day to day, cold air in the
valleys after clear days, a lasting offset at each place, and a warm bias of the model that grows eastwards.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

FIRST = np.datetime64("2025-03-01T00", "ns")
HOUR = np.timedelta64(3600, "s")
LAT = np.linspace(60.0, 62.0, 11)
LON = np.linspace(6.0, 11.0, 14)
CUT_OFF = 6
LAPSE_RATE = 0.0065
_WAVES = 16


@dataclass(frozen=True)
class Uplands:
    forecasts: xr.Dataset
    places: pd.DataFrame  # the stations, and then the other sites
    station_count: int
    truth: np.ndarray  # (start, lead, place)
    on_grid: np.ndarray  # (start, lead, lat, lon)
    reports: pd.DataFrame

    @property
    def stations(self):
        return self.places[: self.station_count]

    @property
    def sites(self):
        return self.places[self.station_count :]


def _persistent(generator, hours, shape):
    """Return hourly noise of unit variance, with a memory of so many hours along the first axis."""
    kept = np.exp(-1 / hours)
    shocks = generator.standard_normal(shape)
    shocks[1:] *= np.sqrt(1 - kept**2)
    return lfilter([1], [1, -kept], shocks, axis=0)


class _Field:
    """Random fields of unit variance, as weighted sums of waves whose length is about so many km."""

    def __init__(self, generator, kilometres):
        self.numbers = generator.standard_normal((2, _WAVES)) / kilometres
        self.phases = generator.uniform(0, 2 * np.pi, _WAVES)

    def __call__(self, lat, lon, weights=None):
        waves = np.sin(np.column_stack([54 * lon, 111 * lat]) @ self.numbers + self.phases)
        return np.sqrt(2 / _WAVES) * (waves.sum(axis=1) if weights is None else weights @ waves.T)


def uplands(seed, days=40, step=3, stations=40, sites=30, members=8):
    generator = np.random.default_rng(seed)
    leads = np.arange(0, 31, step)
    hours = np.arange(24 * days + leads[-1])
    valid = 24 * np.arange(days)[:, None] + leads
    ridges, relief, airmass, error = (_Field(generator, km) for km in (45, 3, 250, 110))

    count = stations + sites
    grid_lat, grid_lon = (each.ravel() for each in np.meshgrid(LAT, LON, indexing="ij"))
    lat = np.append(generator.uniform(60.1, 61.9, count).round(3), grid_lat)
    lon = np.append(generator.uniform(6.2, 10.8, count).round(3), grid_lon)
    is_place = np.arange(len(lat)) < count
    smooth = 1000 + 250 * ridges(lat, lon)
    real = np.where(is_place, np.maximum(smooth - 100 + 350 * relief(lat, lon), 5).round(), smooth)

    clear = (1 + np.tanh(_persistent(generator, 40, (len(hours), 1)))) / 2
    sun = -np.cos(2 * np.pi * (hours[:, None] - 2) / 24)
    lapse = LAPSE_RATE + 0.001 * _persistent(generator, 60, (len(hours), 1))
    air = 280 + 2 * airmass(lat, lon, _persistent(generator, 70, (len(hours), _WAVES)))
    air = air + (1 + 4 * clear) * sun
    cold_pool = 5 * clear * np.maximum(-sun, 0) * np.clip((smooth - real) / 450, 0, 1)
    own = generator.normal(0, 0.5, len(lat)) + 0.4 * _persistent(generator, 3, (len(hours), len(lat)))
    truth = air - lapse * real - cold_pool + is_place * own

    model = (air - lapse * smooth + 0.4 * (lon - 7))[:, ~is_place]
    shape = (len(hours[: leads[-1] + 1]), days, members + 1, _WAVES)
    errors = error(grid_lat, grid_lon, _persistent(generator, 20, shape)[leads]).swapaxes(0, 1)
    values = model[valid][:, :, None] + errors[:, :, :1] + 0.7 * errors[:, :, 1:]
    on_grid = (len(LAT), len(LON))
    forecasts = xr.Dataset(
        {
            "t2m": (
                ("init", "lead", "member", "lat", "lon"),
                values.reshape(*values.shape[:3], *on_grid).astype(np.float32),
                {"units": "K"},
            )
        },
        {
            "init": FIRST + 24 * HOUR * np.arange(days),
            "lead": (leads * HOUR).astype("timedelta64[ns]"),
            "member": np.arange(members),
            "lat": LAT,
            "lon": LON,
            "orography": (("lat", "lon"), smooth[~is_place].reshape(on_grid), {"units": "m"}),
        },
    )

    names = [f"{'Station' if number < stations else 'Site'} {number}" for number in range(count)]
    places = pd.DataFrame(
        {"station": names, "lat": lat[:count], "lon": lon[:count], "elevation": real[:count]}
    )
    observed = truth[::step, :stations] + generator.normal(0, 0.15, truth[::step, :stations].shape)
    reports = places.iloc[np.tile(np.arange(stations), len(observed))].reset_index(drop=True)
    reports.insert(0, "time", (FIRST + hours[::step] * HOUR).repeat(stations))
    reports["t2m (K)"] = observed.ravel().round(2)
    of_grid = truth[valid][..., count:].reshape(*valid.shape, *on_grid)
    return Uplands(forecasts, places, stations, truth[valid][..., :count], of_grid, reports)


def rivals(world, training_starts):
    """Return ``(start, lead, place)`` means of simple methods, each of which adds to the one before."""
    where = {axis: xr.DataArray(world.places[axis].to_numpy(), dims="place") for axis in ("lat", "lon")}
    grid = world.forecasts.reset_coords("orography")
    interpolated = grid.mean("member").interp(where)
    depths = interpolated["orography"].to_numpy() - world.places["elevation"].to_numpy()
    methods = {"interpolation": interpolated["t2m"].to_numpy()}
    methods["lapse rate"] = methods["interpolation"] + LAPSE_RATE * depths

    known = slice(world.station_count)
    valid = (grid["init"] + grid["lead"]).to_numpy()
    table = world.reports.pivot_table("t2m (K)", "time", "station")[world.stations["station"]]
    errors = (
        table.reindex(valid.ravel()).to_numpy().reshape(*valid.shape, -1) - methods["lapse rate"][..., known]
    )
    # A station gets its mean error at each lead. A site gets a regression of those on depth and position.
    own_bias = np.nanmean(errors[:training_starts], axis=0)
    positions = world.places[["lat", "lon"]].to_numpy()
    lie = np.column_stack([np.ones(len(depths)), np.maximum(depths, 0), np.minimum(depths, 0), positions])
    bias = (lie @ np.linalg.lstsq(lie[known], own_bias.T)[0]).T
    bias[:, known] = own_bias
    methods["regression"] = methods["lapse rate"] + bias

    # Then each lead is regressed on the errors at the cut-off: the neighbours', and a station's own.
    left = np.nan_to_num(errors - own_bias)
    now = int(np.searchsorted(grid["lead"].to_numpy(), CUT_OFF * HOUR))
    kilometres = np.linalg.norm((positions[:, None] - positions[known]) * [111, 54], axis=-1)
    weights = np.where(kilometres > 0, np.exp(-kilometres / 25), 0)
    around = left[:, now] @ (weights / weights.sum(axis=1, keepdims=True)).T
    step = np.zeros(world.truth.shape)
    for lead in range(step.shape[1]):
        later = left[:training_starts, lead].ravel()
        both = np.stack([around[:, known], left[:, now]], axis=-1)
        fitted = both[:training_starts].reshape(-1, 2)
        step[:, lead] = around * np.linalg.lstsq(fitted[:, :1], later)[0]
        step[:, lead, known] = both @ np.linalg.lstsq(fitted, later)[0]
    methods["last errors"] = methods["regression"] + step
    return methods


def column_means(world, values):
    """Return the means at the stations and at the other sites: to 3 h after the cut-off, and to the end."""
    hours = world.forecasts["lead"].to_numpy() / HOUR - CUT_OFF
    return np.array(
        [
            values[:, (hours > 0) & (hours <= last), places].mean()
            for places in (slice(world.station_count), slice(world.station_count, None))
            for last in (3, hours[-1])
        ]
    )


def scores(world, means, starts):
    """Return the RMSE in the columns of ``column_means``."""
    return np.sqrt(column_means(world, (means - world.truth[starts]) ** 2))
