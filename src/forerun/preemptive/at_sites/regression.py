"""A trained regression at sites, and its prediction:

    μ = MOS + ridge + a s trees,    σ = √(s² exp(2 trees′) + the variance of missing predictors).

s is the usual size of the ridge's error at that site and gap, and a the share of the trees that held up on
unseen days. Each of some gaps has a ridge, and predictions between those are interpolated. Before the
first, they go over into the last error itself.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from forerun.arrays import Array
from forerun.preemptive.at_sites.carrying import Carrying
from forerun.preemptive.at_sites.predictors import LAST_ERROR, Columns, SiteLayout, predictors
from forerun.preemptive.at_sites.ridge import GapRidge, RidgePrediction
from forerun.preemptive.at_sites.series import SiteCases, SiteSeries, pick
from forerun.preemptive.at_sites.trees import Trees
from forerun.preemptive.between_leads import lead_weights

SHAPE_LEVELS = (np.arange(200) + 0.5) / 200
"""The probabilities at which the quantiles of the errors are kept."""

# The variance falls with the gap toward a report's own time, but only to this share of the first gap's.
_LEAST_VARIANCE_SHARE = 0.1


class SitePrediction(NamedTuple):
    """Each case's mean, and the mean absolute error to expect, in the forecast's units."""

    mean: Array
    size: Array


@dataclass(frozen=True, eq=False)
class SiteRegression:
    """All that was learned of one variable at the sites.

    Attributes:
        layout: What the predictors need.
        linear: The names of the ridges' predictors.
        context: The names of those that only the trees have.
        gaps: ``(gap,)`` hours, rising.
        ridges: One for each gap.
        sizes: ``(gap, site)``: s, in units of the site's scale.
        mean_trees: They predict the ridge's error over s, if that gained.
        tree_shares: ``(gap,)``: a.
        size_trees: They predict the logarithm of the size of what is then left, over s, if that gained.
        shapes: ``(gap, level)``: the quantiles of the errors over σ, at ``SHAPE_LEVELS``.
        shares: ``(gap,)``: the regression's weight beside the blended update, from 0 to 1.
        informants: The other variables whose errors tell of this one's where it has no report itself.
        carrying: How its gain reaches places without a report, or None if that did not help.
    """

    layout: SiteLayout
    linear: tuple[str, ...]
    context: tuple[str, ...]
    gaps: Array
    ridges: tuple[GapRidge, ...]
    sizes: Array
    mean_trees: Trees | None
    tree_shares: Array
    size_trees: Trees | None
    shapes: Array
    shares: Array
    informants: tuple[str, ...]
    carrying: Carrying | None = None

    @property
    def longest_gap(self) -> float:
        """The hours beyond which nothing is predicted."""
        return float(self.gaps[-1] + self.layout.lead_step)

    def predict(self, own: SiteSeries, others: Mapping[str, SiteSeries], cases: SiteCases) -> SitePrediction:
        """Return the prediction of cases whose gaps are not below zero."""
        columns = predictors(self.layout, own, others, cases)
        ridge, size = self._interpolated_ridges(stacked(columns, self.linear, len(cases)), cases)
        for_trees = tree_columns(ridge.filled, stacked(columns, self.context, len(cases)), ridge.mean)
        error = ridge.mean
        if self.mean_trees is not None:
            share = np.interp(cases.gap, self.gaps, self.tree_shares)
            error = error + share * size * self.mean_trees.predict(for_trees)
        if self.size_trees is not None:
            size = size * np.exp(self.size_trees.predict(for_trees))
        # A Gaussian's mean absolute value is √(2 / π) times its standard deviation.
        size = np.sqrt(size**2 + 2 / np.pi * ridge.added_variance)

        last_error = ridge.filled[:, self.linear.index(LAST_ERROR)]
        way_to_first_gap = np.minimum(cases.gap / self.gaps[0], 1)
        error = last_error + way_to_first_gap * (error - last_error)
        variance_share = np.maximum(way_to_first_gap, _LEAST_VARIANCE_SHARE)
        size = size * np.sqrt(np.where(np.isnan(columns[LAST_ERROR]), 1, variance_share))

        scale = self.layout.scales[cases.site]
        after_mos = pick(own.mean, cases.start, cases.target, cases.site)
        return SitePrediction(after_mos + scale * error, scale * size)

    def _interpolated_ridges(self, columns: Array, cases: SiteCases) -> tuple[RidgePrediction, Array]:
        """Return the weighted mean of the predictions at the trained gaps on either side, and of their s."""
        around, weights = lead_weights(self.gaps, np.clip(cases.gap, *self.gaps[[0, -1]]), cubic=False)
        mean = np.zeros(len(cases))
        added_variance = np.zeros(len(cases))
        filled = np.zeros(columns.shape)
        size = np.zeros(len(cases))
        for number, ridge in enumerate(self.ridges):
            weight = np.where(around == number, weights, 0).sum(axis=1)
            rows = np.flatnonzero(weight)
            predicted = ridge.predict(columns[rows], cases.site[rows])
            mean[rows] += weight[rows] * predicted.mean
            added_variance[rows] += weight[rows] * predicted.added_variance
            filled[rows] += weight[rows, None] * predicted.filled
            size[rows] += weight[rows] * self.sizes[number, cases.site[rows]]
        return RidgePrediction(mean, added_variance, filled), size


def stacked(columns: Columns, names: tuple[str, ...], count: int) -> Array:
    """Return named predictors as ``(case, predictor)``. Those of a variable that is absent are NaN."""
    absent = np.full(count, np.nan)
    return np.column_stack([columns.get(name, absent) for name in names])


def tree_columns(filled: Array, context: Array, ridge_mean: Array) -> Array:
    """Return what the trees see: the ridge's predictors, the context, and the ridge's own prediction."""
    return np.column_stack([filled, context, ridge_mean])
