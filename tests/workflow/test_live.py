"""A live study follows its files, and ends where a new workspace with the same files does."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from live_desk import LiveDesk, date, table, world
from studies import jobs, snakemake

import forerun
from forerun.engine.clock import NOW
from forerun.errors import InputError, SettingsError
from forerun.progress import listening, warnings_in
from forerun.stages.forecast.newest import believed_times
from forerun.units import DAY, HOUR

LATEST = "results/tiny/latest.nc"
SMALL = {"forecast": {"leads": ["3h", "6h"]}, "verification": {"burn_in": "0h"}}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return world(tmp_path_factory.mktemp("world"), 7 * 24)


@pytest.fixture
def desk(source, tmp_path):
    return LiveDesk(source, tmp_path / "work", **SMALL)


def start_of(desk):
    return pd.Timestamp(desk.latest["init"].to_numpy()[0])


def test_one_more_cycle_reruns_the_newest_block_and_gives_the_bits_of_a_run_from_nothing(desk, tmp_path):
    desk.change(forecast={"leads": ["3h", "6h"], "every": "24h"}, verification={"burn_in": "9d"})
    desk.deliver_until(51).run()
    assert start_of(desk) == date(54)
    desk.deliver(54, 57, 60)
    planned = jobs(snakemake(desk.folder, LATEST))
    assert planned == {"read_observations": 1, "cycle": 1, "latest_forecast": 1, "latest": 1}

    latest = desk.latest
    assert latest.identical(desk.from_nothing(tmp_path / "new"))
    assert dict(latest.sizes) == {"init": 1, "lead": 3, "member": 16, "lat": 7, "lon": 12}
    cycle = xr.open_zarr(desk.root / "cycle/standard/day0003-0003.zarr")
    assert list(cycle["time"].to_numpy()) == [date(54), date(60)]
    analysis = latest["haze"].sel(init=date(60), lead="0h").mean("member")
    np.testing.assert_allclose(analysis, cycle["analysis"][-1], rtol=1e-6)
    assert str(desk.status(61)) == "tiny: well, start 2025-03-03T12:00:00Z"
    assert desk.account["used"]["observations"] == [table(57), table(60)]
    # It is young, and has nothing to score.
    desk.run("stores", "manifest", "summarize", "report", "latest_page")


def test_late_corrected_and_bad_files(desk, tmp_path):
    # The monitors alone, as reports of the model's own variable.
    desk.change(observing={"network": "table", "file": "incoming/reports-*.csv", "error": 1.0})
    desk.deliver(*(hours for hours in range(3, 61, 3) if hours != 30)).run()
    without = desk.latest
    ran = desk.deliver(30).run()
    assert [name[-4:] for name in ran if name.startswith("cycle/")] == ["0002", "0003"]
    on_time = desk.latest
    assert not on_time.equals(without)

    (desk.folder / table(57)).write_bytes(b"\x00\x01 garbled")
    desk.edit(60, lambda rows: rows.assign(station="X", units="K"), name="misfit")
    desk.run()
    assert desk.latest.identical(on_time)
    assert {each["file"] for each in desk.account["rejected"]} == {table(57), "incoming/reports-misfit.csv"}
    assert desk.status(61).health == 1

    desk.deliver(57).change(withdrawn="incoming/reports-misfit.csv")
    desk.edit(54, lambda rows: rows.assign(value=rows["value"] + 1), name="corrected")
    desk.run()
    assert desk.status(61).health == 0
    # A new workspace has the correction in the first file's place.
    (desk.folder / "incoming/reports-corrected.csv").replace(desk.folder / table(54))
    assert desk.latest.identical(desk.from_nothing(tmp_path / "new"))
    assert not desk.latest.equals(on_time)


def test_a_wild_report_is_named_and_a_wrong_date_drives_nothing(desk):
    desk.deliver_until(9)
    desk.edit(
        12,
        lambda rows: rows.assign(value=rows["value"].mask(rows["station"].notna() & (rows.index < 4), 900)),
    )
    desk.edit(12, lambda rows: rows[:1].assign(time="2026-03-01T12:00"), name="typo")
    desk.run()
    assert start_of(desk) == date(12)
    rejected = desk.account["rejected_reports"]
    assert {(each["time"], each["value"]) for each in rejected} == {("2025-03-01T12:00:00Z", 900)}
    assert "reports-typo.csv has a report of 2026-03-01T12:00:00Z" in str(desk.status(13))


@pytest.mark.parametrize(
    ("hours", "now", "newest"),
    [
        ([6, 12, 18], 19, 18),
        ([6, 12, 18, 42], 19, 18),  # tomorrow's date
        ([6, 12, 18, 9000, 9006], 19, 18),
        ([6, 12, 18, 24, 30, 36], 19, 36),  # a replay that outruns the clock
        ([6, 12, 500, 9000], 10**5, 12),
        ([6, 12, 500, 506], 10**5, 506),  # the network is back
    ],
)
def test_which_dates_are_believed(monkeypatch, hours, now, newest):
    monkeypatch.setenv(NOW, date(now).isoformat())
    start = int(date(0).timestamp())
    assert believed_times(start + HOUR * np.array(hours), start, DAY // 4)[-1] == start + newest * HOUR


def test_a_forecast_waits_for_its_forcing(desk, source):
    for boundary in sorted(desk.folder.glob("incoming/boundary-*"))[1:]:
        boundary.unlink()
    desk.deliver_until(24).run()
    assert start_of(desk) == date(18)
    assert "the forecast from 2025-03-02T00:00:00Z waits for forcing" in str(desk.status(24))
    shutil.copy(source / "incoming/boundary-20250302.nc", desk.folder / "incoming")
    desk.run()
    assert str(desk.status(24)) == "tiny: well, start 2025-03-02T00:00:00Z"


def test_keep_prunes_and_the_study_outlives_its_oldest_files(desk, source, tmp_path):
    desk.change(keep="1d")
    desk.deliver_until(4 * 24 + 6).run()
    whole = LiveDesk(source, tmp_path / "whole", **SMALL).deliver_until(4 * 24 + 12)
    whole.run()
    old = [*desk.folder.glob("incoming/*-20250301*"), *desk.folder.glob("incoming/*-20250302*")]
    for path in old:
        path.unlink()
    assert len(desk.deliver(105, 108).run()) == 4
    assert desk.latest.identical(whole.latest)
    assert sorted(path.stem[-1] for path in desk.root.glob("cycle/standard/*.zarr")) == ["3", "4", "5"]
    desk.run("stores", "manifest", "summarize", "report")
    assert not any(forerun.check_study(desk.root).values())
    assert len(list(desk.root.glob("cycle/standard/*.zarr"))) == 3

    with (desk.folder / "haze.py").open("a") as model:
        model.write("UNUSED = 1\n")
    forerun.keep_results(desk.root)
    assert desk.run() == ["latest"]

    # A correction of a pruned day has the cycle begin again, which takes the old forcing.
    for each in (desk, whole):
        each.edit(30, lambda rows: rows.assign(value=rows["value"] + 1), name="corrected")
    with pytest.raises(SettingsError, match="begins at 2025-03-03T00:00, and the cycle has to run from"):
        desk.plan()
    for path in source.glob("incoming/boundary-*"):
        shutil.copy(path, desk.folder / "incoming")
    snakemake(desk.folder, LATEST)
    whole.run()
    assert desk.latest.identical(whole.latest)


def test_a_number_of_days_warns_beyond_the_reports_and_issues_the_same(desk, source, tmp_path):
    desk.change(days_per_job=2)
    desk.deliver_until(18).run()
    desk.deliver(21, 24, 27, 30).run("latest", "stores")
    assert [path.stem for path in desk.root.glob("cycle/standard/*.zarr")] == ["day0001-0002"]
    stored = xr.open_zarr(desk.root / "ensemble_forecast/standard/day0001-0002.zarr")
    assert stored["haze"].isel(init=[-1]).equals(desk.latest["haze"])

    # Without withheld stations, which a live study chooses on its first day.
    observing = desk.values["observing"] | {"withhold": 0.0}
    desk.change(observing=observing)
    desk.run()
    fixed = LiveDesk(source, tmp_path / "fixed", **SMALL, days=3, observing=observing).deliver_until(30)
    with listening() as heard:
        fixed.run()
    assert any("The analyses after 2025-03-02T06:00 have no reports" in each for each in warnings_in(heard))
    assert fixed.latest.identical(desk.latest)


def test_without_forecasts_the_analysis_alone_is_issued(desk):
    desk.change(forecast=None, interval="2d", members_per_job=8)
    desk.deliver(3).run()
    assert start_of(desk) == date(48)
    assert desk.latest["haze"].shape == (1, 1, 16, 7, 12)


@pytest.fixture(scope="module")
def chained(source, tmp_path_factory):
    keys = {"train_until": "2025-03-06", "update": {"after": "3h"}, "products": {"sites.json": {}}}
    desk = LiveDesk(source, tmp_path_factory.mktemp("chained") / "work", **SMALL, **keys)
    desk.deliver_until(5 * 24 + 12).run()
    return desk


def test_reports_between_analyses_update_the_forecast_and_none_is_used_twice(chained):
    assert not chained.account["variables"]["haze"]["updated"]
    assert chained.status(5 * 24 + 13).health == 0
    calibrated = chained.latest
    assert chained.deliver(5 * 24 + 15).run() == ["latest"]
    told = chained.account
    stations = told["analysis"]["haze"]["assimilated"] // 2  # of two times
    assert told["variables"]["haze"] == {
        "calibrated": True,
        "updated": True,
        "observations_used": stations,
        "observations_rejected": {"taken in by the analysis": stations},
    }
    assert stations < 32
    assert start_of(chained) == date(5 * 24 + 12)
    assert not chained.latest.equals(calibrated)
    assert (chained.root / "products/sites.json").exists()


def test_withheld_stations_and_later_reports_teach_nothing(chained, source, tmp_path):
    chained.deliver(5 * 24 + 15).run()
    listed = xr.open_zarr(chained.root / "read_observations/standard/day0001-0001.zarr")
    withheld = {name.upper() for name in listed["name"].to_numpy()[listed["withheld"].to_numpy()]}

    def spoiled(rows):
        assert rows["station"].isin(withheld).any()
        return rows.assign(value=rows["value"] + 2 * rows["station"].isin(withheld))

    other = LiveDesk(source, tmp_path / "other")
    other.change(**chained.values)
    for hours in range(3, 5 * 24 + 1, 3):
        other.edit(hours, spoiled)
    other.run()
    trained = [xr.open_zarr(each.root / "train_update/standard.zarr") for each in (chained, other)]
    assert len(trained[0].data_vars) > 5
    assert trained[0].equals(trained[1])
    for hours in range(5 * 24 + 3, 5 * 24 + 16, 3):
        other.edit(hours, spoiled)
    assert not any(name.startswith("train") for name in other.run())
    assert other.latest.identical(chained.latest)


def test_the_commands_take_a_cycles_forecasts_as_they_are(chained, desk, tmp_path):
    desk.deliver_until(6).run()
    tables = sorted(chained.source.glob("incoming/reports-*"))
    reports = pd.concat(map(pd.read_csv, tables)).query("variable == 'haze'").drop(columns="instrument")
    past = forerun.read_forecasts(chained.root / "ensemble_forecast/standard/*.zarr")
    trained = forerun.train(past, reports)
    latest = forerun.read_forecasts(desk.root / "latest.nc")
    with pytest.raises(InputError, match="32 taken in by the analysis"):
        forerun.update(latest, reports, trained=trained, after="0h")
    updated = forerun.update(latest, reports, trained=trained, after="3h")
    assert np.isfinite(updated["haze"]).all()
    forerun.export(updated, tmp_path / "haze.csv")
    assert len(forerun.verify({"raw": past}, reports))


def test_the_chain_at_sites(chained, source, tmp_path):
    desk = LiveDesk(source, tmp_path / "sites")
    (desk.folder / "sites.csv").write_text("station,lat,lon\nTown,50.5,7.5\nFarm,52,4\n")
    forecast = {"leads": ["3h", "6h"], "every": "12h"}
    desk.change(**chained.values | {"at": "sites.csv", "keep_learning": True, "forecast": forecast})
    desk.deliver_until(5 * 24 + 9).run("latest", "latest_page")
    assert list(desk.latest["station"].to_numpy()) == ["Town", "Farm"]
    assert start_of(desk) == date(5 * 24 + 6)
    assert desk.account["variables"]["haze"]["observations_rejected"].keys() == {"taken in by the analysis"}
    assert desk.account["variables"]["haze"]["updated"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": None}, "needs the date of day 0"),
        ({"start": "2025-03-02"}, "waits for its first report after the start"),
        ({"days": 3, "keep": "2d"}, "keep: this key is for a live study"),
        ({"train_untill": "2025-03-04"}, "Did you mean 'train_until'"),
        ({"impact": {"lead": "6h"}}, "cannot go with days: latest"),
        ({"train_until": "2025-03-04", "forecast": None}, "it needs forecasts"),
        ({"variables": ["dust"]}, "the model has no 'dust'"),
        ({"observing": {"network": "regular", "error": 1.0}, "forecast": None}, "needs real reports"),
        ({"sweep": {"interval": ["6h", "12h"]}}, "differ in interval"),
        ({"observing": {"network": "table", "file": "incoming/reports-*.csv"}}, "no error"),
    ],
)
def test_what_cannot_run_is_refused_before_any_job(desk, changes, message):
    desk.deliver(3).change(**changes)
    with pytest.raises(SettingsError, match=message):
        desk.plan()
