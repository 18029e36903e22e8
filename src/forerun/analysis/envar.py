"""Hybrid 4DEnVar (Buehner et al. 2013): 4D-Var's window, with the members' trajectories for its adjoint."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from forerun.analysis.cycling import Context
from forerun.analysis.filters import FACTORS, local_transforms, whitened
from forerun.analysis.kalman import kalman_weights
from forerun.analysis.outer_loops import LinearizingScheme, OuterLoops, kalman_update
from forerun.analysis.smoother import Smoother
from forerun.arrays import Array
from forerun.covariance.base import Blend, Covariance
from forerun.covariance.ensemble import Ensemble
from forerun.covariance.localization import Localization
from forerun.covariance.sample import SampleCovariance
from forerun.covariance.seen import Seen, linearized_network, unseen
from forerun.covariance.static import FactoredCovariance
from forerun.errors import InputError
from forerun.observing.observations import Network, ObservationSet
from forerun.observing.operators import is_nonlinear
from forerun.observing.windows import joined_network, over_trajectory


@dataclass(frozen=True, eq=False)
class _AtAllTimes(FactoredCovariance):
    """B for a trajectory, whose error is the same at each of its times."""

    static: FactoredCovariance
    times: int

    @property
    def control_size(self) -> int:
        return self.static.control_size

    def root(self, controls: Array) -> Array:
        return np.tile(self.static.root(controls), self.times)

    def root_adjoint(self, states: Array) -> Array:
        return self.static.root_adjoint(states.reshape(*states.shape[:-1], self.times, -1).sum(axis=-2))


@dataclass(frozen=True, eq=False)
class _AcrossTimes:
    """The covariance of a trajectory, from its covariances with each of its times."""

    times: Sequence[Covariance]

    def observed(self, network: Network) -> Array:
        return self.times[0].observed(network)

    def spread(self, network: Network, weights: Array) -> Array:
        return np.concatenate([each.spread(network, weights) for each in self.times], axis=-1)


@dataclass(frozen=True, kw_only=True)
class EnVar(LinearizingScheme, Smoother):
    """One analysis at the end of each window, with P(t, t′) = w ρ ∘ X(t) X(t′)ᵀ/(K − 1) + (1 − w) B.

    The windows lie end to end, and within one the members run on. With a linear operator the cost is
    quadratic, so its minimum is the Kalman update. With another, ``outer_loops`` linearize the operator along
    the window's latest estimate. The perturbations are the LETKF's, from the same observations.
    """

    static: FactoredCovariance | None = None
    ensemble_weight: float = 1.0
    localization: Localization | None = None
    outer_loops: OuterLoops = field(default_factory=OuterLoops)

    diagnostics: ClassVar[Mapping[str, str]] = {**Smoother.diagnostics, **LinearizingScheme.diagnostics}
    carries_sensitivity = False  # Within a window it leaves the members as they are.

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ensemble_weight < 1 and self.static is None:
            raise InputError("an ensemble_weight below 1 needs a static covariance to blend with")

    @property
    def history(self) -> int:
        return self.window - 1

    def background_variance(self, background: Ensemble, network: Network) -> Array:
        own = super().background_variance(background, network)
        weight = self.ensemble_weight
        if self.static is None:
            return own
        static = self.static.variance(linearized_network(network, background.estimate))
        return weight * own + (1 - weight) * static

    def _covariance(self, prior: Ensemble, target: Ensemble) -> Covariance:
        sample = SampleCovariance(prior.perturbations, prior.divisor, target.perturbations, self.localization)
        static = [(1 - self.ensemble_weight, self.static)] if self.static else []
        return Blend([(self.ensemble_weight, sample), *static])

    def _linear_means(self, prior: Ensemble, observations: ObservationSet, context: Context) -> Array:
        """Return the ``(time, size)`` analysis of the window."""
        network = observations.network
        targets = [*map(Ensemble, context.memory["path"][:-1]), prior]
        weights = kalman_weights(
            self._covariance(prior, prior), network, observations.innovation(prior.estimate)
        )
        return np.array(
            [each.estimate + self._covariance(prior, each).spread(network, weights) for each in targets]
        )

    def _nonlinear_means(self, observations: ObservationSet, context: Context) -> Array:
        """Return the same by outer loops, whose state is the window's times laid end to end."""
        seen = observations.network.operator
        assert isinstance(seen, Seen)
        path = context.memory["path"]
        operator = over_trajectory(seen.own)
        members = Ensemble(np.hstack(list(path)))
        # What the members showed at the reports' own times, less what they show at the analyses' times.
        earlier = seen.values.estimate - operator(members.states).mean(axis=0)
        innovation = observations.values - operator(members.estimate) - earlier

        factors = context.products[FACTORS] if self.inflation == "adaptive" else np.ones(path.shape[-1])
        members = Ensemble(members.estimate + np.tile(factors, len(path)) * members.perturbations)
        samples = [
            SampleCovariance(members.perturbations, members.divisor, target, self.localization)
            for target in np.hsplit(members.perturbations, len(path))
        ]
        terms: list[tuple[float, Covariance]] = [(self.ensemble_weight, _AcrossTimes(samples))]
        if self.static:
            terms.append((1 - self.ensemble_weight, _AtAllTimes(self.static, len(path))))

        network = replace(observations.network, operator=operator, origin=None)
        network = Seen(operator, False, members, seen.values).on(network)
        minimum = self.outer_loops.minimize(
            members.estimate, innovation, replace(observations, network=network), kalman_update(Blend(terms))
        )
        context.diagnostics["converged"] = float(minimum.converged)
        return minimum.state.reshape(len(path), -1)

    def update(self, prior: Ensemble, observations: ObservationSet, context: Context) -> Array:
        network = observations.network
        if is_nonlinear(network.operator):
            means = self._nonlinear_means(observations, context)
        else:
            means = self._linear_means(prior, observations, context)
        context.memory["smoothed"] = means
        members = local_transforms(prior, *whitened(prior, observations), network, self.localization)
        return np.asarray(means[-1] + Ensemble(members).perturbations)

    def analyse(self, background: Ensemble, observations: ObservationSet, context: Context) -> Array:
        memory = context.memory
        states = background.states
        memory["path"] = np.concatenate([memory.get("path", np.empty((0, *states.shape))), states[None]])
        memory["seen"] = np.hstack([memory.get("seen", states[:, :0]), observations.network.operator(states)])
        if phase := len(memory["path"]) % self.window:
            states = super().analyse(
                background, observations.select(np.zeros(len(observations), bool)), context
            )
        else:
            sets = [
                *map(context.observer, range(context.cycle - self.history, context.cycle)),
                unseen(observations),
            ]
            network = joined_network(tuple(each.network for each in sets), states.shape[1])
            is_linear = not is_nonlinear(network.operator)
            network = Seen(network.operator, is_linear, background, Ensemble(memory.pop("seen"))).on(network)
            memory["smoothed"] = memory["path"].mean(axis=1)
            states = super().analyse(
                background, ObservationSet(np.concatenate([each.values for each in sets]), network), context
            )
            del memory["path"]
        unknown = np.full(states.shape[1], np.nan)
        context.products["reanalysis"] = memory["smoothed"][phase] if "smoothed" in memory else unknown
        return states
