"""Observed quantities that a forecast lacks, and bounds, on made-up farms and towns."""

import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from archives import command, ensemble
from rains import score, table_of

import forerun
from forerun import ForerunError, TableOptions, calibrate, read_observations, update
from forerun.real.forecast import blocks
from forerun.real.mos.prepared import prepared
from forerun.real.train import describe_trained, train_mos, train_update

HOURS = np.arange(3, 25, 3)
FARMS = {"North": 50.0, "Ridge": 12.0, "Bay": 200.0}
CAPACITIES = np.array(list(FARMS.values()))


@pytest.fixture(autouse=True)
def notes(caplog):
    caplog.set_level(logging.INFO, "forerun")


def weather(seed, starts, mean, deviation, error, members=10):
    """Return ``(start, lead, member, station)`` values, and a truth that is like any of the members."""
    generator = np.random.default_rng(seed)
    in_time = np.linalg.cholesky(np.exp(-np.abs(HOURS[:, None] - HOURS) / 12))
    draws = (in_time @ generator.standard_normal((starts, members + 2, len(HOURS), 3))).swapaxes(1, 2)
    values = mean + deviation * draws[:, :, :1] + error * draws[:, :, 1:]
    return values[:, :, 1:], values[:, :, 0]


def labelled(values, name, units):
    return ensemble(values, HOURS, name, units, station=list(FARMS))


def power_of(speed):
    """Turbines start at 3 m/s, reach their capacity at 12, and cut out from 20."""
    return CAPACITIES * np.clip((speed - 3) / 9, 0, 1) ** 2 * np.clip((22 - speed) / 2, 0, 1)


def farms(seed, starts):
    """Return a wind's components beside an idle variable, the power that its speed gives, and the truth."""
    u, true_u = weather(seed, starts, 6, 7, 1.2)
    v, true_v = weather(seed + 100, starts, 0, 7, 1.2)
    idle, _ = weather(seed + 200, starts, 280, 5, 1)
    forecasts = xr.merge([labelled(u, "u100", "m/s"), labelled(v, "v100", "m/s"), labelled(idle, "t2m", "K")])
    flawless = labelled(power_of(np.hypot(u, v)), "power", "MW")
    return forecasts, flawless, power_of(np.hypot(true_u, true_v))


@pytest.fixture(scope="module")
def wind():
    forecasts, _, truth = farms(1, 120)
    return train_mos(forecasts, table_of(forecasts, truth, "power (MW)"), target="power"), *farms(2, 60)


def words(trained):
    return " ".join(part.words for part in describe_trained(trained))


def assert_within(power, highest):
    assert power.min() == 0
    np.testing.assert_allclose(power.max(["init", "lead", "member"]), highest)


def test_power_follows_the_speed_as_well_as_by_the_true_curve(wind):
    trained, forecasts, flawless, truth = wind
    assert "curves of the speed of u100 and v100, which" in words(trained)
    calibrated = calibrate(forecasts, trained)["power"]
    assert calibrated.attrs["units"] == "MW"
    assert_within(calibrated, CAPACITIES)
    for farm in range(3):
        found, best = (each.isel(station=[farm]) for each in (calibrated.to_dataset(), flawless))
        assert score(found, truth[..., [farm]]) < 1.05 * score(best, truth[..., [farm]])


def test_each_member_follows_its_own_wind_better_than_by_the_method_of_bins(wind):
    trained, forecasts, flawless, _ = wind
    archive, _, observed = farms(1, 120)
    bins = np.hypot(archive["u100"], archive["v100"]).mean("member").to_numpy().round().ravel()
    curve = pd.Series((observed / CAPACITIES).ravel()).groupby(bins).mean()
    speed = np.hypot(forecasts["u100"], forecasts["v100"]).to_numpy()
    true = flawless["power"].to_numpy() / CAPACITIES
    made = prepared(forecasts, trained)["power"].to_numpy() / CAPACITIES
    by_bins = np.interp(speed, curve.index, curve)
    for cases in (speed < 18, speed >= 18):  # The second are around the cut-out.
        assert np.abs(made - true)[cases].mean() < np.abs(by_bins - true)[cases].mean()


def test_a_target_is_made_once_whatever_the_blocks(wind, monkeypatch):
    trained, forecasts, _, truth = wind
    table = table_of(forecasts, truth, "power (MW)")
    forecasts = forecasts.isel(init=slice(3))
    made = prepared(forecasts, trained)
    xr.testing.assert_identical(prepared(made, trained), made)
    at_once = update(forecasts, table, trained=trained, after="6h")
    in_turn = update(calibrate(forecasts, trained), table, trained=trained, after="6h")
    xr.testing.assert_allclose(at_once, in_turn, atol=1e-3)
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 200)
    xr.testing.assert_identical(prepared(forecasts, trained).compute(), made)


