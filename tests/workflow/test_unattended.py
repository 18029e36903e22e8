"""A real study that runs again and again, as files arrive."""

import json
import os
import shutil
import time

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from archives import archive
from broken_sensors import hill_network, with_fault
from gribs import message
from studies import jobs, run_outdated, snakemake, workspace, write_study

import forerun
from forerun.engine.study import plan_folder

SUMMARIES = {"latest", "manifest", "summarize", "report"}
AFTER_MOS = {"update_ensemble", "verify_ensemble"}
CHAIN = {"ingest", "calibrate", *AFTER_MOS}


class Desk:
    """A folder into which a start and a table come each day."""

    def __init__(self, folder, days=14, **study):
        self.folder, self.root, self.clock = folder, folder / "results/tiny", time.time() - 86400
        self.forecasts, self.table = archive(0, starts=18, hours=[0, 3, 6], stations=3, members=6, bias=1)
        (folder / "in").mkdir(parents=True)
        self.study = {"forecasts": f"{folder}/in/f*", "observations": f"{folder}/in/o*", **study}
        write_study(folder, self.study)
        for day in range(days):
            self.forecast(day), self.report(day)

    def arrived(self, name, fresh):
        self.clock += 1
        if not fresh:
            os.utime(self.folder / "in" / name, (self.clock, self.clock))
        return self.folder / "in" / name

    def forecast(self, day, name=None, change=lambda start: start, fresh=False):
        name = name or f"f{day:02}.nc"
        change(self.forecasts.isel(init=[day])).to_netcdf(self.folder / "in" / name)
        return self.arrived(name, fresh)

    def rows(self, day):
        return self.table[9 * day : 9 * day + 9]

    def report(self, day, name=None, change=lambda rows: rows, fresh=False):
        name = name or f"o{day:02}.csv"
        change(self.rows(day)).to_csv(self.folder / "in" / name, index=False)
        return self.arrived(name, fresh)

    def run(self, page=False):
        return run_outdated(self.root, page)

    @property
    def latest(self):
        return forerun.read_forecasts(self.root / "latest.nc").load()

    @property
    def account(self):
        return json.loads((self.root / "latest.json").read_text())

    @property
    def rejected(self):
        return {os.path.basename(each["file"]): each["reason"] for each in self.account["rejected"]}  # noqa: PTH119

    def assert_latest(self, day, rows, forecast=None):
        trained = forerun.read_trained(self.root / "train_update/standard.zarr")
        forecast = self.forecasts.isel(init=[day]) if forecast is None else forecast
        started = [each for each in range(day) if (self.folder / f"in/f{each:02}.nc").exists()]
        observed = [self.rows(each) for each in range(day) if (self.folder / f"in/o{each:02}.csv").exists()]
        rows = pd.concat([*observed, rows]).drop_duplicates()
        past = self.forecasts.isel(init=started)
        expected = forerun.update(forecast, rows, trained=trained, allow_empty=True, past=past)
        xr.testing.assert_allclose(self.latest["t2m"], expected["t2m"], rtol=1e-12)


def elsewhere(start):
    return start.assign_coords(station=["A", "B", "C"])


def of_day(day, steps=CHAIN):
    return {f"{step}/2021-07-{day + 1:02}T0000" for step in steps}


@pytest.fixture
def desk(tmp_path):
    made = Desk(tmp_path, train_until="2021-07-12T12:00")
    made.run()
    return made


def test_a_new_start_runs_its_own_jobs_and_the_summaries(tmp_path):
    desk = Desk(tmp_path / "data", days=12)  # with the default split
    folder = workspace(tmp_path / "work", desk.study)
    desk.root = folder / "results/tiny"
    snakemake(folder, cores=2)
    before = {path: path.stat().st_mtime_ns for path in desk.root.glob("*/*.digest")}
    desk.forecast(12)
    assert jobs(snakemake(folder, cores=2)) == dict.fromkeys(CHAIN | SUMMARIES, 1)
    changed = {path for path in desk.root.glob("*/*.digest") if before.get(path) != path.stat().st_mtime_ns}
    stores = {f"{path.parent.name}/{path.stem}" for path in changed if path.parent.name != "logs"}
    assert stores == of_day(12)
    desk.assert_latest(12, desk.rows(0))
    desk.report(12)
    assert jobs(snakemake(folder, "results/tiny/latest.nc")) == {"latest": 1}
    desk.assert_latest(12, desk.rows(12))
    assert desk.account["variables"]["t2m"]["observations_used"] == 9
    assert len(list(desk.root.glob("runs/*.json"))) == 3


