"""Experiments whose settings are chosen on the training days."""

import html
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml
from studies import ROOT, jobs, run_here, run_outdated, scores, shipped, snakemake, write_study

import forerun
from forerun.engine.study import plan_folder
from forerun.engine.sweeps import assigned, merge
from forerun.errors import InputError, SettingsError
from forerun.store.trials import chosen_trial, values_of

RANGES = {"cycle.inflation": [1.0, 1.3], "cycle.localization_radius": ["2points", "20points"]}
STATIC = {"kind": "climatological"}


def small(ranges=RANGES, trials=4, **changes):
    values = {
        "days": 4,
        "training_days": 6,
        "seed": 1,
        "interval": "6h",
        "model": {"kind": "lorenz96", "size": 12},
        "climatology": {"samples": 30},
        "observing": {"network": "regular", "error": 1.0},
        "cycle": {"scheme": "letkf", "members": 6},
        "verification": {"burn_in": "1d"},
        "tune": {"trials": trials, "ranges": ranges},
    }
    return merge(values, changes)


def trials_of(root, run="standard"):
    return forerun.open_study(root)[run]["cycle.tuning"].to_dataset().load()


def test_a_tuned_letkf_is_within_five_percent_of_the_best_of_a_sweep(tmp_path):
    sweep = {
        "cycle.inflation": [1.02, 1.06, 1.3],
        "cycle.localization_radius": ["2points", "8points", "16points"],
    }
    tuned = shipped("tuned")["experiments"][0]
    experiments = [tuned, {"name": "swept", "cycle": tuned["cycle"], "sweep": sweep}]
    verification = {"burn_in": "10d"}
    values = shipped("tuned", days=150, training_days=150, experiments=experiments, verification=verification)
    errors = scores(run_here(tmp_path, values))["value"].xs("mean_rmse", level="metric").droplevel([1, 2])
    assert errors["letkf"] < 1.05 * errors.drop("letkf").min()


@pytest.mark.parametrize(
    "values",
    [
        small(
            RANGES | {"cycle.members": [4, 9]},
            days_per_job=3,
            forecast={"leads": ["6h"]},
            impact={"lead": "6h"},
            single_observation={"day": 2, "x": "3points", "error": 1.0},
        ),
        small(
            {"cycle.static.scale": [0.005, 1], "cycle.window": ["6h", "48h"]},
            cycle={"scheme": "4dvar", "static": STATIC},
        ),
        small(
            {"cycle.static.scale": [0.005, 1]},
            training_days=14,
            cycle={"scheme": "3dvar", "static": STATIC},
            forecast={"leads": ["0h", "6h"]},
            sensitivity={"leads": ["12h"]},
            mos={
                "methods": {
                    "mos": {"kind": "regression"},
                    "fitted": {"kind": "forecast_4dvar", "fit": "mos", "window": "6h"},
                }
            },
        ),
        small(
            {"cycle.static.scale": [0.005, 1], "cycle.ensemble_weight": [0, 1]},
            days=2,
            members_per_job=6,
            cycle={"scheme": "hybrid", "members": 6, "static": STATIC},
        ),
    ],
    ids=["members", "window", "later stages", "hybrid in pieces"],
)
def test_every_stage_gives_the_bits_that_it_gives_with_the_chosen_values_written_out(tmp_path, values):
    tuned = run_here(tmp_path / "tuned", values)
    chosen = values_of(chosen_trial(trials_of(tuned)))
    written = run_here(tmp_path / "written", assigned({**values, "tune": None}, chosen))
    tree = forerun.open_study(tuned)
    compared = [
        node for node in forerun.open_study(written).subtree if node.data_vars and "/time_" not in node.path
    ]
    assert len(compared) > 4
    for node in compared:
        assert node.to_dataset().equals(tree[node.path].to_dataset()), node.path
    assert (tuned / "scores.csv").read_bytes() == (written / "scores.csv").read_bytes()


def test_a_trials_error_is_that_of_a_cycle_through_the_training_days(tmp_path):
    mos = {"methods": {"mos": {"kind": "regression"}}}  # for which the training days' cycle is stored
    root = run_here(tmp_path, small(training_days=14, forecast={"leads": ["6h"]}, mos=mos))
    training = forerun.open_study(root)["standard.training"]
    errors = (training["cycle"]["analysis"] - training["nature_run"]["state"]).isel(time=slice(4, None))
    assert errors.sizes["time"] == 13 * 4
    assert float(trials_of(root)["error"].min()) == pytest.approx(
        float(np.sqrt((errors**2).mean())), rel=1e-5
    )


