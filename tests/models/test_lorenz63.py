import numpy as np
from scipy.integrate import solve_ivp

import forerun

HOUR = 3600


def test_it_solves_lorenzs_equations():
    def slope(_, state):
        x, y, z = state
        return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z

    states = forerun.climatology(model := forerun.Lorenz63(time_step=HOUR // 10), samples=9)
    found = model.forecast(states, [0, 25 * HOUR])
    exact = [solve_ivp(slope, (0, 0.25), each, rtol=1e-12, atol=1e-12).y[:, -1] for each in states]
    np.testing.assert_allclose(found, [states, exact], atol=1e-6)
    assert np.array_equal(found[1, 4], model.forecast(states[4:5], [25 * HOUR])[0, 0])


def test_its_tangent_is_its_derivative_and_its_adjoint_that_transposed():
    model, leads, generator = forerun.Lorenz63(), [0, 7 * HOUR, 30 * HOUR], np.random.default_rng(0)
    states, steps = forerun.climatology(model, samples=2).astype(float), generator.standard_normal((2, 3))
    tangent, forcings = (
        model.tangent(states, steps[:, None], leads)[:, :, 0],
        generator.standard_normal((3, 2, 3)),
    )
    change = model.forecast(states + 1e-6 * steps, leads) - model.forecast(states - 1e-6 * steps, leads)
    np.testing.assert_allclose(tangent, change / 2e-6, atol=1e-6)
    np.testing.assert_allclose(
        (model.adjoint(states, forcings, leads) * steps).sum(), (tangent * forcings).sum()
    )
