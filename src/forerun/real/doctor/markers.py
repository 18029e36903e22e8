"""A number that stands for "missing", and was taken for a value."""

import numpy as np

from forerun.arrays import Array
from forerun.options import Option
from forerun.real.doctor.findings import Suspicion
from forerun.real.doctor.pairs import FEWEST_TO_JUDGE
from forerun.real.doctor.sample import VariableSample

# A marker comes at least so many times. That is also so many times as often as the values next to it.
_FEWEST_REPEATS = 3
_NEIGHBOURS = 3  # on either side
# Where it stands, the forecast is typically this many standard errors away.
_FAR = 4.0
# Of the values that stand out, so many are tried, the furthest from the median first.
_MOST_TRIED = 6


def without_markers(sample: VariableSample) -> tuple[VariableSample, list[Suspicion]]:
    """Return a sample without the values that look like markers, and a suspicion of each."""
    candidates = _standing_out(sample.stated_values)
    if sample.quantity.bounds == (0, np.inf):  # a calm, a dry day or a night
        candidates = candidates[candidates != 0]
    candidates = candidates[:_MOST_TRIED]
    if not len(candidates):
        return sample, []
    others = sample.only(~np.isin(sample.stated_values, candidates)).pairs
    if others.count < FEWEST_TO_JUDGE:
        return sample, []
    # A line through the other pairs stands for the forecast, so that wrong units make no value a marker.
    observed = others.observed[others.present]
    forecast = others.forecast[others.present]
    line, *_ = np.linalg.lstsq(_with_constant(forecast), observed)
    usual = max(float(np.std(observed - _with_constant(forecast) @ line)), sample.quantity.error / 2)

    suspicions = []
    for value in candidates:
        has_it = sample.stated_values == value
        distance = _distance(sample.only(has_it), line, others=observed)
        if distance > _FAR * usual:
            suspicions.append(_suspicion(sample, value, int(has_it.sum()), distance, usual))
            sample = sample.only(~has_it)
    return sample, suspicions


def _standing_out(values: Array) -> Array:
    """Return the values that come far more often than those next to them, or lie far from all others."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 2:
        return distinct[:0]
    padded = np.pad(counts.astype(float), _NEIGHBOURS, constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEIGHBOURS + 1)
    around = np.nanmedian(np.delete(windows, _NEIGHBOURS, axis=1), axis=1)
    is_frequent = counts >= _FEWEST_REPEATS * (around + 1)

    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    low, high = np.quantile(distinct, [0.25, 0.75])
    is_apart = np.minimum(gaps[:-1], gaps[1:]) > high - low
    found = distinct[(is_frequent | is_apart) & (counts >= _FEWEST_REPEATS)]
    return np.asarray(found[np.argsort(-np.abs(found - np.median(distinct)))])


def _with_constant(values: Array) -> Array:
    return np.column_stack([values, np.ones(len(values))])


def _distance(reports: VariableSample, line: Array, *, others: Array) -> float:
    """Return the median distance of some equal reports from the line.

    If too few of them have a forecast, it is infinite where their value is impossible and nearly all
    the ``others`` are not, and otherwise 0.
    """
    pairs = reports.pairs
    if pairs.count >= _FEWEST_REPEATS:
        expected = _with_constant(pairs.forecast[pairs.present]) @ line
        return float(np.median(np.abs(pairs.observed[pairs.present] - expected)))
    low, high = reports.quantity.possible
    value = reports.reports.values[0]
    least, most = np.quantile(others, [0.01, 0.99])
    return np.inf if low <= least and most <= high and not low <= value <= high else 0.0


def _suspicion(sample: VariableSample, value: float, count: int, distance: float, usual: float) -> Suspicion:
    how_far = f"is typically {distance:.3g} from the forecast, where other values are {usual:.2g}"
    marker = f"{sample.column}={value:.10g}"
    return Suspicion(
        kind="marker",
        variables=(sample.name,),
        claim=f"{value:.10g} marks a missing value",
        evidence=f"It stands in {count} of {len(sample.stated_values)} reports, and "
        + (how_far if np.isfinite(distance) else "is impossible"),
        remedy=f"Give {Option('missing', (marker,))}",
    )
