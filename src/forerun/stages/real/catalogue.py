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
from forerun.progress import warn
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
class Thinned:
    """The names of the stores that stand for a copy of a grid: its values around stations, and the grid."""

    values: str
    grid: str


@dataclass(frozen=True)
class Version(Generic[Held]):
    """A version of a file that was whole.

    Attributes:
        copy: The SHA-256 of its bytes, which names our copy of them.
        size: In bytes.
        written: When it was last written to, by the file's own time, but no later than we first saw it.
        read_as: A digest of the settings and the code by which ``held`` was read from it.
        thinned: What is left of the copy, once the key ``keep`` has pruned it.
    """

    copy: str
    size: int
    written: float
    arrived: int
    read_as: str
    held: Held
    thinned: Thinned | None = None

    @property
    def kept(self) -> list[str]:
        """The names of what the folder of copies has of it."""
        return [self.copy] if self.thinned is None else [self.thinned.values, self.thinned.grid]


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
        gone: Whether the file has been deleted, so that only our copy is left.
    """

    state: str | None
    read_as: str
    good: Version[Held] | None
    fault: Fault | None = None
    gone: bool = False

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
        thinned: The stores that stand for those of its grids that are pruned.
    """

    parts: list[Part]
    digest: str
    round: int
    blank: bool = False
    thinned: list[str] = field(default_factory=list)

    @property
    def files(self) -> list[str]:
        return list(dict.fromkeys(part.file for part in self.parts))

    def stamp(self, layout: ForecastPlaces) -> str:
        """Return what changes with its values at a study's places. Only a grid's lose any by thinning."""
        return " ".join([self.digest, *self.thinned]) if layout.grid else self.digest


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
        waiting: Those of these paths whose start only waits for the rest of its fields.
    """

    starts: dict[int, Start]
    blocks: list[list[int]]
    leads: list[int]
    members: list[int | str]
    until: int
    layout: ForecastPlaces
    instants: bool
    rejected: dict[str, str]
    waiting: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class SourceListing:
    """A further source's files by their paths, and its runs if any file is usable."""

    files: dict[str, File[Forecasts]]
    schedule: Schedule | None


StationPlace = tuple[str, float, float, float | None]
"""A station's name, latitude, longitude and elevation."""


@dataclass(frozen=True)
class TrainingStations:
    """The stations to which a grid is taken.

    Attributes:
        stamp: A digest of the reports from which the ``places`` were taken.
        places: The stations that reported by the split.
        newcomers: By a later table's ``store``, each other station in it, after its first report's time.
    """

    stamp: str
    places: list[StationPlace]
    newcomers: dict[str, list[tuple[int, StationPlace]]] = field(default_factory=dict)


