import numpy as np
import pytest
from linear import Linear, dense_gain, dense_update

from forerun.analysis.cycling import Restart, System
from forerun.analysis.estimate import update_estimate
from forerun.analysis.etkf_hybrid import EtkfHybrid
from forerun.analysis.kalman import kalman_increment
from forerun.analysis.transform import Transform
from forerun.covariance.base import Blend
from forerun.covariance.ensemble import Ensemble
from forerun.covariance.localization import Localization
from forerun.covariance.rescaling import RescaledCovariance, Traces
from forerun.covariance.sample import SampleCovariance
from forerun.covariance.static import MatrixCovariance, isotropic
from forerun.covariance.taper import gaspari_cohn
from forerun.covariance.zonal import ZonalCovariance, zonal_columns
from forerun.errors import InputError
from forerun.geometry import Torus
from forerun.models.barotropic import Barotropic
from forerun.models.base import Space
from forerun.observing.error_models import IndependentErrors
from forerun.observing.networks import point_network, staggered_lattices
from forerun.observing.observations import Network, ObservationSet
from forerun.observing.operators import Interpolation

TORUS = Barotropic().space


@pytest.fixture
def model(generator):
    return Linear.random(12, generator)


@pytest.fixture
def observations(model, generator):
    return point_network(model.space, 0.3, np.array([0, 3, 4, 9])).observe(np.full(12, 2.0), generator)


def test_a_localized_blend_gives_the_dense_formula(model, observations, generator):
    x, root = generator.standard_normal((5, 12)), generator.standard_normal((12, 12))
    gap = np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    dense = 0.7 * gaspari_cohn(np.minimum(gap, 12 - gap), 5) * (x.T @ x / 4) + 0.3 * root @ root.T
    sample = SampleCovariance(x, 4, taper=Localization.on(model.space, 5))
    blend = Blend([(0.7, sample), (0.3, MatrixCovariance(root @ root.T))])
    innovations = generator.standard_normal((3, 4))
    expected = innovations @ dense_gain(dense, observations.network).T
    np.testing.assert_allclose(
        kalman_increment(blend, observations.network, innovations), expected, atol=1e-12
    )


def test_interpolated_observations_give_the_dense_formula(generator):
    operator = Interpolation(np.array([[0, 1], [1, 2], [5, 5]]), generator.random((3, 2)), 6)
    network, root = Network(operator, IndependentErrors(np.array([0.1, 0.2, 0.3]))), generator.random((6, 6))
    increments = kalman_increment(MatrixCovariance(root @ root.T), network, np.eye(3))
    np.testing.assert_allclose(increments.T, dense_gain(root @ root.T, network), atol=1e-12)
    values = generator.random((2, 3))
    np.testing.assert_allclose(operator.adjoint(values), values @ operator(np.eye(6)).T)


@pytest.mark.parametrize("has_control", [False, True])
def test_on_a_linear_model_the_preemptive_update_is_filtering_then_forecasting(
    model, observations, generator, has_control
):
    states = generator.standard_normal((8, 12))
    prior, later = (Ensemble(each, has_control) for each in model.forecast(states, [3600, 4 * 3600]))
    history, recipe = [Traces.of(prior, observations)], RescaledCovariance()
    analysis = update_estimate(recipe, prior, observations, history)
    updated = update_estimate(recipe, prior, observations, history, target=later)
    assert np.abs(updated - later.estimate).max() > 0.1
    np.testing.assert_allclose(updated, model.forecast(analysis[None], [3 * 3600])[0, 0], atol=1e-12)


def test_an_increment_wraps_round_the_torus():
    corner = point_network(TORUS, 1e-3, np.array([0]))
    ones = SampleCovariance(np.ones((1, 1024)), 1, taper=Localization.on(TORUS, 1e6))
    for covariance in (isotropic(TORUS, 5e5), ones):
        increment = kalman_increment(covariance, corner, np.ones(1)).reshape(32, 32)
        assert increment[0, 0] == pytest.approx(1, abs=1e-5)
        assert increment[31, 31] == pytest.approx(increment[1, 1])
        assert increment[0, 31] == pytest.approx(increment[1, 0])
        assert increment[31, 31] > 0.5
        assert abs(increment[16, 16]) < 1e-12


