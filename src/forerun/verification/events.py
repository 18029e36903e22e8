"""Probability forecasts of an event. The probability is the share of members that have it."""

import numpy as np
import xarray as xr

from forerun.arrays import Array, Mask

PROBABILITY = "members_with_event"


def event_statistics(members: Mask, truth: Mask, weights: Array | None = None) -> xr.Dataset:
    """Return one case's statistics from ``(member, place)`` forecasts and ``(place,)`` outcomes.

    ``forecasts`` counts the places by how many members have the event, and ``events`` those where it came.
    """
    votes, bins = members.sum(axis=0), len(members) + 1
    return xr.Dataset(
        {
            "brier": np.average((votes / len(members) - truth) ** 2, weights=weights),
            "occurred": np.average(truth, weights=weights),
            "forecasts": (PROBABILITY, np.bincount(votes, weights, bins)),
            "events": (
                PROBABILITY,
                np.bincount(votes[truth], None if weights is None else weights[truth], bins),
            ),
        }
    )


def roc_curve(forecasts: Array, events: Array) -> tuple[Array, Array]:
    """Return false-alarm and hit rates from (0, 0) to (1, 1), for counts along the last axis."""
    rates = []
    for counts in (forecasts - events, events):
        warned = np.cumsum(np.concatenate([0 * counts[..., :1], counts[..., ::-1]], axis=-1), axis=-1)
        rates.append(warned / np.where(warned[..., -1:] > 0, warned[..., -1:], np.nan))
    return rates[0], rates[1]


def roc_area(forecasts: Array, events: Array) -> Array:
    """Return the area under that curve."""
    false_alarms, hits = roc_curve(forecasts, events)
    return np.asarray(np.trapezoid(hits, false_alarms, axis=-1))


def reliability_curve(forecasts: Array, events: Array, bins: int = 10) -> tuple[Array, Array]:
    """Return the mean probability and the event's frequency in those of some equal bins that were used."""
    probability = np.linspace(0, 1, len(forecasts))
    index = np.minimum((probability * bins).astype(int), bins - 1)
    count, forecast, observed = (
        np.bincount(index, each) for each in (forecasts, forecasts * probability, events)
    )
    return forecast[count > 0] / count[count > 0], observed[count > 0] / count[count > 0]
