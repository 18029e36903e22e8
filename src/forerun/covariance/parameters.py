"""The background covariance of a state that estimated parameters follow, for a scheme without an ensemble."""

import numpy as np

from forerun.covariance.parametric import gaussian
from forerun.covariance.static import BlockDiagonal, DiagonalCovariance, FactoredCovariance
from forerun.errors import InputError
from forerun.models.base import Model
from forerun.models.estimating import Estimate, Estimating
from forerun.models.space import Space

# A vertical length, in any units, over which no correlation falls.
_ENDLESS = 1e30


def with_parameters(static: FactoredCovariance, model: Model) -> FactoredCovariance:
    """Return B for the model's own state, followed by each parameter's ``spread`` squared.

    The blocks are independent: a parameter is learned through its effect on the forecast. A B that covers the
    parameters already is returned as it is.
    """
    if not isinstance(model, Estimating):
        return static
    if static.state_size == model.space.size:
        _require_variance(static, model)
        return static
    grids = [model.space.variables[name] for name in model.estimates]

    def joined() -> BlockDiagonal:
        blocks = [_of_parameter(grid, model.estimates[grid.variable]) for grid in grids]
        return BlockDiagonal([static, *blocks], [static.state_size, *(grid.size for grid in grids)])

    return static.memo.keep("with parameters", model.space, joined)


def _of_parameter(grid: Space, estimate: Estimate) -> FactoredCovariance:
    """Return a parameter's covariance. A smooth field has the same error on all levels, as in an ensemble."""
    if estimate.length is None:
        return DiagonalCovariance(np.full(grid.size, estimate.spread))
    vertical_length = _ENDLESS if grid.vertical in grid.axes else None
    return gaussian(grid, estimate.length, estimate.spread, vertical_length=vertical_length)


def _require_variance(static: FactoredCovariance, model: Estimating) -> None:
    for name in model.estimates:
        unit = np.eye(1, model.space.size, model.space.slices[name].start)
        # What rounding leaves of a constant's variance is far below this share of the spread.
        if np.linalg.norm(static.root_adjoint(unit)) < 1e-4 * model.estimates[name].spread:
            raise InputError(
                f"the covariance gives '{name}' no variance, so that it would never change: give one for the "
                f"model's own {model.model.space.size} elements, and the parameter's spread is added to it"
            )
