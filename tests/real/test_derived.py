"""Derived variables, against plain pandas, across both changes of the clocks."""

import json
from pathlib import Path

import jsonschema
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from archives import HOUR, command, ensemble

import forerun
from forerun.real.forecast.every import at_every

SPRING = "2024-03-29T12"
AUTUMN = "2024-10-25T12"
BERLIN = "Europe/Berlin"
SCHEMA = Path(forerun.__file__).parent / "real/export/products.schema.json"


def weather(first, starts=3, hours=range(73), every=12):
    """Return temperatures, and rain in each step, at two stations."""
    generator = np.random.default_rng(0)
    shape = (starts, len(hours), 5, 2)
    forecasts = ensemble(generator.normal(275, 3, shape), list(hours), station=["A", "B"])
    forecasts["tp"] = forecasts["t2m"].copy(data=generator.exponential(1, shape))
    forecasts["tp"].attrs = {"units": "mm"}
    forecasts["init"] = np.datetime64(first, "ns") + every * HOUR * np.arange(starts)
    return forecasts.assign_coords(lat=("station", [50.0, 52]), lon=("station", [8.0, 13]))


def by_pandas(array, how, zone, begin=0, length=24):
    """Return each member's statistic by start, window's end and station, for the whole windows."""
    rows = array.to_dataframe("value").reset_index()
    utc = (rows["init"] + rows["lead"]).dt.tz_localize("UTC")
    since_begin = (utc - pd.Timedelta("1s")).dt.tz_convert(zone).dt.tz_localize(None) - begin * HOUR
    day = since_begin.dt.floor("D")
    opens = (day + begin * HOUR).dt.tz_localize(zone)
    closes = (day + (begin + length) * HOUR).dt.tz_localize(zone)
    start = rows["init"].dt.tz_localize("UTC")
    inside = (utc <= closes) & (opens >= start) & (closes <= start + rows["lead"].max())
    rows = rows.assign(time=closes)[inside]
    return rows.groupby(["init", "time", "station", "member"])["value"].agg(how)


def exported(forecasts, tmp_path, name, **options):
    forerun.export(forecasts, tmp_path / "p.csv", **options)
    return pd.read_csv(tmp_path / "p.csv").query("variable == @name")


@pytest.mark.parametrize(
    ("first", "zone"),
    [(SPRING, BERLIN), (AUTUMN, BERLIN), (SPRING, "Asia/Kolkata"), ("2024-04-05", "Australia/Adelaide")],
)
def test_days_and_nights_equal_those_of_pandas(tmp_path, first, zone):
    forecasts = weather(first)
    cases = {
        "high": ("max(t2m,day)", by_pandas(forecasts["t2m"], "max", zone)),
        "usual": ("mean(t2m, 06-06)", by_pandas(forecasts["t2m"], "mean", zone, 6)),
        "night": ("min(t2m,18-06)", by_pandas(forecasts["t2m"], "min", zone, 18, 12)),
    }
    derive = [f"{name}={formula}" for name, (formula, _) in cases.items()]
    options = {"derive": derive, "timezone": zone, "units": {"t2m": "degC"}, "below": "night=-3"}
    forerun.export(forecasts, tmp_path / "p.csv", **options)
    table = pd.read_csv(tmp_path / "p.csv")
    for name, (_, members) in cases.items():
        found = table[table["variable"] == name]
        expected = members.unstack() - 273.15
        assert found["time"].tolist() == [str(each) for each in expected.index.get_level_values("time")]
        np.testing.assert_allclose(found["q90"], expected.quantile(0.9, axis=1), atol=1e-5)
    np.testing.assert_allclose(found["p_below_minus3degC"], (expected < -3).mean(axis=1))
    assert len(table[table["variable"] == "t2m"]) == 3 * 73 * 2


