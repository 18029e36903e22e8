"""A dated daily forecast covers the 24 h after its lead. Still no report after a cut-off may count."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from forerun import read_forecasts, read_observations, train, update

DAYS = pd.date_range("2024-01-01", periods=64)
STARTS = DAYS[:-4]
HOUR = pd.Timedelta("1h")
TRUTH = 10 + 3 * np.random.default_rng(0).standard_normal(len(DAYS))


@pytest.fixture(scope="module")
def forecasts(tmp_path_factory):
    noise = np.random.default_rng(1)
    rows = [
        (f"{start:%Y-%m-%d}", f"{DAYS[number + day]:%Y-%m-%d}", member, TRUTH[number + day] + noise.normal(1))
        for number, start in enumerate(STARTS)
        for day in range(4)
        for member in range(4)
    ]
    path = tmp_path_factory.mktemp("dated") / "fc.csv"
    pd.DataFrame(rows, columns=["init", "time", "member", "t2m_mean (degC)"]).to_csv(path, index=False)
    return read_forecasts(path)


def reports(kind, warmer_after):
    """Return daily or hourly reports, of which those that end after some time are 1 K warmer."""
    if kind == "dates":
        times = DAYS.strftime("%Y-%m-%d")
        values = TRUTH + (warmer_after < DAYS + 24 * HOUR)
    else:
        times = pd.date_range(DAYS[0] + HOUR, periods=24 * len(DAYS), freq="h")
        values = np.repeat(TRUTH, 24) + np.sin(np.arange(len(times))) + (times > warmer_after)
    return read_observations(pd.DataFrame({"time": times, "t2m_mean (degC)": values}))


def are_equal(one, other):
    return xr.Dataset(one.data_vars).equals(xr.Dataset(other.data_vars))


@pytest.mark.parametrize("kind", ["dates", "hours"])
def test_an_update_reads_no_later_report(forecasts, kind):
    cutoff = STARTS[-1] + 36 * HOUR
    plain, late, early = (
        update(forecasts.isel(init=[-1]), reports(kind, time), after="36h").compute()
        for time in (DAYS[-1] + 48 * HOUR, cutoff, cutoff - 24 * HOUR)
    )
    assert are_equal(plain, late)
    assert not are_equal(plain, early)


@pytest.mark.parametrize("kind", ["dates", "hours"])
def test_a_training_reads_no_later_report(forecasts, kind):
    until = DAYS[50] + 12 * HOUR
    plain, late, early = (
        train(forecasts, reports(kind, time), until=until)
        for time in (DAYS[-1] + 48 * HOUR, until, until - 24 * HOUR)
    )
    assert are_equal(plain, late)
    assert not are_equal(plain, early)
