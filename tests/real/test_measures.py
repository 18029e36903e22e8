"""Shares, snow, running means and frequent reports. The advice of each refusal is followed."""

import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from archives import HOUR, START, ensemble
from hypothesis import given, settings
from hypothesis import strategies as st

from forerun import ForerunError, TableOptions, read_observations, train, update, verify
from forerun.formats.gridded.periods import LeadPeriod, Periods
from forerun.real.forecast.quantities import quantity_of
from forerun.real.forecast.running_means import RunningMean, as_running_means

LEADS = np.arange(6, 49, 6)
SHARES = np.array([1, 0.5, 0, 0, 0.5, 1, 1, 0.5])
SNOW = np.array([3, 0, 0, 8, 12, 0, 1, 0.0])  # mm of water


def forecast(means, name, units, leads=LEADS, **attrs):
    found = ensemble(np.outer(means, [0.9, 1, 1.1])[None], leads, name, units)
    found[name].attrs |= attrs
    return found


def frame(header, values, leads=LEADS):
    return pd.DataFrame({"time": START + leads * HOUR, header: values})


def largest_bias(forecasts, table):
    scores = verify(forecasts, table).query("metric == 'bias'")
    assert scores["n"].sum() == len(LEADS)
    return scores["value"].abs().max()


def advice(forecasts, table):
    """Return the options that a refusal advises."""
    with pytest.raises(ForerunError) as refusal:
        verify(forecasts, table)
    found = pd.Series([str(refusal.value)]).str.findall(r"TableOptions\(\w+=\{.*?\}\)")[0]
    return [eval(each, {"TableOptions": TableOptions}) for each in found]


@pytest.mark.parametrize(
    ("name", "units", "whole", "header", "observed_whole"),
    [
        ("tcc", "%", 100, "cloud cover", 10),
        ("tcc", "(0 - 1)", 1, "cloud cover", 8),
        ("clt", "1", 1, "cloud cover", 100),
        ("lcc", "%", 100, "lcc", 1),
        ("r2", "%", 100, "relative humidity", 1),
    ],
)
def test_shares_in_other_units(name, units, whole, header, observed_whole):
    forecasts = forecast(whole * SHARES, name, units)
    table = frame(header, observed_whole * SHARES)
    (options,) = advice(forecasts, table)
    assert largest_bias(forecasts, read_observations(table, options)) < 1e-5 * whole


def test_a_clear_sky_that_was_forecast_as_cloudy_is_scored():
    assert largest_bias(forecast(np.full(8, 70), "tcc", "%"), frame("tcc", [0, 0, 0, 0, 5, 0, 0, 0])) > 60


@pytest.mark.parametrize(
    ("name", "units", "attrs", "factor", "header", "observed_factor"),
    [
        ("sd", "kg m-2", {"long_name": "Snow depth"}, 1, "snow depth (m)", 0.01),
        (
            "snowfall",
            "mm",
            {"standard_name": "lwe_thickness_of_snowfall_amount"},
            1,
            "snowfall (in)",
            1 / 2.54,
        ),
        ("snowfall", "kg m-2", {}, 1, "snowfall (mm)", 10),
        ("snow", "m", {"standard_name": "surface_snow_thickness"}, 0.01, "snow (kg/m2)", 1),
    ],
)
def test_snow_is_not_its_water(name, units, attrs, factor, header, observed_factor):
    forecasts = forecast(factor * SNOW, name, units, **attrs)
    table = frame(header, observed_factor * SNOW)
    by_density, _ = advice(forecasts, table)
    assert largest_bias(forecasts, read_observations(table, by_density)) < 1e-4 * factor


def test_snow_of_one_measure_is_converted():
    assert (
        largest_bias(forecast(SNOW / 100, "sde", "m", long_name="Snow depth"), frame("snow depth (cm)", SNOW))
        < 1e-6
    )
    water = forecast(SNOW, "snowfall", "kg m-2")
    assert largest_bias(water, frame("snowfall (mm)", SNOW)) < 1e-5
    _, as_water = advice(water, frame("snowfall (cm)", SNOW / 10))
    assert largest_bias(water, read_observations(frame("snowfall (cm)", SNOW / 10), as_water)) < 1e-5


def test_advice_on_units_names_the_tables_own_column():
    forecasts = forecast(np.full(8, 8.0), "si10", "m/s")
    for header in ("Wind speed", "Wind speed (kg)"):
        table = frame(header, np.full(8, 8 * 3.6))
        (options,) = advice(forecasts, table)
        filled_in = TableOptions(units=dict.fromkeys(options.units, "km/h"))
        assert largest_bias(forecasts, read_observations(table, filled_in)) < 1e-5


def test_a_standard_name_goes_before_a_plain_name():
    def names(name, standard_name):
        return quantity_of(xr.DataArray(0, name=name, attrs={"standard_name": standard_name})).names.split()[
            :1
        ]

    assert names("temp", "dew_point_temperature") == ["d2m"]
    assert names("temp", "sea_water_temperature") == []
    assert names("cloud_cover", "low_type_cloud_area_fraction") == []
    assert names("gust", "wind_speed") == ["gust"]


