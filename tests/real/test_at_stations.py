"""The regression at sites, and reports between a model's steps, where the errors' law is known."""

import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from archives import HOUR, START, ensemble

import forerun
from forerun import UpdateOptions, calibrate, train, update
from forerun.observing.quality.background import borne_out
from forerun.preemptive.blended import trials

LEADS = np.arange(0, 19, 6)
STATIONS = ["a", "b", "c", "d"]
TRAINING_DAYS = 70
DAYS = 130
# The error is the sum of a fast part of variance 1, and of a bias that drifts and differs by the hour.
MEMORY = 6.0


def drifting(generator, count, memory, width):
    series = generator.standard_normal((count, width))
    kept = np.exp(-1 / memory)
    for step in range(1, count):
        series[step] = kept * series[step - 1] + np.sqrt(1 - kept**2) * series[step]
    return series


@pytest.fixture(scope="module")
def world():
    """Return 6-hourly forecasts from daily starts, hourly reports, and the (day, hour, station) truth."""
    generator = np.random.default_rng(0)
    model = 285 + generator.normal(0, 3, (DAYS, 1, 4)) + 5 * np.sin(np.arange(24)[:, None] * np.pi / 12)
    bias = drifting(generator, DAYS, 12, 4)[:, None] * 1.5 * np.cos(np.arange(24)[:, None] * np.pi / 12)
    truth = model + bias + drifting(generator, 24 * DAYS, MEMORY, 4).reshape(DAYS, 24, 4)
    members = model[:, LEADS, None] + 0.3 * generator.standard_normal((DAYS, len(LEADS), 15, 4))
    times = START + np.arange(24 * DAYS) * HOUR
    table = pd.DataFrame({"time": times.repeat(4), "station": STATIONS * len(times), "t2m": truth.ravel()})
    return ensemble(members, LEADS, station=STATIONS), table, truth


@pytest.fixture(scope="module")
def trained(world, tmp_path_factory):
    forecasts, table, _ = world
    path = tmp_path_factory.mktemp("sites") / "trained.zarr"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(trials, "_PAIRS", 5e5)
        forerun.write_trained(path, train(forecasts, table, until=START + 24 * TRAINING_DAYS * HOUR))
    return forerun.read_trained(path)


def unseen(forecasts):
    return forecasts.isel(init=slice(TRAINING_DAYS + 1, None))


def scores_at_12(updated, truth):
    """Return the RMSE, the spread and the coverage of the 90% interval."""
    members = updated["t2m"].to_numpy()[:, 2]
    errors = members.mean(axis=1) - truth[-len(members) :, 12]
    spread = members.std(axis=1, ddof=1)
    return np.sqrt(np.mean(errors**2)), np.sqrt(np.mean(spread**2)), np.mean(np.abs(errors) < 1.645 * spread)


def test_each_fresher_report_between_the_steps_helps_and_the_intervals_hold(world, trained):
    forecasts, table, truth = world
    found = [
        scores_at_12(update(unseen(forecasts), table, trained=trained, after=after, past=forecasts), truth)
        for after in ("6h", "9h", "11h")
    ]
    rmse, _, coverage = np.transpose(found)
    assert rmse[0] > rmse[1] > rmse[2]
    # Whoever knew the bias would still be left with the fast part's change in an hour.
    assert rmse[2] < 1.15 * np.sqrt(1 - np.exp(-2 / MEMORY))
    np.testing.assert_allclose(coverage, 0.9, atol=3 * np.sqrt(0.09 / 236))


def test_earlier_days_help_and_without_them_the_spread_widens_and_a_note_says_so(world, trained, caplog):
    forecasts, table, truth = world
    caplog.set_level(logging.INFO, "forerun")
    with_past = update(unseen(forecasts), table, trained=trained, after="6h", past=forecasts)
    assert "no earlier starts" not in caplog.text
    # Each start's reports are all that it gets, if the starts are a day and a minute apart.
    minutes = np.arange(DAYS) * np.timedelta64(1, "m")
    apart = unseen(forecasts.assign_coords(init=forecasts["init"] + minutes))
    alone = update(apart, table.assign(time=table["time"] + minutes.repeat(96)), trained=trained, after="6h")
    assert "59 of 59 starts have no earlier starts" in caplog.text
    caplog.clear()
    update(forecasts.isel(init=[100]), table[100 * 96 :], trained=trained, after="6h", past=forecasts)
    assert "1 of 1 starts have no earlier starts" in caplog.text
    error, spread, _ = scores_at_12(with_past, truth)
    error_alone, spread_alone, _ = scores_at_12(alone, truth)
    assert error < error_alone
    assert spread < spread_alone


def test_a_start_depends_on_no_later_run_or_report_and_not_on_how_it_is_called(world, trained):
    forecasts, table, _ = world
    whole = update(forecasts, table, trained=trained, after="8h").isel(init=[100])
    known = table[table["time"] <= START + (2400 + 8) * HOUR]
    today = forecasts.isel(init=[100])
    earlier = forecasts.isel(init=slice(100))
    for past in (earlier, calibrate(earlier, trained)):
        xr.testing.assert_equal(update(today, known, trained=trained, past=past), whole)


