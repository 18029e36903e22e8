"""Read observations from one file or many into one tidy table, an ``ObservationTable``."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Indices
from forerun.errors import InputError, suggest
from forerun.formats.files.addresses import File, Source, as_source, without_secrets
from forerun.formats.files.compressed import file_kind
from forerun.formats.files.paths import Paths, expand_paths, naming
from forerun.formats.gridded.opening import open_arrays
from forerun.formats.names import name_key, station_key
from forerun.formats.tables.assimilated import tidy_reports
from forerun.formats.tables.bufr import read_bufr
from forerun.formats.tables.cells import NoRowsError, read_sheet
from forerun.formats.tables.datasets import tidy_dataset
from forerun.formats.tables.header_row import table_with_times
from forerun.formats.tables.kept_columns import with_columns_kept
from forerun.formats.tables.merging import merged, with_listed_positions
from forerun.formats.tables.metar import holds_metar, read_metar
from forerun.formats.tables.open_meteo import holds_open_meteo
from forerun.formats.tables.options import DEGREE_LIMITS, ROLES, TableOptions
from forerun.formats.tables.other_systems import holds_system_reports, read_system_reports
from forerun.formats.tables.places import read_station_list
from forerun.formats.tables.table import COLUMNS, OPTIONAL_COLUMNS, ObservationTable, Reading
from forerun.formats.tables.tidy import Carried, tidy, tidy_sheet
from forerun.options import Option
from forerun.store.json_text import parse_record, record_json

Observations = pd.DataFrame | xr.Dataset | ObservationTable
"""What the public functions take as observations."""

# The attribute in which a stored table has its ``Reading``, as JSON.
_STORED_READING = "forerun_table"
# Files that state no place are of different stations if more than this share of their (time, variable) pairs
# repeat an earlier file's. The share is ½ for two stations with the same times, and near 0 for one station.
_REPEATED_SHARE_OF_STATIONS = 0.25
# What separates the words in a file's name. NDBC puts an h between a buoy's five characters and the year.
_BETWEEN_WORDS = re.compile(r"[-_ ]|(?<=\w{5})h(?=\d{4}$)")


def read_observations(
    path: Paths | pd.DataFrame | xr.Dataset,
    options: TableOptions | None = None,
    *,
    carried: Carried | None = None,
) -> pd.DataFrame:
    """Return the tidy table of CSV, TSV, xlsx, METAR, BUFR, NetCDF, Zarr, DART or IODA files.

    Args:
        path: One path, address or glob pattern, or several. Where two files disagree, the newer is taken.
            Or a frame or a dataset that is in memory already, and needs options.
        options: What the tables do not say themselves.
        carried: Further columns of numbers that describe each row, such as a level, by their usual headers.
    """
    if isinstance(path, pd.DataFrame | xr.Dataset):
        return as_table(path, options, carried).to_frame()
    return read_tables(path, options, carried).to_frame()


def read_tables(
    path: Paths, options: TableOptions | None = None, carried: Carried | None = None
) -> ObservationTable:
    """Return the one table of some files, as ``read_observations`` does. Some of them may be empty."""
    options = options or TableOptions()
    files = _oldest_first(path)
    tables = {}
    for file in files:
        try:
            tables[file] = read_table(file, options, carried, among_many=len(files) > 1)
        except NoRowsError:
            all_are_empty = not tables and file == files[-1]
            if all_are_empty:
                raise
    return combined(tables, options)


def _oldest_first(paths: Paths) -> list[Source]:
    """Return the files that some paths or patterns name, in the order in which they were last changed.

    Those on servers come last, in the order in which they are named.
    """
    if isinstance(paths, str | Path) and not re.search(r"[*?[]|:/", str(paths)):
        return [Path(paths).expanduser()]
    files = expand_paths(paths)
    local = [file for file in files if isinstance(file, Path)]
    if len(local) > 1:
        local.sort(key=lambda file: (file.stat().st_mtime_ns, file))
    return [*local, *(file for file in files if not isinstance(file, Path))]


def read_table(
    path: Source, options: TableOptions, carried: Carried | None = None, *, among_many: bool = False
) -> ObservationTable:
    """Return one file's tidy table, for ``combined``.

    With ``among_many`` the file is one of several, so it may lack a variable that the options name.
    """
    with naming(path):
        kind = file_kind(path)
        if kind == "grib":
            raise InputError("it is GRIB, not a table: give the forecasts first and the observations second")
        # The times of METAR and of BUFR are in UTC, whatever the options say of other files.
        in_utc = replace(options, timezone="UTC", time_format=None)
        if holds_system_reports(path, kind):
            return tidy_reports(read_system_reports(path), options, carried, among_many=among_many)
        if kind is None and holds_open_meteo(path):
            raise InputError(
                "it is JSON, which is read only as Open-Meteo's forecasts: give the forecasts first"
            )
        if kind is None and holds_metar(path):
            reports, notes = read_metar(path, options.metar_month)
            return reduce(
                ObservationTable.with_note, notes, tidy(reports, in_utc, carried, among_many=among_many)
            )
        if kind is None:
            sheet = read_sheet(path, options, table_with_times(options), lenient=True)
            return tidy_sheet(sheet, options, carried, among_many=among_many)
        if kind == "bufr":
            reports, notes = read_bufr(path)
            table = tidy(reports, in_utc, carried, among_many=among_many)
            return reduce(ObservationTable.with_note, notes, table)
        with open_arrays(path, kind) as dataset:
            try:
                return _table_of_dataset(dataset, options, carried, among_many=among_many)
            except RuntimeError as error:
                raise InputError(f"it is damaged ({error}): fetch or make it again") from None


def no_observations() -> ObservationTable:
    """Return a tidy table without rows."""
    types: dict[str, Any] = {"time": "datetime64[s]", "lat": float, "lon": float, "value": float}
    columns = {name: np.empty(0, types.get(name, str)) for name in COLUMNS}
    return ObservationTable(pd.DataFrame(columns))


def is_nameless(table: pd.DataFrame) -> bool:
    """Say whether a table tells nothing of where it was observed."""
    return bool((table["station"] == "").all() and table["lat"].isna().all())


def combined(
    tables: Mapping[File, ObservationTable],
    options: TableOptions,
    one_place: bool = False,
    *,
    arrived: Indices | None = None,
    by_name: bool = False,
) -> ObservationTable:
    """Return some files' tables as one, with the positions of ``options.stations``.

    Args:
        tables: Oldest first. Where two have a value for the same thing, the newer's is taken.
        options: Those by which they were read.
        one_place: Whether files that say nothing of their place are all of one place.
        arrived: A number for each row of the tables, laid end to end. The row with the higher number is the
            newer, and the tables' order only breaks ties.
        by_name: Whether a station's name alone identifies it. Else its positions must be close too.
    """
    listed = None if options.stations is None else read_station_list(options.stations)
    if not one_place:
        tables = _named_after_files(tables, listed)
    first = min(tables, key=lambda file: Path(str(file)))
    if len(tables) == 1:
        table = tables[first].with_reading(source=str(first))
    else:
        table = merged(tables, arrived, by_name).with_reading(source=f"{first} and {len(tables) - 1} more")
    with naming(table.source):
        table = _with_names_checked(table, options)
        if listed is None:
            return table
        return with_listed_positions(table, listed, str(without_secrets(options.stations)))


def _named_after_files(
    tables: Mapping[File, ObservationTable], listed: pd.DataFrame | None
) -> Mapping[File, ObservationTable]:
    """Return some tables, of which those without a place may have their file's name for a station.

    With a list of stations, the name must be in it. Without one, the files must be of different stations.
    """
    nameless = {file: table for file, table in tables.items() if is_nameless(table.rows)}
    if listed is None and not _are_of_different_stations(list(nameless.values())):
        return tables
    named = dict(tables)
    for file, table in nameless.items():
        names = [name for name in stations_in_file_name(file) if listed is None or name in listed.index]
        if names:
            rows = table.rows.assign(station=names[0])
            named[file] = table.with_rows(rows).with_note("the station is named after the file")
    return named


def _are_of_different_stations(tables: list[ObservationTable]) -> bool:
    """Say whether tables repeat each other's times and variables, as the parts of one record would not."""
    if len(tables) < 2:
        return False
    observed = pd.concat([table.rows[["time", "variable"]].drop_duplicates() for table in tables])
    return bool(observed.duplicated().mean() > _REPEATED_SHARE_OF_STATIONS)


