"""Checks of a model's tangent and adjoint."""

import numpy as np


def adjoint_mismatch(model, states, leads, generator):
    """Return the relative difference of <M dx, f> and <dx, Mᵀ f>."""
    directions = generator.standard_normal(states.shape)
    pushed = model.tangent(states, directions[:, None], leads)[:, :, 0]
    forcings = pushed + generator.standard_normal(pushed.shape)
    return abs(np.sum(directions * model.adjoint(states, forcings, leads)) / np.sum(pushed * forcings) - 1)


def taylor_orders(model, states, lead, size, generator):
    """Return the order at which the tangent's error falls as the perturbation is halved."""
    directions = size * generator.standard_normal(states.shape)
    base, linear = (
        model.forecast(states, [lead])[0],
        model.tangent(states, directions[:, None], [lead])[0, :, 0],
    )
    errors = [
        np.linalg.norm(model.forecast(states + share * directions, [lead])[0] - base - share * linear)
        for share in (1, 1 / 2, 1 / 4)
    ]
    return -np.diff(np.log2(errors))
