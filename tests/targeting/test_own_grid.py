import numpy as np
import pandas as pd
import pytest
import xarray as xr
from archives import HOUR, command, ensemble
from numpy.testing import assert_allclose

import forerun
from forerun.geometry import Sphere
from forerun.real.forecast.places import Places
from forerun.real.target.sphere import Region, cell_areas, probe_sondes

LAT, LON = np.arange(60.0, 39, -2.5), np.arange(-15.0, 11, 2.5)
POINTS = np.stack(np.meshgrid(LAT, LON, indexing="ij"), axis=-1).reshape(-1, 2)
ASKED = {"observe_at": "24h", "verify_at": "48h", "region": (50, -1, 450)}
TRACKS = pd.DataFrame({"track": list("aabab"), "lat": [51, 53.2, 44, 55, 46], "lon": [-9, -1, 1.2, 359, 7]})


def grid(seed=0, members=12, starts=1, name="gust", units="m/s", hours=(24, 36, 48)):
    values = np.random.default_rng(seed).normal(10, 2, (starts, len(hours), members, len(LAT), len(LON)))
    return ensemble(values, hours, name, units, every=12, lat=LAT, lon=LON)


def target(forecasts, tracks=None, routine=None, pool=(), **given):
    asked = {name: given.pop(name, usual) for name, usual in {**ASKED, "variable": None}.items()}
    options = forerun.TargetOptions(**given)
    return forerun.target(forecasts, **asked, tracks=tracks, routine=routine, pool=pool, options=options)


def signals(forecasts, **given):
    return target(forecasts, **given).summary["signal_variance"]


def at(field, table):
    """Return ``(member, row)`` values by xarray's interpolation."""
    lat, lon = (xr.DataArray(part.to_numpy()) for part in (table["lat"], (table["lon"] + 180) % 360 - 180))
    return field.interp(lat=lat, lon=lon).to_numpy()


def in_region(field):
    inside = Sphere().distance(np.array([[50, -1]]), POINTS)[0] <= 450e3
    areas = np.cos(np.radians(POINTS[inside, 0]))
    return field.to_numpy().reshape(len(field), -1)[:, inside] * np.sqrt(areas / areas.sum())


def kalman(observed, errors, verified):
    """Return the dense reduction of the summed variance of ``verified``."""
    count, joint = observed.shape[1], np.cov(np.hstack([observed, verified]).T)
    across = joint[count:, :count]
    return np.trace(across @ np.linalg.solve(joint[:count, :count] + np.diag(errors**2), across.T))


def test_serial_tracks_after_routine_stations_equal_the_dense_filter():
    forecasts, stations = grid(), pd.DataFrame({"lat": [41.0, 57.3, 41], "lon": [-3.0, 4, 357]})
    found = target(forecasts, TRACKS, stations, observe_at=["24h", "36h"], observation_error={"*": 1.5})
    first, second, last = forecasts["gust"][0]

    def gain(*observed):
        return kalman(np.hstack(observed), np.full(np.hstack(observed).shape[1], 1.5), in_region(last))

    known = []
    for field, deployment in zip((first, second), found.deployments, strict=True):
        known.append(at(field, stations[:2]))
        seen = {name: at(field, rows) for name, rows in TRACKS.groupby("track")}
        expected = pd.Series({name: gain(*known, each) - gain(*known) for name, each in seen.items()})
        expected = expected.sort_values(ascending=False)
        assert list(deployment.tracks["track"]) == list(expected.index)
        assert_allclose(deployment.tracks["signal_variance"], expected, rtol=1e-9)
        known.append(seen[expected.index[0]])


def test_total_energy_with_the_papers_errors():
    names = ["u_850", "v_850", "t_850", "u_200", "v_200", "t_200"]
    forecasts = xr.merge(
        [
            grid(n, name=name, units="K" if "t" in name else "m s-1")
            for n, name in enumerate([*names, "u_500"])
        ],
        combine_attrs="override",
    )
    station, track = TRACKS[4:], TRACKS[:1]
    weights, errors = [0.25, 0.25, 1.673] * 2, np.array([2.4, 2.4, 0.8, 2.95, 2.95, 1.2])
    verified = np.hstack(
        [in_region(forecasts[n][0, 2]) * w**0.5 for n, w in zip(names, weights, strict=True)]
    )
    seen = np.hstack([at(forecasts[name][0, 0], rows) for rows in (station, track) for name in names])
    expected = kalman(seen, np.tile(errors, 2), verified) - kalman(seen[:, :6], errors, verified)
    forecasts["u_850"] = (forecasts["u_850"] * 3.6).assign_attrs(units="km/h")
    found = target(forecasts, track, station, norm="energy")
    assert_allclose(found.deployments[0].tracks["signal_variance"], expected, rtol=1e-9)
    with pytest.raises(
        forerun.ForerunError, match=r"variable=\.\.\., or give TargetOptions\(norm='energy'"
    ) as refusal:
        target(forecasts)
    assert refusal.value.option.name == "variable"


