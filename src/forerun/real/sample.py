"""A simulated archive in the form of a real one, for trying the commands without any data."""

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Array
from forerun.models.barotropic import Barotropic
from forerun.streams import stream
from forerun.units import DAY, HOUR

_FIRST_START = np.datetime64("2024-01-01T00:00", "ns")
_LEADS = np.arange(0, 49, 6)
_STATIONS = 60
_OBSERVATION_ERROR, _BIAS = 2.0, 8.0


def _height(model: Barotropic, vorticity: Array) -> Array:
    """Return ``(..., y, x)`` heights in geostrophic balance with the flow: f ψ / g, about 5,500 m."""
    wavenumbers = 2 * np.pi * np.fft.fftfreq(model.points, model.spacing)
    squares = wavenumbers[:, None] ** 2 + wavenumbers**2
    squares[0, 0] = np.inf
    spectrum = np.fft.fft2(vorticity.reshape(*vorticity.shape[:-1], model.points, model.points))
    return np.asarray(5500 + 1e-4 / 9.81 * np.fft.ifft2(-spectrum / squares).real)


def make_sample(days: int = 40, members: int = 16, seed: int = 0) -> tuple[xr.Dataset, pd.DataFrame]:
    """Return daily ensemble forecasts of a height field, and six-hourly reports from 60 stations.

    The truth is a run of the barotropic model, laid over Europe. The forecasts come from its imperfect twin,
    start from a flawed analysis, and have a bias and too little spread, as real ones do.
    """
    generator, model = stream(seed, "sample"), Barotropic()
    first = model.initial_state(generator)[None]
    hours = 6 * np.arange(4 * (days + 2))
    run = model.forecast(first, [*(DAY * np.arange(60, 160)), *(160 * DAY + HOUR * hours)])[:, 0]
    climate, truth = run[:100], run[100:]
    anomalies = climate - climate.mean(axis=0)
    forecast_model, forecasts = Barotropic(relax_to="first_column"), []
    for day in range(days):
        errors = (
            generator.standard_normal((1 + members, len(anomalies))) @ anomalies / np.sqrt(len(anomalies))
        )
        states = truth[4 * day] + 0.2 * errors[0] + 0.15 * errors[1:]
        forecasts.append(_height(model, forecast_model.forecast(states, list(HOUR * _LEADS))) + _BIAS)
    lat, lon = 36 + 0.9 * np.arange(model.points), -12 + 1.4 * np.arange(model.points)
    ensemble = xr.DataArray(
        np.array(forecasts, dtype=np.float32),
        {
            "init": _FIRST_START + np.arange(days) * np.timedelta64(1, "D"),
            "lead": (_LEADS * np.timedelta64(1, "h")).astype("timedelta64[ns]"),
            "member": np.arange(members) + 1,
            "lat": lat.round(1),
            "lon": lon.round(1),
        },
        attrs={"standard_name": "geopotential_height", "units": "m"},
    )
    row, column = np.divmod(generator.choice(model.points**2, _STATIONS, replace=False), model.points)
    values = _height(model, truth)[:, row, column]
    times = _FIRST_START + hours * np.timedelta64(1, "h")
    observations = pd.DataFrame(
        {
            "time": np.repeat(np.datetime_as_string(times, unit="m", timezone="UTC"), _STATIONS),
            "station": np.tile([f"S{number:02}" for number in range(1, _STATIONS + 1)], len(times)),
            "lat": np.tile(lat[row].round(1), len(times)),
            "lon": np.tile(lon[column].round(1), len(times)),
            "height (m)": (values + generator.normal(0, _OBSERVATION_ERROR, values.shape)).round(1).ravel(),
        }
    )
    return xr.Dataset({"height": ensemble}, attrs={"source": "simulated by Forerun"}), observations
