"""Models and operators in JAX and PyTorch, against NumPy twins with derivatives that are written by hand."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import forerun
from forerun.errors import InputError
from forerun.formats.user_code.python_file import function_in
from forerun.models import checkpoints
from forerun.models.estimating import estimating
from forerun.models.norms import energy_norm
from forerun.mos.forecast_4dvar import forecast_4dvar
from forerun.observing.observations import ObservationSet
from forerun.progress import listening
from forerun.sensitivity.impact import adjoint_impacts

HOUR = 3600
SIZE = 12
DT = 0.02
LEADS = [0, 2 * HOUR, 2 * HOUR, 7 * HOUR]


@pytest.fixture(params=["jax", "torch"])
def framework(request):
    pytest.importorskip(request.param)
    return request.param


def library(framework):
    return np if framework is None else pytest.importorskip({"jax": "jax.numpy"}.get(framework, framework))


def first(generator):
    return 3 + 2 * generator.standard_normal(SIZE)


def lorenz(framework=None, **options):
    """Return Lorenz-96 by Euler's step. Without a framework it has an adjoint by hand."""
    roll = library(framework).roll

    def step(x, push=8.0):
        return x + DT * ((roll(x, -1, -1) - roll(x, 2, -1)) * roll(x, 1, -1) - x + push)

    def adjoint(x, g, push=8.0):
        carried, spread = g * roll(x, 1, -1), g * (roll(x, -1, -1) - roll(x, 2, -1))
        return g + DT * (roll(carried, 1, -1) - roll(carried, -2, -1) + roll(spread, -1, -1) - g)

    options |= {"framework": framework} if framework else {"adjoint": adjoint}
    return forerun.function_model(step, first, "1h", geometry=forerun.Ring(SIZE), **options)


def draws(model, members=2):
    generator = np.random.default_rng(0)
    states = np.array([model.initial_state(generator) for _ in range(members)])
    directions = generator.standard_normal((members, 3, model.space.size))
    return states, directions, generator.standard_normal((len(LEADS), *states.shape))


def assert_derivatives(model, tolerance=1e-12):
    """The tangent is a centred difference of forecasts, and the adjoint is its transpose."""
    states, directions, forcings = draws(model)
    paths = model.tangent(states, directions, LEADS)
    forward = np.einsum("lmds,lms->md", paths, forcings)
    backward = np.einsum("ms,mds->md", model.adjoint(states, forcings, LEADS), directions)
    np.testing.assert_allclose(backward, forward, rtol=0, atol=tolerance * np.abs(forward).max())
    above, below = (model.forecast(states + size * directions[:, 1], LEADS) for size in (1e-5, -1e-5))
    np.testing.assert_allclose(paths[:, :, 1], (above - below) / 2e-5, atol=1e-7)


def test_forecasts_and_adjoints_are_those_written_by_hand(framework, monkeypatch):
    model, twin = lorenz(framework), lorenz()
    states, _, forcings = draws(model)
    np.testing.assert_allclose(model.forecast(states, LEADS), twin.forecast(states, LEADS), atol=1e-13)
    expected = twin.adjoint(states, forcings, LEADS)
    np.testing.assert_allclose(model.adjoint(states, forcings, LEADS), expected, atol=1e-13)
    forecasts, adjoint = model.integrate_with_adjoint(states, model.count_steps(LEADS))
    np.testing.assert_allclose(forecasts, twin.forecast(states, LEADS), atol=1e-13)
    np.testing.assert_allclose(adjoint(forcings), expected, atol=1e-13)
    assert_derivatives(model)
    monkeypatch.setattr(checkpoints, "TRAJECTORY_BYTES", 1)
    np.testing.assert_allclose(model.adjoint(states, forcings, LEADS), expected, atol=1e-13)


