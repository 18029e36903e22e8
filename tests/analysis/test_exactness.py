"""On a linear model with Gaussian errors, every method must give the Kalman filter and smoother."""

from dataclasses import replace

import numpy as np
import pytest
from linear import Linear
from scipy.linalg import block_diag

import forerun
from forerun import MatrixCovariance, Restart, System

SIZE, CYCLES, WINDOW, INTERVAL = 4, 6, 3, 7200


class Problem:
    """Two of four elements are observed, with correlated errors. In cycle 2 both are missing, in 4 one is."""

    def __init__(self):
        generator = np.random.default_rng(1)
        self.model, self.h = Linear.random(SIZE, generator), generator.standard_normal((2, SIZE))
        self.members = generator.standard_normal((7, SIZE)) + 1
        self.mean, self.b = self.members.mean(axis=0), np.cov(self.members.T)
        self.r = np.array([[2.0, 0.6], [0.6, 1.0]])
        self.network = forerun.Network(self.h, self.r)
        self.values = generator.standard_normal((CYCLES + 1, 2))
        self.values[[0, 2]] = self.values[4, 0] = np.nan

    def exact(self, time, known, q=None, correlation=0.0):
        """Return the mean and covariance at a time given the cycles up to ``known``, by one update."""
        ages = np.abs(np.subtract.outer(*[np.arange(CYCLES)] * 2))
        prior = block_diag(self.b, np.kron(correlation**ages, np.zeros((SIZE, SIZE)) if q is None else q))
        maps = [
            np.hstack([self.model.power(2 * (t - k)) * (k <= t) for k in range(CYCLES + 1)])
            for t in range(CYCLES + 1)
        ]
        used = np.isfinite(values := self.values[: known + 1].ravel())
        h = np.vstack([self.h @ each for each in maps[: known + 1]])[used]
        r = np.kron(np.eye(known + 1), self.r)[np.ix_(used, used)]
        gain, first = prior @ h.T @ np.linalg.inv(h @ prior @ h.T + r), np.pad(self.mean, (0, CYCLES * SIZE))
        mean = first + gain @ (values[used] - h @ first)
        return maps[time] @ mean, maps[time] @ (prior - gain @ h @ prior) @ maps[time].T

    def observer(self, cycle):
        return forerun.ObservationSet(self.values[cycle], self.network)

    def cycles(self, scheme, states=None, model=None):
        first = Restart(0, self.members if states is None else states)
        return enumerate(System(model or self.model, scheme, INTERVAL).run(first, self.observer, CYCLES), 1)

    def as_function(self, adjoint=None):
        matrix = self.model.matrix
        return forerun.function_model(lambda x: x @ matrix.T, lambda _: self.mean, "1h", adjoint=adjoint)


@pytest.fixture
def problem():
    return Problem()


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("q", [None, np.diag([0.1, 0.2, 0.3, 0.4])])
@pytest.mark.parametrize("has_tangent", [True, False])
def test_the_extended_filter_is_the_kalman_filter(problem, q, has_tangent):
    scheme = forerun.ExtendedFilter(
        MatrixCovariance(problem.b), 1.0, None if q is None else MatrixCovariance(q)
    )
    model = None if has_tangent else problem.as_function()
    for time, cycle in problem.cycles(scheme, problem.mean[None], model):
        mean, covariance = problem.exact(time, time, q)
        assert_close(cycle.analysis.estimate, mean)
        assert_close(cycle.products["analysis_spread"] ** 2, covariance.diagonal())


@pytest.mark.parametrize("rotate", [False, True])
@pytest.mark.parametrize("kind", [forerun.EnsembleSmoother, forerun.IterativeSmoother])
def test_a_sliding_smoother_is_the_kalman_smoother(problem, kind, rotate):
    for time, cycle in problem.cycles(kind(window=WINDOW, rotate=rotate)):
        mean, covariance = problem.exact(time, time)
        assert_close(cycle.analysis.estimate, mean)
        assert_close(np.cov(cycle.analysis.states.T), covariance)
        if time > WINDOW:
            assert_close(cycle.products["reanalysis"], problem.exact(time - WINDOW, time)[0])


def test_a_smoother_with_a_taper_that_reaches_everywhere_is_the_same(problem):
    problem.network = replace(problem.network, points=np.zeros((2, 1)))
    scheme = forerun.EnsembleSmoother(
        window=WINDOW, localization=forerun.Localization.on(problem.model.space, 1e9)
    )
    time, cycle = list(problem.cycles(scheme))[-1]
    assert_close(cycle.products["reanalysis"], problem.exact(time - WINDOW, time)[0])


