"""What the covariances and networks take: a model or its space, and amounts with units."""

from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

import forerun
from forerun.errors import InputError
from forerun.progress import listening, warnings_in
from forerun.stages.cycle.covariances import GaussianSettings

STATIC = {"kind": "gaussian", "length": "1points", "deviation": 0.5}


def emulator():
    def step(x):
        return 0.7 * np.roll(x[:, 1], 1, -1) + 0.2 * x[:, 0]

    def first(generator):
        return generator.standard_normal(10)

    return forerun.function_model(step, first, "6h", geometry=forerun.Ring(10), history=2)


def analyses(scheme, **keys):
    model = emulator()
    climate = np.random.default_rng(0).standard_normal((20, 10))
    options = {"days": 1, "interval": "6h", "spin_up": "1d", "climate": climate}
    cycle = forerun.run_cycle(model, scheme, forerun.point_network(model, 0.5), **options, **keys)
    return cycle["analysis_state"]


def test_a_covariance_of_the_present_state_serves_a_model_with_a_history_as_in_a_study():
    static = forerun.gaussian(emulator(), 1, 0.5)
    np.testing.assert_array_equal(analyses(forerun.ThreeDVar(static)), analyses("3dvar", static=STATIC))
    np.testing.assert_array_equal(analyses("3dvar", static=static), analyses("3dvar", static=STATIC))
    np.testing.assert_array_equal(
        analyses(forerun.Etkf(additive_inflation=static), members=5),
        analyses("etkf", additive_inflation=STATIC, members=5),
    )


def test_a_covariance_of_another_model_and_a_space_for_a_function_are_refused():
    with pytest.raises(InputError, match="is for 40 elements, and the forecast model's state has 10"):
        analyses(forerun.ThreeDVar(forerun.matern(forerun.Lorenz96(size=40), 1, 0.5)))
    with pytest.raises(InputError, match="give the model itself, not a Space"):
        forerun.function_network(emulator().space, np.tanh, 1.0)


def test_a_deviation_may_have_units():
    space = replace(emulator().present_space, attributes={"units": "kg kg-1"})
    settings = GaussianSettings.model_validate(STATIC | {"deviation": {space.variable: "0.4g/kg"}})
    covariance = forerun.gaussian(space, settings.length, settings.deviation)
    np.testing.assert_allclose(np.diag(covariance.multiply(np.eye(10))), 0.0004**2)
    with pytest.raises(InputError, match="the deviation of"):
        forerun.gaussian(space, 1, "3hPa")
    with pytest.raises(ValidationError, match="1 validation error"):
        GaussianSettings.model_validate(STATIC | {"deviation": {"q": -1}})


def test_a_length_far_below_the_spacing_is_warned_of():
    space = emulator().present_space
    space = replace(space, geometry=forerun.Ring(1e6, unit="m"), points=space.points * 1e5)
    for length, count in (("150km", 0), (150, 1)):
        with listening() as heard:
            forerun.matern(space, length, 1.0)
        assert len(warnings_in(heard)) == count
