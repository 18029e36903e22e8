"""A real study's tables: how they enter its catalogue, and how a job reads its hours. Times are seconds."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from forerun.engine.identity import digest_of
from forerun.engine.tables import TableSettings, table_keys
from forerun.errors import StoreError
from forerun.formats.files.digests import content_digest
from forerun.formats.names import name_key
from forerun.formats.observations import combined, is_nameless, no_observations
from forerun.formats.tables.cells import NoRowsError
from forerun.formats.tables.options import TableOptions
from forerun.formats.tables.providers import SHIPPED
from forerun.formats.tables.table import ObservationTable, Reading
from forerun.formats.tables.tidy import Carried
from forerun.stages.real.arrivals import (
    Arrival,
    Inbox,
    PassingError,
    is_glob,
    matching_files,
    require_one,
    set_aside,
)
from forerun.stages.real.catalogue import Catalogue
from forerun.stages.real.fetching import fetched
from forerun.stages.real.listing import Fault, TableContents, Version, in_order
from forerun.stages.real.selection import ReportSelection
from forerun.stages.real.survey import digest, survey_table
from forerun.store.json_text import parse_record, record_json
from forerun.store.zarr_files import open_store, raw_arrays, write_store

# Beside a table's own columns, its store has each row's hash and its number of arrival.
_HASH = "row_hash"
_ARRIVED = "row_arrived"
_WORD = np.dtype(np.int64)
# The columns of the catalogue's hours.
_HASH_COLUMNS = ["time", "arrived", "hash"]


@dataclass
class TableInbox(Inbox[TableContents]):
    """The tables. Each row keeps its arrival number while its file grows or changes elsewhere.

    Attributes:
        one_place: Whether tables that say nothing of their place are all of one place.
        carried: The further columns that a cycle needs.
        key: The study's key that has the ``patterns``.
        section: The one that has the ``table`` settings.
    """

    patterns: Sequence[str]
    table: TableSettings
    one_place: bool
    carried: Carried | None = None
    key: str = "observations"
    section: str = "table"

    @property
    def _many(self) -> bool:
        """Whether the study may have more than one table."""
        return len(self.patterns) > 1 or is_glob(self.patterns[0])

    @property
    def _names(self) -> set[str]:
        """The columns that the study's settings name."""
        return set(map(name_key, [*self.table.units, *self.table.periods, *self.table.columns]))

    def settings(self) -> object:
        layouts = digest_of((), filter(None, [self.table.layouts])), content_digest(SHIPPED)
        return self.table.model_dump(exclude={"stations"}), layouts, self._many, self.one_place, self.carried

    def is_kept(self, version: Version[TableContents]) -> bool:
        return super().is_kept(version) and (self.catalogue.folder / version.held.store).exists()

    def partial_fault(self, name: str, held: TableContents) -> Fault | None:
        if held.unfinished:
            return Fault(f"{name} has no end to its last line, which may yet grow", passing=True)
        return None

    def read(self, arrival: Arrival[TableContents]) -> TableContents:
        """Read a table, write its rows to a store of their own, and enter its hours in the catalogue."""
        before = arrival.before
        # Many finished files lack a last line break. So when a study's only table is first seen, its last
        # line is used without waiting.
        first_sight = before is None or (before.copy == arrival.copy.name and not before.held.unfinished)
        growing = arrival.growing and (self._many or not first_sight)
        with table_keys(self.section):
            options = TableOptions(**self.table.model_dump())
            table, unfinished = survey_table(arrival.copy, options, self.carried, self._many, growing)
        if table.rows.empty:
            raise NoRowsError(f"{arrival.name} holds no observation")
        if unfinished and before and before.copy != arrival.copy.name and len(table.rows) < before.held.rows:
            raise PassingError(
                f"{arrival.name} has fewer rows than it had and no last line end: it may yet grow"
            )
        hashes = self._hashes(table, arrival.name)
        # A sum of hashes does not depend on the order of the rows.
        content = digest(int(pd.util.hash_array(hashes).sum()), len(table.rows))
        rows = pd.DataFrame({"time": _seconds(table.rows["time"].to_numpy()), "hash": hashes})
        arrived = self._numbers(rows, arrival, self.predecessor(arrival, content))
        summed = rows.assign(arrived=arrived).groupby(["time", "arrived"], as_index=False).sum()
        hours = summed[_HASH_COLUMNS].to_numpy(np.int64)
        store = (
            f"table-{digest(arrival.copy.name, content, hours.tolist(), table.reading.to_attributes())}.zarr"
        )
        write_store(self.catalogue.folder / store, _packed(table, arrived, hashes), settings={})
        self.catalogue.hashes_by_time[store] = hours
        with_value = rows["time"][table.rows["value"].notna().to_numpy()]
        return TableContents(
            digest=content,
            store=store,
            first=int(hours[0, 0]),
            last=int(hours[-1, 0]),
            rows=len(table.rows),
            named=sorted(self._names.intersection(table.reading.named or ())),
            dates=table.reading.dates,
            unfinished=unfinished,
            last_value=int(with_value.max()) if len(with_value) else None,
        )

    def _hashes(self, table: ObservationTable, name: str) -> np.ndarray:
        """Return a hash of each row, which also covers how the table was read.

        The file's name counts too, if it serves as the name of the table's station.
        """
        named_after_file = is_nameless(table.rows) and not self.one_place
        meaning = digest(
            Path(name).name if named_after_file else "",
            table.reading.meanings,
            table.reading.dates,
            sorted(table.reading.unreadable),
        )
        return (
            pd.util.hash_pandas_object(table.rows.assign(meaning=meaning), index=False)
            .to_numpy()
            .view(np.int64)
        )

    def _numbers(
        self, rows: pd.DataFrame, arrival: Arrival[TableContents], predecessor: Version[TableContents] | None
    ) -> np.ndarray:
        """Return the arrival number of each row, given the rows' ``time`` and ``hash``.

        A row that the ``predecessor`` had keeps its number, and any other gets the arrival's. If the
        predecessor's store is lost, rows are compared a whole time at once, by the sum of their hashes.
        """
        if predecessor is None:
            return np.full(len(rows), arrival.arrived)
        try:
            stored = open_store(self.catalogue.folder / predecessor.held.store)
        except StoreError:
            hours = pd.DataFrame(self.catalogue.hashes_by_time[predecessor.held.store], columns=_HASH_COLUMNS)
            by_time = hours.groupby("time").agg({"arrived": "max", "hash": "sum"})
            old = by_time.set_index("hash")["arrived"]
            keys = rows.groupby("time")["hash"].transform("sum")
        else:
            old = pd.Series(stored[_ARRIVED].to_numpy(), stored[_HASH].to_numpy())
            keys = rows["hash"]
            if predecessor.copy == arrival.copy.name and len(old) == len(rows):  # read again, by new settings
                return old.to_numpy()
        return old.groupby(level=0).min().reindex(keys, fill_value=arrival.arrived).to_numpy()

    def enter(self) -> None:
        """Enter in the catalogue's listing what is now known of the files that match."""
        listing = self.catalogue.listing
        self.patterns = fetched(self.patterns, self.catalogue.root, self.known)
        paths = matching_files(self.key, self.patterns, required=False, known=self.known)
        listing.tables = self.look(paths, self.patterns)
        require_one(self.key, listing.tables)
        listing.tables_aside = set_aside(self.known, listing.tables)


