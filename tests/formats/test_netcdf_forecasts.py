"""What a NetCDF file of forecasts states outside its values: packing, starts, members, projections, WRF."""

import json

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from archives import HOUR, ensemble
from hypothesis import given, settings
from hypothesis import strategies as st

from forerun import ForerunError, read_forecasts
from forerun.formats.gridded.cf import masked
from forerun.formats.gridded.decoding import decoded
from forerun.progress import listening, notes_in

START = np.datetime64("2024-02-03T12", "ns")
seeded = settings(derandomize=True, max_examples=60, deadline=None, database=None)


@pytest.fixture
def read(tmp_path):
    """Return a function that saves datasets by their paths, and gives the forecasts and the notes."""

    def read(dataset=None, **by_path):
        paths = []
        for name, part in (by_path or {"fc": dataset}).items():
            paths.append(tmp_path / f"{name}.nc")
            paths[-1].parent.mkdir(exist_ok=True)
            part.to_netcdf(paths[-1])
        with listening() as heard:
            return read_forecasts(paths).load(), notes_in(heard)

    return read


def series(value=280.0, hours=(24, 30), **attrs):
    """Return one run at one place, which has only valid times."""
    values = np.full(len(hours), value)
    return xr.Dataset(
        {"t2m": ("time", values, {"units": "K"})}, {"time": START + np.array(hours) * HOUR}, attrs
    )


def unpacked(stored, **attrs):
    return masked(decoded(xr.Dataset({"v": ("n", stored, attrs)}))["v"].variable).to_numpy()


@seeded
@given(st.sampled_from(["i1", "i2"]), st.sampled_from(["f4", "f8"]), st.floats(1e-4, 500), st.floats(0, 1e-3))
def test_a_dry_value_is_dry_after_any_packing(kind, precision, wettest, undershoot):
    amounts = np.array([0, wettest / 2, wettest])
    steps = 2 * np.iinfo(kind).max - 2
    scale = np.dtype(precision).type(wettest * (1 + undershoot) / steps)
    offset = np.dtype(precision).type(wettest * (1 - undershoot) / 2)
    found = unpacked(np.round((amounts - offset) / scale).astype(kind), scale_factor=scale, add_offset=offset)
    assert found[0] == 0
    np.testing.assert_allclose(found, amounts, atol=0.51 * scale)


def test_a_wind_near_zero_keeps_its_packed_value():
    found = unpacked(np.int16([-100]), scale_factor=0.01, add_offset=1.003)
    np.testing.assert_allclose(found, 0.003)


@pytest.mark.parametrize(
    ("stored", "attrs", "meant"),
    [
        (np.int8([10, -56, -2]), {"_Unsigned": "True", "valid_max": np.int8(-6)}, [10, 200, np.nan]),
        (np.int8([10, -1]), {"_Unsigned": "true", "missing_value": np.int8(-1)}, [10, np.nan]),
        (np.uint8([10, 250]), {"_Unsigned": "false", "valid_min": np.int8(-10)}, [10, -6]),
        (np.float32([1, -999.9]), {"missing_value": -999.9}, [1, np.nan]),
        (np.int16([15, -99]), {"scale_factor": "0.1", "missing_value": "-99"}, [1.5, np.nan]),
        (np.float32([1, -9999]), {"FillValue": -9999}, [1, np.nan]),
        (np.float32([1, 3]), {"missing": 3}, [1, 3]),
    ],
)
def test_other_ways_to_pack_and_to_mark_gaps(stored, attrs, meant):
    np.testing.assert_allclose(unpacked(stored, **attrs), meant)


@pytest.mark.parametrize(
    "attrs",
    [
        {"initial_time": "02/03/2024 (12:00)"},
        {"init_time": "20240203_120000"},
        {"model_initialization_time": "2024-02-03_12:00:00"},
        {"reference_date": "2024.02.03 12:00:00 UTC", "reference_time_type": 3},
        {"reference_time": 1706961600.0},
        {"analysis_time": 2024020312},
        {"forecast_reference_time": "2024-02-03T13:00+01:00"},
    ],
)
@pytest.mark.parametrize("on_variable", [False, True])
def test_a_start_in_an_attribute(read, attrs, on_variable):
    run = series()
    (run["t2m"] if on_variable else run).attrs.update(attrs)
    found, notes = read(run)
    assert found["init"].values == [START]
    assert (found["lead"] / HOUR).values.tolist() == [24, 30]
    assert f"from the attribute {next(iter(attrs))}" in notes[0]


