"""The standard ensemble Kalman filters."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, ClassVar, Literal

import numpy as np

from forerun.analysis.cycling import Context, Scheme
from forerun.analysis.kalman import kalman_increment
from forerun.analysis.outer_loops import LinearizingScheme, OuterLoops, hybrid_update
from forerun.analysis.serial_kernel import serial_update
from forerun.analysis.solvers import Solver, exact
from forerun.analysis.transform import Weights
from forerun.analysis.transform_kernel import transform_update
from forerun.arrays import Array, Indices
from forerun.covariance import inflation
from forerun.covariance.ensemble import Ensemble
from forerun.covariance.hybrid import HybridCovariance
from forerun.covariance.localization import Localization, TaperBlock
from forerun.covariance.sample import SampleCovariance
from forerun.covariance.seen import inflated, linearized_network
from forerun.covariance.static import FactoredCovariance
from forerun.errors import InputError, require
from forerun.kernels.compiled import allocating_kernel
from forerun.observing.observations import Network, ObservationSet
from forerun.observing.operators import is_nonlinear

# Beyond this many members, eigenvectors give a single transform faster than the compiled products do.
_FEW = 80
UNRELAXED, FACTORS = "unrelaxed_spread", "inflation_factor"


@dataclass(frozen=True, kw_only=True)
class EnsembleFilter(Scheme):
    """What the filters share: the care of the spread before and after the update.

    Attributes:
        inflation: A factor on the analysis perturbations; or ``adaptive``, a factor on the prior's that
            follows the innovations place by place.
        adaptive_cycles: The memory of the adaptive factor.
        relax_to_perturbations: The weight that the prior's perturbations keep.
        relax_to_spread: The weight that the prior's spread keeps.
        rotate: Mix the members by a random rotation.
        additive_inflation: Q. Draws from it are added to the members at the end of every cycle.
    """

    inflation: float | Literal["adaptive"] = 1.0
    adaptive_cycles: int = 200
    relax_to_perturbations: float = 0.0
    relax_to_spread: float = 0.0
    rotate: bool = False
    additive_inflation: FactoredCovariance | None = None

    diagnostics: ClassVar[Mapping[str, str]] = {"inflation": "factor on the perturbations"}

    def __post_init__(self) -> None:
        if self.inflation != "adaptive" and (isinstance(self.inflation, str) or not self.inflation > 0):
            raise InputError(f"inflation must be a factor above zero or 'adaptive', not {self.inflation!r}")
        require(inflation=None if self.inflation == "adaptive" else self.inflation)
        require(adaptive_cycles=self.adaptive_cycles, least=1, whole=True)
        for name in ("relax_to_perturbations", "relax_to_spread", "ensemble_weight"):
            weight: dict[str, Any] = {name: getattr(self, name, None)}
            require(least=0, most=1, **weight)
        require(weight_stride=getattr(self, "weight_stride", None), least=1, whole=True)

    def check(self, network: Network, members: int) -> None:
        if members < 2:
            raise InputError("the ensemble has no spread: a filter needs two or more members that differ")

    @property
    def relaxes(self) -> bool:
        return bool(self.relax_to_perturbations or self.relax_to_spread)

    def described_products(self) -> Mapping[str, str]:
        relaxed = {UNRELAXED: "standard deviation of the analysis ensemble before its relaxation"}
        adaptive = (
            {FACTORS: "factor on the background's perturbations"} if self.inflation == "adaptive" else {}
        )
        return {**self.products, **(relaxed if self.relaxes else {}), **adaptive}

    @abstractmethod
    def update(self, prior: Ensemble, observations: ObservationSet, context: Context) -> Array:
        """Return the ``(member, size)`` posterior for at least one observation."""

    def analyse(self, background: Ensemble, observations: ObservationSet, context: Context) -> Array:
        prior = background
        adaptive = self.inflation == "adaptive"
        if prior.states[-1, 0] == prior.states[0, 0] and (prior.states == prior.states[0]).all():
            raise InputError("the ensemble has no spread: a filter needs two or more members that differ")
        if not len(observations):
            context.diagnostics["inflation"] = 1.0
            if self.relaxes or adaptive:
                context.products.update(
                    {UNRELAXED: np.sqrt(prior.variance), FACTORS: np.ones(len(prior.estimate))}
                )
            return self._with_noise(prior.states, context)
        if adaptive:
            variance = self.background_variance(prior, observations.network)
            taper = getattr(self, "localization", None)
            cycles = self.adaptive_cycles
            factors = inflation.adaptive_factors(context.memory, prior, observations, variance, taper, cycles)
            context.products[FACTORS], context.diagnostics["inflation"] = factors, float(factors.mean())
            prior, observations = inflated(prior, observations, factors)
        posterior = Ensemble(self.update(prior, observations, context))
        if adaptive:
            inflation.note_reduction(context.memory, prior, posterior, self.adaptive_cycles)
        return self._with_noise(self.widened(prior, posterior, context), context)

    def _with_noise(self, states: Array, context: Context) -> Array:
        if self.additive_inflation is None:
            return states
        generator = context.generator("additive inflation")
        return states + inflation.additive_noise(self.additive_inflation, len(states), generator)

    def widened(self, prior: Ensemble, posterior: Ensemble, context: Context) -> Array:
        """Return the posterior's members after the relaxation, any fixed inflation and the rotation."""
        if not (self.relaxes or self.rotate or isinstance(self.inflation, str)):
            context.diagnostics["inflation"] = self.inflation
            return inflation.scaled(np.ascontiguousarray(posterior.states, np.float64), float(self.inflation))
        spread = posterior.perturbations
        if self.relaxes:
            context.products[UNRELAXED] = np.sqrt(posterior.variance)
        if self.relax_to_perturbations:
            spread = inflation.relax_to_perturbations(
                prior.perturbations, spread, self.relax_to_perturbations
            )
        if self.relax_to_spread:
            spread = inflation.relax_to_spread(prior.perturbations, spread, self.relax_to_spread)
        if self.inflation != "adaptive":
            spread *= self.inflation  # in place, since the ensemble may fill the memory
            context.diagnostics["inflation"] = self.inflation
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
    (members, count) = errors.shape
    total = np.zeros(len(values))
    for k in range(members):
        for j in range(count):
            total[j] += errors[k, j]
    for j in range(count):
        total[j] /= members
    for k in range(members):
        for j in range(count):
            errors[k, j] = (values[j] - seen[k, j]) + (errors[k, j] - total[j])
    return errors


