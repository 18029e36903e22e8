"""Sweeps, seeds and diagnostics, on Lorenz-96."""

import numpy as np
import pytest
from studies import assert_same_bits, run_here, scores, shipped, write_study

import forerun
from forerun.engine.study import plan_study, read_study
from forerun.errors import SettingsError


def swept(**changes):
    values = shipped("tuning", days=60, verification={"burn_in": "10d"})
    return {
        **values,
        "sweep": {"cycle.inflation": [0.9, 1.06], "cycle.localization_radius": ["8points", "12points"]},
        **changes,
    }


def test_a_sweep_shares_one_nature_run_and_the_report_names_what_diverged(tmp_path):
    root = run_here(tmp_path, swept(), page=True)
    assert (
        len(list((root / "nature_run").iterdir()))
        == len(list((root / "simulate_observations").iterdir()))
        == 1
    )
    page = (root / "report.html").read_text()
    assert "Tuning: cycle.inflation and cycle.localization_radius" in page
    warning = page.split("The filter diverged in 2 of 4 runs: ")[1].split("</p>")[0]
    assert "inflation 0.9, localization radius 8points" in warning
    assert "inflation 1.06" not in warning


def test_a_score_is_the_median_over_seeds_and_each_equals_the_cycle_in_memory(tmp_path):
    cycle = {"scheme": "etkf", "members": 24, "inflation": 1.05}
    root = run_here(tmp_path, swept(sweep={}, replicates=3, cycle=cycle))
    study, model = forerun.open_study(root), forerun.Lorenz96()
    errors = [
        float((((run["cycle"]["analysis"] - run["nature_run"]["state"])[40:] ** 2).mean("x") ** 0.5).mean())
        for run in study.children.values()
    ]
    assert len(set(errors)) == 3
    assert scores(root).loc[("standard", "ensemble_mean", 0, "mean_rmse"), "value"] == pytest.approx(
        np.median(errors)
    )
    network = forerun.point_network(model.space, 1.0)
    here = forerun.run_cycle(
        model, forerun.Etkf(inflation=1.05), network, members=24, interval="6h", days=60, seed=1
    )
    assert np.array_equal(here["analysis"], study["standard/cycle"]["analysis"])


def test_every_schemes_memory_crosses_blocks(tmp_path):
    values = shipped(
        "filters", days=6, replicates=1, climatology={"samples": 60}, verification={"burn_in": "1d"}
    )
    for experiment in values["experiments"]:
        experiment["cycle"]["background_check"] = 2
    values["experiments"][1]["cycle"]["inflation"] = "adaptive"
    values["experiments"][5]["cycle"]["fit"] = "all"
    assert_same_bits(*(run_here(tmp_path / str(size), {**values, "days_per_job": size}) for size in (6, 2)))


def test_a_sweep_over_seeds_keeps_the_truth(tmp_path):
    plan = plan_study(read_study(write_study(tmp_path, swept(sweep={"seed": [1, 2]}))))
    assert list(plan.runs) == ["seed1", "seed2"]
    first, second = plan.runs.values()
    assert first["nature_run"] == second["nature_run"]
    assert first["simulate_observations"] != second["simulate_observations"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sweep": {"cycle.inflaton": [1, 2]}}, "cycle.inflaton .*Did you mean 'inflation'"),
        ({"sweep": {"cycle.members": [5, 1]}}, r"cycle.members \(experiment members1\): should be greater"),
        ({"sweep": {"cycle.members": [5, 5]}}, "names two experiments"),
        ({"sweep": {"seed": list(range(50)), "cycle.members": list(range(50))}}, "makes 2500 experiments"),
        ({"sweep": {"days": [10, 20]}}, "holds for the whole study"),
        ({"experiments": [{"name": "{radius}"}]}, "must be one swept key"),
    ],
)
def test_a_bad_sweep_is_refused(tmp_path, changes, message):
    with pytest.raises(SettingsError, match=message):
        read_study(write_study(tmp_path, swept(**changes)))
