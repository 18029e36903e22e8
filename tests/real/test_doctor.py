"""The doctor on a made-up world with a known misreading, and on spoiled public data."""

import re
import shlex
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from archives import HOUR, START
from misreadings import SPOILINGS, UNSPOILED, diagnoses
from scipy.interpolate import RegularGridInterpolator
from scipy.signal import lfilter
from typer.testing import CliRunner

import forerun
from forerun.cli import app
from forerun.progress import listening, warnings_in
from forerun.real.doctor.evidence import correlation, squared_error, standard_error, value_of
from forerun.real.doctor.pairs import PairedSeries
from forerun.real.train import train_mos

LAT = np.arange(-80.0, 81, 20)
LON = np.arange(0.0, 360, 20)
UNITS = {"t2m": "degC", "d2m": "degC", "u10": "m/s", "v10": "m/s", "tp": "mm"}
STATIONS = {"A": (40, 20), "B": (60, 80), "C": (20, 140), "D": (-40, 60), "E": (-20, 120), "F": (60, 160)}


@cache
def world(seed=0, days=32):
    """Return daily forecasts at 3 h steps on a global grid, and hourly reports. Rain is each step's."""
    generator = np.random.default_rng(seed)
    hours = np.arange(24 * days + 1)

    def weather():
        noise = generator.standard_normal((len(hours), len(LAT), len(LON)))
        return lfilter([np.sqrt(1 - 0.95**2)], [1, -0.95], noise, axis=0)

    daily = 4 * np.sin(2 * np.pi * (hours[:, None, None] - 9 + LON / 15) / 24)
    temperature = 25 - 0.3 * np.abs(LAT)[:, None] + daily + 3 * weather()
    truth = {"t2m": temperature, "d2m": 15 - 0.3 * np.abs(LAT)[:, None] + 3 * weather()}
    truth |= {"u10": 1 + 4 * weather(), "v10": 4 * weather(), "tp": np.maximum(weather() - 0.5, 0)}

    leads = np.arange(3, 25, 3)
    valid = 24 * np.arange(days)[:, None] + leads
    axes = {"init": START + 24 * np.arange(days) * HOUR, "lead": (leads * HOUR).astype("timedelta64[ns]")}
    axes |= {"member": [0, 1], "lat": LAT, "lon": LON}
    forecasts = xr.Dataset()
    reports = {}
    for name, values in truth.items():
        error = weather()[valid][:, :, None] + 0.5 * generator.standard_normal((*valid.shape, 2, 1, 1))
        if name == "tp":
            members = sum(values[valid - back] for back in range(3))[:, :, None] * np.exp(0.3 * error)
        else:
            members = values[valid][:, :, None] + error
        forecasts[name] = xr.DataArray(members, axes, attrs={"units": UNITS[name]})
        at_stations = RegularGridInterpolator((LAT, LON), np.moveaxis(values, 0, -1))(list(STATIONS.values()))
        reports[name] = at_stations.ravel().round(1)

    lat, lon = np.repeat(list(STATIONS.values()), len(hours), axis=0).T.astype(float)
    table = pd.DataFrame({"time": np.tile(START + hours * HOUR, len(STATIONS)), "lat": lat, "lon": lon})
    table["station"] = np.repeat(list(STATIONS), len(hours))
    table["t2m (degC)"] = reports["t2m"]
    table["d2m (degC)"] = reports["d2m"]
    table["rain_1h (mm)"] = reports["tp"]
    table["wind_speed (m/s)"] = np.hypot(reports["u10"], reports["v10"])
    table["wdir"] = np.degrees(np.arctan2(-reports["u10"], -reports["v10"])) % 360
    return forecasts, table


def edited(column, change, where=None):
    def spoil(table):
        wanted = np.ones(len(table), bool) if where is None else where(table)
        return table.assign(**{column: table[column].mask(wanted, change(table[column]))})

    return spoil


def exchanged(first, second):
    return lambda table: table.rename(columns={first: second, second: first})


def stations_exchanged(table):
    place = table[["station", "lat", "lon"]].copy()
    for one, other in ("AF", "FA"):
        place.loc[table["station"] == one] = [other, *STATIONS[other]]
    return table.assign(**place)


def every_ninth(table):
    return np.random.default_rng(0).random(len(table)) < 1 / 9


def at_b(table):
    return table["station"] == "B"


def later(table):
    return table["time"] > START + 16 * 24 * HOUR


