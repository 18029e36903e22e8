"""Several files' tables as one, and a table with the positions of a list of stations."""

from collections.abc import Iterable, Mapping
from itertools import chain

import numpy as np
import pandas as pd

from forerun.arrays import Indices, Mask
from forerun.errors import InputError
from forerun.formats.files.addresses import File
from forerun.formats.names import station_key
from forerun.formats.tables.kept_columns import COPIED
from forerun.formats.tables.places import maximum_of
from forerun.formats.tables.table import ObservationTable, Reading
from forerun.options import Option
from forerun.units.physical import conversion

# About 10 km. A corrected position usually moves less, and two stations of one name lie further apart.
_SAME_STATION_DEGREES = 0.1
# The columns that a correction may change. The others say what was observed.
_CORRECTABLE = ("value", "units", "lat", "lon", "elevation", "error", "qc")
_SHOWN_STATIONS = 5  # in a message


def merged(
    tables: Mapping[File, ObservationTable], arrived: Indices | None, by_name: bool
) -> ObservationTable:
    """Return some tables as one, in which each value has given way to any newer one for the same thing.

    Args:
        tables: Oldest first.
        arrived: A number for each row of the tables, laid end to end. The row with the higher number is the
            newer, and the tables' order only breaks ties.
        by_name: Whether a station's name alone identifies it. Else its positions must be close too.
    """
    tables = _in_common_units(tables)
    rows = pd.concat([table.rows for table in tables.values()], ignore_index=True)
    lengths = [len(table.rows) for table in tables.values()]
    newness = np.repeat(range(len(tables)), lengths)
    if arrived is not None:
        newness = newness + len(tables) * arrived
    is_superseded = _superseded(rows, newness, by_name)
    table = ObservationTable(rows[~is_superseded].reset_index(drop=True), _merged_reading(tables))
    if is_superseded.any():
        return table.with_note(f"{is_superseded.sum()} values give way to those of a newer file")
    return table


def _in_common_units(tables: Mapping[File, ObservationTable]) -> dict[File, ObservationTable]:
    """Return tables whose carried columns, such as the level, have the same units wherever they state any.

    A column that cannot be converted, as a height beside pressures, is emptied.
    """
    stated = [
        (role, units) for each in tables.values() for role, units in each.reading.carried.items() if units
    ]
    common = dict(sorted(stated, reverse=True))  # the first in the alphabet, so that no order of files counts
    converted = {}
    for file, table in tables.items():
        carried = table.reading.carried
        converted[file] = table.with_reading(carried={role: common.get(role, "") for role in carried})
        for role in [role for role, units in carried.items() if units and units != common[role]]:
            try:
                factor = conversion(carried[role], common[role])[0]
            except InputError:
                factor = np.nan
                line = f"the {role} of {file} is left out, since it is in {carried[role]}, not {common[role]}"
                converted[file] = converted[file].with_note(line)
            rows = converted[file].rows
            converted[file] = converted[file].with_rows(rows.assign(**{role: rows[role] * factor}))
    return converted


def _superseded(rows: pd.DataFrame, newness: Indices, by_name: bool) -> Mask:
    """Say for each row whether a newer one replaces it.

    The two must have the same *subject*: the time, the station's name, the variable, and any period or level.
    They must also have the same position, or be of one named station. Unless ``by_name`` is set, a name
    counts as one station only within ``_SAME_STATION_DEGREES`` of its newest position.
    """
    # A row without a value has no rank, so it neither supersedes another nor is superseded.
    rank = pd.Series(newness).where(rows["value"].notna())
    subject = [
        rows[name] for name in rows.columns if name not in _CORRECTABLE and not name.startswith(COPIED)
    ]

    def newest_rank(keys: list[pd.Series]) -> pd.Series:
        return rank.groupby(keys, dropna=False, sort=False).transform("max")

    newest_at_position = newest_rank([*subject, rows["lat"], rows["lon"]])
    newest_of_name = newest_rank(subject)

    # A correction may mend a station's position too. But two networks may use one name, as all ships may.
    position = rows[["lat", "lon"]]
    position_if_newest = position.where(rank == newest_of_name)
    newest_position = position_if_newest.groupby(subject, dropna=False, sort=False).transform("first")
    shortest_way = (newest_position - position + 180) % 360 - 180
    is_far = shortest_way.abs().max(axis=1) > _SAME_STATION_DEGREES
    is_same_station = (rows["station"] != "") & (by_name | ~is_far)
    return np.asarray((rank < newest_at_position) | (is_same_station & (rank < newest_of_name)))


