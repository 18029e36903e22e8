"""From a real study's files to its starts, its split and its blocks. Times are seconds since 1970."""

import time
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from forerun.errors import InputError, suggest
from forerun.formats.gridded.lagged import lagged_starts
from forerun.formats.gridded.member_labels import name_different_members
from forerun.stages.real.listing import Forecasts, HeldStart, Part, Schedule, Start, Version
from forerun.stages.real.survey import digest, stands_for
from forerun.units import DAY

Versions = dict[str, Version[Forecasts]]
"""By path, in the order of arrival."""
Networks = Mapping[str, Sequence[int | str]]
"""By the digest of a forecast's places, the names of its stations."""

# GRIB 1 rounds positions to a thousandth of a degree.
_SAME_PLACE_DEGREES = 2e-3
# From 1970 to beyond any time that can be stored.
_ENDLESS_DAYS = 10**6


@dataclass(frozen=True)
class _Gathered:
    """What the files hold of one start, in the order of arrival."""

    start: int
    held: list[tuple[Part, HeldStart]]

    @property
    def files(self) -> list[str]:
        return list(dict.fromkeys(part.file for part, _ in self.held))

    @property
    def names(self) -> set[str]:
        return {name for _, own in self.held for name in own.names}

    @property
    def fields(self) -> int:
        """The number of fields. A correction adds none: its labels are all among those of another part."""
        counts = {}
        for part, own in self.held:
            axes: dict[str, Sequence[object]] = {
                "run": [part.run],
                "name": own.names,
                "lead": own.leads,
                "member": own.members,
            }
            labels = frozenset((axis, label) for axis, along in axes.items() for label in along)
            counts[labels] = own.fields
        return sum(count for labels, count in counts.items() if not any(labels < other for other in counts))

    @property
    def leads(self) -> set[int]:
        """The leads, counted from the start. An earlier run's leads before the start are left out."""
        leads = set()
        for part, own in self.held:
            age = self.start - part.run
            leads |= {lead - age for lead in own.leads if age == 0 or lead >= age}
        return leads


def iso_time(seconds: int, unit: Any = "s") -> str:
    """Return a time in ISO 8601."""
    return str(np.datetime64(seconds, "s").astype(f"datetime64[{unit}]"))


