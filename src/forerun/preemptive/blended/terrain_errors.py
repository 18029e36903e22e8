"""The part of past errors that goes with a site's depth below the model's ground.

On some days the air cools faster with height than on others, and on some nights the valleys fill with colder
air. The error at a site then has a part a(start, lead) × depth, which reports in other valleys reveal. Its
covariance between leads is that of the slope a, which is fitted to each start and lead by least squares:

    a = Σ Δe Δd / Σ Δd².

Δe and Δd are the differences of error and of depth between neighbouring stations. Errors that are smooth in
space cancel in them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from forerun.arrays import Array, Indices
from forerun.geometry import Geometry
from forerun.observing.neighbours import nearest
from forerun.preemptive.blended.past_errors import PastErrors, fit_past_errors

# Each station is paired with so many of its nearest. More pairs average out more of the stations' own
# errors, and let in more of the weather's.
_PARTNERS = 4
# With fewer stations, a slope would follow their own errors.
_FEWEST_SITES = 10


def differ_in_depth(depths: Array | None) -> bool:
    """Say whether there are enough stations off the model's ground to fit a slope."""
    return depths is not None and int(np.count_nonzero(depths)) >= _FEWEST_SITES


def fit_with_terrain(
    errors: Array,
    hours: Array,
    points: Array,
    geometry: Geometry,
    folds: Sequence[Indices],
    *,
    reach: float,
    depths: Array,
) -> tuple[PastErrors, list[PastErrors]]:
    """Return what ``fit_past_errors`` does, with a part for the ``(place,)`` depths in metres."""
    slopes = _slopes(errors, depths, points, geometry)
    past, others = fit_past_errors(errors - slopes[..., None] * depths, hours, points, geometry, folds, reach)

    def with_terrain(past: PastErrors, starts: Indices) -> PastErrors:
        of_starts = slopes[starts]
        # A slope that is unknown is 0, and so each lead counts only the starts that have one.
        counts = np.maximum(np.count_nonzero(of_starts, axis=0), 1)
        scaled = of_starts / np.sqrt(counts)
        return replace(past, terrain=scaled.T @ scaled, depths=depths)

    every = np.concatenate(folds)
    by_fold = [
        with_terrain(other, np.setdiff1d(every, fold)) for fold, other in zip(folds, others, strict=True)
    ]
    return with_terrain(past, every), by_fold


def _slopes(errors: Array, depths: Array, points: Array, geometry: Geometry) -> Array:
    """Return a as ``(start, lead)``. It is 0 where too few pairs were observed."""
    _, near = nearest(points, points, _PARTNERS + 1, geometry)
    products = np.zeros(errors.shape[:2])
    squares = np.zeros(errors.shape[:2])
    pairs = np.zeros(errors.shape[:2], int)
    for partners in near.T[1:]:
        in_depth = depths - depths[partners]
        in_error = errors - errors[..., partners]
        is_known = np.isfinite(in_error) & (in_depth != 0)
        products += np.where(is_known, in_error, 0) @ in_depth
        squares += is_known @ in_depth**2
        pairs += is_known.sum(axis=2)
    return np.divide(products, squares, out=np.zeros_like(products), where=pairs >= _FEWEST_SITES)
