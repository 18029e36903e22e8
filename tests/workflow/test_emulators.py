"""Models with a history, that drift or blow up, with a finer truth, or with a parameter that is a field."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from studies import run_here

import forerun
from forerun.errors import BlowUpError, InputError
from forerun.formats.gridded.truth import read_truth
from forerun.models.estimating import estimating
from forerun.progress import listening, warnings_in

HOUR = 3600
WAVES = """
import numpy as np
import forerun
time_step = "6h"
geometry = forerun.Ring(8)
spacing = 8 / {size}
initial_state = lambda generator: generator.standard_normal({size})
"""
FINE = WAVES.format(size=16) + "step = lambda x: np.roll(x, 2, axis=-1)\n"
# The same shift of one coarse cell a step, from both of the last states.
COARSE = (
    WAVES.format(size=8)
    + """
history = 2
step = lambda x: 0.9 * np.roll(x[:, 1], 1, axis=-1) + 0.1 * np.roll(x[:, 0], 2, axis=-1)
"""
)
AVERAGE = "to_model = lambda x: x.reshape(len(x), 8, 2).mean(axis=-1)\n"
STUDY = {
    "days": 4,
    "interval": "6h",
    "model": {"kind": "python", "file": "fine.py"},
    "forecast_model": {"file": "coarse.py"},
    "nature": {"spin_up": "1d", "to_model": "average.py"},
    "climatology": {"samples": 21, "spacing": "6h", "of": "model"},
    "observing": {"network": "regular", "error": 0.01},
    "cycle": {"scheme": "etkf", "members": 20, "inflation": 1.5},
    "verification": {"burn_in": "2d"},
}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {"fine.py": FINE, "coarse.py": COARSE, "average.py": AVERAGE}.items():
        Path(name).write_text(text)


def first(generator):
    return generator.standard_normal(4)


@pytest.mark.parametrize("history", [2, 3])
def test_a_step_gets_the_last_states_and_an_adjoint_by_hand_holds(history):
    weights = np.array([0.2, -0.5, 1.1])[-history:, None]
    model = forerun.function_model(
        lambda x: (weights * np.sin(x)).sum(axis=1),
        first,
        "1h",
        adjoint=lambda x, g: weights * np.cos(x) * g[:, None],
        history=history,
    )
    start = model.initial_state(np.random.default_rng(0))
    path = [start[:4]] * history
    for _ in range(5):
        path.append((weights * np.sin(path[-history:])).sum(axis=0))
    later = model.forecast(model.forecast(start[None], [2 * HOUR])[0], [3 * HOUR])[0, 0]
    np.testing.assert_allclose(later[:8], [*path[-1], *(path[-1] - path[-2])], atol=1e-14)
    assert [each for each in forerun.check_model(model) if not each.passed] == []


def test_a_step_with_only_its_change_in_single_precision_passes_the_checks():
    def step(x):
        return 0.9 * x + np.sin(x.astype(np.float32))

    model = forerun.function_model(step, first, "1h", adjoint=lambda x, g: g * (0.9 + np.cos(x)))
    assert [each for each in forerun.check_model(model) if not each.passed] == []
    model = forerun.function_model(step, first, "1h", adjoint=lambda x, g: g * (0.91 + np.cos(x)))
    assert [each.name for each in forerun.check_model(model) if not each.passed] == ["adjoint"]


def test_a_blow_up_is_told_by_its_step_and_members():
    model = forerun.function_model(lambda x: 10 * x, first, "1h")
    with pytest.raises(BlowUpError, match=r"within 38h, in 1 of 2 members.*train it on noisy states"):
        model.forecast(np.array([[2.0] * 4, [1e-9] * 4]), [96 * HOUR])
    with pytest.raises(BlowUpError, match=r"free run.* 36h after its start.*climatology\.of: model"):
        forerun.climatology(model, spin_up="12h", spacing="12h")


@pytest.mark.parametrize(
    ("step", "told"),
    [
        (lambda x: np.roll(x, 1, axis=-1) + 0.5, "mean of state moves steadily"),
        (lambda x: 1.05 * np.roll(x - x.mean(axis=1, keepdims=True), 1, axis=-1), "variability of state"),
        (lambda x: 3.9 * np.abs(x % 1) * (1 - np.abs(x % 1)), None),
    ],
)
def test_a_free_run_that_drifts_is_called_no_climate(step, told):
    with listening() as heard:
        forerun.climatology(forerun.function_model(step, first, "1h"), samples=80, spacing="1h", spin_up="9h")
    assert [told in each for each in warnings_in(heard)] == ([True] if told else [])


def test_a_finer_truth_is_averaged_and_followed_by_a_model_with_a_history(tmp_path):
    study = forerun.open_study(run_here(tmp_path, STUDY, page=True))
    fine, coarse = forerun.load_model("fine.py"), forerun.load_model("coarse.py")
    network = forerun.point_network(coarse.space, 0.01)
    options = {"days": 4, "interval": "6h", "spin_up": "1d", "members": 20}
    truth = forerun.coarsened(fine, coarse, lambda x: (x[:, ::2] + x[:, 1::2]) / 2)
    climate = forerun.climatology(truth, samples=21, spacing="6h", spin_up="1d")
    result = forerun.run_cycle(
        truth, forerun.Etkf(inflation=1.5), network, forecast_model=coarse, climate=climate, **options
    )
    network = forerun.point_network(fine.space, 1)
    unmapped = forerun.run_cycle(fine, forerun.Etkf(), network, climate=climate.repeat(2, 1), **options)[
        "truth"
    ]
    averaged = unmapped.coarsen(x=2).mean().to_numpy()
    np.testing.assert_allclose(result["truth_state"], averaged, atol=1e-6)
    np.testing.assert_allclose(study["standard/nature_run"]["state"][-16:], averaged, atol=1e-6)
    np.testing.assert_allclose(study["standard/simulate_observations"]["value"], averaged, atol=0.05)
    assert result["rmse_state"][-1] < 0.02
    np.testing.assert_array_equal(study["standard/cycle"]["analysis_state"], result["analysis_state"])


def test_a_truth_on_another_grid_is_refused_with_advice(tmp_path):
    with pytest.raises(InputError, match=r"nature\.to_model"):
        run_here(tmp_path, STUDY | {"nature": {"spin_up": "1d"}})
    Path("average.py").write_text("to_model = lambda x: x[:, ::4]")
    with pytest.raises(InputError, match=r"to_model must return states of shape \(2, 8\).*\(2, 4\)"):
        run_here(tmp_path, STUDY)


def record():
    values = np.random.default_rng(0).standard_normal((17, 16))
    times = pd.date_range("2026-01-01", periods=17, freq="6h")
    return xr.Dataset({"state": (("time", "x"), values)}, {"time": times, "x": np.arange(16) / 2})


def test_a_finer_record_is_averaged_by_to_model(tmp_path):
    record().transpose().to_netcdf("record.nc")
    changes = {"start": "2026-01-01", "model": {"kind": "python", "file": "coarse.py"}}
    changes["nature"] = STUDY["nature"] | {"file": "record.nc"}
    study = forerun.open_study(run_here(tmp_path, STUDY | changes))
    averaged = record()["state"].coarsen(x=2).mean()[1:]
    np.testing.assert_allclose(study["standard/read_truth"]["state"][-16:], averaged, atol=1e-6)


@pytest.mark.parametrize(("points", "warned"), [(np.arange(8.0), True), (np.arange(8) / 2, False)])
def test_a_record_that_is_subsampled_is_said_to_be(points, warned):
    state = xr.Dataset({"state": ("x", np.ones(8))}, {"x": points})
    space = forerun.function_model(dict, lambda _: state, "1h").space
    with listening() as heard:
        read_truth(record(), space, record()["time"].to_numpy())
    assert ["subsampled" in each for each in warnings_in(heard)] == [True] * warned


SOURCE = np.sin(np.arange(24) * np.pi / 12)


def heated():
    def step(x, source=SOURCE):
        return 0.5 * x + source

    return forerun.function_model(step, lambda g: g.standard_normal(24), "6h", geometry=forerun.Ring(24))


def test_a_field_is_moved_only_near_the_observations():
    model = heated()
    network = forerun.point_network(model.space, 0.05, np.arange(2, 9))
    scheme = forerun.Letkf(localization=forerun.Localization.on(model.space, 3))
    estimate = {"source": {"mean": 0, "spread": 1}}
    result = forerun.run_cycle(
        model, scheme, network, days=10, interval="6h", members=20, spin_up="1d", estimate=estimate
    )
    found = result["analysis_source"][-1].to_numpy()
    np.testing.assert_allclose(found[2:9], SOURCE[2:9], atol=0.05)
    np.testing.assert_allclose(found[12:23], 0, atol=1e-6)


def test_a_fields_first_errors_have_their_correlation_length():
    model = estimating(heated(), {"source": {"mean": 2, "spread": 0.5, "correlation_length": "3points"}})
    draws = model.begin(np.zeros((4000, 48)), np.random.default_rng(0))[:, 24:]
    expected = 0.25 * np.exp(-(np.arange(8) ** 2) / 18)
    np.testing.assert_allclose(np.cov(draws.T)[0, :8], expected, atol=0.015)
    np.testing.assert_allclose(draws.mean(axis=0), 2)


def test_a_study_estimates_a_field(tmp_path):
    Path("heated.py").write_text(WAVES.format(size=8) + "step = lambda x, source=1.0: 0.5 * x + source\n")
    estimate = {"source": {"mean": 0, "spread": 1, "like": "state", "correlation_length": "1points"}}
    values = STUDY | {"model": {"kind": "python", "file": "heated.py"}, "nature": {"spin_up": "1d"}}
    values |= {"forecast_model": {}, "cycle": {"scheme": "etkf", "members": 20, "estimate": estimate}}
    study = forerun.open_study(run_here(tmp_path, values, page=True))
    np.testing.assert_allclose(study["standard/cycle"]["analysis_source"][-1], np.ones(8), atol=0.03)
