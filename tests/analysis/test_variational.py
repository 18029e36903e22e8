import numpy as np
import pytest
from linear import Linear, dense_update, operator_matrix
from scipy.linalg import block_diag

from forerun.analysis.cycling import Restart, System
from forerun.analysis.static_schemes import FourDVar, ThreeDVar
from forerun.analysis.variational import Cost, Minimizer
from forerun.covariance.static import MatrixCovariance, climatological
from forerun.models.climate import sample_climate
from forerun.models.lorenz96 import Lorenz96
from forerun.observing.error_models import CorrelatedErrors
from forerun.observing.networks import point_network
from forerun.observing.observations import Network, ObservationSet
from forerun.observing.windows import window_network
from forerun.units import DAY, HOUR


def positive(size, generator):
    root = generator.standard_normal((size, size))
    return root @ root.T / size + 0.1 * np.eye(size)


def smoother(model, state, covariance, sets):
    """Return the Kalman smoother's trajectory, by filtering a state that holds every time."""
    maps = np.vstack([model.power(n) for n in range(len(sets))])
    mean, joint = maps @ state, maps @ covariance @ maps.T
    size = len(state)
    for time, each in enumerate(sets):
        if each is not None:
            h = np.zeros((len(each), len(mean)))
            h[:, time * size : (time + 1) * size] = operator_matrix(each.network, size)
            gain = joint @ h.T @ np.linalg.inv(h @ joint @ h.T + each.network.errors.dense())
            mean, joint = mean + gain @ (each.values - h @ mean), joint - gain @ h @ joint
    return mean.reshape(len(sets), size)


@pytest.mark.parametrize("solver", ["gauss_newton", "lbfgs"])
@pytest.mark.parametrize("newest_only", [False, True])
def test_cycled_4dvar_is_the_kalman_smoother_of_each_window(solver, newest_only, generator):
    model, covariance = Linear.random(6, generator), positive(6, generator)
    networks = [point_network(model.space, 0.5, np.array(each)) for each in ([0, 2], [1], [3, 4, 5])]
    networks[2] = Network(networks[2].operator, CorrelatedErrors(positive(3, generator)[None]))
    sets = [None, *(networks[n % 3].observe(np.ones(6), generator) for n in range(5))]
    scheme = FourDVar(MatrixCovariance(covariance), 2, newest_only, Minimizer(solver, 1e-7, 200))
    state = generator.standard_normal(6)
    for n, cycle in enumerate(
        System(model, scheme, HOUR).run(Restart(0, state[None]), sets.__getitem__, 5), 1
    ):
        window = sets[max(n - 2, 0) : n + 1]
        path = smoother(
            model, state, covariance, [None] * (len(window) - 1) + window[-1:] if newest_only else window
        )
        np.testing.assert_allclose(
            cycle.analysis.estimate, path[-1], atol=1e-10 if solver != "lbfgs" else 1e-6
        )
        np.testing.assert_allclose(cycle.products["reanalysis"], path[-2], atol=1e-6)
        state = path[len(path) - 2]
        if solver == "gauss_newton":
            assert (cycle.diagnostics["iterations"], cycle.diagnostics["converged"]) == (1, 1)


def test_3dvar_is_the_kalman_update_with_b(generator):
    model, covariance = Linear.random(6, generator), positive(6, generator)
    observations = point_network(model.space, 0.5, np.array([1, 4])).observe(np.ones(6), generator)
    system = System(model, ThreeDVar(MatrixCovariance(covariance)), HOUR)
    (cycle,) = system.run(Restart(0, np.zeros((1, 6))), lambda _: observations, 1)
    np.testing.assert_allclose(
        cycle.analysis.estimate, dense_update(np.zeros(6), covariance, observations)[0]
    )


@pytest.fixture
def problem(generator):
    model = Lorenz96(size=10)
    climate = sample_climate(model, 20 * DAY, DAY, 200, generator)
    network = window_network((point_network(model.space, 0.3, np.arange(0, 10, 2)),) * 3, 10)
    cost = Cost(model, climatological(climate, error=0.5), [0, DAY, 2 * DAY], network)
    paths = model.forecast(climate[:7], cost.leads).swapaxes(0, 1).reshape(7, -1)
    backgrounds = climate[:7] + 0.5 * generator.standard_normal((7, 10))
    return cost, backgrounds, network.operator(paths) + network.draw_errors(generator, 7)


def test_the_gradient_equals_finite_differences(problem, generator):
    cost, backgrounds, values = problem[0], problem[1][:1, None], problem[2][:1, None]
    controls = generator.standard_normal((1, 1, 10))
    gradient = cost.gradient(controls, *cost.evaluate(controls, backgrounds, values)[1:])
    up, down = (
        cost.evaluate(controls + step * np.eye(10)[:, None], backgrounds, values)[0] for step in (1e-6, -1e-6)
    )
    np.testing.assert_allclose(gradient.ravel(), (up - down) / 2e-6, rtol=1e-6)


def test_both_solvers_find_one_minimum_and_a_case_does_not_depend_on_its_batch(problem):
    cost, backgrounds, values = problem
    newton, quasi = (Minimizer(solver, 1e-4, 300).fit(*problem) for solver in ("gauss_newton", "lbfgs"))
    assert newton.converged.all()
    assert quasi.converged.all()
    np.testing.assert_allclose(newton.states, quasi.states, atol=1e-3)
    alone = Minimizer("gauss_newton", 1e-4, 300).fit(cost, backgrounds[4:5], values[4:5])
    assert np.array_equal(alone.states[0], newton.states[4])


@pytest.mark.parametrize("solver", ["gauss_newton", "lbfgs"])
def test_a_minimization_that_is_cut_short_says_so(problem, solver):
    fit = Minimizer(solver, 1e-6, 1).fit(*problem)
    assert not fit.converged.any()
    assert set(fit.iterations) == {1}


def test_a_rejected_observation_stays_out_of_later_windows(generator):
    model = Linear.random(4, generator)
    network, scheme = point_network(model.space, 1.0), FourDVar(MatrixCovariance(np.eye(4)), 3)
    values = 0.3 * generator.standard_normal((5, 4))
    results = []
    for bad in (500.0, np.nan):
        values[2, 1] = bad
        system = System(model, scheme, HOUR, background_check=5)
        *_, last = system.run(Restart(0, np.zeros((1, 4))), lambda n: ObservationSet(values[n], network), 4)
        results.append(last.analysis.estimate)
    np.testing.assert_array_equal(*results)


def test_some_of_a_set_of_correlated_errors_keep_their_covariance(generator):
    blocks = np.array([positive(3, generator) for _ in range(2)])
    keep = np.array([1, 0, 1, 1, 1, 0], dtype=bool)
    errors = CorrelatedErrors(blocks).select(keep).select(np.array([1, 1, 0, 1], dtype=bool))
    dense = block_diag(*blocks)[np.ix_([0, 2, 4], [0, 2, 4])]
    np.testing.assert_allclose(errors.dense(), dense)
    np.testing.assert_allclose(errors.solve(np.eye(3)), np.linalg.inv(dense), atol=1e-12)
    np.testing.assert_allclose(errors.whiten(errors.colour(np.eye(3))), np.eye(3), atol=1e-12)
    np.testing.assert_allclose(errors.colour(np.eye(3)).T @ errors.colour(np.eye(3)), dense, atol=1e-12)
