"""The example `live` in a workspace to which its files are handed one by one."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import chdir
from pathlib import Path

import pandas as pd
import xarray as xr
from studies import example, write_study

import forerun
from forerun.engine.study import plan_folder

START = pd.Timestamp("2025-03-01")
ROOT = Path("results/tiny")
CHAIN = ("train_until", "update", "products", "page")


def world(folder, hours, seed=0):
    """Return a folder with all the files that come in so many hours."""
    example("live", folder)
    subprocess.run([sys.executable, "arrive.py", str(hours), str(seed)], cwd=folder, check=True)
    return folder


def date(hours):
    return START + pd.Timedelta(hours=hours)


def table(hours):
    """Return the path of an hour's reports."""
    return f"incoming/reports-{date(hours):%Y%m%d%H}.csv"


class LiveDesk:
    """A workspace whose study `tiny` is the example's, by default without MOS and the update."""

    def __init__(self, source, folder, **changes):
        self.source = source
        self.folder = folder
        self.root = folder / ROOT
        values = example("live", folder)
        self.values = {key: value for key, value in values.items() if key not in CHAIN}
        self.change(**changes)
        shutil.copy(source / "first.nc", folder)
        (folder / "incoming").mkdir()
        for boundary in source.glob("incoming/boundary-*"):
            shutil.copy(boundary, folder / "incoming")

    def change(self, **changes):
        self.values |= changes
        write_study(self.folder, self.values)

    def deliver(self, *hours):
        for each in hours:
            shutil.copy(self.source / table(each), self.folder / table(each))
        return self

    def deliver_until(self, hours):
        return self.deliver(*range(3, hours + 1, 3))

    def edit(self, hours, change, name=None):
        """Write an hour's reports after a change, in place or as a newer file of some name."""
        path = self.folder / (f"incoming/reports-{name}.csv" if name else table(hours))
        change(pd.read_csv(self.source / table(hours))).to_csv(path, index=False)
        newest = max(each.stat().st_mtime for each in self.folder.glob("incoming/*"))
        os.utime(path, (newest + 1, newest + 1))

    def plan(self):
        with chdir(self.folder):
            return plan_folder(ROOT)

    def run(self, *targets):
        """Do here what Snakemake would for some jobs, by default `latest`, and return those that ran."""
        with chdir(self.folder):
            plan = plan_folder(ROOT)
            settled = plan.settled()
            done = []

            def make(name):
                if name in done or (name in settled and (ROOT / f"{name}.zarr").exists()):
                    return
                job = plan.job(name)
                for each in job.input_names():
                    make(each)
                assert type(job.step).model_validate(job.step.model_dump(mode="json")) == job.step
                job.write()
                done.append(name)

            for name in targets or ["latest"]:
                for each in plan.stores() if name == "stores" else [name]:
                    make(each)
        return done

    @property
    def latest(self):
        return xr.load_dataset(self.root / "latest.nc").drop_attrs(deep=False)

    @property
    def account(self):
        return json.loads((self.root / "latest.json").read_text("utf-8"))

    def status(self, hours):
        return forerun.study_status(self.root, date(hours).isoformat())

    def from_nothing(self, folder):
        """Return `latest.nc` of a new workspace with the same files."""
        shutil.copytree(self.folder, folder, ignore=shutil.ignore_patterns("results", ".snakemake"))
        with chdir(folder):
            for job in plan_folder(ROOT).jobs.values():
                job.write()
                if job.name == "latest":
                    break
        return xr.load_dataset(folder / ROOT / "latest.nc").drop_attrs(deep=False)
