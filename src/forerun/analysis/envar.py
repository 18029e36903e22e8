"""Hybrid 4DEnVar (Buehner et al. 2013): 4D-Var's window, with the members' trajectories for its adjoint."""

from dataclasses import dataclass

import numpy as np

from forerun.analysis.cycling import Context
from forerun.analysis.filters import local_transforms, whitened
from forerun.analysis.kalman import kalman_weights
from forerun.analysis.smoother import Smoother
from forerun.arrays import Array
from forerun.covariance.base import Blend, Covariance
from forerun.covariance.ensemble import Ensemble
from forerun.covariance.localization import Localization
from forerun.covariance.sample import SampleCovariance
from forerun.covariance.seen import Seen, unseen
from forerun.covariance.static import FactoredCovariance
from forerun.errors import InputError
from forerun.observing.observations import Network, ObservationSet
from forerun.observing.windows import joined_network


@dataclass(frozen=True, kw_only=True)
class EnVar(Smoother):
    """One analysis at the end of each window, with P(t, t′) = w ρ ∘ X(t) X(t′)ᵀ/(K − 1) + (1 − w) B.

    The windows lie end to end, and within one the members run on. The cost is quadratic, so its minimum is
    the Kalman update. The perturbations are the LETKF's, from the same observations.
    """

    static: FactoredCovariance | None = None
    ensemble_weight: float = 1.0
    localization: Localization | None = None

    carries_sensitivity = False  # Within a window it leaves the members as they are.

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ensemble_weight < 1 and self.static is None:
            raise InputError("an ensemble_weight below 1 needs a static covariance to blend with")

    @property
    def history(self) -> int:
        return self.window - 1

    def check(self, network: Network, members: int) -> None:
        super().check(network, members)
        _ = network.linear

    def background_variance(self, background: Ensemble, network: Network) -> Array:
        own = super().background_variance(background, network)
        weight = self.ensemble_weight
        return weight * own + (1 - weight) * self.static.variance(network) if self.static else own

    def _covariance(self, prior: Ensemble, target: Ensemble) -> Covariance:
        sample = SampleCovariance(prior.perturbations, prior.divisor, target.perturbations, self.localization)
        static = [(1 - self.ensemble_weight, self.static)] if self.static else []
        return Blend([(self.ensemble_weight, sample), *static])

    def update(self, prior: Ensemble, observations: ObservationSet, context: Context) -> Array:
        network = observations.network
        targets = [*map(Ensemble, context.memory["path"][:-1]), prior]
        weights = kalman_weights(
            self._covariance(prior, prior), network, observations.innovation(prior.estimate)
        )
        means = [each.estimate + self._covariance(prior, each).spread(network, weights) for each in targets]
        context.memory["smoothed"] = np.array(means)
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
            network = Seen(network.operator, True, background, Ensemble(memory.pop("seen"))).on(network)
            memory["smoothed"] = memory["path"].mean(axis=1)
            states = super().analyse(
                background, ObservationSet(np.concatenate([each.values for each in sets]), network), context
            )
            del memory["path"]
        unknown = np.full(states.shape[1], np.nan)
        context.products["reanalysis"] = memory["smoothed"][phase] if "smoothed" in memory else unknown
        return states