def test_4dvar_gives_what_it_gives_with_an_adjoint_by_hand(framework):
    def analyses(model):
        scheme = forerun.FourDVar(
            forerun.climatological(draws(lorenz(), 30)[0], scale=0.2),
            window=2,
            minimizer=forerun.Minimizer("lbfgs", 1e-7),
        )
        network = forerun.point_network(model.space, 0.5, stride=2)
        options = {"days": 1, "interval": "6h", "spin_up": "1d", "climate": draws(lorenz(), 5)[0]}
        return forerun.run_cycle(lorenz(), scheme, network, forecast_model=model, **options)["analysis"]

    np.testing.assert_allclose(analyses(lorenz(framework)), analyses(lorenz()), atol=1e-5)


def coupled(framework, **options):
    """Return a model with two variables, land, a bound, a clock, a history and a parameter."""
    xp = library(framework)

    def initial_state(generator):
        sea = np.where(np.arange(5) == 2, np.nan, 3 + generator.random(5))
        air = generator.standard_normal((2, 5))
        return xr.Dataset({"air": (("level", "x"), air), "sea": ("x", sea, {"valid_max": 4.2})})

    def step(states, time, drag=0.1):
        older, air, sea = states["air"][:, 0], states["air"][:, 1], states["sea"][:, 1]
        heat = xp.nan_to_num(sea)[:, None] * (time / HOUR / 10)
        return {"air": air + drag * xp.sin(xp.roll(older, 1, -1)) + 0.1 * heat, "sea": sea + air[:, 0] / 4}

    return forerun.function_model(step, initial_state, "1h", framework=framework, history=2, **options)


def test_variables_masks_bounds_time_history_and_parameters(framework):
    wanted = {"drag": {"mean": 0.2, "spread": 0.1}}
    model, twin = (estimating(coupled(each), wanted).at(5 * HOUR) for each in (framework, None))
    states = draws(model)[0]
    states[0, -1] = 0.3
    forecasts = model.forecast(states, LEADS)
    np.testing.assert_allclose(forecasts, twin.forecast(states, LEADS), atol=1e-13)
    assert forecasts[..., model.space.slices["sea"]].max() == 4.2
    assert_derivatives(model)


def test_the_gradient_by_a_field_adds_up_to_that_by_one_number(framework):
    field = estimating(lorenz(framework), {"push": {"mean": 7, "spread": 1, "like": "state"}})
    number = estimating(lorenz(), {"push": {"mean": 7, "spread": 1}})
    states, _, forcings = draws(number)
    forcings[..., SIZE:] = 0
    by_field = field.adjoint(
        np.pad(states, [(0, 0), (0, SIZE - 1)], "edge"),
        np.pad(forcings, [(0, 0), (0, 0), (0, SIZE - 1)]),
        LEADS,
    )
    by_number = number.adjoint(states, forcings, LEADS)
    np.testing.assert_allclose(by_field[:, :SIZE], by_number[:, :SIZE], atol=1e-12)
    np.testing.assert_allclose(by_field[:, SIZE:].sum(axis=1), by_number[:, SIZE], rtol=1e-7)


def test_noise_and_forcing_are_those_of_each_step(framework):
    def forced(name):
        xp = library(name)

        def step(x, generator, forcing):
            noise = xp.asarray(generator.standard_normal(SIZE))
            return x + 0.1 * xp.sin(x) * noise * float(forcing["wind"])

        wind = xr.Dataset({"wind": ("time", [1.0, 3.0])}, {"time": pd.date_range("2026-01-01", periods=2)})
        model = forerun.function_model(step, first, "1h", framework=name)
        return forerun.with_forcing(model, wind, "2026-01-01").at(HOUR, 3)

    model = forced(framework)
    states = draws(model)[0]
    np.testing.assert_allclose(
        model.forecast(states, LEADS), forced(None).forecast(states, LEADS), atol=1e-13
    )
    assert_derivatives(model)


def test_a_step_that_jax_cannot_trace_runs_and_says_so():
    xp = library("jax")
    model = forerun.function_model(
        lambda x, time: xp.sin(x) if time < 3 * HOUR else 2 * x, first, "1h", framework="jax"
    )
    with listening() as heard:
        assert_derivatives(model)
    assert "cannot compile" in str([each.getMessage() for each in heard])


