"""What the console says of a failed member and of a diverged filter, and how the run goes on."""

import sys

import xarray as xr
from studies import jobs, ring, snakemake, workspace


def test_a_run_resumes_at_the_member_that_failed(tmp_path):
    model = {"kind": "command", "initial": "first.nc", "time_step": "12h"}
    model["run"] = f"{sys.executable} model.py {{input}} {{output}} {{seconds}} {{member}} {{time}} {{seed}}"
    values = {"days": 1, "interval": "12h", "model": model, "members_per_job": 2, "nature": {"spin_up": "1d"}}
    values |= {"climatology": {"samples": 5}, "observing": {"network": "regular", "error": 1}}
    workspace(tmp_path, values | {"cycle": {"scheme": "etkf", "members": 4}})
    xr.Dataset({"h": ("x", [1.0, 2, 3])}).to_netcdf(tmp_path / "first.nc")
    (tmp_path / "model.py").write_text(PROGRAM)
    (tmp_path / "outage").touch()
    output = snakemake(tmp_path, "--keep-going", succeeds=False)
    assert "in cycle 2, member 3 failed" in output
    assert "the node is down" in output
    (log,) = (tmp_path / "results/tiny/logs/members").glob("*/log.txt")
    assert str(log) in output
    (tmp_path / "outage").unlink()
    again = jobs(snakemake(tmp_path))
    assert (again["forecast_members"], again["assimilate"]) == (1, 1)


PROGRAM = """
import os, shutil, sys
import netCDF4, numpy as np
source, target, seconds, member, time, seed = sys.argv[1:]
if (member, time) == ("3", "43200") and os.path.exists("outage"):
    sys.exit("the node is down")
with netCDF4.Dataset(shutil.copy(source, target), "r+") as file:
    file["h"][:] = file["h"][:] / 2 + np.random.default_rng(int(seed)).normal(size=3)
"""


def test_divergence_is_told_on_the_console_and_first_in_the_report(tmp_path):
    values = ring(days=30, days_per_job=30, model={"size": 40}, cycle={"members": 4, "inflation": 1.0})
    workspace(tmp_path, values)
    assert "Warning: standard: the filter diverged near day" in snakemake(tmp_path, "results/tiny/scores.csv")
    assert "Warning: The filter diverged in 1 of 1 runs" in snakemake(tmp_path)
    page = (tmp_path / "results/tiny/report.html").read_text()
    assert page.index('class="finding warning"') < page.index('class="finding"')
