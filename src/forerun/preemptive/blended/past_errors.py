"""The covariance of forecast errors between leads and places, learned from an archive:

    B = Σₖ Tₖ(lead, lead′) ρₖ(distance)

Each scale k has a radius, at which its Gaspari–Cohn function ρₖ reaches zero. Every Tₖ is positive
semi-definite, so the sum is a covariance whatever the archive's gaps. The scale of radius zero is a site's
own: what its instrument and surroundings add to the error.

The fit is this project's own. As in Hollingsworth and Lönnberg (1986), it averages the products of errors
over pairs of sites in rings of distance, and fits correlation functions to those means.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from forerun.arrays import Array, Indices, Mask
from forerun.covariance.taper import gaspari_cohn
from forerun.geometry import EARTH_RADIUS, Geometry, Sphere

# The rings take only the best observed sites, and only every few starts, to bound the time of the fit.
_MOST_SITES = 1000
_MOST_PRODUCTS = 1e9

# More scales or rings would follow the data more closely, with fewer pairs for each.
_MOST_SCALES = 6
_RINGS = 8
# The largest radius, as a share of the network's extent. On a closed domain a wider function would meet
# itself and stop being a correlation.
_WIDEST_SHARE = 0.7
# A regional network on the Earth has one more scale, so many times as wide, for the errors that all its
# stations share. Without it the fit would take their size from the sites' own errors.
_BEYOND_THE_NETWORK = 3
# Up to so many sites tell little of the domain. Their largest radius is a number of spacings.
_FEW_SITES = 10
_WIDEST_SPACINGS = 10
# A function is seen only where it reaches past a site's neighbours, which sets the least radius.
_NARROWEST_SPACINGS = 3

# The decays in time last 1, 2, 4, ... 256 steps between leads.
_DECAY_STEPS = 2.0 ** np.arange(9)
_DAY = 24
# Errors that return each day fade over one day or over five.
_DAILY_DECAY_HOURS = (24, 120)
# A scale with a smaller share of the variance is dropped, since every scale slows every update.
_LEAST_SHARE = 0.01
# A trace of a site's own white noise keeps B positive definite.
_NUGGET = 1e-6
# With fewer products than this, a pair of leads takes the pooled correlation.
_FEWEST_PRODUCTS = 5
# Floors that keep a variance, and a correlation matrix's eigenvalues, above zero.
_LEAST_RELATIVE_VARIANCE = 1e-12
_LEAST_VARIANCE = 1e-300
_LEAST_EIGENVALUE = 1e-9


@dataclass(frozen=True, eq=False)
class PastErrors:
    """The matrices Tₖ in two versions, which the hyperparameter ``detail`` mixes.

    If the variable has cross-variable predictors, the leads of each follow its own along both axes of the
    matrices, in units that make their errors as large as the variable's.

    Attributes:
        hours: ``(lead,)``, rising.
        radii: ``(scale,)``, in the geometry's unit.
        pooled: ``(scale, lead, lead)``, whose correlations depend on the lag alone: for short archives.
        detailed: ``(scale, lead, lead)``, with each pair of leads estimated by itself.
        terrain: ``(lead, lead)``: the covariance of the errors' slope with depth, as in ``terrain_errors``.
            It reaches as far as the widest scale, and is no part of ``variance``. None if there is none.
        depths: By a site's number, its metres below the model's ground. Any other place has none.
    """

    hours: Array
    radii: Array
    pooled: Array
    detailed: Array
    terrain: Array | None = None
    depths: Array | None = None

    def depths_at(self, sites: Indices) -> Array:
        """Return the depths of some numbered sites: 0 for a grid point, and for a site that has none."""
        known = np.zeros(0) if self.depths is None else self.depths
        return np.append(known, 0.0)[np.where(sites < len(known), sites, -1)]

    def variance(self, hours: Array) -> Array:
        """Return the variable's mean squared error at any leads."""
        diagonal = np.einsum("kll->l", self.pooled)
        return np.asarray(np.interp(hours, self.hours, diagonal[: len(self.hours)]))

    def lead_weights(self, hours: Array, variables: Indices | int = 0) -> Array:
        """Return ``(len(hours), lead)`` weights that interpolate between leads, zero outside their range."""
        lead_count = len(self.hours)
        outside = -1  # a whole step from the nearest lead, which gives it no weight
        position = np.interp(hours, self.hours, np.arange(lead_count), left=outside, right=outside)
        column_variable, column_lead = np.divmod(np.arange(self.pooled.shape[1]), lead_count)
        weights = np.maximum(1 - np.abs(position[:, None] - column_lead), 0)
        same_variable = column_variable == np.reshape(variables, (-1, 1))
        return np.asarray(weights * same_variable)

    def in_time(self, detail: float, first: Array, second: Array) -> Array:
        """Return Tₖ between two sets of ``lead_weights``, as ``(scale, len(first), len(second))``."""
        mixed = (1 - detail) * self.pooled + detail * self.detailed
        return np.asarray(first @ mixed @ second.T)

    @classmethod
    def summed(cls, hours: Array, radii: Array, pooled: Array, detailed: Array) -> "PastErrors":
        """Return the covariance of some scales, with those of one radius added up and empty ones dropped."""
        distinct = np.unique(radii[pooled.any(axis=(1, 2))])
        membership = (distinct[:, None] == radii).astype(float)
        return cls(
            hours, distinct, np.tensordot(membership, pooled, 1), np.tensordot(membership, detailed, 1)
        )

    @classmethod
    def assumed(cls, hours: Array, variance: float, radius: float, time_radius: float) -> "PastErrors":
        """Return errors that persist for a while without growing, half of them a site's own."""
        half = variance / 2 * gaspari_cohn(hours[:, None] - hours, time_radius)
        radii = np.array([0.0, radius])
        return cls(hours, radii, pooled=np.stack([half, half]), detailed=np.stack([half, half]))


