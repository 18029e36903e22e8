"""Training in uneven country: a grid's stations, the sites without one, and the grid itself."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import uplands
import xarray as xr
from archives import command

import forerun
from forerun.errors import ForerunError
from forerun.mos.ensemble.between_stations import Locations, estimate_between_stations
from forerun.mos.ensemble.terrain import Lie, Weather, estimate_terrain
from forerun.real.forecast import blocks
from forerun.real.forecast.downscaling import at_table
from forerun.real.forecast.every import at_every
from forerun.real.train import train_mos, train_update

TRAINING_DAYS = 40
UNTIL = "2025-04-10"
UNSEEN = slice(TRAINING_DAYS, None)


@pytest.fixture(scope="module")
def case():
    world = uplands.uplands(1, days=70)
    trained = forerun.train(world.forecasts, world.reports, until=UNTIL)
    unseen = world.forecasts.isel(init=UNSEEN)

    def update(forecasts=unseen, reports=world.reports, **options):
        return forerun.update(forecasts, reports, **({"trained": trained, "after": "6h"} | options))

    return SimpleNamespace(
        world=world, trained=trained, unseen=unseen, update=update, at_places=update(at=world.places)
    )


def mean_of(forecasts):
    return forecasts["t2m"].mean("member").to_numpy()


def test_the_update_beats_a_regression_on_depth_and_last_errors_with_an_honest_spread(case):
    world = case.world
    rival = uplands.rivals(world, TRAINING_DAYS - 1)["last errors"][UNSEEN]
    ratios = uplands.scores(world, mean_of(case.at_places), UNSEEN) / uplands.scores(world, rival, UNSEEN)
    assert ratios.mean() < 1
    assert ratios.max() < 1.03

    errors = np.abs(mean_of(case.at_places) - world.truth[UNSEEN])
    covered = (errors < 1.645 * case.at_places["t2m"].std("member", ddof=1).to_numpy())[:, 3:]
    for places in (slice(world.station_count), slice(world.station_count, None)):
        assert 0.85 < covered[..., places].mean() < 0.95


def test_on_the_grid_each_step_gains_and_the_bias_in_the_east_is_gone(case):
    calibrated = forerun.calibrate(case.unseen, case.trained)
    errors = [mean_of(each) - case.world.on_grid[UNSEEN] for each in (case.unseen, calibrated, case.update())]
    raw, mos, updated = (np.sqrt(np.mean(each[:, 3:5] ** 2)) for each in errors)
    assert updated < mos < raw
    raw_tilt, mos_tilt = (each[..., -3:].mean() - each[..., :3].mean() for each in errors[:2])
    assert abs(mos_tilt) < raw_tilt / 2


def test_a_station_on_a_grid_gets_what_it_would_in_a_forecast_at_stations(case):
    world = case.world
    at_stations = at_table(world.forecasts, world.stations)
    trained = forerun.train(at_stations, world.reports, until=UNTIL)
    expected = case.update(at_stations.isel(init=UNSEEN), trained=trained)
    # The grid's stations are in another order, on which the random trials of the training depend.
    difference = mean_of(expected) - mean_of(case.at_places)[..., : world.station_count]
    assert np.sqrt(np.mean(difference**2)) < 0.1 * uplands.scores(world, mean_of(case.at_places), UNSEEN)[1]


def test_a_stations_own_bias_stays_off_the_grid(case):
    world = case.world
    name = world.stations["station"][0]
    reports = world.reports.copy()
    reports.loc[reports["station"] == name, "t2m (K)"] += 2
    trained = forerun.train(world.forecasts, reports, until=UNTIL)
    on_grid = mean_of(case.update(reports=reports, trained=trained)) - mean_of(case.update())
    at_it = mean_of(case.update(reports=reports, trained=trained, at=world.stations[:1]))
    assert (at_it - mean_of(case.at_places)[..., :1]).mean() == pytest.approx(2, abs=0.2)
    assert np.abs(on_grid.mean(axis=(0, 1))).max() < 0.4


def test_a_site_gets_the_same_whichever_others_are_asked_for(case, monkeypatch):
    world = case.world
    one_start = case.unseen.isel(init=[0])
    among_all = case.update(one_start, at=world.places)
    chosen = world.places.iloc[[60, 3]]
    alone = case.update(one_start, at=chosen)
    assert alone["station"].to_numpy().tolist() == chosen["station"].tolist()
    np.testing.assert_allclose(mean_of(alone), mean_of(among_all)[..., [60, 3]], atol=1e-3)

    monkeypatch.setattr(blocks, "BLOCK_VALUES", among_all["t2m"].size // 3)
    np.testing.assert_allclose(
        mean_of(case.update(one_start, at=world.places)), mean_of(among_all), atol=1e-3
    )


def test_a_trained_station_is_known_by_its_name_alone(case, caplog):
    name = case.world.stations["station"][5]
    by_name = forerun.calibrate(case.unseen, case.trained, at=pd.DataFrame({"station": [name.upper()]}))
    expected = forerun.calibrate(case.unseen, case.trained, at=case.world.stations[5:6])
    np.testing.assert_array_equal(by_name["t2m"], expected["t2m"])
    assert "another position" not in caplog.text
    moved = forerun.calibrate(case.unseen, case.trained, at=case.world.stations[5:6].assign(elevation=3000))
    np.testing.assert_array_equal(moved["t2m"], expected["t2m"])
    assert f"another position or elevation: {name}" in caplog.text


def test_a_calibrated_grid_gives_nearly_the_same_update(case):
    calibrated = forerun.calibrate(case.unseen, case.trained)
    np.testing.assert_allclose(mean_of(case.update(calibrated)), mean_of(case.update()), atol=0.05)
    in_two_steps = mean_of(case.update(calibrated, at=case.world.places))
    direct = uplands.scores(case.world, mean_of(case.at_places), UNSEEN)
    np.testing.assert_allclose(uplands.scores(case.world, in_two_steps, UNSEEN), direct, rtol=0.03)
    with pytest.raises(ForerunError, match="t2m is updated on its grid already"):
        case.update(case.update(), at=case.world.sites)


def test_the_commands_carry_the_ground_through_files(case, tmp_path):
    world = case.world
    bare = case.unseen.isel(init=[0]).drop_vars("orography")
    forerun.write_forecasts(tmp_path / "bare.nc", bare)
    world.forecasts["orography"].reset_coords(drop=True).to_netcdf(tmp_path / "ground.nc")
    forerun.write_trained(tmp_path / "trained.zarr", case.trained)
    world.reports.to_csv(tmp_path / "reports.csv", index=False)
    world.sites.to_csv(tmp_path / "sites.csv", index=False)
    update = ["update", tmp_path / "bare.nc", tmp_path / "reports.csv", "-o", tmp_path / "out.nc"]
    update += ["--trained", tmp_path / "trained.zarr", "--after", "6h"]
    at = ["--at", tmp_path / "sites.csv"]
    for more in ([], at):
        with pytest.raises(ForerunError, match=r"t2m was trained (with|at) .*--orography FILE"):
            command(*update, *more)

    command(*update, *at, "--orography", tmp_path / "ground.nc", "--every", "1h", "--plot")
    found = forerun.read_forecasts(tmp_path / "out.nc")
    assert found.sizes["lead"] == 31
    np.testing.assert_array_equal(found["elevation"], world.sites["elevation"])
    expected = mean_of(case.at_places)[:1, :, world.station_count :]
    np.testing.assert_allclose(mean_of(found)[:, ::3], expected, atol=1e-3)


def test_a_training_without_heights_is_not_given_any(case, caplog):
    world = case.world
    flat = world.reports.drop(columns="elevation")
    trained = train_mos(world.forecasts, flat, until=UNTIL)
    one_start = case.unseen.isel(init=[0])
    xr.testing.assert_equal(
        case.update(one_start, trained=trained), case.update(one_start, flat, trained=trained)
    )
    with_heights = forerun.calibrate(one_start, trained, at=world.places)
    assert "t2m was trained without heights" in caplog.text
    without = forerun.calibrate(one_start, trained, at=world.stations.drop(columns="elevation"))
    np.testing.assert_array_equal(with_heights["t2m"][..., : world.station_count], without["t2m"])


def test_the_two_jobs_of_a_study_train_the_same(case):
    arguments = (case.world.forecasts, case.world.reports)
    in_two = train_update(*arguments, train_mos(*arguments, until=UNTIL), until=UNTIL)
    xr.testing.assert_identical(in_two, case.trained)


@pytest.mark.parametrize("lapse_rate", [0.0, 0.0065])
def test_a_forecast_at_stations_is_corrected_for_height_only_if_that_gains(case, lapse_rate):
    """The provider may have corrected it already. The sites are new to the training."""
    world = case.world
    corrected = at_table(world.forecasts, world.places)
    depths = (corrected["model_elevation"] - corrected["elevation"]).to_numpy()
    provided = corrected.copy(data={"t2m": corrected["t2m"].to_numpy() - np.float32(lapse_rate * depths)})
    provided["t2m"].attrs = {"units": "K"}
    trained = train_mos(provided, world.reports, until=UNTIL)
    found = uplands.scores(world, mean_of(forerun.calibrate(provided.isel(init=UNSEEN), trained)), UNSEEN)
    by_lapse_rate = uplands.scores(world, mean_of(corrected)[UNSEEN], UNSEEN)
    assert (found < by_lapse_rate).all()


def test_a_ship_is_a_station_at_each_of_its_positions_and_can_be_excluded(case, tmp_path):
    times = case.unseen["init"].to_numpy()[0] + np.array([0, 3]) * uplands.HOUR
    ship = pd.DataFrame(
        {"time": times, "station": "Ship", "lat": 61.0, "lon": [7.0, 8.0], "elevation": 900.0}
    )
    ship["t2m (K)"] = 275.0
    options = {"at": case.world.sites, "allow_empty": True, "rejected": tmp_path / "rejected.csv"}
    one_start = case.unseen.isel(init=[0])
    excluded = case.update(one_start, ship, exclude="ship", **options)
    assert pd.read_csv(tmp_path / "rejected.csv")["station"].tolist() == ["Ship 61N 7E", "Ship"]
    calibrated = forerun.calibrate(one_start, case.trained, at=case.world.sites)
    np.testing.assert_array_equal(excluded["t2m"], calibrated["t2m"])


def days_at_sites(generator, sites=40):
    starts = uplands.FIRST + 24 * uplands.HOUR * np.arange(30)
    hours = np.arange(0.0, 24, 3)
    return starts, hours, generator.standard_normal((len(starts), len(hours), sites))


def test_the_terrains_fit_finds_a_planted_law_and_nothing_in_the_stations_own_biases(generator):
    starts, hours, noise = days_at_sites(generator)
    lie = Lie(depths=generator.normal(0, 300, 40), sea=generator.uniform(0, 1, 40))
    weather = Weather(np.zeros(noise.shape), starts, hours, longitudes=np.zeros(40))
    unrelated = noise + generator.normal(0, 0.5, 40) + 3
    assert estimate_terrain(lie, weather, unrelated, proportional=False) is None

    sea_breeze = -3 * lie.sea * np.cos(2 * np.pi * (hours[:, None] - 14) / 24)
    fitted = estimate_terrain(lie, weather, unrelated + sea_breeze, proportional=False)
    assert str(fitted) == "the terrain corrects it for the coast by the time of day"
    assert np.sqrt(np.mean((fitted(lie, weather) - sea_breeze) ** 2)) < 0.2 * sea_breeze.std()


def test_other_places_get_a_bias_that_goes_with_height_and_the_rest_as_spread(generator):
    starts, hours, noise = days_at_sites(generator, sites=400)
    stations = Locations(generator.uniform(50, 55, (400, 2)), generator.uniform(0, 2000, 400), np.zeros(400))
    own = np.broadcast_to(generator.normal(0, 0.5, 400), noise.shape)
    options = {"stations": stations, "scales": np.ones(400)}
    unrelated = estimate_between_stations(own, noise, starts, hours, **options)
    assert not unrelated.shifts_the_mean

    by_height = 0.001 * (stations.elevations - 1000)
    between = estimate_between_stations(own + by_height, noise, starts, hours, **options)
    standard_error = 0.5 * np.sqrt((1 + 3) / 400)  # of a line at the ends of evenly spread heights
    places = Locations(np.full((3, 2), 52.0), np.array([0.0, 1500.0, 6000.0]), np.zeros(3))
    np.testing.assert_allclose(between.offsets(places).mean(axis=1), [-1, 0.5, 1], atol=4 * standard_error)
    assert between.lasting_variance == pytest.approx(0.25, rel=3 * np.sqrt(2 / 400))


def test_a_ground_that_is_not_the_trainings_is_noticed(case, caplog):
    def calibrated_on(ground):
        forecasts = case.unseen.isel(init=[0]).assign_coords(orography=(("lat", "lon"), ground))
        return forerun.calibrate(forecasts, case.trained, at=case.world.sites)

    ground = case.unseen["orography"].to_numpy()
    calibrated_on(ground + 10)
    assert "Warning" not in caplog.text
    calibrated_on(ground + 100)
    assert "differs from that of the training by 100 m" in caplog.text
    with pytest.raises(ForerunError, match="differs from that of the training"):
        calibrated_on(ground / 0.3048)


def test_a_report_between_leads_reaches_the_sites_around_it():
    world = uplands.uplands(3, days=10, step=1)
    coarse = world.forecasts.isel(lead=slice(None, None, 6))
    options = {"after": "9h", "at": world.places}
    hourly = forerun.update(coarse, world.reports, every="1h", **options)
    interpolated = at_every(forerun.update(coarse, world.reports, **options), "1h")
    errors = [(mean_of(each) - world.truth)[:, 9, world.station_count :] for each in (hourly, interpolated)]
    assert np.mean(errors[0] ** 2) < np.mean(errors[1] ** 2)
