import numpy as np
import pytest
from numpy.testing import assert_allclose

from forerun.errors import InputError
from forerun.observing.error_models import IndependentErrors
from forerun.observing.observations import Network
from forerun.observing.operators import Interpolation
from forerun.targeting.deployments import Deployments, square_probes
from forerun.targeting.signal import Uncertainty, ensemble_transform_signal, information, pool, region_norm

SIZE, MEMBERS = 30, 9
WEIGHTS = np.r_[np.zeros(22), np.linspace(0.5, 2, 8)]
VARIANCES = np.linspace(0.5, 3, SIZE)


@pytest.fixture
def now(generator):
    return pool([5 + generator.standard_normal((MEMBERS, SIZE))])


@pytest.fixture
def model(generator):
    return generator.standard_normal((SIZE, SIZE))


def network(generator, count):
    share, left = generator.random((count, 1)), generator.integers(SIZE - 1, size=(count, 1))
    operator = Interpolation(np.hstack([left, left + 1]), np.hstack([share, 1 - share]), SIZE)
    return Network(operator, IndependentErrors(generator.uniform(0.2, 2, count)))


def dense(network):
    return network.operator(np.eye(SIZE)).T


def reduction(covariance, h, variances):
    return covariance @ h.T @ np.linalg.inv(h @ covariance @ h.T + np.diag(variances)) @ h @ covariance


def covariance(uncertainty, perturbations):
    root = uncertainty.transform @ perturbations
    return root.T @ root


@pytest.mark.parametrize("count", [3, 20])
def test_the_signal_is_the_dense_kalman_reduction(generator, now, model, count):
    routine, sondes, later = network(generator, 6), network(generator, count), now @ model.T
    prior = np.cov(now.T)
    analysis = prior - reduction(prior, dense(routine), routine.errors.variance)
    expected = np.diag(model @ reduction(analysis, dense(sondes), sondes.errors.variance) @ model.T)
    left = Uncertainty.of_ensemble(MEMBERS).after(information(now, routine))
    seen, norm = information(now, sondes), region_norm(later, WEIGHTS)
    assert_allclose(left.signal_variance(seen, norm), expected @ WEIGHTS, rtol=1e-10)
    whitened = np.tile(sondes.errors.whiten(sondes.operator(now)), (70, 1, 1))
    assert_allclose(left.signal_variance_of(whitened, norm), np.full(70, expected @ WEIGHTS), rtol=1e-10)
    assert_allclose(((left.signal(seen) @ later) ** 2).sum(axis=0), expected, rtol=1e-10)


def test_the_transform_meets_equation_1_without_the_null_directions(generator):
    pooled = pool([offset + generator.standard_normal((5, SIZE)) for offset in (0, 100)])
    transformed = Uncertainty.from_variances(pooled, VARIANCES).transform @ pooled
    assert_allclose(transformed * (8 / SIZE / VARIANCES) @ transformed.T, np.eye(8), atol=1e-10)


def test_pooled_covariances_are_weighted_by_their_freedom(generator):
    first, second = generator.standard_normal((4, SIZE)), 50 + generator.standard_normal((7, SIZE))
    expected = (3 * np.cov(first.T) + 6 * np.cov(second.T)) / 9
    assert_allclose(covariance(Uncertainty.of_ensemble(11, 2), pool([first, second])), expected, atol=1e-12)


@pytest.mark.parametrize("second_is_later", [False, True])
def test_two_serial_deployments_equal_the_joint_one(generator, now, model, second_is_later):
    first, second = network(generator, 3), network(generator, 4)
    between = generator.standard_normal((SIZE, SIZE)) if second_is_later else np.eye(SIZE)
    routine, norm = Uncertainty.from_variances(now, VARIANCES), region_norm(now @ model.T, WEIGHTS)
    seen = [information(now, first)[None], information(now @ between.T, second)[None]]
    serial = sum(signals[best] for best, signals in routine.deploy(seen, norm))
    h, errors = np.vstack([dense(first), dense(second) @ between]), [first.errors, second.errors]
    joint = reduction(covariance(routine, now), h, np.concatenate([each.variance for each in errors]))
    assert_allclose(serial, np.diag(model @ joint @ model.T) @ WEIGHTS, rtol=1e-10)


def test_the_appendix_the_two_techniques_agree(now, model):
    points, errors = np.array([2, 3, 17]), np.array([0.3, 1, 2])
    sondes = Network(Interpolation.at(points, SIZE), IndependentErrors(errors))
    routine, norm = Uncertainty.from_variances(now, VARIANCES), region_norm(now @ model.T, WEIGHTS)
    older = ensemble_transform_signal(now, VARIANCES, np.bincount(points, 1 / errors, SIZE), norm, routine)
    assert_allclose(older, routine.signal_variance(information(now, sondes), norm), rtol=1e-10)


def test_overlapping_probes_share_their_places(now):
    probes = square_probes(np.array([[1.0, 1], [2, 1]]), 3, 1)
    deployments = Deployments.of(probes)
    assert len(deployments.places) == 12
    fields = now[:, :24].reshape(MEMBERS, 4, 3, 2)

    def at(places):
        return fields[:, *places.astype(int).T].reshape(MEMBERS, -1)

    assert_allclose(
        deployments.information(
            seen := at(deployments.places),
            np.arange(len(deployments.places)).repeat(seen.shape[1] // len(deployments.places)),
        ),
        [at(p) @ at(p).T for p in probes],
    )


def test_a_large_norm_is_summed_in_parts(generator):
    state, weights = generator.standard_normal((3, 7000)), generator.random(7000)
    weights[3000::3] = 0
    assert_allclose(region_norm(state, weights), (state * weights) @ state.T, rtol=1e-10)


def test_what_cannot_be_targeted_is_refused(now):
    with pytest.raises(InputError, match="at least 2 members"):
        pool([now[:1]])
    with pytest.raises(InputError, match="no spread"):
        Uncertainty.from_variances(0 * now, VARIANCES)
    with pytest.raises(InputError, match="no grid point"):
        region_norm(now, 0 * WEIGHTS)
