"""Leads at another step: against exact curves, conservation, and curves that a user could draw."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.interpolate import CubicSpline

from forerun import read_forecasts
from forerun.errors import InputError
from forerun.formats.gridded.periods import LeadPeriod, Periods, stated_periods
from forerun.real.forecast import blocks
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.every import at_every
from forerun.real.forecast.history import mark_calibrated
from forerun.real.forecast.periods import is_total
from forerun.real.forecast.sun import Sun

SIX_HOURLY = np.arange(0, 49, 6)
HOURLY = np.arange(49)
EQUINOX = "2024-03-20"


def forecast(leads, **variables):
    """Return a forecast at stations on the equator at Greenwich, from ``(values, attributes)``."""
    arrays = {}
    for name, (values, attributes) in variables.items():
        values = np.asarray(values, np.float32)
        values = values[None, :, None, None] if values.ndim == 1 else values
        arrays[name] = (("init", "lead", "member", "station"), values, attributes)
    starts, _, members, stations = values.shape
    coordinates = {
        "init": pd.date_range(EQUINOX, periods=starts),
        "lead": pd.to_timedelta(leads, "h"),
        "member": np.arange(members),
        "station": [f"s{number}" for number in range(stations)],
        "lat": ("station", np.zeros(stations)),
        "lon": ("station", np.zeros(stations)),
    }
    return xr.Dataset(arrays, coordinates)


def over(how, begins, ends, units):
    by_lead = {
        float(end): LeadPeriod(float(begin), float(end)) for begin, end in zip(begins, ends, strict=True)
    }
    return {"units": units, "cell_methods": f"lead: {how}", **Periods(by_lead).to_attributes()}


def hourly(leads, name, values, attributes):
    return at_every(forecast(leads, **{name: (values, attributes)}), "1h")[name].squeeze()


def rmse(found, truth):
    return np.sqrt(np.nanmean((np.asarray(found) - truth) ** 2))


def test_the_sun_stands_where_the_almanac_has_it():
    # At the solstice it is over the tropic. On 3 November it crosses Greenwich 16.4 minutes before noon.
    starts = np.array(["2024-06-20", "2024-11-03"], "datetime64[ns]")
    minutes = np.arange(660, 780, 0.1)
    height = Sun(starts, np.array([[51.48, 0], [-15, 0]])).height(minutes / 60)
    assert np.degrees(np.arcsin(height[0].max())) == pytest.approx(90 - 51.48 + 23.44, abs=0.02)
    assert minutes[height[1].argmax()] == pytest.approx(720 - 16.4, abs=0.2)


@pytest.mark.parametrize("first", [0, 2, 4])
def test_the_daily_cycle_is_closer_than_a_spline(first):
    # Parton and Logan's (1981) day: a sine from sunrise, and an exponential fall from sunset.
    since_sunrise = (HOURLY + first - 6) % 24
    by_day = np.sin(np.pi * since_sunrise / 15.6)
    by_night = np.sin(np.pi * 12 / 15.6) * np.exp(-2.2 * (since_sunrise - 12) / 12)
    truth = 285 + 12 * np.where(since_sunrise <= 12, by_day, by_night) + 0.05 * HOURLY
    found = hourly(SIX_HOURLY + first, "t2m", truth[::6], {"units": "K"})
    assert rmse(found, truth) < rmse(CubicSpline(SIX_HOURLY, truth[::6])(HOURLY), truth)
    assert rmse(found, truth) < rmse(np.interp(HOURLY, SIX_HOURLY, truth[::6]), truth)


def test_a_real_forecast_is_closer_than_a_spline_or_a_harmonic_fit(samples):
    whole = read_forecasts(samples / "lasvegas/forecasts.nc")[["t2m"]].isel(init=slice(-100, None))
    truth = whole["t2m"].dropna("init").to_numpy()
    found = at_every(whole.dropna("init").isel(lead=slice(0, None, 6)), "1h")["t2m"]
    hours = np.arange(25)
    waves = np.column_stack([hours**0, np.cos(hours * np.pi / 12), np.sin(hours * np.pi / 12)])
    spline = CubicSpline(hours[::6], np.eye(5))(hours)
    harmonic = spline + (waves - spline @ waves[::6]) @ np.linalg.pinv(waves[::6])
    for weights in (spline, harmonic):
        assert rmse(found, truth) < rmse(np.einsum("tl,slmp->stmp", weights, truth[:, ::6]), truth)


def test_a_trend_on_irregular_leads_gets_no_cycle_and_one_flood_is_not_repeated():
    leads = np.array([0, 1, 2, 3, 6, 9, 12, 18, 24, 48])
    np.testing.assert_allclose(hourly(leads, "t2m", 280 + 0.25 * leads, {}), 280 + 0.25 * HOURLY, rtol=1e-6)
    flow = hourly(np.arange(0, 73, 6), "flow", [5, 5, 100, *[5] * 10], {})
    np.testing.assert_allclose(flow[24:], 5, rtol=1e-6)


def test_own_leads_keep_their_bits_and_limits_hold_between(generator):
    shape = (2, 9, 5, 3)
    temperature = generator.normal(285, 4, shape)
    given = forecast(
        SIX_HOURLY,
        t2m=(temperature, {"units": "K"}),
        d2m=(temperature - 273.15 - generator.uniform(-0.1, 1, shape), {"units": "degC"}),
        rh2m=(generator.uniform(60, 130, shape).clip(0, 100), {"units": "%"}),
        ws10=(generator.normal(1, 3, shape).clip(0), {"units": "m/s"}),
    )
    found = at_every(given, "1h")
    xr.testing.assert_identical(found.isel(lead=SIX_HOURLY), given)
    between = found.drop_isel(lead=SIX_HOURLY)
    assert (between["d2m"] <= between["t2m"] - 273.15 + 1e-4).all()
    assert found["rh2m"].max() == 100
    assert found["ws10"].min() == 0
    alone = {"init": [1], "member": [2], "station": [1]}
    xr.testing.assert_allclose(at_every(given.isel(alone), "1h"), found.isel(alone), rtol=1e-6)


def test_a_direction_turns_through_north():
    found = hourly([0, 4], "wind_direction", [340, 20], {"units": "degree"})
    np.testing.assert_allclose(found, [340, 350, 0, 10, 20], atol=1e-4)


def test_a_short_hole_is_bridged_and_a_long_one_stays():
    values = np.tile(SIX_HOURLY[None, :, None, None].astype(float), (1, 1, 4, 1))
    values[0, 2, 1] = values[0, 2:4, 2] = values[0, :, 3] = np.nan
    found = at_every(forecast(SIX_HOURLY, x=(values, {})), "1h")["x"].squeeze().to_numpy()
    in_long_hole = np.isin(HOURLY, np.arange(7, 24))
    expected = [HOURLY, HOURLY, np.where(in_long_hole, np.nan, HOURLY), np.nan * HOURLY]
    np.testing.assert_allclose(found.T, expected, atol=1e-5)


def test_calibrated_members_that_are_no_trajectories_keep_their_spread(generator):
    values = generator.normal(size=(1, 9, 200, 1))
    given = forecast(SIX_HOURLY, x=(values / values.std(axis=2, keepdims=True), {}))
    assert at_every(given, "1h")["x"].std("member").min() < 0.9
    mark_calibrated(given["x"])
    assert at_every(given, "1h")["x"].std("member").min() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("begins", "values"),
    [([0, 3, 6, 12], [3, 0, 12, 6]), ([0, 0, 6, 12], [3, 3, 12, 6])],
    ids=["steps", "mixed"],
)
def test_rain_is_conserved_and_a_dry_period_stays_dry(begins, values):
    ends = [3, 6, 12, 18]
    attributes = over("sum", begins, ends, "mm")
    found = hourly(ends, "tp", values, attributes)
    np.testing.assert_allclose(found, np.repeat([1, 0, 2, 1], [3, 3, 6, 6]))
    np.testing.assert_array_equal(stated_periods(found), np.column_stack([HOURLY[:18], HOURLY[1:19]]))
    coarser = at_every(forecast(ends, tp=(values, attributes)), "9h")
    np.testing.assert_allclose(coarser["tp"].squeeze(), [9, 12])


def test_a_total_stays_a_total_across_a_missing_lead():
    leads = [0, 6, 12, 18]
    found = hourly(leads, "tp", [0, 6, np.nan, 12], over("sum", [0] * 4, leads, "mm"))
    np.testing.assert_allclose(found, np.interp(HOURLY[:19], [0, 6, 18], [0, 6, 12]))
    assert is_total(found)


def test_radiation_is_conserved_and_follows_the_sun():
    ends = np.array([8, 16, 24])
    found = hourly(ends, "ssrd", [40, 700, 60], over("mean", ends - 8, ends, "W m-2")).to_numpy()
    np.testing.assert_allclose(found.reshape(3, 8).mean(axis=1), [40, 700, 60], rtol=1e-6)
    assert not found[:6].any()
    assert not found[19:].any()
    assert found.argmax() == 12  # the sun is highest at 12:07


def test_radiation_at_instants_is_zero_at_night():
    truth = 1000 * np.maximum(np.cos((HOURLY - 12.12) * np.pi / 12), 0) ** 1.15
    found = hourly(SIX_HOURLY[:-1] + 3, "ghi", truth[3::6], {"units": "W m-2"}).to_numpy()
    assert not found[truth[3:46] == 0].any()
    assert rmse(found, truth[3:46]) < rmse(np.interp(HOURLY, HOURLY[3::6], truth[3::6]), truth) / 3


def test_sunshine_fills_no_more_than_the_hour():
    found = hourly([24], "sund", [12 * 3600], over("sum", [0], [24], "s"))
    assert found.sum() == pytest.approx(12 * 3600)
    assert found.max() <= 3600


def test_a_gust_keeps_its_periods_maximum():
    given = forecast([6, 12], gust=([9, 20], over("maximum", [0, 6], [6, 12], "m/s")))
    assert at_every(given, "3h")["gust"].squeeze().to_numpy().tolist() == [9, 9, 20, 20]
    assert at_every(given, "12h")["gust"].item() == 20


def test_a_step_that_does_not_divide_the_leads():
    ends = SIX_HOURLY[1:3]
    found = at_every(forecast(ends, x=(ends, {}), tp=([6, 12], over("sum", ends - 6, ends, "mm"))), "4h")
    assert lead_hours(found).tolist() == [4, 8, 12]
    np.testing.assert_allclose(found["tp"].squeeze(), [4, 6, 8])
    np.testing.assert_allclose(found["x"].squeeze(), [np.nan, 8, 12])


@pytest.mark.parametrize("lazy", [None, {"station": 4}, {"lead": 2}])
def test_blocks_stay_small_and_change_nothing(monkeypatch, generator, lazy):
    values = generator.normal(285, 3, (2, 9, 3, 6))
    values[0, 3, :, :2] = np.nan
    given = forecast(SIX_HOURLY, t2m=(values, {"units": "K"}), d2m=(values[:, ::-1], {"units": "K"}))
    whole = at_every(given, "1h")
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 300)
    found = at_every(given.chunk(lazy) if lazy else given, "1h")
    assert all(np.prod(array.data.chunksize) <= 300 for array in found.values())
    xr.testing.assert_identical(found.compute(), whole)


@pytest.mark.parametrize(
    ("every", "cause"),
    [
        ("0h", "whole minutes"),
        ("1s", "whole minutes"),
        ("often", "not a duration"),
        ("1min", "14401 leads"),
        ("11d", "no lead"),
    ],
)
def test_a_bad_step_is_refused(every, cause):
    with pytest.raises(InputError, match=f"every.*{cause}"):
        at_every(forecast([0, 240], x=([1, 2], {})), every)


def test_moving_sums_cannot_be_shared_out():
    with pytest.raises(InputError, match="periods of tp overlap"):
        hourly([24, 30], "tp", [1, 2], over("sum", [0, 6], [24, 30], "mm"))
