"""Files that drive a user's model: interpolation, reruns, and files that are late, doubled or damaged."""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from studies import run_outdated, write_study

import forerun
from forerun.engine.study import plan_folder
from forerun.errors import ChangedError, InputError, SettingsError
from forerun.formats.files import digests
from forerun.formats.forcing import listing

START = pd.Timestamp("2026-03-01")
HOUR = 3600
BUCKET = """
import numpy as np
time_step = "1h"
def initial_state(generator):
    return generator.standard_normal(3)
def step(states, forcing):
    return states + forcing["rain"].values
"""


def rain(hours, offset=0.0):
    """Return a forcing that is not linear in time."""
    hours = np.asarray(hours, float)
    values = np.sqrt(hours + 100)[:, None] * [1, 2, 3] + offset
    times = START + pd.to_timedelta(hours, "h")
    return xr.Dataset({"rain": (("time", "x"), values, {"units": "mm"})}, {"time": times})


def bucket():
    return forerun.function_model(
        lambda states, forcing: states + forcing["rain"].values, lambda g: g.standard_normal(3), "1h"
    )


def collected(dataset, hours):
    """Return what the bucket gains in the steps that start at some hours."""
    own = (dataset["time"].to_index() - START) / pd.Timedelta("1h")
    return np.array([np.interp(hours, own, column).sum() for column in dataset["rain"].values.T])


def gain(forcing, first, hours):
    model = forerun.with_forcing(bucket(), forcing, START)
    return model.at(first * HOUR).forecast(np.zeros((1, 3)), [hours * HOUR])[0, 0]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("layout", ["dataset", "netcdf", "zarr", "a file a time", "backwards", "valid_time"])
def test_each_step_gets_the_forcing_of_its_start(layout):
    given = rain([0, 3, 6, 9, 13])
    source = "f*"
    if layout == "dataset":
        source = given
    elif layout == "zarr":
        given.to_zarr("f.zarr", consolidated=False)
    elif layout == "a file a time":
        for number in range(5):
            given.isel(time=number).to_netcdf(f"f{9 - number}.nc")
    elif layout == "backwards":
        given.isel(time=slice(None, None, -1)).transpose("x", "time").to_netcdf("f.nc")
    elif layout == "valid_time":
        given.rename(time="valid_time").assign_coords(time=START).to_netcdf("f.nc")
    else:
        given.to_netcdf("f.nc")
    np.testing.assert_allclose(gain(source, 2, 12), collected(given, range(2, 14)), rtol=1e-14)
    with pytest.raises(InputError, match=r"ends at 2026-03-01T13:00, .* until 2026-03-01T14:00"):
        gain(source, 2, 13)


def test_variables_may_have_files_and_times_of_their_own():
    rain([0, 6]).assign(area=("x", [1.0, 2, 4])).assign_coords(x=[5, 6, 7]).to_netcdf("f1.nc")
    rain([0, 2, 4], 1).rename(rain="snow").to_netcdf("f2.nc")
    forcing = forerun.with_forcing(bucket(), "f*.nc").forcing
    found = forcing.at(3 * HOUR)
    xr.testing.assert_allclose(found["snow"].variable, rain([2, 4], 1)["rain"].mean("time").variable)
    xr.testing.assert_allclose(found["rain"].variable, rain([0, 6])["rain"].mean("time").variable)
    assert found["area"].sel(x=7) == 4
    assert found["rain"].attrs["units"] == "mm"
    assert found["time"] == np.datetime64("2026-03-01T03:00")
    with pytest.raises(InputError, match="ends at 2026-03-01T04:00 for snow"):
        forcing.at(5 * HOUR)


def test_the_file_that_begins_later_stands_for_all_its_span(caplog):
    rain([4, 8], 5).to_netcdf("a.nc")
    rain(range(13)).to_netcdf("b.nc")
    os.utime("a.nc", (0, 0))
    joined = xr.concat([rain(range(4)), rain([4, 8], 5), rain(range(9, 13))], "time")
    np.testing.assert_allclose(gain("*.nc", 0, 12), collected(joined, range(12)), rtol=1e-14)
    assert "a.nc replaces that in b.nc" in caplog.text
    assert "b.nc was written after a.nc, and yet gives way" in caplog.text


def test_a_gap_is_bridged_and_told_but_a_longer_spacing_is_none(caplog):
    gain(rain([0, 1, 2, 5, 8, 11]), 0, 11)
    assert not caplog.text
    given = rain([0, 1, 2, 4, 5])
    np.testing.assert_allclose(gain(given, 0, 5), collected(given, range(5)), rtol=1e-14)
    assert "gap from 2026-03-01T02:00 to 2026-03-01T04:00" in caplog.text