def stations_in_file_name(path: str | Source) -> list[str]:
    """Return the stations that a file may be named after: ``41001h2023.txt`` may be ``41001``'s."""
    stem, _, _ = as_source(path).name.partition(".")
    names = [stem, *_BETWEEN_WORDS.split(stem)]
    return [station_key(name) for name in names if name]


def _with_names_checked(table: ObservationTable, options: TableOptions) -> ObservationTable:
    """Return a table whose variables the options have been checked against.

    Units and periods may also be given under a forecast's name for a variable, which is not known here. They
    are kept until the table meets that forecast.
    """
    named = table.reading.named
    if named is None:
        return table
    coordinates = (*ROLES, *table.reading.carried)
    unknown = [name for name in options.columns if name not in coordinates and name_key(name) not in named]
    if unknown:
        choices = suggest(unknown[0], table.rows["variable"].unique())
        raise InputError(Option("columns"), f" names '{unknown[0]}', which is no column. {choices}")
    for name, _ in options.own_markers():
        if name_key(name) not in named:
            table = table.with_note(f"{Option('missing')} names '{name}', which is no column")
    units = {
        name: text
        for name, text in options.units.items()
        if name_key(name) not in named and name not in DEGREE_LIMITS
    }
    periods = {name: options.period_hours(name) for name in options.periods if name_key(name) not in named}
    for name in dict.fromkeys([*units, *periods]):
        table = table.with_note(f"'{name}' is no column, and is taken for a forecast's variable")
    return table.with_reading(named=None, awaited_units=units, awaited_periods=periods)