def test_the_map_follows_equations_1_to_6():
    forecasts = grid()
    now, _, later = forecasts["gust"][0] - forecasts["gust"][0].mean("member")
    flat, areas = now.to_numpy().reshape(12, -1), np.cos(np.radians(POINTS[:, 0]))
    left, sizes, _ = np.linalg.svd(flat * np.sqrt(areas / areas.sum() * 11) / 1.7, full_matrices=False)
    transform = (left[:, :11] / sizes[:11]).T
    seen, verified = transform @ flat, transform @ in_region(later)
    expected = ((verified.T @ seen) ** 2).sum(axis=0) / ((seen**2).sum(axis=0) + 0.9**2)
    found = signals(forecasts, probe=1, analysis_error={"gust": 1.7}, observation_error={"gust": 0.9})
    assert_allclose(found.to_numpy().ravel(), expected, rtol=1e-9)


def test_the_source_of_the_regions_error_ranks_first():
    forecasts = grid(members=40)
    forecasts["gust"][0, 2] += 5 * forecasts["gust"][0, 0].sel(lat=55, lon=-10, drop=True).drop_vars("lead")
    assert target(forecasts, probe=1).ranking.iloc[0, :2].tolist() == [55, -10]


def test_a_search_circle_limits_every_deployment():
    found, everywhere = target(grid(), search="55,350,400", deployments=2), signals(grid())
    near = (Sphere().distance(np.array([[55, -10]]), POINTS) <= 4e5).reshape(everywhere.shape)
    assert_allclose(found.summary["signal_variance"], everywhere.where(near))
    assert_allclose(found.deployments[1].sondes[4] % 360, found.deployments[1].ranking.iloc[0, :2] % 360)
    assert len(found.deployments[1].ranking) == near.sum()


def test_the_older_technique_agrees_at_grid_points():
    older, newer = (target(grid(), probe=1, deployments=3, method=name).summary for name in ("et", "etkf"))
    xr.testing.assert_allclose(older, newer, rtol=1e-7)


@pytest.mark.parametrize("shift", [0, 180])
def test_longitudes_and_the_order_of_latitudes_do_not_matter(shift):
    expected = signals(grid(), region="50,-5,500")
    xr.testing.assert_allclose(signals(grid(), region="50, 355, 500km"), expected)
    lon = (LON + shift) % 360 - 360 * ((LON + shift) % 360 > 180) * bool(shift)
    turned = grid().assign_coords(lon=lon).sortby(["lat", "lon"])
    assert_allclose(signals(turned, region=(50, 355 - shift, 500)).sel(lat=LAT, lon=lon), expected)


def test_starts_and_sources_are_pooled_by_valid_time_about_their_own_means():
    both = grid(starts=2, hours=(24, 36, 48, 60))
    newer, older = both.isel(init=[1]), both.isel(init=[0])
    xr.testing.assert_allclose(signals(both), signals(newer))
    xr.testing.assert_allclose(signals(both, start="2021-07-01T00:00Z"), signals(older))
    moved = older.assign_coords(init=newer["init"], lead=older["lead"] - 12 * HOUR)
    joined = xr.concat([each - each.mean("member") for each in (newer, moved)], "member", join="inner")
    errors = {"observation_error": {"*": 1}, "analysis_error": {"*": 2}}
    expected = signals(joined.assign_coords(member=np.arange(24)), **errors)
    assert_allclose(signals(both, pool_starts="12h", **errors), expected)
    other = (older["gust"] * 3.6 + 50).assign_attrs(units="km/h").assign_coords(lon=LON % 360).sortby("lat")
    assert_allclose(signals(newer, pool=[other], **errors), expected)


@pytest.mark.parametrize(
    "start",
    [
        "2021070100",
        "2021-07-01",
        "2021-07",
        "20210701T0000Z",
        "2021-07-01T02:00+02:00",
        "1 Jul 2021 00:00",
        pd.Timestamp("2021-07-01"),
        pd.Timestamp("2021-06-30 19:00", tz="America/Chicago"),
        pd.Timestamp("2021-07-01").date(),
        np.datetime64("2021-07-01T00", "h"),
        np.datetime64("2021-07-01", "ns"),
        np.datetime64("2021-07"),
    ],
    ids=repr,
)
def test_a_start_is_read_as_any_other_time_is(start):
    assert target(grid(starts=2), start=start, probe=1).settings["start"] == "2021-07-01T00:00"


