"""A forecast between its leads.

A straight line cuts off the peaks of the daily cycle: half-way between leads 6 h apart, by up to 29% of its
amplitude. The cubic through the four nearest leads misses by at most 12%. In Lagrange's form it is

    x(t) = Σₖ xₖ Πⱼ≠ₖ (t − tⱼ) / (tₖ − tⱼ).
"""

from typing import NamedTuple

import numpy as np

from forerun.arrays import Array, Indices

# A further lead bends the line only if its step is at least this share of the gap. A curve through two leads
# that lie close together would swing widely across a long gap.
_LEAST_STEP_SHARE = 0.3


class LeadWeights(NamedTuple):
    """The ``(time, 4)`` positions of the leads around some times, and their weights.

    The second and third are the leads on either side. On a lead, all four are that lead. A time outside the
    leads has NaN for its weights.
    """

    leads: Indices
    weights: Array


def lead_weights(leads: Array, hours: Array, *, cubic: bool = True) -> LeadWeights:
    """Return the weights that interpolate from rising ``leads`` to any ``hours``.

    Next to the first or the last lead the curve is a parabola. Without ``cubic`` it is a straight line.
    """
    position = np.interp(hours, leads, np.arange(len(leads)))
    before = position.astype(int)
    after = np.ceil(position).astype(int)
    earlier = np.maximum(before - 1, 0)
    later = np.minimum(after + 1, len(leads) - 1)

    between = after > before
    least_step = _LEAST_STEP_SHARE * (leads[after] - leads[before])
    with_earlier = cubic & between & (leads[before] - leads[earlier] >= least_step)
    with_later = cubic & between & (leads[later] - leads[after] >= least_step)
    used = np.column_stack([with_earlier, np.ones(len(hours), bool), between, with_later])
    # A lead without weight must not pass on its NaN, so the lead before takes its place.
    around = np.where(used, np.column_stack([earlier, before, after, later]), before[:, None])

    times = leads[around]
    weights = used.astype(float)
    for own, other in np.argwhere(~np.eye(4, dtype=bool)):
        both = used[:, own] & used[:, other]
        weights[both, own] *= (hours - times[:, other])[both] / (times[:, own] - times[:, other])[both]
    weights[(hours < leads[0]) | (hours > leads[-1])] = np.nan
    return LeadWeights(around, weights)


def at_hours(values: Array, leads: Array, hours: Array, *, cubic: bool = True) -> Array:
    """Return ``(start, lead, ...)`` values at other hours, NaN outside the leads.

    A lead that a start lacks altogether is bridged. No start depends on another. Without ``cubic`` the
    curve is a straight line.
    """
    result = np.full((len(values), len(hours), *values.shape[2:]), np.nan, values.dtype)
    has_lead = np.isfinite(values).reshape(len(values), len(leads), -1).any(axis=2)
    patterns, pattern_of_start = np.unique(has_lead, axis=0, return_inverse=True)
    for number, present in enumerate(patterns):
        if not present.any():
            continue
        starts = np.flatnonzero(pattern_of_start.ravel() == number)
        known = values[starts][:, present]
        around, weights = lead_weights(leads[present], hours, cubic=cubic)
        weights = weights.reshape(*weights.shape, *[1] * (values.ndim - 2))
        terms = range(4) if cubic else (1, 2)
        result[starts] = sum(weights[:, each] * known[:, around[:, each]] for each in terms)
    return result
