"""A study's further sources, and the run that each gives to a start. Times are seconds."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from forerun.engine.settings import StrictKeys
from forerun.formats.gridded.sources import source_label
from forerun.real.combine.runs import serving_runs
from forerun.stages.real.catalogue import Catalogue
from forerun.stages.real.listing import Schedule
from forerun.stages.real.schedule import iso_time
from forerun.stages.real.survey import digest
from forerun.units import DAY

# A source's runs of so many days show at which hours it runs. Fewer might all lack one that often fails.
_HABIT_CYCLES = 7


class SourceState(StrictKeys):
    """What a source gives to a start, for ``latest.json``.

    Attributes:
        status: It is late if an older run stands in for one that was due, and absent if it gives none.
        run: The start of the run that it gives.
        files: Those of that run.
    """

    status: Literal["on time", "late", "absent"]
    run: str | None = None
    files: list[str]


@dataclass
class SourceRuns:
    """The runs of one further source.

    Attributes:
        own: What its files hold, or None if it has no usable file.
        first: The same for the first source.
        delay: From the start of one of its runs to that run's arrival.
        first_delay: The same for the first source.
    """

    own: Schedule | None
    first: Schedule
    delay: int
    first_delay: int

    @cached_property
    def _times(self) -> list[int]:
        """The starts of the runs that hold any value."""
        return [run for run, held in self.own.starts.items() if not held.blank] if self.own else []

    @cached_property
    def serving(self) -> dict[int, int]:
        """By start, the newest run that had arrived with it, if that run reaches its leads."""
        if self.own is None:
            return {}
        starts = list(self.first.starts)
        positions = serving_runs(
            np.array(starts), np.array(self._times, int), first_delay=self.first_delay, delay=self.delay
        )
        greatest_age = self.own.leads[-1] - self.first.leads[0]
        return {
            start: self._times[position]
            for start, position in zip(starts, positions, strict=True)
            if position >= 0 and start - self._times[position] <= greatest_age
        }

    def runs_for(self, starts: Sequence[int]) -> list[int]:
        """Return the runs that serve some starts, each once."""
        return sorted({self.serving[start] for start in starts if start in self.serving})

    def stamp(self, starts: Sequence[int]) -> str:
        """Return a digest of all that it gives to some starts."""
        if self.own is None:
            return ""
        runs = [(run, self.own.starts[run].stamp(self.first.layout)) for run in self.runs_for(starts)]
        return digest(runs, self.own.leads, self.own.members)

    def state(self, start: int) -> SourceState:
        """Return what it gives to a start."""
        if self.own is None or start not in self.serving:
            return SourceState(status="absent", files=[])
        run = self.serving[start]
        is_late = self._next_due(run) + self.delay <= start + self.first_delay
        return SourceState(
            status="late" if is_late else "on time", run=f"{iso_time(run)}Z", files=self.own.starts[run].files
        )

    def _next_due(self, run: int) -> int:
        """Return when the run after one should start, by the hours of the day at which the last ones did.

        A source that runs less often than daily has its usual interval in place of the day.
        """
        earlier = np.array(self._times[: bisect_right(self._times, run)])
        intervals = np.diff(earlier) if len(earlier) > 1 else [DAY]
        cycle = max(int(np.quantile(intervals, 0.5, method="lower")), DAY)
        ages = run - earlier[earlier > run - _HABIT_CYCLES * cycle]
        return run + int((cycle - ages % cycle).min())


def further_sources(catalogue: Catalogue, delays: Mapping[str, int]) -> dict[str, SourceRuns]:
    """Return the sources after the first by name. ``delays`` has those of all, with the first's first."""
    names = list(delays)
    listed = catalogue.listing.sources
    return {
        name: SourceRuns(
            own=listed[name].schedule if name in listed else None,
            first=catalogue.schedule,
            delay=delays[name],
            first_delay=delays[names[0]],
        )
        for name in names[1:]
    }


def combined_members(first_name: str, first: Schedule, others: Mapping[str, SourceRuns]) -> list[str]:
    """Return the label of every member that any source has ever had, in the order that ``combine`` gives."""
    schedules = {first_name: first} | {name: each.own for name, each in others.items() if each.own}
    return sorted(source_label(name, member) for name, own in schedules.items() for member in own.members)
