"""A control analysed with a blended covariance, and ETKF perturbations round it (Etherton 2007)."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from forerun.analysis.cycling import Context
from forerun.analysis.estimate import update_estimate
from forerun.analysis.outer_loops import LinearizingScheme, OuterLoops, kalman_update
from forerun.analysis.transform import Transform
from forerun.arrays import Array
from forerun.covariance.base import Covariance
from forerun.covariance.ensemble import Ensemble
from forerun.covariance.rescaling import RescaledCovariance, Traces
from forerun.covariance.seen import linearized_network
from forerun.errors import InputError
from forerun.observing.observations import Network, ObservationSet
from forerun.observing.operators import is_nonlinear


@dataclass(frozen=True)
class EtkfHybrid(LinearizingScheme):
    """The first state is the control; the others are the control plus Π X C (Γ + I)^(−1/2) Cᵀ.

    A few members cannot span the errors, so the transform shrinks them far too much, and Π restores them. It
    follows the innovations, Πᵢ = Πᵢ₋₁ α^(1/2n) with α = (dᵀR⁻¹d − p) / ΣΓ, which smooths over the n cycles
    of the covariance's window. The first Π leaves the perturbations half their variance.

    With a static part and an operator that is not linear, ``outer_loops`` find the control's analysis.
    """

    covariance: RescaledCovariance
    model_error: Covariance | None = None
    outer_loops: OuterLoops = field(default_factory=OuterLoops)

    has_control = True
    diagnostics: ClassVar[Mapping[str, str]] = {
        "inflation": "factor on the perturbations",
        **LinearizingScheme.diagnostics,
    }

    def check(self, network: Network, members: int) -> None:
        if self.covariance.ensemble_weight < 1:
            super().check(network, members)
        if members < 2 or (members > len(network) and "lag" not in network.labels):
            raise InputError(
                f"etkf_hybrid needs from 2 members up to as many as observations ({len(network)}), not "
                f"{members}: its inflation would blow up the directions that none of them constrains. Take "
                "fewer members, or the scheme letkf or hybrid"
            )

    def _control(
        self, background: Ensemble, observations: ObservationSet, history: list[Traces], context: Context
    ) -> Array:
        recipe = self.covariance
        if recipe.ensemble_weight == 1 or not is_nonlinear(observations.network.operator):
            return update_estimate(recipe, background, observations, history, model_error=self.model_error)
        first = background.estimate
        # The scales are set once, at the background, so that all loops minimize the same cost.
        network = linearized_network(observations.network, first)
        update = kalman_update(recipe.build(background, network, history, model_error=self.model_error))
        minimum = self.outer_loops.minimize(first, observations.innovation(first), observations, update)
        context.diagnostics["converged"] = float(minimum.converged)
        return minimum.state

    def analyse(self, background: Ensemble, observations: ObservationSet, context: Context) -> Array:
        memory = context.memory
        window = self.covariance.window
        context.diagnostics["inflation"] = 1.0
        if not len(observations):
            return background.states
        history = [*(Traces(*row) for row in memory.get("traces", ())), Traces.of(background, observations)]
        memory["traces"] = np.array(history[-window:])
        control = self._control(background, observations, history, context)

        network = observations.network
        centred = Ensemble(background.members).perturbations
        mixed = "variable" in network.labels or not getattr(network.operator, "linear", False)
        seen = (
            Ensemble(network.operator(background.states)[1:]).perturbations
            if mixed
            else network.operator(centred)
        )
        transform = Transform.of(network.errors.whiten(seen) / np.sqrt(len(centred) - 1))
        perturbations = transform.symmetric_root() @ centred
        if "inflation" in memory:
            misfit = np.sum(network.errors.whiten(observations.innovation(background.estimate)) ** 2)
            ratio = np.clip((misfit - len(network)) / transform.values.sum(), 0.1, 10.0)
            inflation = memory["inflation"] * ratio ** (0.5 / window)
        elif mixed:  # a sum over the state would add up unlike units
            inflation = np.sqrt(
                0.5 * transform.values.sum() / np.sum(transform.values / (transform.values + 1))
            )
        else:
            inflation = np.sqrt(0.5 * np.sum(centred**2) / np.sum(perturbations**2))
        memory["inflation"] = np.asarray(inflation)
        context.diagnostics["inflation"] = float(inflation)
        if len(network) < len(centred) - 1:  # a cycle with few reports must not inflate what they do not see
            factors = np.minimum(inflation / np.sqrt(transform.values + 1), 1)
            return np.vstack([control, control + transform.function(factors) @ centred])
        return np.vstack([control, control + inflation * perturbations])