@pytest.mark.parametrize(
    ("attrs", "told"),
    [
        ({}, "no start was found"),
        ({"start_date": "1979-01-01"}, "start_date = 1979-01-01 is not surely"),
        ({"reference_date": "2024.02.03 12:00:00 UTC", "reference_time_type": 2}, "not surely"),
        ({"init_time": "2030-01-01"}, "not surely"),
    ],
)
def test_a_doubtful_start_is_named_and_the_advice_works(read, attrs, told):
    found, notes = read(series(**attrs))
    assert found["init"].values == [START + 24 * HOUR]
    assert told in notes[0]
    assert "forecast_reference_time = " in notes[0]
    found, _ = read(mended=series(**attrs, forecast_reference_time="2024-02-03 12:00"))
    assert found["init"].values == [START]


def test_times_of_any_name_but_not_beside_leads(read):
    found, _ = read(series().rename(time="time_counter"))
    assert (found["lead"] / HOUR).values.tolist() == [0, 6]
    with pytest.raises(ForerunError, match="starts and leads were not found"):
        read(other=ensemble(np.ones((1, 2, 2)), [0, 6]).rename(init="cycle"))


@pytest.mark.parametrize(
    ("paths", "members"),
    [
        (["mem001/out", "mem002/out", "mem010/out"], [1, 2, 10]),
        (["gec00.t12z", "gep01.t12z", "gep02.t12z"], [0, 1, 2]),
        (["sref_ctl", "sref_n1", "sref_p1"], [0, 1, 2]),
        (["tas_r1i1p1", "tas_r2i1p1", "tas_r3i1p1"], [1, 2, 3]),
        (["ens1/fc_m5", "ens2/fc_m5", "ens3/fc_m5"], [1, 2, 3]),
    ],
)
def test_members_in_paths(read, paths, members):
    found, _ = read(**{path: series(280.0 + number) for number, path in enumerate(paths)})
    assert found["member"].values.tolist() == members
    assert found["t2m"][0, 0].values.tolist() == [280, 281, 282]


def test_members_in_attributes_with_a_file_for_each_lead(read):
    grid = {"lat": [1.0, 2], "lon": [3.0, 4]}
    files = {}
    for name, hours, member in (("a", 6, 7), ("b", 6, 8), ("c", 12, 7), ("d", 12, 8)):
        run = series(hours + member, [hours], realization=member, init_time="2024-02-03 12:00")
        files[name] = run.isel(time=0).expand_dims(grid)
    found, notes = read(**files)
    assert found["member"].values.tolist() == [7, 8]
    assert found["t2m"][0, :, :, 0, 0].values.tolist() == [[13, 14], [19, 20]]
    assert len(notes) == 1


@pytest.mark.parametrize("paths", [["fc_v1", "fc_v2"], ["fc_p10", "fc_p90"], ["gep01", "geavg"]])
def test_other_paths_are_no_members(read, paths):
    with pytest.raises(ForerunError, match=r"such as mem01\.nc"):
        read(**{path: series(280.0 + number) for number, path in enumerate(paths)})


def test_a_scalar_with_a_dimensions_name_is_its_coordinate(tmp_path):
    run = series().expand_dims("height", axis=1)
    run.to_netcdf(tmp_path / "fc.nc", format="NETCDF3_CLASSIC")
    with netCDF4.Dataset(tmp_path / "fc.nc", "a") as file:
        file.createVariable("height", "f4")[...] = 80
        file["height"].units = "m"
    assert read_forecasts(tmp_path / "fc.nc")["t2m"].attrs["level"] == "80 m"


def test_groups_are_named_and_the_advice_works(tmp_path):
    series().to_netcdf(tmp_path / "fc.nc", group="surface")
    with pytest.raises(ForerunError, match=r"open_datatree\(PATH\)\['surface'\]"):
        read_forecasts(tmp_path / "fc.nc")
    with xr.open_datatree(tmp_path / "fc.nc") as tree:
        tree["surface"].to_dataset().to_netcdf(tmp_path / "new.nc")
    series().to_netcdf(tmp_path / "new.nc", group="corrected", mode="a")
    with listening() as heard:
        assert read_forecasts(tmp_path / "new.nc")["t2m"].mean() == 280
    assert any("the group corrected" in note for note in notes_in(heard))


def test_what_is_not_used_is_named_once_and_the_harmless_not_at_all(read):
    files = {}
    for name, hours in (("a", 6), ("b", 12)):
        files[name] = series(hours=[hours], history="made").assign_coords(init=START)
        files[name]["t2m"].attrs |= {"comment": "fine", "offset": 0.0, "cell_methods": "time: point"}
    assert read(**files)[1] == []
    for run in files.values():
        run["t2m"].attrs |= {"Scale": 0.1, "cell_methods": "time: median"}
        run.attrs["time_zone"] = "EST"
    _, notes = read(c=files["a"], d=files["b"])
    assert [sum(word in note for note in notes) for word in ("Scale", "median", "EST")] == [1, 1, 1]


