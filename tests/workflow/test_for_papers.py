"""A cycle in a study's words from Python, and what a study leaves for a paper."""

import logging
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from studies import run_here

import forerun
from forerun import progress
from forerun.errors import InputError
from forerun.report.drawing import bars
from forerun.report.figure_files import figure_data
from forerun.report.page import panels

RING = {"network": "regular", "stride": 2, "error": 1.0}
PERIOD = {"days": 12, "interval": "6h", "seed": 1}
STUDY = PERIOD | {
    "model": {"kind": "lorenz96"},
    "observing": RING,
    "replicates": 2,
    "nature": {"for_each_replicate": True},
    "report": {"figures": "svg"},
    "experiments": [
        {
            "name": "letkf",
            "cycle": {"scheme": "letkf", "members": 12, "inflation": 1.05},
            "sweep": {"cycle.localization_radius": ["2points", "15points"]},
        },
        {
            "name": "deaf",
            "cycle": {
                "scheme": "3dvar",
                "initial_error": 1,
                "static": {"kind": "diagonal", "variance": 1e-6},
            },
        },
    ],
}
BEST = "letkf-localization_radius15points"


def letkf(**changes):
    keys = PERIOD | {"members": 12, "inflation": 1.05, "localization_radius": "15points"} | changes
    return forerun.run_cycle(forerun.Lorenz96(), "letkf", RING, **keys)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return run_here(tmp_path_factory.mktemp("paper"), STUDY, page=True)


def test_each_replicate_has_the_truth_and_the_bits_of_its_own_seed(results):
    tree = forerun.open_study(results)
    for run, seed in ((BEST, 1), (f"{BEST}.seed2", 2)):
        np.testing.assert_array_equal(tree[f"{run}/cycle"]["analysis"], letkf(seed=seed)["analysis"])


def test_the_scores_by_seed_are_those_of_each_run_and_their_median_is_the_score(results):
    wanted = f"experiment == '{BEST}' and metric == 'rmse'"
    by_seed = pd.read_csv(results / "scores_by_seed.csv").query(wanted).set_index("seed")["value"]
    assert by_seed[2] == pytest.approx(np.sqrt((letkf(seed=2)["rmse"] ** 2).mean().item()), rel=1e-5)
    assert pd.read_csv(results / "scores.csv").query(wanted)["value"].item() == pytest.approx(
        by_seed.median()
    )


def test_every_figure_is_a_file_and_the_ranking_has_the_best_of_the_sweep(results):
    page = (results / "report.html").read_text()
    drawings = sorted((results / "figures").glob("*.svg"))
    assert len(drawings) == page.count("<figure")
    for drawing in drawings:
        ElementTree.parse(drawing)
        assert len(pd.read_csv(drawing.with_suffix(".csv")))
    ranking = pd.read_csv(results / "figures/the-ranking.csv").query("series == 'value'")
    scores = pd.read_csv(results / "scores.csv").query("metric == 'mse'").set_index("experiment")["value"]
    np.testing.assert_allclose(ranking["x"], scores[[BEST, "deaf"]], rtol=1e-6)


def test_only_the_method_without_skill_is_called_so(results):
    (sentence,) = [line for line in (results / "report.html").read_text().splitlines() if "no skill" in line]
    assert "deaf" in sentence
    assert "letkf" not in sentence
    static = {"kind": "diagonal", "variance": 1e-6}
    deaf = forerun.run_cycle(forerun.Lorenz96(), "3dvar", RING, static=static, initial_error=1, **PERIOD)
    assert any("no skill" in each for each in deaf.attrs["warnings"])
    assert letkf().attrs["warnings"] == []


def test_a_figures_numbers_are_those_that_were_drawn():
    canvas, ((left, right),) = panels(columns=2)
    left.plot([1, 2], [3, 4], label="a line")
    left.axhline(0)
    right.set_title("a map")
    right.pcolormesh([10, 20], [5, 6], [[1, 2], [3, 4]], shading="nearest")
    data = figure_data(canvas)
    assert data.query("series == 'a line'")[["x", "y"]].to_numpy().tolist() == [[1, 3], [2, 4]]
    cells = data.query("panel == 'a map'")[["x", "y", "value"]].to_numpy().tolist()
    assert cells == [[10, 5, 1], [20, 5, 2], [10, 6, 3], [20, 6, 4]]
    assert len(data) == 6
    data = figure_data(bars("", "", {"one": {"value": 2.0}, "other": {"value": 3.0}}, "").canvas)
    assert data.query("kind == 'bar'")[["y", "x"]].to_numpy().tolist() == [["one", 2], ["other", 3]]


