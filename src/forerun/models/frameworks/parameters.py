"""The check that a framework sees the whole of a step's dependence on a parameter."""

import numpy as np

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.models.base import AdjointModel, Constants

# The steps of the finite differences, as shares of the parameter's size.
_SHARES = np.logspace(-1, -9, 5)
# A change counts if it is so many times the rounding error of the value that changes.
_ROUNDINGS = 1000
# A difference is trusted if its two sides agree to this share. The derivative may be off by twice as much.
_AGREEMENT = 0.02


class HiddenParameterError(InputError):
    """A step depends on a parameter in a way that its framework does not see."""


def check_parameter(model: AdjointModel, state: Array, constants: Constants, name: str, single: bool) -> bool:
    """Raise an error if one step's adjoint by a parameter is refuted by finite differences.

    A difference at a kink, or one that is lost in rounding, refutes nothing.

    Args:
        model: One that differentiates its constants.
        state: ``(1, size)``.
        constants: That member's.
        name: The one to check.
        single: Whether the step is in single precision.

    Returns:
        Whether the step responds to the parameter at this state, so that there was something to check.
    """
    one_step = np.array([1])
    value = constants[name]
    direction = (np.abs(value).max() or 1.0) * np.random.default_rng(0).uniform(0.5, 1, value.shape)

    def stepped(share: float) -> Array:
        return model.integrate_each(state, one_step, {**constants, name: value + share * direction})

    middle = stepped(0.0)
    rounding = _ROUNDINGS * np.finfo(np.float32 if single else np.float64).eps * np.abs(middle)
    ratios = []
    for share in _SHARES:
        try:
            above = stepped(share) - middle
            below = middle - stepped(-share)
        except InputError:  # The step refuses a value so far away.
            continue
        change = (above + below) / 2
        if not np.isfinite(change).all():
            continue
        counts = np.abs(change) > rounding
        if not counts.any():
            if share == _SHARES[0]:
                return False
            break
        weights = np.where(counts, np.sign(change), 0.0)
        expected = (weights * change).sum()
        if np.abs(above - below)[counts].sum() > _AGREEMENT * expected:
            continue
        gradient = model.adjoint_each(state, weights, one_step, constants)[1][name]
        ratios.append(share * (gradient * direction).sum() / expected)
        if abs(ratios[-1] - 1) < 2 * _AGREEMENT:
            return True
    if ratios:
        raise HiddenParameterError(
            f"the derivative of step by '{name}' is {ratios[-1]:.2g} times what finite differences give, so "
            "4D-Var cannot estimate it. Compute with the array as it arrives: float(), .item(), "
            "torch.tensor(), detach and stop_gradient hide it from the framework"
        )
    return True
