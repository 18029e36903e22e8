"""How well pairs fit, and when another reading fits clearly better.

A measure of misfit L is worked out for the reading as it is and for another. The other one's *gain* is

    1 − L(other) / L(as read).

It is clear if it is large, which each check settles for itself, and no chance. Chance is judged by the
jackknife: with θ = log L(as read) − log L(other), and θᵢ the same
without the i-th of n blocks, the standard error is √((n − 1) var θᵢ). A block is a day, since the errors
of one day are alike.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from forerun.arrays import Array, Indices
from forerun.real.doctor.pairs import FEWEST_DAYS, FEWEST_TO_JUDGE, PairedSeries

STANDARD_ERRORS = 3.0
"""A difference must be so many of them. Chance gives that about once in 700 tries."""

# No less than this share of the variance counts as unexplained, so that a perfect fit has a logarithm.
_FLOOR = 1e-6


class Sums(NamedTuple):
    """Sums over pairs of an observation o and a forecast f, each ``(block,)`` or a single number."""

    pair_count: Array
    oo: Array
    ff: Array
    of: Array
    size_of_observed: Array
    size_of_forecast: Array


Measure = Callable[[Sums], Array]


def correlation(sums: Sums) -> Array:
    """Return Σof / √(Σoo Σff), for pairs that are anomalies. It is 0 if either does not vary."""
    product = np.sqrt(np.maximum(sums.oo * sums.ff, 0))
    return np.asarray(sums.of / np.where(product > 0, product, np.inf))


def unexplained(sums: Sums) -> Array:
    """Return 1 − r², or 1 for a negative correlation r. No factor or offset changes it."""
    return np.asarray(np.maximum(1 - np.maximum(correlation(sums), 0) ** 2, _FLOOR))


def squared_error(sums: Sums) -> Array:
    """Return the mean of (o − f)²."""
    mean = (sums.oo - 2 * sums.of + sums.ff) / np.maximum(sums.pair_count, 1)
    return np.asarray(np.maximum(mean, np.finfo(float).tiny))


def log_size_ratio(sums: Sums) -> Array:
    """Return log(Σ|o| / Σ|f|)."""
    tiny = np.finfo(float).tiny
    observed = np.maximum(sums.size_of_observed, tiny)
    forecast = np.maximum(sums.size_of_forecast, tiny)
    return np.asarray(np.log(observed) - np.log(forecast))


def value_of(measure: Measure, pairs: PairedSeries) -> float:
    """Return a measure of all the pairs."""
    return float(measure(Sums(*_terms(pairs).sum(axis=1))))


def rmse(pairs: PairedSeries) -> float:
    """Return the root of the ``squared_error``."""
    return float(np.sqrt(value_of(squared_error, pairs)))


def standard_error(measure: Measure, pairs: PairedSeries) -> float:
    """Return the jackknife's standard error of a measure."""
    return _jackknife(measure(_without_each_block(pairs, _blocks(pairs))))


def gain(measure: Measure, as_read: PairedSeries, other: PairedSeries) -> float:
    """Return the share of the misfit that another reading takes away."""
    return 1 - value_of(measure, other) / value_of(measure, as_read)


def is_clearly_better(
    measure: Measure, as_read: PairedSeries, other: PairedSeries, *, least_gain: float
) -> bool:
    """Say whether another reading gains enough, and by no chance. The two have the same times and sites."""
    if min(as_read.count, other.count) < FEWEST_TO_JUDGE or gain(measure, as_read, other) < least_gain:
        return False
    blocks = _blocks(as_read)
    before = np.log(measure(_without_each_block(as_read, blocks)))
    after = np.log(measure(_without_each_block(other, blocks)))
    difference = np.log(value_of(measure, as_read)) - np.log(value_of(measure, other))
    return bool(difference > STANDARD_ERRORS * _jackknife(before - after))


def on_common_cases(as_read: PairedSeries, other: PairedSeries) -> tuple[PairedSeries, PairedSeries]:
    """Return two readings at the times and sites that both have, unless that is under half of either's."""
    common = as_read.present & other.present
    if 2 * common.sum() < min(as_read.count, other.count):
        return as_read, other
    return as_read.where(common), other.where(common)


def _terms(pairs: PairedSeries) -> Array:
    """Return ``(term, pair)``, what each pair adds to the ``Sums``."""
    o = pairs.observed[pairs.present]
    f = pairs.forecast[pairs.present]
    return np.stack([np.ones_like(o), o * o, f * f, o * f, np.abs(o), np.abs(f)])


def _blocks(pairs: PairedSeries) -> Indices:
    """Return ``(time, site)`` numbers of blocks: days, or in a short sample sites or else runs of times."""
    shape = pairs.observed.shape
    if not pairs.is_short:
        _, day = np.unique(pairs.times.astype("datetime64[D]"), return_inverse=True)
        return np.broadcast_to(day[:, None], shape)
    if pairs.site_count >= FEWEST_DAYS:
        return np.broadcast_to(np.arange(shape[1]), shape)
    observed_so_far = np.cumsum(pairs.present.any(axis=1))
    run = FEWEST_DAYS * np.maximum(observed_so_far - 1, 0) // max(observed_so_far[-1], 1)
    return np.broadcast_to(run[:, None], shape)


def _without_each_block(pairs: PairedSeries, blocks: Indices) -> Sums:
    """Return the sums over all pairs but those of each block in turn."""
    block_of_pair = blocks[pairs.present]
    by_block = [np.bincount(block_of_pair, term, minlength=blocks.max() + 1) for term in _terms(pairs)]
    return Sums(*(sums.sum() - sums for sums in by_block))


def _jackknife(without_each: Array) -> float:
    return float(np.sqrt((len(without_each) - 1) * without_each.var()))
