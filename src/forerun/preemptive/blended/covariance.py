"""The covariance of the blended update, between any two leads and places:

    P = w ρ(distance) ρ(lag) ∘ F + (1 − w) B

F is the ensemble's covariance, ρ is Gaspari and Cohn's (1999) taper, and B is the covariance of past errors.
It is a hybrid covariance (Hamill and Snyder 2000), taken across two times as Etherton (2007) does.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from forerun.arrays import Array
from forerun.covariance.memo import Memo
from forerun.covariance.sample import SampleCovariance
from forerun.covariance.taper import gaspari_cohn
from forerun.geometry import Geometry, tiles, within
from forerun.observing.observations import Network
from forerun.preemptive.blended.evidence import EnsembleSlice
from forerun.preemptive.blended.hyperparameters import Hyperparameters
from forerun.preemptive.blended.past_errors import PastErrors

# Observations in a tile of H P Hᵀ. A small tile reaches fewer others, and a large one has less overhead.
_TILE = 192
# With only a few tiles, nearly every one would reach all the others.
_MOST_WITHOUT_TILES = 4 * _TILE


class Tapers(NamedTuple):
    """The factors on the ensemble's covariance, which both broadcast to ``(observation, row, place)``.

    Attributes:
        in_space: ρ(distance).
        in_time: w ρ(lag), times the ``coupling`` between different variables.
    """

    in_space: Array
    in_time: Array

    def product(self) -> Array:
        """Return w ρ(distance) ρ(lag)."""
        return np.asarray(self.in_space * self.in_time)


@dataclass(frozen=True, eq=False)
class Pairs:
    """Every observation against every target, and the covariance between them.

    Training tries many hyperparameters on the same pairs, so the parts that the last ones needed are kept.

    Attributes:
        observed: The ensemble at the observations, as one row.
        targets: The ensemble at the leads and places to update; or at observations again, for H P Hᵀ.
        drift: ``(observation, row, dimensions)`` from ``follow_wind``, if there is a wind.
        newest: The lead of the newest observation. Only beyond it does the taper widen or travel, so that the
            forecast up to it agrees with the observations as the solve did.
    """

    observed: EnsembleSlice
    targets: EnsembleSlice
    geometry: Geometry
    past: PastErrors
    drift: Array | None = None
    newest: float = np.inf
    _memo: Memo = field(default_factory=Memo, init=False)

    def covariance(self, hyperparameters: Hyperparameters) -> Array:
        """Return H P, ``(observation, row × place)``."""
        weight = hyperparameters.ensemble_weight
        total: Array = np.zeros(())
        if weight < 1:
            total = (1 - weight) * self.past_errors(hyperparameters.detail, hyperparameters.advection)
        if weight > 0:
            tapered = self._ensemble.cross(self.tapers(hyperparameters).product())
            total = np.add(tapered, total, out=tapered)
        return total.reshape(len(total), -1)

    def target_variance(self, hyperparameters: Hyperparameters) -> Array:
        """Return the diagonal of P at the targets, ``(row × place,)``."""
        weight = hyperparameters.ensemble_weight
        of_ensemble = weight * self.targets.variance
        of_past_errors = self.past.variance(self.targets.hours)
        if self.past.terrain is not None:
            of_slope = np.interp(self.targets.hours, self.past.hours, self.past.terrain.diagonal())
            of_past_errors = of_past_errors + of_slope * self.past.depths_at(self.targets.sites) ** 2
        return (of_ensemble + (1 - weight) * of_past_errors).ravel()

    def past_errors(self, detail: float, advection: float) -> Array:
        """Return H B, the ``(observation, row, place)`` covariance of past errors."""
        if self.drift is None:
            advection = 0.0
        return self._memo.keep("past", (detail, advection), lambda: self._sum_over_scales(detail, advection))

    def tapers(self, hyperparameters: Hyperparameters) -> Tapers:
        """Return the factors on the ensemble's covariance."""
        distance = self._distance(hyperparameters.advection)
        later = self.targets.hours > self.newest
        if hyperparameters.widening != 1 and later.all():
            # Without a factor for each row, the distance is not repeated for each row.
            distance = distance / hyperparameters.widening
        elif hyperparameters.widening != 1 and later.any():
            distance = distance / np.where(later, hyperparameters.widening, 1.0)
        in_space = gaspari_cohn(distance, hyperparameters.radius)

        in_time = hyperparameters.ensemble_weight * gaspari_cohn(self._lag, hyperparameters.time_radius)
        other_variable = np.reshape(self.observed.variables, (-1, 1, 1)) != self.targets.variables
        if other_variable.any():
            in_time = in_time * np.where(other_variable, hyperparameters.coupling, 1.0)
        return Tapers(in_space, in_time)

    def forget(self) -> None:
        """Free the parts that are kept."""
        self._memo.clear()

    @cached_property
    def _lag(self) -> Array:
        """The hours from each observation to each target."""
        return self.targets.hours - self.observed.hours.reshape(-1, 1, 1)

    @property
    def _ensemble(self) -> SampleCovariance:
        """F between the observations and the targets, before any taper."""

        def build() -> SampleCovariance:
            at_observations = self.observed.deviations[:, 0]
            at_targets = self.targets.deviations.reshape(len(at_observations), -1)
            divisor = 1  # the deviations have √(K − 1) in them
            return SampleCovariance(at_observations, divisor, at_targets)

        return self._memo.keep("ensemble", None, build)

    def _distance(self, advection: float) -> Array:
        """Return the ``(observation, 1 or row, place)`` distances from where the wind takes observations."""
        if self.drift is None:
            advection = 0.0

        def measure() -> Array:
            origins = self.observed.points[:, None]
            if self.drift is not None and advection:
                later = self.targets.hours > self.newest
                origins = origins + advection * self.drift * later
            flat = self.geometry.distance(origins.reshape(-1, origins.shape[-1]), self.targets.points)
            return flat.reshape(*origins.shape[:2], -1)

        return self._memo.keep("distance", advection, measure)

    def _sum_over_scales(self, detail: float, advection: float) -> Array:
        """Return B = Σₖ Tₖ(lead, lead′) ρₖ(distance) for every pair.

        k runs over the radii of ``PastErrors``, and Tₖ is that scale's covariance between leads. ``detail``
        blends Tₖ from its pooled form (0) to its detailed one (1). ``advection`` moves ρₖ with the wind.
        In uneven country the widest scale also has a part that goes with both sites' depths.
        """
        observed_hours, observed_variables = self.observed.times
        target_hours, target_variables = self.targets.times
        observed_weights = self.past.lead_weights(observed_hours.ravel(), observed_variables)
        target_weights = self.past.lead_weights(target_hours.ravel(), target_variables)
        in_time_by_scale = self.past.in_time(detail, observed_weights, target_weights)
        total = np.zeros((len(self.observed.points), *self.targets.mean.shape))
        for radius, in_time in zip(self.past.radii, in_time_by_scale, strict=True):
            if radius:
                in_space = gaspari_cohn(self._distance(advection), radius)
            else:
                # A site's own error reaches that site alone.
                in_space = self.observed.sites[:, None, None] == self.targets.sites
                if not in_space.any():
                    continue
            total += in_time.reshape(-1, *target_hours.shape) * in_space
        target_depths = self.past.depths_at(self.targets.sites)
        if self.past.terrain is not None and target_depths.any():
            of_slope = (observed_weights @ self.past.terrain @ target_weights.T).reshape(
                -1, *target_hours.shape
            )
            depths = self.past.depths_at(self.observed.sites)[:, None, None] * target_depths
            # The terrain does not travel with the wind.
            total += of_slope * depths * gaspari_cohn(self._distance(0.0), self.past.radii.max())
        return total


