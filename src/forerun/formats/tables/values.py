"""The values of a table's variables, read and laid end to end as tidy rows."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import DTypeLike

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.formats.tables.codes import lone_markers, words_of
from forerun.formats.tables.flags import FlagColumn
from forerun.formats.tables.numbers import NumberFormat, ParsedNumbers
from forerun.formats.tables.roles import repeated_header_error
from forerun.formats.tables.variables import TableVariable
from forerun.options import Option
from forerun.units.physical import split_units


class TidyValues(NamedTuple):
    """A table's tidy rows, with the ``unreadable`` and the ``faults`` of its ``Reading``, and some notes."""

    rows: pd.DataFrame
    unreadable: dict[str, str]
    faults: dict[str, list[str]]
    notes: list[str]


def read_values(
    variables: list[TableVariable],
    coordinates: pd.DataFrame,
    number_format: NumberFormat,
    repeated: list[str],
    flags: list[FlagColumn],
) -> TidyValues:
    """Return the rows of all variables in turn. One that cannot be read is an error only if all are so."""
    errors = {header: repeated_header_error(header) for header in repeated}
    faults: dict[str, list[str]] = {}
    readable = []
    values = []
    for variable in variables:
        if variable.header in repeated:
            errors[variable.name] = repeated_header_error(variable.header)
            continue
        try:
            parsed = _parsed(variable, number_format, flags)
        except InputError as error:
            errors[variable.name] = error.with_traceback(None)  # A traceback would keep the arrays alive.
            continue
        if parsed.notes:
            faults.setdefault(variable.name, []).extend(parsed.notes)
        readable.append(variable)
        values.append(parsed.values)
    if not readable:
        reasons = [*errors.values(), InputError("it has no column of values: add one for each variable")]
        raise reasons[0]
    unreadable = {name: str(error) for name, error in errors.items()}
    # A flag of one variable is named only once that variable is used.
    notes = [flag.note for flag in flags if flag.of is None and flag.note]
    return TidyValues(_end_to_end(readable, values, coordinates), unreadable, faults, notes)


def _parsed(variable: TableVariable, number_format: NumberFormat, flags: list[FlagColumn]) -> ParsedNumbers:
    """Return a variable's values without those that are flagged, and notes on them."""
    if not pd.api.types.is_numeric_dtype(variable.cells):
        number_format = replace(
            number_format, words=words_of(variable.meaning or variable.name, variable.cells)
        )
    number_format = replace(number_format, missing=[*number_format.missing, *variable.markers])
    values, notes = number_format.parse_leniently(variable.cells)
    for flag in flags:
        if flag.of not in (None, variable.header) or flag.header == variable.header:
            continue
        is_flagged = flag.is_bad[variable.rows] & np.isfinite(values)
        if is_flagged.any():
            values[is_flagged] = np.nan
            notes.append(
                f"left out {is_flagged.sum()} values of '{variable.header}' that '{flag.header}' rejects"
            )
        if flag.of is not None and flag.note:
            notes.append(flag.note)
    for marker in lone_markers(variable.name, values):
        own_marker = f"{split_units(variable.name)[0]}={marker:.10g}"
        notes.append(
            f"'{variable.header}' holds {marker:g}, far from its other values: if that marks a gap, give "
            f"{Option('missing', (own_marker,))}"
        )
    return ParsedNumbers(values, notes)


def _end_to_end(
    variables: list[TableVariable], values: list[Array], coordinates: pd.DataFrame
) -> pd.DataFrame:
    """Return the tidy rows. They are built a column at a time, so that no two copies of them are held.

    For that, ``values`` and ``coordinates`` are emptied.
    """
    lengths = list(map(len, values))
    ends = np.cumsum(lengths)
    parts = [slice(end - length, end) for end, length in zip(ends, lengths, strict=True)]

    def filled(contents: list[object], kind: DTypeLike) -> pd.Series:
        column = np.empty(ends[-1], kind)
        for part, content in zip(parts, contents, strict=True):
            column[part] = content
        return pd.Series(column, copy=False)

    value_column = filled(list(values), float)
    values.clear()
    columns = {}
    for name in list(coordinates.columns):
        cells = coordinates.pop(name).to_numpy()
        own: list[Any] = [cells if each.rows.all() else cells[each.rows] for each in variables]
        if name == "time":
            delays = [np.timedelta64(each.delay_seconds, "s") for each in variables]
            own = [times + delay if delay else times for times, delay in zip(own, delays, strict=True)]
        columns[name] = filled(own, cells.dtype)
    columns["variable"] = filled([each.name for each in variables], object)
    columns["value"] = value_column
    columns["units"] = filled([each.units for each in variables], object)
    if not all(np.isnan(each.period).all() for each in variables):
        columns["period"] = filled([each.period for each in variables], float)
    return pd.DataFrame(columns, copy=False)
