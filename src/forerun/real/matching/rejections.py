"""Why a report is rejected, and the count and the list of those that were.

Users' programs may look for a reason's text in ``latest.json``, so none may change.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from forerun.arrays import Array, Mask
from forerun.observing.quality.sensors import SensorFault
from forerun.progress import Usage

EXCLUDED = "of an excluded station"
IMPOSSIBLE = "physically impossible"
CONTRADICTED = "contradicted by another for the same time and place"
STUCK = "stuck at one value"
SPIKE = "in a spike"
UNIT = "in another unit"
CLOCK = "timed by a wrong clock"
JUMP = "after a jump"
DRIFT = "drifting from the neighbours"
OFFSET = "always far from the neighbours"
GROSS = "too far from the forecast"
INCONSISTENT = "too far from the neighbours"
NO_ERROR = "without an error above zero"
OUTSIDE_CLIMATE = "far outside the model's climate"

REASON_OF_FAULT = {
    SensorFault.STUCK: STUCK,
    SensorFault.UNIT: UNIT,
    SensorFault.SPIKE: SPIKE,
    SensorFault.CLOCK: CLOCK,
    SensorFault.JUMP: JUMP,
    SensorFault.DRIFT: DRIFT,
    SensorFault.OFFSET: OFFSET,
}
NOT_NEEDED = "not needed, beside one nearer to the forecast's time"

FAULT_NAMES = {
    EXCLUDED: "excluded",
    IMPOSSIBLE: "impossible",
    CONTRADICTED: "contradicted",
    **{reason: fault.name.lower() for fault, reason in REASON_OF_FAULT.items()},
    GROSS: "outlier",
    INCONSISTENT: "outlier",
    NO_ERROR: "impossible",
    OUTSIDE_CLIMATE: "outlier",
}
"""A word for the fault behind each reason. A report that is dropped for any other reason may be sound."""

_COLUMN_TYPES = {"time": "datetime64[ns]", "station": "str", "value": "float64", "reason": "str"}


@dataclass
class Tally:
    """How many of a variable's observations were used, and how many were not, for each reason.

    Attributes:
        of_other_times: The reasons among ``dropped`` which say only that a report's time was not wanted.
    """

    used: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    of_other_times: set[str] = field(default_factory=lambda: {NOT_NEEDED})
    _rejected: list[pd.DataFrame] = field(default_factory=list, repr=False, compare=False)

    def count_dropped(self, kept: Mask, reason: str) -> None:
        """Count under a reason the observations that are not ``kept``."""
        self.dropped[reason] += int((~kept).sum())

    def list_rejected(self, times: np.ndarray, stations: np.ndarray, values: Array, reason: str) -> None:
        """Add some reports to the ``rejections``, if the reason is a fault. This does not count them."""
        if reason in FAULT_NAMES and len(times):
            columns = {"time": times, "station": stations, "value": values, "reason": reason}
            self._rejected.append(pd.DataFrame(columns))

    def rejections(self) -> pd.DataFrame:
        """Return the ``time``, ``station``, ``value`` and ``reason`` of each rejected or excluded report.

        Values are in the forecast's units. A station without a name is called ``LAT,LON``.
        """
        rows = pd.concat(self._rejected) if self._rejected else pd.DataFrame(columns=list(_COLUMN_TYPES))
        return rows.astype(_COLUMN_TYPES).sort_values(["time", "station"], ignore_index=True)

    def __str__(self) -> str:
        counts = [(reason, count) for reason, count in self.dropped.most_common() if count]
        lost = {reason: count for reason, count in counts if reason not in self.of_other_times}
        other = {reason: count for reason, count in counts if reason in self.of_other_times}
        words = f"used {self.used} observation{'' if self.used == 1 else 's'}, dropped {sum(lost.values())}"
        if lost:
            words += f" ({_listed(lost)})"
        return f"{words}. Of other times: {_listed(other)}" if other else words


def _listed(counts: Mapping[str, int]) -> str:
    return "; ".join(f"{count} {reason}" for reason, count in counts.items())


def rejected_reports(tallies: Mapping[str, Tally | Usage]) -> pd.DataFrame:
    """Return the ``rejections`` of all variables, as ``time, station, variable, value, reason``."""
    # The empty tally gives the columns their types if there is no variable.
    parts = [tally.rejections().assign(variable=name) for name, tally in (tallies or {"": Tally()}).items()]
    rows = pd.concat(parts)[["time", "station", "variable", "value", "reason"]]
    return rows.sort_values(["time", "station", "variable"], ignore_index=True)
