"""The manual's tutorials run as printed."""

import re

from studies import jobs, scores, snakemake
from tutorials import follow

import forerun


def test_the_first_run(tmp_path):
    forerun.init_workspace(tmp_path)
    printed = follow("first-run.md", tmp_path)
    assert float(re.search(r"RMSE (\S+)", printed)[1]) < 0.3
    assert "letkf/cycle: equals the original" in printed
    assert "9 of 9 stores are whole" in printed


def test_the_tutorial_runs_as_printed_and_an_edit_reruns_it(tmp_path):
    forerun.init_workspace(tmp_path)
    printed = follow("own-model.md", tmp_path)
    assert "ok     adjoint" in printed
    assert "rmse" in printed
    errors = scores(tmp_path / "results/lorenz63").xs("rmse", level="metric")["value"]
    assert len(errors) == 2
    assert (errors < 1).all()
    with (tmp_path / "lorenz63.py").open("a") as file:
        file.write("DT = 0.011\n")
    planned = jobs(snakemake(tmp_path, "-n", "results/lorenz63/report.html"))
    assert (planned["nature_run"], planned["cycle"]) == (2, 2)
