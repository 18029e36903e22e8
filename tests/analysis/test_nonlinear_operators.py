"""The variational schemes with a user's operator, against SciPy's minimum of costs that are written here."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import least_squares

import forerun
from forerun.analysis.cycling import Restart, System
from forerun.errors import InputError
from forerun.observing.observations import ObservationSet
from forerun.streams import stream

SIZE, STEP, ERROR = 8, 6 * 3600, 0.3
MODEL = forerun.Lorenz96(size=SIZE)
TIGHT = forerun.OuterLoops(200, 1e-7)
RANDOM = np.random.default_rng(5)
TRUTH = MODEL.forecast(RANDOM.normal(2, 3, (1, SIZE)), [STEP * n for n in range(40, 44)])[:, 0]
B = 0.6 ** MODEL.space.geometry.distance(MODEL.space.points, MODEL.space.points)
MEMBERS = TRUTH[0] + RANDOM.multivariate_normal(np.zeros(SIZE), B, 5)


def radiance(states):
    return states**3 / 30 + np.sin(np.roll(states, 1, axis=-1))


def radiance_adjoint(states, gradients):
    return gradients * states**2 / 10 + np.cos(states) * np.roll(gradients, -1, axis=-1)


VALUES = radiance(TRUTH) + RANDOM.normal(0, ERROR, TRUTH.shape)


def cycled(scheme, network, first, cycles=1, values=VALUES, model=MODEL):
    system = System(model, scheme, STEP)
    return list(system.run(Restart(0, first), lambda n: ObservationSet(values[n], network), cycles))


def minimum(background, covariance, misfits):
    """Return the state that minimizes the cost, whose background term has the covariance's root."""
    variances, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(variances.clip(0))
    found = least_squares(
        lambda v: np.append(v, misfits(background + root @ v) / ERROR),
        np.zeros(len(root)),
        jac="3-point",
        xtol=1e-14,
        ftol=1e-14,
    )
    return background + root @ found.x


@pytest.fixture(params=[None, radiance_adjoint], ids=["differences", "adjoint"])
def network(request):
    return forerun.function_network(MODEL, radiance, ERROR, adjoint=request.param)


def test_3dvar_reaches_the_minimum(network):
    scheme = forerun.ThreeDVar(forerun.MatrixCovariance(B), outer_loops=TIGHT)
    (found,) = cycled(scheme, network, MEMBERS[:1])
    wanted = minimum(found.background.estimate, B, lambda x: VALUES[1] - radiance(x))
    np.testing.assert_allclose(found.analysis.estimate, wanted, atol=1e-6)
    assert found.diagnostics["converged"] == 1


def test_the_cost_falls_where_a_whole_gauss_newton_step_would_raise_it():
    network = forerun.function_network(MODEL, np.arctan, ERROR)
    first, values = np.full((1, SIZE), 8.0), np.zeros((2, SIZE))  # which the model leaves as it is

    def cost(x):
        return np.sum((x - 8) ** 2 / 1e4 + np.arctan(x) ** 2 / ERROR**2)

    def after(loops):
        static = forerun.MatrixCovariance(1e4 * np.eye(SIZE))
        scheme = forerun.ThreeDVar(static, outer_loops=forerun.OuterLoops(loops))
        return cycled(scheme, network, first, values=values)[0]

    outcomes = [after(loops) for loops in (1, 2, 3, 50)]
    assert (np.diff([cost(first), *(cost(each.analysis.estimate) for each in outcomes)]) < 0).all()
    assert [outcomes[n].diagnostics["converged"] for n in (0, -1)] == [0, 1]
    assert np.abs(outcomes[-1].analysis.estimate).max() < 1e-3


@pytest.mark.parametrize("solver", ["gauss_newton", "lbfgs"])
@pytest.mark.parametrize("is_weak", [False, True])
def test_4dvar_reaches_the_minimum(network, solver, is_weak):
    errors = 0.05 * np.eye(SIZE) * is_weak
    scheme = forerun.FourDVar(
        forerun.MatrixCovariance(B),
        window=3,
        minimizer=forerun.Minimizer(solver, 1e-5, 500),
        model_error=forerun.MatrixCovariance(errors) if is_weak else None,
    )
    first, second = cycled(scheme, network, MEMBERS[:1], 2)

    def path(vector):
        state, *added = vector.reshape(3, SIZE)
        middle = MODEL.forecast(state[None], [STEP])[0, 0] + added[0]
        return np.array([middle, MODEL.forecast(middle[None], [STEP])[0, 0] + added[1]])

    background = np.append(first.restart.memory["window_start"], np.zeros(2 * SIZE))
    covariance = np.kron(np.diag([1, 0, 0]), B) + np.kron(np.diag([0, 1, 1]), errors)
    wanted = minimum(background, covariance, lambda x: VALUES[1:3] - radiance(path(x)))
    np.testing.assert_allclose(second.analysis.estimate, path(wanted)[-1], atol=1e-4)


