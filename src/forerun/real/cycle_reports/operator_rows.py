"""A table's rows for a user's observation operator: their places and errors, their checks, and their frame.

Their values keep their units. Only those of the model's own variables meet ``physical_limits``.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from forerun.errors import InputError, suggest
from forerun.formats.names import name_key, station_key
from forerun.formats.tables.kept_columns import EVERY_COLUMN, OBSERVED, as_labels, header_of
from forerun.formats.tables.table import ObservationTable
from forerun.models.space import Space
from forerun.options import Option
from forerun.progress import note
from forerun.real.cycle_reports.spellings import spelled_as
from forerun.real.matching.model_rows import (
    ERROR_HEADERS,
    coordinates_of,
    error_factors,
    further_columns,
    in_model_units,
    station_names,
)
from forerun.real.matching.quality import REPEATED
from forerun.real.matching.rejections import EXCLUDED, IMPOSSIBLE, NO_ERROR, Tally
from forerun.real.matching.rows import MISSING
from forerun.units.physical import difference_in

Errors = float | str | Mapping[str, float | str] | None
"""The reports' standard deviation, for all or by variable. None stands for the table's column."""

# A column of the operator's frame is listed under this and its header in hexadecimal, which any store takes.
_LISTED_PREFIX = "column_"


def operator_columns(space: Space) -> dict[str, list[str]]:
    """Return the columns to carry for an operator: all, with those that place a row and give its error."""
    placing = further_columns(space, list(space.variables.values()), with_error=False)
    return {"level": ["level"], **placing, "error": list(ERROR_HEADERS), EVERY_COLUMN: []}


def in_given_spelling(
    table: ObservationTable, error: Errors, variables: Sequence[str] | None
) -> ObservationTable:
    """Return a table whose variables are spelled as in ``variables``, or else as in the errors."""
    known = variables or (error if isinstance(error, Mapping) else ())
    return table.with_rows(table.rows.assign(variable=spelled_as(table.rows["variable"], known)))


def operator_rows(
    space: Space, table: ObservationTable, error: Errors, variables: Sequence[str] | None
) -> pd.DataFrame:
    """Return the rows of some variables, by default all, with the columns that ``model_rows`` adds.

    A coordinate of the place is among the columns only if the table has it.
    """
    faults = [line for lines in table.reading.faults.values() for line in lines]
    if table.reading.notes or faults:
        note(f"{table.source}: {'; '.join([*table.reading.notes, *faults])}.")
    for name, reason in table.reading.unreadable.items():
        if not variables or name_key(name) in map(name_key, variables):
            raise InputError(f"{table.source}: {reason}")
    rows = table.rows[table.rows["variable"].isin(variables)] if variables else table.rows
    rows = rows.reset_index(drop=True)

    coordinates = coordinates_of(space)
    placed = [name for name in coordinates if name in rows and rows[name].notna().any()]
    if placed and placed != coordinates:
        lacking = next(name for name in coordinates if name not in placed)
        raise InputError(
            f"{table.source} has {placed[0]} and no {lacking}: add that column, or name it with ",
            Option("columns", {lacking: "HEADER"}),
        )
    with_levels = [each for each in space.variables.values() if each.level_units]
    for column in [name for name in (*placed, "level") if name in rows]:
        stated_units = table.reading.carried.get(column)
        try:
            rows[column] = in_model_units(rows[column], stated_units, space, [*with_levels, space][0])
        except InputError as fault:
            if column != "level":
                raise
            note(f"{table.source}: its levels cannot be the model's, and serve no vertical taper ({fault}).")
            rows[column] = np.nan
    rows["error"] = _errors(table.with_rows(rows), error)
    return rows.assign(name=station_names(rows, placed), inside=rows["value"].notna())


def _errors(table: ObservationTable, error: Errors) -> "pd.Series[float]":
    """Return each row's standard deviation, in the units of its value."""
    rows = table.rows
    if error is None and "error" not in rows:
        raise InputError(
            f"{table.source} has no column 'error': add one, or give observing.error (in Python, the "
            "argument error)"
        )
    sizes = pd.Series(np.nan, rows.index)
    for (variable, units), group in rows.groupby(["variable", "units"]):
        if error is None:
            error_units = table.reading.carried["error"] if units else ""
            sizes[group.index] = group["error"] * error_factors(group, error_units, str(units))
        elif not isinstance(error, Mapping):
            sizes[group.index] = difference_in(str(units), error)
        elif variable in error:
            sizes[group.index] = difference_in(str(units), error[str(variable)])
        else:
            raise InputError(
                f"{table.source} has rows of the variable '{variable}', for which no error is given. "
                f"{suggest(str(variable), error)}"
            )
    return sizes