HOURS = np.arange(1, 25)
SUN = np.where((HOURS > 6) & (HOURS < 15), 500.0, 0)


def running(steps, bucket):
    """Return means that run on within buckets of some hours, and their periods."""
    begins = (np.arange(len(steps)) // bucket) * bucket
    means = np.array([steps[begin : end + 1].mean(axis=0) for end, begin in enumerate(begins)])
    periods = Periods({end + 1.0: LeadPeriod(float(begin), end + 1.0) for end, begin in enumerate(begins)})
    return means, periods.to_attributes() | {"cell_methods": "lead: mean"}


def test_sunshine_in_running_buckets_stays_out_of_the_night(caplog):
    caplog.set_level(logging.INFO, "forerun")
    means, attrs = running(SUN, bucket=6)
    forecasts = forecast(means, "dswrf", "W m-2", HOURS, **attrs)
    updated = update(forecasts, frame("ghi (W/m2)", 0.92 * SUN[7:11], HOURS[7:11]))
    assert updated["dswrf"].attrs["periods"] == attrs["periods"]
    energy = updated["dswrf"].to_numpy()[0, 12:18] * np.arange(1, 7)[:, None]
    assert 2 * 0.92 * 500 < energy[1].mean() < 2 * 495
    np.testing.assert_allclose(energy[2:], energy[[1, 1, 1, 1]], rtol=1e-5)


def test_a_running_mean_that_was_corrected_as_it_stands_gets_physical_steps():
    means, attrs = running(SUN, bucket=24)
    raw = forecast(means, "dswrf", "W m-2", HOURS, **attrs)
    raised = raw.copy(data={"dswrf": raw["dswrf"].to_numpy() + 10})
    energy = as_running_means(raised, raw, ["dswrf"])["dswrf"].to_numpy()[0, :, 1] * HOURS
    np.testing.assert_allclose(np.diff(energy, prepend=0), np.where(SUN > 0, SUN + 10, 0), atol=0.01)


@settings(derandomize=True, deadline=None, max_examples=30, database=None)
@given(
    steps=st.lists(st.tuples(*[st.floats(0, 900)] * 2), min_size=2, max_size=12), bucket=st.integers(2, 12)
)
def test_any_running_means_and_their_steps(steps, bucket):
    old, new = np.array(steps).T
    means, attrs = running(old, bucket)
    periods = RunningMean.of(forecast(means, "dswrf", "W m-2", HOURS[: len(old)], **attrs)["dswrf"])
    np.testing.assert_allclose(periods.step_means(means[None])[0], old, atol=1e-8)
    np.testing.assert_allclose(
        periods.with_steps(means[None], new[None])[0], running(new, bucket)[0], atol=1e-8
    )


@pytest.mark.parametrize(("lead_minutes", "report_minutes"), [(60, 10), (60, 5), (10, 10), (15, 5)])
def test_one_sensors_steady_departure_weighs_the_same_however_often_it_is_reported(
    lead_minutes, report_minutes
):
    leads = np.arange(0, 361, lead_minutes)
    members = 15 + np.random.default_rng(0).normal(size=10) * np.ones((len(leads), 1))
    axes = {"init": [START], "lead": pd.to_timedelta(leads, "min"), "member": range(10)}
    forecasts = xr.Dataset({"t2m": (tuple(axes), members[None], {"units": "degC"})}, axes)

    def updated(minutes):
        times = START + np.arange(0, 121, minutes) * np.timedelta64(1, "m")
        return update(forecasts, pd.DataFrame({"time": times, "t2m (degC)": 17.0}))["t2m"].to_numpy()

    np.testing.assert_allclose(updated(report_minutes), updated(60), atol=1e-5)


def test_rain_without_a_period_has_that_of_the_training():
    random = np.random.default_rng(1)
    hours = np.arange(1, 7)
    rain = random.exponential(size=(20, 6, 1)) * (random.random((20, 6, 1)) < 0.5)
    totals = ensemble((rain * random.uniform(0.5, 1.5, (20, 6, 5))).cumsum(axis=1), hours, "tp", "mm")
    times = (totals["init"] + totals["lead"]).to_numpy().ravel()
    hourly = TableOptions(periods={"rain": "1h"})
    trained = train(
        totals, read_observations(pd.DataFrame({"time": times, "rain (mm)": rain.ravel()}), hourly)
    )
    today = ensemble(np.outer([0, 1, 3, 4, 4, 4], np.linspace(0.5, 1.5, 5))[None], hours, "tp", "mm")
    # These never fall, and so could be totals.
    morning = frame("rain (mm)", [0, 1.5, 1.5], hours[:3])
    stated = update(today, read_observations(morning, hourly), trained=trained)
    as_totals = update(
        today, read_observations(morning, TableOptions(periods={"rain": "start"})), trained=trained
    )
    np.testing.assert_array_equal(update(today, morning, trained=trained)["tp"], stated["tp"])
    assert not np.allclose(stated["tp"], as_totals["tp"])
