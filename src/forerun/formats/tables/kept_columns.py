"""Columns that a tidy table keeps as they are, for a user's observation operator or for a bias.

A key ``column:HEADER`` among the carried columns asks for one of them, and ``column:*`` for all.
"""

import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from forerun.errors import InputError
from forerun.formats.names import name_key
from forerun.formats.tables.numbers import NumberFormat
from forerun.formats.tables.roles import as_text
from forerun.formats.tables.table import ObservationTable

KEPT = "column:"
"""What precedes a kept column's header in the tidy rows."""
COPIED = "copy:"
"""The same, for one that the tidy rows also have under the name of its role, and that may be corrected."""
EVERY_COLUMN = f"{KEPT}*"
OBSERVED = "observed"
"""The variable of a table that is read with every column, and names none."""

_CORRECTABLE_ROLES = ("value", "error", "lat", "lon", "units", "qc")
# A column with one of these headers is left to the tidy one, which has been parsed, shifted or filled in.
_TIDY_NAMES = ("time", "variable", "value", "error", "lat", "lon", "units")
_WHOLE_NUMBER = re.compile(r"[+-]?\d{1,15}")
# A leading zero, or more digits than a float holds, shows a code such as a station's.
_CODE = re.compile(r"0\d+|\d{16,}")


def with_variable_column(
    cells: pd.DataFrame, carried: Collection[str], given: Collection[str]
) -> pd.DataFrame:
    """Return a table that is to keep every column as a long one, in which each row is one report."""
    if EVERY_COLUMN not in carried or "variable" in given or "variable" in map(name_key, cells.columns):
        return cells
    return cells.assign(variable=OBSERVED)


def kept_columns(
    cells: pd.DataFrame, roles: Mapping[str, str], carried: Collection[str], number_format: NumberFormat
) -> dict[str, np.ndarray]:
    """Return the columns that ``carried`` asks to keep, by their names in the tidy rows."""
    wanted = {name_key(key.removeprefix(KEPT)) for key in carried if key.startswith(KEPT)}
    keeps_all = EVERY_COLUMN in carried
    if keeps_all and "value" not in roles:
        raise InputError(
            f"it has the columns {', '.join(header for header in cells.columns if header != 'variable')}, "
            "and an operator needs one row for each report, with what was observed in a column 'value'"
        )
    correctable = {roles[role] for role in _CORRECTABLE_ROLES if role in roles}
    columns = {}
    for header in cells.columns:
        if header not in _TIDY_NAMES and (keeps_all or name_key(header) in wanted):
            prefix = COPIED if header in correctable else KEPT
            columns[prefix + header] = _typed(cells[header], number_format)
    return columns


def with_columns_kept(table: ObservationTable, carried: Collection[str]) -> ObservationTable:
    """Return a table that is tidy already, with its further columns also under the names of kept ones."""
    further = [name for name in table.reading.carried if name in table.rows and name not in _TIDY_NAMES]
    asked = [name for name in further if EVERY_COLUMN in carried or KEPT + name in carried]
    return table.with_rows(table.rows.assign(**{KEPT + name: table.rows[name] for name in asked}))


def _typed(cells: pd.Series, number_format: NumberFormat) -> np.ndarray:
    """Return a column as whole numbers if all its cells are, else as numbers if they are, else as texts."""
    if cells.dtype.kind in "iub" and not cells.hasnans:
        return cells.to_numpy(bool if cells.dtype.kind == "b" else np.int64)
    if pd.api.types.is_numeric_dtype(cells):
        return number_format.parse(cells)
    texts = as_text(cells)
    distinct = texts.unique()
    if any(map(_CODE.fullmatch, distinct)):
        return texts.to_numpy()
    if all(map(_WHOLE_NUMBER.fullmatch, distinct)):
        numbers = number_format.parse(texts)
        return numbers if np.isnan(numbers).any() else numbers.astype(np.int64)
    try:
        numbers = number_format.parse(texts)
    except InputError:
        return texts.to_numpy()
    # Names such as M and X also mark missing numbers.
    return texts.to_numpy() if np.isnan(numbers).all() and any(distinct) else numbers


def header_of(name: str) -> str | None:
    """Return the header of a kept column of the tidy rows, or None for any other column."""
    return name.partition(":")[2] if name.startswith((KEPT, COPIED)) else None


def as_labels(column: pd.Series) -> np.ndarray:
    """Return a column as texts, in which 7.0 is ``7``. Joined files may differ in a column's type."""
    codes, distinct = pd.factorize(column)
    texts = [
        str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell) for cell in distinct
    ]
    return np.array([*texts, ""], object)[codes]  # a missing cell has the code −1