SINGLE = {
    "torch": """
import torch
torch.manual_seed(0)
network = torch.nn.Sequential(torch.nn.Linear(12, 16), torch.nn.Tanh(), torch.nn.Linear(16, 12))
def step(x):
    x += 0.1 * network(x.clone())
    return x
""",
    "jax": """
import jax, jax.numpy as jnp
kernel = jnp.array([[[0.1, -0.3, 0.2]]], dtype=jnp.float32)
def step(x):
    return x + jnp.linspace(0.1, 0.2, 12) * jnp.tanh(jax.lax.conv(x[:, None], kernel, [1], "SAME")[:, 0])
""",
}
FILE = 'framework = "{}"\ntime_step = "1h"\ninitial_state = lambda generator: generator.standard_normal(12)\n'


def test_a_network_in_single_precision_passes_the_checks(framework, tmp_path):
    (tmp_path / "model.py").write_text(FILE.format(framework) + SINGLE[framework])
    model = forerun.load_model(tmp_path / "model.py")
    checks = forerun.check_model(model)
    assert [each for each in checks if not each.passed] == []
    assert {"adjoint", "tangent"} <= {each.name for each in checks}
    assert model.framework().single


def test_a_jax_files_constants_are_double_and_the_callers_stay_single(tmp_path):
    xp = library("jax")
    source = "import jax.numpy as jnp\nthird = jnp.ones(12) / 3\nstep = lambda x: x * third\n"
    (tmp_path / "model.py").write_text(FILE.format("jax") + source)
    forecast = forerun.load_model(tmp_path / "model.py").forecast(np.ones((1, 12)), [HOUR])
    assert (forecast == 1 / 3).all()
    assert xp.ones(1).dtype == np.float32


def test_a_part_that_is_hidden_from_the_framework_fails_the_check(framework):
    hide = pytest.importorskip("jax").lax.stop_gradient if framework == "jax" else lambda x: x.detach()
    model = forerun.function_model(lambda x: 0.5 * x + 0.1 * hide(x), first, "1h", framework=framework)
    assert "hidden" in {each.name: each.detail for each in forerun.check_model(model)}["adjoint"]


@pytest.mark.parametrize("hidden_share", [1.0, 0.3])
def test_a_parameter_that_is_hidden_from_the_framework_is_refused(framework, hidden_share):
    hide = pytest.importorskip("jax").lax.stop_gradient if framework == "jax" else lambda x: x.item()

    def step(x, push=8.0):
        hidden = push if isinstance(push, float) else hide(push)
        return 0.5 * x + hidden_share * hidden + (1 - hidden_share) * push

    model = forerun.function_model(step, first, "1h", framework=framework)
    fitted = estimating(model, {"push": {"mean": 6, "spread": 1}})
    states, directions, forcings = draws(fitted, 1)
    message = f"by 'push' is {1 - hidden_share:.2g} times"
    with pytest.raises(InputError, match=message):
        fitted.adjoint(states, forcings, LEADS)
    with pytest.raises(InputError, match=message):
        fitted.tangent(states, directions, LEADS)
    assert [each.name for each in forerun.check_model(model) if not each.passed] == ["parameters"]


@pytest.mark.parametrize("precision", ["single", "double"])
def test_a_parameter_at_a_kink_or_with_a_steep_or_faint_effect_is_not_refused(precision):
    xp = library("torch")

    def step(x, kink=0.0, steep=0.0, faint=1.0, unused=2.0):
        kink, steep = xp.as_tensor(kink), xp.as_tensor(steep)
        return 0.5 * x + xp.relu(kink) + xp.tanh(1e5 * steep) + 1e-6 * faint

    model = forerun.function_model(step, first, "1h", framework="torch", precision=precision)
    model.check_parameters(draws(model)[0], {name: np.full(2, v) for name, v in model.constants().items()})
    assert {"kink", "steep"} <= model.found["checked parameters"]


