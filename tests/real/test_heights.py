"""From a grid to a site's height without any training: physics, the coast, and where the ground is read."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from archives import START, command, ensemble
from gribs import message

import forerun
from forerun.errors import ForerunError
from forerun.formats.observations import as_table
from forerun.formats.tables.elevations import with_elevations
from forerun.real.forecast.downscaling import at_table
from forerun.real.forecast.orography import with_ground

AXES = {"lat": [50.0, 51.0, 52.0], "lon": [-2.0, -1.0, 0.0, 1.0, 2.0]}
GROUND = 1000.0 + 100 * np.arange(15.0).reshape(3, 5)
# The model's ground is at 1,650 m under the first two, and at 1,000 m under the last.
SITES = pd.DataFrame(
    {
        "station": ["Valley", "Peak", "Level"],
        "lat": [51.0, 51.0, 50.0],
        "lon": [-0.5, -0.5, -2.0],
        "elevation": [650.0, 2150.0, 1000.0],
    }
)


def flat(value, name="t2m", units="K", ground=True):
    """Return a grid of one value, with two members a little to either side of it."""
    values = value + np.zeros((1, 3, 2, 3, 5)) + np.array([-0.5, 0.5])[:, None, None]
    forecasts = ensemble(values, [0, 3, 6], name, units, **AXES)
    return forecasts.assign_coords(orography=(("lat", "lon"), GROUND)) if ground else forecasts


def means(forecasts, name="t2m"):
    return forecasts[name].isel(init=0, lead=0).mean("member").to_numpy()


@pytest.mark.parametrize(
    ("name", "units", "in_the_valley"),
    [
        ("t2m", "K", 6.5),
        ("air_temperature", "degC", 6.5),
        ("t2m", "degF", 11.7),
        ("mx2t", "K", 6.5),
        ("d2m", "K", 1.8),
        ("t_850hPa", "K", 0),
        ("sst", "K", 0),
        ("t2m_anomaly", "K", 0),
        ("msl", "hPa", 0),
        ("ws10", "m/s", 0),
    ],
)
def test_each_quantity_has_its_own_change_with_height(name, units, in_the_valley):
    found = means(at_table(flat(20.0, name, units), SITES), name)
    np.testing.assert_allclose(found, 20 + in_the_valley * np.array([1, -0.5, 0]), atol=1e-9)


def test_pressure_is_that_of_the_standard_atmosphere_and_follows_the_temperature():
    def standard(metres):
        return 101325 * (1 - 0.0065 * metres / 288.15) ** 5.25588

    pressure = flat(standard(1650.0), "sp", "Pa")
    found = means(at_table(pressure, SITES), "sp")
    np.testing.assert_allclose(found[:2], standard(SITES["elevation"][:2]), rtol=2e-5)

    # In air at 240 K, which warms by 6.5 K/km downwards, the exact solution is a power law too.
    cold = pressure.assign(t2m=flat(240.0 - 273.15, "t2m", "degC")["t2m"])
    exact = standard(1650.0) * (246.5 / 240) ** 5.25588
    assert means(at_table(cold, SITES), "sp")[0] == pytest.approx(exact, rel=2e-5)


def test_the_dew_point_on_a_summit_stays_at_the_temperature():
    saturated = flat(280.0).assign(d2m=flat(280.0, "d2m")["d2m"])
    found = at_table(saturated, SITES)
    np.testing.assert_allclose(means(found, "d2m"), [281.8, 276.75, 280])


def test_a_direction_is_not_averaged_across_north():
    directions = flat(10.0, "wind_direction", "degree").copy(deep=True)
    directions["wind_direction"][..., 2] = 350.0
    assert means(at_table(directions, SITES), "wind_direction")[0] in (10, 350)


def test_a_site_on_the_coast_takes_the_points_of_its_own_kind():
    land = np.broadcast_to(np.array(AXES["lon"]) >= 0, (3, 5))
    forecasts = flat(280.0, ground=False) + xr.DataArray(10.0 * land, AXES)
    forecasts = forecasts.assign_coords(lsm=(("lat", "lon"), land))
    sites = pd.DataFrame({"station": ["Town", "Buoy", "Islet"], "lat": 51.0, "lon": [-0.7, -0.3, -1.5]})
    found = means(at_table(forecasts, sites.assign(elevation=[12, 0, 12])))
    np.testing.assert_allclose(found, [290, 280, 280], atol=0.25)


def test_heights_that_are_missing_on_one_side_are_named(caplog):
    np.testing.assert_allclose(means(at_table(flat(280.0, ground=False), SITES)), 280)
    assert "the model's ground is not known, so t2m is not brought to the sites' elevations" in caplog.text
    found = at_table(flat(280.0), SITES.assign(elevation=[650, -999, None]))
    np.testing.assert_allclose(means(found), [286.5, 280, 280])
    assert (
        "2 of the sites have no elevation, and get the t2m of the model's ground: Peak, Level" in caplog.text
    )


@pytest.mark.parametrize(
    "text",
    [
        "station,lat,lon,elevation\nValley,51,-0.5,650\n",
        "Name;Latitude;Longitude;Altitude (m)\nValley;51,0;-0,5;650,0\n",
        "station,lat,lon,elev [ft]\nValley,51,-0.5,2132.546\n",
        "station,lat,lon,elevation_m\nValley,51,-0.5,650\n",
        "station,lat,lon,elevation_ft\nValley,51,-0.5,2132.546\n",
        "station,lat,lon,elevation\n,deg,deg,km\nValley,51,-0.5,0.65\n",
        "time,station,lat,lon,elevation\n2021-07-01,Valley,51,-0.5,\n2021-07-02,Valley,51,-0.5,650\n",
    ],
)
def test_a_table_of_sites_may_give_its_heights_in_many_ways(tmp_path, text):
    (tmp_path / "sites.csv").write_text(text)
    assert means(at_table(flat(280.0), tmp_path / "sites.csv")) == pytest.approx([286.5], abs=1e-4)


@pytest.mark.parametrize(
    ("header", "cell", "words"),
    [("elevation (hPa)", "950", "is in 'hPa'"), ("elevation", "high", "'high' is not a number")],
)
def test_a_height_that_cannot_be_read_is_refused(tmp_path, header, cell, words):
    (tmp_path / "sites.csv").write_text(f"station,lat,lon,{header}\nValley,51,-0.5,{cell}\n")
    with pytest.raises(ForerunError, match=words):
        at_table(flat(280.0), tmp_path / "sites.csv")


def test_a_column_among_the_reports_is_the_elevation_only_if_it_stays_the_same():
    times = START + np.arange(3) * np.timedelta64(1, "h")
    reports = pd.DataFrame({"time": times, "station": "A", "lat": 51.0, "lon": 0.0, "t2m": 280.0})
    rows = with_elevations(as_table(reports.assign(**{"elevation (ft)": 1000.0}))).rows
    np.testing.assert_allclose(rows["elevation"], 304.8)
    of_the_sun = with_elevations(as_table(reports.assign(elevation=[10.0, 20.0, 30.0])))
    assert "elevation" not in of_the_sun.rows


def geopotential():
    return xr.DataArray(9.80665 * GROUND, AXES, name="z", attrs={"units": "m**2 s**-2"})


@pytest.mark.parametrize(
    "ground",
    [
        xr.DataArray(GROUND, AXES, name="any_name"),
        geopotential().expand_dims(time=[START]).rename(lat="latitude", lon="longitude"),
        geopotential().isel(lat=slice(None, None, -1)).transpose(),
        geopotential().assign_coords(lon=np.array(AXES["lon"]) % 360),
        geopotential().reindex(lat=[49.0, *AXES["lat"]], fill_value=0),
        xr.Dataset({"HGT": xr.DataArray(GROUND, AXES), "T2": xr.DataArray(GROUND / 4, AXES)}),
    ],
)
def test_the_ground_may_come_from_a_file_of_its_own(tmp_path, ground):
    ground.to_netcdf(tmp_path / "ground.nc")
    forecasts = with_ground(flat(280.0, ground=False), tmp_path / "ground.nc")
    np.testing.assert_allclose(means(at_table(forecasts, SITES)), [286.5, 276.75, 280])


@pytest.mark.parametrize(
    ("ground", "words"),
    [
        (
            xr.DataArray(GROUND, AXES, name="orog").isel(lat=[0, 1]),
            "it covers 10 of the forecasts' 15 places",
        ),
        (xr.DataArray(GROUND, dims=("a", "b"), name="orog"), "it has no latitudes and longitudes"),
        (xr.DataArray(GROUND, AXES, name="sp", attrs={"units": "Pa"}), "no height of the ground"),
        (geopotential().drop_attrs().rename("orog"), "no height of the ground in metres"),
    ],
)
def test_a_ground_that_does_not_fit_is_refused(ground, words):
    with pytest.raises(ForerunError, match=words):
        with_ground(flat(280.0, ground=False), ground)


@pytest.mark.parametrize(("name", "values"), [("orog", GROUND), ("z", 9.80665 * GROUND)])
def test_grib_may_hold_the_ground_at_one_lead_of_one_member(tmp_path, name, values):
    temperatures = b"".join(message("2t", step, member, 280.0) for step in (0, 6) for member in (0, 1))
    ground = message(name, 0, 0, values[::-1], typeOfLevel="surface")
    (tmp_path / "both.grib2").write_bytes(temperatures + ground)
    (tmp_path / "t.grib2").write_bytes(temperatures)
    (tmp_path / "ground.grib2").write_bytes(ground)
    SITES.to_csv(tmp_path / "sites.csv", index=False)
    for given in (
        [tmp_path / "both.grib2"],
        [tmp_path / "t.grib2", "--orography", tmp_path / "ground.grib2"],
    ):
        command("export", *given, "--at", tmp_path / "sites.csv", "-o", tmp_path / "out.csv")
        rows = pd.read_csv(tmp_path / "out.csv").query("variable == 't2m' and lead_hours == 6")
        np.testing.assert_allclose(rows["q50"], [286.5, 276.75, 280], atol=1e-3)


def test_a_report_that_differs_only_by_its_height_moves_nothing_and_has_no_error():
    reports = SITES.assign(time=START, t2m=[286.5, 276.75, 280.0])
    forecasts = flat(280.0)
    updated = forerun.update(forecasts, reports)
    np.testing.assert_allclose(updated["t2m"].mean("member"), 280, atol=1e-9)
    scores = forerun.verify(forecasts, reports)
    assert scores.query("metric == 'rmse'")["value"].max() < 1e-6


def test_each_source_is_brought_from_its_own_ground():
    higher = flat(280.0 - 6.5).assign_coords(orography=(("lat", "lon"), GROUND + 1000))
    combined = forerun.combine({"fine": flat(280.0), "coarse": higher}, at=SITES)
    assert combined["t2m"].std("member").max() == pytest.approx(0.5)
    np.testing.assert_allclose(means(combined), [286.5, 276.75, 280])
    on_the_grid = forerun.combine({"fine": flat(280.0), "coarse": higher})
    np.testing.assert_allclose(on_the_grid["t2m"].mean("member"), 280)


def test_a_forecast_at_stations_is_not_corrected_without_training():
    at_sites = at_table(flat(280.0), SITES)
    as_provided = at_sites.copy(data={"t2m": np.full(at_sites["t2m"].shape, 280.0)})
    np.testing.assert_array_equal(means(at_table(as_provided, SITES)), 280)


@pytest.mark.parametrize(
    ("sites", "ground", "words"),
    [
        (1 / 0.3048, 1, "the sites' elevations may be in feet"),
        (1, 1 / 0.3048, "the model's ground may be in feet"),
        (1, 1, ""),
    ],
)
def test_heights_in_feet_are_suspected(caplog, sites, ground, words):
    along_a_row = pd.DataFrame(
        {"lat": 51.0, "lon": AXES["lon"], "elevation": GROUND[1] - [400, 0, 300, -500, 100]}
    )
    forecasts = flat(280.0).assign_coords(orography=(("lat", "lon"), ground * GROUND))
    at_table(forecasts, along_a_row.assign(elevation=sites * along_a_row["elevation"]))
    assert words in caplog.text if words else "Warning" not in caplog.text


def test_a_hut_above_a_station_is_not_taken_for_that_station():
    at_sites = at_table(flat(280.0), SITES[:1])
    nearby = SITES[:1].assign(station="Hut", lat=51.01)
    assert means(at_table(at_sites, nearby.assign(elevation=700))) == pytest.approx([286.5])
    with pytest.raises(ForerunError, match="at no station of the forecasts"):
        at_table(at_sites, nearby.assign(elevation=1450))