def test_late_files_rerun_their_own_starts_and_end_as_if_on_time(desk, tmp_path):
    desk.forecast(15), desk.report(15)
    assert desk.run() == of_day(15)
    desk.forecast(14)
    # The next start's update learns from this one's errors.
    assert desk.run() == of_day(14) | of_day(15, AFTER_MOS)
    desk.report(14)
    assert desk.run(page=True) == of_day(14, AFTER_MOS) | of_day(15, AFTER_MOS)
    desk.assert_latest(15, desk.rows(15))
    punctual = Desk(tmp_path / "punctual", days=16, train_until="2021-07-12T12:00")
    punctual.run(page=True)
    pd.testing.assert_frame_equal(*(pd.read_csv(each.root / "scores.csv") for each in (desk, punctual)))
    assert forerun.open_study(desk.root)["standard/verify/updated/t2m"].sizes["init"] == 4


def test_repeats_rerun_nothing_and_corrections_win(desk):
    desk.forecast(13), desk.forecast(3, "f-again.nc"), desk.report(13), desk.report(3, "o-again.csv")
    assert desk.run() == set()
    assert {name: "repeats" in reason for name, reason in desk.rejected.items()} == dict.fromkeys(
        ["f-again.nc", "o-again.csv"], True
    )
    desk.forecast(13, "f-corrected.nc", lambda start: start + 1)
    assert desk.run() == of_day(13)
    desk.report(13, "o-corrected.csv", lambda rows: rows[:1].assign(t2m=rows["t2m"][:1] + 0.5))
    desk.forecast(13), desk.report(13, "o-third.csv")  # the first versions, once more
    assert desk.run() == of_day(13, AFTER_MOS)
    rows = desk.rows(13).assign(t2m=desk.rows(13)["t2m"] + np.eye(9)[0] / 2)
    desk.assert_latest(
        13, rows, (desk.forecasts.isel(init=[13]) + 1).assign(t2m=lambda d: d.t2m.assign_attrs(units="K"))
    )


def test_half_written_and_foreign_files_do_no_harm(desk):
    good = desk.latest
    for path in (desk.forecast(14, fresh=True), desk.folder / "in/f13.nc"):
        path.write_bytes(path.read_bytes()[:3000])
    desk.forecast(15, "f15.nc.part")
    desk.forecast(16, change=elsewhere)
    desk.forecast(17, change=lambda start: start.assign(t2m=start["t2m"].assign_attrs(units="degC")))
    (desk.folder / "in/o14.csv").write_text("")
    (desk.folder / "in/o13.csv").write_bytes(b"\0" * 100)
    assert desk.run() == set()
    assert set(desk.rejected) == {"f13.nc", "f14.nc", "f16.nc", "f17.nc", "o13.csv", "o14.csv"}
    assert "last good version" in desk.rejected["o13.csv"]
    xr.testing.assert_equal(desk.latest, good)


def test_a_start_waits_for_its_members_and_a_row_for_its_end(desk):
    desk.forecast(14, "f14a.nc", lambda start: start.isel(member=slice(3)), fresh=True)
    assert desk.run() == set()
    assert "9 of the usual 18 fields" in desk.rejected["f14a.nc"]
    desk.forecast(14, "f14b.nc", lambda start: start.isel(member=slice(3, None)), fresh=True)
    path = desk.report(14, fresh=True)
    path.write_text(path.read_text()[:-16])
    assert desk.run() == of_day(14)
    desk.assert_latest(14, desk.rows(14)[:-1])
    assert "last line" in desk.rejected["o14.csv"]
    # What has not grown for long is all that there will be.
    desk.forecast(15, change=lambda start: start.isel(member=slice(4), lead=slice(2)))
    assert desk.run() == of_day(15)
    assert desk.latest["t2m"].count() == 4 * 2 * 3


def test_a_correction_of_some_leads_does_not_hold_the_next_start_back(desk):
    desk.forecast(13, "f13-corrected.nc", lambda start: start.isel(lead=[2]))
    desk.forecast(14, fresh=True)
    assert of_day(14) <= desk.run()
    assert desk.rejected == {}


def test_a_table_that_the_update_refuses_leaves_the_calibrated_forecast(desk):
    desk.forecast(17), desk.report(17, change=lambda rows: rows.rename(columns={"t2m": "t2m (mm)"}))
    desk.run()
    desk.assert_latest(17, desk.rows(0))
    assert "without observations" in desk.account["warnings"][0]
    assert not desk.account["variables"]["t2m"]["updated"]
    assert "'mm' cannot be converted" in desk.rejected["o17.csv"]


def warmer(by):
    return lambda rows: rows.assign(t2m=rows["t2m"] + by)


