"""Snakemake's own tools, long chains, failures and foreign settings."""

import os
import shutil
import subprocess
import sys

from studies import assert_same_bits, jobs, ring, snakemake, workspace, write_study


def test_a_chain_of_2000_blocks_plans_the_right_jobs(tmp_path):
    values = ring(days=2000, days_per_job=1, training_days=0, forecast=None, update=None)
    planned = jobs(snakemake(workspace(tmp_path, values), "--dry-run", "--quiet", "rules"))
    once = dict.fromkeys(["climatology", "verify", "manifest", "summarize", "report"], 1)
    assert planned == {"nature_run": 2001, "simulate_observations": 2000, "cycle": 2000, **once}


def test_one_blow_up_does_not_cost_the_other_experiments(tmp_path):
    experiments = [{"name": "wild", "cycle": {"inflation": 1e30}}, {"name": "sound"}]
    values = ring(days=4, training_days=0, forecast=None, update=None, experiments=experiments)
    output = snakemake(workspace(tmp_path, values), "--keep-going", cores=2, succeeds=False)
    assert "on day 1, the model blew up" in output
    assert (tmp_path / "results/tiny/verify/sound.zarr").exists()
    assert not list((tmp_path / "results/tiny/cycle").glob("wild/*"))


def test_any_locale_time_zone_and_folder_give_the_same_bits_and_a_snakemake_report(tmp_path):
    values = ring(days=4, report={"title": "Prévision"})
    plain, odd = (workspace(tmp_path / name, values) for name in ("plain", 'l\'été $(à) 2 × "Zürich"'))
    snakemake(plain, cores=2)
    foreign = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "TZ": "Pacific/Chatham"}
    command = [sys.executable, "-m", "snakemake", "--cores", "2"]
    subprocess.run(command, cwd=odd, env=os.environ | foreign, check=True, capture_output=True)
    assert_same_bits(plain / "results/tiny", odd / "results/tiny")
    assert "Prévision" in (odd / "results/tiny/report.html").read_text("utf-8")

    snakemake(plain, "--report", "summary.html")
    assert "report.html" in (plain / "summary.html").read_text("utf-8")

    # Without Snakemake's records, unchanged settings rerun nothing and changed ones are still noticed.
    shutil.rmtree(odd / ".snakemake")
    assert "Nothing to be done" in snakemake(odd, "--dry-run")
    write_study(odd, {**values, "cycle": {**values["cycle"], "members": 9}})
    planned = jobs(snakemake(odd, "--dry-run"))
    assert {"cycle", "manifest", "report"} <= set(planned)
    assert "nature_run" not in planned
