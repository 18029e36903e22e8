"""The jump in bias that an upgrade of a model makes: how large it is, and whether there is one.

Errors are ``(start, lead, site)`` observations less forecasts, with NaN where there is none.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from forerun.arrays import Array, Indices, Mask

# A jump that is found from n starts is shrunk by n / (n + this): the one that all sites share, and each
# site's own beyond that. The second is the prior that MOS which keeps learning has for a site's errors.
_SHARED_PRIOR_STARTS = 1.0
_SITE_PRIOR_STARTS = 5.0

# A sudden change has lasted so many days at least and at most, after so many that show what is usual.
_FEWEST_DAYS_AFTER = 4
_MOST_DAYS_AFTER = 14
_FEWEST_DAYS_BEFORE = 10
_MOST_DAYS_BEFORE = 30
# It is at least so many standard errors. A search over days and variables in weather that comes in spells
# needs far more than a single test's 2: docs/calibration.md has the false alarms that this leaves.
_STANDARD_ERRORS = 6.0
# It is also at least this share of a single error's standard deviation, or it would hardly cost any skill.
_SMALLEST_SHARE = 0.75
# The errors at later leads are mostly the weather's, and the newest starts have none yet.
_FIRST_HOURS = 24.0


class BiasChange(NamedTuple):
    """The first day of a sudden change, and by how much the forecasts have risen against the observations."""

    day: np.datetime64
    rise: float


def eras(starts: np.ndarray, changes: np.ndarray) -> Indices:
    """Return for each start how many of the model's changes came by then. Equal numbers share a model."""
    return np.searchsorted(changes, starts, side="right")


def bias_jump(errors: Array, before: Mask, after: Mask) -> Array:
    """Return by ``(lead, site)`` how much the errors of some starts exceed those of earlier ones."""
    jump = _mean(errors[after], axis=0) - _mean(errors[before], axis=0)
    counts = np.isfinite(errors[after]).sum(axis=0) * np.isfinite(jump)
    most = counts.max(axis=1, keepdims=True)
    shared = np.nan_to_num(_mean(jump, axis=1))[:, None]
    own = np.nan_to_num(jump - shared)
    shared_part = shared * most / (most + _SHARED_PRIOR_STARTS)
    return np.asarray(shared_part + own * counts / (counts + _SITE_PRIOR_STARTS))


def sudden_change(errors: Array, starts: np.ndarray, hours: Array) -> BiasChange | None:
    """Return the change of bias that began in the last two weeks and still lasts, if there is one.

    Each day's error is the median over the sites, which a few faulty ones do not move. The last n₂ days are
    set against the n₁ before them by Student's t, with the variance inflated for the days' correlation r:

        t = (mean₂ − mean₁) / (s √(1/n₁ + 1/n₂) √((1 + r) / (1 − r))).

    The day with the largest |t| is the change's, as in the two-phase test of climate series.
    """
    days = starts.astype("datetime64[D]")
    is_verified = np.isfinite(errors).any(axis=(1, 2))
    recent = np.isin(days, np.unique(days[is_verified])[-_MOST_DAYS_BEFORE - _MOST_DAYS_AFTER :])
    if not recent.any():
        return None
    first_lead = hours[np.isfinite(errors[recent]).any(axis=(0, 2))][0]
    errors = errors[recent][:, hours <= first_lead + _FIRST_HOURS]
    # Each lead and site has a bias of its own, which would pass for a change when one falls silent.
    departures = errors - _mean(errors, axis=0)
    by_site = pd.DataFrame(_mean(departures, axis=1)).groupby(days[recent]).mean()
    daily = by_site.dropna(how="all").median(axis=1)
    values = daily.to_numpy()

    lengths = range(_FEWEST_DAYS_AFTER, min(_MOST_DAYS_AFTER, len(values) - _FEWEST_DAYS_BEFORE) + 1)
    if not lengths:
        return None
    length = max(lengths, key=lambda each: _t_value(values[:-each], values[-each:]))
    before = values[:-length]
    after = values[-length:]
    day = np.datetime64(daily.index[-length], "D")
    jump = after.mean() - before.mean()
    earlier = errors[days[recent] < day]
    usual_error = np.sqrt(_mean((earlier - _mean(earlier, axis=0)).ravel() ** 2, axis=0))
    is_sure = _t_value(before, after) > _STANDARD_ERRORS
    return BiasChange(day, float(-jump)) if is_sure and abs(jump) > _SMALLEST_SHARE * usual_error else None


def _t_value(before: Array, after: Array) -> float:
    """Return the |t| of two spans of daily errors."""
    residuals = np.concatenate([before - before.mean(), after - after.mean()])
    squares = residuals @ residuals
    if squares == 0:
        return 0.0
    correlation = max(residuals[1:] @ residuals[:-1] / squares, 0.0)
    variance = squares / (len(residuals) - 2) * (1 + correlation) / (1 - correlation)
    return float(abs(after.mean() - before.mean()) / np.sqrt(variance * (1 / len(before) + 1 / len(after))))


def _mean(values: Array, axis: int) -> Array:
    """Return the mean of the finite values, and without a warning NaN where there are none."""
    is_finite = np.isfinite(values)
    counts = is_finite.sum(axis=axis)
    return np.asarray(np.where(is_finite, values, 0).sum(axis=axis) / np.where(counts > 0, counts, np.nan))
