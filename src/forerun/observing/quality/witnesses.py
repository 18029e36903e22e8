"""A station's nearest neighbours at each time, and how far it departs from them.

Tables are ``(time, station)``, with NaN where there is no report. Each row is judged by itself, so nothing
depends on which stations report at other times. No station is among its own neighbours.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from forerun.arrays import Array, Indices, Mask
from forerun.geometry import EARTH_RADIUS, unit_vectors
from forerun.observing.quality.background import DEVIATIONS_PER_MEDIAN

NEIGHBOURS = 8
"""So many are asked. Their median stands if three are broken."""
FEWEST_NEIGHBOURS = 3
"""With fewer, one broken neighbour would set the median, and a station is not judged."""
REACH = 200_000.0
"""In metres. Stations that are further apart often have different weather."""

# A metre of height counts as so many of distance, so that valleys are compared with valleys.
_HEIGHT_WEIGHT = 50.0
# The neighbours are first sought among so many of the nearest stations, which spares most searches.
_CANDIDATES = 2 * NEIGHBOURS
# So many cells of a table are compared at a time, which bounds the memory.
_CELLS_AT_A_TIME = 2**16
# A buddy departs the same way as a suspect, by between these multiples of the suspect's departure.
_LIKE_DEPARTURE = (2 / 3, 2.0)
# The hour's gradient is shrunk to the usual one as if a station so many metres above its neighbours had it.
_PRIOR_RISE = 1000.0


def median(values: Array, fewest: int = 1) -> Array:
    """Return the median along the last axis without the NaNs, or NaN if fewer than ``fewest`` are left.

    It is ``np.nanmedian``, which is many times slower on short rows.
    """
    in_order = np.sort(values, axis=-1)
    count = np.isfinite(in_order).sum(axis=-1, keepdims=True)
    lower = np.take_along_axis(in_order, (count - 1) // 2, axis=-1)
    upper = np.take_along_axis(in_order, count // 2, axis=-1)
    return np.where(count >= fewest, (lower + upper) / 2, np.nan)[..., 0]


def robust_deviation(departures: Array, fewest: int = 1) -> Array:
    """Return 1.48 median |d| along the last axis: a standard deviation that gross errors do not raise."""
    return DEVIATIONS_PER_MEDIAN * median(np.abs(departures), fewest)


def at_midday(hours: Array, longitudes: Array) -> Mask:
    """Mark the ``(time, station)`` cells from 11 to 17 h solar time, when the sun has mixed the valleys."""
    solar_hours = (hours[:, None] + longitudes / 15) % 24
    return np.asarray((solar_hours >= 11) & (solar_hours < 17))


class Departures(NamedTuple):
    """A table beside its neighbours. The arrays are ``(time, station)``.

    Attributes:
        values: The table.
        departure: Each value less what the neighbours make of it, or NaN without enough of them.
        spread: The neighbours' robust standard deviation about their median.
    """

    values: Array
    departure: Array
    spread: Array


class Witnesses:
    """The stations of a network, which bear witness to each other's reports.

    Attributes:
        longitudes: ``(station,)`` in degrees.
        heights: ``(station,)`` in metres, NaN if unknown.
    """

    def __init__(self, positions: Array, heights: Array) -> None:
        """``positions`` are ``(station, 2)`` latitudes and longitudes. One with NaN has no neighbour."""
        self._positions = positions
        self.longitudes = positions[:, 1]
        self.heights = heights
        self._placed = np.isfinite(positions.sum(axis=1))
        on_sphere = EARTH_RADIUS * unit_vectors(np.nan_to_num(positions))
        self._points = np.column_stack([on_sphere, _HEIGHT_WEIGHT * np.nan_to_num(heights)])
        self._nobody = len(positions)  # the number that stands for a lacking neighbour

    def take(self, stations: Indices) -> "Witnesses":
        """Return some of the stations."""
        return Witnesses(self._positions[stations], self.heights[stations])

    def compare(self, table: Array, sensor_error: float, trusted: Mask | None = None) -> Departures:
        """Return how far each value departs from the ``trusted`` neighbours, by default all.

        The departure is r = y − median(yⱼ) − γ (z − mean(zⱼ)), over the neighbours j, with heights z. The
        table must be free of the usual change with height. γ is what that time adds to it, as an inversion
        does, by least squares over the network. Departures are clipped for that fit, so that faults have
        little say in it.
        """
        departure = np.full(table.shape, np.nan)
        spread = np.full(table.shape, np.nan)
        witnessed = table if trusted is None else np.where(trusted, table, np.nan)
        times = np.flatnonzero(np.isfinite(witnessed).sum(axis=1) >= FEWEST_NEIGHBOURS)
        step = max(_CELLS_AT_A_TIME // max(table.shape[1], 1), 1)
        for first in range(0, len(times), step):
            some = times[first : first + step]
            time, station = np.nonzero(np.isfinite(table[some]))
            values, neighbours = self._testimony(witnessed[some], time, station)
            centre = median(values, FEWEST_NEIGHBOURS)
            own = table[some[time], station] - centre
            rise = self._rise(station, neighbours)
            clipped = np.nan_to_num(own).clip(-2 * sensor_error, 2 * sensor_error)
            weight = rise * np.isfinite(witnessed[some[time], station])
            gradient = np.bincount(time, weight * clipped) / (
                np.bincount(time, weight * rise) + _PRIOR_RISE**2
            )
            departure[some[time], station] = own - gradient[time] * rise
            spread[some[time], station] = robust_deviation(values - centre[:, None])
        return Departures(table, departure, spread)

    def around(self, table: Array, wanted: Mask) -> Array:
        """Return the ``(cell, neighbour)`` values around the ``wanted`` cells, NaN for a lacking one."""
        values, _ = self._testimony(table, *np.nonzero(wanted))
        return values

    def without_buddy(self, values: Array, departures: Array, suspect: Mask, needed: int = 1) -> Mask:
        """Mark the suspects that lack the ``needed`` buddies: neighbours with values like their own.

        A buddy's value lies beyond the neighbours' by ⅔ to 2 times the suspect's departure. Its own
        departure would not do: well behind a front, a station has none.
        """
        centre = (values - departures)[suspect][:, None]
        ratios = (self.around(values, suspect) - centre) / departures[suspect][:, None]
        least, most = _LIKE_DEPARTURE
        alone = suspect.copy()
        alone[suspect] = ((ratios >= least) & (ratios <= most)).sum(axis=1) < needed
        return alone

    def _rise(self, station: Indices, neighbours: Indices) -> Array:
        """Return the metres by which some stations lie above their neighbours, or 0 if that is unknown."""
        heights = np.append(self.heights, np.nan)[neighbours]
        count = np.isfinite(heights).sum(axis=1)
        rise = self.heights[station] - np.nansum(heights, axis=1) / np.maximum(count, 1)
        return np.where(count >= FEWEST_NEIGHBOURS, np.nan_to_num(rise), 0.0)

    def _testimony(self, table: Array, time: Indices, station: Indices) -> tuple[Array, Indices]:
        """Return for some cells the values and the numbers of the nearest stations that report then."""
        padded = np.column_stack([table, np.full(len(table), np.nan)])
        neighbours = self._candidates[station, :NEIGHBOURS]
        values = padded[time[:, None], neighbours]

        with_gaps = np.flatnonzero(np.isnan(values).any(axis=1))
        candidates = self._candidates[station[with_gaps]]
        is_silent = np.isnan(padded[time[with_gaps, None], candidates])
        reporting_first = np.argsort(is_silent, axis=1, kind="stable")[:, :NEIGHBOURS]
        candidates[is_silent] = self._nobody
        neighbours[with_gaps] = np.take_along_axis(candidates, reporting_first, axis=1)

        more_in_reach = self._candidates[station, -1] != self._nobody
        unfinished = np.flatnonzero((neighbours[:, -1] == self._nobody) & more_in_reach)
        for each in np.unique(time[unfinished]):
            cells = unfinished[time[unfinished] == each]
            neighbours[cells] = self._nearest(station[cells], np.isfinite(table[each]), NEIGHBOURS)

        values[with_gaps] = padded[time[with_gaps, None], neighbours[with_gaps]]
        return values, neighbours

    @cached_property
    def _candidates(self) -> Indices:
        found = self._nearest(np.arange(self._nobody), self._placed, _CANDIDATES)
        found[~self._placed] = self._nobody
        return found

    def _nearest(self, stations: Indices, among: Mask, count: int) -> Indices:
        """Return each station's nearest others within ``REACH``, and then ``_nobody`` up to the count."""
        from scipy.spatial import KDTree

        others = np.flatnonzero(among & self._placed)
        _, found = KDTree(self._points[others]).query(
            self._points[stations], k=count + 1, distance_upper_bound=REACH
        )
        numbers = np.append(others, self._nobody)[found]
        itself_last = np.argsort(numbers == stations[:, None], axis=1, kind="stable")
        return np.take_along_axis(numbers, itself_last[:, :count], axis=1)
