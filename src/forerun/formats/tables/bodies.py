"""The rows below a header, gathered column by column. A file may hold several tables, one below the other.

A long table repeats most of its texts, such as its stations and times. Each is kept once, so that a cell
takes only the eight bytes of a reference.
"""

import re
from array import array
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from forerun.formats.names import name_key
from forerun.formats.tables.header_row import (
    BLOCK_ROWS,
    COMMENT_MARKS,
    Row,
    TableKind,
    is_comment,
    is_header,
    is_rule,
    key_place,
    may_be_units,
    uncommented,
    with_units,
)
from forerun.formats.tables.times import looks_like_time
from forerun.formats.tables.titles import Titles
from forerun.units.physical import known_unit

# A column forgets its texts once it has met so many, since such a column seldom repeats one.
_REMEMBERED_TEXTS = 2**17
_NAME = re.compile(r"[^\W\d]\w|\d[a-z]", re.IGNORECASE)  # how one begins, unlike a marker such as M or N/A
_NAMES_TIME = re.compile(r"\w*(day|date|time|week|month|year)\w*", re.IGNORECASE)
# A later table may have so many more rows of titles than the first.
_FURTHER_TITLES = 10
_CLOCK = re.compile(r"\d:\d\d")


class TableBody:
    """One table's header, and the rows that fit it.

    Attributes:
        header: The names, with any row of units worked into them.
        header_line: Where it stands in the file.
        lines: Where each row stands.
        has_dates: Whether its first row has a date.
        misfits: For each row that does not fit, why.
    """

    def __init__(self, header: Row, kind: TableKind, *, gaps_show: bool) -> None:
        """Begin a table.

        ``gaps_show`` says that an empty cell keeps its place. Between spaces it does not, so that the cells
        after it would slip under the wrong names.
        """
        self.header_line, cells = header
        self.names = _header_names(cells, gaps_show)
        self.header = self.names
        self.lines = array("q")
        self.misfits: list[str] = []
        self.key_place = key_place(self.names, kind)
        self._gaps_show = gaps_show
        self._awaits_units = kind.reads_units
        self._is_commented = cells[0].startswith("#")
        self._has_clock = False
        self.has_dates = False
        self._block: list[list[str]] = []  # the rows that are not yet in the columns
        self._columns: list[list[np.ndarray]] = [[] for _ in self.names]
        self._met: list[dict[str, str]] = [{} for _ in self.names]

    def add(self, line: int, cells: list[str]) -> None:
        """Take a row that is not empty, unless it is a comment or does not fit."""
        width = len(self.names)
        if self._is_commented and line == self.header_line + 1:
            cells = _uncommented_if_units(cells, width)
        if is_comment(cells) or (not self.lines and is_rule(cells)):
            return
        if len(cells) != width:
            is_too_long = any(cells[width:])
            has_lost_a_cell = not self._gaps_show and len(cells) < width and has_number(cells)
            if is_too_long or has_lost_a_cell:
                self.misfits.append(f"line {line} has {len(cells)} cells under {width} names")
                return
            cells = cells[:width] + [""] * (width - len(cells))
        if not self.lines:
            is_units = self._awaits_units and may_be_units(cells)
            self._awaits_units = False
            if is_units:
                self.header = with_units(self.names, cells)
                return
            self.has_dates = any(map(looks_like_time, cells))
            self._has_clock = any(map(_CLOCK.search, cells))
        self.lines.append(line)
        self._block.append(cells)

    def add_plain_block(self, block: list[Row]) -> bool:
        """Take some rows if all are plain rows of values, as nearly all are, and say whether they were."""
        self._sort_block()
        lines, rows = zip(*block, strict=True)
        if not self.lines or set(map(len, rows)) != {len(self.names)}:
            return False
        columns = list(zip(*rows, strict=True))
        all_have_times = all(text[:1].isdigit() for text in set(columns[self.key_place]))
        if not all_have_times or any(text.startswith(COMMENT_MARKS) for text in set(columns[0])):
            return False
        self.lines.extend(lines)
        self._add_columns(columns)
        return True

    def continues(self, other: "TableBody") -> bool:
        """Say whether this is more of another table: it has the same kind of times, under one name."""
        own_time = name_key(self.names[self.key_place])
        other_time = name_key(other.names[other.key_place])
        return own_time == other_time and self._has_clock == other._has_clock

    def take_cells(self) -> pd.DataFrame:
        """Return the rows as a frame, whose index is the line. The body gives up their memory."""
        self._sort_block()
        self._met.clear()
        lines = pd.Index(np.array(self.lines), name="line")
        columns = {}
        for place, pieces in enumerate(self._columns):
            columns[place] = pd.Series(np.concatenate(pieces), lines, object, copy=False)
            pieces.clear()
        frame = pd.DataFrame(columns, copy=False)
        frame.columns = pd.Index(self.header)
        return frame

    def _sort_block(self) -> None:
        if self._block:
            self._add_columns(list(zip(*self._block, strict=True)))
            self._block.clear()

    def _add_columns(self, columns: Sequence[Sequence[str]]) -> None:
        for pieces, met, texts in zip(self._columns, self._met, columns, strict=True):
            if len(met) > _REMEMBERED_TEXTS:
                met.clear()
            pieces.append(np.fromiter(map(met.setdefault, texts, texts), object, len(texts)))


