"""An ensemble's covariance, scaled to the recent innovations and filled out (Etherton 2007, eqs. 3, 6, 9)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from forerun.arrays import Array
from forerun.covariance.base import Blend, Covariance
from forerun.covariance.ensemble import Ensemble
from forerun.covariance.localization import Localization
from forerun.covariance.sample import SampleCovariance
from forerun.errors import InputError, require
from forerun.observing.observations import Network, ObservationSet

# Where Q alone explains the innovations, the ensemble keeps this share of their variance.
_FLOOR = 0.05


def _weights(network: Network) -> Array | float:
    """Return each observation's weight in a trace. Where units may differ, it is 1/R."""
    return 1 / network.errors.variance if "variable" in network.labels else 1.0


def _trace(covariance: Covariance, network: Network) -> float:
    return float(np.sum(_weights(network) * covariance.observed(network).diagonal()))


class Traces(NamedTuple):
    """One cycle's dᵀd, tr H F Hᵀ, tr R and number of observations. See ``_weights``."""

    innovation: float
    ensemble: float
    observation: float
    observations: float

    @classmethod
    def of(cls, prior: Ensemble, observations: ObservationSet) -> "Traces":
        seen = Ensemble(observations.network.operator(prior.states), prior.has_control)
        weights = _weights(observations.network)
        return cls(
            float(np.sum(weights * (observations.values - seen.estimate) ** 2)),
            float(np.sum(weights * seen.perturbations**2) / seen.divisor),
            float(np.sum(weights * observations.network.errors.variance)),
            len(observations),
        )


@dataclass(frozen=True)
class RescaledCovariance:
    """A recipe for P = w γ ρ∘F + (1 − w) b B + Q.

    γ makes tr H(γF + Q)Hᵀ + tr R equal dᵀd over the recent cycles, and b gives B the trace of γF.

    Attributes:
        ensemble_weight: w. At 1 the covariance is the ensemble's alone.
        static: B, needed below a weight of 1.
        taper: ρ.
        window: The number of cycles, the present one included, that set γ.
    """

    ensemble_weight: float = 1.0
    static: Covariance | None = None
    taper: Localization | None = None
    window: int = 5

    def __post_init__(self) -> None:
        require(ensemble_weight=self.ensemble_weight, least=0, most=1)
        require(window=self.window, least=1, whole=True)
        if self.ensemble_weight < 1 and self.static is None:
            raise InputError("an ensemble_weight below 1 needs a static covariance to blend with")

    def scale(self, history: Sequence[Traces], explained: float = 0.0) -> float:
        """Return γ. ``explained`` is the mean of Q's diagonal, weighted as the traces are."""
        recent = Traces(*np.sum(history[-self.window :], axis=0))
        if not (recent.ensemble > 0 and history[-1].ensemble > 0):
            raise InputError(
                "the ensemble has no spread at the observations: start it from differing members"
            )
        unexplained = recent.innovation - recent.observation - explained * recent.observations
        return max(unexplained, _FLOOR * recent.innovation) / recent.ensemble

    def build(
        self,
        prior: Ensemble,
        network: Network,
        history: Sequence[Traces],
        *,
        target: Ensemble | None = None,
        model_error: Covariance | None = None,
    ) -> Covariance:
        """Return the covariance for the present cycle, whose traces end ``history``.

        Args:
            prior: The ensemble at the time of the observations.
            network: The present observations.
            history: Oldest first.
            target: The same members at the time to update, for a covariance across two times.
            model_error: Q, across the same times.
        """
        terms: list[tuple[float, Covariance]] = [] if model_error is None else [(1.0, model_error)]
        scale = self.scale(history, sum(_trace(each, network) for _, each in terms) / len(network))
        later = None if target is None else target.perturbations
        sample = SampleCovariance(prior.perturbations, prior.divisor, later, self.taper)
        terms.append((self.ensemble_weight * scale, sample))
        if self.static is not None and self.ensemble_weight < 1:
            if target is not None:
                raise InputError("a static covariance holds at one time, and cannot update a later forecast")
            match = scale * history[-1].ensemble / _trace(self.static, network)
            terms.append(((1 - self.ensemble_weight) * match, self.static))
        return Blend(terms)
