"""From a text file or a workbook to a frame of texts, whose index is the line that each row came from."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple

import pandas as pd

from forerun.errors import InputError, some_of
from forerun.formats.files.addresses import Source
from forerun.formats.files.compressed import unpacked
from forerun.formats.files.limits import MAXIMUM_BYTES
from forerun.formats.names import name_key
from forerun.formats.tables.bodies import TableBody, gather_tables, has_number, joined_cells
from forerun.formats.tables.header_row import (
    SEARCHED_ROWS,
    Row,
    TableKind,
    find_header,
    is_header,
    table_with_times,
)
from forerun.formats.tables.options import ROLES, TableOptions
from forerun.formats.tables.providers import missing_header
from forerun.formats.tables.text import SPACES, find_separator, read_lines, split_lines
from forerun.formats.tables.times import looks_like_time
from forerun.formats.tables.titles import Titles
from forerun.formats.tables.workbooks import XlsxFile
from forerun.units.physical import split_units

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
        later_titles: The rows above each header further down, as files that were joined have them.
        remarks: The comments, footers and other rows without a time below the header.
    """

    cells: pd.DataFrame
    titles: Titles
    notes: list[str]
    later_titles: Sequence[tuple[int, Titles]] = ()
    remarks: Sequence[Row] = ()


class NoRowsError(InputError):
    """A table that holds nothing."""


def read_sheet(path: Source, options: TableOptions, kind: TableKind, *, lenient: bool) -> Sheet:
    """Return a file's table.

    Args:
        path: Text or a workbook, which may be compressed.
        options: Of which the encoding, the sheet, the layouts and the columns count here.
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
        name = workbook.choose_sheet(options.sheet, kind)
        sheet = _sheet_of(workbook.rows(name), kind, options, gaps_show=True, lenient=lenient)
        unread = [] if options.sheet else workbook.filled_sheets(without=name)
        notes = [f"the sheet '{name}' is read, and not {some_of(unread)}"] if unread else []
        return sheet._replace(notes=[*notes, *sheet.notes])

    lines, notes = read_lines(path, options.encoding, kind)
    head = list(islice(lines, SEARCHED_ROWS))
    if not any(map(str.strip, head)) and not any(map(str.strip, lines)):
        raise NoRowsError("it is empty: export it again")
    header = missing_header(head[0], options.layouts)
    if header:
        head.insert(0, header)
    separator = find_separator(head, kind)
    rows = split_lines(chain(head, lines), separator)
    sheet = _sheet_of(rows, kind, options, gaps_show=separator != SPACES, lenient=lenient)
    return sheet._replace(notes=[*notes, *sheet.notes])


def first_rows(path: Source) -> list[list[str]]:
    """Return the cells of a file's first rows, split roughly: enough to tell what kind of table it is.

    Below long titles, only the first row that may be the header of a table with times is returned.
    """
    path = unpacked(path)
    with path.open("rb") as file:
        head = file.read(_GLIMPSED_BYTES)
    kind = table_with_times(TableOptions())
    if head.startswith(_XLSX_SIGNATURE):
        workbook = XlsxFile(path)
        rows: list[Row] = []
        for sheet in workbook.likely_sheets(kind):
            rows.extend(islice(workbook.rows(sheet), _GLIMPSED_ROWS))
        return [cells for _, cells in rows]
    text = head.replace(b"\0", b"").decode("latin-1")  # which leaves the ASCII of any encoding
    lines = text.splitlines()[:SEARCHED_ROWS]
    split = [_roughly_split(line, lines[number : number + 2]) for number, line in enumerate(lines, 1)]
    headers = (cells for cells in split if is_header(cells, kind))
    return [*split[:_GLIMPSED_ROWS], *islice(headers, 1)]


def _roughly_split(line: str, below: list[str]) -> list[str]:
    """Return a line's cells. Its words are cells only if a line ``below`` has as many, and numbers."""
    cells = re.split(r"[,;\t|]", line)
    words = line.lstrip("# ").split()
    has_values_below = any(len(each.split()) == len(words) and has_number(each.split()) for each in below)
    return words if len(cells) == 1 and words and has_values_below else cells


def _sheet_of(
    rows: Iterator[Row], kind: TableKind, options: TableOptions, *, gaps_show: bool, lenient: bool
) -> Sheet:
    """Return the table among a file's rows. ``gaps_show`` is as in ``TableBody``."""
    head = list(islice(rows, SEARCHED_ROWS))
    found = find_header(head, kind)
    if found.merit.width == 0:
        raise InputError(
            "no header row was found. A table needs a row of names above its values, with ", *kind.advice
        )
    place = _first_header(head[: found.place], kind) if kind.has_times else found.place
    titles = [cells for _, cells in head[:place]]
    gathered = gather_tables(chain(head[place:], rows), kind, gaps_show=gaps_show, title_rows=len(titles))
    filled = [body for body in gathered.bodies if body.lines] or gathered.bodies[:1]
    timed = [body for body in filled if body is filled[0] or body.has_dates]
    chosen = max(timed, key=lambda body: (_has_named_column(body, options), len(body.lines)))
    parts = [body for body in filled if body is chosen or body.continues(chosen)]

    notes = [_left_out_note(body) for body in filled if body not in parts]
    misfits = [misfit for body in parts for misfit in body.misfits]
    row_count = sum(len(body.lines) for body in parts)
    if misfits:
        if not lenient or 2 * len(misfits) > row_count:
            raise InputError(
                f"{misfits[0]}. Give every column a name and every gap a marker, and put cells that hold the "
                "separator in quotes"
            )
        notes.append(f"left out {len(misfits)} rows that do not fit the header: {misfits[0]}")
    if not row_count:
        raise NoRowsError("it has a header but no rows: export it again")
    return Sheet(joined_cells(parts), titles, notes, gathered.later_titles, gathered.remarks)


def _first_header(above: list[Row], kind: TableKind) -> int:
    """Return the place of a header among the rows above the likeliest one, or else the place of that one.

    It must stand above two rows with dates. Above one, it may be a title that tells who made the file when.
    """
    for place, (_, cells) in enumerate(above):
        if is_header(cells, kind):
            dated = [any(map(looks_like_time, below)) for _, below in above[place + 1 : place + 3]]
            if dated == [True, True]:
                return place
    return len(above)


def _has_named_column(body: TableBody, options: TableOptions) -> bool:
    """Say whether a table has a column that the user named as a variable."""
    named = {
        name_key(split_units(header)[0]) for name, header in options.columns.items() if name not in ROLES
    }
    return any(name_key(split_units(header)[0]) in named for header in body.header)


def _left_out_note(body: TableBody) -> str:
    return (
        f"left out another table, from line {body.header_line}, of {some_of(body.header)}. To read it, save "
        "it as a file of its own"
    )
