"""The record of a real study's files: what each holds, and in which order we first saw it.

Times are seconds since 1970, and leads are seconds. ``arrived`` is an *arrival number*, which counts up with
each new version of any file. Of two values for one thing, the one with the higher number is the correction.
"""

import json
import shutil
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Generic, Self, TypeVar

import numpy as np
import xarray as xr
from pydantic import TypeAdapter, ValidationError

from forerun.errors import StoreError
from forerun.store.atomic import recover
from forerun.store.zarr_files import open_store, write_store


@dataclass(frozen=True)
class HeldStart:
    """What one file holds of one start.

    Attributes:
        digest: Of its values, their meaning and their places.
        fields: How many it has. A field is one variable at one lead in one member.
        names: Those of its variables.
        arrived: The arrival number of the version that first had these values.
        blank: Whether all its values are missing, as in an archive that lists a run which never came.
    """

    digest: str
    fields: int
    leads: list[int]
    members: list[int | str]
    names: list[str]
    arrived: int = 0
    blank: bool = False


@dataclass(frozen=True)
class ForecastPlaces:
    """A forecast's places.

    Attributes:
        digest: Of its axes, its stations' names, and whether its members have names or numbers.
        corners: The first, middle and last of its latitudes and longitudes.
        one_place: Whether it has a single place without a name.
        named: Whether its places are stations with names.
        grid: Whether its places are the points of a grid, and neither stations nor a single place.
    """

    digest: str
    corners: list[float]
    one_place: bool
    named: bool
    grid: bool = False


@dataclass(frozen=True)
class Forecasts:
    """What a file of forecasts holds.

    Attributes:
        digest: Of the values and their meaning, whatever the file's bytes.
        periods: The hours at which each period begins and ends, by a label such as ``tp at 6 h``.
        one_start_a_piece: Whether no array has several starts, as in the runs of a time-lagged ensemble.
        instants: Whether every variable is known to be a value at an instant, and no amount or rate.
    """

    digest: str
    starts: dict[int, HeldStart]
    layout: ForecastPlaces
    units: dict[str, str | None]
    periods: dict[str, tuple[float, float]]
    one_start_a_piece: bool
    instants: bool


@dataclass(frozen=True)
class TableContents:
    """What a table of observations holds.

    Attributes:
        digest: Of the rows, in any order.
        store: The name of the store that has the rows as they were read, each with its ``arrived``.
        first: The time of the earliest row.
        last: That of the latest.
        named: The columns that are both in this table and named in the study's ``table`` settings.
        dates: Whether its times are dates without an hour.
        unfinished: Whether its last line had no line break, and was left out.
    """

    digest: str
    store: str
    first: int
    last: int
    rows: int
    named: list[str]
    dates: bool
    unfinished: bool


Held = TypeVar("Held", Forecasts, TableContents)


@dataclass(frozen=True)
class Version(Generic[Held]):
    """A version of a file that was whole.

    Attributes:
        copy: The SHA-256 of its bytes, which names our copy of them.
        size: In bytes.
        written: When it was last written to, by the file's own time, but no later than we first saw it.
        read_as: A digest of the settings and the code by which ``held`` was read from it.
    """

    copy: str
    size: int
    written: float
    arrived: int
    read_as: str
    held: Held


@dataclass(frozen=True)
class Fault:
    """Why a file, as it is now, is not used or not all of it.

    Attributes:
        passing: Whether it may go away while the file stays as it is, so that the file is tried again.
        empty: Whether it is a table without rows, as a day's table is before its first report.
    """

    reason: str
    passing: bool = False
    empty: bool = False


@dataclass(frozen=True)
class File(Generic[Held]):
    """A path that the study's patterns match.

    Attributes:
        state: Its ``State.digest`` when it was read, or None if it was too fresh for that to be trusted.
        read_as: A digest of the settings and the code by which it was read.
        good: Its last good version, which is its present one unless it has a ``fault``.
    """

    state: str | None
    read_as: str
    good: Version[Held] | None
    fault: Fault | None = None

    @property
    def usable(self) -> Version[Held] | None:
        """The good version, unless today's settings cannot read it."""
        return self.good if self.good and self.good.read_as == self.read_as else None


