"""What the checks know of an instrument, and the faults that they can find in its series."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np


class SensorFault(IntEnum):
    """What is wrong with a report. Of two faults that are found at once, the lower number is named."""

    NONE = 0
    STUCK = 1
    UNIT = 2
    SPIKE = 3
    CLOCK = 4
    JUMP = 5
    DRIFT = 6
    OFFSET = 7


@dataclass(frozen=True)
class Sensor:
    """How the sound reports of one quantity behave, in its own units.

    Attributes:
        error: An ordinary departure, such as 2 K. The least limit of each check is a multiple of it.
        is_smooth: Whether it changes little from one hour and one station to the next, as a temperature does
            and a wind does not. If not, it is judged only for being stuck, and for a jump or a drift.
        gradient: Its usual change with height, per metre.
        resting: The range in which it may stay at one value for days, as in a calm or in fog.
        cools_locally: Whether one station alone may be far below the others, in a cold pool or a shower.
        other_units: For each likely mistake of units, the factor and the offset that would mend a value.
    """

    error: float
    is_smooth: bool = True
    gradient: float = 0.0
    resting: tuple[float, float] = (np.inf, np.inf)
    cools_locally: bool = False
    other_units: tuple[tuple[float, float], ...] = ()
