"""A year of a daily study, in steps of four weeks, through the real Snakemake.

The first source is at stations and the second on a grid. Each step's files are deleted at the next.
"""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr
from archives import HOUR, archive, ensemble
from studies import workspace, write_study

import forerun
from forerun.formats.files.digests import State

STEPS = 13
DAYS = 28
# The steps at which something happens. The training has the first two.
FIRST, KILLED, OPENED, CLOSED, LATE, UPGRADED, DECLARED, BROKEN, KILLED_AGAIN = 1, 2, 3, 4, 5, 6, 7, 9, 11
UPGRADE = (UPGRADED + 1) * DAYS - 7
WARNINGS = {
    LATE: "the source global is late",
    UPGRADED: "the bias of t2m has changed",
    BROKEN: "reports of 00003",
}
STUDY = {
    "forecasts": {"local": {"files": "in/local*.nc"}, "global": {"files": "in/global*.nc"}},
    "observations": "in/synop*.csv",
    "train_until": "2021-08-25T06:00",
    "keep_learning": True,
    "keep": "10d",
    "wait": "0h",
}


class Weather:
    """What arrives at each step."""

    def __init__(self):
        self.local, table = archive(0, starts=STEPS * DAYS, hours=[0, 6, 12], stations=7, members=5, bias=1)
        truth = table["t2m"].to_numpy().reshape(STEPS * DAYS, 3, 7).mean(axis=2)
        two_days = np.concatenate([truth, np.roll(truth, -1, axis=0)], axis=1)
        generator = np.random.default_rng(1)
        members = two_days[..., None] + generator.normal(0, 1.5, (STEPS * DAYS, 6, 2))
        values = members[..., None, None] + generator.normal(0, 0.2, (STEPS * DAYS, 6, 2, 40, 40))
        axes = {"lat": np.linspace(47, 55, 40), "lon": np.linspace(4, 16, 40)}
        self.grid = ensemble(values.astype(np.float32), [0, 6, 12, 24, 30, 36], **axes)
        self.local["t2m"].values[UPGRADE:] += 5
        is_broken = table["time"].between(self.now(BROKEN) - 60 * HOUR, self.now(BROKEN))
        table.loc[is_broken & (table["station"] == "00003"), "t2m"] -= 40
        step = (table["time"] - table["time"][0]).dt.days // DAYS
        is_open = [name in self.stations(each) for name, each in zip(table["station"], step, strict=True)]
        self.table = table[is_open].round({"t2m": 2})

    def now(self, step):
        return self.local["init"].to_numpy()[(step + 1) * DAYS - 1] + 6 * HOUR

    def stations(self, step):
        return [f"{number:05}" for number in range(1 + (step >= CLOSED), 7 + (step >= OPENED))]

    def runs(self, step):
        """Return how many of the grid's runs have come."""
        return (step + 1) * DAYS - (step == LATE)

    def starts(self, step):
        return self.local.isel(init=slice(step * DAYS, (step + 1) * DAYS)).sel(station=self.stations(step))

    def send(self, folder, step):
        self.starts(step).to_netcdf(folder / f"local{step}.nc")
        runs = slice(self.runs(step - 1), self.runs(step))
        self.grid.isel(init=runs).to_netcdf(folder / f"global{step}.nc")
        since = self.now(step - 1) if step else self.table["time"].min() - HOUR
        rows = self.table[self.table["time"].between(since, self.now(step), inclusive="right")]
        rows.to_csv(folder / f"synop{step}.csv", index=False)

    def combined(self, steps, at_step):
        """Return the starts of some steps with the grid's runs, as they were known at a step."""
        grid = self.grid.isel(init=slice(self.runs(at_step)))
        parts = [forerun.combine({"local": self.starts(step), "global": grid}) for step in steps]
        return xr.concat(parts, "init", join="outer", coords="minimal", compat="override")

    def by_the_commands(self, step, trained, changed):
        table = self.table[self.table["time"] <= self.now(step)]
        past = self.combined(range(max(step - 3, 0), step), step)
        calibrated = forerun.calibrate(self.combined([step], step), trained, table, past=past, **changed)
        return forerun.update(calibrated.isel(init=[-1]), table, trained=trained, past=calibrated, **changed)


def size(*folders):
    return sum(path.stat().st_size for folder in folders for path in folder.rglob("*") if path.is_file())