def test_words_and_objects_give_the_same_cycle():
    model = forerun.Lorenz96()
    network = forerun.point_network(model.space, 1.0, stride=2)
    scheme = forerun.Letkf(inflation=1.05)
    changed = forerun.run_cycle(model, scheme, network, members=12, localization_radius="15points", **PERIOD)
    np.testing.assert_array_equal(changed["analysis"], letkf()["analysis"])

    static = forerun.climatological(forerun.climatology(model, seed=1), scale=0.02)
    period = PERIOD | {"days": 2}
    built = forerun.run_cycle(model, forerun.FourDVar(static, 2), network, **period)
    for scheme, keys in (("4dvar", {"static": static}), (forerun.FourDVar(static, 4), {})):
        in_words = forerun.run_cycle(model, scheme, network, window="12h", **keys, **period)
        np.testing.assert_array_equal(in_words["analysis"], built["analysis"])


@pytest.mark.parametrize(
    ("scheme", "keys", "words"),
    [
        ("letkf", {"members": 5, "localisation_radius": "5points"}, "Did you mean 'localization_radius'"),
        ("lektf", {"members": 5}, "Did you mean 'letkf'"),
        (forerun.Etkf(), {"members": 5, "window": "12h"}, "Etkf has no 'window'"),
        ("enks", {"members": 5, "window": "9h"}, "multiple of the interval"),
        ("3dvar", {"static": {"kind": "spectral"}}, "training days"),
    ],
)
def test_a_wrong_word_is_named(scheme, keys, words):
    with pytest.raises(InputError, match=words):
        forerun.run_cycle(forerun.Lorenz96(), scheme, RING, **keys, **PERIOD)


def test_forecasts_are_the_models_own_from_each_analysis_and_can_be_plotted(tmp_path):
    result = letkf(forecast={"leads": ["12h", "48h"], "every": "24h"}, keep_members="24h")
    start = result["init"].values[3]
    members = result["analysis_members"].sel(member_time=start).to_numpy().astype(float)
    expected = forerun.Lorenz96().forecast(members, [48 * 3600])[0]
    np.testing.assert_allclose(result["forecast"].sel(init=start, lead="48h"), expected, rtol=1e-6)
    error = expected.mean(axis=0) - result["truth"].sel(time=start + np.timedelta64(48, "h"))
    rmse = result["forecast_rmse"]
    assert rmse.sel(init=start, lead="48h").item() == pytest.approx(
        np.sqrt((error**2).mean().item()), rel=1e-4
    )
    assert rmse.isel(init=-1).isnull().all()

    canvas = forerun.plot_cycle({"ours": result}, tmp_path / "cycle.pdf")
    assert (tmp_path / "cycle.pdf").read_bytes().startswith(b"%PDF")
    lines = {axes.get_ylabel(): axes.lines[0].get_ydata() for axes in canvas.axes}
    np.testing.assert_allclose(lines["rmse"], result["rmse"])
    np.testing.assert_allclose(lines["forecast_rmse"], np.sqrt((rmse[:-2] ** 2).mean("init")))


def test_a_minimization_that_stops_short_is_warned_of():
    static = {"kind": "climatological", "scale": 0.02}
    keys = {"static": static, "max_iterations": 1, "solver": "lbfgs"} | PERIOD | {"days": 3}
    result = forerun.run_cycle(forerun.Lorenz96(), "4dvar", RING, **keys)
    assert any("did not converge" in each for each in result.attrs["warnings"])


def test_an_operator_without_values_is_warned_of():
    model = forerun.Lorenz96()
    network = forerun.function_network(model, lambda states: np.where(states > 0, states, np.nan), 1.0)
    result = forerun.run_cycle(model, "etkf", network, members=10, **PERIOD | {"days": 2})
    assert any("had no value" in each for each in result.attrs["warnings"])


def test_a_long_run_shows_its_progress_unless_told_not_to(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0)
    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    letkf(days=1)
    assert "Cycling: 50%" in capsys.readouterr().err
    letkf(days=1, progress=False)
    assert capsys.readouterr().err == ""
