"""The standard ensemble Kalman filters."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from forerun.analysis.cycling import Context, Scheme
from forerun.analysis.kalman import kalman_increment
from forerun.analysis.serial_kernel import serial_update
from forerun.analysis.solvers import Solver, exact
from forerun.analysis.transform import Transform
from forerun.arrays import Array, Indices
from forerun.covariance import inflation
from forerun.covariance.ensemble import Ensemble
from forerun.covariance.hybrid import HybridCovariance
from forerun.covariance.localization import Localization
from forerun.covariance.sample import SampleCovariance
from forerun.covariance.static import StaticCovariance
from forerun.errors import InputError
from forerun.observing.observations import Network, ObservationSet

_BATCH_VALUES = 2**22


@dataclass(frozen=True, kw_only=True)
class EnsembleFilter(Scheme):
    """What the filters share: the care of the spread before and after the update.

    Attributes:
        inflation: A factor on the analysis perturbations; or ``adaptive``, a factor on the prior's that
            follows the innovations.
        adaptive_cycles: The memory of the adaptive factor.
        relax_to_perturbations: The weight that the prior's perturbations keep.
        relax_to_spread: The weight that the prior's spread keeps.
        rotate: Mix the members by a random rotation.
    """

    inflation: float | Literal["adaptive"] = 1.0
    adaptive_cycles: int = 200
    relax_to_perturbations: float = 0.0
    relax_to_spread: float = 0.0
    rotate: bool = False

    diagnostics: ClassVar[Mapping[str, str]] = {"inflation": "factor on the perturbations"}

    def __post_init__(self) -> None:
        if self.inflation != "adaptive" and (isinstance(self.inflation, str) or not self.inflation > 0):
            raise InputError(f"inflation must be a factor above zero or 'adaptive', not {self.inflation!r}")

    @abstractmethod
    def update(self, prior: Ensemble, observations: ObservationSet, context: Context) -> Array:
        """Return the ``(member, size)`` posterior for at least one observation."""

    def analyse(self, background: Ensemble, observations: ObservationSet, context: Context) -> Array:
        prior, noted = background, context.diagnostics
        noted["inflation"] = 1.0
        if (prior.states[-1] == prior.states[0]).all() and (prior.states == prior.states[0]).all():
            raise InputError("the ensemble has no spread: a filter needs two or more members that differ")
        if not len(observations):
            return prior.states
        if self.inflation == "adaptive" and noted["expected_variance"] > 1:
            excess, predicted = (
                len(observations) * (noted[f"{n}_variance"] - 1) for n in ("innovation", "expected")
            )
            averages = context.memory.get("innovations")
            context.memory["innovations"], factor = inflation.adapt(
                averages, excess, predicted, self.adaptive_cycles
            )
            prior, noted["inflation"] = Ensemble(prior.estimate + factor * prior.perturbations), factor
        posterior = Ensemble(self.update(prior, observations, context))
        spread = posterior.perturbations
        if self.relax_to_perturbations:
            spread = inflation.relax_to_perturbations(
                prior.perturbations, spread, self.relax_to_perturbations
            )
        if self.relax_to_spread:
            spread = inflation.relax_to_spread(prior.perturbations, spread, self.relax_to_spread)
        if self.inflation != "adaptive":
            spread, noted["inflation"] = self.inflation * spread, self.inflation
        if self.rotate:
            spread = inflation.random_rotation(len(spread), context.generator("rotation")) @ spread
        return posterior.estimate + spread


def perturbed_innovations(prior: Ensemble, observations: ObservationSet, context: Context) -> Array:
    """Return each member's innovation from its own copy of the observations. The added errors sum to zero."""
    noise = Ensemble(observations.network.draw_errors(context.generator("perturbations"), len(prior.states)))
    return observations.innovation(prior.states) + noise.perturbations


def _whitened(prior: Ensemble, observations: ObservationSet) -> tuple[Array, Array]:
    """Return R^(−1/2) H X and R^(−1/2) d."""
    network = observations.network
    seen, innovation = network.operator(prior.perturbations), observations.innovation(prior.estimate)
    return network.errors.whiten(seen), network.errors.whiten(innovation)


