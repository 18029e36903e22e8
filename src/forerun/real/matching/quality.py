"""Quality control: the checks that drop a faulty report, each with the reason under which it is counted.

    check                    reason            applied
    without_repeats          REPEATED          to all reports, as soon as they have a site
    within_physical_range    IMPOSSIBLE        to all reports, by checked_reports
    without_contradictions   CONTRADICTED      to all reports, by checked_reports
    without_negative_sums    IMPOSSIBLE        to amounts, once they are added up over periods
    screened                 GROSS             in training and verification, against the forecast
    with_positive_error      NO_ERROR          in a cycle
    near_climate             OUTSIDE_CLIMATE   in a cycle, against the model's climate

To add a check that needs only the reports, name its reason, write a function that ends in ``matched.keep``,
and call it in ``checked_reports``. Every command and every cycle then applies it. Users' programs may look
for a reason's text in ``latest.json``.

The update's own checks are in ``real/update/quality_control.py``: a background check against the spread,
and a buddy check that takes back a doubted report if a neighbour bears it out. They are made start by start,
with the calibrated members at the report's time, and may see nothing that was observed after that start's
cut-off. ``screened`` judges by a whole archive, and so cannot serve there. Online MOS
(``real/mos/online.py``) and the cycle (``analysis/cycling.py``) have background checks of their own too.
All share the limit ``GROSS_ERROR``, in ``observing/quality.py``.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from forerun.arrays import Array, Indices, Mask
from forerun.observing.quality import DEVIATIONS_PER_MEDIAN, GROSS_ERROR
from forerun.real.matching.observed import NO_FORECAST, Matched, Outcomes
from forerun.real.matching.rejections import CONTRADICTED, GROSS, IMPOSSIBLE, NO_ERROR, OUTSIDE_CLIMATE

REPEATED = "repeated"

# A difference of two totals may be negative by this share of the largest amount, through rounding alone.
_ROUNDING = 1e-9
# A report is borne out only by one that is at most so many hours from it.
_CONTINUITY_HOURS = 24.0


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
    """Return ``(start, lead, site)`` observed values, NaN where there is none or it is a gross error.

    An observation y passes if |y − mean| ≤ 7 max(σ, scale), times any leniency. At each lead,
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
    errors = np.ma.masked_invalid(np.abs(values - mean))
    median_errors = np.array([_median(at_lead) for at_lead in errors.swapaxes(0, 1)])
    deviation = np.maximum(DEVIATIONS_PER_MEDIAN * median_errors, matched.scale)
    limit = leniency * matched.leniency * GROSS_ERROR * deviation
    passes = (errors <= limit[:, None]).filled(False)
    has_forecast = ~np.ma.getmaskarray(errors)
    doubted = has_forecast & ~passes
    if doubted.any():
        passes[doubted] = _true_reports(
            matched, rows[has_forecast], errors.compressed(), passes[has_forecast]
        )[rows[doubted]]
    # Each mark overrides the one before.
    outcomes.mark(rows[rows >= 0], NO_FORECAST)
    outcomes.mark(rows[has_forecast], GROSS)
    outcomes.mark(rows[passes], None)
    return np.where(passes, values, np.nan)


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


def borne_out(values: Array, *, hours: Array, site: Indices, departures: Array, trusted: Mask) -> Mask:
    """Mark the trusted reports, and those to which a site's series leads from them without a jump.

    A faulty report leaves the forecast in one jump. If a report differs from the one beside it by under half
    its departure from the forecast, it is the forecast that went astray, or a real event that grew.
    All arrays are ``(report,)``, in the order of time.
    """
    order = np.argsort(site, kind="stable")
    result = trusted.copy()
    for run in (order, order[::-1]):
        follows = (np.diff(site[run]) == 0) & (np.abs(np.diff(hours[run])) <= _CONTINUITY_HOURS)
        follows &= np.abs(np.diff(values[run])) < departures[run[1:]] / 2
        positions = np.arange(len(run))
        last_trusted = np.maximum.accumulate(np.where(trusted[run], positions, -1))
        last_jump = np.maximum.accumulate(np.where(np.append(False, follows), -1, positions))
        result[run] |= last_trusted >= last_jump
    return result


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
