"""From a text file to rows of cells: its encoding, its number of rows and its separator."""

import codecs
import csv
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from forerun.errors import InputError
from forerun.formats.files import limits
from forerun.formats.tables.header_row import (
    BLOCK_ROWS,
    COMMENT_MARKS,
    SEARCHED_ROWS,
    HeaderMerit,
    Row,
    TableKind,
    find_header,
    is_comment,
    is_rule,
    may_be_units,
)
from forerun.formats.tables.times import looks_like_time
from forerun.options import Option

SPACES = " "
"""The separator that stands for any run of spaces and tabs."""

# Of two that give equally good headers, the first is taken. The comma is late, as it may be a decimal mark.
_SEPARATORS = "\t;,|"
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_AROUND_A_LINE = "\n\ufeff\x1a"  # its end, a byte-order mark, and DOS's end of a file
_HEAD_BYTES = 200  # enough to tell UTF-16 by its zeros
_HEAD_CHARACTERS = 4096  # in which a zero shows that a file is binary
_TIME_CHARACTERS = 30  # of a line, in which its time is looked for
_CHARACTERS_AT_ONCE = 2**20  # which bounds the memory that a pass over the file takes


class TextLines(NamedTuple):
    """A file's lines without their ends, read as they are needed; and a note if its encoding is a guess."""

    lines: Iterator[str]
    notes: list[str]


def read_lines(path: Path, encoding: str | None, kind: TableKind) -> TextLines:
    """Return the lines of an unpacked file. ``encoding`` is the one that the user gave, if any."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    encoding = _given_encoding(encoding, head) if encoding else _shown_encoding(head)
    _check_row_count(path, encoding, kind)
    bad_byte = _first_bad_byte(path, encoding or "utf-8")
    if bad_byte is None:
        return TextLines(_decode(path, encoding or "utf-8"), notes=[])
    if encoding:
        raise InputError(f"byte {bad_byte} is not {encoding}: give the right one with ", Option("encoding"))
    guess = (
        f"it is not UTF-8, and was read as Windows-1252. If names come out wrong, give {Option('encoding')}"
    )
    return TextLines(_decode(path, "cp1252"), [guess])


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    return None


def _given_encoding(given: str, head: bytes) -> str:
    """Return the name by which Python reads a file in the encoding that the user gave."""
    try:
        "a".encode(given)
    except LookupError:
        raise InputError(
            Option("encoding", given), " is not known: give one such as cp1252 or latin-1"
        ) from None
    name = codecs.lookup(given).name
    if name in ("utf-16", "utf-32") and name != _marked_encoding(head):
        return f"{name}-le"  # Without a mark, Python reads these by lines only if it is told the order.
    return given


def _shown_encoding(head: bytes) -> str | None:
    """Return the encoding that a file's first bytes show, if any."""
    marked = _marked_encoding(head)
    if marked:
        return marked
    if head.count(0) > len(head) // 3:  # In UTF-16, every other byte of Latin text is zero.
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return None


def _first_bad_byte(path: Path, encoding: str) -> int | None:
    """Return the place of the first byte that does not fit an encoding, or None if all do."""
    decoder = codecs.getincrementaldecoder(encoding)()
    with path.open("rb") as file:
        try:
            while piece := file.read(_CHARACTERS_AT_ONCE):
                decoder.decode(piece)
            decoder.decode(b"", final=True)
        except UnicodeDecodeError as error:
            return file.tell() - len(error.object) + error.start
    return None


def _decode(path: Path, encoding: str) -> Iterator[str]:
    """Yield a file's lines."""
    with path.open(encoding=encoding, errors="replace") as file:
        if "\0" in file.read(_HEAD_CHARACTERS):
            raise InputError("it is not a table: give CSV, TSV, xlsx or NetCDF")
        file.seek(0)
        for line in file:
            yield line.strip(_AROUND_A_LINE)


def _check_row_count(path: Path, encoding: str | None, kind: TableKind) -> None:
    """Refuse a text of too many rows. Its lines are counted as they pass, since splitting takes memory."""
    most = limits.MAXIMUM_ROWS
    if path.stat().st_size <= most:  # A line takes a byte at least.
        return
    rows = 0
    empty_lines = 0
    with path.open(encoding=encoding or "utf-8", errors="replace") as file:
        first_lines = [line.rstrip("\n") for line in islice(file, SEARCHED_ROWS)]
        while rows <= most:
            whole_lines = file.read(_CHARACTERS_AT_ONCE) + file.readline()
            if not whole_lines:
                break
            lines = whole_lines.removesuffix("\n").split("\n")
            empty = lines.count("")
            empty_lines += empty
            rows += len(lines) - empty
            if empty_lines > most:
                raise InputError(f"it has more than {most:,} empty lines: delete them")
    if rows <= most < rows + len(first_lines):  # Only then do the titles and the header matter.
        rows += _count_value_rows(first_lines, kind)
    if rows > most:
        raise InputError(f"it has more than {most:,} rows: keep only the times that you need")


