"""Share values over some periods out to others, which may begin or end inside them.

``chaining`` gives only what follows exactly. Here a period that ends inside a step also gets its share of
that step's amount, so nothing is lost or added. A *step* runs from one begin or end of the given periods to
the next.

Periods are ``(count, 2)`` begins and ends in hours, NaN for a lead that has none.
"""

from collections.abc import Callable

import numpy as np

from forerun.arrays import Array, Indices
from forerun.real.forecast.chaining import between
from forerun.real.forecast.periods import period_lengths, seconds
from forerun.units import HOUR, MINUTE

Rate = Callable[[Array], Array]
"""Takes hours, and returns the ``(column, hour)`` rates in proportion to which an amount is shared out."""

# The weights of totals cancel in their differences. What is left below this size is rounding.
_ROUNDING = 1e-9
# A rate is sampled this often, in seconds. The sun moves by 1.25° in that time.
_RATE_STEP = 5 * MINUTE


def as_amounts(values: Array, periods: Array, how: str) -> Array:
    """Return ``(column, lead, ...)`` sums as they are, and a ``mean`` times its period's seconds."""
    return values * _seconds_by_lead(periods, values.ndim) if how == "mean" else values


def as_means(amounts: Array, periods: Array) -> Array:
    """Return ``(column, lead, ...)`` amounts over their periods' seconds."""
    return amounts / _seconds_by_lead(periods, amounts.ndim)


def _seconds_by_lead(periods: Array, axis_count: int) -> Array:
    return HOUR * period_lengths(periods).reshape(-1, *[1] * (axis_count - 2))


def shared_out(values: Array, periods: Array, asked: Array, rate: Rate | None = None) -> Array:
    """Return ``(column, asked, ...)`` amounts from those over other periods, NaN where none follow.

    With the running total T, known at the steps' edges a and b, and the integral R of the rate,

        T(t) = T(a) + (T(b) − T(a)) (R(t) − R(a)) / (R(b) − R(a)).

    Without a rate, or in a step where it is zero throughout, the amount is shared out evenly.
    """
    result = np.full((len(values), len(asked), *values.shape[2:]), np.nan)
    given, spans, edges = _given_periods(periods)
    leads = _leads_within(asked, edges)
    if not len(leads):
        return result

    parts = np.array([part for begin, end in seconds(asked[leads]) for part in _parts(begin, end, edges)])
    lead_of_part = np.repeat(leads, 3)
    has_length = parts[:, 1] > parts[:, 0]
    parts = parts[has_length]
    first_edges = edges[np.searchsorted(edges, parts[:, 0], side="right") - 1]
    last_edges = edges[np.searchsorted(edges, parts[:, 1])]
    wholes = np.column_stack([first_edges, last_edges])
    # Chaining is linear, so chaining the identity gives its weights.
    weights = between(spans, np.eye(len(given)), wholes)
    shares = _shares(parts, wholes, rate)

    result[:, leads] = 0
    for part, lead in enumerate(lead_of_part[has_length]):
        if np.isnan(weights[part]).any():
            result[:, lead] = np.nan
            continue
        needed = np.flatnonzero(np.abs(weights[part]) > _ROUNDING)
        whole = sum(weights[part, each] * values[:, given[each]] for each in needed)
        result[:, lead] += whole * shares[:, part].reshape(-1, *[1] * (values.ndim - 2))
    return result


def _given_periods(periods: Array) -> tuple[Indices, Indices, Indices]:
    """Return the leads that have a period, those periods in seconds, and all their edges in order."""
    given = np.flatnonzero(np.isfinite(periods).all(axis=1))
    spans = seconds(periods[given])
    return given, spans, np.unique(spans)


def _leads_within(asked: Array, edges: Indices) -> Indices:
    """Return the leads whose asked period lies between the first and the last of some edges in seconds."""
    leads = np.flatnonzero(np.isfinite(asked).all(axis=1))
    if not len(edges):
        return leads[:0]
    begins, ends = seconds(asked[leads]).T
    return np.asarray(leads[(begins >= edges[0]) & (ends <= edges[-1])])


def _parts(begin: int, end: int, edges: Indices) -> list[tuple[int, int]]:
    """Cut a period into a head up to its first edge, whole steps, and a tail. Any of them may be empty."""
    head_end = min(edges[np.searchsorted(edges, begin)], end)
    tail_begin = max(edges[np.searchsorted(edges, end, side="right") - 1], head_end)
    return [(begin, head_end), (head_end, tail_begin), (tail_begin, end)]


def _shares(parts: Indices, wholes: Indices, rate: Rate | None) -> Array:
    """Return the ``(column, part)`` share that each part has of its whole. Both are in seconds."""
    even = np.diff(parts)[:, 0] / np.diff(wholes)[:, 0]
    if rate is None:
        return np.asarray(even[None])
    times = np.union1d(np.union1d(parts, wholes), np.arange(wholes.min(), wholes.max(), _RATE_STEP))
    middles = (times[:-1] + times[1:]) / 2
    integral = np.cumsum(rate(middles / HOUR) * np.diff(times), axis=1)
    integral = np.pad(integral, ((0, 0), (1, 0)))
    in_part = np.diff(integral[:, np.searchsorted(times, parts)])[..., 0]
    in_whole = np.diff(integral[:, np.searchsorted(times, wholes)])[..., 0]
    return np.where(in_whole > 0, in_part / np.where(in_whole > 0, in_whole, 1), even)


def covering_extremes(values: Array, periods: Array, asked: Array, how: str) -> Array:
    """Return the ``maximum`` or ``minimum`` over the shortest given periods that cover each asked one.

    It is exact where they tile it. Elsewhere it is a limit, which some part of each given period reaches.
    """
    result = np.full((len(values), len(asked), *values.shape[2:]), np.nan)
    given, spans, edges = _given_periods(periods)
    if not len(given):
        return result
    covers = (spans[:, 0] <= edges[:-1, None]) & (spans[:, 1] >= edges[1:, None])
    shortest = given[np.where(covers, period_lengths(periods[given]), np.inf).argmin(axis=1)]
    pick = np.max if how == "maximum" else np.min
    for lead in _leads_within(asked, edges):
        begin, end = seconds(asked[lead])
        touched = (edges[:-1] < end) & (edges[1:] > begin)
        if covers[touched].any(axis=1).all():
            result[:, lead] = pick(values[:, shortest[touched]], axis=1)
    return result
