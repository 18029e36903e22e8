"""The record of a study's files: what each holds, and in which order we first saw it.

Times are seconds since 1970, and leads are seconds. ``arrived`` is an *arrival number*, which counts up with
each new version of any file. Of two values for one thing, the one with the higher number is the correction.
"""

from dataclasses import dataclass, field
from typing import Generic, TypeVar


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
        last_value: The time of the latest row that has a value, if any has.
    """

    digest: str
    store: str
    first: int
    last: int
    rows: int
    named: list[str]
    dates: bool
    unfinished: bool
    last_value: int | None = None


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


@dataclass(frozen=True)
class WithheldLimit:
    """The stations whose names draw less than ``below`` are withheld. ``stamp`` is of what decided that."""

    below: float
    stamp: str


@dataclass(frozen=True)
class CycleProgress:
    """How far a live study's files let it go.

    Attributes:
        analysis: The time of the newest analysis.
        report: That of the newest report whose date is believed.
        warnings: Why it goes no further, if some reports are later.
    """

    analysis: int
    report: int
    warnings: list[str]
    withheld: WithheldLimit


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
        progress: In a live study, whose own cycle makes the forecasts.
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
    progress: CycleProgress | None = None

    def source(self, name: str | None) -> SourceListing:
        """Return a further source, or with None the first."""
        return SourceListing(self.forecasts, self.schedule) if name is None else self.sources[name]

    def every_source(self) -> list[SourceListing]:
        return [self.source(None), *self.sources.values()]

    def every_forecast(self) -> dict[str, File[Forecasts]]:
        """Return the files of all sources by path."""
        return {path: file for source in self.every_source() for path, file in source.files.items()}


def in_order(files: dict[str, File[Held]]) -> dict[str, Version[Held]]:
    """Return the usable versions by path, in the order in which they arrived."""
    usable = {path: version for path, file in files.items() if (version := file.usable)}
    return dict(sorted(usable.items(), key=lambda item: item[1].arrived))
