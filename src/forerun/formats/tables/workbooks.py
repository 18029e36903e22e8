"""From an xlsx workbook to rows of cells, as texts."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date, time
from itertools import islice
from pathlib import Path
from typing import Any

from forerun.errors import InputError, suggest
from forerun.formats.files import limits
from forerun.formats.tables.header_row import SEARCHED_ROWS, Row, TableKind, find_header
from forerun.options import Option


class XlsxFile:
    """An unpacked workbook, whose rows are read as they are asked for."""

    def __init__(self, path: Path) -> None:
        self._book = _load(path.read_bytes())
        self._sheets: list[str] = [sheet.title for sheet in self._book.worksheets]

    def likely_sheets(self, kind: TableKind) -> list[str]:
        """Return the sheets that have the header of some kind of table, or else the first sheet."""
        with_header = []
        for sheet in self._sheets:
            head = list(islice(self.rows(sheet), SEARCHED_ROWS))
            if find_header(head, kind).merit.has_key:
                with_header.append(sheet)
        return with_header or self._sheets[:1]

    def choose_sheet(self, given: str | None, kind: TableKind) -> str:
        """Return the sheet that the user named, or else the only one that holds a table."""
        if given is not None:
            if given not in self._sheets:
                raise InputError(f"it has no sheet '{given}'. {suggest(given, self._sheets)}")
            return given
        sheets = self.likely_sheets(kind)
        if len(sheets) > 1:
            raise InputError(
                f"the sheets {', '.join(sheets)} all hold tables: choose one with ", Option("sheet")
            )
        return sheets[0]

    def filled_sheets(self, *, without: str) -> list[str]:
        """Return the other sheets that hold anything."""
        others = [sheet for sheet in self._sheets if sheet != without]
        return [
            sheet for sheet in others if any(any(row) for _, row in islice(self.rows(sheet), SEARCHED_ROWS))
        ]

    def rows(self, sheet: str) -> Iterator[Row]:
        """Yield a sheet's rows."""
        self._book[sheet].reset_dimensions()  # Some writers state the wrong ones.
        for number, cells in enumerate(self._book[sheet].iter_rows(values_only=True), 1):
            if number > limits.MAXIMUM_ROWS:  # A sheet may declare a row at any number.
                raise InputError(
                    f"it has more than {limits.MAXIMUM_ROWS:,} rows: keep only the times that you need"
                )
            yield number, [_cell_text(cell) for cell in cells]


def _load(content: bytes) -> Any:
    """Return openpyxl's workbook, with the values of formulas in place of the formulas."""
    import openpyxl

    try:
        parts = zipfile.ZipFile(io.BytesIO(content)).infolist()
        if sum(part.file_size for part in parts) > limits.MAXIMUM_BYTES:
            raise InputError(f"it unpacks to more than {limits.MAXIMUM_BYTES >> 30} GiB: split it")
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError):
        raise InputError(
            "it is a zip file but not a whole xlsx workbook: unpack it, or save it again"
        ) from None


def _cell_text(cell: object) -> str:
    if cell is None:
        return ""
    if isinstance(cell, date | time):
        return cell.isoformat()
    return str(cell).strip()