def as_table(
    data: Observations, options: TableOptions | None = None, carried: Carried | None = None
) -> ObservationTable:
    """Return the tidy table of a long or wide frame, or of a dataset. A tidy table is returned as it is."""
    if isinstance(data, ObservationTable):
        return data
    if isinstance(data, pd.DataFrame) and options is None:
        already_tidy = ObservationTable.from_frame(data)
        if already_tidy is not None:
            return with_columns_kept(already_tidy, carried or {})
    options = options or TableOptions()
    if isinstance(data, xr.Dataset):
        table = _table_of_dataset(data, options, carried, among_many=False)
    else:
        table = tidy(_with_index_as_columns(data), options, carried)
    table = _with_names_checked(table, options)
    if options.stations is None:
        return table
    return with_listed_positions(
        table, read_station_list(options.stations), str(without_secrets(options.stations))
    )


def _with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a frame with its index as columns, if that holds times or stations, or has several levels."""
    index = frame.index
    if isinstance(index, pd.DatetimeIndex | pd.MultiIndex) or name_key(index.name) in ROLES["station"]:
        return frame.reset_index(names=[name or "time" for name in index.names])
    return frame


def observations_dataset(table: ObservationTable) -> xr.Dataset:
    """Return a tidy table as a dataset to store, which ``as_table`` turns back."""
    names = [name for name in (*COLUMNS, *OPTIONAL_COLUMNS) if name in table.rows]
    columns = {name: ("observation", table.rows[name].to_numpy()) for name in names}
    return xr.Dataset(columns, attrs={_STORED_READING: record_json(table.reading.to_attributes())})


def _table_of_dataset(
    dataset: xr.Dataset, options: TableOptions, carried: Carried | None, *, among_many: bool
) -> ObservationTable:
    """Return the tidy table of a user's dataset, or of one that ``observations_dataset`` made."""
    if _STORED_READING not in dataset.attrs:
        return tidy_dataset(dataset, options, carried, among_many=among_many)
    names = [name for name in (*COLUMNS, *OPTIONAL_COLUMNS) if name in dataset.variables]
    rows = pd.DataFrame({name: dataset[name].to_numpy() for name in names})
    reading = Reading.from_attributes(parse_record(dataset.attrs[_STORED_READING]))
    return ObservationTable(rows, reading)
