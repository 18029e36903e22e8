"""Broken sensors are found and named, real weather is not, and no verdict looks into the future."""

import logging

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from broken_sensors import FAULTS, HOUR, START, hill_network, with_a_tenth_broken, with_fault

import forerun
from forerun.errors import InputError
from forerun.geometry import Sphere
from forerun.observing.quality import series
from forerun.observing.quality.consistency import inconsistent
from forerun.observing.quality.sensors import Sensor, SensorFault
from forerun.observing.quality.witnesses import NEIGHBOURS, REACH, Witnesses
from forerun.progress import listening, usages_in
from forerun.real.forecast.quantities import quantity_of
from forerun.real.matching.rejections import EXCLUDED, FAULT_NAMES, rejected_reports
from forerun.real.matching.series_checks import sensor_of
from forerun.real.train import train_mos

T2M = "t2m (degC)"
BROKEN = 7
SINCE = 24 * 13


@pytest.fixture(scope="module")
def network():
    return hill_network(1)


def sensor(name="t2m", units="degC"):
    array = xr.DataArray(0.0, name=name, attrs={"units": units})
    return sensor_of(array, quantity_of(array))


def faults_of(network, hours=slice(None), of=None):
    """Return the ``(hour, station)`` faults and when they were known, from the reports of some hours."""
    is_given = np.zeros(network.reports.shape, bool)
    is_given[hours] = np.isfinite(network.reports[hours])
    hour, station = np.nonzero(is_given)
    witnesses = Witnesses(network.positions, network.heights)
    found = series.find_faults(
        network.times[hour], station, network.reports[is_given], witnesses, of or sensor()
    )
    kind = np.zeros(is_given.shape, int)
    known = np.full(is_given.shape, np.inf)
    kind[is_given] = found.kind
    known[is_given] = np.nan_to_num((found.known_at - START) / HOUR, nan=np.inf)
    return kind, known


def rejected_by(work, *arguments, **options):
    with listening() as heard:
        work(*arguments, **options)
    return rejected_reports(usages_in(heard))


def test_neighbours_are_the_nearest_others_that_report(generator):
    positions = generator.uniform([45, 0], [48, 6], (60, 2))
    table = np.where(generator.random((8, 60)) < np.linspace(0.1, 1, 8)[:, None], np.arange(60.0), np.nan)
    found = Witnesses(positions, np.zeros(60)).around(table, np.isfinite(table))
    distances = Sphere().distance(positions, positions)
    for (time, station), numbers in zip(np.argwhere(np.isfinite(table)), found, strict=True):
        others = [each for each in np.argsort(distances[station])[1:] if np.isfinite(table[time, each])]
        near = [each for each in others[:NEIGHBOURS] if distances[station, each] < REACH]
        assert numbers[np.isfinite(numbers)].tolist() == near


@pytest.mark.parametrize("fault", FAULTS)
def test_a_broken_sensor_is_found_and_named(network, fault):
    broken, is_hit = with_fault(network, fault, BROKEN, SINCE, np.random.default_rng(1))
    kind, _ = faults_of(broken)
    assert SensorFault(np.bincount(kind[is_hit, BROKEN])[1:].argmax() + 1).name.lower() == fault
    assert (kind[is_hit, BROKEN] > 0).mean() > 0.5
    assert not np.delete(kind, BROKEN, axis=1).any()


def test_an_offset_without_a_past_is_found_by_the_heights(network):
    warm = network.plus(5.0 * (np.arange(30) == BROKEN))
    kind, _ = faults_of(warm)
    assert (kind[np.isfinite(warm.reports[:, BROKEN]), BROKEN] == SensorFault.OFFSET).mean() > 0.9
    # The same reports are sound from a station that lies 5 K lower.
    lower = network.heights - 5 / 0.0065 * (np.arange(30) == BROKEN)
    assert not faults_of(type(warm)(warm.positions, lower, warm.reports, warm.forecast))[0].any()


