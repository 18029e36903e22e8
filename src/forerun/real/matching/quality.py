"""Drop faulty reports from a ``Matched``, each under its reason.

    check                    applied
    without_repeats          to all reports, as soon as they have a site
    within_physical_range    to all reports, by checked_reports
    without_contradictions   to all reports, by checked_reports
    without_negative_sums    to amounts, once they are added up over periods
    screened                 in training and verification, against the forecast
    with_positive_error      in a cycle
    near_climate             in a cycle, against the model's climate

The statistical checks are in ``observing/quality``. ``series_checks`` applies those that need no forecast.
``real/update/quality_control.py`` applies the others start by start, since an update may see nothing that
was observed after its cut-off, while ``screened`` judges by a whole archive.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from forerun.arrays import Array, Indices, Mask
from forerun.observing.quality.background import (
    DEVIATIONS_PER_MEDIAN,
    GROSS_ERROR,
    background_check,
    borne_out,
)
from forerun.observing.quality.sensors import SensorFault
from forerun.real.matching.observed import NO_FORECAST, Matched, Outcomes
from forerun.real.matching.rejections import CONTRADICTED, GROSS, IMPOSSIBLE, NO_ERROR, OUTSIDE_CLIMATE
from forerun.real.matching.series_checks import upheld_at_sites

REPEATED = "repeated"

# A difference of two totals may be negative by this share of the largest amount, through rounding alone.
_ROUNDING = 1e-9


def checked_reports(matched: Matched) -> Matched:
    """Return the reports that pass every check that needs no forecast.

    Values at an instant come with their units and ``scale`` settled. Amounts come as they were reported, over
    their own ``lengths``, before they are added up or compared with the forecast.

    The order matters: an impossible value is gone before it can contradict a sound one. Repeats are dropped
    earlier still, by ``rows.match``, so that they have no say in which units fit.
    """
    matched = within_physical_range(matched)
    return without_contradictions(matched)


def _identities(matched: Matched) -> pd.DataFrame:
    """Return what makes two reports the same observation: their time, site and period."""
    return pd.DataFrame({"time": matched.times, "site": matched.site, "period": matched.lengths})


def without_repeats(matched: Matched) -> Matched:
    """Keep only the first of the reports that agree in time, site, period and value."""
    is_repeat = _identities(matched).assign(value=matched.values).duplicated()
    return matched.keep(~is_repeat.to_numpy(), REPEATED)


def within_physical_range(matched: Matched) -> Matched:
    """Drop the values that the quantity cannot have, such as an air temperature of 400 K."""
    low, high = matched.quantity.possible
    return matched.keep((matched.values >= low) & (matched.values <= high), IMPOSSIBLE)


def without_contradictions(matched: Matched) -> Matched:
    """Drop all reports that share a time, site and period, since nothing tells which of them is right."""
    is_contradicted = _identities(matched).duplicated(keep=False)
    return matched.keep(~is_contradicted.to_numpy(), CONTRADICTED)


def without_negative_sums(matched: Matched, least: float) -> Matched:
    """Drop the amounts below ``least``, as where a gauge's total falls. Rounding errors are raised to it."""
    rounding = _ROUNDING * np.abs(matched.values).max(initial=1)
    matched = matched.keep(matched.values > least - rounding, IMPOSSIBLE)
    return replace(matched, values=np.maximum(matched.values, least))