def schedule(
    versions: Versions,
    before: Schedule | None,
    variables: Sequence[str],
    until: int | None,
    days: int,
    wait: int,
    networks: Networks,
) -> Schedule:
    """Return the study's starts, blocks and split, and why any file of forecasts is left out.

    Args:
        versions: The files' usable versions.
        before: What this returned last time. Starts that came later than others get a block of their own.
        variables: Those of the study, if it names any.
        until: The study's end of training. By default the last third of the starts is scored.
        days: The most that a block spans.
        wait: For how long after its last file a start that lacks fields is held back.
        networks: Those of the files at named stations.
    """
    rejected = files_of_other_ensembles(versions, networks)
    usable = {path: version for path, version in versions.items() if path not in rejected}
    gathered = _gathered(usable)
    names = {name for each in gathered.values() for name in each.names}
    unknown = [each for each in variables if not any(stands_for(name, each) for name in names)]
    if unknown:
        raise InputError(f"variables: the forecasts have no '{unknown[0]}'. {suggest(unknown[0], names)}")
    for start, reason in _without_usual_variables(gathered).items():
        rejected |= dict.fromkeys(gathered.pop(start).files, reason)
    waiting = []
    for start, reason in _unfinished(gathered, usable, wait).items():
        waiting += gathered[start].files
        rejected |= dict.fromkeys(gathered.pop(start).files, reason)
    first_of_last_third = list(gathered)[2 * len(gathered) // 3]
    split = first_of_last_third if until is None else until
    rounds = {start: own.round for start, own in before.starts.items()} if before else {}
    newest = max(rounds.values(), default=0) + 1
    starts = {
        start: Start(
            parts=[part for part, _ in each.held],
            digest=digest([own.digest for _, own in each.held]),
            round=rounds.get(start, newest),
            blank=all(own.blank for _, own in each.held),
            thinned=[left.values for file in each.files if (left := usable[file].thinned)],
        )
        for start, each in gathered.items()
    }

    def block(start: int) -> object:
        """Return what the starts of one block have in common."""
        # After the split, starts that arrive later get a block of their own, so that older jobs stay current.
        # Before it that would save nothing: any change there repeats the training, and so every job.
        period = start // (days * DAY)
        if start <= split:
            return period
        return period, starts[start].files, starts[start].round

    blocks = [list(group) for _, group in groupby(starts, block)]
    clashes = _clashes([{file for start in each for file in starts[start].files} for each in blocks], usable)
    clashes |= _unnumbered_members(gathered)
    if clashes:
        rest = {path: version for path, version in versions.items() if path not in clashes}
        without = schedule(rest, before, variables, until, days, wait, networks)
        return replace(without, rejected=without.rejected | clashes)
    members = {member for each in gathered.values() for _, own in each.held for member in own.members}
    return Schedule(
        starts=starts,
        blocks=blocks,
        leads=sorted({lead for each in gathered.values() for lead in each.leads}),
        # Numbers sort before names, since the two cannot be compared.
        members=sorted(members, key=lambda label: (isinstance(label, str), label)),
        until=split,
        layout=next(iter(usable.values())).held.layout,
        instants=all(version.held.instants for version in usable.values()),
        rejected=rejected,
        waiting=waiting,
    )


def runs_of_source(versions: Versions, wait: int, networks: Networks) -> Schedule | None:
    """Return a further source's runs, or None if it has no usable file.

    Any of its runs may be read together, so all are one block.
    """
    if not versions:
        return None
    return schedule(
        versions, None, [], until=_ENDLESS_DAYS * DAY, days=_ENDLESS_DAYS, wait=wait, networks=networks
    )


def files_of_other_ensembles(versions: Versions, networks: Networks) -> dict[str, str]:
    """Return a reason for each file that seems to be of another ensemble than the study's.

    Files that are ``_alike`` form a kind. The study's ensemble is the kind that holds the most starts.
    """
    if not versions:
        return {}
    kinds: dict[str, Forecasts] = {}  # by each kind's first file, with the units that any of its files has
    kind_of: dict[str, str] = {}
    stations_of: dict[str, set[int | str]] = defaultdict(set)  # by kind, all that any of its files has
    starts = Counter[str]()
    for path, version in versions.items():
        held = version.held
        stations = networks.get(held.layout.digest, ())
        alike = (
            first
            for first, other in kinds.items()
            if _alike(held, other, share_stations=not stations_of[first].isdisjoint(stations))
        )
        kind = next(alike, path)
        known = kinds.setdefault(kind, held)
        if not held.units.keys() <= known.units.keys():
            kinds[kind] = replace(known, units=known.units | held.units)
        stations_of[kind].update(stations)
        kind_of[path] = kind
        starts[kind] += len(held.starts)
    usual = starts.most_common(1)[0][0]
    return {
        path: f"{path} has other places, units or kinds of members than {usual}: give it a study of its own"
        for path, kind in kind_of.items()
        if kind != usual
    }


def _alike(one: Forecasts, other: Forecasts, share_stations: bool) -> bool:
    """Say whether two files have the same units, kind of members and places. Stations may come and go."""
    if any(other.units.get(name, units) != units for name, units in one.units.items()):
        return False
    if one.layout == other.layout:
        return True
    if len(one.layout.corners) != len(other.layout.corners):
        return False
    if one.layout.digest != other.layout.digest:
        return share_stations and _has_named_members(one) == _has_named_members(other)
    # The differences are wrapped, so that longitudes of 350° and −10° agree.
    apart = (np.subtract(one.layout.corners, other.layout.corners) + 180) % 360 - 180
    agree = abs(apart) < _SAME_PLACE_DEGREES
    # One station may have been moved. If most have, the same names stand for other places.
    return bool(agree.all() or (share_stations and 2 * agree.sum() > len(agree)))


def _has_named_members(held: Forecasts) -> bool:
    return isinstance(next(iter(held.starts.values())).members[0], str)


def _gathered(versions: Versions) -> dict[int, _Gathered]:
    """Return what the files hold of each start, in the order of time.

    A part that only repeats the one before it is dropped. The earlier runs of a time-lagged ensemble become
    parts of the start that they belong to.
    """
    runs: dict[int, list[tuple[Part, HeldStart]]] = defaultdict(list)
    for path, version in versions.items():
        for run, own in version.held.starts.items():
            runs[run].append((Part(path, run), own))
    for run, held in runs.items():
        in_order = sorted(held, key=lambda each: each[1].arrived)
        runs[run] = [next(same) for _, same in groupby(in_order, lambda each: each[1].digest)]
    if all(version.held.one_start_a_piece for version in versions.values()):
        labels = {
            run: (
                {member for _, own in held for member in own.members},
                {run + lead for _, own in held for lead in own.leads},
            )
            for run, held in runs.items()
        }
        for run, later in lagged_starts(labels).items():
            runs[later] = runs.pop(run) + runs[later]
    return {start: _Gathered(start, held) for start, held in sorted(runs.items())}


def _without_usual_variables(starts: dict[int, _Gathered]) -> dict[int, str]:
    """Return a reason for each start that has none of the variables that most starts have."""
    counts = Counter(name for each in starts.values() for name in each.names)
    usual = {name for name, count in counts.items() if 2 * count > len(starts)}
    return {
        start: f"the start {iso_time(start, 'm')} has none of the usual variables, {', '.join(sorted(usual))}"
        for start, each in starts.items()
        if usual and not usual & each.names
    }


def _clashes(blocks: Sequence[set[str]], versions: Versions) -> dict[str, str]:
    """Return a reason for each file in which a field covers another period than is usual in its block.

    ``blocks`` has the paths of each block's files.
    """
    found = {}
    for files in blocks:
        if len(files) == 1:
            continue
        periods = {path: version.held.periods for path, version in versions.items() if path in files}
        counts = Counter(each for own in periods.values() for each in own.items())
        usual: dict[str, tuple[float, float]] = {}
        for (field, span), _ in counts.most_common():
            usual.setdefault(field, span)
        for path, own in periods.items():
            unusual = [field for field, span in own.items() if span != usual[field]]
            if unusual:
                found[path] = f"in {path}, {unusual[0]} covers other hours than in the files beside it"
    return found


def _unnumbered_members(starts: dict[int, _Gathered]) -> dict[str, str]:
    """Return a reason for each file that would correct another, though its path names another member."""
    found = {}
    for each in starts.values():
        holders: dict[object, set[str]] = defaultdict(set)  # by some fields of one member, their files
        for part, own in each.held:
            if len(own.members) == 1:
                holders[part.run, tuple(own.names), tuple(own.leads), own.members[0]].add(part.file)
        for first, *others in map(sorted, holders.values()):
            if others and name_different_members([first, *others]):
                for path in others:
                    found[path] = (
                        f"{path} seems to be another member than {first}, but a study does not number "
                        "members by their paths: give each file an attribute 'realization' with its number"
                    )
    return found


def _unfinished(starts: dict[int, _Gathered], versions: Versions, wait: int) -> dict[int, str]:
    """Return a reason for each of the newest starts that seems to be still arriving.

    Such a start has fewer fields than the last earlier one at its hour of the day, shares no file with that
    one, and was written to within ``wait`` seconds. The search goes back from the newest start, and stops at
    the first that is not such a one. The oldest start is never held back.
    """
    found = {}
    times = list(starts)
    while len(times) > 1:
        start = times.pop()
        own = starts[start]
        # Runs of different hours may have different leads, so one of the same hour shows what is usual.
        same_hour = [each for each in times if (start - each) % DAY == 0]
        like = (same_hour or times)[-1]
        age = time.time() - max(versions[path].written for path in own.files)
        shared = any(like in versions[path].held.starts for path in own.files)
        if own.fields >= starts[like].fields or age >= wait or shared:
            break
        found[start] = (
            f"the start {iso_time(start, 'm')} has {own.fields} of the usual {starts[like].fields} "
            "fields, and waits for the rest"
        )
    return found