class GatheredTables(NamedTuple):
    """A file's tables.

    Attributes:
        later_titles: For each header but the first, its line and the rows above it.
        remarks: The comments, footers and other rows without a time below the first header.
    """

    bodies: list[TableBody]
    later_titles: list[tuple[int, Titles]]
    remarks: list[Row]


def gather_tables(
    rows: Iterator[Row], kind: TableKind, *, gaps_show: bool, title_rows: int
) -> GatheredTables:
    """Return the tables among some rows, of which the first is a header below ``title_rows`` of titles."""
    body = TableBody(next(rows), kind, gaps_show=gaps_show)
    gathered = GatheredTables([body], [], [])
    recent: deque[list[str]] = deque(maxlen=title_rows + _FURTHER_TITLES)
    after_gap = False
    while block := list(islice(rows, BLOCK_ROWS)):
        if body.add_plain_block(block):
            after_gap = False
            continue
        for line, cells in block:
            if _begins_table(cells, body, kind, after_gap=after_gap):
                gathered.later_titles.append((line, list(recent)))
                if _header_names(cells, gaps_show) != body.names or body.header != body.names:
                    body = TableBody((line, cells), kind, gaps_show=gaps_show)
                    gathered.bodies.append(body)
            elif any(cells) and cells != body.names:
                header = body.header
                body.add(line, cells)
                is_units = body.header is not header
                if kind.has_times and not is_units and _is_remark(cells, body):
                    gathered.remarks.append((line, cells))
            recent.append(cells)
            if cells == body.names and is_header(cells, kind):
                recent.clear()
            after_gap = sum(map(bool, cells)) < 2
    return gathered


def _is_remark(cells: list[str], body: TableBody) -> bool:
    """Say whether a row is a comment, or has no time."""
    if is_comment(cells):
        return True
    return not has_number(cells[body.key_place : body.key_place + 1]) and not any(map(looks_like_time, cells))


def _begins_table(cells: list[str], body: TableBody, kind: TableKind, *, after_gap: bool) -> bool:
    """Say whether a row below some values is a header.

    It is if it repeats some of the names. Else it must be no comment, and name a time or fill a row of its
    own ``after_gap``, which is an empty row or a title.
    """
    has_time = len(cells) > body.key_place and cells[body.key_place][:1].isdigit()
    if has_time or not any(cells) or not kind.has_times or not body.lines:
        return False
    shared = set(uncommented(cells)) & set(body.names) - {""}
    if len(shared) > 1 and may_be_units(cells):
        return True
    names = {cell for cell in cells if cell}
    are_names = len(names) > 1 and all(_NAME.match(name) for name in names) and may_be_units(cells)
    if is_comment(cells) or cells[0].endswith(":"):
        return False
    return is_header(cells, kind) or (are_names and (after_gap or bool(_NAMES_TIME.fullmatch(cells[0]))))


def joined_cells(parts: list[TableBody]) -> pd.DataFrame:
    """Return the parts of one table as a frame. Their columns are matched by name, and not by place."""
    frames = [part.take_cells() for part in parts]
    if len(frames) == 1:
        return frames[0]
    spellings: dict[str, str] = {}
    by_name = []
    for part, frame in zip(parts, frames, strict=True):
        # A header that is repeated without its row of units still has those units.
        header = parts[0].header if part.header == parts[0].names else part.header
        names = [spellings.setdefault(name.casefold(), name) for name in header]
        # Columns of one name stay apart, by their number among those of that name.
        keys = [(name, names[:place].count(name)) for place, name in enumerate(names)]
        by_name.append(frame.set_axis(pd.MultiIndex.from_tuples(keys), axis=1))
    joined = pd.concat(by_name, sort=False).droplevel(1, axis=1).astype(object)
    return joined.where(joined.notna(), "")


def _header_names(cells: list[str], gaps_show: bool) -> list[str]:
    """Return the names in a header row, up to the last that is not empty."""
    names = uncommented(cells)
    if not gaps_show:
        return [name for name in names if name]
    while not names[-1]:
        names.pop()
    return names


def _uncommented_if_units(cells: list[str], width: int) -> list[str]:
    """Return the row below a header, without its comment mark if it is a row of units, as in NDBC's files."""
    units = uncommented(cells)
    return units if len(units) == width and any(map(known_unit, units)) else cells


def has_number(cells: list[str]) -> bool:
    """Say whether some cell begins as a number does. A short row without any is a footnote."""
    return any(cell.lstrip("+-.")[:1].isdigit() for cell in cells)