@pytest.mark.parametrize("solver", ["auto", "lbfgs"])
def test_4dvar_needs_no_tangent_and_keeps_to_where_the_operator_has_a_value(solver):
    model = forerun.function_model(
        np.sinh, lambda _: np.ones(SIZE), "6h", adjoint=lambda x, g: g * np.cosh(x)
    )
    values = np.log(np.tile(np.linspace(0.05, 2, SIZE), (2, 1)))
    first = np.full((1, SIZE), 0.9)
    scheme = forerun.FourDVar(forerun.MatrixCovariance(B), minimizer=forerun.Minimizer(solver, 1e-4, 500))
    (found,) = cycled(scheme, forerun.function_network(model, np.log, ERROR), first, 1, values, model)
    with np.errstate(invalid="ignore"):
        wanted = minimum(first[0], B, lambda x: values[1] - np.log(np.sinh(x)))
    np.testing.assert_allclose(found.analysis.estimate, np.sinh(wanted), atol=1e-4)
    assert found.diagnostics["converged"] == 1


def test_each_member_of_the_hybrid_reaches_its_own_minimum(network):
    scheme = forerun.Hybrid(static=forerun.MatrixCovariance(B), ensemble_weight=0.4, outer_loops=TIGHT)
    (found,) = cycled(scheme, network, MEMBERS)
    noise = network.draw_errors(stream(0, "perturbations", 1), len(MEMBERS))
    backgrounds = found.background.states
    for member, values in enumerate(VALUES[1] + noise - noise.mean(axis=0)):
        covariance = 0.4 * np.cov(np.delete(backgrounds, member, 0).T) + 0.6 * B
        wanted = minimum(backgrounds[member], covariance, lambda x, y=values: y - radiance(x))
        np.testing.assert_allclose(found.analysis.states[member], wanted, atol=1e-6)


def test_4denvar_reaches_the_minimum_over_its_window(network):
    scheme = forerun.EnVar(
        static=forerun.MatrixCovariance(B), ensemble_weight=0.4, window=2, outer_loops=TIGHT
    )
    found = cycled(scheme, network, MEMBERS, 2)
    paths = np.hstack([each.background.states for each in found])
    covariance = 0.4 * np.cov(paths.T) + 0.6 * np.tile(B, (2, 2))
    wanted = minimum(paths.mean(axis=0), covariance, lambda x: VALUES[1:3] - radiance(x.reshape(2, SIZE)))
    np.testing.assert_allclose(found[-1].analysis.estimate, wanted[SIZE:], atol=1e-6)


def test_the_control_of_the_etkf_hybrid_reaches_the_minimum(network):
    recipe = forerun.RescaledCovariance(0.0, forerun.MatrixCovariance(B))
    (found,) = cycled(forerun.EtkfHybrid(recipe, outer_loops=TIGHT), network, MEMBERS)
    control = found.background.estimate
    jacobian = radiance_adjoint(np.tile(control, (SIZE, 1)), np.eye(SIZE))
    unexplained = np.sum((VALUES[1] - radiance(control)) ** 2) - SIZE * ERROR**2
    scaled = B * unexplained / np.trace(jacobian @ B @ jacobian.T)
    wanted = minimum(control, scaled, lambda x: VALUES[1] - radiance(x))
    np.testing.assert_allclose(found.analysis.estimate, wanted, atol=1e-6)


def schemes():
    static, taper = forerun.MatrixCovariance(B), forerun.Localization.on(MODEL.space, 4)
    return [
        (forerun.ThreeDVar(static), 1),
        (forerun.FourDVar(static, 2), 1),
        (forerun.Hybrid(static=static, ensemble_weight=0.5, localization=taper), 5),
        (forerun.EnVar(static=static, ensemble_weight=0.5, window=2, localization=taper), 5),
    ]


@pytest.mark.parametrize(("scheme", "members"), schemes())
def test_an_affine_function_gives_what_its_matrix_does(scheme, members):
    matrix = (np.eye(SIZE) + np.roll(np.eye(SIZE), 1, axis=1)) / 2
    places = MODEL.space.points
    function = forerun.function_network(MODEL, lambda x: x @ matrix.T + 273, ERROR, points=places)
    plain = forerun.Network(matrix, ERROR**2 * np.eye(SIZE), places)
    values = TRUTH @ matrix.T
    found = cycled(scheme, function, MEMBERS[:members], 3, values + 273)
    wanted = cycled(scheme, plain, MEMBERS[:members], 3, values)
    np.testing.assert_allclose(found[-1].analysis.states, wanted[-1].analysis.states, atol=1e-9)
    assert all(each.diagnostics["converged"] == 1 for each in found)


