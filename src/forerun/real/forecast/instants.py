"""Values at instants, between a forecast's leads: each kind of quantity by its own curve.

All functions take ``(column, lead, member)`` values of which none is missing, their leads, and the hours that
are wanted. They return ``(column, hour, member)`` values, NaN outside the leads.
"""

import numpy as np

from forerun.arrays import Array
from forerun.covariance.moments import moments
from forerun.preemptive.between_leads import at_hours
from forerun.real.forecast.sun import Sun

# A clear sky gives this share of its most when the sun is 5° high. A lower sun tells little of the clouds.
_LOW_SUN = 0.05


def on_line(values: Array, leads: Array, hours: Array) -> Array:
    """Interpolate along straight lines, which never leave the range of the two leads."""
    return at_hours(values, leads, hours, cubic=False)


def on_circle(values: Array, leads: Array, hours: Array, turn: float) -> Array:
    """Interpolate angles along the shorter arc. A full ``turn`` is 360 or 2π.

    The result runs from 0 to a turn or, if the member has a negative angle, half a turn either side of 0.
    """
    angles = on_line(np.unwrap(values, period=turn, axis=1), leads, hours)
    lowest = np.where((values < 0).any(axis=1, keepdims=True), -turn / 2, 0)
    return np.asarray(lowest + (angles - lowest) % turn)


def under_sun(values: Array, leads: Array, hours: Array, sun: Sun) -> Array:
    """Interpolate radiation by its clear-sky index k, so that it is zero at night.

    With the clear sky's irradiance c and the straight line L, the result is k c, where

        k = (L[x] + ε k̄) / (L[c] + ε),    k̄ = Σ x / Σ c.

    So a lead counts by the height of its sun, and between two dark leads the member's mean index k̄ serves.
    If every lead is dark, nothing is known of the day.
    """
    at_leads = sun.clear_sky(leads)[..., None]
    wanted = sun.clear_sky(hours)[..., None]
    by_day = np.where(at_leads > 0, values, 0)
    all_light = at_leads.sum(axis=1, keepdims=True)
    mean_index = by_day.sum(axis=1, keepdims=True) / np.where(all_light > _LOW_SUN, all_light, np.nan)
    light_on_line = on_line(at_leads, leads, hours)
    index = (on_line(by_day, leads, hours) + _LOW_SUN * mean_index) / (light_on_line + _LOW_SUN)
    is_night = (wanted == 0) & np.isfinite(light_on_line)
    return np.where(is_night, 0, index * wanted)


def with_spread_kept(found: Array, values: Array, leads: Array, hours: Array) -> Array:
    """Return interpolated members, widened to the variance that a straight line gives between the leads.

    Members from MOS or an update are not trajectories. Half-way between two leads at which they are
    unrelated, the cubic keeps only 64% of their variance. Here ``values`` may be missing.
    """
    mean_at_leads, variance_at_leads = moments(values[..., None])
    wanted = on_line(np.where(np.isnan(mean_at_leads), np.nan, variance_at_leads), leads, hours)
    mean, variance = moments(found[..., None])
    factor = np.sqrt(wanted / np.where(variance > 0, variance, np.nan))
    return np.where(factor > 1, mean + factor * (found - mean), found)
