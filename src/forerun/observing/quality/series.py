"""Judge every report of a network by its station's own past and by its neighbours, with no forecast.

A verdict is drawn from the reports of at most ``MEMORY`` before the one that it is about, and says when it
became known. So a forecast can heed just those that were known in time, and a long series may be cut into
pieces that overlap.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from forerun.arrays import Array, Indices, Mask
from forerun.observing.quality.consistency import smooth_growth
from forerun.observing.quality.monitoring import QUARTER, Verdict, lasting_faults
from forerun.observing.quality.own_past import HINDSIGHT, NEVER, previous_rows, spikes, stuck
from forerun.observing.quality.sensors import Sensor, SensorFault
from forerun.observing.quality.witnesses import Departures, Witnesses

MEMORY = np.timedelta64(14, "D")

_ONE_HOUR = np.timedelta64(1, "h")
_EPOCH = np.datetime64(0, "ns")
# A long series is judged in pieces of about so many hours times stations, but of at least 30 days.
_CELLS_A_PIECE = 2**21
_SHORTEST_PIECE = 30 * 24
# A station bears witness only if it has reported within so many hours before. A ship's positions then need
# no columns, and whether a station reports again later changes nothing.
_SETTLED_HOURS = 12


class Faults(NamedTuple):
    """What was found of some reports. Arrays are ``(report,)``.

    Attributes:
        kind: Each one's ``SensorFault``, which is 0 for none.
        known_at: The full hour from which that was known, or NaT.
        size: By how much the station was judged to be off its neighbours, or NaN for other faults.
        growth: Its ``smooth_growth`` by the end of its hour, which is no fault but speaks against one.
    """

    kind: Indices
    known_at: np.ndarray
    size: Array
    growth: Array

    @classmethod
    def none(cls, count: int) -> "Faults":
        never = np.full(count, "NaT", "datetime64[ns]")
        return cls(np.zeros(count, np.int8), never, size=np.full(count, np.nan), growth=np.zeros(count))

    def known_by(self, time: np.datetime64, times: np.ndarray) -> "Faults":
        """Return only what was known by some time, of reports that were made at some ``times``."""
        is_known = self.known_at <= time
        return self._replace(
            kind=np.where(is_known, self.kind, SensorFault.NONE),
            size=np.where(is_known, self.size, np.nan),
            growth=np.where(times <= time.astype("datetime64[h]"), self.growth, 0.0),
        )

    def take(self, reports: Indices | Mask) -> "Faults":
        """Return those of some of the reports."""
        return Faults(self.kind[reports], self.known_at[reports], self.size[reports], self.growth[reports])


def find_faults(
    times: np.ndarray, station: Indices, values: Array, witnesses: Witnesses, sensor: Sensor
) -> Faults:
    """Return the faults of some reports.

    Of a station's reports within one hour, the last is judged. Its verdict holds for the others too, unless
    it is about a spike or a stuck value that they do not share.

    Args:
        times: ``(report,)``, in order.
        station: ``(report,)``, each one's number.
        values: ``(report,)``.
        witnesses: The stations.
        sensor: What is measured.
    """
    faults = Faults.none(len(values))
    hours = -((_EPOCH - times) // _ONE_HOUR)  # rounded up
    for read, judged in _pieces(hours, len(witnesses.heights)):
        reports = np.arange(read.start, read.stop)
        reports = reports[np.bincount(station[reports])[station[reports]] > 1]
        if not len(reports):
            continue
        stations, column = np.unique(station[reports], return_inverse=True)
        first_hour = (hours[reports[0]] - 1) // 24 * 24 + 1
        row = hours[reports] - first_hour
        table = np.full((QUARTER * (row[-1] // QUARTER + 1), len(stations)), np.nan)
        table[row, column] = values[reports]

        known = np.full(len(reports), NEVER)
        is_judged = (reports >= judged.start) & (reports < judged.stop)
        present = witnesses.take(stations)
        beside = _beside_neighbours(table, sensor, present)
        if np.isfinite(beside.departure).any():
            growth = smooth_growth(beside.departure, sensor)[row, column]
            faults.growth[reports[is_judged]] = growth[is_judged]
        for verdict in _verdicts(table, beside, sensor, present):
            its_known = verdict.known[row, column]
            is_sooner = (its_known < known) | ((its_known == known) & (verdict.fault < faults.kind[reports]))
            if verdict.fault in (SensorFault.SPIKE, SensorFault.STUCK):
                is_sooner &= values[reports] == table[row, column]
            found = np.flatnonzero(is_sooner & is_judged)
            known[found] = its_known[found]
            faults.kind[reports[found]] = verdict.fault
            faults.known_at[reports[found]] = _EPOCH + (first_hour + known[found]) * _ONE_HOUR
            faults.size[reports[found]] = verdict.size[row[found], column[found]]
    return faults


def _pieces(hours: Indices, station_count: int) -> Iterator[tuple[slice, slice]]:
    """Yield the reports that are read for each piece of a series, and those of them that are judged."""
    length = max(_CELLS_A_PIECE // max(station_count, 1), _SHORTEST_PIECE)
    begin = 0
    while begin < len(hours):
        first = hours[begin]
        edges = [first - MEMORY // _ONE_HOUR, first + length, first + length + HINDSIGHT + QUARTER]
        read_from, end, read_to = np.searchsorted(hours, edges).tolist()
        yield slice(read_from, read_to), slice(begin, end)
        begin = end


def _beside_neighbours(table: Array, sensor: Sensor, witnesses: Witnesses) -> Departures:
    """Return an hourly table's departures, with all its stations brought to sea level."""
    before = previous_rows(table)
    is_settled = (before >= 0) & (np.arange(len(table))[:, None] - before <= _SETTLED_HOURS)
    at_sea_level = table - sensor.gradient * np.nan_to_num(witnesses.heights)
    return witnesses.compare(at_sea_level, sensor.error, trusted=is_settled)


def _verdicts(table: Array, beside: Departures, sensor: Sensor, witnesses: Witnesses) -> Iterator[Verdict]:
    """Yield each check's verdict on an hourly table that begins at 01 UTC."""
    no_size = np.full(table.shape, np.nan)
    yield Verdict(SensorFault.STUCK, stuck(table, table - beside.departure, sensor, witnesses), no_size)
    if sensor.is_smooth:
        yield Verdict(SensorFault.SPIKE, spikes(table, beside.departure, sensor, witnesses), no_size)
    if np.isfinite(beside.departure).any():
        yield from lasting_faults(table, beside, sensor, witnesses)