def test_a_table_in_wrong_units_is_named_and_stops_neither_training_nor_the_others(desk):
    good = desk.latest
    for day in (2, 13):
        desk.report(day, f"o{day}-late.csv", lambda rows: rows.rename(columns={"t2m": "t2m (m/s)"}))
    desk.run(page=True)
    xr.testing.assert_equal(desk.latest, good)
    assert set(desk.rejected) == {"o2-late.csv", "o13-late.csv"}
    assert "The newest update cannot be drawn" in (desk.root / "report.html").read_text()
    assert desk.account["variables"]["t2m"]["observations_used"] == 9


def in_celsius(rows):
    return rows.assign(t2m=rows["t2m"] - 273.15)


def in_stated_kelvin(rows):
    return rows.rename(columns={"t2m": "t2m (K)"})


def test_a_correction_in_wrong_units_displaces_no_good_value(tmp_path):
    desk = Desk(tmp_path, days=0, train_until="2021-07-12T12:00", keep_learning=True)
    for day in range(14):
        desk.forecast(day), desk.report(day, change=in_stated_kelvin)
    desk.run()
    good = desk.latest
    for day in (2, 12, 13):
        desk.report(day, f"o{day}-again.csv", lambda rows: in_stated_kelvin(in_celsius(rows[:3])))
    desk.run()
    xr.testing.assert_equal(desk.latest, good)
    assert {"o2-again.csv", "o13-again.csv"} <= set(desk.rejected)


def test_a_new_hour_in_wrong_units_is_named(desk, monkeypatch):
    monkeypatch.setenv("FORERUN_NOW", "2021-07-15T06:00")
    desk.forecast(14)
    desk.report(14, change=lambda rows: rows[:6])
    desk.report(14, "o14-later.csv", lambda rows: rows[6:].assign(t2m=rows["t2m"] * 1.8 - 459.67))
    desk.run()
    desk.assert_latest(14, desk.rows(14)[:6])
    of_the_table, of_its_stations = desk.account["warnings"]
    assert "o14-later.csv" in of_the_table
    assert "impossible" in of_its_stations


def test_forecasts_that_no_job_could_use_are_named_and_the_day_goes_on(desk):
    desk.forecast(14)
    desk.forecast(15, "f-pressure.nc", lambda start: start.rename(t2m="msl"))
    desk.forecast(2, "f-named.nc", lambda start: start.assign_coords(member=list("abcdef")))
    desk.forecast(3, "f-twice.nc", lambda start: start.isel(lead=[0, 1, 1]))
    assert desk.run() == of_day(14)
    assert set(desk.rejected) == {"f-pressure.nc", "f-named.nc", "f-twice.nc"}
    desk.assert_latest(14, desk.rows(0))


def test_a_file_with_other_periods_than_its_blocks_is_rejected(tmp_path):
    desk = Desk(tmp_path, days=0, train_until="2021-07-03")
    for day, hours in enumerate(["0-6", "3-6", "0-6"]):
        fields = [message("tp", hours, member, 1e-3 * member, dataDate=20210701 + day) for member in range(4)]
        (tmp_path / f"in/f{day}.grib").write_bytes(b"".join(fields))
    desk.run()
    assert list(desk.rejected) == ["f1.grib"]
    assert "at 6 h covers other hours" in desk.rejected["f1.grib"]


def test_a_correction_outlasts_the_growth_of_what_it_corrects(desk):
    desk.report(14, change=lambda rows: warmer(2)(rows[:6]))
    desk.forecast(14, change=lambda start: start + 3)
    desk.run()
    desk.report(14, "o14-corrected.csv", lambda rows: rows[:6])
    desk.forecast(14, "f14-corrected.nc")
    desk.run()
    desk.report(14, change=lambda rows: pd.concat([warmer(2)(rows[:6]), rows[6:]]))
    (desk.forecasts.isel(init=[0, 14]) + xr.DataArray([0, 3], dims="init")).to_netcdf(
        desk.folder / "in/f14.nc"
    )
    for store in desk.root.glob("arrivals/table-*"):  # what they knew of the rows' order is not lost
        shutil.rmtree(store)
    desk.run()
    desk.assert_latest(14, desk.rows(14))


def test_a_newer_table_may_take_a_correction_back(desk):
    desk.report(13, "o13b.csv", warmer(2))
    desk.run()
    desk.report(13, "o13c.csv", lambda rows: pd.concat([rows, desk.rows(14)[:3]]))
    assert of_day(13, ["update_ensemble"]) < desk.run()
    desk.assert_latest(13, desk.rows(13))