def test_a_verdict_needs_nothing_later_than_its_time_or_older_than_the_memory(monkeypatch):
    network, _ = with_a_tenth_broken(hill_network(2, stations=60, days=36), 2, since=24 * 8)
    kind, known = faults_of(network)
    assert len(np.unique(kind)) == len(SensorFault)
    for now in (24 * 9 + 3, 24 * 12 + 6, 24 * 20 + 17):
        early_kind, early_known = faults_of(network, slice(now + 1))
        was_known = (known <= now) & (np.arange(len(kind)) <= now)[:, None]
        np.testing.assert_array_equal(
            np.where(early_known <= now, early_kind, 0), np.where(was_known, kind, 0)
        )
    first = 24 * 19 + 5
    late_kind, late_known = faults_of(network, slice(first - series.MEMORY // HOUR, None))
    np.testing.assert_array_equal(late_kind[first:], kind[first:])
    np.testing.assert_array_equal(late_known[first:], known[first:])
    monkeypatch.setattr(series, "_CELLS_A_PIECE", 1)
    monkeypatch.setattr(series, "_SHORTEST_PIECE", 200)
    np.testing.assert_array_equal(faults_of(network), (kind, known))


def weather_events(network):
    """Return by name what real weather adds to the reports, from 18 UTC of day 15 on."""
    hours = np.arange(len(network.reports))[:, None] - (24 * 15 + 18)
    is_one = np.arange(30) == network.heights.argmin()
    from_the_west = np.argsort(np.argsort(network.positions[:, 1]))
    return {
        "cold pool": is_one * np.interp(hours, [0, 6, 13, 17], [0, -10, -10, 0]),
        "moving front": -9.0 * (hours >= from_the_west // 5),
        "stalled front": -9.0 * (hours >= 0) * (from_the_west < 12),
        "shower": is_one * np.interp(hours, [1, 2, 3, 5], [0, -6, -3.5, 0]),
        "foehn": is_one * np.interp(hours, [0, 3, 14, 17], [0, 10, 10, 0]),
    }


@pytest.mark.parametrize("event", ["cold pool", "moving front", "stalled front", "shower", "foehn"])
def test_real_weather_that_was_not_forecast_survives(network, event):
    table = network.plus(weather_events(network)[event]).table()
    for day, after in ((15, "20h"), (15, "47h"), (16, "6h")):
        assert rejected_by(forerun.update, network.forecasts([day], 48), table, after=after).empty


@pytest.mark.parametrize(
    ("name", "units", "resting", "moving"), [("ws10", "m/s", 0.0, 6.2), ("rh", "%", 100.0, 61.0)]
)
def test_calm_and_fog_are_not_stuck(network, name, units, resting, moving):
    for value, expected in ((resting, SensorFault.NONE), (moving, SensorFault.STUCK)):
        reports = moving + network.reports - network.forecast
        reports[SINCE:, BROKEN] = value
        changed = type(network)(network.positions * np.nan, network.heights, reports, network.forecast)
        assert (faults_of(changed, of=sensor(name, units))[0][SINCE + 1 :, BROKEN] == expected).all()


@pytest.mark.parametrize(
    ("name", "units"), [("tp", "mm"), ("gust", "m/s"), ("ssrd", "W/m2"), ("flow", "m3/s")]
)
def test_showers_gusts_nights_and_rivers_are_not_judged_by_their_series(name, units):
    assert sensor(name, units) is None


@pytest.mark.parametrize("step", [1, 3, 6, 24])
def test_whole_degrees_on_dull_days_are_sound_at_any_step(network, step):
    dull = np.round((network.reports + 0.0065 * network.heights) / 5) - 0.0065 * network.heights
    changed = type(network)(network.positions, network.heights, dull, network.forecast)
    assert not faults_of(changed, slice(None, None, step))[0].any()


def test_a_station_is_not_its_own_witness(network):
    today = network.table().query("time >= '2026-03-16'")
    for offset in (5.0, 15.0, 20.0):
        table = today.assign(**{T2M: today[T2M] + offset * (today["station"] == "S07")})
        rejected = rejected_by(forerun.update, network.forecasts([15]), table, after="12h")
        assert rejected["station"].tolist() == ["S07"] * len(
            table.query("station == 'S07' and time <= '2026-03-16 12:00'")
        )


@pytest.mark.parametrize(("change", "hours"), [(12, [12]), (-12, [12]), (12, [0]), (5, range(8, 13))])
def test_a_spike_or_a_step_in_the_newest_reports_is_rejected(network, change, hours):
    innovations = np.nan_to_num(network.reports - network.forecast)[24 * 15 :][:13]
    innovations[hours, BROKEN] += change
    hour, station = np.indices(innovations.shape).reshape(2, -1)
    witnesses = Witnesses(network.positions, network.heights)
    found = inconsistent(
        START + HOUR * hour, station, innovations.ravel(), witnesses, Sensor(2.0, cools_locally=True)
    )
    assert np.argwhere(found.reshape(13, -1)).tolist() == [[each, BROKEN] for each in hours]


def test_a_rejected_station_moves_nothing_and_each_start_stands_alone(network, tmp_path):
    table = with_fault(network, "jump", BROKEN, SINCE, np.random.default_rng(1))[0].table()
    forecasts = network.forecasts([15, 16, 17])
    updated = forerun.update(forecasts, table, after="6h", rejected=tmp_path / "rejected.csv")
    rejected = pd.read_csv(tmp_path / "rejected.csv")
    assert list(rejected) == ["time", "station", "variable", "value", "reason"]
    assert set(zip(rejected["station"], rejected["reason"].map(FAULT_NAMES), strict=True)) == {
        ("S07", "jump")
    }
    without = forerun.update(forecasts, table, exclude="S07", after="6h")
    xr.testing.assert_allclose(updated, without, rtol=1e-10)
    alone = forerun.update(forecasts.isel(init=[0]), table.query("time <= '2026-03-16 06:00'"), after="6h")
    xr.testing.assert_allclose(alone, updated.isel(init=[0]), rtol=1e-10)


def test_a_station_that_the_forecast_bears_out_is_kept(network):
    """A lighthouse is always 6 K warmer than the land. That is a fault only if the forecast denies it."""
    is_lighthouse = 6.0 * (np.arange(30) == BROKEN)
    table = network.plus(is_lighthouse).table()
    forecasts = network.forecasts(range(20))
    assert set(rejected_by(train_mos, forecasts, table)["station"]) == {"S07"}
    assert rejected_by(train_mos, forecasts + is_lighthouse, table).empty
    assert rejected_by(forerun.update, forecasts.isel(init=[15]) + is_lighthouse, table).empty


def test_mos_and_scores_learn_nothing_from_a_sensor_that_is_stuck_throughout(network):
    table = with_fault(network, "stuck", BROKEN, 0, np.random.default_rng(1))[0].table()
    forecasts = network.forecasts(range(20))
    without = table.assign(**{T2M: table[T2M].where(table["station"] != "S07")})
    trained = train_mos(forecasts, table, until="2026-03-12")
    calibrated = forerun.calibrate(forecasts, trained)["t2m"].sel(station="S07")
    expected = forerun.calibrate(forecasts, train_mos(forecasts, without, until="2026-03-12"))["t2m"]
    xr.testing.assert_allclose(calibrated, expected.sel(station="S07"), rtol=1e-6)
    for work, given in ((forerun.verify, [forecasts]), (forerun.calibrate, [forecasts, trained])):
        assert set(rejected_by(work, *given, table)["station"]) == {"S07"}


def test_ships_and_tables_without_names_or_positions(network):
    table = with_fault(network, "stuck", BROKEN, SINCE, np.random.default_rng(1))[0].table()
    forecasts = network.forecasts([15])
    unplaced = rejected_by(
        forerun.update, forecasts.drop_vars(["lat", "lon"]), table.drop(columns=["lat", "lon"])
    )
    assert set(unplaced["station"]) == {"S07"}
    lat, lon = np.linspace(44, 46, 3), np.linspace(-1, 2, 3)
    grid = forecasts.isel(station=BROKEN, drop=True).expand_dims(lat=lat, lon=lon)
    ship = pd.DataFrame({"time": network.times, "lat": 45.0, "lon": np.linspace(0, 1, 480), T2M: 9.0})
    nameless = pd.concat([table.query("station == 'S07'")[list(ship)], ship])
    (label,) = set(rejected_by(forerun.update, grid, nameless)["station"])
    np.testing.assert_allclose(np.array(label.split(","), float), network.positions[BROKEN])
    assert set(rejected_by(forerun.update, grid, nameless, exclude=label)["reason"]) == {EXCLUDED}


def test_excluded_stations_are_listed_and_used_nowhere(network, tmp_path, caplog):
    table = network.table()
    forecasts = network.forecasts([15])
    (tmp_path / "list.csv").write_text(
        "station,variable\ns03,\nS04,temperature\nS05,ws10\n", encoding="utf-8"
    )
    without = table.assign(**{T2M: table[T2M].mask(table["station"].isin(["S03", "S04"]))})
    expected = forerun.update(forecasts, without, after="3h")
    frame = pd.DataFrame({"station": ["S03", "S04"]})
    for exclude in (["S03", "S04"], frame, tmp_path / "list.csv", [str(tmp_path / "list.csv")]):
        xr.testing.assert_equal(forerun.update(forecasts, table, after="3h", exclude=exclude), expected)
    pd.testing.assert_frame_equal(
        forerun.verify(forecasts, table, exclude=frame), forerun.verify(forecasts, without)
    )
    listed = rejected_by(forerun.update, forecasts, table, after="3h", exclude="S03")
    own = table.query("station == 'S03' and '2026-03-16' <= time <= '2026-03-16 03:00'")
    assert listed["value"].tolist() == own[T2M].tolist()
    assert set(listed["reason"]) == {EXCLUDED}
    with caplog.at_level(logging.INFO, "forerun"):
        forerun.update(forecasts, table, after="3h", exclude=["S_29", tmp_path / "list.csv"])
    assert "The exclusions of ws10 have no effect on t2m." in caplog.text
    assert (
        "'S_29' is to be excluded, but is no station of the observations. Did you mean 'S29'?" in caplog.text
    )
    with pytest.raises(InputError, match="nowhere"):
        forerun.update(forecasts, table, exclude="nowhere.csv")


def test_the_columns_that_exclusions_ignore_are_named(network, caplog):
    listed = pd.DataFrame({"station": ["S03"], "sensor": ["wind"], "until": ["2026-03-01"]})
    with caplog.at_level(logging.INFO, "forerun"):
        forerun.update(network.forecasts([15]), network.table(), after="3h", exclude=listed)
    assert "ignore 'sensor', 'until': each row holds at all times, and for all variables." in caplog.text


@pytest.mark.parametrize("name", ["meps", "uwme", "lasvegas", "rivers"])
def test_real_reports_are_hardly_ever_rejected(samples, name):
    forecasts = forerun.read_forecasts(samples / name / "forecasts.nc").isel(init=slice(200))
    table = forerun.read_observations(samples / name / "observations.csv")
    with listening() as heard:
        train_mos(forecasts, table)
    for usage in usages_in(heard).values():
        assert len(usage.rejections()) <= 0.01 * usage.used