def lead_step(hours: Array) -> float:
    """Return the shortest step between leads, or an hour if there is only one lead."""
    return float(np.diff(hours).min()) if len(hours) > 1 else 1.0


def site_spacing(distance: Array) -> float:
    """Return the median distance from a site to its nearest neighbour: infinite if it has none."""
    to_nearest = np.where(distance > 0, distance, np.inf).min(axis=1)
    return float(np.median(to_nearest))


def lead_deviation(errors: Array, hours: Array) -> Array:
    """Return the root mean square of ``(start, lead, place)`` errors at every lead, never quite zero."""
    counts = np.isfinite(errors).sum(axis=(0, 2))
    squares = np.nansum(errors**2, axis=(0, 2))
    observed = counts > 0
    variance = np.interp(hours, hours[observed], squares[observed] / counts[observed])
    least = _LEAST_RELATIVE_VARIANCE * variance.max() + _LEAST_VARIANCE
    return np.asarray(np.sqrt(np.maximum(variance, least)))


def fit_past_errors(
    errors: Array,
    hours: Array,
    points: Array,
    geometry: Geometry,
    folds: Sequence[Indices],
    reach: float = np.inf,
) -> tuple[PastErrors, list[PastErrors]]:
    """Return the covariance of all starts, and for each fold that of the other folds' starts.

    Args:
        errors: ``(start, lead, place)``, NaN where unknown.
        hours: The leads.
        points: The places.
        geometry: Measures their distances.
        folds: The starts of each fold. A single fold stands for itself.
        reach: The largest radius to consider.
    """
    deviation = lead_deviation(errors, hours)
    standardized = errors / deviation[:, None]

    counts = np.isfinite(errors).sum(axis=(0, 1))
    sites = np.argsort(-counts, kind="stable")[:_MOST_SITES]
    distance = geometry.distance(points[sites], points[sites])
    radii, rings = _radii_and_rings(distance, reach, on_the_earth=isinstance(geometry, Sphere))
    in_space = _space_correlations(distance, radii, rings)
    # The rings take one start in `stride`, which keeps their products near `_MOST_PRODUCTS` at most.
    stride = int(np.ceil(errors[..., 0].size * len(sites) ** 2 / _MOST_PRODUCTS))

    def sums_of(starts: Indices) -> list[Array]:
        """Return the ``_product_sums`` of each site with itself, and then of each ring."""
        with_itself = _product_sums(standardized[starts])
        in_rings = [_product_sums(standardized[starts[::stride]][..., sites], ring) for ring in rings]
        return [with_itself, *in_rings]

    def fit(sums: Array) -> PastErrors:
        pooled = _fit_pooled(sums, in_space, hours)
        # One detailed correlation serves all the scales, each by its share of the variance.
        shares = pooled[:, 0, 0]
        detailed = shares[:, None, None] * _fit_detailed(sums[0], fallback=pooled.sum(axis=0))
        used = shares > 0
        to_covariance = np.outer(deviation, deviation)
        return PastErrors(hours, radii[used], pooled[used] * to_covariance, detailed[used] * to_covariance)

    by_fold = np.array([sums_of(fold) for fold in folds])
    total = by_fold.sum(axis=0)
    of_all = fit(total)
    if len(folds) == 1:
        return of_all, [of_all]
    return of_all, [fit(total - sums) for sums in by_fold]