def test_a_farm_of_unknown_size_gets_no_power(wind, caplog):
    trained, forecasts, *_ = wind
    calibrated = calibrate(forecasts.assign_coords(station=["North", "New", "Bay"]), trained)
    assert calibrated["power"].isnull().all(["init", "lead", "member"]).to_numpy().tolist() == [0, 1, 0]
    assert "get none, since their size is unknown" in caplog.text


def test_demand_follows_a_single_temperature_and_the_calendar():
    def towns(seed, starts):
        temperature, truth = weather(seed, starts, 288, 8, 1, members=1)
        forecasts = labelled(temperature, "t2m", "K")
        times = forecasts["init"] + forecasts["lead"]
        habits = (0.3 * np.sin(times.dt.hour * np.pi / 12) - 0.3 * (times.dt.weekday > 4)).to_numpy()

        def demand(temperature):
            return CAPACITIES * (1 + np.abs(temperature - 290) / 20 + habits[..., None])

        return forecasts, demand(temperature[:, :, 0]), demand(truth)

    forecasts, _, truth = towns(1, 120)
    truth[5, 2, 0] = 99999  # a code for a missing value
    trained = train_mos(forecasts, table_of(forecasts, truth, "demand"), target=["demand"])
    forecasts, best, truth = towns(2, 60)
    found = calibrate(forecasts, trained)["demand"]
    error = np.std(found.mean("member").to_numpy() - truth, axis=(0, 1))
    assert (error < 1.1 * np.std(best - truth, axis=(0, 1))).all()
    np.testing.assert_allclose(np.sqrt(found.var("member").mean(["init", "lead"])), error, rtol=0.2)


def test_solar_power_follows_a_total_of_radiation_and_is_zero_at_night():
    sun = np.maximum(np.sin((HOURS - 7.5) * np.pi / 12), 0)[:, None]
    tilt = (1.3 - HOURS / 24)[:, None]  # The panels face east.

    def panels(seed, starts):
        clear, truth = (np.clip(each, 0.05, 1) for each in weather(seed, starts, 0.6, 0.25, 0.1))
        total = (900 * 3 * 3600 * sun[:, None] * clear).cumsum(axis=1)
        flawless = labelled(CAPACITIES * (sun * tilt)[:, None] * clear, "pv", "MW")
        return labelled(total, "ssrd", "J m-2"), flawless, CAPACITIES * sun * tilt * truth

    forecasts, _, truth = panels(1, 80)
    trained = train_mos(forecasts, table_of(forecasts, truth, "pv (MW)"), target="pv")
    forecasts, flawless, truth = panels(2, 20)
    assert score(calibrate(forecasts, trained)[["pv"]], truth) < 1.05 * score(flawless, truth)
    updated = update(forecasts, table_of(forecasts, truth, "pv (MW)"), trained=trained, after="12h")
    assert (updated["pv"].isel(lead=sun[:, 0] == 0) == 0).all()


