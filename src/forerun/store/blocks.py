"""A step's output as a series of stores, one for each block of days."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from forerun.units import DAY


class Days(NamedTuple):
    """Days ``first`` to ``last``. Day 0 and those before it come before the cycle."""

    first: int
    last: int

    @property
    def name(self) -> str:
        if self.first > 0:
            return f"day{self.first:04d}-{self.last:04d}"
        return f"before{1 - self.first:04d}-{1 - self.last:04d}"

    @property
    def end(self) -> int:
        """The last second, counted from day 0."""
        return self.last * DAY

    def times(self, every: int) -> range:
        """Return the multiples of ``every`` seconds that fall on these days."""
        return range(((self.first - 1) * DAY // every + 1) * every, self.end + 1, every)

    def until(self, end: int) -> "Days":
        """Return the same days without what follows a time, which lies on the last of them or later."""
        if end >= self.end:
            return self
        unfinished = _UnfinishedDays(self.first, self.last)
        unfinished.cut_off = end
        return unfinished


class _UnfinishedDays(Days):
    """Days of which the last is not over, as in the newest block of a live study."""

    cut_off: int

    @property
    def end(self) -> int:
        return self.cut_off


@dataclass(frozen=True)
class Series:
    """The stores in ``folder`` that hold days ``first`` to ``last``.

    Blocks lie on a grid of ``size`` days that starts at day 1, so that added days leave earlier blocks alone.
    """

    folder: str
    first: int
    last: int
    size: int

    def block(self, day: int) -> Days:
        """Return the block that holds a day."""
        start = (day - 1) // self.size * self.size + 1
        return Days(max(start, self.first), min(start + self.size - 1, self.last))

    def blocks(self) -> Iterator[Days]:
        day = self.first
        while day <= self.last:
            yield self.block(day)
            day = self.block(day).last + 1

    def covering(self, first: int, last: int) -> "Series":
        """Return the part of the series whose blocks hold any of the given days."""
        first = max(first, self.first)
        last = min(last, self.last)
        if first > last:
            return replace(self, first=1, last=0)
        return replace(self, first=self.block(first).first, last=self.block(last).last)

    def name(self, days: Days) -> str:
        """Return a block's path in the study's folder, without a suffix."""
        return f"{self.folder}/{days.name}"


Source = Series | str | tuple[str, ...]
"""Stores by days, a single store, or those of a real study's blocks of starts."""


def store_names(source: Source) -> list[str]:
    """Return the paths of a series' stores, or of a single store, without a suffix."""
    if isinstance(source, Series):
        return [source.name(days) for days in source.blocks()]
    return [source] if isinstance(source, str) else list(source)


def source_to_json(source: Source) -> str | list[str | int]:
    """Return a source as JSON values."""
    if isinstance(source, Series):
        return [source.folder, source.first, source.last, source.size]
    return source if isinstance(source, str) else list(source)


def source_from_json(values: str | list[Any]) -> Source:
    """Return the source that ``source_to_json`` was given."""
    if isinstance(values, str):
        return values
    return tuple(values) if all(isinstance(each, str) for each in values) else Series(*values)