def last_week(table):
    return table["time"] > START + 26 * 24 * HOUR


def afternoon(table):
    return table["time"].dt.hour > 12


ADVISED = {
    "a zone": ("time", "2 h too late", edited("time", lambda time: time + 2 * HOUR)),
    "a day": ("time", "24 h too early", edited("time", lambda time: time - 24 * HOUR)),
    "India": ("time", "5.5 h too late", edited("time", lambda time: time + np.timedelta64(330, "m"))),
    "tenths": ("units", "0.1 mm", edited("rain_1h (mm)", lambda rain: 10 * rain)),
    "fahrenheit": ("units", "degF", edited("d2m (degC)", lambda value: 1.8 * value + 32)),
    "marker": ("marker", "55.5 marks", edited("t2m (degC)", lambda _: 55.5, every_ninth)),
    "west": ("position", "degrees west", edited("lon", np.negative)),
    "south": ("position", "degrees south", edited("lat", np.negative)),
}
OTHERS = {
    "km/h": ("units", "km/h", edited("wind_speed (m/s)", lambda speed: 3.6 * speed)),
    "one station's unit": ("units", "at B", edited("t2m (degC)", lambda value: 1.8 * value + 32, at_b)),
    "one station's clock": ("time", "at B", edited("time", lambda time: time + 6 * HOUR, at_b)),
    "a clock that was reset": ("time", "from about", edited("time", lambda time: time + 6 * HOUR, later)),
    "a week in °F": (
        "units",
        "from about 2021-07-27",
        edited("t2m (degC)", lambda t: 1.8 * t + 32, last_week),
    ),
    "a clock of 12 hours": ("time", "apart", edited("time", lambda time: time - 12 * HOUR, afternoon)),
    "a counter": ("totals", "running totals", edited("rain_1h (mm)", lambda rain: rain.cumsum())),
    "stations": ("stations", "A and F are exchanged", stations_exchanged),
    "columns": ("column", "holds", exchanged("t2m (degC)", "d2m (degC)")),
    "towards": ("wind", "reversed", edited("wdir", lambda direction: (direction + 180) % 360)),
    "turned": ("wind", "° clockwise", edited("wdir", lambda direction: (direction + 60) % 360)),
    "from east": ("wind", "from east", edited("wdir", lambda direction: (270 - direction) % 360)),
    "anticlockwise": ("wind", "u has the wrong sign", edited("wdir", lambda direction: 360 - direction)),
    "tens": ("wind", "10 degree", edited("wdir", lambda direction: direction / 10)),
    "offset": ("misfit", "no known unit", edited("t2m (degC)", lambda value: value + 9)),
}


def run_doctor(*arguments):
    return CliRunner().invoke(app, ["doctor", *map(str, arguments)])


@pytest.fixture(scope="module")
def forecast_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("doctor") / "forecasts.nc"
    world()[0].to_netcdf(path)
    return path


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_sound_files_raise_no_suspicion(seed):
    diagnosis = forerun.doctor(*world(seed))
    assert diagnosis.suspicions == []
    assert diagnosis.unjudged == []
    assert set(diagnosis.pairs) == set(UNITS)


@pytest.mark.parametrize("case", ADVISED)
def test_the_advised_option_mends_the_misreading(case, forecast_file, tmp_path):
    _, claim, spoil = ADVISED[case]
    spoil(world()[1]).to_csv(tmp_path / "reports.csv", index=False)
    told = run_doctor(forecast_file, tmp_path / "reports.csv")
    assert told.exit_code == 1
    assert told.output.count("Suspected in") == 1
    assert claim in told.output
    advice = re.search(r"Give (--.*?)\.(?: |$)", told.output.split("Suspected in")[1], re.M)[1]
    mended = run_doctor(forecast_file, tmp_path / "reports.csv", *shlex.split(advice))
    assert mended.exit_code == 0, mended.output
    assert "Nothing is suspected." in mended.output


@pytest.mark.parametrize("case", OTHERS)
def test_a_misreading_is_told_as_what_it_is(case):
    kind, claim, spoil = OTHERS[case]
    forecasts, table = world()
    suspicions = forerun.doctor(forecasts, spoil(table)).suspicions
    assert {each.kind for each in suspicions} == {kind}
    assert all(claim in each.claim for each in suspicions)