def test_a_forecasts_flags_and_bounds(read):
    run = series().assign_coords(init=START)
    run["rain"] = ("time", [2.0, 3.0], {"units": "mm", "ancillary_variables": "state"})
    run["state"] = ("time", np.int8([0, 1]), {"flag_values": [0, 1], "flag_meanings": "valid invalid"})
    run["time_bnds"] = (("time", "side"), run["time"].values[:, None] + np.array([0, 3]) * HOUR)
    found, notes = read(run)
    assert list(found) == ["t2m", "rain"]
    np.testing.assert_array_equal(found["rain"].values.ravel(), [2, np.nan])
    assert json.loads(found["rain"].attrs["periods"]) == [[24, 24, 27], [30, 30, 33]]
    assert any("bounds are not used for t2m" in note for note in notes)


SPHERE = {"earth_radius": 6371e3}
LAMBERT = {"grid_mapping_name": "lambert_conformal_conic", "standard_parallel": 25.0}


@pytest.mark.parametrize(
    ("mapping", "proj"),
    [
        (
            LAMBERT
            | {"latitude_of_projection_origin": 40.0, "longitude_of_projection_origin": -95.0, **SPHERE},
            "+proj=lcc +lat_1=25 +lat_2=25 +lat_0=40 +lon_0=-95 +R=6371000",
        ),
        (
            LAMBERT | {"scale_factor_at_projection_origin": 0.99, "earth_radius": 6371.0},
            "+proj=lcc +lat_1=25 +lat_0=25 +k_0=0.99 +R=6371000",
        ),
        (
            {
                "grid_mapping_name": "albers_conical_equal_area",
                "standard_parallel": "50",
                "semi_major_axis": 6371e3,
            },
            "+proj=aea +lat_1=50 +lat_2=50 +R=6371000",
        ),
        (
            {"grid_mapping_name": "polar_stereographic", "latitude_of_projection_origin": -90.0, **SPHERE}
            | {"standard_parallel": 71.0, "longitude_of_projection_origin": 140.0},
            "+proj=stere +lat_0=-90 +lat_ts=-71 +lon_0=140 +R=6371000",
        ),
        (
            {"grid_mapping_name": "transverse_mercator", "longitude_of_projection_origin": 10.0, **SPHERE}
            | {"scale_factor_at_projection_origin": 0.9996, "false_easting": 500.0},
            "+proj=tmerc +lon_0=10 +k_0=0.9996 +x_0=500000 +R=6371000",
        ),
        (
            {"grid_mapping_name": "sinusoidal", "longitude_of_central_meridian": 20.0, **SPHERE},
            "+proj=sinu +lon_0=20 +R=6371000",
        ),
    ],
)
def test_projections_with_parameters_that_pyproj_passes_over(read, mapping, proj):
    x = np.array([300.0, 400])
    y = np.array([1000.0, 1100])
    run = series().expand_dims(y=2, x=2).assign(crs=((), 0, mapping))
    found, _ = read(run.assign_coords(x=("x", x, {"units": "km"}), y=("y", y, {"units": "km"})))
    lon, lat = pyproj.Proj(proj)(*np.meshgrid(1e3 * x, 1e3 * y), inverse=True)
    np.testing.assert_allclose([found["lat"], found["lon"]], [lat, lon], atol=1e-7)


@pytest.mark.parametrize(("units", "sign"), [("degrees_west", -1), ("degreesW", -1), ("degrees", 1)])
def test_degrees_west(read, units, sign):
    run = series().expand_dims(lat=[40.0, 41], lon=[100.0, 101])
    run["lon"].attrs["units"] = units
    run["lat"].attrs["units"] = "degrees"
    found, _ = read(run)
    assert found["lon"].values.tolist() == [100 * sign, 101 * sign]
    assert found["lat"].values.tolist() == [40, 41]


