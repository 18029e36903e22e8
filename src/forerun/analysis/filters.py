"""The standard ensemble Kalman filters."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, Literal

import numpy as np

from forerun.analysis.cycling import Context, Scheme
from forerun.analysis.kalman import kalman_increment
from forerun.analysis.serial_kernel import serial_update
from forerun.analysis.solvers import Solver, exact
from forerun.analysis.transform import Transform
from forerun.analysis.transform_kernel import transform_update
from forerun.arrays import Array
from forerun.compiled import allocating_kernel
from forerun.covariance import inflation
from forerun.covariance.ensemble import Ensemble
from forerun.covariance.hybrid import HybridCovariance
from forerun.covariance.localization import Factors, Localization
from forerun.covariance.sample import SampleCovariance
from forerun.covariance.static import StaticCovariance
from forerun.errors import InputError
from forerun.observing.observations import Network, ObservationSet

# Beyond this many members, eigenvectors give a single transform faster than the compiled products do.
_FEW = 80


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
        if prior.states[-1, 0] == prior.states[0, 0] and (prior.states == prior.states[0]).all():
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
    network = observations.network
    errors = np.ascontiguousarray(network.draw_errors(context.generator("perturbations"), len(prior.states)))
    return _perturbed(observations.values, network.operator(prior.states), errors)


@allocating_kernel
def _perturbed(values: Array, seen: Array, errors: Array) -> Array:
    """Overwrite ``errors`` with y − H x + (e − ē) in one pass, since each of NumPy's would be felt."""
    (members, count), total = errors.shape, np.zeros(len(values))
    for k in range(members):
        for j in range(count):
            total[j] += errors[k, j]
    for j in range(count):
        total[j] /= members
    for k in range(members):
        for j in range(count):
            errors[k, j] = (values[j] - seen[k, j]) + (errors[k, j] - total[j])
    return errors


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


@lru_cache(maxsize=8)
def _untapered(count: int, size: int) -> Factors:
    """Return the taper for which all observations are one station, and all elements one place."""
    return Factors(np.ones((1, 1)), np.ones((1, 1)), np.zeros(count, np.intp), np.zeros(size, np.intp))


def _factors(localization: Localization | None, prior: Ensemble, network: Network) -> Factors:
    return localization.factors(network) if localization else _untapered(len(network), prior.states.shape[1])


def _transformed(prior: Ensemble, observations: ObservationSet, localization: Localization | None) -> Array:
    taper, _, stations, places = _factors(localization, prior, observations.network)
    seen, innovation = _whitened(prior, observations)
    order = places.argsort(kind="stable")
    return prior.estimate + transform_update(
        prior.perturbations, seen, innovation, taper, stations, places, order
    )


@dataclass(frozen=True, kw_only=True)
class Etkf(EnsembleFilter):
    """The ensemble transform filter (Bishop et al. 2001), with the symmetric root."""

    def update(self, prior: Ensemble, observations: ObservationSet, context: Context) -> Array:
        if len(prior.states) <= _FEW:
            return _transformed(prior, observations, None)
        seen, innovation = _whitened(prior, observations)
        root = Transform.of(seen / np.sqrt(prior.divisor)).symmetric_root()
        weights = root + seen @ innovation / prior.divisor @ root @ root
        return np.asarray(prior.estimate + weights @ prior.perturbations)


@dataclass(frozen=True, kw_only=True)
class Letkf(Etkf):
    """An ETKF for each place, in which R⁻¹ is tapered with the distance (Hunt et al. 2007)."""

    localization: Localization | None = None

    def update(self, prior: Ensemble, observations: ObservationSet, context: Context) -> Array:
        if self.localization is None:
            return super().update(prior, observations, context)
        return _transformed(prior, observations, self.localization)


@dataclass(frozen=True, kw_only=True)
class SerialFilter(EnsembleFilter):
    """The square-root filter that takes one observation at a time (Whitaker and Hamill 2002)."""

    localization: Localization | None = None

    def update(self, prior: Ensemble, observations: ObservationSet, context: Context) -> Array:
        seen, innovation = _whitened(prior, observations)
        count, size = len(observations), prior.states.shape[1]
        values, between, stations, places = _factors(self.localization, prior, observations.network)
        table, columns = np.hstack([values, between]), np.concatenate([places, values.shape[1] + stations])
        mean, spread = (
            np.concatenate([prior.estimate, np.zeros(count)]),
            np.hstack([prior.perturbations, seen]),
        )
        serial_update(mean, spread, innovation, table, stations, columns)
        return mean[:size] + spread[:, :size]