def screened(
    matched: Matched, rows: Indices, mean: Array, outcomes: Outcomes, leniency: float = 1.0
) -> Array:
    """Return ``(start, lead, site)`` observed values, NaN where there is none or it is rejected.

    Any ``faults`` of the series are heeded first. An observation y then passes
    if |y − mean| ≤ 7 max(σ, scale), times any leniency. At each lead,
    σ = 1.48 median |y − mean| estimates the errors' standard deviation, and is robust to gross errors.
    A report that fails is kept all the same if the site's other reports bear it out, as ``borne_out`` says.

    Args:
        matched: The observations, with their ``scale``.
        rows: ``(start, lead, site)``, the number of each case's observation, or −1.
        mean: ``(start, lead, site)``, the ensemble's mean.
        outcomes: Records what became of each observation.
        leniency: Widens the limit, beyond the quantity's own leniency.
    """
    values = np.append(matched.values, np.nan)[rows]  # the row −1 takes the NaN
    innovations = values - mean
    has_forecast = np.isfinite(innovations)
    fault = _upheld_faults(matched, rows, innovations)
    is_sound = has_forecast & (fault == SensorFault.NONE)
    errors = np.ma.masked_array(np.abs(innovations), mask=~is_sound)
    median_errors = np.array([_median(at_lead) for at_lead in errors.swapaxes(0, 1)])
    deviation = np.maximum(DEVIATIONS_PER_MEDIAN * median_errors, matched.scale)[:, None]
    passes = is_sound & background_check(innovations, deviation**2, leniency * matched.leniency * GROSS_ERROR)
    doubted = is_sound & ~passes
    if doubted.any():
        is_true = _true_reports(matched, rows[is_sound], errors.compressed(), passes[is_sound])
        passes[doubted] = is_true[rows[doubted]]
    # Each mark overrides the one before.
    outcomes.mark(rows[rows >= 0], NO_FORECAST)
    outcomes.mark_faults(rows[has_forecast], fault[has_forecast])
    outcomes.mark(rows[is_sound], GROSS)
    outcomes.mark(rows[passes], None)
    return np.where(passes, values, np.nan)


def _upheld_faults(matched: Matched, rows: Indices, innovations: Array) -> Indices:
    """Return each case's fault. A report that verifies several is judged by its mean innovation."""
    if matched.faults is None or not matched.faults.kind.any():
        return np.zeros(rows.shape, np.int8)
    compared = np.isfinite(innovations)
    counts = np.bincount(rows[compared], minlength=len(matched.values))
    sums = np.bincount(rows[compared], innovations[compared], minlength=len(matched.values))
    kind = upheld_at_sites(matched.faults, matched.site, sums / np.where(counts > 0, counts, np.nan))
    return np.asarray(np.append(kind, np.int8(SensorFault.NONE))[rows])


def _true_reports(matched: Matched, rows: Indices, departures: Array, passes: Mask) -> Mask:
    """Mark the reports that agree with some start's forecast, or are borne out. The arrays are by case."""
    least_departure = np.full(len(matched.values), np.inf)
    np.minimum.at(least_departure, rows, departures)
    is_true = np.zeros(len(matched.values), bool)
    is_true[rows[passes]] = True
    compared = np.isfinite(least_departure)
    is_true[compared] = borne_out(
        matched.values[compared],
        hours=(matched.times[compared] - matched.times[0]) / np.timedelta64(1, "h"),
        site=matched.site[compared],
        departures=least_departure[compared],
        trusted=is_true[compared],
    )
    return is_true


def _median(values: np.ma.MaskedArray) -> float:
    """Return the median of the values that are not masked, or 0 if all are."""
    return float(np.median(values.compressed())) if values.count() else 0.0


def with_positive_error(matched: Matched, errors: Array) -> Matched:
    """Drop the reports whose standard deviation, in ``(observation,)`` errors, is missing or not above 0."""
    return matched.keep(errors > 0, NO_ERROR)


def near_climate(matched: Matched, errors: Array, climate: Array) -> Matched:
    """Drop the reports that lie far outside the range of a model's climate.

    The margin on either side is that range's width, plus 7 times the larger of a report's error and the
    ``scale``. It is wide because this check is also applied to the withheld stations, which judge a cycle.
    No background check is applied to those, so that no experiment chooses the reports by which it is judged.

    Args:
        matched: The reports.
        errors: ``(observation,)``, their standard deviations.
        climate: The variable's values in a sample of the model's states.
    """
    lowest = climate.min()
    highest = climate.max()
    margin = (highest - lowest) + GROSS_ERROR * np.maximum(errors, matched.scale)
    excess = np.maximum(lowest - matched.values, matched.values - highest)
    return matched.keep(~(excess > margin), OUTSIDE_CLIMATE)
