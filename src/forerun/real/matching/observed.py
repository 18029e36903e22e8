"""A variable's observations, ready to set beside its forecast, and the count of what became of them."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices, Mask
from forerun.observing.quality.sensors import Sensor
from forerun.observing.quality.series import Faults
from forerun.real.forecast.at_sites import PlaceAdjustment, at_sites
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.chaining import over
from forerun.real.forecast.periods import own_periods, statistic
from forerun.real.forecast.places import Sites
from forerun.real.forecast.vocabulary import Quantity
from forerun.real.matching.rejections import GROSS, INCONSISTENT, REASON_OF_FAULT, Tally

NO_FORECAST = "where the forecast is missing"

# A true report of a cloudburst can lie this many times further from its forecast than other reports may.
# A larger figure lets more faulty gauges through, and a smaller one loses the heaviest rain.
_RAIN_LENIENCY = 4.0


@dataclass(frozen=True, eq=False)
class Matched:
    """One variable's observations in the forecast's units, in the order of time and then of site.

    Attributes:
        times: ``(observation,)``, when each is valid.
        values: ``(observation,)``.
        site: ``(observation,)``, each one's position in ``sites``.
        sites: The distinct places at which they were made.
        stations: ``(site,)``, what the table calls each.
        quantity: What is known of the variable.
        scale: The size of an ordinary forecast error. The check for gross errors expects at least this much,
            so that an ensemble with too little spread does not reject true reports.
        tally: What has been dropped so far. Selections from these observations share it.
        row: ``(observation,)``, each one's label in the table, or −1 if it was added up from reports.
        lengths: ``(observation,)``, the hours of each one's period, or 0 for an instant.
        periods: If they cover periods, the ``(begin, end)`` that is compared at each lead, all in hours.
        shift: What was added to values without units, to bring them from °C to kelvin or back.
        sensor: How sound reports behave, if that is known.
        faults: What the checks of the series have found, if any were made. ``series_checks`` heeds them.
    """

    times: np.ndarray
    values: Array
    site: Indices
    sites: Sites
    stations: np.ndarray
    quantity: Quantity
    scale: float
    tally: Tally
    row: Indices
    lengths: Array
    periods: dict[float, tuple[float, float]] | None = None
    shift: float = 0.0
    sensor: Sensor | None = None
    faults: Faults | None = None

    @property
    def found_faults(self) -> Faults:
        """The ``faults``, which are none if no check was made."""
        return Faults.none(len(self.values)) if self.faults is None else self.faults

    @property
    def leniency(self) -> float:
        """The factor by which the limit for a gross error is widened for this quantity."""
        return _RAIN_LENIENCY if self.quantity.kind == "rain" else 1.0

    def spans(self, hours: Array) -> Array:
        """Return the ``(lead, 2)`` periods in hours that are compared at some leads, NaN where none is.

        An instant begins and ends at its lead.
        """
        if self.periods is None:
            return np.column_stack([hours, hours])
        periods = [self.periods.get(lead, (np.nan, np.nan)) for lead in hours.tolist()]
        return np.array(periods).reshape(-1, 2)

    def drop(self, dropped: Mask, reason: str) -> None:
        """Count some observations under a reason, and list them if that is a fault."""
        self.tally.count_dropped(~dropped, reason)
        stations = self.stations[self.site[dropped]]
        self.tally.list_rejected(self.times[dropped], stations, self.values[dropped], reason)

    def keep(self, wanted: Mask, reason: str) -> "Matched":
        """Return some of the observations, and count the others as dropped for a reason."""
        self.drop(~wanted, reason)
        return self.take(wanted)

    def at_stations(self, wanted: Mask) -> "Matched":
        """Return the observations of some sites of a forecast at stations. Nothing is counted."""
        sites = self.sites
        fewer = Sites(
            sites.operator.select(wanted),
            sites.points[wanted],
            sites.numbers[wanted],
            None if sites.elevations is None else sites.elevations[wanted],
        )
        kept = self.take(wanted[self.site])
        return replace(
            kept, site=(np.cumsum(wanted) - 1)[kept.site], sites=fewer, stations=self.stations[wanted]
        )

    def take(self, wanted: Mask) -> "Matched":
        """Return some of the observations. Nothing is counted."""
        return replace(
            self,
            times=self.times[wanted],
            values=self.values[wanted],
            site=self.site[wanted],
            row=self.row[wanted],
            lengths=self.lengths[wanted],
            faults=None if self.faults is None else self.faults.take(wanted),
        )

    def forecast(self, array: xr.DataArray, adjust: PlaceAdjustment | None = None) -> Array:
        """Return a variable's ``(start, lead, member, site)`` values at the sites, over the compared periods.

        ``adjust`` corrects the values of the places around the sites, before they are interpolated.
        """
        values = at_sites(array, self.sites, adjust)
        if self.periods is None:
            return values
        compared = self.spans(lead_hours(array))
        return over(values, own=own_periods(array), wanted=compared, how=statistic(array) or "mean")


class Outcomes:
    """What became of each observation, where several starts may see the same one.

    Each is counted once, under its best outcome with any start. From worst to best, the outcomes are the
    caller's own reasons, the ``SHARED`` ones, and being used. So an observation that one start rejects
    and another uses is counted as used.
    """

    SHARED = (NO_FORECAST, *REASON_OF_FAULT.values(), GROSS, INCONSISTENT)

    def __init__(self, matched: Matched, *reasons: str) -> None:
        """Begin with every observation dropped for the first of the ``reasons``."""
        self._matched = matched
        self._reasons = (*reasons, *self.SHARED)
        # For each observation, the index of its reason. One beyond the last reason means that it was used.
        self._stage = np.zeros(len(matched.values), np.int8)

    def mark(self, rows: Indices, reason: str | None) -> None:
        """Record a reason for dropping some observations, or with None their use."""
        stage = len(self._reasons) if reason is None else self._reasons.index(reason)
        self._stage[rows] = np.maximum(self._stage[rows], stage)

    def mark_faults(self, rows: Indices, kind: Indices) -> None:
        """Record the reason for each of some observations whose ``SensorFault`` is not none."""
        for fault, reason in REASON_OF_FAULT.items():
            self.mark(rows[kind == fault], reason)

    def close(self) -> None:
        """Add the outcomes to the observations' tally."""
        self._matched.tally.used = int((self._stage == len(self._reasons)).sum())
        for stage, reason in enumerate(self._reasons):
            self._matched.drop(self._stage == stage, reason)
