"""The daily cycle between a forecast's leads.

No curve through leads 6 h apart knows that the air cools until sunrise and then warms fast. So each member is
taken as a sum of daily shapes Bₖ and a rest, and only the rest is left to the cubic C:

    x(t) = C[x](t) + Σₖ aₖ (Bₖ(t) − C[Bₖ](t)).

The shapes are the warmth that the sun gives at the place, and the waves of 24 h and 12 h. The amplitudes aₖ
are fitted to the member itself, so a cloudy forecast gets a weak cycle, and humidity an inverted one.
"""

import numpy as np

from forerun.arrays import Array
from forerun.preemptive.between_leads import at_hours
from forerun.real.forecast.sun import Sun

LONGEST_STEP = 12.0
"""In hours. Leads that are further apart show nothing of the daily cycle."""

# The next five figures did best on the training periods of the samples gefs and lasvegas, thinned to 3 h and
# 6 h. The air follows the sun with a lag of so many hours, and the heating goes with this power of μ.
_LAG = 2.0
_HEATING_POWER = 0.6
# The ridge penalties on the amplitudes, in 1/h. So the sun's shape is preferred where the leads cannot tell.
_WARMTH_PENALTY = 0.003
_DAY_PENALTY = 0.075
_HALF_DAY_PENALTY = 1.0
# The cycle counts not at all where it explains less than the first of these shares of the changes from lead
# to lead, and fully from the second on. So one flood or front is not repeated on every day.
_EXPLAINED_SHARES = (0.4, 0.7)
# The warmth is integrated in steps of so many hours, from so many lags before the first time.
_WARMTH_STEP = 0.25
_SPIN_UP_LAGS = 6


def with_daily_cycle(values: Array, leads: Array, hours: Array, sun: Sun | None) -> Array:
    """Return ``(column, lead, member)`` values, of which none is missing, at other hours.

    Without ``sun``, as for places with no position, the shapes are the two waves alone.
    """
    cubic = at_hours(values, leads, hours)
    if not (np.diff(leads) <= LONGEST_STEP).any():
        return cubic
    shapes, penalties = _shapes(np.concatenate([leads, hours]), sun)
    at_leads = shapes[:, : len(leads)]
    missed_by_cubic = shapes[:, len(leads) :] - at_hours(at_leads, leads, hours)
    return np.asarray(cubic + missed_by_cubic @ _amplitudes(values, at_leads, leads, penalties))


def _shapes(hours: Array, sun: Sun | None) -> tuple[Array, Array]:
    """Return the ``(column, time, shape)`` daily shapes, and their penalties. Without a sun, one column."""
    angle = 2 * np.pi * hours / 24
    shapes = [np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle)]
    penalties = [_DAY_PENALTY, _DAY_PENALTY, _HALF_DAY_PENALTY, _HALF_DAY_PENALTY]
    if sun is None:
        return np.stack(shapes, axis=-1)[None], np.array(penalties)
    with_warmth = np.broadcast_arrays(*shapes, _warmth(hours, sun))
    return np.stack(with_warmth, axis=-1), np.array([*penalties, _WARMTH_PENALTY])


def _warmth(hours: Array, sun: Sun) -> Array:
    """Return the ``(column, time)`` solution W of τ dW/dt = max(μ, 0)^p − W, with the lag τ."""
    times = np.arange(hours.min() - _SPIN_UP_LAGS * _LAG, hours.max() + 2 * _WARMTH_STEP, _WARMTH_STEP)
    heating = np.maximum(sun.height(times - _WARMTH_STEP / 2), 0) ** _HEATING_POWER
    kept = np.exp(-_WARMTH_STEP / _LAG)
    warmth = np.ascontiguousarray(heating.T)
    for step in range(1, len(times)):
        warmth[step] = kept * warmth[step - 1] + (1 - kept) * warmth[step]
    return at_hours(warmth.T, times, hours)


def _amplitudes(values: Array, shapes: Array, leads: Array, penalties: Array) -> Array:
    """Return the ``(column, shape, member)`` amplitudes of ``(column, lead, shape)`` shapes.

    The rest is taken as a random walk with a drift. Then the best fit is a ridge regression of the member's
    changes y from lead to lead on the shapes' changes X: a = (XᵀX + diag(penalties))⁻¹ Xᵀ y.
    """
    changes = _changes(values, leads)
    design = _changes(shapes, leads)
    transposed = design.transpose(0, 2, 1)
    amplitudes = np.linalg.solve(transposed @ design + np.diag(penalties), transposed) @ changes

    total = (changes**2).sum(axis=1, keepdims=True)
    left = ((changes - design @ amplitudes) ** 2).sum(axis=1, keepdims=True)
    explained = 1 - left / np.where(total > 0, total, 1)
    return np.asarray(amplitudes * np.interp(explained, _EXPLAINED_SHARES, (0, 1)))


def _changes(values: Array, leads: Array) -> Array:
    """Return the changes along the second axis, less their drift, and each over the root of its step."""
    is_short = np.diff(leads) <= LONGEST_STEP
    steps = np.diff(leads)[is_short, None]
    changes = np.diff(values, axis=1)[:, is_short]
    drift = changes.sum(axis=1, keepdims=True) / steps.sum()
    return np.asarray((changes - drift * steps) / np.sqrt(steps))