@pytest.mark.parametrize("fault", ["cut", "cut classic", "empty", "values to come"])
def test_a_half_written_file_is_not_there_yet(fault, caplog):
    rain(range(4)).to_netcdf("f1.nc")
    later = rain(range(4, 80))
    if fault == "values to come":
        later.where(False).to_netcdf("f2.nc")
    else:
        later.to_netcdf("f2.nc", format="NETCDF3_64BIT" if "classic" in fault else "NETCDF4")
        os.truncate("f2.nc", 0 if fault == "empty" else Path("f2.nc").stat().st_size - 100)
    with pytest.raises(InputError, match=r"ends at 2026-03-01T03:00.*Passed over: f2\.nc"):
        gain("f*.nc", 0, 6)
    assert "passed over until it can be read: f2.nc" in caplog.text


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (rain([2]).assign(rain=lambda d: d["rain"].assign_attrs(units="m")), "units 'm' in f2.nc"),
        (rain([2]).isel(x=[0, 1]), r"\(x: 2\).* in f2.nc"),
        (rain([2]).assign_coords(x=[2, 1, 0]), "coordinates .* in f2.nc"),
    ],
)
def test_files_that_are_not_alike_are_refused(second, message):
    rain([0, 1]).assign_coords(x=[0, 1, 2]).to_netcdf("f1.nc")
    second.to_netcdf("f2.nc")
    with pytest.raises(InputError, match=message):
        gain("f*.nc", 0, 1)


def test_other_mistakes_are_named():
    for source, message in (
        (rain([0, 1, 1]), "2026-03-01T01:00:00 twice"),
        (rain([0, 1]).assign_coords(time=[0, 1]), "axis 'time' of dates"),
        ("nothing*.nc", "matches no file"),
        (rain([1, 2]), "begins at 2026-03-01T01:00"),
    ):
        with pytest.raises(InputError, match=message):
            gain(source, 0, 1)
    with pytest.raises(InputError, match="the model has none"):
        bucket().forecast(np.zeros((1, 3)), [HOUR])
    with pytest.raises(InputError, match="no argument 'forcing'"):
        forerun.with_forcing(forerun.function_model(lambda x: x, lambda g: g.random(3), "1h"), rain([0]))
    with pytest.raises(InputError, match="only a model of your own"):
        forerun.with_forcing(forerun.Lorenz96(), rain([0]))


def test_a_file_that_changes_under_a_run_stops_it():
    rain(range(4)).to_netcdf("f.nc")
    model = forerun.with_forcing(bucket(), "f.nc")
    rain(range(4), 1).to_netcdf("f.nc")
    with pytest.raises(ChangedError):
        model.forecast(np.zeros((1, 3)), [HOUR])


def test_only_new_files_are_read_again(monkeypatch):
    Path(".snakemake").mkdir()
    monkeypatch.setattr(digests, "_CLOCK_STEP_SECONDS", -1)
    rain([0, 1]).to_netcdf("f1.nc")
    listing.list_forcing("f*.nc")
    rain([2, 3]).to_netcdf("f2.nc")
    read, survey = [], listing.survey
    monkeypatch.setattr(listing, "survey", lambda path: read.append(path.name) or survey(path))
    np.testing.assert_allclose(gain("f*.nc", 0, 4), collected(rain(range(4)), range(4)), rtol=1e-14)
    assert read == ["f2.nc"]


def test_the_adjoint_gets_the_forcing_of_its_step():
    model = forerun.function_model(
        lambda states, forcing: states * forcing["rain"].values / 20,
        lambda generator: generator.standard_normal(3),
        "1h",
        adjoint=lambda states, gradients, forcing: gradients * forcing["rain"].values / 20,
    )
    given = rain(range(80))
    model = forerun.with_forcing(model, given)
    gradient = model.at(2 * HOUR).adjoint(np.ones((1, 3)), np.ones((1, 1, 3)), [70 * HOUR])
    np.testing.assert_allclose(gradient[0], (given["rain"][2:72] / 20).prod("time"), rtol=1e-12)
    assert all(check.passed for check in forerun.check_model(forerun.with_forcing(model, rain(range(9)))))


def test_a_program_gets_a_file_with_the_times_of_its_run():
    Path("model.py").write_text(
        "import sys, shutil, netCDF4, numpy as np\n"
        "shutil.copy(sys.argv[1], sys.argv[2])\n"
        "with netCDF4.Dataset(sys.argv[2], 'r+') as out, netCDF4.Dataset(sys.argv[4]) as forcing:\n"
        "    steps = range(0, int(sys.argv[3]), 3600)\n"
        "    out['h'][:] += [np.interp(steps, forcing['time'][:], c).sum() for c in forcing['rain'][:].T]\n"
    )
    xr.Dataset({"h": ("x", np.zeros(3))}, {"x": [0.0, 1, 2]}).to_netcdf("first.nc")
    run = f"{sys.executable} model.py {{input}} {{output}} {{seconds}} {{forcing}}"
    given = rain([0, 3, 6, 9])
    model = forerun.with_forcing(forerun.command_model(run, "first.nc", "1h"), given).at(2 * HOUR)
    found = model.forecast(np.zeros((1, 3)), [6 * HOUR])[0, 0]
    np.testing.assert_allclose(found, collected(given, range(2, 8)), rtol=1e-14)
    with pytest.raises(InputError, match="ends at 2026-03-01T09:00"):
        model.forecast(np.zeros((1, 3)), [8 * HOUR])