@dataclass
class Reports:
    """What a catalogue's tables hold. A span is from a first to a last second, which may be infinite."""

    catalogue: Catalogue
    selection: ReportSelection | None = None

    @cached_property
    def tables(self) -> dict[str, TableContents]:
        """By path, in the order of arrival, and without those that only repeat another."""
        firsts: dict[tuple[str, bytes], tuple[str, TableContents]] = {}
        for path, version in in_order(self.catalogue.listing.tables).items():
            hours = self.catalogue.hashes_by_time[version.held.store]
            firsts.setdefault((version.held.digest, hours.tobytes()), (path, version.held))
        return dict(firsts.values())

    @cached_property
    def _named(self) -> list[str]:
        """The columns that the study's settings name, and that at least one table has."""
        return sorted({name for each in self.tables.values() for name in each.named})

    def between(self, first: float, last: float) -> dict[str, TableContents]:
        """Return, by path, the tables whose times overlap a span."""
        return {path: each for path, each in self.tables.items() if each.first <= last and each.last >= first}

    @cached_property
    def _running_sums(self) -> tuple[np.ndarray, np.ndarray]:
        """The sorted times of the catalogue's hours, and the running sum of their hashes from 0.

        Any span's hash is then a difference of two sums, modulo 2⁶⁴. Each hash covers the reports of one time
        and arrival, and their rank among that time's arrivals. The arrival numbers themselves are left out,
        since only their order decides which value is used.
        """
        hours = [self.catalogue.hashes_by_time[each.store] for each in self.tables.values()]
        rows = np.concatenate([np.empty((0, 3), np.int64), *hours])
        line = pd.DataFrame(rows, columns=_HASH_COLUMNS).sort_values(["time", "arrived", "hash"])
        line = line[line["hash"] != line["hash"].shift(fill_value=0)]  # a repeated arrival changes nothing
        placed = pd.DataFrame({"hash": line["hash"], "place": line.groupby("time").cumcount()})
        hashes = pd.util.hash_pandas_object(placed, index=False).to_numpy()
        return line["time"].to_numpy(), np.cumsum(np.append(np.uint64(0), hashes))

    def stamp(self, first: float, last: float) -> str:
        """Return a digest of what was observed in a span, and of which values correct which."""
        times, sums = self._running_sums
        total = int(sums[np.searchsorted(times, last, "right")]) - int(sums[np.searchsorted(times, first)])
        return digest(total % 2**64, self._named)

    def read(self, first: float, last: float) -> dict[str, ObservationTable]:
        """Return by path the rows of a span, for ``joined``."""
        found = {path: self.rows_of(path, first, last) for path in sorted(self.between(first, last))}
        return {path: rows for path, rows in found.items() if len(rows.rows)}

    def rows_of(self, path: str, first: float, last: float) -> ObservationTable:
        """Return one table's rows of a span."""
        return _unpacked(self.catalogue.folder / self.tables[path].store, first, last)

    def joined(
        self, rows: dict[str, ObservationTable], settings: TableSettings, without: Collection[str] = ()
    ) -> ObservationTable:
        """Join the tables that ``read`` gave, but those ``without``. A later arrival replaces an earlier."""
        chosen = {Path(path): each for path, each in rows.items() if path not in without}
        if not chosen:
            return no_observations()
        tables = {}
        for path, each in chosen.items():
            # A column that the options name need only be in some table of the study, not in one of these.
            named = None if each.reading.named is None else self._named
            tables[path] = each.with_rows(each.rows.iloc[:, :-1]).with_reading(named=named)
        layout = self.catalogue.schedule.layout
        arrived = np.concatenate([each.rows[_ARRIVED] for each in chosen.values()])
        with table_keys("table"):
            options = TableOptions(**settings.model_dump())
            table = combined(tables, options, layout.one_place, arrived=arrived, by_name=layout.named)
        rows_kept = table.rows if self.selection is None else self.selection.of(table.rows, table.source)
        # The rows are sorted, so that no result depends on which file a value came from.
        order = ["time", "station", "lat", "lon", "variable"]
        return table.with_rows(rows_kept.sort_values(order, ignore_index=True))