@dataclass(frozen=True)
class Part:
    """A file that holds some fields of a start.

    ``run`` is the time at which those fields' model run began. It is the start itself, but for the earlier
    runs of a time-lagged ensemble.
    """

    file: str
    run: int


@dataclass(frozen=True)
class Start:
    """One start of the study.

    Attributes:
        parts: In the order of their arrival, so that a later one corrects an earlier.
        digest: Of their values in that order.
        round: 1 for the starts that the first look found, 2 for the next look that found any, and so on.
        blank: Whether all its values are missing.
    """

    parts: list[Part]
    digest: str
    round: int
    blank: bool = False

    @property
    def files(self) -> list[str]:
        return list(dict.fromkeys(part.file for part in self.parts))


@dataclass(frozen=True)
class Schedule:
    """The study's starts, blocks and split, which ``schedule`` derives from the files of forecasts.

    Attributes:
        blocks: The starts that share their jobs.
        leads: Every lead that any start has.
        members: Every member that any start has.
        until: The split, at which training ends.
        layout: The study's places.
        instants: Whether every variable is a value at an instant.
        rejected: By path, why a file that could be read is left out, or one of its starts is.
    """

    starts: dict[int, Start]
    blocks: list[list[int]]
    leads: list[int]
    members: list[int | str]
    until: int
    layout: ForecastPlaces
    instants: bool
    rejected: dict[str, str]


@dataclass(frozen=True)
class SourceListing:
    """A further source's files by their paths, and its runs if any file is usable."""

    files: dict[str, File[Forecasts]]
    schedule: Schedule | None


StationPlace = tuple[str, float, float, float | None]
"""A station's name, latitude, longitude and elevation."""


@dataclass(frozen=True)
class TrainingStations:
    """The stations that reported by the split, and a digest of the reports from which they were taken."""

    stamp: str
    places: list[StationPlace]


@dataclass
class Listing:
    """The files by their paths, and what follows from them.

    Attributes:
        forecasts: Those of the first source, or of the only one.
        count: The highest ``arrived`` so far.
        sources: The further sources by name.
        stations: They are listed only if a grid is taken to sites.
    """

    forecasts: dict[str, File[Forecasts]] = field(default_factory=dict)
    tables: dict[str, File[TableContents]] = field(default_factory=dict)
    schedule: Schedule | None = None
    count: int = 0
    sources: dict[str, SourceListing] = field(default_factory=dict)
    stations: TrainingStations | None = None

    def source(self, name: str | None) -> SourceListing:
        """Return a further source, or with None the first."""
        return SourceListing(self.forecasts, self.schedule) if name is None else self.sources[name]

    def every_source(self) -> list[SourceListing]:
        return [self.source(None), *self.sources.values()]


_LISTING = TypeAdapter(Listing)


def in_order(files: dict[str, File[Held]]) -> dict[str, Version[Held]]:
    """Return the usable versions by path, in the order in which they arrived."""
    usable = {path: version for path, file in files.items() if (version := file.usable)}
    return dict(sorted(usable.items(), key=lambda item: item[1].arrived))