def whitened(prior: Ensemble, observations: ObservationSet) -> tuple[Array, Array]:
    """Return R^(−1/2) H X and R^(−1/2) d."""
    network = observations.network
    seen = network.differences(prior.perturbations)
    innovation = observations.innovation(prior.estimate)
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
class Hybrid(LinearizingScheme, EnsembleFilter):
    """The stochastic filter with a ``HybridCovariance`` (Hamill and Snyder 2000).

    If the operator is not linear, each member minimizes its own cost, by ``outer_loops``.
    """

    static: FactoredCovariance
    ensemble_weight: float
    localization: Localization | None = None
    leave_one_out: bool = True
    solver: Solver = exact
    outer_loops: OuterLoops = OuterLoops()  # noqa: RUF009

    diagnostics: ClassVar[Mapping[str, str]] = {**EnsembleFilter.diagnostics, **LinearizingScheme.diagnostics}

    def background_variance(self, background: Ensemble, network: Network) -> Array:
        own = super().background_variance(background, network)
        weight = self.ensemble_weight
        static = self.static.variance(linearized_network(network, background.estimate))
        return weight * own + (1 - weight) * static

    def _covariance(self, prior: Ensemble, member: int | None, network: Network) -> HybridCovariance:
        return HybridCovariance(
            network,
            self.static,
            prior.perturbations,
            self.ensemble_weight,
            self.localization,
            self.leave_one_out,
            member,
        )

    def update(self, prior: Ensemble, observations: ObservationSet, context: Context) -> Array:
        network = observations.network
        innovations = perturbed_innovations(prior, observations, context)
        if not is_nonlinear(network.operator):
            covariance = self._covariance(prior, None, network)
            return prior.states + kalman_increment(covariance, network, innovations, solver=self.solver)
        minima = []
        for member, (state, innovation) in enumerate(zip(prior.states, innovations, strict=True)):
            update = hybrid_update(partial(self._covariance, prior, member), self.solver)
            minima.append(self.outer_loops.minimize(state, innovation, observations, update))
        context.diagnostics["converged"] = float(np.mean([each.converged for each in minima]))
        return np.array([each.state for each in minima])


