"""A few cycles of the example `speedy`, through its own Makefile. Its environment takes 1.4 GB."""

import os
import shutil
import subprocess
import sys

import pandas as pd
import yaml
from studies import ROOT

from forerun.engine.document import Document
from forerun.engine.sweeps import merge


def test_a_few_cycles_of_speedy(tmp_path):
    folder = tmp_path / "speedy"
    shutil.copytree(ROOT / "examples/speedy", folder, ignore=shutil.ignore_patterns(".*", "results"))
    assert len((folder / "speedy.py").read_text("utf-8").splitlines()) < 100
    study = folder / "config/studies/speedy.yaml"
    short = {"days": 2, "nature": {"spin_up": "20d"}, "climatology": {"samples": 11}}
    values = merge(Document.read(study).values, short | {"verification": {"burn_in": "12h"}})
    letkf, free = values["experiments"]
    letkf["cycle"]["members"] = free["cycle"]["members"] = 10
    letkf["forecast"] = {"leads": ["6h", "12h"], "first_day": 2}
    letkf["update"]["after"] = "6h"
    letkf["impact"] |= {"lead": "6h", "every": "6h"}
    study.write_text(yaml.safe_dump(values), "utf-8")
    command = ["make", "-C", folder, f"CHECKOUT={ROOT}", f"PYTHON={sys.executable}"]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"MAKEFLAGS": ""})
    shutil.rmtree(folder / ".venv", ignore_errors=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]

    table = pd.read_csv(folder / "results/speedy/scores.csv").query("metric == 'rmse'")
    rmse = table.set_index(["experiment", "method", "lead_hours", "variable"])["value"].sort_index()
    shares = rmse["letkf", "ensemble_mean", 0] / rmse["free", "ensemble_mean", 0]
    assert set(shares.index) == {"u", "v", "t", "q", "ps"}
    assert (shares < 0.9).all()
    assert rmse["letkf", "preemptive", 6, "u"] < rmse["letkf", "no_update", 6, "u"]
    page = (folder / "results/speedy/report.html").read_text("utf-8")
    assert all(
        each in page for each in ("The analyses by level", "Observation impact by variable", "ps (hPa)")
    )
