import numpy as np
import pytest
from typer.testing import CliRunner

import forerun
from forerun.cli import app


def noise(generator):
    return generator.standard_normal(5)


def step(states):
    return np.sin(np.roll(states, 1, axis=-1)) + 0.5 * states


def adjoint(states, gradients):
    return np.cos(states) * np.roll(gradients, -1, axis=-1) + 0.5 * gradients


def in_place(states):
    states *= 0.9
    return states


@pytest.mark.parametrize(
    ("changes", "failed"),
    [
        ({}, []),
        ({"step": lambda states: states[0]}, ["shapes"]),
        ({"step": lambda states: 1e9 * states}, ["shapes"]),
        ({"step": in_place, "adjoint": None}, ["input left alone"]),
        ({"step": lambda states: np.roll(states, 1), "adjoint": None}, ["members"]),
        ({"step": lambda x: x + 1e-12 * np.random.default_rng().random(), "adjoint": None}, ["determinism"]),
        ({"initial_state": lambda generator: np.ones(5)}, ["determinism"]),
        ({"adjoint": lambda states, gradients: adjoint(step(states), gradients) * 1.001}, ["adjoint"]),
    ],
)
def test_each_mistake_fails_its_own_check(changes, failed):
    arguments = {"step": step, "initial_state": noise, "time_step": "1h", "adjoint": adjoint, **changes}
    assert [
        check.name for check in forerun.check_model(forerun.function_model(**arguments)) if not check.passed
    ] == failed


def test_the_command_fails_with_the_model(tmp_path):
    source = (
        "time_step = '1h'\ninitial_state = lambda g: g.random(3)\ndef step(x):\n    x += 1\n    return x\n"
    )
    (tmp_path / "m.py").write_text(source)
    result = CliRunner().invoke(app, ["check-model", str(tmp_path / "m.py")])
    assert result.exit_code == 1
    assert "FAILED input left alone" in result.output


def test_the_adjoint_of_many_steps_with_checkpoints_matches_finite_differences(generator):
    def slow(function):
        return lambda *arrays: 0.99 * arrays[-1] + 0.01 * function(*arrays)

    model = forerun.function_model(slow(step), noise, "1h", adjoint=slow(adjoint))
    (states, directions), forcings = (
        generator.standard_normal((2, 2, 5)),
        generator.standard_normal((3, 2, 5)),
    )
    leads = [0, 64 * 3600, 150 * 3600]
    change = model.forecast(states + 1e-6 * directions, leads) - model.forecast(
        states - 1e-6 * directions, leads
    )
    backward = np.sum(model.adjoint(states, forcings, leads) * directions)
    assert backward == pytest.approx(np.sum(change * forcings) / 2e-6, rel=1e-7)


def test_a_gridded_state_gets_its_places():
    geometry = forerun.Torus(4000.0, 3000.0)
    model = forerun.function_model(step, lambda g: g.random((2, 3, 4)), "1h", geometry=geometry, spacing=1000)
    assert list(model.space.axes) == ["level", "y", "x"]
    assert model.space.points[[1, 4, 13]].tolist() == [[1000, 0], [0, 1000], [1000, 0]]
