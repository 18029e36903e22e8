"""The study `hybrid`, made small."""

import numpy as np
import pytest
from studies import assert_same_bits, run_here, scores, shipped

import forerun

SINGLE = {"day": 4, "field": "u", "x": "5000km", "y": "4000km", "level": 7, "error": 2.9, "show": ["v"]}


def small(**changes):
    values = shipped(
        "hybrid",
        days=6,
        training_days=7,
        model={"columns": 16, "rows": 9, "diffusion": 1e17},
        climatology={"samples": 12},
        observing={"layout": "low"},
        cycle={"members": 6, "keep_members": "1d", "static": {"passes": 1}},
        verification={"burn_in": "1d", "quantities": {"strong_wind": {"above": 25}}},
        forecast={"leads": ["1d", "2d"], "every": "1d", "members": 4},
        single_observation=SINGLE,
        experiments=[{"name": "w{ensemble_weight}", "sweep": {"cycle.ensemble_weight": [0, 0.5]}}],
        comparisons=[{"reference_experiment": "w0", "experiments": ["w*"]}],
    )
    return {**values, **changes}


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return run_here(tmp_path_factory.mktemp("hybrid"), small(), page=True)


def test_the_report_has_every_section(root):
    page = (root / "report.html").read_text()
    for title in (
        "The networks",
        "Where the errors are",
        "Brier scores",
        "Reliability",
        "Single-observation",
    ):
        assert title in page


def test_the_norm_and_the_brier_score_equal_numpys(root):
    study, model = forerun.open_study(root)["w0.5"], forerun.QGChannel(16, 9)
    truth, table = study["nature_run"]["potential_vorticity"], scores(root).loc["w0.5"]
    errors = (study["cycle"]["analysis"] - truth)[2:].to_numpy().astype(float).reshape(10, -1)
    l2 = np.sqrt((model.field("l2").apply(errors) ** 2).mean(axis=1)).mean()
    assert table.loc[("ensemble_mean", 0, "l2"), "value"] == pytest.approx(l2, rel=1e-5)

    def windy(states):
        wind = model.field("wind").apply(states.to_numpy().astype(float).reshape(5, -1, model.space.size))
        return np.linalg.norm(wind.reshape(5, -1, 2, 8, 144)[:, :, :, 3], axis=2) > 25

    forecast = study["ensemble_forecast"]["potential_vorticity"][1:, 1]
    assert forecast.sizes["member"] == 4
    outcome = windy(truth.sel(time=(forecast["init"] + forecast["lead"]).to_numpy()))
    brier = np.mean((windy(forecast).mean(axis=1) - outcome[:, 0]) ** 2)
    assert brier > 0
    assert table.loc[("ensemble", 48, "brier"), "value"] == pytest.approx(brier)
    assert ("w0.5 - w0", "ensemble", 48, "brier") in scores(root, "comparisons").index


def test_blocks_change_no_bit(root, tmp_path):
    assert_same_bits(root, run_here(tmp_path, small(days_per_job=3)))