def test_rain_that_is_stamped_at_its_beginning_is_told_apart_from_the_other_variables():
    forecasts, table = world()
    sums = table.groupby("station")["rain_1h (mm)"].transform(lambda rain: rain.rolling(3).sum().shift(-3))
    table = table.drop(columns="rain_1h (mm)").assign(**{"rain_3h (mm)": sums})
    (suspicion,) = forerun.doctor(forecasts, table[table["time"].dt.hour % 3 == 0]).suspicions
    assert suspicion.variables == ("tp",)
    assert "3 h too early" in suspicion.claim
    assert "a table of their own" in suspicion.remedy


def test_a_forecast_in_another_unit_is_blamed_itself():
    forecasts, table = world()
    forecasts = forecasts[["t2m"]].assign(t2m=(1.8 * forecasts["t2m"] + 32).assign_attrs(units="degC"))
    (suspicion,) = forerun.doctor(forecasts, table).suspicions
    assert suspicion.claim == "the forecast is in 'degF'"


def test_the_advised_shift_takes_the_place_of_one_that_was_given():
    forecasts, table = world()
    late = table.assign(time=table["time"] + 5 * HOUR)
    reports = forerun.read_observations(late, forerun.TableOptions(shift="5h"))
    (suspicion,) = forerun.doctor(forecasts[["t2m"]], reports).suspicions
    assert "shift='-5h'" in suspicion.remedy


def test_a_station_off_the_grid_is_named():
    forecasts, table = world()
    diagnosis = forerun.doctor(forecasts[["t2m"]].sel(lat=slice(-20, 80)), table)
    assert diagnosis.unjudged == ["These stations have no forecast, so check their names and positions: D."]


def test_too_few_pairs_are_called_so():
    forecasts, table = world()
    few = table[(table["station"] == "A") & (table["time"] < START + 24 * HOUR)]
    diagnosis = forerun.doctor(forecasts[["t2m"]], few)
    assert diagnosis.suspicions == []
    assert "too few pairs to judge: 7" in str(diagnosis)


def test_yesterdays_reports_are_not_taken_for_todays():
    forecasts, table = world()
    today = forecasts.isel(init=[-1])
    for hours in (-1, 3, 6):
        with listening() as heard:
            diagnosis = forerun.doctor(today, table[table["time"] <= today["init"].values[0] + hours * HOUR])
        assert [each.claim for each in diagnosis.suspicions if "no report" not in each.claim] == []
        assert warnings_in(heard) == []


def test_files_of_different_periods_do_not_belong_together():
    forecasts, table = world()
    (suspicion,) = forerun.doctor(forecasts, table.assign(time=table["time"] + 9000 * HOUR)).suspicions
    assert "no report is at a time and a place" in suspicion.claim


def test_train_and_verify_warn_and_train_reads_nothing_after_its_end():
    forecasts, table = world()
    forecasts = forecasts[["t2m"]]

    def warnings(work, *arguments, **options):
        with listening() as heard:
            work(forecasts, *arguments, **options)
        return [each for each in warnings_in(heard) if "misread" in each]

    late = table.assign(time=table["time"] + 3 * HOUR)
    for work in (train_mos, forerun.verify):
        (warning,) = warnings(work, late)
        assert "3 h too late" in warning
    reset = OTHERS["a clock that was reset"][2](table)
    assert warnings(train_mos, reset, until=START + 15 * 24 * HOUR) == []


def test_the_measures_are_the_textbook_ones():
    generator = np.random.default_rng(0)
    forecast = generator.standard_normal((50, 1))
    observed = forecast + generator.standard_normal((50, 1))
    pairs = PairedSeries(START + 24 * np.arange(50) * HOUR, observed, forecast)
    assert value_of(correlation, pairs.anomalies()) == pytest.approx(
        np.corrcoef(observed.T, forecast.T)[0, 1]
    )
    # The jackknife's standard error of a mean is the usual one.
    squares = (observed - forecast) ** 2
    assert standard_error(squared_error, pairs) == pytest.approx(squares.std(ddof=1) / np.sqrt(50))


@pytest.mark.parametrize("name", UNSPOILED)
def test_public_data_raise_no_suspicion(samples, name):
    assert diagnoses(samples / name, {"none": lambda table: table})["none"].suspicions == []


def test_nine_in_ten_spoilings_of_public_data_are_told(samples):
    spoilers = {way: spoiling.spoil for way, spoiling in SPOILINGS.items()}
    found = [each for name in UNSPOILED for each in diagnoses(samples / name, spoilers).values()]
    assert np.mean([bool(each.suspicions) for each in found]) >= 0.9