def test_gaspari_cohn_has_its_published_values():
    values = gaspari_cohn(np.array([0.0, 0.5, 1.0, 1.5, 2.0, 7.0]), 2.0)
    np.testing.assert_allclose(values, [1, 263 / 384, 5 / 24, 19 / 1152, 0, 0], atol=1e-15)


def test_an_isotropic_function_too_long_for_the_torus_is_refused():
    with pytest.raises(InputError, match="not a covariance"):
        isotropic(TORUS, 1e6)


def test_the_staggered_network_has_72_distinct_stations():
    assert len(set(staggered_lattices(TORUS, 6))) == 72


def test_rescaling_matches_the_innovations_with_the_static_and_model_error_parts(observations, generator):
    prior, network = Ensemble(generator.standard_normal((6, 12)), True), observations.network
    recipe = RescaledCovariance(0.4, MatrixCovariance(7 * np.eye(12)))
    error = SampleCovariance(0.2 * generator.standard_normal((9, 12)), 9)
    covariance = recipe.build(prior, network, [Traces.of(prior, observations)], model_error=error)
    expected = np.sum(observations.innovation(prior.states[0]) ** 2)
    assert np.trace(covariance.observed(network) + network.errors.dense()) == pytest.approx(expected)


def test_the_transform_gives_the_kalman_covariance_and_stays_centred(observations, generator):
    prior, network = Ensemble(generator.standard_normal((7, 12))), observations.network
    z = prior.perturbations / np.sqrt(6)
    after = Transform.of(network.errors.whiten(network.operator(z))).symmetric_root() @ z
    np.testing.assert_allclose(
        after.T @ after, dense_update(prior.estimate, z.T @ z, observations)[1], atol=1e-12
    )
    np.testing.assert_allclose(after.sum(axis=0), 0, atol=1e-12)


def test_the_hybrids_inflation_brings_the_spread_to_the_innovations(generator):
    model = Linear(np.linalg.qr(generator.standard_normal((30, 30)))[0])
    network = point_network(model.space, 0.1)
    truths = np.zeros((301, 30))
    for n in range(300):  # noise that the forecast model lacks
        truths[n + 1] = model.matrix @ truths[n] + generator.standard_normal(30)
    scheme = EtkfHybrid(RescaledCovariance(0.5, MatrixCovariance(np.eye(30))))
    start = Restart(0, generator.standard_normal((9, 30)))
    observed = [network.observe(truth, generator) for truth in truths]
    cycles = list(System(model, scheme, 3600).run(start, observed.__getitem__, 300))[100:]
    assert np.mean([cycle.background.members.var(axis=0, ddof=1) for cycle in cycles]) == pytest.approx(
        1, rel=0.1
    )
    np.testing.assert_allclose(cycles[-1].analysis.members.mean(axis=0), cycles[-1].analysis.states[0])


def test_values_must_fit_their_network(observations):
    with pytest.raises(InputError, match="network of 4"):
        ObservationSet(np.zeros(3), observations.network)


@pytest.mark.parametrize("columns", [7, 8])
def test_a_zonal_covariance_is_that_of_every_shift_of_the_sample(generator, columns):
    space = Space("q", {"y": np.arange(3.0), "x": np.arange(float(columns))}, {}, Torus(columns, 3))
    both = generator.standard_normal((2, 5, 3, columns))
    shifted = np.concatenate([np.roll(both, n, axis=-1) for n in range(columns)], axis=1)
    first, later = shifted.reshape(2, -1, space.size)
    expected = SampleCovariance(first, len(first), later)
    found = ZonalCovariance.of(columns, *both.reshape(2, 5, -1))
    network, weights = point_network(space, 1.0, np.array([1, 5, 9, 20])), generator.standard_normal((2, 4))
    np.testing.assert_allclose(found.observed(network), expected.observed(network), atol=1e-13)
    np.testing.assert_allclose(found.spread(network, weights), expected.spread(network, weights), atol=1e-13)
    with pytest.raises(InputError, match="pooling along x needs"):
        zonal_columns(Space("q", space.axes, {}, None))