@dataclass(frozen=True, eq=False)
class BlendedCovariance:
    """P as a ``Covariance``, for the network that ``Evidence.network`` gives.

    Attributes:
        among: The observations against themselves.
        across: The observations against the targets. Without it, the observations are the targets too.
    """

    hyperparameters: Hyperparameters
    among: Pairs
    across: Pairs | None = None

    def observed(self, network: Network) -> Array:
        """Return H P Hᵀ. For a large network, pairs that are out of each other's reach are not computed."""
        if len(network) <= _MOST_WITHOUT_TILES:
            return self.among.covariance(self.hyperparameters)
        seen = self.among.observed
        reach = self.hyperparameters.reach(self.among.past)
        product = np.zeros((len(network), len(network)))
        for tile in tiles(seen.points, _TILE):
            near = within(reach, seen.points[tile], seen.points[:, None], self.among.geometry)
            pairs = Pairs(seen.take(near), seen.take(tile), self.among.geometry, self.among.past)
            product[np.ix_(near, tile)] = pairs.covariance(self.hyperparameters)
        return product

    def spread(self, network: Network, weights: Array) -> Array:
        """Return P Hᵀ w at the targets, for ``(..., observation)`` weights w."""
        pairs = self.across or self.among
        return weights @ pairs.covariance(self.hyperparameters)
