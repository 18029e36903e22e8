"""From a text file or a workbook to a frame of texts, whose index is the line that each row came from."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

import pandas as pd

from forerun.errors import InputError
from forerun.formats.files.addresses import Source
from forerun.formats.files.compressed import unpacked
from forerun.formats.files.limits import MAXIMUM_BYTES
from forerun.formats.tables.header_row import (
    SEARCHED_ROWS,
    Row,
    TableKind,
    find_header,
    is_comment,
    is_rule,
    may_be_units,
    table_with_times,
    uncommented,
    with_units,
)
from forerun.formats.tables.options import TableOptions
from forerun.formats.tables.providers import missing_header
from forerun.formats.tables.text import SPACES, find_separator, read_lines, split_lines
from forerun.formats.tables.workbooks import XlsxFile
from forerun.units.physical import known_unit

# The first bytes of a zip file, as a workbook is one, and of the format of Excel before 2007.
_XLSX_SIGNATURE = b"PK\x03\x04"
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
# How much ``first_rows`` looks at: little enough to try on every file, with room for a wide header.
_GLIMPSED_ROWS = 20
_GLIMPSED_BYTES = 2**17


class Sheet(NamedTuple):
    """A file's table.

    Attributes:
        cells: Texts under their headers, without comments and empty rows. The index is the line.
        titles: The cells of each row above the header.
        notes: What was assumed or left out, for the user.
    """

    cells: pd.DataFrame
    titles: list[list[str]]
    notes: list[str]


class NoRowsError(InputError):
    """A table that holds nothing."""


def read_sheet(path: Source, options: TableOptions, kind: TableKind, *, lenient: bool) -> Sheet:
    """Return a file's table.

    Args:
        path: Text or a workbook, which may be compressed.
        options: Of which the encoding and the sheet count here.
        kind: How the header is known.
        lenient: Whether a few rows with too many cells or too few are left out. Else they are an error.
    """
    path = unpacked(path)
    if path.stat().st_size > MAXIMUM_BYTES:
        raise InputError(f"it is larger than {MAXIMUM_BYTES >> 30} GiB: split it, or keep fewer columns")
    with path.open("rb") as file:
        signature = file.read(len(_XLSX_SIGNATURE))
    if signature == _XLS_SIGNATURE:
        raise InputError("it is an old Excel workbook: save it as .xlsx or .csv")
    if signature == _XLSX_SIGNATURE:
        workbook = XlsxFile(path)
        rows = workbook.rows(workbook.choose_sheet(options.sheet, kind))
        return _sheet_of(rows, kind, gaps_show=True, lenient=lenient)

    lines, notes = read_lines(path, options.encoding, kind)
    if not any(line.strip() for line in lines):
        raise NoRowsError("it is empty: export it again")
    header = missing_header(lines[0])
    if header:
        lines.insert(0, header)
    separator = find_separator(lines, kind)
    sheet = _sheet_of(split_lines(lines, separator), kind, gaps_show=separator != SPACES, lenient=lenient)
    return sheet._replace(notes=[*notes, *sheet.notes])


def first_rows(path: Source) -> list[list[str]]:
    """Return the cells of a file's first rows, split roughly: enough to tell what kind of table it is."""
    path = unpacked(path)
    with path.open("rb") as file:
        head = file.read(_GLIMPSED_BYTES)
    if head.startswith(_XLSX_SIGNATURE):
        workbook = XlsxFile(path)
        rows: list[Row] = []
        for sheet in workbook.likely_sheets(table_with_times(TableOptions())):
            rows.extend(islice(workbook.rows(sheet), _GLIMPSED_ROWS))
        return [cells for _, cells in rows]
    text = head.replace(b"\0", b"").decode("latin-1")  # which leaves the ASCII of any encoding
    return [re.split(r"[,;\t|]", line) for line in text.splitlines()[:_GLIMPSED_ROWS]]


def _sheet_of(rows: Iterator[Row], kind: TableKind, *, gaps_show: bool, lenient: bool) -> Sheet:
    """Return the table among a file's rows.

    ``gaps_show`` says that an empty cell keeps its place. Between spaces it does not, so that the cells
    after it would slip under the wrong names.
    """
    head = list(islice(rows, SEARCHED_ROWS))
    found = find_header(head, kind)
    if found.merit.width == 0:
        raise InputError(
            "no header row was found. A table needs a row of names above its values, with ", *kind.advice
        )
    titles = [cells for _, cells in head[: found.place]]
    _, header_cells = head[found.place]
    header = _header_names(header_cells, gaps_show)
    below = head[found.place + 1 :]
    if below and header_cells[0].startswith("#"):
        below[0] = _uncommented_if_units(below[0], len(header))

    body, misfits = _body(chain(below, rows), header, gaps_show)
    notes = []
    if misfits:
        if not lenient or 2 * len(misfits) > len(body):
            raise InputError(
                f"{misfits[0]}. Give every column a name and every gap a marker, and put cells that hold the "
                "separator in quotes"
            )
        notes.append(f"left out {len(misfits)} rows that do not fit the header: {misfits[0]}")
    if body and kind.reads_units:
        first_line = min(body)
        if may_be_units(body[first_line]):
            header = with_units(header, body.pop(first_line))
    if not body:
        raise NoRowsError("it has a header but no rows: export it again")
    lines = pd.Index(list(body), name="line")
    frame = pd.DataFrame(list(body.values()), index=lines, columns=header, dtype=object)
    return Sheet(frame, titles, notes)


def _header_names(cells: list[str], gaps_show: bool) -> list[str]:
    """Return the names in a header row, up to the last that is not empty."""
    names = uncommented(cells)
    if not gaps_show:
        return [name for name in names if name]
    while not names[-1]:
        names.pop()
    return names


def _uncommented_if_units(row: Row, width: int) -> Row:
    """Return the row below a header, without its comment mark if it is a row of units, as in NDBC's files."""
    number, cells = row
    units = uncommented(cells)
    if len(units) == width and any(map(known_unit, units)):
        return number, units
    return row


class _Body(NamedTuple):
    """By line, the rows that fit a header; and for each row that does not, why."""

    rows: dict[int, list[str]]
    misfits: list[str]


def _body(rows: Iterable[Row], header: list[str], gaps_show: bool) -> _Body:
    """Return the rows below a header, each as wide as it, without comments and repeats of the header."""
    width = len(header)
    body: dict[int, list[str]] = {}
    misfits = []
    for number, cells in rows:
        if not any(cells) or cells == header or is_comment(cells):
            continue
        if not body and is_rule(cells):
            continue
        if len(cells) != width:
            is_too_long = any(cells[width:])
            has_lost_a_cell = not gaps_show and len(cells) < width and _has_number(cells)
            if is_too_long or has_lost_a_cell:
                misfits.append(f"line {number} has {len(cells)} cells under {width} names")
                continue
            cells = cells[:width] + [""] * (width - len(cells))
        body[number] = cells
    return _Body(body, misfits)


def _has_number(cells: list[str]) -> bool:
    """Say whether some cell begins as a number does. A short row without any is a footnote."""
    return any(cell.lstrip("+-.")[:1].isdigit() for cell in cells)