def test_it_reads_no_scored_day_and_only_its_own_settings_rerun_it(tmp_path):
    root = run_here(tmp_path, small())
    first = trials_of(root)
    read = plan_folder(root).jobs["cycle/standard.tuning"].input_names()
    assert all("/before" in name or name.startswith("climatology/") for name in read)

    def reruns(**changes):
        write_study(tmp_path, small(**changes))
        return "cycle/standard.tuning" in run_outdated(root)

    cycle = {"keep_members": "1d", "inflation": 1.1}
    assert not reruns(days=5, forecast={"leads": ["12h"]}, cycle=cycle, verification={"metrics": ["mse"]})
    assert reruns(days_per_job=2)
    assert trials_of(root).equals(first)
    assert reruns(days_per_job=2, trials=5)


def test_beside_a_sweep_each_run_is_tuned_and_listed(tmp_path):
    experiments = [
        {"name": "n{members}", "sweep": {"cycle.members": [4, 8]}, "replicates": 2},
        {"name": "fixed", "tune": None},
        {"name": "wide", "tune": {"ranges": {"cycle.localization_radius": None, "cycle.inflation": [2, 3]}}},
    ]
    root = run_here(tmp_path, small(experiments=experiments), page=True)
    table = pd.read_csv(root / "tuning.csv").set_index("run")
    assert list(table.index.unique()) == ["n4", "n4.seed2", "n8", "n8.seed2", "wide"]
    assert table["error"].is_unique
    chosen = table[table["chosen"] == "yes"]
    assert chosen["error"].equals(table["error"].groupby("run", sort=False).min())
    assert table.loc["wide", "cycle.localization_radius"].isna().all()
    assert (table.loc["wide", "cycle.inflation"] % 1).any()
    page = (root / "report.html").read_text()
    assert f"cycle.inflation: {chosen.loc['n8', 'cycle.inflation']}" in page
    settings = yaml.safe_load(html.unescape(re.search(r"(?s)<pre>(.*?)</pre></details>", page)[1]))
    shown = {each["name"]: each["cycle"]["inflation"] for each in settings["experiments"]}
    assert shown == {"n4": "tuned", "n8": "tuned", "fixed": 1.0, "wide": "tuned"}
    assert page.count("on the training days for its first seed") == 2
    assert set(pd.read_csv(root / "figures" / "the-tuning-wide.csv")["panel"]) == {"cycle.inflation"}
    assert "The best cycle.inflation, 2.0, lies at the lower edge of its range" in page


def test_it_says_so_if_all_trials_diverge_or_all_blow_up(tmp_path):
    root = run_here(tmp_path / "a", small({"cycle.inflation": [0.8, 0.85]}, training_days=20))
    assert "All 4 trials diverged" in trials_of(root).attrs["warnings"][0]
    with pytest.raises(InputError, match=r"all 4 trials of the tuning failed.*on day -\d"):
        run_here(tmp_path / "b", small({"cycle.inflation": [1e4, 1e5]}))


def test_without_a_truth_the_innovations_choose_and_later_reports_do_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ranges = {"cycle.static.scale": [0.001, 10]}
    values = small(
        ranges,
        8,
        days=2,
        training_days=60,
        start="2025-06-01T00:00",
        cycle={"scheme": "3dvar", "static": STATIC},
        verification={"burn_in": "1d"},
    )
    simulated = forerun.open_study(run_here(tmp_path / "simulated", values))
    by_truth = simulated["standard"]["cycle.tuning"].to_dataset().load()
    reports = pd.concat(
        simulated[run]["simulate_observations"]["value"].to_dataframe().reset_index()
        for run in ("standard.training", "standard")
    )[["time", "x", "value"]]
    reports.to_csv("reports.csv", index=False)
    values = merge(values, {"observing": {"network": "table", "file": "reports.csv", "error": 1.0}})
    root = run_here(tmp_path, values)
    trials = trials_of(root)
    assert "innovation" in trials["error"].attrs["long_name"]
    ratio = chosen_trial(trials)["cycle.static.scale"] / chosen_trial(by_truth)["cycle.static.scale"]
    assert 0.5 < ratio < 2

    is_scored = reports["time"] > "2025-06-01"
    reports.assign(value=reports["value"] + is_scored).to_csv("reports.csv", index=False)
    made = run_outdated(root)
    assert "cycle/standard/day0001-0002" in made
    assert "cycle/standard.tuning" not in made

    reports[is_scored].to_csv("reports.csv", index=False)
    with pytest.raises(SettingsError, match="has no report there after the burn-in"):
        plan_folder(root)
    write_study(tmp_path, merge(values, {"tune": {"against": "truth"}}))
    with pytest.raises(SettingsError, match=r"tune\.against: it needs a truth"):
        plan_folder(root)


