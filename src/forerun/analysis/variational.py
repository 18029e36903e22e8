"""Strong-constraint 4D-Var: the first state whose forecast best fits a background and observations.

    J(v) = ½ vᵀv + ½ (y − H M(x))ᵀ R⁻¹ (y − H M(x)),    x = x_b + U v,    B = U Uᵀ

In v the background term is the identity, which preconditions the problem and needs no inverse of B. Both M
and H may be nonlinear: each iteration linearizes them along the latest forecast, and must lower J itself.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, get_args

import numpy as np

from forerun.analysis.outer_loops import SUFFICIENT_FALL, trial_values
from forerun.arrays import Array, Indices, Mask
from forerun.covariance.static import FactoredCovariance
from forerun.errors import InputError, require, suggest
from forerun.models.base import AdjointModel, Model, TangentModel
from forerun.observing.observations import Network
from forerun.observing.operators import is_nonlinear, linearized

Solver = Literal["auto", "gauss_newton", "lbfgs"]

# Up to this many controls, a tangent run for each costs less than the iterations that it saves.
SMALL = 200
_BATCH = 128
_HUGE = 1e30
# The step of a forecast's finite differences, in standard deviations of the background. They only shape a
# Gauss–Newton step, so it may be long enough for single precision.
_DIFFERENCE = 1e-3


class Evaluation(NamedTuple):
    """J for some cases, with their first states, their forecasts laid end to end, and y − H M(x)."""

    total: Array
    states: Array
    paths: Array
    misfits: Array


class Fit(NamedTuple):
    """The ``(case, size)`` first states, and how the minimization of each case went."""

    states: Array
    iterations: Indices
    converged: Mask


def require_adjoint(model: Model) -> AdjointModel:
    """Return the model if it has an adjoint."""
    if not isinstance(model, AdjointModel):
        raise InputError(
            "this method needs the model's adjoint: give the model one, or use an ensemble scheme"
        )
    return model


@dataclass(frozen=True, eq=False)
class Cost:
    """J for cases that share all but their backgrounds and values.

    Cases are ``(case, 1, ...)`` stacks, so that a case's bits do not depend on its batch.

    Attributes:
        leads: The times of the observations, from the first state.
        network: Observes the states at those times, laid end to end.
    """

    model: AdjointModel
    covariance: FactoredCovariance
    leads: Sequence[int]
    network: Network

    def evaluate(self, controls: Array, backgrounds: Array, values: Array) -> Evaluation:
        """Return J and its parts. It is infinite where the forecast blows up, or H has no value."""
        states = backgrounds + self.covariance.root(controls)
        path = self.model.integrate(states[:, 0], self.model.count_steps(self.leads))
        return self._along(path, controls, states, values)

    def with_gradient(self, controls: Array, backgrounds: Array, values: Array) -> tuple[Array, Array | None]:
        """Return J and, if it is finite, ∇J. A model may then serve both from one forecast."""
        states = backgrounds + self.covariance.root(controls)
        path, adjoint = self.model.integrate_with_adjoint(states[:, 0], self.model.count_steps(self.leads))
        total, _, paths, misfits = self._along(path, controls, states, values)
        if not np.isfinite(total).all():
            return total, None
        sensitivity = adjoint(self._forcings(paths, misfits))
        return total, controls - self.covariance.root_adjoint(sensitivity[:, None])

    def _along(self, path: Array, controls: Array, states: Array, values: Array) -> Evaluation:
        paths = path.swapaxes(0, 1).reshape(len(states), 1, -1)
        with np.errstate(all="ignore"):
            misfits = values - trial_values(self.network, paths)
            total = (controls**2).sum(axis=(1, 2)) + (self.network.errors.whiten(misfits) ** 2).sum(
                axis=(1, 2)
            )
        return Evaluation(np.where(total < np.inf, total / 2, np.inf), states, paths, misfits)

    def perturbed(self, states: Array, paths: Array, directions: Array) -> Array:
        """Return M δx for ``(direction, size)`` δx, as ``(case, direction, ...)`` laid end to end in time."""
        shape = (len(states), len(directions), -1)
        if isinstance(self.model, TangentModel):
            each = directions[None].repeat(len(states), axis=0)
            return self.model.tangent(states[:, 0], each, self.leads).transpose(1, 2, 0, 3).reshape(shape)
        moved = (states + _DIFFERENCE * directions).reshape(-1, states.shape[-1])
        forecasts = self.model.integrate(moved, self.model.count_steps(self.leads))
        return (forecasts.swapaxes(0, 1).reshape(shape) - paths) / _DIFFERENCE

    def observed(self, paths: Array, perturbations: Array) -> Array:
        """Return H δx for ``(case, direction, ...)`` perturbations of each case's forecasts."""
        operator = self.network.operator
        if not is_nonlinear(operator):
            return operator(perturbations)
        observed = np.zeros((*perturbations.shape[:2], len(self.network)))
        for case in np.flatnonzero(np.isfinite(paths).all(axis=(1, 2))):
            observed[case] = linearized(operator, paths[case, 0])(perturbations[case])
        return observed

    def gradient(self, controls: Array, states: Array, paths: Array, misfits: Array) -> Array:
        """Return ∇J = v − Uᵀ Mᵀ Hᵀ R⁻¹ (y − H M(x)), from what ``evaluate`` gave."""
        sensitivity = self.model.adjoint(states[:, 0], self._forcings(paths, misfits), self.leads)
        return controls - self.covariance.root_adjoint(sensitivity[:, None])

    def _forcings(self, paths: Array, misfits: Array) -> Array:
        """Return Hᵀ R⁻¹ (y − H M(x)) as ``(lead, case, size)``."""
        operator = self.network.operator
        weighted = self.network.errors.solve(misfits)
        if is_nonlinear(operator):
            cases = zip(paths[:, 0], weighted, strict=True)
            forcings = np.array([linearized(operator, path).adjoint(each) for path, each in cases])
        else:
            forcings = operator.adjoint(weighted)
        return forcings.reshape(len(paths), len(self.leads), -1).swapaxes(0, 1)