def test_a_spin_up_before_the_forcing_gets_its_first_values(caplog):
    given = rain(range(0, 25, 6))
    model = bucket()
    network = forerun.point_network(model.space, 1.0)
    options = {"days": 1, "interval": "24h", "initial": np.eye(3), "start": START, "forcing": given}
    short, long = (
        forerun.run_cycle(model, forerun.Etkf(), network, spin_up=hours, **options)["truth"][0]
        for hours in ("0h", "5h")
    )
    np.testing.assert_allclose(long - short, 5 * given["rain"][0], rtol=1e-4)
    assert "gets its values of 2026-03-01T00:00 until then" in caplog.text


def study(**changes):
    Path("bucket.py").write_text(BUCKET)
    if not Path("first.nc").exists():
        xr.Dataset({"state": (("member", "x"), np.eye(3))}).to_netcdf("first.nc")
        rain(range(100)).rename(rain="state").to_netcdf("truth.nc")
    values = {
        "days": 3,
        "days_per_job": 1,
        "start": "2026-03-01T00:00",
        "interval": "12h",
        "model": {"kind": "python", "file": "bucket.py", "forcing": "rain/*.nc"},
        "nature": {"file": "truth.nc", "every": "1h"},
        "observing": {"network": "regular", "error": 1.0},
        "cycle": {"scheme": "free", "initial": "first.nc"},
        "forecast": {"leads": ["6h"]},
    }
    write_study(".", values | changes)
    return Path("results/tiny")


def test_a_study_reruns_only_what_read_a_changed_time():
    def rerun():
        return {name.replace("standard/", "") for name in run_outdated(root) if "verify" not in name}

    Path("rain").mkdir()
    rain(range(0, 79, 3)).to_netcdf("rain/a.nc")
    root = study()
    rerun()
    rain(range(0, 85, 3)).to_netcdf("rain/a.nc")
    rain([87, 90]).to_netcdf("rain/b.nc")
    assert not rerun()

    # Only the last forecast reads hour 75. Day 2 ends with a step from hour 47, which reads hours 45 and 48.
    rain([75], 1).to_netcdf("rain/c.nc")
    assert rerun() == {"ensemble_forecast/day0003-0003"}
    rain([48], 1).to_netcdf("rain/d.nc")
    assert rerun() == {f"{step}/day000{n}-000{n}" for step in ("cycle", "ensemble_forecast") for n in (2, 3)}

    given = rain(range(0, 91, 3))
    given["rain"][[16, 25]] += 1
    forecast = xr.open_zarr(root / "ensemble_forecast/standard/day0003-0003.zarr", consolidated=False)
    np.testing.assert_allclose(forecast["state"][-1, 0], np.eye(3) + collected(given, range(78)), rtol=1e-6)


def test_a_study_that_would_outrun_its_forcing_is_refused():
    Path("rain").mkdir()
    rain(range(77)).to_netcdf("rain/a.nc")
    for changes, message in (
        ({}, r"forecast.leads.*ends at 2026-03-04T04:00, and the model needs it until 2026-03-04T05:00"),
        ({"days": 4}, r"model.forcing.*ends at 2026-03-04T04:00"),
        ({"start": "2026-02-28T00:00"}, r"model.forcing.*begins at 2026-03-01T00:00"),
        ({"start": None}, "as in start: 2026-03-01T00:00"),
    ):
        with pytest.raises(SettingsError, match=message):
            plan_folder(study(**changes))
    assert plan_folder(study(forecast={"leads": ["5h"]})).jobs


def test_a_dated_file_under_data_gets_a_hint(caplog):
    Path("rain").mkdir()
    rain(range(90)).to_netcdf("rain/a.nc")
    data = ["first.nc", "rain", "truth.nc"]
    plan_folder(study(model={"kind": "python", "file": "bucket.py", "forcing": "rain/*.nc", "data": data}))
    assert caplog.text.count("has dates") == 1
    assert "truth.nc has dates" in caplog.text


def test_values_that_are_missing_at_one_date_only_are_told(caplog):
    masked = rain(range(3))
    masked["rain"][:, 0] = np.nan
    forerun.with_forcing(bucket(), masked).forcing.between(0, 2 * HOUR)
    assert not caplog.text
    masked["rain"][2, 1] = np.nan
    forerun.with_forcing(bucket(), masked).forcing.between(0, 2 * HOUR)
    assert "lacks 2 values at 2026-03-01T02:00 and 1 at 2026-03-01T00:00" in caplog.text
