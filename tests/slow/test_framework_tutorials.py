"""The tutorials in JAX and PyTorch run as printed, on shortened examples."""

import shutil

import pytest
from studies import ROOT, scores
from tutorials import follow

import forerun


def follow_shortened(name, folder, monkeypatch, edits):
    """Return what a tutorial printed and each experiment's rmse, after some edits of its example's files."""
    example = folder / "checkout/examples" / name
    shutil.copytree(ROOT / "examples" / name, example, ignore=shutil.ignore_patterns(".*", "results", "*.pt"))
    for file, old, new in edits:
        text = (example / file).read_text("utf-8")
        assert old in text
        (example / file).write_text(text.replace(old, new), "utf-8")
    assert len((example / f"{name}.py").read_text("utf-8").splitlines()) < 40
    monkeypatch.setenv("CHECKOUT", str(folder / "checkout"))
    forerun.init_workspace(folder / "workspace")
    printed = follow(f"{name}.md", folder / "workspace")
    errors = scores(folder / "workspace/results" / name).xs("rmse", level="metric")["value"]
    return printed, errors.groupby("experiment").max()


def test_the_ocean_is_followed_from_the_satellites_tracks(tmp_path, monkeypatch):
    pytest.importorskip("pyqg_jax")
    study = "config/studies/ocean.yaml"
    edits = [(study, "days: 120", "days: 12"), (study, "burn_in: 40d", "burn_in: 4d")]
    _, errors = follow_shortened("ocean", tmp_path, monkeypatch, edits)
    assert errors["letkf"] < errors["free"]
    assert errors["4dvar"] < errors["free"]


def test_the_emulators_analyses_are_better_than_the_observations(tmp_path, monkeypatch):
    pytest.importorskip("torch")
    study = "config/studies/emulator.yaml"
    edits = [(study, "days: 60", "days: 14"), ("train.py", "STEPS = 1500", "STEPS = 500")]
    printed, errors = follow_shortened("emulator", tmp_path, monkeypatch, edits)
    assert "ok     adjoint" in printed
    assert errors["emulator"] < 0.5
    assert errors["emulator_4dvar"] < 0.5