@dataclass(frozen=True, kw_only=True)
class Enkf(EnsembleFilter):
    """The stochastic filter: each member assimilates perturbed observations (Burgers et al. 1998)."""

    localization: Localization | None = None

    def update(self, prior: Ensemble, observations: ObservationSet, context: Context) -> Array:
        covariance = SampleCovariance(prior.perturbations, prior.divisor, taper=self.localization)
        innovations = perturbed_innovations(prior, observations, context)
        return prior.states + kalman_increment(covariance, observations.network, innovations)


@dataclass(frozen=True, kw_only=True)
class Hybrid(EnsembleFilter):
    """The stochastic filter with a ``HybridCovariance`` (Hamill and Snyder 2000)."""

    static: StaticCovariance
    ensemble_weight: float
    localization: Localization | None = None
    leave_one_out: bool = True
    solver: Solver = exact

    def background_variance(self, background: Ensemble, network: Network) -> Array:
        own, weight = super().background_variance(background, network), self.ensemble_weight
        return weight * own + (1 - weight) * self.static.variance(network)

    def update(self, prior: Ensemble, observations: ObservationSet, context: Context) -> Array:
        network = observations.network
        covariance = HybridCovariance(
            network,
            self.static,
            prior.perturbations,
            self.ensemble_weight,
            self.localization,
            self.leave_one_out,
        )
        innovations = perturbed_innovations(prior, observations, context)
        return prior.states + kalman_increment(covariance, network, innovations, solver=self.solver)


@dataclass(frozen=True, kw_only=True)
class Etkf(EnsembleFilter):
    """The ensemble transform filter (Bishop et al. 2001), with the symmetric root."""

    def update(self, prior: Ensemble, observations: ObservationSet, context: Context) -> Array:
        seen, innovation = _whitened(prior, observations)
        transform = Transform.of(seen / np.sqrt(prior.divisor))
        return prior.estimate + transform.weights(seen @ innovation / prior.divisor) @ prior.perturbations


@dataclass(frozen=True, kw_only=True)
class Letkf(Etkf):
    """An ETKF for each place, in which R⁻¹ is tapered with the distance (Hunt et al. 2007)."""

    localization: Localization | None = None

    def update(self, prior: Ensemble, observations: ObservationSet, context: Context) -> Array:
        if self.localization is None:
            return super().update(prior, observations, context)
        seen, innovation = _whitened(prior, observations)
        factors, scaled = self.localization.factors(observations.network), seen / prior.divisor
        posterior, members = np.empty_like(prior.states), len(seen)
        size = max(1, _BATCH_VALUES // (members * max(members, len(observations))))
        for places, elements in self.localization.columns(size):
            tapers = factors.values[:, places][factors.stations].T
            near = tapers.any(axis=0)
            tapered = tapers[:, None, near] * scaled[:, near]
            weights = Transform.of_product(tapered @ seen[:, near].T).weights(tapered @ innovation[near])
            posterior[:, elements] = (weights @ prior.perturbations[:, elements].swapaxes(0, 1)).swapaxes(
                0, 1
            )
        return posterior + prior.estimate


@dataclass(frozen=True, kw_only=True)
class SerialFilter(EnsembleFilter):
    """The square-root filter that takes one observation at a time (Whitaker and Hamill 2002)."""

    localization: Localization | None = None

    def update(self, prior: Ensemble, observations: ObservationSet, context: Context) -> Array:
        seen, innovation = _whitened(prior, observations)
        count, size = len(observations), prior.states.shape[1]
        stations: Indices = np.zeros(count, np.intp)
        table, columns = np.ones((1, 1)), np.zeros(size + count, np.intp)
        if self.localization is not None:
            factors = self.localization.factors(observations.network)
            table, stations = np.hstack([factors.values, factors.between]), factors.stations
            columns = np.concatenate([factors.places, factors.values.shape[1] + stations])
        mean, spread = (
            np.concatenate([prior.estimate, np.zeros(count)]),
            np.hstack([prior.perturbations, seen]),
        )
        serial_update(mean, spread, innovation, table, stations, columns)
        return mean[:size] + spread[:, :size]
