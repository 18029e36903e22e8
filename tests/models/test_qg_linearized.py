from dataclasses import replace

import numpy as np
import pytest

from forerun.models import checkpoints
from forerun.models.qg import QGChannel
from forerun.units import DAY, HOUR

LEADS = [0, 6 * HOUR, DAY, DAY, 2 * DAY]


def two_flows(model, generator):
    return model.forecast(model.initial_state(generator)[None], [20 * DAY, 25 * DAY])[:, 0]


@pytest.mark.parametrize("simplified", [False, True])
@pytest.mark.parametrize("shape", [(64, 33), (24, 10), (7, 5)])
def test_the_adjoint_is_the_tangents_transpose(shape, simplified, generator):
    model = QGChannel(*shape, simplified_adjoint=simplified)
    states = two_flows(model, generator)
    directions = generator.standard_normal((2, 3, model.space.size))
    forcings = generator.standard_normal((len(LEADS), *states.shape))
    forward = np.einsum("lmds,lms->md", model.tangent(states, directions, LEADS), forcings)
    backward = np.einsum("mds,ms->md", directions, model.adjoint(states, forcings, LEADS))
    np.testing.assert_allclose(forward, backward, rtol=1e-11)


@pytest.mark.parametrize("shape", [(32, 17), (11, 6)])
def test_each_fields_adjoint_is_its_transpose(shape, generator):
    model = QGChannel(*shape)
    states = generator.standard_normal((2, model.space.size))
    for name, field in model.derived_fields().items():
        values = generator.standard_normal((2, field.space.size))
        forward, backward = field.apply(states) * values, states * field.adjoint(values)
        np.testing.assert_allclose(forward.sum(axis=1), backward.sum(axis=1), rtol=1e-11, err_msg=name)


@pytest.mark.parametrize("shape", [(32, 17), (11, 6)])
def test_the_tangents_remainder_is_of_second_order(shape, generator):
    model = QGChannel(*shape)
    states = two_flows(model, generator)
    directions = 1e-5 * generator.standard_normal(states.shape)
    control = model.forecast(states, [2 * DAY])
    linear = model.tangent(states, directions[:, None], [2 * DAY])[:, :, 0]
    remainders = [
        np.linalg.norm(model.forecast(states + size * directions, [2 * DAY]) - control - size * linear)
        for size in (1e-1, 1e-2, 1e-3, 1e-4)
    ]
    np.testing.assert_allclose(-np.diff(np.log10(remainders)), 2, atol=0.01)


def test_the_simplified_tangent_lacks_only_the_relaxation(generator):
    # About a state of rest that is also the reference, the path does not depend on the relaxation.
    model = QGChannel(16, 9, jet_speed=0.0)
    rest, directions = np.zeros((1, model.space.size)), generator.standard_normal((1, 1, model.space.size))
    simplified = replace(model, simplified_adjoint=True).tangent(rest, directions, [DAY])
    unrelaxed = replace(model, relaxation_time=None).tangent(rest, directions, [DAY])
    np.testing.assert_allclose(simplified, unrelaxed, atol=1e-12)
    ratio = np.linalg.norm(model.tangent(rest, directions, [DAY])) / np.linalg.norm(simplified)
    assert ratio == pytest.approx(np.exp(-DAY / model.relaxation_time), rel=0.005)


def test_checkpoints_and_threads_change_no_bit(generator, monkeypatch):
    model, leads = QGChannel(16, 9), [3 * HOUR, 12 * HOUR, 51 * HOUR]
    states = two_flows(model, generator)
    forcings = generator.standard_normal((3, *states.shape))
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    gradient, tangent = model.adjoint(states, forcings, leads), model.tangent(states, states[:, None], leads)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    monkeypatch.setattr(checkpoints, "TRAJECTORY_BYTES", 0)
    np.testing.assert_array_equal(model.adjoint(states, forcings, leads), gradient)
    np.testing.assert_array_equal(model.tangent(states, states[:, None], leads), tangent)


def test_at_lead_zero_the_adjoint_is_the_identity(generator):
    model = QGChannel(8, 5)
    forcings = generator.standard_normal((1, 2, model.space.size))
    np.testing.assert_array_equal(model.adjoint(two_flows(model, generator), forcings, [0]), forcings[0])