@dataclass
class Catalogue:
    """The folder ``arrivals`` of the study in ``root``: the listing, and a copy of each good file.

    Attributes:
        hashes_by_time: By a table's ``store``, an array with a row for each pair of a time and an arrival
            number.
            The columns are that time, that number, and the sum of the hashes of the reports that have both.
        earlier_order: From the catalogue of release 0.1, each file's size and the time that ordered it.
    """

    root: Path
    listing: Listing = field(default_factory=Listing)
    hashes_by_time: dict[str, np.ndarray] = field(default_factory=dict)
    earlier_order: dict[str, tuple[int, float]] = field(default_factory=dict)

    @classmethod
    def read(cls, root: Path) -> Self:
        """Return the catalogue as it was last saved."""
        path = root / "arrivals" / "catalogue.zarr"
        stored = open_store(path)
        if "catalogue" in stored.attrs:
            return cls(root, earlier_order=_earlier_order(stored.attrs["catalogue"]))
        try:
            listing = _LISTING.validate_json(stored.attrs["listing"])
        except (KeyError, ValidationError):
            raise StoreError(f"{path} is damaged. Run Snakemake again, which makes it anew.") from None
        # All tables' hours are stored end to end, and `counts` has each table's number of rows.
        counts = stored.attrs["counts"]
        hours = np.split(stored["hours"].to_numpy(), np.cumsum([*counts.values()], dtype=int))
        return cls(root, listing, dict(zip(counts, hours, strict=False)))

    @classmethod
    def remembered(cls, root: Path) -> Self:
        """Return the catalogue as it was last saved, or an empty one if it is lost or damaged."""
        recover(root / "arrivals" / "catalogue.zarr")
        with suppress(StoreError):
            return cls.read(root)
        return cls(root)

    @property
    def folder(self) -> Path:
        return self.root / "arrivals"

    @property
    def schedule(self) -> Schedule:
        if self.listing.schedule is None:
            raise StoreError(f"{self.folder} lists no forecasts. Run Snakemake again, which makes it anew.")
        return self.listing.schedule

    def copy_of(self, digest: str) -> Path:
        """Return where the bytes of a version are kept."""
        return self.folder / "files" / digest

    def text(self) -> str:
        """Return the listing as JSON."""
        return _LISTING.dump_json(self.listing).decode()

    def save(self) -> None:
        """Write the catalogue, and only then delete the copies that it no longer lists."""
        tables = [file.good for file in self.listing.tables.values() if file.good]
        files = (file for source in self.listing.every_source() for file in source.files.values())
        forecasts = [file.good for file in files if file.good]
        self.hashes_by_time = {each.held.store: self.hashes_by_time[each.held.store] for each in tables}
        hours = np.concatenate([np.empty((0, 3), np.int64), *self.hashes_by_time.values()])
        counts = {name: len(each) for name, each in self.hashes_by_time.items()}
        stored = xr.Dataset({"hours": (("row", "column"), hours)})
        stored.attrs = {"listing": self.text(), "counts": counts}
        write_store(self.folder / "catalogue.zarr", stored, settings={})
        listed = {*self.hashes_by_time, *(each.copy for each in tables), *(each.copy for each in forecasts)}
        for path in (*self.folder.glob("*table-*"), *self.folder.glob("files/*")):
            if path.name in listed:
                continue
            if path.is_dir():
                shutil.rmtree(path, ignore_errors=True)
            else:
                path.unlink(missing_ok=True)

    def rejected(self) -> dict[str, str]:
        """Return the reason why each file is not used, or not all of it."""
        found: dict[str, str] = {}
        for source in self.listing.every_source():
            found |= _rejected(source.files)
            found |= source.schedule.rejected if source.schedule else {}
        return found | _rejected(self.listing.tables)


def _rejected(files: dict[str, File[Held]]) -> dict[str, str]:
    """Return a reason for each file that has a fault, or only repeats an earlier file."""
    found: dict[str, str] = {}
    firsts: dict[str, str] = {}
    for path, version in in_order(files).items():
        first = firsts.setdefault(version.held.digest, path)
        if first != path:
            found[path] = f"{path} repeats {first}"
    for path, file in files.items():
        if file.fault:
            found[path] = file.fault.reason
    return found


def _earlier_order(text: str) -> dict[str, tuple[int, float]]:
    """Return each file's size and time of arrival, from the JSON catalogue of release 0.1."""
    known = json.loads(text)
    records = known["forecasts"] | known["tables"]
    return {path: (each["state"][0], each["arrived"]) for path, each in records.items() if "arrived" in each}