def still(size, **attributes):
    """Return a model that leaves its states as they are."""
    first = xr.Dataset({"q": ("x", np.full(size, 0.5), attributes)}, {"x": np.arange(size)})
    return forerun.function_model(lambda states: states, lambda _: first, "6h")


def test_a_function_that_is_linear_only_in_part_has_the_slope_of_each_state():
    operator = forerun.function_network(still(3), lambda x: np.minimum(x["q"], 5), 1.0).operator
    for state, slopes in [([1, 2, 3], [1, 1, 1]), ([1, 7, 3], [1, 0, 1]), ([2, 1, 4], [1, 1, 1])]:
        found = operator.linearized(np.array(state, float))(np.eye(3))
        np.testing.assert_allclose(found, np.diag(slopes), atol=1e-9)


def test_a_derivative_is_whole_at_a_bound_and_zero_beyond_it():
    model = still(3, valid_min=0.0)
    operator = forerun.function_network(model, lambda x: np.exp(x["q"]), 1.0).operator
    found = operator.linearized(np.array([0.0, -1.0, 1.0]))(np.eye(3))
    np.testing.assert_allclose(found, np.diag([1, 0, np.e]), atol=1e-4)


def test_differences_suit_a_function_in_single_precision():
    operator = forerun.function_network(MODEL, lambda x: radiance(x.astype(np.float32)), 1.0).operator
    wanted = radiance_adjoint(np.tile(TRUTH[0], (SIZE, 1)), np.eye(SIZE))
    np.testing.assert_allclose(operator.linearized(TRUTH[0]).adjoint(np.eye(SIZE)), wanted, atol=1e-3)


def test_a_large_state_needs_a_linear_function_or_an_adjoint():
    model = forerun.Lorenz96(size=2400)
    scheme = forerun.ThreeDVar(forerun.MatrixCovariance(np.eye(1)))
    means = forerun.function_network(model, lambda x: (x[:, ::2] + x[:, 1::2]) / 2 - 1, 1.0)
    state = RANDOM.normal(size=2400)
    np.testing.assert_allclose(means.linearized(state).operator(state), means.operator(state) + 1, atol=1e-12)
    scheme.check(forerun.function_network(model, radiance, 1.0, adjoint=radiance_adjoint), 1)
    with pytest.raises(InputError, match=r"2400 elements are too many .* Define observe_adjoint"):
        scheme.check(forerun.function_network(model, radiance, 1.0), 1)


def test_a_wrong_adjoint_is_refused():
    network = forerun.function_network(MODEL, radiance, 1.0, adjoint=lambda x, g: g * x**2 / 10)
    with pytest.raises(InputError, match="observe_adjoint is not the adjoint of observe"):
        forerun.ThreeDVar(forerun.MatrixCovariance(B)).check(network, 1)


@pytest.mark.parametrize(("scheme", "members"), schemes())
def test_an_observation_that_the_function_has_no_value_for_stays_out_of_later_windows(scheme, members):
    def with_gap(states):
        return np.column_stack([np.full(len(states), np.nan), radiance(states)[:, 1:]])

    places = MODEL.space.points
    gap, whole = (forerun.function_network(MODEL, f, ERROR, points=places) for f in (with_gap, radiance))
    found = cycled(scheme, gap, MEMBERS[:members], 3)
    wanted = cycled(scheme, whole, MEMBERS[:members], 3, np.where(np.arange(SIZE), VALUES, np.nan))
    np.testing.assert_allclose(found[-1].analysis.states, wanted[-1].analysis.states, atol=1e-7)


@pytest.mark.parametrize("has_adjoint", [False, True])
@pytest.mark.parametrize(("scheme", "members"), schemes())
def test_a_tables_operator_gives_what_the_tables_own_variables_do(scheme, members, has_adjoint):
    """Half of the reports fall between analyses."""
    times = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.repeat([6, 12, 18, 24], SIZE), "h")
    places = np.tile(np.arange(SIZE), 4)
    values = np.vstack([TRUTH[1:], TRUTH[-1]]).ravel()
    table = pd.DataFrame({"time": times, "x": places, "variable": "state", "value": values})

    def observe(states, reports):
        return states[:, reports["x"].astype(int)]

    def adjoint(states, gradients, reports):
        return gradients @ np.eye(SIZE)[reports["x"].astype(int)]

    def analyses(**operator):
        network = forerun.table_network(MODEL.space, table, 3.0, **operator)
        settings = {"days": 1, "interval": "12h", "start": "2020-01-01", "initial": MEMBERS[:members]}
        return forerun.run_cycle(MODEL, scheme, network, **settings)["analysis"]

    found = analyses(operator=observe, adjoint=adjoint if has_adjoint else None)
    np.testing.assert_allclose(found, analyses(), atol=1e-5)
