"""A daily study that outlives its files and its stations, and tells a monitor how it is doing."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from archives import archive, ensemble
from studies import write_study
from typer.testing import CliRunner

import forerun
from forerun.cli import app
from forerun.engine.attempts import begin_attempt
from forerun.engine.plan import Ledger
from forerun.engine.study import plan_folder

DAYS = 14
FORECASTS, TABLE = archive(0, starts=DAYS, hours=[0, 3, 6], stations=4, members=6, bias=1)
STUDY = {
    "forecasts": "in/f*.nc",
    "observations": "in/o*.csv",
    "train_until": "2021-07-11T12:00",
    "wait": "0h",
}


class Workspace:
    """The working directory, with one study."""

    def __init__(self, folder):
        self.folder = folder
        self.root = folder / "results/tiny"

    def send(self, name, days, stations=(0, 1, 2), forecasts=FORECASTS, table=TABLE):
        start = forecasts.isel(init=days)
        start.isel(station=list(stations), missing_dims="ignore").to_netcdf(self.folder / f"in/f{name}.nc")
        names = FORECASTS["station"].to_numpy()[list(stations)]
        rows = table[(table["time"].dt.day - 1).isin(days) & table["station"].isin(names)]
        rows.to_csv(self.folder / f"in/o{name}.csv", index=False)

    def set(self, **keys):
        write_study(self.folder, STUDY | keys)

    def issue(self, target="latest"):
        """Run the outdated jobs that a target needs, and return their names."""
        plan = plan_folder(self.root)
        done = []

        def make(name):
            job = plan.job(name)
            for each in job.input_names():
                make(each)
            if not Ledger(self.root).is_current(job):
                job.write()
                done.append(name)

        make(target)
        return done

    def delete(self, pattern):
        for path in self.folder.glob(f"in/{pattern}"):
            path.unlink()

    @property
    def latest(self):
        return forerun.read_forecasts(self.root / "latest.nc").load()

    @property
    def account(self):
        return json.loads((self.root / "latest.json").read_text())

    def status(self, *arguments):
        result = CliRunner().invoke(app, ["status", str(self.root), *arguments])
        assert len(result.output.splitlines()) == 1
        return result.exit_code, result.output


def entered(folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setenv("FORERUN_NOW", "2021-07-12T06:00")
    return Workspace(folder)


@pytest.fixture(scope="module")
def trained_once(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lasting")
    (folder / "in").mkdir()
    with pytest.MonkeyPatch.context() as monkeypatch:
        work = entered(folder, monkeypatch)
        work.set()
        work.send("-old", range(11))
        work.send(11, [11])
        work.issue()
    return folder


@pytest.fixture
def work(trained_once, tmp_path, monkeypatch):
    return entered(shutil.copytree(trained_once, tmp_path / "copy"), monkeypatch)


def test_deleted_files_stay_in_the_study_until_they_are_withdrawn(work):
    before = work.latest
    work.delete("*")
    assert work.issue() == []
    work.set(observations="in/slip*.csv")  # which must not cost the archive
    plan_folder(work.root)
    work.set(variables=["t2m"], table={"timezone": "UTC"})  # by which all copies are read again
    assert "train_update/standard" in work.issue()
    xr.testing.assert_equal(work.latest, before)
    assert work.status()[0] == 0

    work.set(withdrawn="in/*-old.*")
    work.issue()
    status, line = work.status()
    assert (status, work.account["trained_until"]) == (1, None)
    assert "no training" in line
    assert "no training" in work.account["warnings"][0]


def test_a_lost_catalogue_does_not_take_the_copies_of_deleted_files_with_it(work):
    old = (work.folder / "in/f-old.nc").read_bytes()
    work.delete("f-old.nc")
    shutil.rmtree(work.root / "arrivals/catalogue.zarr")
    plan_folder(work.root)
    assert [path.read_bytes() for path in work.root.glob("arrivals/unlisted/*")] == [old]


def test_stations_come_and_go_without_rerunning_the_past(work):
    work.send(12, [12], stations=(3, 2, 1))
    assert work.issue() == ["ingest/2021-07-13T0000", "calibrate/2021-07-13T0000", "latest"]
    assert work.account["rejected"] == []
    trained = forerun.read_trained(work.root / "train_update/standard.zarr")
    table = forerun.read_observations("in/o*.csv")
    past = FORECASTS.isel(init=slice(12), station=[0, 1, 2])
    expected = forerun.update(forerun.read_forecasts("in/f12.nc"), table, trained=trained, past=past)
    xr.testing.assert_allclose(work.latest["t2m"], expected["t2m"])

    # One block of all starts, with a correction at a single station.
    (FORECASTS.isel(init=[12], station=[2]) + 1).to_netcdf("in/f12-corrected.nc")
    joined = plan_folder(work.root).job("ingest/forecasts").content()[""]["t2m"]
    values = FORECASTS["t2m"][:13].copy()
    values[:12, ..., 3] = values[12, ..., 0] = np.nan
    values[12, ..., 2] += 1
    xr.testing.assert_allclose(joined.compute(), values)


def test_a_named_training_is_used_and_products_are_exported(work):
    before = work.latest
    shutil.copytree(work.root / "train_update/standard.zarr", "kept.zarr")
    products = {"sites.csv": {"quantiles": [50]}, "rain.csv": {"above": "tp=1mm"}}
    work.set(trained="kept.zarr", train_until=None, products=products)
    work.issue()
    xr.testing.assert_allclose(work.latest, before)
    medians = pd.read_csv(work.root / "products/sites.csv").filter(like="q50").to_numpy()
    np.testing.assert_allclose(
        np.sort(medians, None), np.sort(before["t2m"].median("member"), None), atol=0.01
    )
    (warning,) = work.account["warnings"]
    assert "rain.csv is not made" in warning

    work.set(trained="results/tiny/train_update/standard.zarr")
    with pytest.raises(forerun.ForerunError, match="copy it out"):
        work.issue()


def test_status_follows_the_clock_and_the_runs(work, monkeypatch):
    assert work.status() == (0, "tiny: well, start 2021-07-12T00:00:00Z\n")
    assert work.status("--now", "2021-07-12T08:01+02:00")[0] == 2
    attempt = begin_attempt(work.root)
    assert work.status()[0] == 0
    attempt.close()  # as a kill would
    assert work.status()[0] == 1

    work.set(latest={"stale_after": "5h"})
    (work.folder / "in/f12.nc").write_bytes(b"garbled")
    (work.folder / "in/o12.csv").write_text("time,station,t2m\n")  # which is only waiting for its rows
    work.issue()
    rejected, stale = work.account["warnings"]
    assert "f12.nc" in rejected
    assert "stale" in stale
    assert "stale" not in work.status("--now", "2021-07-12T04:00")[1]

    monkeypatch.delenv("FORERUN_NOW")
    assert work.issue() == ["latest"]
    assert "out of date" in work.account["warnings"][-1]
    (work.root / "latest.json").write_text("{")
    assert work.status()[0] == 2


def send_grids(work):
    """Send the first twelve days on a grid, and return the arguments by which to send more."""
    (work.folder / "in").mkdir()
    axes = {"lat": np.linspace(47, 55, 40), "lon": np.linspace(4, 16, 40)}
    noise = np.random.default_rng(0).normal(0, 0.5, (DAYS, 3, 6, 40, 40))
    grids = ensemble(FORECASTS["t2m"].to_numpy()[..., :1, None] + noise, [0, 3, 6], **axes)
    places = FORECASTS[["lat", "lon"]].to_dataframe().reset_index()
    sent = {"forecasts": grids, "table": TABLE.merge(places)}
    work.send("-old", range(11), **sent)
    work.send(11, [11], **sent)
    return sent


@pytest.mark.parametrize("at", [None, "sites.csv"])
def test_a_training_is_renewed_alike_after_its_grids_are_pruned(tmp_path, monkeypatch, at):
    work = entered(tmp_path, monkeypatch)
    (tmp_path / "sites.csv").write_text("station,lat,lon\nfarm,50.2,9.1\n")
    sent = send_grids(work)
    work.set(at=at)
    work.issue()
    before = work.latest

    work.delete("?-old.*")
    work.set(at=at, keep="12h")
    plan_folder(work.root, dry=True)
    assert not list(work.root.glob("arrivals/files/thinned-*"))
    shutil.rmtree(work.root / "ingest")
    shutil.rmtree(work.root / "train_ensemble_mos")
    assert "train_ensemble_mos/standard" in work.issue()
    xr.testing.assert_equal(work.latest, before)
    kept = sum(path.stat().st_size for path in work.root.glob("arrivals/files/**/*") if path.is_file())
    assert kept < 2 * sent["forecasts"]["t2m"][0].nbytes

    work.send(12, [12], stations=(1, 2, 3), **sent)
    assert not any("07-01" in name or "train" in name for name in work.issue())
    assert work.account["variables"]["t2m"]["observations_used"] == 9
    assert (work.root / "calibrate/2021-07-12T0000.zarr").exists() == bool(at)  # whose errors a site needs
    work.issue("latest_page")
    assert ("farm" if at else "00004") in (work.root / "latest.html").read_text()


def test_a_first_run_that_prunes_has_lost_nothing(tmp_path, monkeypatch, caplog):
    work = entered(tmp_path, monkeypatch)
    send_grids(work)
    (tmp_path / "in/f-garbled.nc").write_bytes(b"garbled")
    work.set(keep="12h")
    plan_folder(work.root)
    assert list(work.root.glob("arrivals/files/thinned-*"))
    assert not (work.root / "arrivals/unlisted").exists()
    assert "lost its catalogue" not in caplog.text


def test_a_site_outside_the_grid_degrades_the_status(tmp_path, monkeypatch):
    work = entered(tmp_path, monkeypatch)
    send_grids(work)
    (tmp_path / "sites.csv").write_text("station,lat,lon\nFarm,50.2,9.1\nSwapped,9.1,50.2\n")
    work.set(at="sites.csv")
    work.issue()
    assert work.account["warnings"] == ["there is no forecast for Swapped: check the positions under at."]


def test_a_start_in_celsius_that_says_kelvin_is_rejected(work):
    before = work.latest
    celsius = FORECASTS.assign(t2m=FORECASTS["t2m"].copy(data=FORECASTS["t2m"].to_numpy() - 273.15))
    work.send(12, [12], forecasts=celsius)
    work.issue()
    xr.testing.assert_equal(work.latest, before)
    status, line = work.status()
    assert status == 1
    assert "f12.nc" in line
    assert "which is impossible" in line
    with pytest.raises(forerun.ForerunError, match="which is impossible"):
        forerun.update(celsius.isel(init=[12]), TABLE)


def test_a_start_with_next_years_date_is_told_of_and_prunes_nothing(work):
    work.set(keep="30d")
    work.issue()
    blocks = set(work.root.glob("calibrate/*.zarr"))
    accounts = set(work.root.glob("runs/*.json"))
    misdated = FORECASTS.assign_coords(init=FORECASTS["init"] + np.timedelta64(365, "D"))
    work.send(12, [12], forecasts=misdated)
    work.issue()
    assert "lies in the future" in work.status()[1]
    assert blocks < set(work.root.glob("calibrate/*.zarr"))
    assert accounts <= set(work.root.glob("runs/*.json"))