def test_the_order_of_arrival_counts_and_not_the_files_clocks(desk):
    for path in (desk.forecast(14, change=lambda start: start + 3), desk.report(14, change=warmer(2))):
        os.utime(path, (time.time() + 3600,) * 2)
    desk.run()
    desk.forecast(14, "f-corrected.nc"), desk.report(14, "o-corrected.csv")
    desk.run()
    desk.assert_latest(14, desk.rows(14))


def test_a_correction_may_mend_a_stations_position_and_have_any_name(desk):
    lat, lon = (np.tile(desk.forecasts[name], 3) for name in ("lat", "lon"))
    desk.report(13, change=lambda rows: warmer(2)(rows).assign(lat=lat - 45, lon=lon))
    desk.run()
    desk.report(13, os.fsdecode(b"o-m\xfcnchen.csv"), lambda rows: rows.assign(lat=lat, lon=lon))
    desk.run()
    desk.assert_latest(13, desk.rows(13))
    assert desk.account["used"]["observations"][-1].endswith("o-m\\xfcnchen.csv")


def test_a_good_version_outlasts_its_file_and_the_stores_made_from_it(desk):
    good = desk.latest
    for name in ("f02.nc", "o02.csv", "o13.csv"):
        path = desk.folder / "in" / name
        path.write_bytes(path.read_bytes()[:-40].rstrip())
    desk.forecast(13, change=elsewhere)
    desk.run()
    shutil.rmtree(desk.root / "ingest")
    write_study(desk.folder, desk.study | {"variables": ["t2m"], "table": {"timezone": "UTC"}})
    assert "train_update/standard" in desk.run()
    xr.testing.assert_equal(desk.latest, good)
    assert set(desk.rejected) == {"f02.nc", "f13.nc", "o02.csv", "o13.csv"}
    assert all("last good version" in reason for reason in desk.rejected.values())


def test_a_job_reads_what_was_planned_or_stops(desk):
    desk.forecast(14), desk.report(14)
    plan = plan_folder(desk.root)
    desk.forecast(14, change=lambda start: start + 3), desk.report(14, change=warmer(2))
    ingest = plan.jobs["ingest/2021-07-15T0000"]
    xr.testing.assert_equal(ingest.content()[""]["t2m"], desk.forecasts["t2m"][[14]])
    plan_folder(desk.root)  # as a dry run beside it would
    for job in (ingest, plan.jobs["ingest/observations"]):
        with pytest.raises(forerun.ForerunError, match="has changed since the study was planned"):
            job.write()


def test_the_catalogue_survives_a_kill_between_its_two_versions(desk):
    path = desk.report(13, "o13-corrected.csv", warmer(0.5))
    os.utime(path, (0, 0))  # so that only the catalogue knows it for the newer
    desk.run()
    aside = desk.root / "arrivals/.catalogue.zarr.partial-x"
    aside.mkdir()
    (desk.root / "arrivals/catalogue.zarr").rename(aside / "old-catalogue.zarr")
    assert desk.run() == set()
    desk.assert_latest(13, warmer(0.5)(desk.rows(13)))


def test_the_default_split_does_not_depend_on_earlier_runs(tmp_path):
    desk = Desk(tmp_path, days=12)
    plan_folder(desk.root)
    for day in (12, 13, 14):
        desk.forecast(day)
    assert plan_folder(desk.root).jobs["train_update/standard"].step.train_until == "2021-07-11T00:00:00"


def test_growing_files_rerun_only_what_they_have_gained(tmp_path):
    desk = Desk(tmp_path, days=0)
    for days in (15, 16):
        desk.forecasts.isel(init=slice(days)).to_netcdf(tmp_path / "in/f.nc")
        desk.table[: 9 * days].to_csv(tmp_path / "in/o.csv", index=False)
        done = desk.run()
    assert done == of_day(15)
    # The whole archive is still a target.
    plan = plan_folder(desk.root)
    for name in (
        "ingest/forecasts",
        "calibrate/standard",
        "update_ensemble/standard",
        "verify_ensemble/standard",
    ):
        plan.job(name).write()
    whole = forerun.read_forecasts(desk.root / "update_ensemble/standard.zarr")
    xr.testing.assert_allclose(forerun.open_study(desk.root)["standard/update_ensemble"]["t2m"], whole["t2m"])


def test_a_study_can_begin_with_one_start_and_no_observation(tmp_path):
    desk = Desk(tmp_path, days=0)
    desk.forecast(0)
    desk.run(page=True)
    xr.testing.assert_equal(desk.latest["t2m"], desk.forecasts["t2m"][:1])
    assert "Nothing is scored yet" in (desk.root / "report.html").read_text()
    desk.report(0)
    desk.run(page=True)
    assert desk.account["variables"]["t2m"] == {
        "calibrated": False,
        "updated": True,
        "observations_used": 9,
        "observations_rejected": {},
    }