def _radii_and_rings(distance: Array, reach: float, *, on_the_earth: bool) -> tuple[Array, list[Mask]]:
    """Return the radii to fit, from zero up, and a ``(site, site)`` mask of the pairs in each ring."""
    spacing = site_spacing(distance)
    if len(distance) > _FEW_SITES:
        widest = min(reach, _WIDEST_SHARE * distance.max())
    else:
        widest = min(reach, _WIDEST_SPACINGS * spacing)
    if not np.isfinite(spacing) or widest < 2 * spacing:
        return np.zeros(1), []
    octaves = np.log2(widest / spacing)
    scale_count = int(np.clip(octaves, 1, _MOST_SCALES))
    # They are laid out from the widest, which is then the one that a single scale gets.
    radii = np.geomspace(widest, _NARROWEST_SPACINGS * spacing, scale_count)[::-1]

    ring_of_pair = np.digitize(distance, np.geomspace(spacing, widest, _RINGS))
    np.fill_diagonal(ring_of_pair, -1)
    rings = [ring_of_pair == number for number in range(_RINGS)]
    if (
        on_the_earth
        and len(distance) > _FEW_SITES
        and _BEYOND_THE_NETWORK * widest <= min(reach, EARTH_RADIUS)
    ):
        radii = np.append(radii, _BEYOND_THE_NETWORK * widest)
    return np.append(0.0, radii), [ring for ring in rings if ring.any()]


def _space_correlations(distance: Array, radii: Array, rings: Sequence[Mask]) -> Array:
    """Return ``(1 + ring, scale)``: each ρₖ for a site with itself, and then its mean over each ring."""
    correlations = np.zeros((1 + len(rings), len(radii)))
    correlations[0] = 1
    for row, ring in enumerate(rings, start=1):
        # The scale of radius zero links no two sites.
        correlations[row, 1:] = [gaspari_cohn(distance[ring], radius).mean() for radius in radii[1:]]
    return correlations


def _product_sums(errors: Array, ring: Mask | None = None) -> Array:
    """Return ``(2, lead, lead)``: the sums of products of errors, and then the numbers of those products.

    Args:
        errors: ``(start, lead, site)``, NaN where unknown.
        ring: Marks the ``(site, site)`` pairs to multiply. By default each site is paired with itself.
    """
    # The same sums over ones and zeros count the products, so the errors and their presence go together.
    at_site = np.stack([np.nan_to_num(errors), np.isfinite(errors)]).transpose(0, 2, 1, 3)
    over_partners = at_site
    if ring is not None:
        over_partners = at_site.reshape(-1, at_site.shape[-1]).astype(np.float32) @ ring.astype(np.float32)
    by_lead = (2, errors.shape[1], -1)
    return np.asarray(at_site.reshape(by_lead) @ over_partners.reshape(by_lead).transpose(0, 2, 1))


