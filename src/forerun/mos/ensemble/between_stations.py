"""MOS for a place without a station: what its height and its like neighbours tell, and what they cannot.

Each station has an *own part* bₛ of the correction, beyond the part that all share. A place gets

    b = c · (p − p̄) + Σₛ wₛ rₛ / (Σₛ wₛ + λ),    wₛ = exp(−dₛ / L − hₛ / H).

The first term is a trend with p, the elevation and the position, and rₛ is what it leaves of bₛ. The second
is a mean of the nearest stations, shrunk toward zero by λ. dₛ is a station's distance, and hₛ the difference
of its elevation plus that of its depth in a valley. Each term stands only if it predicts the stations that
are left out in turn, and L, H and λ are chosen so too.

What it still misses of those stations is a lasting error of any place. Its variance is added to σ².
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from forerun.arrays import Array, Indices, Mask
from forerun.geometry import EARTH_RADIUS, unit_vectors
from forerun.mos.ensemble.cross_validation import gain_lower_bound
from forerun.mos.ensemble.predictors import PARTS_A_DAY, part_of_day, valid_times
from forerun.mos.numerics import TINY
from forerun.observing.neighbours import nearest

# So many stations are averaged. The weights fall to zero at the next one, so that a field has no steps.
_NEIGHBOURS = 16
# With fewer stations, those that are left out cannot show whether the others tell anything.
_FEWEST_SITES = 8
# The values that are tried: of L in units of the stations' spacing, of H in metres, and of λ.
_DISTANCE_SCALES = (0.5, 1.0, 2.0, 4.0, 16.0)
_HEIGHT_SCALES = (np.inf, 1000.0, 300.0)
_PRIOR_WEIGHTS = (0.03, 0.3, 1.0, 3.0)
# A choice is the best of some dozens, and so its gain must exceed zero by this many standard errors.
_EVIDENCE = 1.5
# So many places are weighed at a time, which bounds the memory on a large grid.
_PLACES_AT_ONCE = 100_000
# The columns of p − p̄.
_UP = [0]
_ACROSS = [1, 2]


class Locations(NamedTuple):
    """Some places.

    Attributes:
        positions: ``(place, 2)`` latitudes and longitudes, NaN if unknown.
        elevations: ``(place,)`` metres above the sea, NaN if unknown.
        depths: ``(place,)`` metres below the model's ground, 0 if unknown.
    """

    positions: Array
    elevations: Array
    depths: Array

    def take(self, places: Indices | Mask | slice) -> "Locations":
        return Locations(self.positions[places], self.elevations[places], self.depths[places])


class PlaceCorrection(NamedTuple):
    """For places without a station, μ gains the shift, and σ² becomes factor × σ² + added.

    The shift is ``(start, lead, place)``, and the others are ``(place,)``. Any axis may have the length 1.
    """

    mean_shift: Array
    variance_factor: Array
    added_variance: Array


class NeighbourWeights(NamedTuple):
    """L and H in metres, and λ."""

    distance_scale: float
    height_scale: float
    prior_weight: float


class _Neighbours(NamedTuple):
    """The ``(place, neighbour)`` stations nearest to some places, with dₛ, hₛ and their weights' taper."""

    stations: Indices
    distances: Array
    height_differences: Array
    tapers: Array

    @classmethod
    def of(cls, places: Locations, stations: Locations, *, leaving_out: bool = False) -> "_Neighbours":
        """Find the neighbours. With ``leaving_out`` the places are the stations, and none is its own."""
        count = min(_NEIGHBOURS + 1 + leaving_out, len(stations.positions))
        distances, near = nearest(stations.positions, places.positions, count)
        has_next = count > _NEIGHBOURS + leaving_out
        edge = np.maximum(distances[:, -1:], 1.0) if has_next else np.inf
        tapers = 1 - (distances / edge) ** 2
        if leaving_out:
            tapers[near == np.arange(len(near))[:, None]] = 0
        in_elevation = np.nan_to_num(np.abs(stations.elevations[near] - places.elevations[:, None]))
        in_depth = np.abs(stations.depths[near] - places.depths[:, None])
        return cls(near, distances, in_elevation + in_depth, tapers)

    def mean(self, values: Array, scales: NeighbourWeights) -> Array:
        """Return the ``(place, part)`` shrunken mean of the stations' ``(station, part)`` values."""
        exponent = self.distances / scales.distance_scale + self.height_differences / scales.height_scale
        weights = self.tapers * np.exp(-exponent)
        total = np.einsum("pn,pnk->pk", weights, values[self.stations])
        return np.asarray(total / (weights.sum(axis=1, keepdims=True) + scales.prior_weight))


