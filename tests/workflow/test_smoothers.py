"""The further schemes in a study."""

import numpy as np
import pytest
from studies import assert_same_bits, ring, run_here, scores

import forerun

STATIC = {"kind": "diagonal", "variance": 0.1}
SCHEMES = {
    "extkf": {"inflation": 1.1, "model_error": {"kind": "diagonal", "variance": 0.001}},
    "particle": {"members": 25, "keep_members": "1d"},
    "enks": {"members": 8, "window": "18h", "inflation": "adaptive", "localization_radius": "5points"},
    "ienks": {"members": 10, "window": "18h", "confidence": 1},
    "4denvar": {"members": 8, "window": "18h", "ensemble_weight": 0.8, "static": STATIC, "inflation": 1.2},
    "4dvar": {"window": "18h", "static": STATIC, "model_error": STATIC, "error_correlation": 0.5},
}


def study(**changes):
    experiments = [{"name": name, "cycle": {"scheme": name, **each}} for name, each in SCHEMES.items()]
    return ring(days=12, training_days=0, update=None, forecast=None, experiments=experiments, **changes)


def test_memory_crosses_blocks_and_a_smoother_is_scored_at_its_own_time(tmp_path):
    whole, parts = (run_here(tmp_path / str(n), study(days_per_job=n), page=n == 12) for n in (12, 5))
    assert_same_bits(whole, parts)
    table, stores = scores(whole)["value"], forerun.open_study(whole)
    for name, cycles in (("enks", 3), ("ienks", 3), ("4denvar", 2)):
        smoothed = stores[f"{name}/cycle"]["reanalysis"].to_numpy()[cycles:]
        truth = stores[f"{name}/nature_run"]["state"].sel(time=stores[f"{name}/cycle"]["time"])[:-cycles]
        assert table[name, "smoothed", 0, "mse"] == pytest.approx(
            np.mean((smoothed - truth.values) ** 2), rel=1e-5
        )
        assert table[name, "smoothed", 0, "mse"] < table[name, "ensemble_mean", 0, "mse"]
    assert "particle: The particles&#39; weights collapsed" in (whole / "report.html").read_text("utf-8")


def test_a_state_too_large_for_the_extended_filter_is_refused_before_any_job(tmp_path):
    with pytest.raises(forerun.ForerunError, match="up to 2000 elements, and this state has 50000"):
        run_here(tmp_path, study(model={"size": 50_000}))
