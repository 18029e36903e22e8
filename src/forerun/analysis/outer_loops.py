"""Outer loops: Gauss–Newton steps that take a Kalman update to the minimum for a nonlinear operator h.

    J(x) = ½ (x − x_b)ᵀ P⁻¹ (x − x_b) + ½ (y − h(x))ᵀ R⁻¹ (y − h(x))

Each loop linearizes h at the latest x, as H, and finds the minimum of that quadratic cost:

    x* = x_b + P Hᵀ w,    w = (H P Hᵀ + R)⁻¹ (y − h(x) + H (x − x_b))

This is the incremental form of Courtier et al. (1994), solved over the observations. Since P⁻¹ (x* − x_b) is
Hᵀ w, the cost is known without an inverse of P. A step toward x* is halved until it lowers the true cost.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from forerun.analysis.cycling import Context, Scheme
from forerun.analysis.kalman import kalman_weights
from forerun.analysis.solvers import Solver
from forerun.arrays import Array
from forerun.covariance.base import Covariance
from forerun.covariance.ensemble import Ensemble
from forerun.covariance.hybrid import HybridCovariance
from forerun.covariance.seen import Seen, linearized_network, unseen
from forerun.errors import require
from forerun.observing.observations import Network, ObservationSet
from forerun.observing.operators import require_derivative
from forerun.observing.report_operator import trying_states

# A step must bring this share of the fall that the linearization predicts. Asking for any fall at all would
# let the steps swing from side to side of the minimum.
SUFFICIENT_FALL = 0.25
_MOST_HALVINGS = 30

Update = Callable[[Network, Array], tuple[Array, Array]]
"""Takes a linear network and an innovation d, and returns w = (H P Hᵀ + R)⁻¹ d and P Hᵀ w."""


class Minimum(NamedTuple):
    """The ``(size,)`` state at which the outer loops ended, and whether it is the minimum."""

    state: Array
    converged: bool


def trial_values(network: Network, states: Array) -> Array:
    """Return h(x) for states that a minimization tries. Where a user's function has none, they are NaN."""
    with trying_states():
        return network.operator(states)


@dataclass(frozen=True)
class OuterLoops:
    """How 3D-Var and the hybrids minimize their cost if the operator is not linear.

    Attributes:
        max_loops: Stop after so many in any case.
        tolerance: Stop when a step is shorter than this, in standard deviations of the analysis's error.
    """

    max_loops: int = 50
    tolerance: float = 0.01

    def __post_init__(self) -> None:
        require(max_loops=self.max_loops, least=1, whole=True)
        require(tolerance=self.tolerance, above=0)

    def minimize(
        self, background: Array, innovation: Array, observations: ObservationSet, update: Update
    ) -> Minimum:
        """Minimize J from a ``(size,)`` background.

        The background's ``innovation`` is given, since it may be of a perturbed or an earlier observation.
        What sets it apart from y − h(x_b) stays the same in all loops.
        """
        network = observations.network
        plain = unseen(observations).network
        whiten = network.errors.whiten
        values = innovation + plain.operator(background)
        increment = np.zeros(len(background))
        pull = np.zeros(len(background))  # P⁻¹ times the increment
        misfit = innovation
        for _ in range(self.max_loops):
            linear = linearized_network(network, background + increment)
            tangent = linear.operator.own if isinstance(linear.operator, Seen) else linear.operator
            weights, target = update(linear, misfit + tangent(increment))
            step = target - increment
            pull_step = tangent.adjoint(weights) - pull
            change = tangent(step)
            # The step's squared length, as measured by the Hessian P⁻¹ + Hᵀ R⁻¹ H.
            length = max(float(pull_step @ step), 0.0) + float(np.sum(whiten(change) ** 2))
            is_short = length < self.tolerance**2
            for share in 0.5 ** np.arange(_MOST_HALVINGS):
                trial = values - trial_values(plain, background + increment + share * step)
                predicted_fall = share * (1 - share / 2) * length
                with np.errstate(all="ignore"):
                    excess = np.sum(whiten(trial) ** 2 - whiten(misfit - share * change) ** 2) / 2
                if predicted_fall - excess >= SUFFICIENT_FALL * predicted_fall:
                    break
                if is_short:
                    return Minimum(background + increment, True)
            else:
                break
            increment = increment + share * step
            pull = pull + share * pull_step
            misfit = trial
            if is_short:
                return Minimum(background + increment, True)
        return Minimum(background + increment, False)


def kalman_update(covariance: Covariance) -> Update:
    """Return the update with a covariance."""

    def update(network: Network, innovation: Array) -> tuple[Array, Array]:
        weights = kalman_weights(covariance, network, innovation)
        return weights, covariance.spread(network, weights)

    return update


def hybrid_update(covariance: Callable[[Network], HybridCovariance], solver: Solver) -> Update:
    """Return the update of one state, whose covariance a function gives for each network."""

    def update(network: Network, innovation: Array) -> tuple[Array, Array]:
        own = covariance(network)
        weights = solver(own, innovation[None])
        return weights[0], own.spread(network, weights)[0]

    return update


class LinearizingScheme(Scheme):
    """A scheme that needs the operator's derivative, and records whether its minimization converged."""

    diagnostics: ClassVar[Mapping[str, str]] = {"converged": "1 if the minimization converged"}

    def check(self, network: Network, members: int) -> None:
        super().check(network, members)
        require_derivative(network.operator)

    def forecasted(self, states: Array, context: Context) -> Ensemble:
        context.diagnostics["converged"] = 1.0  # as it stays if the operator is linear
        return super().forecasted(states, context)