def test_a_grid_gets_one_curve_if_its_sites_are_alike(caplog):
    speed, truth = weather(1, 40, 9, 4, 1)
    grid = ensemble(np.stack([speed, speed], -1), HOURS, "ws100", "m/s", lat=[50.0, 51, 52], lon=[7.0, 8])
    table = table_of(labelled(speed, "ws100", "m/s"), power_of(truth), "power")
    table = table.assign(lat=np.tile([50.0, 51, 52], len(table) // 3), lon=7.0)
    trained = train_mos(grid, table, target="power")
    assert "the sites of power differ too much" in caplog.text
    assert prepared(grid, trained)["power"].isnull().all()
    at_farms = calibrate(grid, trained, at=pd.DataFrame({"station": list(FARMS)}))["power"]
    assert np.abs(at_farms.mean("member") - power_of(speed).mean(axis=2)).mean() < 0.1 * np.mean(CAPACITIES)
    table["power"] /= table["station"].map(FARMS)
    made = prepared(grid, train_mos(grid, table, target="power"))["power"]
    assert np.abs(made.isel(lon=1) - power_of(speed) / CAPACITIES).mean() < 0.04


def test_a_target_that_cannot_be_made_is_refused(wind):
    trained, forecasts, flawless, truth = wind
    table = table_of(forecasts, truth, "power (MW)")
    for work, message in [
        (lambda: train_mos(forecasts, table), "To predict one from the forecasts, give target='NAME'"),
        (lambda: train_mos(forecasts, table, target="powr"), "'powr' is no column.*power"),
        (lambda: train_mos(flawless, table, target="power"), "is a variable of the forecasts"),
        (lambda: train_mos(forecasts.isel(init=slice(5)), table, target="power"), "a target needs 10"),
        (lambda: train_update(forecasts, table, trained, target="load"), "to the training of MOS too"),
        (lambda: calibrate(flawless, trained), "these forecasts have their own"),
        (
            lambda: calibrate(forecasts.assign(u100=forecasts["u100"].assign_attrs(units="kt")), trained),
            "kt|knot",
        ),
    ]:
        with pytest.raises(ForerunError, match=message):
            work()


def biased_power(seed, starts):
    speed, truth = weather(seed, starts, 8, 3.5, 1.5)
    mean = speed.mean(axis=2, keepdims=True)
    forecasts = labelled(power_of(mean + 1 + (speed - mean) / 2), "power", "MW")
    return forecasts, table_of(forecasts, power_of(truth), "power (MW)"), power_of(truth)


def test_farms_of_any_size_gain_and_keep_the_bounds_that_they_show():
    trained = train_mos(*biased_power(1, 80)[:2])
    forecasts, table, truth = biased_power(2, 40)
    calibrated = calibrate(forecasts, trained)
    for result in (calibrated, calibrate(forecasts, trained, table)):
        assert_within(result["power"], CAPACITIES)
        for farm in range(3):
            found, raw = (
                score(each.isel(station=[farm]), truth[..., [farm]]) for each in (result, forecasts)
            )
            assert found < 0.9 * raw
    for start in (forecasts, calibrated):
        assert_within(update(start, table, trained=trained, after="6h")["power"], CAPACITIES)


def test_the_update_keeps_the_bounds_of_a_training_that_stored_them_in_its_mos_alone():
    forecasts, table, _ = biased_power(1, 30)
    forecasts = (forecasts["power"] / CAPACITIES).drop_attrs().to_dataset(name="cf")
    table = table.assign(cf=table["power (MW)"] / table["station"].map(FARMS))
    trained = train_mos(forecasts, table)
    trained = trained.drop_vars([name for name in trained if "bounds_" in name or name == "cf_bounds"])
    assert_within(update(forecasts, table, trained=trained, after="6h")["cf"], 1)


def test_stated_bounds_hold_after_both_commands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    forecasts, table, _ = biased_power(1, 14)
    forecasts.to_netcdf("f.nc")
    table[table["station"] != "Ridge"].to_csv("o.csv", index=False)
    (tmp_path / "s.csv").write_text("station,power_max (kW)\nNorth,49000\nRidge,11000\nBay,\n")
    stated = ["--stations", "s.csv", "--bounds", "power=0,195"]
    command("train", "f.nc", "o.csv", *stated, "--after", "6h", "-o", "t.zarr")
    command("calibrate", "f.nc", "--trained", "t.zarr", "-o", "c.nc")
    command("update", "c.nc", "o.csv", "--trained", "t.zarr", "--after", "6h", "-o", "u.nc")
    for path in ("c.nc", "u.nc"):
        assert_within(forerun.read_forecasts(path)["power"], [49, 11, 195])
    with pytest.raises(ForerunError, match="give two numbers with a comma between"):
        command("train", "f.nc", "o.csv", "--bounds", "power=50", "-o", "x.nc")


def test_a_list_of_stations_bounds_an_untrained_update(tmp_path):
    forecasts, table, _ = biased_power(1, 10)
    listed = pd.DataFrame({"station": list(FARMS), "lat": [50, 51, 52], "lon": 8, "power_max": CAPACITIES})
    listed.to_csv(tmp_path / "s.csv", index=False)
    table = read_observations(table, TableOptions(stations=tmp_path / "s.csv"))
    highest = update(forecasts, table, after="6h")["power"].max(["init", "lead", "member"])
    np.testing.assert_array_equal(highest, CAPACITIES)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"powr": (0, 1)}, "names 'powr', which is no variable"),
        ({"power": (5, 1)}, "give the lowest first"),
        ({"power": 5}, "must be two numbers"),
        ({"power": (0, 0.01)}, "of the observations lie beyond the stated bounds: give them in MW"),
    ],
)
def test_bounds_that_cannot_hold_are_refused(bounds, message):
    with pytest.raises(ForerunError, match=message):
        train_mos(*biased_power(1, 12)[:2], bounds=bounds)


def test_an_infinite_bound_frees_a_side():
    forecasts, table, _ = biased_power(1, 30)
    assert (
        calibrate(forecasts, train_mos(forecasts, table, bounds={"power": (-np.inf, None)}))["power"].min()
        < 0
    )