def count(*folders):
    return sum(1 for folder in folders for _ in folder.rglob("*"))


def kill_a_run(folder, start):
    logs = folder / "results/tiny/logs/calibrate"
    before = set(logs.iterdir())
    child = start(folder, "results/tiny/latest.nc")
    while set(logs.iterdir()) <= before:
        assert not os.waitpid(child, os.WNOHANG)[0], (folder / "runs.log").read_text()
        time.sleep(0.01)
    os.killpg(child, signal.SIGKILL)
    os.waitpid(child, 0)


def idle_and_fail(folder, run):
    """After the year: a run ends at once only while nothing changes, and one that fails says so."""
    root = folder / "results/tiny"

    def is_idle():
        (folder / "runs.log").write_text("")
        assert run(), (folder / "runs.log").read_text()
        return "no file has changed" in (folder / "runs.log").read_text()

    # Settings that were only just written could change again unseen, so no run would trust them.
    while not State(folder / "config").settled:
        time.sleep(0.1)
    assert [is_idle(), is_idle()] == [False, True]
    (root / "latest.nc").unlink()
    assert not is_idle()
    assert (root / "latest.nc").exists()
    (folder / "in/local-bad.nc").write_text("garbled")
    assert not is_idle()
    assert "local-bad.nc" in str(forerun.study_status(root))

    (root / "train_update/standard.zarr/zarr.json").write_text("garbled")
    os.environ["FORERUN_NOW"] = "2030-01-01"
    assert not run()
    assert "the last run failed: a job" in json.loads((root / "latest.json").read_text())["warnings"][0]


def play(folder):
    from histories.runs import prepare, start, succeeded

    prepare()
    weather = Weather()
    (workspace(folder, STUDY) / "in").mkdir()
    root = folder / "results/tiny"
    weather.send(folder / "in", 0)
    issued = {}
    disk = {}
    for step in range(FIRST, STEPS):
        weather.send(folder / "in", step)
        os.environ["FORERUN_NOW"] = str(weather.now(step).astype("datetime64[m]"))
        changed = {}
        if step >= DECLARED:
            changed = {
                "model_changed": str(weather.local["init"].to_numpy()[UPGRADE].astype("datetime64[D]"))
            }
        write_study(folder, STUDY | changed)
        assert forerun.study_status(root).health == 2
        if step in (KILLED, KILLED_AGAIN):
            kill_a_run(folder, start)
            assert "the last run failed" in str(forerun.study_status(root))
            xr.testing.assert_equal(forerun.read_forecasts(root / "latest.nc"), issued[step - 1][0])
        assert succeeded(start(folder, "results/tiny/latest.nc")), (folder / "runs.log").read_text()
        for path in folder.glob("in/*"):
            path.unlink()

        status = forerun.study_status(root)
        assert status.health == (step in WARNINGS), (step, status)
        assert WARNINGS.get(step, "well") in str(status), (step, status)
        assert json.loads((root / "latest.json").read_text())["warnings"] == status.warnings
        issued[step] = forerun.read_forecasts(root / "latest.nc").load(), changed
        rest = [path for path in root.iterdir() if path.is_dir() and path.name != "arrivals"]
        disk[step] = size(root / "arrivals"), count(*rest, folder / ".snakemake")

    idle_and_fail(folder, lambda: succeeded(start(folder, "results/tiny/latest.nc")))

    trained = forerun.train(
        weather.combined([0, 1], FIRST), weather.table, until=STUDY["train_until"], after="0h"
    )
    for step, (forecast, changed) in issued.items():
        expected = weather.by_the_commands(step, trained, changed)
        assert list(forecast["station"]) == weather.stations(step)
        np.testing.assert_allclose(forecast["t2m"], expected["t2m"], atol=1e-3, err_msg=f"step {step}")

    # From the half of the year on only the small archive grows, by far less than the grids that come.
    archive_growth, further_files = np.subtract(disk[STEPS - 1], disk[DECLARED])
    assert further_files <= 0
    assert archive_growth < 0.1 * weather.grid["t2m"][(DECLARED + 1) * DAYS :].nbytes


def test_a_study_lives_through_a_year(tmp_path):
    """It is played by a process of its own, which forks each run and so spares its imports."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])}
    done = subprocess.run(
        [sys.executable, __file__, tmp_path / "work"], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


if __name__ == "__main__":
    play(Path(sys.argv[1]))
