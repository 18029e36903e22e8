"""The update that is solved for each place, and the impact of observations on relaxed members."""

import numpy as np
import pytest
from linear import Linear
from references import gaspari_cohn, letkf

import forerun
from forerun.analysis.estimate import update_estimate
from forerun.covariance.ensemble import Ensemble
from forerun.covariance.rescaling import Traces
from forerun.sensitivity.impact import analysis_impacts


@pytest.fixture
def case():
    generator = np.random.default_rng(0)
    model = Linear.random(12, generator)
    network = forerun.point_network(model.space, 0.5, np.arange(0, 12, 2))
    return (
        model,
        generator.standard_normal((8, 12)),
        network.observe(2 * generator.standard_normal(12), generator),
    )


@pytest.mark.parametrize("has_control", [False, True])
def test_without_a_taper_it_is_the_dense_update(case, has_control):
    model, states, observations = case
    if has_control:
        states[0] = states[1:].mean(axis=0)
    prior, target = (Ensemble(each, has_control) for each in model.forecast(states, [0, 7200]))
    given = forerun.RescaledCovariance(), prior, observations, [Traces.of(prior, observations)]
    np.testing.assert_allclose(
        update_estimate(*given, target=target, local=1), update_estimate(*given, target=target)
    )


def test_with_a_taper_it_is_a_plain_letkf_of_the_later_members(case):
    model, states, observations = case
    prior, target = map(Ensemble, model.forecast(states, [0, 7200]))
    recipe = forerun.RescaledCovariance(taper=forerun.Localization.on(model.space, 3, 5))
    found = update_estimate(
        recipe, prior, observations, [Traces.of(prior, observations)], target=target, local=1
    )
    seen = states[:, ::2]
    scale = np.sqrt(
        (np.sum((observations.values - seen.mean(0)) ** 2) - 6 * 0.25) / seen.var(0, ddof=1).sum()
    )
    later, seen = (each.mean(0) + scale * (each - each.mean(0)) for each in (target.states, seen))
    taper = gaspari_cohn(model.space.geometry.distance(observations.network.points, model.space.points), 5)
    np.testing.assert_allclose(
        found, letkf(later, seen, observations.values, np.full(6, 0.25), taper).mean(axis=0)
    )


def test_relaxation_does_not_inflate_an_observations_impact(case):
    """With one element, the members that it widens can be scaled back exactly."""
    model, states = Linear(np.array([[1.1]])), case[1][:, :1]
    observations = forerun.ObservationSet(np.array([2.0]), forerun.point_network(model.space, 0.2))
    system = forerun.System(model, forerun.Etkf(relax_to_spread=0.9), 3600)
    cycle = system.advance(forerun.Restart(0, states), lambda _: observations)
    analyses, norm = np.array([cycle.analysis.estimate, [2.3]]), forerun.energy_norm(model)
    given = system, norm, 3600, observations, cycle.background.estimate, analyses, cycle.analysis.states
    (impact,), change = analysis_impacts(*given, unrelaxed=cycle.products["unrelaxed_spread"])
    assert impact == pytest.approx(change)
    assert analysis_impacts(*given)[0] < 5 * change < 0