@dataclass
class Listing:
    """The files by their paths, and what follows from them.

    Attributes:
        forecasts: Those of the first source, or of the only one.
        count: The highest ``arrived`` so far.
        sources: The further sources by name.
        stations: They are listed only if a grid is taken to sites.
        networks: By the ``digest`` of a forecast's places, the names of its stations.
        forecasts_aside: Deleted files that the study's keys no longer name. They return if those do again.
        tables_aside: Likewise.
    """

    forecasts: dict[str, File[Forecasts]] = field(default_factory=dict)
    tables: dict[str, File[TableContents]] = field(default_factory=dict)
    schedule: Schedule | None = None
    count: int = 0
    sources: dict[str, SourceListing] = field(default_factory=dict)
    stations: TrainingStations | None = None
    networks: dict[str, list[int | str]] = field(default_factory=dict)
    forecasts_aside: dict[str, File[Forecasts]] = field(default_factory=dict)
    tables_aside: dict[str, File[TableContents]] = field(default_factory=dict)

    def source(self, name: str | None) -> SourceListing:
        """Return a further source, or with None the first."""
        return SourceListing(self.forecasts, self.schedule) if name is None else self.sources[name]

    def every_source(self) -> list[SourceListing]:
        return [self.source(None), *self.sources.values()]

    def every_forecast(self) -> dict[str, File[Forecasts]]:
        """Return the files of all sources by path."""
        return {path: file for source in self.every_source() for path, file in source.files.items()}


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
        orphans: The copies that were there although no listing could be read.
    """

    root: Path
    listing: Listing = field(default_factory=Listing)
    hashes_by_time: dict[str, np.ndarray] = field(default_factory=dict)
    earlier_order: dict[str, tuple[int, float]] = field(default_factory=dict)
    orphans: list[Path] = field(default_factory=list)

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
        copies = root.glob("arrivals/files/[!.]*")
        return cls(root, orphans=[path for path in copies if not path.name.startswith("new-")])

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
        tables = [
            file.good for file in (self.listing.tables_aside | self.listing.tables).values() if file.good
        ]
        sources = [self.listing.forecasts_aside, *(each.files for each in self.listing.every_source())]
        forecasts = [file.good for files in sources for file in files.values() if file.good]
        self.hashes_by_time = {each.held.store: self.hashes_by_time[each.held.store] for each in tables}
        hours = np.concatenate([np.empty((0, 3), np.int64), *self.hashes_by_time.values()])
        counts = {name: len(each) for name, each in self.hashes_by_time.items()}
        stored = xr.Dataset({"hours": (("row", "column"), hours)})
        stored.attrs = {"listing": self.text(), "counts": counts}
        listed = {*self.hashes_by_time, *(each.copy for each in tables)}
        listed |= {name for each in forecasts for name in each.kept}
        self._rescue_copies(listed | {each.copy for each in forecasts})
        write_store(self.folder / "catalogue.zarr", stored, settings={})
        for path in (*self.folder.glob("*table-*"), *self.folder.glob("files/*")):
            if path.name in listed:
                continue
            if path.is_dir():
                shutil.rmtree(path, ignore_errors=True)
            else:
                path.unlink(missing_ok=True)

    def _rescue_copies(self, listed: set[str]) -> None:
        """Move aside the copies that a lost listing knew. They may be all that is left of deleted files."""
        unknown = [path for path in self.orphans if path.name not in listed]
        rescued = self.folder / "unlisted"
        for path in unknown:
            rescued.mkdir(exist_ok=True)
            if not (rescued / path.name).exists():
                path.rename(rescued / path.name)
        if unknown:
            warn(
                f"{self.folder} had lost its catalogue, so deleted files have left the study. Their copies "
                f"are now in {rescued}: restore a backup, or put them among the study's files."
            )

    def rejected(self) -> dict[str, str]:
        """Return the reason why each file is not used, or not all of it."""
        found: dict[str, str] = {}
        for source in self.listing.every_source():
            found |= _rejected(source.files)
            found |= source.schedule.rejected if source.schedule else {}
        return found | _rejected(self.listing.tables)

    def is_waiting(self) -> bool:
        """Say whether a later look could find anything else, even if no file changes."""
        sources = self.listing.every_source()
        faults = [file.fault for file in self.listing.every_forecast().values()]
        faults += [file.fault for file in self.listing.tables.values()]
        is_held_back = any(each.schedule.waiting for each in sources if each.schedule)
        return is_held_back or any(fault.passing for fault in faults if fault)

    def faulty(self) -> dict[str, str]:
        """Return those of the ``rejected`` that somebody should look at.

        A repeat is not, nor a file that is still arriving, nor one that was deleted after its rejection.
        """
        found: dict[str, str] = {}
        for source in self.listing.every_source():
            found |= {path: file.fault.reason for path, file in source.files.items() if file.fault}
            if source.schedule is not None:
                for path, reason in source.schedule.rejected.items():
                    if path not in source.schedule.waiting and not source.files[path].gone:
                        found[path] = reason
        for path, table in self.listing.tables.items():
            if table.fault is None:
                continue
            is_growing = (
                table.good.held.unfinished and table.fault.passing if table.good else table.fault.empty
            )
            if not is_growing:
                found[path] = table.fault.reason
        return found


def _rejected(files: dict[str, File[Held]]) -> dict[str, str]:
    """Return a reason for each file that has a fault, or only repeats an earlier file."""
    found: dict[str, str] = {}
    firsts: dict[str, str] = {}
    for path, version in in_order(files).items():
        first = firsts.setdefault(version.held.digest, path)
        if first != path and not (files[first].gone or files[path].gone):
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