@pytest.mark.parametrize("first", [SPRING, AUTUMN])
@pytest.mark.parametrize("form", ["steps", "total", "stated"])
def test_rain_adds_up_in_each_of_its_forms(tmp_path, first, form):
    hourly = weather(first, hours=range(1, 73))[["tp"]]
    given = hourly.copy(deep=True)
    if form == "total":
        given["tp"].values = hourly["tp"].to_numpy().cumsum(axis=1)
    if form == "stated":  # as in GFS, whose amounts run up for 6 h and then begin again
        given["tp"].values = (
            hourly["tp"].to_numpy().reshape(3, 12, 6, 5, 2).cumsum(axis=2).reshape(3, 72, 5, 2)
        )
        periods = [[lead, (lead - 1) // 6 * 6, lead] for lead in range(1, 73)]
        given["tp"].attrs |= {"periods": json.dumps(periods), "cell_methods": "lead: sum"}
    derive = ["daily=sum(tp,day)", "peak=max(tp,day)", "moving=sum(tp,24h)"]
    moving = hourly["tp"].rolling(lead=24).sum().dropna("lead").median("member")
    expected = {
        "daily": by_pandas(hourly["tp"], "sum", BERLIN).unstack().median(axis=1),
        "peak": by_pandas(hourly["tp"], "max", BERLIN).unstack().median(axis=1),
        "moving": moving.to_numpy().ravel(),
    }
    forerun.export(given, tmp_path / "p.csv", derive=derive, timezone=BERLIN)
    table = pd.read_csv(tmp_path / "p.csv")
    for name, values in expected.items():
        np.testing.assert_allclose(table[table["variable"] == name]["q50"], values, 1e-6)


def test_a_step_that_midnight_cuts_is_shared_and_a_power_gives_an_energy(tmp_path, caplog):
    caplog.set_level("INFO", "forerun")
    forecasts = weather(SPRING, starts=1, hours=range(6, 73, 6))[["tp"]]
    fine = forecasts["tp"].reindex(lead=np.arange(1, 145) * np.timedelta64(30, "m"), method="bfill") / 12
    found = exported(forecasts, tmp_path, "wet", derive="wet=sum(tp,day)", timezone="Asia/Kolkata")
    np.testing.assert_allclose(
        found["q50"], by_pandas(fine, "sum", "Asia/Kolkata").unstack().median(axis=1), 1e-6
    )
    assert "wet is an estimate" in caplog.text

    plant = weather(SPRING, starts=1)["t2m"].rename("power").assign_attrs(units="kW")
    options = {"derive": "energy=sum(power,day)", "timezone": BERLIN, "units": {"energy": "MWh"}}
    expected = by_pandas(plant, "sum", BERLIN).unstack().median(axis=1) / 1000
    np.testing.assert_allclose(exported(plant, tmp_path, "energy", **options)["q50"], expected, 1e-6)


def test_coarse_leads_are_made_hourly_or_a_note_says_why_not(tmp_path, caplog):
    caplog.set_level("INFO", "forerun")
    hours = np.arange(0, 97, 6)
    wave = 280 + 5 * np.cos((hours - 15) * np.pi / 12)
    forecasts = ensemble(np.tile(wave[None, :, None, None], (1, 1, 2, 1)), hours, station=["A"])
    found = exported(forecasts, tmp_path, "high", derive="high=max(t2m,day)")["q50"]
    hourly = by_pandas(at_every(forecasts, "1h")["t2m"], "max", "UTC")
    np.testing.assert_allclose(found, hourly.unstack().median(axis=1), 1e-6)
    assert (abs(found - 285) < (285 - wave.max()) / 2).all()
    assert "too mild" not in caplog.text
    forerun.export(forecasts.isel(lead=slice(None, None, 4)), derive="high=max(t2m,day)")
    assert "high is too mild: t2m has steps of up to 24 h" in caplog.text


def test_extremes_and_means_over_periods_follow_from_those_periods(tmp_path):
    hourly = weather("2024-06-01", starts=2, hours=range(1, 73))["tp"]
    blocks = hourly.coarsen(lead=6, coord_func="max")
    periods = json.dumps([[lead, lead - 6, lead] for lead in range(6, 73, 6)])
    for name, units, how, method in (("gust", "m/s", "max", "maximum"), ("flow", "m3/s", "mean", "mean")):
        attributes = {"units": units, "periods": periods, "cell_methods": f"lead: {method}"}
        given = getattr(blocks, how)().rename(name).assign_attrs(attributes)
        found = exported(given, tmp_path, "daily", derive=f"daily={how}({name},day)")
        np.testing.assert_allclose(found["q50"], by_pandas(hourly, how, "UTC").unstack().median(axis=1), 1e-6)
    total = hourly.copy(data=hourly.to_numpy().cumsum(axis=1))[:, 5::6]
    found = exported(total, tmp_path, "usual", derive="usual=mean(tp,day)")
    np.testing.assert_allclose(found["q50"], by_pandas(hourly, "mean", "UTC").unstack().median(axis=1), 1e-6)


def test_a_large_grid_is_derived_block_by_block(tmp_path, monkeypatch):
    monkeypatch.setattr("forerun.real.forecast.blocks.BLOCK_VALUES", 1000)
    rain = weather(SPRING, hours=range(1, 73))["tp"]
    total = rain.copy(data=rain.to_numpy().cumsum(axis=1)).drop_vars(["lat", "lon"]).rename(station="lon")
    grid = total.assign_coords(lon=[7.0, 8]).expand_dims(lat=[50.0, 51]).transpose(..., "lat", "lon")
    found = exported(grid, tmp_path, "peak", derive="peak=max(tp,day)", timezone=BERLIN).query("lat == 51")
    np.testing.assert_allclose(found["q50"], by_pandas(rain, "max", BERLIN).unstack().median(axis=1), 1e-6)


def test_a_member_with_a_gap_is_missing_for_that_window():
    forecasts = weather(SPRING, starts=1)[["t2m"]]
    forecasts["t2m"][0, 20, 1:, 0] = np.nan
    found = forerun.export(forecasts, derive="high=max(t2m,day)", quantiles=[0, 100]).sel(lead=36 * HOUR)
    only = forecasts["t2m"][0, 13:37, 0, 0].max()
    assert found["high_q0"][0, 0] == found["high_q100"][0, 0] == only


def test_json_and_netcdf_carry_the_windows_of_each_start(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    forecasts = weather(AUTUMN)
    forecasts["t2m"][:, 1, :, 0] = np.nan
    forecasts.to_netcdf("f.nc")
    for name in ("p.json", "p.nc", "p.xlsx"):
        flags = f"--derive high=max(t2m,day) --timezone {BERLIN} --units t2m=degF --above high=7degC"
        command("export", "f.nc", "-o", name, *flags.split())
    expected = by_pandas(forecasts["t2m"].where(forecasts["t2m"].notnull(), np.inf), "max", BERLIN).unstack()
    fahrenheit = (expected.median(axis=1).replace(np.inf, np.nan) - 273.15) * 1.8 + 32

    document = json.loads(Path("p.json").read_text("utf-8"), parse_constant=pytest.fail)
    jsonschema.validate(document, json.loads(SCHEMA.read_text("utf-8")))
    highs = [start["variables"][-1] for start in document["forecasts"]]
    medians = np.concatenate([np.array(each["quantiles"][1]["values"], float).T.ravel() for each in highs])
    np.testing.assert_allclose(medians, fahrenheit, 1e-6)
    assert highs[0]["period_starts"][1] == "2024-10-27T00:00:00+02:00"
    assert highs[0]["times"][1] == "2024-10-28T00:00:00+01:00"
    assert highs[0]["units"] == "degF"
    assert document["forecasts"][0]["variables"][0]["quantiles"][0]["values"][0][1] is None
    assert [site["name"] for site in document["sites"]] == ["A", "B"]

    stored = xr.load_dataset("p.nc")
    values = stored["high_q50"].to_numpy()
    np.testing.assert_allclose(values[np.isfinite(values)], fahrenheit.dropna(), 1e-6)
    time_name, *_ = stored["high_q50"].encoding["coordinates"].split()
    lengths = stored[f"{time_name}_bounds"][0].diff("bound").to_numpy().ravel() / HOUR
    assert lengths[lengths > 0].tolist() == [24, 25]
    assert stored["high_q50"].attrs["cell_methods"] == "time: maximum"
    assert "2024-10-28 00:00:00+01:00" in pd.read_excel("p.xlsx").query("variable == 'high'")["time"].tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"derive": "max(t2m,day)"}, "give a name, a function"),
        ({"derive": "x=median(t2m,day)"}, "'median' is no function"),
        ({"derive": "x=max(t3m,day)"}, "Did you mean 't2m'"),
        ({"derive": "x=max(t2m,18-30)"}, "'18-30' is no window"),
        ({"derive": "x=max(t2m,10d)"}, "holds no whole window"),
        ({"derive": "x=sum(t2m,day)"}, "neither an amount nor a rate"),
        ({"derive": "tp=sum(tp,day)"}, "the name tp is taken"),
        ({"timezone": "Berlin"}, "'Berlin' is no time zone"),
        ({"units": {"t2m": "mm"}}, "'K' cannot be converted to 'mm'"),
        ({"derive": "x=max(t2m,day)", "path": "p.grib2"}, "GRIB 2 is written in UTC"),
        ({"path": "p.html", "before": weather(AUTUMN)}, "lacks the start"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(forerun.ForerunError, match=message):
        forerun.export(weather(SPRING), **({"path": "p.csv"} | options))
    assert not list(tmp_path.iterdir())


def observed(first):
    """Return forecasts that do not overlap, a truth like a member, and its hourly reports."""
    forecasts = weather(first, starts=2, hours=range(1, 73), every=72)
    truth = forecasts.isel(member=[0])
    table = truth.to_dataframe().reset_index()
    table = table.assign(time=table["init"] + table["lead"])[["time", "station", "t2m", "tp"]]
    return forecasts.isel(member=slice(1, None)), truth, table


def bias_by_lead(forecasts, truth):
    errors = (forecasts.unstack().mean(axis=1) - truth.droplevel("member")).dropna().reset_index(name="error")
    leads = (errors["time"] - errors["init"].dt.tz_localize("UTC")) / HOUR
    return errors["error"].groupby(leads).mean()


def scored(scores, name):
    return scores.query("variable == @name and metric == 'bias' and method == 'forecast'").set_index(
        "lead_hours"
    )["value"]


@pytest.mark.parametrize("first", [SPRING, AUTUMN])
def test_hourly_reports_score_whole_windows(first):
    forecasts, truth, table = observed(first)
    derive = ["high=max(t2m,day)", "wet=sum(tp,day)"]
    scores = forerun.verify(forecasts, table.drop(index=40), derive=derive, timezone=BERLIN)
    for name, source, how in (("high", "t2m", "max"), ("wet", "tp", "sum")):
        real = by_pandas(truth[source], how, BERLIN)
        real.iloc[0] = np.nan  # the day that lacks a report
        expected = bias_by_lead(by_pandas(forecasts[source], how, BERLIN), real)
        assert scored(scores, name).to_dict() == pytest.approx(expected.to_dict(), abs=1e-4)


@pytest.mark.parametrize("step", [6, 24])
def test_gauges_of_longer_periods_score_sums(step):
    forecasts, truth, table = observed("2024-06-01")
    ends = table["time"].dt.ceil(f"{step}h")
    gauges = table.groupby([ends, "station"])["tp"].sum().rename(f"tp_{step}h").reset_index()
    scores = forerun.verify(forecasts[["tp"]], gauges, derive="wet=sum(tp,day)")
    expected = bias_by_lead(*(by_pandas(each["tp"], "sum", "UTC") for each in (forecasts, truth)))
    assert scored(scores, "wet").to_dict() == pytest.approx(expected.to_dict(), abs=1e-4)


@pytest.mark.parametrize("flag", ["--timezone", "--derive-timezone"])
def test_observed_extremes_are_taken_from_their_own_column(tmp_path, monkeypatch, flag):
    monkeypatch.chdir(tmp_path)
    forecasts, truth, _ = observed(AUTUMN)
    forecasts.to_netcdf("f.nc")
    real = by_pandas(truth["t2m"], "max", BERLIN) + 0.5
    table = real.reset_index(name="tmax (K)")
    table.assign(date=(table["time"] - HOUR).dt.date)[["date", "station", "tmax (K)"]].to_csv(
        "o.csv", index=False
    )
    command(*f"verify f.nc o.csv -o s.csv --derive tmax=max(t2m,day) {flag} {BERLIN}".split())
    expected = bias_by_lead(by_pandas(forecasts["t2m"], "max", BERLIN), real)
    assert scored(pd.read_csv("s.csv"), "tmax").to_dict() == pytest.approx(expected.to_dict(), abs=1e-4)


def test_a_grid_is_scored_at_its_stations_and_windows_that_an_update_saw_are_not():
    forecasts, truth, table = observed("2024-06-01")
    at_a = forecasts[["t2m"]].isel(station=0, drop=True)
    grid = at_a.expand_dims(lat=[49.0, 51], lon=[7.0, 9]).transpose(..., "lat", "lon")
    reports = table.query("station == 'A'").assign(lat=50.0, lon=8.0).drop(columns="tp")
    updated = forerun.update(forecasts[["t2m"]].isel(station=[0]), reports, after="3h")
    scores = forerun.verify(grid, reports, against=updated, derive="high=max(t2m,day)")
    expected = bias_by_lead(*(by_pandas(each["t2m"][..., :1], "max", "UTC") for each in (forecasts, truth)))
    assert scored(scores, "high").to_dict() == pytest.approx(expected.drop(24.0).to_dict(), abs=1e-4)
    assert "forecast - other" in scores.query("variable == 'high'")["method"].tolist()
