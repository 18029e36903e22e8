"""The iterative ensemble Kalman smoother (Sakov et al. 2012; Bocquet and Sakov 2014)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np

from forerun.analysis.cycling import Context, Restart
from forerun.analysis.filters import whitened
from forerun.analysis.finite_size import finite_size
from forerun.analysis.smoother import Smoother
from forerun.analysis.transform import Weights
from forerun.arrays import Array
from forerun.covariance.ensemble import Ensemble
from forerun.errors import InputError, require
from forerun.observing.observations import ObservationSet


@dataclass(frozen=True, kw_only=True)
class IterativeSmoother(Smoother):
    """Fit the members at the window's start to the newest observations by Gauss–Newton steps.

    Each step runs the members through the window again, and is an ETKF with the sensitivities that they show.
    So it needs no adjoint.

    Attributes:
        tolerance: Stop once a step moves the mean by fewer of the prior's standard deviations.
        confidence: If given, infer the inflation as the finite-size filter does.
    """

    max_iterations: int = 10
    tolerance: float = 0.01
    confidence: float | None = None

    carries_sensitivity = False  # Its analyses are forecasts from the window's start.
    diagnostics: ClassVar[Mapping[str, str]] = {**Smoother.diagnostics, "iterations": "Gauss–Newton steps"}

    def __post_init__(self) -> None:
        super().__post_init__()
        require(max_iterations=self.max_iterations, least=1, whole=True)
        require(tolerance=self.tolerance, least=0)
        require(confidence=self.confidence, above=0)
        if self.inflation == "adaptive":
            raise InputError("the iterative smoother infers its inflation by a 'confidence', such as 1")
        if self.additive_inflation is not None:
            raise InputError(
                "the iterative smoother fits trajectories without model error, and takes no "
                "additive_inflation: use inflation, or the scheme enks"
            )

    def update(self, prior: Ensemble, observations: ObservationSet, context: Context) -> Array:
        """Return the members at the window's start. ``prior`` is their forecast."""
        (start, length) = self._window(context)
        system = context.system
        inflation = partial(finite_size, float(self.confidence)) if self.confidence else None
        seen, innovation = whitened(prior, observations)
        mean: Array = np.zeros(len(seen))
        for iteration in range(1, self.max_iterations + 1):
            weights = Weights.of(seen, innovation + mean @ seen, prior.divisor, inflation)
            states = weights.members(start)
            change = weights.mean - mean
            mean = weights.mean
            if iteration == self.max_iterations or prior.divisor * (change @ change) < self.tolerance**2:
                break
            seen, innovation = whitened(
                *system.revisit(Restart(context.cycle - length, states), length, observations)
            )
            seen = weights.transform.function(1 / weights.scales) @ seen  # as the prior's perturbations would
        context.diagnostics["iterations"] = iteration
        return states

    def _window(self, context: Context) -> tuple[Ensemble, int]:
        """Return the members at the window's start, and its length. The first windows are shorter."""
        start = Ensemble(context.memory.get("window_start", context.previous))
        return start, min(self.window, context.cycle - context.first)

    def analyse(self, background: Ensemble, observations: ObservationSet, context: Context) -> Array:
        (start, length) = self._window(context)
        system = context.system
        context.diagnostics.update(inflation=1.0, iterations=0)
        fitted = Ensemble(self.update(background, observations, context)) if len(observations) else None
        states = system.model.settle(self.widened(start, fitted, context)) if fitted else start.states
        leads = sorted({system.interval, length * system.interval})
        path = system.forecast(Restart(context.cycle - length, states), leads)
        full = length == self.window
        context.memory["window_start"] = path[0] if full else states
        context.products["reanalysis"] = states.mean(axis=0) if full else np.full(states.shape[1], np.nan)
        return np.asarray(path[-1])

    def described_products(self) -> Mapping[str, str]:
        return self.products
