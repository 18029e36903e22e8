"""The compiled pieces of a cycle against their plain NumPy twins."""

import numpy as np
import pytest

from forerun.analysis.kalman_kernel import small_increment
from forerun.analysis.transform import Transform
from forerun.analysis.transform_kernel import transform_update
from forerun.covariance.ensemble import Ensemble
from forerun.covariance.inflation import random_rotation
from forerun.covariance.taper import gaspari_cohn


@pytest.mark.parametrize(("members", "count"), [(2, 1), (7, 40), (8, 3), (25, 11)])
@pytest.mark.parametrize("scale", [0.0, 1.0, 300.0])
def test_the_transform_equals_that_by_eigenvectors(members, count, scale, generator):
    x, seen = generator.normal(size=(members, 9)), scale * generator.normal(size=(members, count))
    innovation, taper = generator.normal(size=count), generator.random((4, 3)).round(1) * [1, 0, 1]
    stations, places = generator.integers(4, size=count), np.arange(9) % 3
    found, order = np.zeros(x.shape), places.argsort()
    transform_update(x, seen, innovation, taper, stations, places[order], order, np.ones(9), found)
    for i, place in enumerate(places):
        tapered = seen * taper[stations, place] / (members - 1)
        root = Transform.of_product(tapered @ seen.T).symmetric_root()
        np.testing.assert_allclose(
            found[:, i], (root + root @ root @ tapered @ innovation) @ x[:, i], atol=1e-7
        )


def test_the_transform_stays_finite_for_all_but_exact_observations(generator):
    x, zeros = generator.normal(size=(12, 5)), np.zeros(5, np.intp)
    found = np.zeros(x.shape)
    transform_update(x, 1e10 * x, np.zeros(5), np.ones((1, 1)), zeros, zeros, np.arange(5), np.ones(5), found)
    assert np.abs(found).max() < 1e-6


@pytest.mark.parametrize(("size", "count"), [(1, 1), (8, 3), (13, 20)])
def test_a_small_increment_is_the_dense_one_unless_the_total_is_indefinite(size, count, generator):
    x, seen, innovation = (generator.normal(size=shape) for shape in ((5, size), (5, count), (3, count)))
    errors, out = 0.3 + np.eye(count), np.empty((3, size))
    assert small_increment(x, seen, 4, errors, innovation, out)
    gain = np.linalg.solve(seen.T @ seen / 4 + errors, seen.T @ x / 4)
    np.testing.assert_allclose(out, innovation @ gain, atol=1e-12)
    assert not small_increment(x, seen, 4, -100 * errors, innovation, out)


@pytest.mark.parametrize("members", [2, 9, 24])
def test_a_rotation_is_the_q_of_normal_draws_beside_the_mean(members):
    q, r = np.linalg.qr(np.random.default_rng(0).standard_normal((members - 1, members - 1)))
    basis = np.linalg.svd(np.ones((1, members)))[2][1:]
    expected = basis.T @ (q * np.sign(r.diagonal())) @ basis
    np.testing.assert_allclose(random_rotation(members, np.random.default_rng(0)), expected, atol=1e-12)


@pytest.mark.parametrize("has_control", [False, True])
def test_an_ensembles_moments_are_about_its_control_or_its_mean(has_control, generator):
    states = generator.normal(size=(6, 11))
    ensemble, centre = Ensemble(states, has_control), states[0] if has_control else states.mean(axis=0)
    assert np.array_equal(ensemble.estimate, centre)
    assert np.array_equal(ensemble.perturbations, states[int(has_control) :] - centre)
    np.testing.assert_allclose(ensemble.variance, ((states - centre) ** 2).sum(axis=0) / 5)


def test_a_taper_has_the_same_bits_for_few_distances_and_for_many(generator):
    distances = generator.normal(size=(100, 100)).T
    by_row = [gaspari_cohn(row, 1.7) for row in distances]
    assert np.array_equal(gaspari_cohn(distances, 1.7), by_row)