def test_a_missing_report_costs_little_and_a_silent_or_new_station_is_served(world, trained):
    forecasts, table, truth = world
    gappy = table[table["time"].dt.hour != 9]
    error_at = {
        name: scores_at_12(
            update(unseen(forecasts), each, trained=trained, after=after, past=forecasts), truth
        )[0]
        for name, each, after in (("gappy", gappy, "11h"), ("whole", table, "11h"), ("older", table, "10h"))
    }
    assert error_at["gappy"] < (error_at["whole"] + error_at["older"]) / 2

    today = forecasts.isel(init=[100]).assign_coords(station=["new", "b", "c", "d"])
    reports = table[table["station"] != "d"].replace({"a": "new"})
    moved = update(today, reports, trained=trained, after="6h")["t2m"] != calibrate(today, trained)["t2m"]
    assert moved.any(["init", "lead", "member"]).to_numpy().tolist() == [True, True, True, False]


@pytest.mark.parametrize("is_trained", [True, False])
def test_reports_every_minute_make_it_no_surer_than_hourly_ones(world, trained, is_trained):
    forecasts, table, _ = world
    today = forecasts.isel(init=[100])
    hourly = table.iloc[100 * 96 : 100 * 96 + 4 * 10]
    wide = hourly.pivot(index="time", columns="station", values="t2m").resample("1min").interpolate()
    every_minute = wide.stack().rename("t2m").reset_index()
    spreads = [
        update(today, each, trained=trained if is_trained else None)["t2m"].std("member")[0, 2]
        for each in (hourly, every_minute)
    ]
    np.testing.assert_allclose(spreads[1], spreads[0], rtol=0.01)


def test_settings_of_ones_own_replace_the_regression(world, trained, caplog):
    forecasts, table, _ = world
    caplog.set_level(logging.INFO, "forerun")
    today = forecasts.isel(init=[100])
    still = update(today, table, trained=trained, after="6h", options=UpdateOptions(damping=0))
    xr.testing.assert_equal(still, calibrate(today, trained))
    assert "its regression at sites is not used, since settings of your own" in caplog.text


def test_a_bust_is_learned_from_and_corrected_but_a_spike_is_dropped(monkeypatch, caplog):
    """The river is steady. On a tenth of the days the model has a flood, from its first lead on."""
    monkeypatch.setattr(trials, "_PAIRS", 3e5)
    caplog.set_level(logging.INFO, "forerun")
    generator = np.random.default_rng(0)
    flow = 5 + 0.3 * drifting(generator, 60 * 24, 100, 1).reshape(60, 24)
    model = flow[:, :7] + generator.normal(0, 0.3, (60, 1))
    model[5::10] += generator.uniform(100, 300, (6, 1)) * (1 + np.arange(7) / 3)
    forecasts = ensemble(model[..., None], range(7), "flow", "m3 s-1")
    table = pd.DataFrame({"time": START + np.arange(flow.size) * HOUR, "flow": flow.ravel()})
    table.loc[24 * 8 + 3, "flow"] = 900
    trained = train(forecasts, table, until=START + 24 * 50 * HOUR)
    assert "dropped 1 (1 too far from the forecast)" in caplog.text
    updated = update(forecasts.isel(init=[55]), table, trained=trained, after="3h")
    np.testing.assert_allclose(updated["flow"].mean("member")[0, 4:], flow[55, 4:7], atol=1)


def test_a_series_bears_out_a_flood_that_grows_but_not_a_sensor_that_jumps():
    flood = np.array([1.0, 9, 14, 22, 35, 28, 20, 14])
    stuck = np.array([1.0, 2, 30, 31, 30, 30, 31, 2])
    values = np.column_stack([flood, stuck]).ravel()
    kept = borne_out(
        values,
        hours=np.arange(8.0).repeat(2),
        site=np.tile([0, 1], 8),
        departures=values,
        trusted=values < 10,
    )
    assert kept[0::2].all()
    assert kept[1::2].tolist() == (stuck < 10).tolist()


def test_means_over_periods_have_the_regression_too_whichever_starts_go_with_them(world, monkeypatch, caplog):
    monkeypatch.setattr(trials, "_PAIRS", 3e5)
    caplog.set_level(logging.INFO, "forerun")
    forecasts, table, _ = world
    means = forecasts.isel(init=slice(25), lead=slice(1, None)).copy()
    means["t2m"].attrs["cell_methods"] = "time: mean (interval: 6 h)"
    hourly = table.rename(columns={"t2m": "t2m_1h"})
    trained = train(means.isel(init=slice(20)), hourly)
    whole = update(means, hourly, trained=trained, after="6h").isel(init=[24])
    caplog.clear()
    alone = update(means.isel(init=[24]), hourly, trained=trained, after="6h", past=means)
    assert "the regression at sites corrects 4" in caplog.text
    xr.testing.assert_equal(alone, whole)
