"""Observations beside their forecasts, and the parts into which they divide."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from forerun.arrays import Array, Indices, Mask

FEWEST_TO_JUDGE = 20
"""Fewer pairs tell nothing, since a few bad forecasts look like any misreading."""
FEWEST_DAYS = 10
"""A sample of fewer days is *short*. It holds one or two weather situations, which a forecast may well have
had too early or too strong, and so needs stronger evidence."""

# A station, or a span of time, is judged by itself if it has so many days.
_FEWEST_DAYS_OF_A_PART = 15
_MOST_SPANS = 4
_SHORTEST_STRETCH = np.timedelta64(3, "D")


@dataclass(frozen=True, eq=False)
class PairedSeries:
    """Observations beside the members' mean at the shortest lead.

    Attributes:
        times: ``(time,)``, the forecasts' valid times, in order.
        observed: ``(time, site)``, NaN unless there is a pair.
        forecast: Likewise.
    """

    times: np.ndarray
    observed: Array
    forecast: Array

    @cached_property
    def present(self) -> Mask:
        return np.isfinite(self.observed)

    @cached_property
    def count(self) -> int:
        return int(self.present.sum())

    @cached_property
    def days(self) -> int:
        """The number of days that have a pair."""
        return len(np.unique(self.times[self.present.any(axis=1)].astype("datetime64[D]")))

    @property
    def site_count(self) -> int:
        """The number of sites that have a pair."""
        return int(self.present.any(axis=0).sum())

    @property
    def is_short(self) -> bool:
        return self.days < FEWEST_DAYS

    def where(self, wanted: Mask) -> "PairedSeries":
        """Return the pairs that a mask marks, which broadcasts to ``(time, site)``."""
        return pairs_of(self.times, np.where(wanted, self.observed, np.nan), self.forecast)

    def at(self, sites: Indices | slice) -> "PairedSeries":
        return PairedSeries(self.times, self.observed[:, sites], self.forecast[:, sites])

    def anomalies(self) -> "PairedSeries":
        """Return the departures from each site's mean, in which a bias has no part."""
        counts = np.maximum(self.present.sum(axis=0), 1)
        observed = self.observed - np.nansum(self.observed, axis=0) / counts
        forecast = self.forecast - np.nansum(self.forecast, axis=0) / counts
        return PairedSeries(self.times, observed, forecast)

    def evened(self) -> "PairedSeries":
        """Return the square roots of amounts, so that a few downpours do not decide."""
        return PairedSeries(self.times, np.sqrt(np.abs(self.observed)), np.sqrt(np.abs(self.forecast)))

    def daily_changes(self) -> "PairedSeries":
        """Return the changes over 24 h, in which the daily and the yearly cycle have no part."""
        day_before = self.times - np.timedelta64(1, "D")
        earlier = np.searchsorted(self.times, day_before)
        changes = PairedSeries(
            self.times, self.observed - self.observed[earlier], self.forecast - self.forecast[earlier]
        )
        return changes.where((self.times[earlier] == day_before)[:, None])


def pairs_of(times: np.ndarray, observed: Array, forecast: Array) -> PairedSeries:
    """Return the pairs among ``(time, site)`` values that have gaps."""
    both = np.isfinite(observed) & np.isfinite(forecast)
    return PairedSeries(times, np.where(both, observed, np.nan), np.where(both, forecast, np.nan))


class Subset(NamedTuple):
    """Some of the pairs, which alone may be misread, as when a logger's clock or unit was changed.

    Attributes:
        words: Such as ``at Zurich``.
        mask: Broadcasts to ``(time, site)``.
    """

    words: str
    mask: Mask


def spans(pairs: PairedSeries) -> Iterator[Subset]:
    """Yield the quarters of the pairs' period, or its thirds or halves if those are too short."""
    count = min(pairs.days // _FEWEST_DAYS_OF_A_PART, _MOST_SPANS)
    if count < 2:
        return
    for span in np.array_split(pairs.times[pairs.present.any(axis=1)], count):
        yield _between(pairs, span[0], span[-1])


def odd_stretch(pairs: PairedSeries, is_odd: Mask) -> Iterator[Subset]:
    """Yield the stretch of time in which the odd pairs most outnumber the others, if it lasts some days."""
    surplus = np.cumsum(np.append(0, (2 * (is_odd & pairs.present).sum(axis=1) - pairs.present.sum(axis=1))))
    end = int(np.argmax(surplus - np.minimum.accumulate(surplus)))
    begin = end - int(np.argmin(surplus[end::-1]))
    if end > begin and pairs.times[end - 1] - pairs.times[begin] >= _SHORTEST_STRETCH:
        yield _between(pairs, pairs.times[begin], pairs.times[end - 1])


def _between(pairs: PairedSeries, first: np.datetime64, last: np.datetime64) -> Subset:
    within = (pairs.times >= first) & (pairs.times <= last)
    return Subset(
        f"from about {first.astype('datetime64[D]')} to {last.astype('datetime64[D]')}", within[:, None]
    )


def single_stations(pairs: PairedSeries, names: np.ndarray, among: Indices) -> Iterator[Subset]:
    """Yield those of some sites that have enough days, if there are several sites."""
    if pairs.site_count < 2:
        return
    for site in among:
        if pairs.at(slice(site, site + 1)).days >= _FEWEST_DAYS_OF_A_PART:
            yield Subset(f"at {names[site]}", np.arange(len(names)) == site)