def test_missing_members_and_points_are_left_out():
    forecasts = grid()
    forecasts["gust"][0, 2, 3] = np.nan
    forecasts["gust"][0, :, 5, 0, :6] = forecasts["gust"][0, :, 6, 0, 6:] = np.nan
    expected = grid().drop_isel(member=3).isel(lat=slice(1, None))
    found = target(forecasts, probe_spacing="200km")
    assert found.summary["signal_variance"][0].isnull().all()
    pd.testing.assert_frame_equal(found.ranking, target(expected, probe_spacing="200km").ranking)


def test_sondes_may_measure_another_field():
    forecasts = grid()
    split = xr.merge(
        [forecasts.isel(lead=[0]).rename(gust="z"), forecasts.isel(lead=[2])], join="outer", compat="equals"
    )
    assert_allclose(signals(split, observe=["z"]), signals(forecasts))


def test_projected_and_unstructured_grids():
    forecasts, expected = grid(), signals(grid(), probe=1).to_numpy().ravel()
    values, times = (
        forecasts["gust"].to_numpy(),
        {name: forecasts[name] for name in ("init", "lead", "member")},
    )
    for dims, shape, tolerance in ((("y", "x"), values.shape[3:], 1e-3), (("point",), (-1,), 0.3)):
        places = {name: (dims, POINTS[:, n].reshape(shape)) for n, name in enumerate(("lat", "lon"))}
        array = xr.DataArray(values.reshape(1, 3, 12, *shape), times | places, (*times, *dims))
        found = target(array, probe=1)
        assert_allclose(found.summary["signal_variance"].to_numpy().ravel(), expected, rtol=tolerance)
        assert forerun.plot_targets(found).axes


def test_areas_and_distances_near_the_pole():
    lat, lon = np.arange(-90.0, 91, 2), np.arange(0.0, 361, 2)
    places = Places.of(ensemble(np.zeros((1, 1, 1, len(lat), len(lon))), [0], lat=lat, lon=lon))
    areas, region = cell_areas(places), Region.of((80, 179, 3000))
    assert not areas.reshape(len(lat), -1)[:, -1].any()
    assert areas @ region.contains(places) / areas.sum() == pytest.approx(np.sin(1500 / 6371) ** 2, rel=0.01)
    assert_allclose(Sphere().distance(np.array([[80, 179]]), region.outline()), 3e6)
    centre = np.array([[89.5, 10]])
    assert_allclose(Sphere().distance(centre, probe_sondes(centre, 3, 1e5)[0, [3, 5]]), 1e5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.isel(member=[0]), "2 are the least"),
        (lambda f: f * 0, "all alike in gust at 24h"),
        (lambda f: f.where(f["lead"] < 48 * HOUR, 1), "all alike within 450 km"),
        (lambda f: f.where(f["lat"] > 56), "missing everywhere within"),
        (lambda f: f.isel(lat=0, lon=0), "on a grid"),
        (lambda f: f.rename(gust="wind_direction"), "is an angle"),
    ],
)
def test_unusable_ensembles_are_refused(change, message):
    with pytest.raises(forerun.ForerunError, match=message):
        target(change(grid()))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid().to_netcdf("f.nc")
    TRACKS.to_csv("t.csv", index=False)
    return tmp_path


RUN = ["target", "f.nc", "--verify-at", "48h", "--region", "50,-1,450", "-o", "out"]


def test_the_command_equals_the_function_and_leaves_nothing_stale(folder):
    said = command(*RUN, "--observe-at", "24h", "--tracks", "t.csv", "--deployments", "2")
    assert "Probe: 3 × 3 sondes 278 km apart" in said
    variance = grid()["gust"][0, 0].var("member", ddof=1).mean("lon")
    assert (
        f"analysis error {np.average(variance, weights=np.cos(np.radians(LAT))) ** 0.5:.3g} m/s (default"
        in said
    )
    expected = target(grid(), TRACKS, deployments=2)
    pd.testing.assert_frame_equal(pd.read_csv("out/ranking.csv"), expected.ranking)
    pd.testing.assert_frame_equal(pd.read_csv("out/track_ranking_2.csv"), expected.deployments[1].tracks)
    xr.testing.assert_allclose(xr.load_dataset("out/summary.nc"), expected.summary)
    (folder / "out/mine.txt").touch()
    command(*RUN, "--observe-at", "36h")
    assert {p.name for p in (folder / "out").iterdir()} == {
        "map.png",
        "mine.txt",
        "ranking.csv",
        "summary.nc",
    }