def _time_correlations(lag: Array, step: float) -> Array:
    """Return ``(shape, lag)`` correlation functions, of which each Tₖ is a sum. Both arguments are hours."""
    white_noise = (lag == 0).astype(float)
    shapes = [white_noise]
    for scale in step * _DECAY_STEPS:
        first_order_autoregressive = np.exp(-lag / scale)
        second_order_autoregressive = (1 + 2 * lag / scale) * np.exp(-2 * lag / scale)
        shapes += [first_order_autoregressive, second_order_autoregressive]
    if step < _DAY <= lag.max():
        # A periodic kernel: 1 at lags of whole days, and e⁻⁴ half-way between them.
        periodic = np.exp(-4 * np.sin(np.pi * lag / _DAY) ** 2)
        shapes += [periodic * np.exp(-lag / scale) for scale in _DAILY_DECAY_HOURS]
    return np.array(shapes)


def _fit_pooled(sums: Array, in_space: Array, hours: Array) -> Array:
    """Return each scale's ``(lead, lead)`` share of the correlation, as a function of the lag alone.

    The mean product in ring r at lag l is fitted by Σₖ Σₜ aₖₜ ρₖ(r) cₜ(l), where cₜ are the
    ``_time_correlations``. The amounts a come from weighted least squares, and are never negative.

    Args:
        sums: ``(1 + ring, 2, lead, lead)`` from ``_product_sums``.
        in_space: ``(1 + ring, scale)`` from ``_space_correlations``.
        hours: The leads.
    """
    from scipy.optimize import nnls

    step = lead_step(hours)
    # Rounding lets lags that differ only by floating-point error count as one.
    lags, lag_of_pair = np.unique(np.abs(hours[:, None] - hours).round(6), return_inverse=True)
    lag_of_pair = lag_of_pair.ravel()
    totals = np.array([np.bincount(lag_of_pair, products.ravel()) for products in sums[:, 0]])
    counts = np.array([np.bincount(lag_of_pair, numbers.ravel()) for numbers in sums[:, 1]])
    in_time = _time_correlations(lags, step)

    # A ring's pairs are many but far from independent, so they count for no more than single sites do.
    effective_counts = np.minimum(counts, counts[0])
    # Short lags are what an update rests on.
    weight = np.sqrt(effective_counts / (1 + lags / step))
    design = np.einsum("rk,tl,rl->rlkt", in_space, in_time, weight).reshape(weight.size, -1)
    weighted_means = (weight * totals / np.maximum(counts, 1)).ravel()
    # The shapes are much alike, which can take more iterations than SciPy allows by default.
    solution, _ = nnls(design, weighted_means, maxiter=100 * design.shape[1])

    amounts = solution.reshape(-1, len(in_time))
    amounts[amounts.sum(axis=1) < _LEAST_SHARE * amounts.sum()] = 0
    amounts[0, 0] += _NUGGET
    by_lag = amounts / amounts.sum() @ in_time
    return np.asarray(by_lag[:, lag_of_pair.reshape(len(hours), -1)])


def _fit_detailed(sums: Array, fallback: Array) -> Array:
    """Return the ``(lead, lead)`` sample correlation, made positive definite where gaps have spoiled it."""
    totals, counts = sums
    sample = np.where(counts >= _FEWEST_PRODUCTS, totals / np.maximum(counts, 1), fallback)
    values, vectors = np.linalg.eigh(sample)
    positive = (vectors * np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.T
    variances = positive.diagonal()
    return np.asarray(positive / np.sqrt(np.outer(variances, variances)))
