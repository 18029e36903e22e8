"""Carry the regression's gain from the stations to places without a report.

The regression finds errors that the blended update misses, such as a forecast that has swung too far since
the cut-off. Much of that is shared with the places around. So such a place is moved further by

    α Σₛ wₛ cₛ / (Σₛ wₛ + λ),    wₛ = exp(−dₛ / L).

cₛ is the regression's mean less the blended update's at the station s, and dₛ that station's distance. L is
the stations' spacing, and λ lets the move fade some spacings away from them all. The share α is fitted by
least squares, with each station predicted from the others, on days that the regression has not seen.
"""

from typing import NamedTuple

import numpy as np

from forerun.arrays import Array, Indices
from forerun.preemptive.at_sites.series import SiteCases
from forerun.preemptive.blended.past_errors import site_spacing
from forerun.preemptive.blended.trials import advantage

# λ. A lone station's correction is halved at 3.5 spacings from it.
_PRIOR_WEIGHT = 0.03
# Nothing is carried unless it gains so many standard errors.
_EVIDENCE = 1.0


class Carrying(NamedTuple):
    """α, and L in metres."""

    share: float
    distance_scale: float

    def moves(self, corrections: Array, distances: Array) -> Array:
        """Return ``(..., place)`` moves, from ``(..., station)`` corrections, which may be NaN.

        The distances are ``(place, station)``.
        """
        weights = np.exp(-distances.T / self.distance_scale)
        total = np.nan_to_num(corrections) @ weights
        return np.asarray(self.share * total / (np.isfinite(corrections) @ weights + _PRIOR_WEIGHT))


def fit_carrying(
    cases: SiteCases, *, corrections: Array, errors: Array, groups: Indices, distances: Array
) -> Carrying | None:
    """Return how the regression is carried, or None if that does not help.

    Args:
        cases: Those that the blended update was tried on.
        corrections: ``(case,)``: the held-out c.
        errors: ``(case,)``: what the blended update left.
        groups: ``(case,)``: the blocks of days.
        distances: ``(site, site)``.
    """
    spacing = site_spacing(distances) if len(distances) > 1 else np.inf
    if not (len(cases) and np.isfinite(spacing)):
        return None
    # The cases of one field have the same start, cut-off and target.
    _, field = np.unique(np.column_stack([cases.start, cases.now, cases.target]), axis=0, return_inverse=True)
    field = field.ravel()
    fields = np.full((field.max() + 1, len(distances)), np.nan)
    fields[field, cases.site] = corrections
    from_others = np.where(np.eye(len(distances), dtype=bool), np.inf, distances)
    carried = Carrying(1.0, spacing).moves(fields, from_others)[field, cases.site]
    if not carried.any():
        return None

    share = float(np.clip(carried @ errors / (carried @ carried), 0, 1))
    before = np.bincount(groups, errors**2).astype(float)
    after = np.bincount(groups, (errors - share * carried) ** 2).astype(float)
    tried = before > 0
    return Carrying(share, spacing) if advantage(before[tried], after[tried]) > _EVIDENCE else None
