"""What a site's lie adds to the error of a forecast: cold pools in valleys, wind on summits, the coast.

A lapse rate knows only that the air cools with height. The rest is learned from the stations, as

    correction = Σᵢ Σⱼ βᵢⱼ fᵢ(site) gⱼ(case).

The *features* f describe a site, and are all 0 on the model's own ground inland. The *conditions* g describe
the time of day and the weather. So a valley may be colder at night, and more so after a clear day.

Blocks of β are added one at a time, by ridge regression. Each must lower the error at stations and on days
that the fit has not seen. The fit also has a feature of 1, so that a bias which all sites share is not taken
for the terrain's. That part is left to MOS.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from forerun.arrays import Array, Indices, Mask
from forerun.mos.ensemble.cross_validation import FEWEST_DAYS, gain_lower_bound
from forerun.mos.ensemble.predictors import HOURS_A_DAY, valid_times

FEATURES = ("height", "valleys", "summits", "the coast")
"""The order of the features, which is stored with a training."""

# The columns of `Weather.conditions`, in the groups that are tried together. They are stored in this order.
_CONDITIONS = {
    "": [0],
    "the time of day": [1, 2, 3, 4],
    "the daily range": [5, 6, 7],
    "the forecast's value": [8],
}
_CONDITION_COUNT = 9

# In metres. Cold air fills a valley, and a summit stands in the free air, within some hundreds of them.
_RELIEF = 500.0
# A forecast shows its daily range only if it covers nearly a day, in steps of at most a quarter of one.
_SHORTEST_DAY_HOURS = 18.0
_LONGEST_STEP_HOURS = 6.0
# With fewer stations, those that are held out cannot tell the terrain from a station's own habits.
_FEWEST_SITES = 10
_SITE_FOLDS = 10
_DAY_FOLDS = 5
# As shares of a column's own sum of squares. The first is that of the shared part, which is hardly shrunk.
_LEAST_RIDGE = 1e-6
_RIDGES = (0.3, 0.03, 0.003)
# A block is the best of some dozens, and so its gain must exceed zero by this many standard errors.
_EVIDENCE = 1.5
# A block that removes less than this share of the held-out squared error is not worth applying.
_LEAST_GAIN = 5e-4


class Lie(NamedTuple):
    """The ``(site,)`` metres by which sites lie below the model's ground, and the sea's share around them."""

    depths: Array
    sea: Array

    def features(self) -> Array:
        """Return the ``(site, feature)`` values of ``FEATURES``."""
        height = self.depths / _RELIEF
        valley = np.tanh(np.maximum(height, 0))
        summit = np.tanh(np.maximum(-height, 0))
        return np.column_stack([height, valley, summit, self.sea])


class Weather(NamedTuple):
    """What the conditions are made from.

    Attributes:
        mean: ``(start, lead, site)``: the ensemble's mean.
        starts: ``(start,)`` times.
        hours: ``(lead,)`` leads.
        longitudes: ``(site,)``, which set the time of day by the sun. NaN counts as 0.
    """

    mean: Array
    starts: NDArray[np.datetime64]
    hours: Array
    longitudes: Array

    def daily_range(self) -> Array:
        """Return the mean's standard deviation over the 24 hours around each lead, or NaN if it has none.

        A temperature varies most under a clear sky and a light wind, which is when cold pools form.
        """
        ranges = np.full(self.mean.shape, np.nan)
        last_begin = max(self.hours[-1] - HOURS_A_DAY, self.hours[0])
        begins = np.clip(self.hours - HOURS_A_DAY / 2, self.hours[0], last_begin)
        for begin in np.unique(begins):
            in_day = (self.hours >= begin) & (self.hours < begin + HOURS_A_DAY)
            hours = self.hours[in_day]
            if (
                len(hours) > 1
                and np.ptp(hours) >= _SHORTEST_DAY_HOURS
                and np.diff(hours).max() <= _LONGEST_STEP_HOURS
            ):
                values = np.ma.masked_invalid(self.mean[:, in_day])
                is_covered = values.count(axis=1) >= len(hours) * _SHORTEST_DAY_HOURS / HOURS_A_DAY
                ranges[:, begins == begin] = np.where(is_covered, values.std(axis=1).filled(np.nan), np.nan)[
                    :, None
                ]
        return ranges

    def conditions(self, usual_ranges: Array, usual_values: Array) -> Iterator[Array]:
        """Yield the ``(start, lead, site)`` conditions. The arguments are as in ``TerrainCorrection``."""
        valid = valid_times(self.starts[:, None], self.hours)
        hour = (valid - valid.astype("datetime64[D]")) / np.timedelta64(1, "h")
        angle = 2 * np.pi * hour[..., None] / HOURS_A_DAY + np.radians(np.nan_to_num(self.longitudes))
        daily_range = _anomaly(self.daily_range(), usual_ranges)
        yield np.ones(self.mean.shape)
        for harmonic in (1, 2):
            yield np.cos(harmonic * angle)
            yield np.sin(harmonic * angle)
        yield daily_range
        yield daily_range * np.cos(angle)
        yield daily_range * np.sin(angle)
        yield _anomaly(self.mean, usual_values)


def _usual(values: Array) -> Array:
    """Return the least, the mean and the greatest of some values, or zeros if there are none."""
    known = values[np.isfinite(values)]
    return np.array([known.min(), known.mean(), known.max()]) if len(known) else np.zeros(3)


def _anomaly(values: Array, usual: Array) -> Array:
    """Return values less their usual mean, held within their usual range. A missing one is 0."""
    least, mean, greatest = usual
    return np.asarray(np.nan_to_num(np.clip(values, least, greatest) - mean))


@dataclass(frozen=True, eq=False)
class TerrainCorrection:
    """The learned part of the way from the model's ground to a site.

    Attributes:
        coefficients: β, ``(feature, condition)``.
        feature_ranges: ``(2, feature)``: the least and the greatest at the stations. None is extended beyond.
        usual_ranges: The least, the mean and the greatest daily range in training.
        usual_values: The same of the ensemble's mean.
    """

    coefficients: Array
    feature_ranges: Array
    usual_ranges: Array
    usual_values: Array

    def __call__(self, lie: Lie, weather: Weather) -> Array:
        """Return the ``(start, lead, site)`` correction."""
        of_sites = np.clip(lie.features(), *self.feature_ranges) @ self.coefficients
        conditions = weather.conditions(self.usual_ranges, self.usual_values)
        return np.asarray(sum(weight * each for weight, each in zip(of_sites.T, conditions, strict=True)))

    def __str__(self) -> str:
        parts = []
        for feature, row in zip(FEATURES, self.coefficients, strict=True):
            conditions = [name for name, columns in _CONDITIONS.items() if name and row[columns].any()]
            if row.any():
                parts.append(f"{feature} by {' and '.join(conditions)}" if conditions else feature)
        return f"the terrain corrects it for {'; '.join(parts)}"


class _Block(NamedTuple):
    """Some coefficients that are fitted together: their feature, their conditions, and their ridge."""

    feature: int
    conditions: tuple[int, ...]
    ridge: float


class _Sums:
    """The normal equations of all coefficients, for each site and each fold of days."""

    def __init__(self, features: Array, conditions: list[Array], errors: Array, day_fold: Indices) -> None:
        site_count = errors.shape[2]
        self._features = features
        self._gram = np.zeros((site_count, _DAY_FOLDS, _CONDITION_COUNT, _CONDITION_COUNT))
        self._products = np.zeros((site_count, _DAY_FOLDS, _CONDITION_COUNT))
        known = np.isfinite(errors)
        for fold in range(_DAY_FOLDS):
            cases = day_fold == fold
            columns = np.stack([(each[cases] * known[cases]).T for each in conditions], axis=1)
            self._gram[:, fold] = columns @ columns.transpose(0, 2, 1)
            self._products[:, fold] = (columns @ np.nan_to_num(errors[cases]).T[..., None])[..., 0]
        self.squares = float(np.nansum(errors**2))

        self._site_fold = np.arange(site_count) % _SITE_FOLDS
        size = features.shape[1] * _CONDITION_COUNT
        in_fold = np.eye(_SITE_FOLDS)[self._site_fold]
        gram = np.einsum("sg,sa,sb,sfij->gfaibj", in_fold, features, features, self._gram, optimize=True)
        products = np.einsum("sg,sa,sfi->gfai", in_fold, features, self._products, optimize=True)
        self._gram_by_folds = gram.reshape(_SITE_FOLDS, _DAY_FOLDS, size, size)
        self._products_by_folds = products.reshape(_SITE_FOLDS, _DAY_FOLDS, size)
        self._held_out_gram = _of_other_folds(self._gram_by_folds)
        self._held_out_products = _of_other_folds(self._products_by_folds)

    def coefficients(self, blocks: list[_Block]) -> Array:
        """Return the ``(feature, condition)`` coefficients from all sites and days."""
        gram = self._gram_by_folds.sum(axis=(0, 1))
        return self._solved(blocks, gram, self._products_by_folds.sum(axis=(0, 1)))

    def held_out_gains(self, blocks: list[_Block]) -> Array:
        """Return the ``(site, fold)`` fall of the squared error, by a fit to other sites and other days."""
        coefficients = self._solved(blocks, self._held_out_gram, self._held_out_products)
        of_sites = np.einsum("sa,sfai->sfi", self._features, coefficients[self._site_fold])
        fitted = (self._gram @ of_sites[..., None])[..., 0]
        return np.asarray((of_sites * (2 * self._products - fitted)).sum(axis=2))

    def _solved(self, blocks: list[_Block], gram: Array, products: Array) -> Array:
        used = [block.feature * _CONDITION_COUNT + each for block in blocks for each in block.conditions]
        ridges = np.array([block.ridge for block in blocks for _ in block.conditions])
        gram = gram[..., used, :][..., used]
        squares = np.einsum("...ii->...i", gram)
        # A column of zeros gets a coefficient of zero.
        penalty = np.where(squares > 0, ridges * squares, 1.0)
        solution = np.linalg.solve(gram + penalty[..., None] * np.eye(len(used)), products[..., used, None])
        coefficients = np.zeros(products.shape)
        coefficients[..., used] = solution[..., 0]
        return coefficients.reshape(*products.shape[:-1], -1, _CONDITION_COUNT)


def _of_other_folds(sums: Array) -> Array:
    """Return, for each fold of sites and of days, the sum over the other sites and the other days."""
    of_other_sites = sums.sum(axis=0) - sums
    return np.asarray(of_other_sites.sum(axis=1, keepdims=True) - of_other_sites)


def estimate_terrain(
    lie: Lie, weather: Weather, observed: Array, *, proportional: bool
) -> TerrainCorrection | None:
    """Return the correction that helps at unseen stations on unseen days, or None if none does.

    Args:
        lie: Of the stations.
        weather: Their forecasts.
        observed: ``(start, lead, site)``, NaN where there is no report.
        proportional: Whether the error may go with the forecast's value, as that of a wind speed does.
            For a temperature, such a slope would mostly learn the season.
    """
    errors = observed - weather.mean
    has_case: Mask = np.asarray(np.isfinite(errors).any(axis=2))
    has_reports: Mask = np.asarray(np.isfinite(errors).any(axis=(0, 1)))
    dates = valid_times(weather.starts[:, None], weather.hours).astype("datetime64[D]")
    days = np.unique(dates[has_case])
    if len(days) < FEWEST_DAYS or has_reports.sum() < _FEWEST_SITES:
        return None

    usual_ranges = _usual(weather.daily_range())
    usual_values = _usual(weather.mean) if proportional else np.zeros(3)
    features = lie.features()
    with_shared = np.column_stack([np.ones(len(features)), features])
    day_fold = np.searchsorted(days, dates) * _DAY_FOLDS // len(days)
    sums = _Sums(with_shared, list(weather.conditions(usual_ranges, usual_values)), errors, day_fold)

    blocks = _chosen_blocks(sums, varying=np.ptp(with_shared[has_reports], axis=0) > 0)
    coefficients = sums.coefficients(blocks)[1:]
    if not coefficients.any():
        return None
    # The range takes in 0, so that the model's own ground is never corrected.
    seen = np.vstack([features[has_reports], np.zeros(len(FEATURES))])
    feature_ranges = np.array([seen.min(axis=0), seen.max(axis=0)])
    return TerrainCorrection(coefficients, feature_ranges, usual_ranges, usual_values)


def _chosen_blocks(sums: _Sums, varying: Mask) -> list[_Block]:
    """Return the shared block, and then each block that gained most while any gained significantly."""
    blocks = [_Block(0, tuple(range(_CONDITION_COUNT)), _LEAST_RIDGE)]
    gains = sums.held_out_gains(blocks)
    left = list(product(np.flatnonzero(varying).tolist(), map(tuple, _CONDITIONS.values())))
    while left:
        best = None
        best_gain = _LEAST_GAIN * (sums.squares - gains.sum())
        for (feature, conditions), ridge in product(left, _RIDGES):
            block = _Block(feature, conditions, ridge)
            more = sums.held_out_gains(_with_block(blocks, block)) - gains
            is_sure = all(gain_lower_bound(more.sum(axis=axis), _EVIDENCE) > 0 for axis in (0, 1))
            if is_sure and more.sum() > best_gain:
                best = block
                best_gain = more.sum()
        if best is None:
            break
        blocks = _with_block(blocks, best)
        left = [each for each in left if each not in {(block.feature, block.conditions) for block in blocks}]
        gains = sums.held_out_gains(blocks)
    return blocks


def _with_block(blocks: list[_Block], block: _Block) -> list[_Block]:
    """Return blocks with one more, and with its feature's constant, about which the others swing."""
    constant = block._replace(conditions=tuple(_CONDITIONS[""]))
    has_feature = any(each.feature == block.feature for each in blocks)
    return [*blocks, block] if has_feature or block == constant else [*blocks, constant, block]