def correcting(tables: dict[str, ObservationTable]) -> list[str]:
    """Return the paths of those tables from ``Reports.read`` that change a value of an earlier one."""
    if len(tables) < 2:
        return []
    columns = ["time", "station", "lat", "lon", "variable", "value", _ARRIVED]
    parts = [table.rows for table in tables.values()]
    table_of_row = np.repeat(range(len(parts)), list(map(len, parts)))
    rows = pd.concat(parts, ignore_index=True)[columns].assign(table=table_of_row).dropna(subset="value")
    # A station's position may be corrected too, so it tells places apart only where they have no name.
    rows.loc[rows["station"] != "", ["lat", "lon"]] = np.nan
    same_report = rows.groupby(["time", "station", "lat", "lon", "variable"], dropna=False, sort=False)
    differs = same_report["value"].transform("min") < same_report["value"].transform("max")
    later = rows[_ARRIVED] > same_report[_ARRIVED].transform("min")
    paths = list(tables)
    return [paths[number] for number in np.unique(rows["table"][differs & later])]


def _seconds(times: np.ndarray) -> np.ndarray:
    return times.astype("datetime64[s]").astype(np.int64)


def _packed(table: ObservationTable, arrived: np.ndarray, hashes: np.ndarray) -> xr.Dataset:
    """Return a table as a dataset to store, in few arrays, since a job may read hundreds of small tables.

    Each column is a row of 64-bit words: a number's own bits, or the code of a text.
    """
    words = []
    columns = []
    for name, column in table.rows.items():
        values = column.to_numpy()
        if values.dtype.kind in "fiM" and values.itemsize == _WORD.itemsize:
            words.append(values.view(_WORD))
            columns.append({"name": name, "type": values.dtype.str})
        else:
            codes, labels = pd.factorize(column, use_na_sentinel=False)
            words.append(codes.astype(_WORD))
            columns.append({"name": name, "type": values.dtype.str, "labels": labels.tolist()})
    arrays = {
        _ARRIVED: ("row", arrived),
        _HASH: ("row", hashes),
        "words": (("column", "row"), np.array(words)),
    }
    described = {"table": record_json(table.reading.to_attributes()), "columns": record_json(columns)}
    return xr.Dataset(arrays, attrs=described)


def _unpacked(path: Path, first: float, last: float) -> ObservationTable:
    """Return the rows of a span from a ``_packed`` table's store. The last column has the arrival numbers."""
    arrays, attributes = raw_arrays(path)
    columns = {}
    for each, words in zip(parse_record(attributes["columns"]), arrays["words"], strict=True):
        is_coded = "labels" in each
        values = np.array(each["labels"], each["type"])[words] if is_coded else words.view(each["type"])
        columns[each["name"]] = values
    columns["time"] = columns["time"].astype("datetime64[s]")
    columns[_ARRIVED] = arrays[_ARRIVED]
    times = _seconds(columns["time"])
    is_wanted = (times >= first) & (times <= last)
    rows = pd.DataFrame({name: values[is_wanted] for name, values in columns.items()})
    return ObservationTable(rows, Reading.from_attributes(parse_record(attributes["table"])))