def test_faults_are_named(framework):
    xp = library(framework)
    states = np.zeros((1, SIZE))
    model = forerun.function_model(lambda x: np.zeros(x.shape), first, "1h", framework=framework)
    with pytest.raises(InputError, match=r"must return that library's arrays, and returned a numpy\.ndarray"):
        model.forecast(states, [HOUR])
    model = forerun.function_model(lambda x: xp.sqrt(x * x), first, "1h", framework=framework)
    with pytest.raises(InputError, match="its derivative is NaN"):
        model.adjoint(states, states[None] + 1, [HOUR])
    with pytest.raises(InputError, match="Did you mean 'torch'"):
        forerun.function_model(abs, first, "1h", framework="pytorch")


def test_an_operators_derivative_is_its_jacobian(framework, tmp_path):
    module = {"jax": "jax.numpy"}.get(framework, framework)
    (tmp_path / "observe.py").write_text(
        f"import {module} as xp\nframework = '{framework}'\n"
        "def observe(states, time):\n    return xp.exp(states[:, :3] * time) * states[:, 3:6]\n"
    )
    observe = function_in(tmp_path / "observe.py", "observe", [], "")[0]
    model = lorenz()
    state = np.linspace(-1, 1, SIZE)
    growth = np.exp(2 * state[:3])
    network = forerun.function_network(model, observe, 1.0).at(2)
    np.testing.assert_allclose(network.operator(state), growth * state[3:6], rtol=1e-14)
    jacobian = np.hstack([np.diag(2 * growth * state[3:6]), np.diag(growth), np.zeros((3, 6))])
    derivative = observe.derivative(model.space, state, time=2)
    np.testing.assert_allclose(derivative.adjoint(np.eye(3)), jacobian, atol=1e-14)
    np.testing.assert_allclose(derivative.tangent(np.eye(SIZE)), jacobian.T, atol=1e-14)


def test_a_tables_operator_gives_4dvar_what_one_with_an_adjoint_by_hand_does(framework):
    times = pd.date_range("2026-01-01T06", periods=4, freq="6h").repeat(3)
    table = pd.DataFrame({"time": times, "station": list("abc") * 4, "cell": [0, 4, 8] * 4, "value": 0.5})

    def observe(states, reports):
        return states[:, reports["cell"].to_numpy().astype(int)] ** 2 / 10

    def adjoint(states, gradients, reports):
        return gradients @ np.eye(SIZE)[reports["cell"].to_numpy().astype(int)] * states / 5

    def analyses(**derivative):
        model = lorenz()
        climate = draws(model, 30)[0]
        network = forerun.table_network(model.space, table, 0.5, operator=observe, **derivative)
        scheme = forerun.FourDVar(
            forerun.climatological(climate, scale=0.2), window=1, minimizer=forerun.Minimizer("lbfgs", 1e-7)
        )
        options = {"days": 1, "interval": "6h", "start": "2026-01-01", "climate": climate}
        return forerun.run_cycle(model, scheme, network, **options)["analysis"]

    np.testing.assert_allclose(analyses(framework=framework), analyses(adjoint=adjoint), atol=1e-5)


def test_sensitivity_impact_and_forecast_4dvar_in_jax_are_those_with_an_adjoint_by_hand():
    generator = np.random.default_rng(1)
    background, analysis, *references = draws(lorenz(), 4)[0]
    values = generator.standard_normal(SIZE)
    errors = generator.standard_normal((30, 2, SIZE))
    leads = [2 * HOUR, 4 * HOUR]
    targets = np.array(references)

    def results(model):
        static = forerun.gaussian(model, "1points", 0.5)
        sensitivity = forerun.Sensitivity(model, leads, energy_norm(model))
        observations = ObservationSet(values, forerun.point_network(model, 0.5))
        impacts = adjoint_impacts(sensitivity, static, observations, background, analysis, targets)
        minimizer = forerun.Minimizer("lbfgs", 1e-6)
        fit = forecast_4dvar(model, static, analysis[None], targets[None], errors, leads, minimizer=minimizer)
        return sensitivity.correct(analysis, targets, 2) - analysis, impacts, fit.states[0] - analysis

    for found, wanted in zip(results(lorenz("jax")), results(lorenz()), strict=True):
        assert np.abs(wanted).max() > 0.1
        np.testing.assert_allclose(found, wanted, atol=1e-6)
