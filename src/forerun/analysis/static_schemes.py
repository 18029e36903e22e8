"""Schemes that cycle one state with a static covariance: 3D-Var and 4D-Var."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from numbers import Integral
from typing import ClassVar

import numpy as np

from forerun.analysis.cycling import Context, Observer, System
from forerun.analysis.kalman import kalman_increment
from forerun.analysis.outer_loops import LinearizingScheme, OuterLoops, hybrid_update
from forerun.analysis.solvers import Solver, exact
from forerun.analysis.variational import Cost, Minimizer, require_adjoint
from forerun.analysis.weak_constraint import Forced, ForcedTangent, WithErrors
from forerun.arrays import Array
from forerun.covariance.ensemble import Ensemble
from forerun.covariance.hybrid import HybridCovariance
from forerun.covariance.parameters import with_parameters
from forerun.covariance.seen import linearized_network, unseen
from forerun.covariance.static import FactoredCovariance
from forerun.errors import InputError, require
from forerun.models.base import TangentModel
from forerun.observing.networks import widened
from forerun.observing.observations import Network, ObservationSet
from forerun.observing.operators import is_nonlinear
from forerun.observing.windows import window_network


@dataclass(frozen=True)
class StaticScheme(LinearizingScheme):
    """A scheme whose background errors have the covariance ``static``."""

    static: FactoredCovariance

    has_control = True

    def background_variance(self, background: Ensemble, network: Network) -> Array:
        static = self.static.padded(background.states.shape[1])
        return static.variance(linearized_network(network, background.estimate))


@dataclass(frozen=True)
class ThreeDVar(StaticScheme):
    """3D-Var. Its minimum is the Kalman update with B, which ``outer_loops`` repeat for a nonlinear H."""

    solver: Solver = exact
    outer_loops: OuterLoops = field(default_factory=OuterLoops)

    def analyse(self, background: Ensemble, observations: ObservationSet, context: Context) -> Array:
        if not len(observations):
            return background.states
        innovation = observations.innovation(background.states)
        network = observations.network
        covariance = partial(HybridCovariance, static=self.static, perturbations=background.perturbations)
        if not is_nonlinear(network.operator):
            increments = kalman_increment(covariance(network), network, innovation, solver=self.solver)
            return background.states + increments
        update = hybrid_update(covariance, self.solver)
        minima = [
            self.outer_loops.minimize(state, own, observations, update)
            for state, own in zip(background.states, innovation, strict=True)
        ]
        context.diagnostics["converged"] = float(minima[0].converged)
        return np.array([each.state for each in minima])


@dataclass(frozen=True)
class FourDVar(StaticScheme):
    """4D-Var in a window that slides by one cycle. The analysis is the fitted trajectory's end.

    Estimated parameters are fitted with the first state. Their background is the last window's estimate, with
    their ``spread`` as its error, so ``static`` and ``model_error`` are for the model's own state.

    Attributes:
        window: The cycles from its start to its end. The background at its start is the last trajectory's.
        newest_only: Fit each observation once, when it is new, instead of in every window that holds it.
        model_error: Q. With it the model is a weak constraint: an error is fitted for each cycle too.
        error_correlation: That of those errors from one cycle to the next.
    """

    window: int = 4
    newest_only: bool = False
    minimizer: Minimizer = field(default_factory=Minimizer)
    model_error: FactoredCovariance | None = None
    error_correlation: float = 0.0

    fits_parameters = True
    diagnostics: ClassVar[Mapping[str, str]] = {
        "iterations": "iterations of the minimization",
        **LinearizingScheme.diagnostics,
    }
    products: ClassVar[Mapping[str, str]] = {
        "reanalysis": "fitted state at mid-window, which is half a window before this time"
    }

    def __post_init__(self) -> None:
        require(error_correlation=self.error_correlation, least=0, most=1)
        if not (isinstance(self.window, Integral) and self.window >= 1):
            raise InputError(
                f"the window must be at least one cycle, and a whole number, not {self.window!r}"
            )

    @property
    def history(self) -> int:
        return 0 if self.newest_only else self.window

    def analyse(self, background: Ensemble, observations: ObservationSet, context: Context) -> Array:
        system = context.system
        interval = context.system.interval
        memory = context.memory
        # The first windows are shorter: they start where the cycle did.
        start = memory.get("window_start", context.previous)
        length = int(memory.get("window_length", 1))
        own = require_adjoint(system.model)
        static = with_parameters(self.static, system.model)
        size = system.model.space.size
        models = [
            own.at(cycle * interval, system.seed, 0) for cycle in range(context.cycle - length, context.cycle)
        ]
        model = models[0]
        if self.model_error:
            model = (ForcedTangent if isinstance(own, TangentModel) else Forced)(models, interval // own.step)
            static = WithErrors(static, self.model_error.padded(size), length, self.error_correlation)
            start = np.pad(start, [(0, 0), (0, length * size)])
        ages = range(min(length, self.history, context.cycle - context.first - 1), 0, -1)
        arrived = {age: context.observer(context.cycle - age) for age in ages} | {0: observations}
        timed = [
            (lead, part)
            for age, each in arrived.items()
            for lag, part in _by_step(each, model.step)
            if (lead := (length - age) * interval - lag) >= 0
        ]
        leads, sets = zip(*timed, strict=True)
        networks = tuple(widened(each.network, size, model.space.size) for each in sets)
        cost = Cost(model, static, leads, window_network(networks, model.space.size))
        values = np.concatenate([each.values for each in sets])
        fit = self.minimizer.fit(cost, start, np.tile(values, (len(start), 1)))
        path = model.forecast(fit.states, range(0, length * interval + 1, interval))[..., :size]
        full = length == self.window
        memory["window_start"], memory["window_length"] = path[int(full)], np.array(length + (not full))
        context.diagnostics.update(iterations=float(fit.iterations[0]), converged=float(fit.converged[0]))
        middle = length - self.window // 2
        context.products["reanalysis"] = path[middle, 0] if middle >= 0 else np.full(size, np.nan)
        return np.ascontiguousarray(path[-1])


def _by_step(observations: ObservationSet, step: int) -> list[tuple[int, ObservationSet]]:
    """Return observations by the model's step that is nearest to their time, the oldest first."""
    network = observations.network
    plain = unseen(observations)
    if not len(network) or "lag" not in network.labels:
        return [(0, plain)]
    lags = np.rint(network.labels["lag"] / step).astype(int) * step
    return [(int(lag), plain.select(lags == lag)) for lag in np.unique(lags)[::-1]]


def background_errors(
    system_for: Callable[[Array], System],
    observer: Observer,
    truths: Array,
    climate: Array,
    *,
    initial_error: float,
    passes: int,
    burn_in: int,
) -> Array:
    """Return the ``(cycle, size)`` errors after ``burn_in`` cycles up to cycle 0, to estimate B from.

    Each pass cycles the system that ``system_for`` makes of the last pass's errors, and the first takes the
    climate's anomalies, scaled to the first states' error. ``truths`` start with that of the first states.
    """
    errors = initial_error * (climate - climate.mean(axis=0))
    for _ in range(passes):
        system = system_for(errors)
        cycles = system.run(system.start(1 - len(truths), truths[0], climate, 1, initial_error), observer, 0)
        errors = (np.array([cycle.background.estimate for cycle in cycles]) - truths[1:])[burn_in:]
    return np.asarray(errors)
