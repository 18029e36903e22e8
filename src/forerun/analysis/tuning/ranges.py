"""The range of a setting, and the scale on which it is searched."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import exp, gcd, isfinite, log
from numbers import Integral, Real

from forerun.errors import InputError
from forerun.units import HOUR, MINUTE, parse_duration, parse_length
from forerun.units.physical import split_amount

Value = int | float | str
"""A setting as a study file spells it: ``20``, ``1.05`` or ``"8points"``."""

# What counts in an inflation is its excess over 1. With the origin just below, a range may begin at 1.
_INFLATION_ORIGIN = 0.98
# A value is rounded to so many digits of its range's width, so that it can be copied into a study file.
_DIGITS = 3


def spelled_value(number: float, unit: str) -> Value:
    """Return a number with its unit, if it has one."""
    return f"{number:.12g}{unit}" if unit else number


@dataclass(frozen=True)
class Range:
    """The numbers from ``low`` to ``high``, in a ``unit``.

    Attributes:
        step: Only its multiples are taken. It is 0 where any number will do.
        origin: The logarithm of the distance from it is searched. With None, the number itself is.
    """

    low: float
    high: float
    unit: str = ""
    step: int = 0
    origin: float | None = None

    @classmethod
    def of(
        cls,
        key: str,
        ends: Sequence[Value],
        *,
        whole: bool | None = None,
        is_share: bool = False,
        interval: int | None = None,
    ) -> "Range":
        """Return the range between two ends. It is logarithmic if they are positive, and no shares.

        Args:
            key: The setting's name. An inflation is searched in the logarithm of its excess.
            ends: Two numbers, durations, distances, or amounts with units.
            whole: Whether plain numbers are whole ones. By default they are if both ends are integers.
            is_share: Whether the setting is a weight between 0 and 1.
            interval: The seconds of which a duration is a multiple. By default the most that divide the ends.
        """
        if isinstance(ends, str) or not isinstance(ends, Sequence) or len(ends) != 2:
            raise InputError(f"give the lowest and the highest value, such as [1.0, 1.3], not {ends!r:.60}")
        (low, unit), (high, other_unit) = map(_number_and_unit, ends)
        if unit != other_unit:
            raise InputError(f"give both ends in the same units, not {ends[0]} and {ends[1]}")
        if not low < high:
            raise InputError(f"the first end must be below the second, and they are {ends[0]} and {ends[1]}")
        if unit == "s":
            return _of_durations(int(low), int(high), interval)
        if whole is None:
            whole = all(isinstance(end, Integral) for end in ends)
        origin = 0.0 if low > 0 and not is_share else None
        if key.endswith("inflation") and low >= 1 and not unit:
            origin = _INFLATION_ORIGIN
        return cls(low, high, unit, step=int(whole), origin=origin)

    def _scaled(self, number: float) -> float:
        return number if self.origin is None else log(number - self.origin)

    def place(self, number: float) -> float:
        """Return how far along the searched scale a number lies, from 0 to 1."""
        first = self._scaled(self.low)
        return (self._scaled(number) - first) / (self._scaled(self.high) - first)

    def number(self, place: float) -> float:
        """Return the rounded number at a place from 0 to 1. A whole one is an integer."""
        scaled = (1 - place) * self._scaled(self.low) + place * self._scaled(self.high)
        number = scaled if self.origin is None else self.origin + exp(scaled)
        if self.step:
            return self.step * round(number / self.step)
        size = self.high - self.low
        if self.origin is not None:
            size = min(size, number - self.origin)
        exponent = int(f"{size:e}".partition("e")[2])
        return float(min(max(round(number, _DIGITS - 1 - exponent), self.low), self.high))

    def value(self, number: float) -> Value:
        """Return a number as the setting takes it."""
        return spelled_value(int(number) if self.step else number, self.unit)


def _number_and_unit(end: object) -> tuple[float, str]:
    """Return one end of a range. A duration is in ``s``, and a distance in ``km`` or ``points``."""
    if isinstance(end, Real) and not isinstance(end, bool) and isfinite(end):
        return float(end), ""
    if isinstance(end, str):
        with suppress(InputError):
            return parse_duration(end), "s"
        with suppress(InputError):
            length = parse_length(end)
            return (length.value / 1000, "km") if length.unit == "m" else (length.value, length.unit)
        with suppress(InputError):
            return split_amount(end)
    raise InputError(f"{end!r:.60} is no number, distance or duration, such as 1.05, 8points or 12h")


def _of_durations(low: int, high: int, interval: int | None) -> Range:
    step = interval or gcd(low, high)
    if low % step or high % step:
        raise InputError("both ends must be multiples of the interval")
    units = {"h": HOUR, "min": MINUTE, "s": 1}
    unit = next(name for name, seconds in units.items() if step % seconds == 0)
    seconds = units[unit]
    return Range(low // seconds, high // seconds, unit, step // seconds, origin=0.0 if low else None)
