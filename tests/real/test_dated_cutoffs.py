"""A dated daily forecast covers the 24 h after its lead. Still no report after a cut-off may count."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from forerun import calibrate, read_forecasts, read_observations, train, update

DAYS = pd.date_range("2024-01-01", periods=64)
STARTS = DAYS[:-4]
HOUR = pd.Timedelta("1h")
UNTIL = DAYS[50] + 12 * HOUR
NEVER = DAYS[-1] + 48 * HOUR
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


@pytest.fixture(scope="module")
def trained(forecasts):
    return train(forecasts, reports("dates", NEVER), until=UNTIL)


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
        for time in (NEVER, cutoff, cutoff - 24 * HOUR)
    )
    assert are_equal(plain, late)
    assert not are_equal(plain, early)


def test_a_training_reads_no_later_report(forecasts, trained):
    assert are_equal(trained, train(forecasts, reports("dates", UNTIL), until=UNTIL))
    assert not are_equal(trained, train(forecasts, reports("dates", UNTIL - 24 * HOUR), until=UNTIL))


def test_no_start_of_a_trained_update_reads_a_report_after_its_own_cutoff(forecasts, trained):
    start = STARTS[-4]
    plain, late = (
        update(forecasts, reports("dates", time), trained=trained, after="36h").sel(init=[start]).compute()
        for time in (NEVER, start + 36 * HOUR)
    )
    assert are_equal(plain, late)


def test_mos_keeps_learning_only_from_days_that_have_ended(forecasts, trained):
    start = STARTS[-3]
    plain, late, early = (
        calibrate(forecasts, trained, observations=reports("dates", time)).sel(init=[start]).compute()
        for time in (NEVER, start, start - 72 * HOUR)
    )
    assert are_equal(plain, late)
    assert not are_equal(plain, early)