@lru_cache(maxsize=8)
def _untapered(count: int, size: int) -> tuple[TaperBlock]:
    """Return the taper for which all observations are one station, and all elements one place."""
    return (
        TaperBlock(
            slice(None), slice(None), np.ones((1, 1)), np.zeros(count, np.intp), np.zeros(size, np.intp)
        ),
    )


def blocks_of(localization: Localization | None, network: Network, size: int | None) -> Iterable[TaperBlock]:
    """Return a localization's blocks, or without one a single block that tapers nothing."""
    return (
        localization.blocks(network, size) if localization else _untapered(len(network), size or len(network))
    )


def among(localization: Localization | None, network: Network) -> tuple[Array, Indices, Indices]:
    """Return the taper between all observations, as a ``TaperBlock``'s values, stations and places."""
    if isinstance(blocks := blocks_of(localization, network, None), tuple):
        return blocks[0].values, blocks[0].stations, blocks[0].places
    assert localization
    return localization.between(network), np.arange(len(network)), np.arange(len(network))


def local_transforms(
    target: Ensemble,
    seen: Array,
    innovation: Array,
    network: Network,
    taper: Localization | None,
    stride: int = 1,
) -> Array:
    """Return members after an ETKF for each place, from R^(−1/2) H X and R^(−1/2) d.

    The transforms are linear in the members, so those of a coarser grid are interpolated as their results
    are (Yang et al. 2009). The target may be the same members at a later time.
    """
    x = target.perturbations
    size = target.states.shape[1]
    out = np.empty(x.shape)
    blocks = None
    coarse = None
    out[:] = target.estimate
    if taper and stride > 1:
        coarse = taper.coarse(size, stride)
        blocks = taper.blocks(network, coarse[0])
    for block in blocks or blocks_of(taper, network, size):
        places, chosen, shares = block.by_place
        elements, shares = (coarse[1][chosen], coarse[2][chosen]) if coarse else (chosen, shares)
        near = np.ascontiguousarray(seen[:, block.observations]), innovation[block.observations]
        transform_update(x, *near, block.values, block.stations, places, elements, shares, out)
    return out


@dataclass(frozen=True, kw_only=True)
class Etkf(EnsembleFilter):
    """The ensemble transform filter (Bishop et al. 2001), with the symmetric root."""

    def update(self, prior: Ensemble, observations: ObservationSet, context: Context) -> Array:
        seen, innovation = whitened(prior, observations)
        if len(prior.states) <= _FEW:
            return local_transforms(prior, seen, innovation, observations.network, None)
        return Weights.of(seen, innovation, prior.divisor).members(prior)


@dataclass(frozen=True, kw_only=True)
class Letkf(Etkf):
    """An ETKF for each place, in which R⁻¹ is tapered with the distance (Hunt et al. 2007).

    Attributes:
        weight_stride: Compute the transforms at every so many grid points, and interpolate between them.
    """

    localization: Localization | None = None
    weight_stride: int = 1

    def check(self, network: Network, members: int) -> None:
        super().check(network, members)
        if self.weight_stride > 1 and not (self.localization and self.localization.radius < np.inf):
            raise InputError("a weight_stride needs a localization radius")

    def update(self, prior: Ensemble, observations: ObservationSet, context: Context) -> Array:
        if self.localization is None:
            return super().update(prior, observations, context)
        seen, innovation = whitened(prior, observations)
        return local_transforms(
            prior, seen, innovation, observations.network, self.localization, self.weight_stride
        )


@dataclass(frozen=True, kw_only=True)
class SerialFilter(EnsembleFilter):
    """The square-root filter that takes one observation at a time (Whitaker and Hamill 2002)."""

    localization: Localization | None = None

    def update(self, prior: Ensemble, observations: ObservationSet, context: Context) -> Array:
        seen, innovation = whitened(prior, observations)
        network = observations.network
        out = np.empty(prior.states.shape)
        seen = np.ascontiguousarray(seen)
        serial_update(-innovation, seen.copy(), seen, innovation, *among(self.localization, network), True)
        estimate = prior.estimate
        for block in blocks_of(self.localization, network, len(estimate)):
            mean = estimate[block.elements]
            x = np.array(prior.perturbations[:, block.elements], order="C")
            near = np.ascontiguousarray(seen[:, block.observations]), innovation[block.observations]
            serial_update(mean, x, *near, block.values, block.stations, block.places, False)
            out[:, block.elements] = mean + x
        return out