def checked_rows(
    rows: pd.DataFrame, excluded: list[list[str]], impossible: "pd.Series[bool]"
) -> tuple[pd.DataFrame, dict[str, Tally]]:
    """Return the rows that can be assimilated, and each variable's tally.

    Args:
        rows: From ``operator_rows``.
        excluded: Pairs of a station and a variable, which is empty for all.
        impossible: Marks the rows whose values cannot be.
    """
    usable = [rows[:0]]
    tallies = {}
    for variable, group in rows.groupby("variable"):
        barred = [station for station, named in excluded if name_key(named) in ("", name_key(variable))]
        keys = {station: station_key(station) for station in group["station"].unique()}
        faults = {
            MISSING: group["value"].isna(),
            EXCLUDED: group["station"].map(keys).isin(barred),
            IMPOSSIBLE: impossible[group.index],
            NO_ERROR: ~(group["error"] > 0),
            REPEATED: group.duplicated(),
        }
        tally = tallies[str(variable)] = Tally()
        is_usable = np.ones(len(group), bool)
        for reason, has_fault in faults.items():
            is_dropped = is_usable & has_fault.to_numpy()
            dropped = group[is_dropped]
            tally.count_dropped(~is_dropped, reason)
            times, stations, values = (dropped[name].to_numpy() for name in ("time", "station", "value"))
            tally.list_rejected(times, stations, values, reason)
            is_usable &= ~is_dropped
        tally.used = int(is_usable.sum())
        usable.append(group[is_usable])
    return pd.concat(usable), tallies


def frame_columns(rows: pd.DataFrame) -> dict[str, NDArray[Any]]:
    """Return the columns of the operator's frame as they are listed. Its times are seconds since 1970."""
    columns = {"time": rows["time"].to_numpy().astype("datetime64[s]").astype(np.int64)}
    for name in ("station", "variable", "value", "error", "units", "lat", "lon", "x", "y", "level"):
        if name in rows:
            columns[name] = rows[name].to_numpy()
    for name in sorted(rows.columns, key=lambda name: header_of(name) or ""):
        header = header_of(name)
        if header is not None:
            is_number = pd.api.types.is_numeric_dtype(rows[name])
            columns[header] = rows[name].to_numpy() if is_number else as_labels(rows[name])
    return {_LISTED_PREFIX + header.encode().hex(): values for header, values in columns.items()}


def reports_frame(listed: Mapping[str, NDArray[Any]]) -> pd.DataFrame:
    """Return the frame that an operator is handed, from a cycle's listed columns."""
    columns = {}
    for name in sorted(listed):
        if name.startswith(_LISTED_PREFIX):
            values = listed[name]
            header = bytes.fromhex(name.removeprefix(_LISTED_PREFIX)).decode()
            columns[header] = values if values.dtype.kind in "biuf" else values.astype(object)
    columns["time"] = columns["time"].astype("datetime64[s]").astype("datetime64[ns]")
    return pd.DataFrame(columns)


def scored_names(variables: Sequence[str] | None) -> tuple[str, ...]:
    """Return the names under which an operator's reports are summed up: those given, or one for all."""
    return tuple(dict.fromkeys(variables or [OBSERVED]))