@dataclass(frozen=True, eq=False)
class BetweenStations:
    """The correction of places without a station. All values are latent.

    Attributes:
        stations: Those that the neighbours are taken from.
        residuals: rₛ, ``(station, part)`` for each part of the day.
        slopes: c, ``(3, part)``, for each metre up, east and north. Those that tell nothing are 0.
        weights: None if the neighbours tell nothing.
        lasting_variance: That of a place's own part, less what is predicted of it.
        variance_line: σ² is multiplied by a + b |depth|, and these are a and b.
    """

    stations: Locations
    residuals: Array
    slopes: Array
    weights: NeighbourWeights | None
    lasting_variance: float
    variance_line: tuple[float, float]

    @property
    def shifts_the_mean(self) -> bool:
        return self.weights is not None or bool(self.slopes.any())

    @property
    def uses_heights(self) -> bool:
        by_likeness = self.weights is not None and np.isfinite(self.weights.height_scale)
        return bool(self.slopes[_UP].any() or by_likeness) and bool(
            np.isfinite(self.stations.elevations).any()
        )

    def offsets(self, places: Locations) -> Array:
        """Return b as ``(place, part)``."""
        offsets = (_departures(places, self.stations) @ self.slopes).astype(np.float32)
        if self.weights is None:
            return offsets
        placed = np.flatnonzero(np.isfinite(places.positions).all(axis=1))
        for first in range(0, len(placed), _PLACES_AT_ONCE):
            some = placed[first : first + _PLACES_AT_ONCE]
            offsets[some] += _Neighbours.of(places.take(some), self.stations).mean(
                self.residuals, self.weights
            )
        return offsets

    def variance_factors(self, places: Locations) -> Array:
        """Return each place's factor on σ². It is not extended beyond the deepest station."""
        at_the_ground, by_metre = self.variance_line
        deepest = np.abs(self.stations.depths).max(initial=0)
        return np.asarray(at_the_ground + by_metre * np.minimum(np.abs(places.depths), deepest))

    def __str__(self) -> str:
        sources = {
            "its height": self.slopes[_UP].any(),
            "its position": self.slopes[_ACROSS].any(),
            "its neighbours": self.weights is not None,
        }
        told = " and ".join(name for name, tells in sources.items() if tells)
        words = f"a lasting error of {np.sqrt(self.lasting_variance):.2g} in its spread"
        return f"a place without a station gets {f'a correction from {told}, and ' if told else ''}{words}"


def _departures(places: Locations, stations: Locations) -> Array:
    """Return p − p̄ as ``(place, 3)`` metres up, east and north. None goes beyond the stations' range."""
    departures = np.zeros((len(places.positions), 3))
    if not len(stations.positions):
        return departures
    centre = unit_vectors(stations.positions).sum(axis=0)
    east = np.cross([0.0, 0.0, 1.0], centre)
    axes = np.column_stack([east, np.cross(centre, east)])
    axes /= np.maximum(np.linalg.norm(axes, axis=0), TINY)

    def coordinates(some: Locations) -> Array:
        return np.column_stack([some.elevations, EARTH_RADIUS * unit_vectors(some.positions) @ axes])

    for column, (of_places, of_stations) in enumerate(
        zip(coordinates(places).T, coordinates(stations).T, strict=True)
    ):
        known = of_stations[np.isfinite(of_stations)]
        if len(known):
            departures[:, column] = np.nan_to_num(np.clip(of_places, known.min(), known.max()) - known.mean())
    return departures