def wrfout(with_angles=True):
    """Return a polar grid as WRF writes it, with a wind of 3 m/s to the east and 4 m/s to the north."""
    projection = pyproj.Proj("+proj=stere +lat_0=90 +lat_ts=60 +lon_0=0 +R=6370000")
    lon, lat = projection(*np.meshgrid(2e6 + 1e4 * np.arange(4), -2e6 + 1e4 * np.arange(3)), inverse=True)
    convergence = np.radians(projection.get_factors(lon, lat).meridian_convergence)
    along = (3 + 4j) * np.exp(1j * convergence)
    plane = ("Time", "south_north", "west_east")
    fields = {"XLAT": lat, "XLONG": lon, "U10": along.real, "V10": along.imag}
    if with_angles:
        fields |= {"COSALPHA": np.cos(convergence), "SINALPHA": -np.sin(convergence)}
    run = xr.Dataset({name: (plane, np.stack([values] * 2)) for name, values in fields.items()})
    for name, values in (("RAINNC", [90, 5]), ("I_RAINNC", [0, 1]), ("RAINC", [1, 2])):
        run[name] = (plane, np.multiply.outer(values, np.ones(lat.shape)), {"units": "mm"})
    run["QVAPOR"] = run["U10"].expand_dims(bottom_top=3, axis=1)
    run["Times"] = ("Time", np.array(["2024-02-03_18:00:00", "2024-02-04_00:00:00"], "S19"))
    attrs = {"SIMULATION_START_DATE": "2024-02-03_12:00:00", "START_DATE": "2024-02-03_18:00:00"}
    return run.assign_attrs(attrs, BUCKET_MM=100.0)


@pytest.mark.parametrize("rows", [slice(None), slice(None, None, -1)])
@pytest.mark.parametrize("with_angles", [True, False])
def test_wrfs_winds_are_turned(read, with_angles, rows):
    found, _ = read(wrfout(with_angles).isel(south_north=rows))
    np.testing.assert_allclose(found["U10"], 3, atol=1e-3)
    np.testing.assert_allclose(found["V10"], 4, atol=1e-3)


def test_wrfs_times_rain_and_levels(read):
    run = wrfout()
    found, notes = read(early=run.isel(Time=[0]), late=run.isel(Time=[1]))
    assert found["init"].values == [START]
    assert found["tp"][0, :, 0, 0, 0].values.tolist() == [91, 107]
    assert json.loads(found["tp"].attrs["periods"]) == [[6, 0, 6], [12, 0, 12]]
    assert sum("QVAPOR" in note and "isel(bottom_top=0)" in note for note in notes) == 1
    assert "QVAPOR" in read(run.isel(bottom_top=0))[0]


def test_wrfs_members_stacked_with_xarray(read):
    found, _ = read(xr.concat([wrfout()] * 2, pd.Index([1, 2], name="member"), data_vars="all"))
    assert found["U10"].shape == (1, 2, 2, 3, 4)
    np.testing.assert_allclose(found["V10"], 4, atol=1e-3)


def test_wrfs_staggered_winds_are_brought_to_the_mass_points(read):
    run = wrfout()
    run["COSALPHA"][:] = 1
    run["SINALPHA"][:] = 0
    run["U"] = (("Time", "south_north", "west_east_stag"), np.broadcast_to(np.arange(5.0), (2, 3, 5)))
    run["V"] = (
        ("Time", "south_north_stag", "west_east"),
        np.broadcast_to(np.arange(4.0)[:, None], (2, 4, 4)),
    )
    found, _ = read(run)
    assert found["U"][0, 0, 0, 0].values.tolist() == [0.5, 1.5, 2.5, 3.5]
    assert found["V"][0, 0, 0, :, 0].values.tolist() == [0.5, 1.5, 2.5]


def test_a_moving_nest_is_refused_but_for_one_time(read):
    run = wrfout()
    run["XLAT"][1] += 0.5
    with pytest.raises(ForerunError, match="grid moves"):
        read(run)
    np.testing.assert_allclose(read(one=run.isel(Time=[1]))[0]["lat"], run["XLAT"][1])


def test_an_unfinished_run_loses_only_the_steps_without_a_time(tmp_path):
    with netCDF4.Dataset(tmp_path / "fc.nc", "w") as file:
        file.createDimension("time", 4)
        file.createVariable("time", "f8", ("time",)).units = "hours since 2024-02-03 12:00"
        file.createVariable("t2m", "f4", ("time",))[:2] = [280, 281]
        file["time"][:2] = [0, 6]
    with listening() as heard:
        assert read_forecasts(tmp_path / "fc.nc")["t2m"].values.ravel().tolist() == [280, 281]
    assert "left out 2 steps" in notes_in(heard)[0]


def test_a_parameter_that_its_projection_has_not_is_refused(read):
    mapping = {"grid_mapping_name": "mercator", "latitude_of_projection_origin": 20.0, **SPHERE}
    with pytest.raises(ForerunError, match="mercator has no latitude_of_projection_origin"):
        read(series().expand_dims(y=[0.0, 1], x=[0.0, 1]).assign(crs=((), 0, mapping)))


def test_step_types_on_leads_of_any_name(read):
    run = ensemble(np.ones((1, 3, 2)), [0, 3, 9])
    run["t2m"].attrs["step_type"] = "min"
    found = read(run)[0]["t2m"]
    assert found.attrs["cell_methods"] == "lead: minimum"
    assert json.loads(found.attrs["periods"]) == [[3, 0, 3], [9, 3, 9]]
