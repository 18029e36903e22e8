"""The tidy table of observations, and the record of how it was read."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

import pandas as pd

COLUMNS = ["time", "station", "lat", "lon", "variable", "value", "units"]
OPTIONAL_COLUMNS = ["period", "elevation"]


@dataclass(frozen=True)
class Reading:
    """How a table was read. A variable's name here is its value in the column ``variable``.

    Attributes:
        source: What messages call the table.
        notes: What was assumed or left out, for the user.
        column_notes: Those of the notes that only say which columns gave the time and the place.
        time_columns: The headers from which the times came.
        dates: Whether those are dates without a time of day.
        shift: The seconds that the user had added to every time.
        rows_without_time: How many rows were left out as totals or footnotes.
        rows_with_bad_time: How many were left out since their time could not be read. A note names the first.
        unreadable: By variable, why its column could not be read. That is an error once it is needed.
        faults: By variable, the single cells that were left out.
        meanings: By variable, its usual name, where a provider's layout tells it.
        cf_attributes: By variable, the attributes that say what it is, if a dataset gives its standard name.
        carried: The units of each further column that describes the rows, such as a level.
        named: The ``name_key`` of every name by which an option may mean one of the variables. It becomes
            None once the options have been checked against it.
        together: For a table of several files, the variables of each. If two headers in one file could
            each be a forecast's variable, the user must choose. In two files, both are taken for it.
        maxima: By the header of each column such as ``power_max`` in the list of stations, its values by
            ``station_key``. One that cannot be read is −∞.
        excluded: The user's list of what is never to be used: pairs of a ``station_key`` and a variable,
            which is empty for all.
        renamed: By the user's name for a variable, its header.
        awaited_units: The user's units by each name that is no column's. It must be a forecast's variable.
        awaited_periods: The same for periods, in hours.
        wanted_from: In seconds since 1970. Earlier rows are there only as their stations' past, for quality
            control, and are neither used nor counted.
    """

    source: str = "the observations"
    notes: list[str] = field(default_factory=list)
    time_columns: list[str] = field(default_factory=list)
    dates: bool = False
    rows_without_time: int = 0
    unreadable: dict[str, str] = field(default_factory=dict)
    faults: dict[str, list[str]] = field(default_factory=dict)
    meanings: dict[str, str] = field(default_factory=dict)
    carried: dict[str, str] = field(default_factory=dict)
    named: list[str] | None = None
    together: list[list[str]] | None = None
    column_notes: list[str] = field(default_factory=list)
    rows_with_bad_time: int = 0
    maxima: dict[str, dict[str, float]] = field(default_factory=dict)
    excluded: list[list[str]] = field(default_factory=list)
    wanted_from: int | None = None
    cf_attributes: dict[str, dict[str, str]] = field(default_factory=dict)
    renamed: dict[str, str] = field(default_factory=dict)
    awaited_units: dict[str, str] = field(default_factory=dict)
    awaited_periods: dict[str, float] = field(default_factory=dict)
    shift: int = 0

    def to_attributes(self) -> dict[str, Any]:
        """Return the record as plain values, for a store or for the frame that a user is handed."""
        return asdict(self)

    @classmethod
    def from_attributes(cls, attributes: Mapping[Any, Any]) -> "Reading":
        """Return the record that ``to_attributes`` wrote. A field that is absent has its default."""
        known = [each.name for each in fields(cls) if each.name in attributes]
        return cls(**{name: attributes[name] for name in known})


@dataclass(frozen=True, eq=False)
class ObservationTable:
    """Observations in *tidy* form, which has one row for each value.

    Attributes:
        rows: Has the columns ``time`` (UTC), ``station`` (empty if unknown), ``lat``, ``lon``, ``variable``,
            ``value`` (NaN if missing) and ``units`` (empty if unstated). If any is stated, it also has
            ``period`` (hours up to the time, infinite for a total since the forecast's start) and
            ``elevation``.
        reading: How they were read.
    """

    rows: pd.DataFrame
    reading: Reading = field(default_factory=Reading)

    @property
    def source(self) -> str:
        return self.reading.source

    def with_rows(self, rows: pd.DataFrame) -> "ObservationTable":
        return replace(self, rows=rows)

    def with_reading(self, **changes: Any) -> "ObservationTable":
        return replace(self, reading=replace(self.reading, **changes))

    def with_note(self, line: str) -> "ObservationTable":
        return self.with_reading(notes=[*self.reading.notes, line])

    def to_frame(self) -> pd.DataFrame:
        """Return the frame that a user is handed. The reading is in its ``attrs``, to come back with it."""
        frame = self.rows.copy(deep=False)
        frame.attrs.update(self.reading.to_attributes().items())
        return frame

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> "ObservationTable | None":
        """Return the table that ``to_frame`` gave, or ``None`` for any other frame."""
        optional = [*OPTIONAL_COLUMNS, *frame.attrs.get("carried", ())]
        columns = [name for name in frame.columns if name not in optional]
        has_reading = "unreadable" in frame.attrs  # This one field stands for the whole ``Reading``.
        if columns != COLUMNS or not has_reading:
            return None
        rows = frame.copy(deep=False)
        rows.attrs = {}
        return cls(rows, Reading.from_attributes(frame.attrs))