def test_a_failed_write_keeps_the_earlier_outputs(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    (tmp_path / "ranking.csv").write_text("earlier")
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", full)
    with pytest.raises(forerun.ForerunError, match="No space left"):
        forerun.write_targets(tmp_path, target(grid()))
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"ranking.csv": "earlier"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--observe-at 30h", "no field at 30h and 48h. It has gust at 24h, 36h, 48h"),
        ("--observe-at 30h --variable gust", "no gust at the lead 30h. It has it at 24h"),
        ("--observe-at 60h", "after --verify-at"),
        ("--observe-at 36h --observe-at 24h", "in order of time"),
        ("--observe-at 24", "not a duration"),
        ("--region 50,-1", "not LAT,LON,KM"),
        ("--region 150,50,300", "not LAT,LON,KM"),
        ("--region -1,50,300", "no grid point lies within 300 km of 1°S 50°E"),
        ("--variable gusts", "Did you mean 'gust'"),
        ("--norm energy", "needs u, v and t"),
        ("--observation-error 0", "above zero"),
        ("--observation-error 1e-9", "out of scale"),
        ("--analysis-error t=1", "not observed"),
        ("--start 2020-01-01", "not a start"),
        ("--start noon", "--start: 'noon' is not a time"),
        ("--search 50,-1", "--search 50,-1 is not LAT,LON,KM"),
        ("--probe-spacing 2points", "--probe-spacing 2points: give it in km"),
        ("--localize 3000km", "lack u and v at 24h and 48h: .* --steering 20,5"),
        ("--localize 8points", "give it in km"),
        ("--localize 3000km --method et", "cannot be localized"),
        ("--localize 3000km --steering 20", "is not U,V"),
        ("--localize 3000km --steering nan,0", "is not U,V"),
        ("--localize 500km --steering 100,0", "wider --localize"),
        ("--steering 20,5", "give that too"),
        ("--pool f.nc", "same members"),
        ("--routine t.csv --method et", "drop --analysis-error and --method et"),
        (
            "--tracks t.csv --column lat=lon --column lon=lat",
            "line 5, column 'lon': '359.0' is not a position",
        ),
        ("--tracks out/ranking.csv", "would overwrite the input"),
        ("-o t.csv", "is a file"),
    ],
)
def test_mistakes_are_named(folder, arguments, message):
    with pytest.raises(forerun.ForerunError, match=message):
        command(*RUN, *["--observe-at", "24h"] * ("--observe-at" not in arguments), *arguments.split())
    assert not (folder / "out").exists()


@pytest.mark.parametrize(
    "text",
    [
        "track,lat,lon\nA,-5,-3\nA,1.5,2.25\n",
        "Plans, 2 flights, draft, May\n\nFlight;Latitude (°N);Longitude (°E)\nA;-5;-3\na ;1,5;2,25\n",
        "lon\tlat\ttrack\ndeg\tdeg\t\n-3\t-5\tA\n2.25\t1.5\tA\n",
    ],
)
def test_spellings_of_tracks(tmp_path, text):
    (tmp_path / "t.csv").write_text(text, "utf-16")
    assert forerun.read_places(tmp_path / "t.csv", tracks=True).to_numpy().tolist() == [
        ["A", -5, -3],
        ["A", 1.5, 2.25],
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("track,lat,lon\nA,50,3\n,51,4\n", "line 3, column 'track' is empty"),
        ("track,lat,lon\nA,50,3\nA,,4\n", "line 3, column 'lat': '' is not a position"),
        ("track,lat,lon (km)\nA,50,3\n", "give decimal degrees north and east"),
        ("lat,lon\n50,3\n", "columns={'track': 'HEADER'}"),
        ("A,50,3\n", "the columns lat and lon"),
    ],
)
def test_doubtful_tracks_are_refused(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text, "utf-8")
    with pytest.raises(forerun.ForerunError, match=message):
        forerun.read_places(tmp_path / "t.csv", tracks=True)


def test_a_track_in_degrees_west_is_read_so(tmp_path):
    (tmp_path / "t.csv").write_text("track,lat,lon (°W)\nA,50,3\n", "utf-8")
    assert forerun.read_places(tmp_path / "t.csv", tracks=True)["lon"].tolist() == [-3]


def test_the_storms_gusts_are_best_observed_upstream(samples, tmp_path):
    source = tmp_path / "storm.grib"
    source.write_bytes((samples / "grib/ens_storm.grib").read_bytes())
    leads = ("--observe-at", "72h", "--verify-at", "84h")
    assert "51 members" in command("target", source, *leads, "--region", "54,6,300", "-o", tmp_path / "out")
    ranking = pd.read_csv(tmp_path / "out/ranking.csv")
    assert ranking["signal_variance"].is_monotonic_decreasing
    assert (ranking["lon"][:10] < 0).all()
    assert {path.name for path in tmp_path.iterdir()} == {"storm.grib", "out"}
