"""4D-Var with estimated parameters, against SciPy's minimum of a cost that is written here."""

import numpy as np
import pytest
from scipy.optimize import least_squares
from studies import run_here

import forerun
from forerun.analysis.cycling import System
from forerun.errors import InputError
from forerun.models.estimating import estimating
from forerun.observing.networks import widened
from forerun.observing.observations import ObservationSet

SIZE, STEP = 5, 6 * 3600
FIRST, VALUES = np.random.default_rng(3).normal(1, 0.3, (2, SIZE))
STATIC = forerun.MatrixCovariance(0.04 * np.eye(SIZE))


def step(states, rate=0.5):
    return states + np.reshape(rate, (-1, 1)) * np.sin(np.roll(states, 1, axis=-1))


def adjoint(states, gradients, rate=0.5):
    return gradients + np.reshape(rate, (-1, 1)) * np.cos(states) * np.roll(gradients, -1, axis=-1)


MODEL = forerun.function_model(step, lambda _: FIRST, "6h", adjoint=adjoint)
ESTIMATE = {"rate": {"mean": 0.5, "spread": 0.3}}


@pytest.mark.parametrize("model_error", [0.0, 0.1])
def test_the_state_and_the_parameter_reach_the_minimum(model_error):
    errors = forerun.MatrixCovariance(model_error**2 * np.eye(SIZE)) if model_error else None
    scheme = forerun.FourDVar(STATIC, minimizer=forerun.Minimizer(tolerance=1e-6), model_error=errors)
    system = System(estimating(MODEL, ESTIMATE), scheme, 2 * STEP)
    network = widened(forerun.function_network(MODEL, np.exp, 0.5), SIZE, SIZE + 1)
    start = system.start_from(np.append(FIRST, np.nan)[None])
    found = system.advance(start, lambda _: ObservationSet(np.exp(VALUES), network))

    def end(v):
        rate = 0.5 + 0.3 * v[-1]
        state = step(step(FIRST + 0.2 * v[:SIZE], rate), rate)[0] + model_error * v[SIZE:-1]
        return np.append(state, rate)

    def misfits(v):
        return np.append(v, (np.exp(VALUES) - np.exp(end(v)[:SIZE])) / 0.5)

    wanted = end(least_squares(misfits, np.zeros(2 * SIZE + 1), "3-point", xtol=1e-14, ftol=1e-14).x)
    assert abs(wanted[-1] - 0.5) > 0.1
    np.testing.assert_allclose(found.analysis.estimate, wanted, atol=1e-5)


def test_what_could_never_move_a_parameter_is_refused():
    network = forerun.point_network(MODEL.space, 1.0)
    frozen = forerun.MatrixCovariance(np.diag([1.0] * SIZE + [0.0]))
    refusals = {forerun.FourDVar: "gives 'rate' no variance", forerun.ThreeDVar: "an ensemble or 4D-Var"}
    for scheme, message in refusals.items():
        with pytest.raises(InputError, match=message):
            forerun.run_cycle(
                MODEL, scheme(frozen), network, days=1, interval="6h", estimate=ESTIMATE, initial=FIRST
            )


def test_a_study_finds_the_forcing_and_gives_the_bits_of_python(tmp_path):
    estimate = {"forcing": {"mean": 6, "spread": 0.3}}
    static = {"kind": "gaussian", "length": "0.5points", "deviation": 0.2}
    study = {
        "days": 12,
        "days_per_job": 6,
        "interval": "6h",
        "model": {"kind": "lorenz96", "size": 12},
        "observing": {"network": "regular", "error": 0.1},
        "cycle": {"scheme": "4dvar", "static": static, "estimate": estimate},
        "verification": {"burn_in": "1d"},
    }
    stored = forerun.open_study(run_here(tmp_path, study))["standard/cycle"]["analysis_forcing"]
    assert abs(stored[24:].mean() - 8) < 0.2  # a tenth of the first error
    model = forerun.Lorenz96(size=12)
    scheme = forerun.FourDVar(forerun.gaussian(model.space, 0.5, 0.2))
    network = forerun.point_network(model.space, 0.1)
    found = forerun.run_cycle(model, scheme, network, days=12, interval="6h", estimate=estimate)
    np.testing.assert_array_equal(found["analysis_forcing"], stored)