def test_4denvar_is_the_kalman_smoother_of_each_window(problem):
    for time, cycle in problem.cycles(forerun.EnVar(window=WINDOW)):
        known = time // WINDOW * WINDOW
        mean, covariance = problem.exact(time, known)
        assert_close(cycle.analysis.estimate, mean)
        assert_close(np.cov(cycle.analysis.states.T), covariance)
        if known:
            assert_close(cycle.products["reanalysis"], problem.exact(time - WINDOW + 1, known)[0])


def test_hybrid_4denvar_minimizes_its_cost(problem):
    """The increment is X(t) a + U v at every time, and the cost ½ (aᵀa + vᵀv) plus the misfits'."""
    static, weight = np.diag([1.0, 2.0, 3.0, 4.0]), 0.3
    scheme = forerun.EnVar(window=WINDOW, static=MatrixCovariance(static), ensemble_weight=weight)
    x = (problem.members - problem.mean).T / np.sqrt(len(problem.members) - 1)
    powers = {time: problem.model.power(2 * time) for time in (1, 3)}
    maps = {t: np.hstack([weight**0.5 * m @ x, ((1 - weight) * static) ** 0.5]) for t, m in powers.items()}
    whiten = np.linalg.inv(np.linalg.cholesky(problem.r))
    rows = np.vstack([*(whiten @ problem.h @ each for each in maps.values()), np.eye(11)])
    misfits = [whiten @ (problem.values[t] - problem.h @ m @ problem.mean) for t, m in powers.items()]
    controls = np.linalg.lstsq(rows, np.concatenate([*misfits, np.zeros(11)]))[0]
    found = dict(problem.cycles(scheme))[3].analysis.estimate
    assert_close(found, powers[3] @ problem.mean + maps[3] @ controls)


@pytest.mark.parametrize("correlation", [0.0, 0.7, 1.0])
@pytest.mark.parametrize("has_tangent", [True, False])
def test_weak_constraint_4dvar_is_the_kalman_smoother_of_its_window(problem, correlation, has_tangent):
    q, minimizer = np.diag([0.1, 0.2, 0.3, 0.4]), forerun.Minimizer(tolerance=1e-10, max_iterations=500)
    scheme = forerun.FourDVar(
        MatrixCovariance(problem.b), CYCLES, False, minimizer, MatrixCovariance(q), correlation
    )
    model = problem.model if has_tangent else problem.as_function(lambda _, g: g @ problem.model.matrix)
    tolerance = 1e-8 if has_tangent else 1e-6  # L-BFGS compares costs, which are flat to rounding there
    memory = {"window_start": problem.mean[None], "window_length": CYCLES, "first_cycle": 0}
    cycle = System(model, scheme, INTERVAL).advance(
        Restart(CYCLES - 1, problem.mean[None], memory), problem.observer
    )
    exact = [problem.exact(time, CYCLES, q, correlation)[0] for time in (CYCLES // 2, CYCLES)]
    np.testing.assert_allclose([cycle.products["reanalysis"], cycle.analysis.estimate], exact, 0, tolerance)


@pytest.mark.parametrize(
    ("scheme", "counts", "gain", "least"),
    [
        (forerun.ParticleFilter(jitter=0.3), (300, 30_000), 4, 0.03),
        (forerun.RankHistogramFilter(), (30, 3000), 4, 0.08),
    ],
)
def test_filters_that_assume_no_gaussian_converge_to_the_kalman_filter(problem, scheme, counts, gain, least):
    mean, covariance = problem.exact(CYCLES, CYCLES)

    def error(count, seed):
        members = np.random.default_rng(seed).multivariate_normal(problem.mean, problem.b, count)
        last = dict(problem.cycles(scheme, members))[CYCLES].analysis
        kept = np.std(last.archived, axis=0)
        found = np.concatenate([last.estimate - mean, last.variance**0.5 - covariance.diagonal() ** 0.5])
        return (
            np.mean(np.append(found, kept - covariance.diagonal() ** 0.5) ** 2) / covariance.diagonal().mean()
        )

    few, many = (np.mean([error(count, seed) for seed in range(5)]) ** 0.5 for count in counts)
    assert many < min(few / gain, least)