def _merged_reading(tables: Mapping[File, ObservationTable]) -> Reading:
    """Return one record of how some files were read, in which each fault names its file."""
    unreadable = {}
    faults: dict[str, list[str]] = {}
    meanings: dict[str, str] = {}
    carried: dict[str, str] = {}
    for file, table in tables.items():
        for name, reason in table.reading.unreadable.items():
            unreadable[name] = f"{file}: {reason}"
        for name, lines in table.reading.faults.items():
            faults.setdefault(name, []).extend(f"{file}: {line}" for line in lines)
        meanings.update(table.reading.meanings)
        carried.update(table.reading.carried)
    readings = [table.reading for table in tables.values()]
    together = {
        tuple(names)
        for table in tables.values()
        for names in table.reading.together or [table.rows["variable"].unique().tolist()]
    }
    return Reading(
        notes=_distinct(each.notes for each in readings),
        column_notes=_distinct(each.column_notes for each in readings),
        time_columns=_distinct(each.time_columns for each in readings),
        dates=all(each.dates for each in readings),
        shift=next((each.shift for each in readings), 0),
        rows_without_time=sum(each.rows_without_time for each in readings),
        rows_with_bad_time=sum(each.rows_with_bad_time for each in readings),
        unreadable=unreadable,
        faults=faults,
        meanings=meanings,
        renamed={name: header for each in readings for name, header in each.renamed.items()},
        cf_attributes={name: stated for each in readings for name, stated in each.cf_attributes.items()},
        carried=carried,
        named=_distinct(each.named or [] for each in readings),
        together=[list(names) for names in sorted(together)],
    )


def _distinct(lists: Iterable[list[str]]) -> list[str]:
    """Return the texts of some lists in their order, each once."""
    return list(dict.fromkeys(chain.from_iterable(lists)))


def with_listed_positions(table: ObservationTable, listed: pd.DataFrame, source: str) -> ObservationTable:
    """Return a table with the positions, heights and maxima of a list. A station that it lacks keeps its own.

    Args:
        table: The observations.
        listed: What ``read_station_list`` gave.
        source: What messages call the list.
    """
    rows = table.rows.copy(deep=False)
    codes, names = pd.factorize(rows["station"])
    keys = [station_key(name) for name in names]
    if keys == [""] and len(listed) == 1:  # A table without names is of the list's only station.
        keys = list(listed.index)
    found = listed.reindex(keys)
    if found.isna().all(axis=None):
        own = ", ".join(names[:_SHOWN_STATIONS]) or "it names none"
        raise InputError(
            f"none of its stations ({own}) is among those of {source} "
            f"({', '.join(listed.index[:_SHOWN_STATIONS])}): name the column that has these with ",
            Option("columns", {"station": "HEADER"}),
        )
    of_maxima = [str(header) for header in listed.columns if maximum_of(header)]
    maxima = {header: listed[header].dropna().to_dict() for header in of_maxima}
    if list(names) == [""]:
        maxima = {header: {"": values[keys[0]]} for header, values in maxima.items() if keys[0] in values}
    table = table.with_reading(maxima=maxima)
    is_unlisted = found["lat"].isna().to_numpy()
    if is_unlisted.all():
        return table
    for column in found.columns.drop(of_maxima):
        own_values = rows.get(column, np.nan)
        rows[column] = np.where(is_unlisted[codes], own_values, found[column].to_numpy()[codes])
    line = f"{(~is_unlisted).sum()} stations' positions are from {source}"
    if is_unlisted.any():
        unlisted = names[is_unlisted]
        line += f", which lacks {len(unlisted)}, such as {', '.join(unlisted[:_SHOWN_STATIONS])}"
    return table.with_rows(rows).with_note(line)
