"""A workspace's own stages and schemes."""

import numpy as np
import pytest
import xarray as xr
from studies import ROOT, example, jobs, run_here, scores, snakemake, write_study

import forerun
from forerun.errors import ForerunError


def test_a_stage_adds_settings_a_rule_scores_and_a_finding(tmp_path):
    values = example("persistence", tmp_path, days=30, days_per_job=20)
    files = (ROOT / "examples/persistence").rglob("persistence.*")
    assert sum(len(file.read_text().splitlines()) for file in files if file.suffix != ".pyc") < 60
    output = snakemake(tmp_path, cores=2)
    assert jobs(output)["persist"] == 2
    assert "of the error of persistence" in output

    run = forerun.open_study(tmp_path / "results/tiny")["standard"]
    climate, analyses = run["climatology"]["state"].mean("sample"), run["cycle"]["analysis"][40:]
    forecasts = (climate + 0.5 ** (1 / 1.5) * (analyses - climate)).transpose("time", "x")
    truth = run["nature_run"]["state"].sel(time=analyses["time"] + np.timedelta64(1, "D"))
    expected = np.sqrt(np.mean((forecasts.values - truth.values) ** 2))
    found = scores(tmp_path / "results/tiny")["value"]["standard", "persistence", 24, "rmse"]
    assert found == pytest.approx(expected, rel=1e-5)
    assert isinstance(run["persist"].to_dataset(), xr.Dataset)

    write_study(tmp_path, values | {"half_life_days": 2.0})
    assert set(jobs(snakemake(tmp_path, "-n"))) == {"persist", "verify", "manifest", "summarize", "report"}

    rule = tmp_path / "extensions/persistence.smk"
    rule.write_text(rule.read_text().replace('        cycle=made_by("cycle"),\n', ""))
    assert 'persist lacks an input: add cycle=made_by("cycle")' in snakemake(tmp_path, "-n", succeeds=False)


def test_a_scheme_reaches_its_published_score(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = example("own_scheme", tmp_path)
    errors = scores(run_here(tmp_path, values))["value"].xs("rmse", level="metric").droplevel([1, 2])
    assert errors["denkf"] == pytest.approx(0.18, rel=0.15)  # Sakov and Oke (2008)
    assert errors["denkf"] < errors["enkf"]
    monkeypatch.chdir(ROOT)
    with pytest.raises(ForerunError, match="'denkf' is not known"):
        forerun.read_study(tmp_path / "config/studies/tiny.yaml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("half_life_days: float |", "half_life: float |", "unknown key. Did you mean 'half_life'"),
        ("import numpy", "import nupmy", r"persistence\.py, line 3: ModuleNotFoundError"),
        ("class Persist(", "class Cycle(", "there is a step 'cycle' already"),
        ("half_life_days: float |", "update: float |", "'update' of the stage Persistence is taken"),
        ('name="persistence"', 'name="raw"', "this name is taken"),
        ('("cycle", ', '("cylce", ', "has no 'cylce' to read. Did you mean 'cycle'"),
        ("half_life_days: float\n", "fading: float\n", "Persist needs 'fading'"),
    ],
)
def test_an_extensions_faults_are_named_before_any_job(tmp_path, monkeypatch, old, new, message):
    monkeypatch.chdir(tmp_path)
    values, file = example("persistence", tmp_path), tmp_path / "extensions/persistence.py"
    file.write_text(file.read_text().replace(old, new))
    with pytest.raises(ForerunError, match=message):
        run_here(tmp_path, values)
    assert not (tmp_path / "results").exists()