def _count_value_rows(first_lines: list[str], kind: TableKind) -> int:
    """Return how many of a table's first lines are rows of values."""
    rows = list(split_lines(first_lines, find_separator(first_lines, kind)))
    header = find_header(rows, kind)
    if header.merit.width == 0:
        return len(rows)
    below = [cells for _, cells in rows[header.place + 1 :]]
    body = [cells for cells in below if not is_rule(cells) and not is_comment(cells)]
    if body and kind.reads_units and may_be_units(body[0]):
        return len(body) - 1
    return len(body)


def find_separator(lines: list[str], kind: TableKind) -> str:
    """Return the separator that gives the likeliest header.

    Spaces also stand inside cells, so they are taken only where no other separator gives a header.
    """

    def merit_of(separator: str) -> HeaderMerit:
        rows: list[Row] = []
        with suppress(InputError):  # If this is the separator, the error comes again when all is split.
            rows.extend(split_lines(lines[:SEARCHED_ROWS], separator))
        return find_header(rows, kind).merit

    separator = max(_SEPARATORS, key=merit_of)
    merit = merit_of(separator)
    if merit.width == 0:
        return SPACES
    is_one_unknown_name = merit.width == 1 and not merit.has_key
    if is_one_unknown_name and merit_of(SPACES).has_key:
        return SPACES
    return separator


def split_lines(lines: Iterable[str], separator: str) -> Iterator[Row]:
    """Return the rows of some lines. A cell in quotation marks may run over several lines."""
    if separator == SPACES:
        lines = (line.expandtabs().strip() for line in lines)
    return chain.from_iterable(_blocks_of_rows(iter(lines), separator))


def _blocks_of_rows(lines: Iterator[str], separator: str) -> Iterator[Iterable[Row]]:
    """Yield the rows a block at a time. Nearly every block has one on each line, and is split at once."""
    number = 1
    while block := list(islice(lines, BLOCK_ROWS)):
        rows = _row_on_each_line(block, separator)
        if rows is None:
            yield _one_by_one(chain(block, lines), separator, number)
            return
        yield enumerate(rows, number)
        number += len(block)


def _row_on_each_line(lines: list[str], separator: str) -> list[list[str]] | None:
    """Return each line's cells, or None if some quotation mark is not closed on its line."""
    text = separator.join(["", *lines, ""])
    if any(mark in text for mark in COMMENT_MARKS):
        lines = list(map(_without_quotes_in_comment, lines))
    try:
        rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return None
    if len(rows) < len(lines):
        return None
    has_padding = any(padding in text for padding in (f" {separator}", ' "', '" '))
    has_other_blanks = not text.replace(separator, "").isprintable()
    return [list(map(str.strip, cells)) for cells in rows] if has_padding or has_other_blanks else rows


def _without_quotes_in_comment(line: str) -> str:
    """Return a line. If it is a comment, a quotation mark in it must open no cell."""
    return line.replace('"', "") if line.startswith(COMMENT_MARKS) else line


def _one_by_one(lines: Iterator[str], separator: str, number: int) -> Iterator[Row]:
    """Yield the rows of some lines, of which the first has a ``number``."""
    lines_of_row: list[str] = []

    def remembered() -> Iterator[str]:
        for line in lines:
            lines_of_row.append(line)
            yield _without_quotes_in_comment(line)

    try:
        for cells in csv.reader(remembered(), delimiter=separator, skipinitialspace=True):
            if len(lines_of_row) > 1 and _any_begins_with_time(lines_of_row[1:], separator):
                raise csv.Error("a quotation mark swallows the rows below")
            yield number, list(map(str.strip, cells))
            number += len(lines_of_row)
            lines_of_row.clear()
    except csv.Error as error:
        raise InputError(f"line {number} cannot be split ({error}): close its quotation mark") from None


def _any_begins_with_time(lines: list[str], separator: str) -> bool:
    first_cells = (line[:_TIME_CHARACTERS].split(separator)[0] for line in lines)
    return any(map(looks_like_time, first_cells))