def test_mos_that_keeps_learning_equals_the_function(tmp_path):
    desk = Desk(tmp_path, days=16, train_until="2021-07-12T12:00", keep_learning=True)
    desk.run()
    trained = forerun.read_trained(desk.root / "train_update/standard.zarr")
    expected = forerun.calibrate(desk.forecasts.isel(init=slice(16)), trained, desk.table)["t2m"]
    xr.testing.assert_allclose(forerun.open_study(desk.root)["standard/calibrate"]["t2m"], expected)
    assert not np.allclose(expected[-1], forerun.calibrate(desk.forecasts, trained)["t2m"][15])


def test_grib_totals_arrive_step_by_step_and_a_gauge_by_the_hour(tmp_path):
    desk = Desk(tmp_path, days=0, table={"periods": {"tp": "1h"}}, train_until="2021-06-01")

    def arrive(name, day, steps, rate=1.0, members=range(4), fresh=False):
        fields = [
            (f"0-{step}", member, 1e-3 * step * rate * (1 + member)) for step in steps for member in members
        ]
        content = b"".join(message("tp", *field, dataDate=20210701 + day) for field in fields)
        (tmp_path / "in" / name).write_bytes(content)
        return desk.arrived(name, fresh)

    arrive("f0.grib", 0, [3, 6])
    arrive("f1-3.grib", 1, [3], fresh=True)
    half = arrive("f1-6.grib", 1, [6], fresh=True)
    half.write_bytes(half.read_bytes()[:-20])
    desk.run()
    assert desk.account["start"] == "2021-07-01T00:00:00Z"
    assert set(desk.rejected) == {"f1-3.grib", "f1-6.grib"}
    arrive("f1-6.grib", 1, [6], fresh=True)
    arrive("f1-again.grib", 1, [3, 6], rate=1.25, members=[3], fresh=True)
    desk.run()
    raw = desk.latest["tp"].sel(lat=51, lon=0).squeeze()
    np.testing.assert_allclose(raw, 1e-3 * np.outer([3, 6], [1, 2, 3, 5]), rtol=1e-5)
    for hour in (1, 2, 3):
        (tmp_path / f"in/o{hour}.csv").write_text(f"time,lat,lon,tp (mm)\n2021-07-02 0{hour}:00,51,0,1.0\n")
        desk.run()
        assert desk.account["variables"]["tp"]["updated"] == (hour == 3)
    moved = desk.latest["tp"].sel(lat=51, lon=0).squeeze().mean("member")
    assert 3e-3 < moved[0] < 0.9 * raw.mean("member")[0]


def test_the_account_names_a_stuck_sensor_by_earlier_days_and_follows_the_exclusions(tmp_path):
    """On a grid, where nothing but quality control reads the days before a start."""
    network = hill_network(1, stations=6, days=4)
    network = with_fault(network, "stuck", 2, 48, np.random.default_rng(0))[0]
    grid = network.forecasts([3], 4).mean("station").expand_dims(lat=[44.0, 46.0], lon=[-1.0, 1.0])
    grid["t2m"].attrs["units"] = "degC"
    grid.to_netcdf(tmp_path / "f.nc")
    table = network.table()
    table.to_csv(tmp_path / "o.csv", index=False)
    excluded = tmp_path / "excluded.csv"
    excluded.write_text("station\n", encoding="utf-8")
    study = {"forecasts": f"{tmp_path}/f.nc", "observations": f"{tmp_path}/o.csv", "exclude": str(excluded)}
    write_study(tmp_path, study | {"wait": "0s"})
    root = tmp_path / "results/tiny"
    run_outdated(root, False)
    account = json.loads((root / "latest.json").read_text())
    stuck = table.query("station == 'S02' and '2026-03-04' <= time <= '2026-03-04 03:00'")["t2m (degC)"]
    assert account["variables"]["t2m"]["observations_rejected"] == {"stuck at one value": len(stuck)}
    assert [each["value"] for each in account["rejected_reports"]] == stuck.tolist()
    suspect = {"station": "S02", "variable": "t2m", "fault": "stuck", "reports": len(stuck)}
    assert account["suspect_stations"] == [suspect]

    excluded.write_text("station\nS02\n", encoding="utf-8")
    run_outdated(root, False)
    account = json.loads((root / "latest.json").read_text())
    assert account["variables"]["t2m"]["observations_rejected"] == {"of an excluded station": len(stuck)}
    assert account["suspect_stations"] == []