@dataclass(frozen=True)
class Minimizer:
    """How J is minimized.

    Attributes:
        solver: ``gauss_newton`` needs the tangent and a small state; ``lbfgs`` only the adjoint. A nonlinear
            operator can make J too steep for L-BFGS. So for a small state ``auto`` then takes Gauss–Newton
            steps even without a tangent, with the adjoint's gradient and a Hessian from finite differences.
        tolerance: Stop when the gradient's norm in v is below this. J's curvature is about 1 or more, so it
            bounds the distance to the minimum in standard deviations.
        max_iterations: Stop after so many in any case.
    """

    solver: Solver = "auto"
    tolerance: float = 0.01
    max_iterations: int = 100

    def __post_init__(self) -> None:
        require(tolerance=self.tolerance, above=0)
        require(max_iterations=self.max_iterations, least=0, whole=True)
        if self.solver not in get_args(Solver):
            raise InputError(f"'{self.solver}' is no solver. {suggest(self.solver, get_args(Solver))}")

    def uses_tangent(self, model: Model, controls: int) -> bool:
        if self.solver == "gauss_newton" and not isinstance(model, TangentModel):
            raise InputError("the solver gauss_newton needs the model's tangent: use lbfgs")
        small = isinstance(model, TangentModel) and controls <= SMALL
        return self.solver == "gauss_newton" or (self.solver == "auto" and small)

    def fit(self, cost: Cost, backgrounds: Array, values: Array) -> Fit:
        """Minimize for ``(case, size)`` backgrounds and ``(case, observation)`` values."""
        backgrounds = cost.model.check_states(backgrounds)[:, None]
        values = values[:, None]
        controls = cost.covariance.control_size
        is_steep = self.solver == "auto" and controls <= SMALL and is_nonlinear(cost.network.operator)
        batched = self.uses_tangent(cost.model, controls) or is_steep
        solve, size = (self._gauss_newton, _BATCH) if batched else (self._lbfgs, 1)
        fits = [
            solve(cost, backgrounds[n : n + size], values[n : n + size]) for n in range(0, len(values), size)
        ]
        if not fits:
            return Fit(backgrounds[:, 0], np.zeros(0, int), np.zeros(0, bool))
        return fits[0] if len(fits) == 1 else Fit(*map(np.concatenate, zip(*fits, strict=True)))

    def _gauss_newton(self, cost: Cost, backgrounds: Array, values: Array) -> Fit:
        """Written here because no library minimizes thousands of small problems side by side."""
        count = len(values)
        identity = np.eye(cost.covariance.control_size)
        directions = cost.covariance.root(identity)
        errors = cost.network.errors
        # With a nonlinear H, steps that merely lower J can swing from side to side of the minimum.
        required_share = SUFFICIENT_FALL if is_nonlinear(cost.network.operator) else 0.0
        fit = Fit(np.empty((count, backgrounds.shape[-1])), np.zeros(count, int), np.zeros(count, bool))
        active = np.arange(count)
        controls = np.zeros((count, 1, len(identity)))
        total, states, forecasts, misfits = cost.evaluate(controls, backgrounds, values)
        for iteration in range(self.max_iterations + 1):
            jacobian = errors.whiten(cost.observed(forecasts, cost.perturbed(states, forecasts, directions)))
            if isinstance(cost.model, TangentModel):
                descent: Array = errors.whiten(misfits) @ jacobian.swapaxes(1, 2) - controls
            else:
                descent = -cost.gradient(controls, states, forecasts, misfits)
            done = (descent**2).sum(axis=(1, 2)) < self.tolerance**2
            fit.states[active] = states[:, 0]
            fit.iterations[active] = iteration
            fit.converged[active] = done
            going = ~done & (total < np.inf)
            if iteration == self.max_iterations or not going.any():
                break
            if not going.all():
                active, controls, total, jacobian, descent, backgrounds, values = (
                    each[going] for each in (active, controls, total, jacobian, descent, backgrounds, values)
                )
            hessian = identity + jacobian @ jacobian.swapaxes(1, 2)
            step = np.linalg.solve(hessian, descent.swapaxes(1, 2)).swapaxes(1, 2)
            slope = (step * descent).sum(axis=(1, 2))
            wanted_fall = required_share * slope / 2
            for _ in range(40):
                trial, states, forecasts, misfits = cost.evaluate(controls + step, backgrounds, values)
                worse = trial > total * (1 + 1e-12) - wanted_fall
                if not worse.any():
                    break
                step[worse] /= 2
                wanted_fall[worse] /= 2
            controls = controls + step
            total = trial
        return fit

    def _lbfgs(self, cost: Cost, background: Array, values: Array) -> Fit:
        from scipy.optimize import minimize

        # L-BFGS-B backs away from a high value, but stops at an infinite one.
        ceiling = _HUGE

        def objective(vector: Array) -> tuple[float, Array]:
            nonlocal ceiling
            controls = vector[None, None]
            total, gradient = cost.with_gradient(controls, background, values)
            if gradient is None:
                return ceiling, vector
            if is_nonlinear(cost.network.operator):
                # The minimum may lie close to where H has no value, and from a huge one it backs too far.
                ceiling = min(ceiling, 2 * float(total[0]) + 1)
            return float(total[0]), gradient.ravel()

        size = cost.covariance.control_size
        options = {"maxiter": self.max_iterations, "gtol": self.tolerance / np.sqrt(size), "ftol": 0.0}
        found = minimize(objective, np.zeros(size), jac=True, method="L-BFGS-B", options=options)
        converged = found.fun < _HUGE and np.linalg.norm(found.jac) < self.tolerance
        state = background[0] + cost.covariance.root(found.x[None])
        return Fit(state, np.array([found.nit]), np.array([converged]))