def estimate_between_stations(
    own_parts: Array,
    errors: Array,
    starts: NDArray[np.datetime64],
    hours: Array,
    *,
    stations: Locations,
    scales: Array,
) -> BetweenStations:
    """Return the correction of other places, from the stations' own parts.

    Args:
        own_parts: ``(start, lead, site)``: what MOS adds for the site alone, NaN where it had no report.
        errors: ``(start, lead, site)``: what MOS leaves. They keep the share of an own part that was shrunk.
        starts: ``(start,)`` times.
        hours: ``(lead,)`` leads.
        stations: The sites.
        scales: ``(site,)``: each one's own factor on σ².
    """
    part = part_of_day(valid_times(starts[:, None], hours))
    counts = np.stack([np.isfinite(own_parts[part == each]).sum(axis=0) for each in range(PARTS_A_DAY)], 1)
    totals = np.stack([np.nansum(own_parts[part == each], axis=0) for each in range(PARTS_A_DAY)], 1)
    overall = totals.sum(axis=1, keepdims=True) / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    means = np.where(counts > 0, totals / np.maximum(counts, 1), overall)

    # A station with few reports has an own part near zero only because MOS has shrunk it.
    is_known = 2 * counts.sum(axis=1) >= np.median(counts.sum(axis=1)[counts.any(axis=1)])
    is_placed = np.isfinite(stations.positions).all(axis=1)
    used = is_known & is_placed
    between = BetweenStations(
        stations.take(used), means[used], np.zeros((3, PARTS_A_DAY)), None, 0.0, (1.0, 0.0)
    )
    predicted = np.zeros(means.shape)
    if used.sum() >= _FEWEST_SITES:
        shares = counts[used] / counts[used].sum(axis=1, keepdims=True)
        between, by_trend = _with_trend(between, shares)
        between, by_neighbours = _with_neighbours(between, shares)
        between = replace(between, variance_line=_variance_line(np.abs(stations.depths[used]), scales[used]))
        predicted[used] = by_trend + by_neighbours
    missed = own_parts[..., is_known] - predicted[is_known].T[part]
    left = errors[..., is_known]
    # By so much the squared error would grow if the stations were places without one.
    growth = np.nanmean((left + missed) ** 2 - left**2)
    return replace(between, lasting_variance=max(float(growth), 0.0))


def _gains(values: Array, predicted: Array, shares: Array) -> Array:
    """Return each station's fall of the squared error, with its parts of the day weighed by ``shares``."""
    return np.asarray((shares * (values**2 - (values - predicted) ** 2)).sum(axis=1))


def _with_trend(between: BetweenStations, shares: Array) -> tuple[BetweenStations, Array]:
    """Add the trends that help. Also return what they predict for each station from the others."""
    values = between.residuals
    departures = _departures(between.stations, between.stations)
    slopes = between.slopes
    predicted: Array = np.zeros(values.shape)
    for added in (_UP, _ACROSS):
        columns = [*np.flatnonzero(slopes.any(axis=1)), *added]
        inverse = np.linalg.pinv(departures[:, columns])
        fitted = inverse @ values
        # Left out, a station's residual is that of the whole fit over 1 − its leverage.
        leverages = np.einsum("sc,cs->s", departures[:, columns], inverse)[:, None]
        left_out = values - (values - departures[:, columns] @ fitted) / np.maximum(1 - leverages, TINY)
        gains = _gains(values, left_out, shares) - _gains(values, predicted, shares)
        if gain_lower_bound(gains, _EVIDENCE) > 0:
            slopes = np.zeros(slopes.shape)
            slopes[columns] = fitted
            predicted = left_out
    return replace(between, residuals=values - departures @ slopes, slopes=slopes), predicted


def _with_neighbours(between: BetweenStations, shares: Array) -> tuple[BetweenStations, Array]:
    """Add the neighbours if they help. Also return what they predict for each station from the others."""
    values = between.residuals
    neighbours = _Neighbours.of(between.stations, between.stations, leaving_out=True)
    spacing = max(float(np.median(neighbours.distances[:, 1])), 1.0)
    choices = [
        NeighbourWeights(spacing * spacings, height_scale, prior_weight)
        for spacings, height_scale, prior_weight in product(_DISTANCE_SCALES, _HEIGHT_SCALES, _PRIOR_WEIGHTS)
    ]
    gains = {choice: _gains(values, neighbours.mean(values, choice), shares) for choice in choices}
    sure = [choice for choice in choices if gain_lower_bound(gains[choice], _EVIDENCE) > 0]
    if not sure:
        return between, np.zeros(values.shape)
    best = max(sure, key=lambda choice: gains[choice].sum())
    return replace(between, weights=best), neighbours.mean(values, best)


def _variance_line(depths: Array, scales: Array) -> tuple[float, float]:
    """Return a and b of a + b |depth|, if the stations' factors rise significantly with it. Else 1 and 0."""
    from scipy.stats import linregress

    if np.ptp(depths) == 0 or np.ptp(scales) == 0:
        return 1.0, 0.0
    line = linregress(depths, scales)
    if line.slope <= _EVIDENCE * line.stderr:
        return 1.0, 0.0
    return max(float(line.intercept), float(scales.min())), float(line.slope)