def test_a_recorded_truth_must_cover_the_training_days(tmp_path):
    times = pd.date_range("2025-06-01T06:00", periods=16, freq="6h")
    truth = xr.Dataset({"state": (("time", "x"), np.zeros((16, 12)))}, {"time": times})
    truth.to_netcdf(tmp_path / "truth.nc")
    write_study(tmp_path, small(start="2025-06-01T00:00", nature={"file": str(tmp_path / "truth.nc")}))
    with pytest.raises(SettingsError, match=r"training_days: .*has none of the analyses' times"):
        plan_folder(tmp_path / "results/tiny")


def test_the_rules_of_the_first_release_run_it(tmp_path):
    shutil.copytree(ROOT / "tests/release1", tmp_path, dirs_exist_ok=True)
    write_study(tmp_path, small())
    (tmp_path / "config/config.yaml").write_text("studies: [tiny]\n")
    assert jobs(snakemake(tmp_path, "-n"))["cycle"] == 2


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (
            small({"cycle.inflaton": [1, 2]}),
            "tune.ranges.cycle.inflaton: unknown key. Did you mean 'inflation'?",
        ),
        (small({"cycle.static.scale": [1, 2]}), "tune.ranges.cycle.static.scale: unknown key"),
        (small({"inflation": [1, 2]}), "only a key of the cycle can be tuned"),
        (small({"cycle": {"inflation": [1, 2]}}), "join the parts of a key with dots"),
        (small({}), "tune.ranges: give at least one"),
        (small({"cycle.inflation": [1.3, 1.0]}), "the first end must be below the second"),
        (small({"cycle.inflation": [1, 1.1, 1.2]}), "give the lowest and the highest value"),
        (small({"cycle.inflation": [1, "adaptive"]}), "'adaptive' is no number"),
        (small({"cycle.inflation": [0, 2]}), "tune.ranges.cycle.inflation: should be greater than 0"),
        (small({"cycle.members": [2.5, 9]}), "tune.ranges.cycle.members: should be a valid integer"),
        (small({"cycle.rotate": [False, True]}), "False is no number"),
        (small({"cycle.localization_radius": [2, 20]}), "2 is not a distance"),
        (small({"cycle.localization_radius": ["2points", "20km"]}), "both ends in the same units"),
        (small({"cycle.localization_radius": ["2km", "20km"]}), "in the wrong unit for this model"),
        (small({"cycle.members": [2, 9]}, forecast={"leads": ["6h"], "members": 4}), "the cycle has only 2"),
        (small({"cycle.members": [2, 9]}, members_per_job=2), "the number of members in advance"),
        (small({"cycle.keep_members": ["6h", "12h"]}), "the step cycle needs this key before"),
        (small({"cycle.initial_error": [0.1, 1]}), "how much of the truth the first states are given"),
        (
            small({"cycle.window": ["6h", "24h"]}, cycle={"scheme": "enks", "members": 6}),
            "leave 'smoothed' out of verification.methods",
        ),
        (small(training_days=2), "tune chooses on the training days after a burn-in of 24h: give at least 4"),
        (small(sweep={"cycle.inflation": [1.0, 1.1]}), "cycle.inflation is both swept and tuned"),
        (small(trials=0), "tune.trials: should be greater than or equal to 2"),
    ],
)
def test_what_cannot_be_tuned_is_refused_before_any_job(tmp_path, values, message):
    write_study(tmp_path, values)
    with pytest.raises(SettingsError, match=re.escape(message)):
        plan_folder(tmp_path / "results/tiny")
