"""Which file holds each variable of a forcing at each date. A file is read again only once it is written."""

import hashlib
import json
from bisect import bisect_left, bisect_right
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from forerun.errors import InputError, StoreError
from forerun.formats.files.digests import State
from forerun.formats.files.paths import Paths, expand_paths, naming, only_local
from forerun.formats.forcing import one_file
from forerun.formats.forcing.one_file import FileSurvey, ForcingSource, VariableSurvey, survey
from forerun.formats.user_code.watching import unwatched
from forerun.models.forcing import SpanRead
from forerun.progress import warn
from forerun.store.atomic import replacing

_REMEMBERED = Path(".snakemake/forerun-forcing")
_IN_MEMORY = "the forcing"


class Held(NamedTuple):
    """One variable at one date.

    Attributes:
        date: In seconds since 1970.
        file: The name of the file that holds it.
        position: Along that file's axis ``time``.
        digest: Of the values.
        replaces: An older file that has other values for the time that this file spans, if there is one.
    """

    date: int
    file: str
    position: int
    digest: str
    replaces: str | None


def date_of(held: Held) -> int:
    """Return the key by which a series is sorted."""
    return held.date


def as_date(text: str) -> int:
    """Return a date in seconds since 1970."""
    return int(np.datetime64(text, "s").astype(np.int64))


def as_text(date: int) -> str:
    """Return a date to the minute, or to the second if it has any."""
    return str(np.datetime64(date, "s")).removesuffix(":00")


@dataclass
class ForcingListing:
    """All that some files hold.

    Attributes:
        label: What a message calls them.
        sources: The readable files, by name.
        surveys: What each holds.
        series: By variable, its dates in ascending order.
        passed_over: For each file that cannot be read, a sentence that says why.
        overruled: A sentence for each file that gives way to one that was written before it.
    """

    label: str
    sources: dict[str, ForcingSource] = field(default_factory=dict)
    surveys: dict[str, FileSurvey] = field(default_factory=dict)
    series: dict[str, list[Held]] = field(default_factory=dict)
    passed_over: list[str] = field(default_factory=list)
    overruled: list[str] = field(default_factory=list)

    def deciding(self, name: str, first: int, last: int) -> list[Held]:
        """Return the dates of a variable that decide its values from one date to another."""
        series = self.series[name]
        before = bisect_right(series, first, key=date_of) - 1
        after = bisect_left(series, last, key=date_of)
        return series[max(before, 0) : after + 1]

    def names_at(self, date: int) -> list[str]:
        """Return the variables that have begun by a date, or else those that begin first."""
        date = max(date, self.first)
        return [name for name, series in self.series.items() if series[0].date <= date]

    @property
    def first(self) -> int:
        return min(series[0].date for series in self.series.values())

    def digest(self, first: int, last: int) -> str:
        """Return a digest of all that decides the values from one date to another, whichever file has it."""
        parts: list[object] = []
        for name in sorted(self.names_at(last)):
            for held in self.deciding(name, first, last):
                file = self.surveys[held.file]
                parts.append((name, held.date, held.digest, file.variables[name].layout, file.fixed))
        return hashlib.sha256(ascii(parts).encode()).hexdigest()[:32]

    def still_has(self, read: SpanRead) -> bool:
        """Say whether the files still give the values that a job once read."""
        return self.digest(as_date(read.first), as_date(read.last)) == read.digest

    def warn_of_files(self) -> None:
        """Warn of the files that count for less than their user may think."""
        for sentence in self.passed_over:
            warn(f"A file of forcing is passed over until it can be read: {sentence}")
        for sentence in self.overruled:
            warn(sentence)


def list_forcing(source: Paths | xr.Dataset) -> ForcingListing:
    """Return what a dataset holds, or the files that some paths or patterns name.

    Where files overlap, the newer one stands for all the time that it spans. That is the one that begins
    later, as the next run of a driving model does; or else the one whose name comes later. The time at which
    a file was written does not count, since a copy of the files must give the same results.
    """
    written: dict[str, float] = {}
    if isinstance(source, xr.Dataset):
        with naming(_IN_MEMORY):
            listing = ForcingListing(_IN_MEMORY, {_IN_MEMORY: source}, {_IN_MEMORY: survey(source)})
    else:
        listing = ForcingListing(f"the forcing in {source}")
        with unwatched():
            written = _survey_files(source, listing)
    for file in sorted(listing.surveys, key=lambda file: (listing.surveys[file].first, file)):
        for name in listing.surveys[file].variables:
            replaced = _lay_over(listing, file, name)
            if replaced and written[replaced] > written[file]:
                listing.overruled.append(
                    f"{replaced} was written after {file}, and yet gives way to it where they overlap: the "
                    "file that begins later counts, or else the later name. To correct a time, write it into "
                    "that file or into one that begins later"
                )
    listing.overruled = list(dict.fromkeys(listing.overruled))
    return listing


def _lay_over(listing: ForcingListing, file: str, name: str) -> str | None:
    """Put a file's dates of a variable in place of older ones. Return a file whose values that changes."""
    own = listing.surveys[file].variables[name]
    series = listing.series.setdefault(name, [])
    if series:
        other = series[0].file
        layout = listing.surveys[other].variables[name].layout
        if own.layout != layout:
            raise InputError(
                f"'{name}' has {own.layout} in {file}, and {layout} in {other}: make the files alike"
            )
    span = slice(
        bisect_left(series, own.dates[0], key=date_of), bisect_right(series, own.dates[-1], key=date_of)
    )
    digests = dict(zip(own.dates, own.digests, strict=True))
    replaced = next((held.file for held in series[span] if digests.get(held.date) != held.digest), None)
    series[span] = [
        Held(date, file, position, digest, replaced)
        for date, position, digest in zip(own.dates, own.positions, own.digests, strict=True)
    ]
    return replaced


def _survey_files(paths: Paths, listing: ForcingListing) -> dict[str, float]:
    """Add the files to a listing, and return when each was written."""
    note = _REMEMBERED / hashlib.sha256(_surveying_code() + ascii(paths).encode()).hexdigest()[:20]
    known = _recall(note)
    lasting = {}
    written = {}
    for path in only_local(expand_paths(paths)):
        try:
            with naming(path):
                state = State(path)
                found = known.get(state.digest) or survey(path)
        except InputError as error:
            listing.passed_over.append(str(error))
            continue
        if state.settled:
            lasting[state.digest] = found
        listing.sources[str(path)] = path
        listing.surveys[str(path)] = found
        written[str(path)] = state.modified
    if not listing.surveys:
        raise InputError(listing.passed_over[0])
    if lasting.keys() != known.keys() and _REMEMBERED.parent.is_dir():
        with suppress(StoreError), replacing(note) as draft:
            draft.write_text(json.dumps(lasting, default=vars), "ascii")
    return written


def _recall(note: Path) -> dict[str, FileSurvey]:
    """Return the surveys that some process has noted in the workspace, by their files' states."""

    def rebuilt(values: dict[str, Any]) -> FileSurvey:
        variables = {name: VariableSurvey(**each) for name, each in values["variables"].items()}
        return FileSurvey(variables, values["fixed"])

    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        return {state: rebuilt(values) for state, values in json.loads(note.read_bytes()).items()}
    return {}


@cache
def _surveying_code() -> bytes:
    """Return the source that makes the surveys, so that none is recalled from another version."""
    return Path(one_file.__file__).read_bytes()
