"""Which of a file's rows is the header, and which are comments, rules or units."""

import re
from collections.abc import Iterable, Set
from dataclasses import dataclass
from typing import NamedTuple

from forerun.errors import InputError
from forerun.formats.names import name_key
from forerun.formats.tables.options import TableOptions
from forerun.formats.tables.times import looks_like_time
from forerun.formats.zones import split_zone
from forerun.options import Option
from forerun.units.physical import known_unit, split_units

Row = tuple[int, list[str]]
"""A row's number in its file, from 1, and its cells. It is a plain tuple since a file may have millions."""

SEARCHED_ROWS = 500
"""How far down the header may stand. More would allow longer titles, and slow the reading of every file."""

BLOCK_ROWS = 500
"""How many rows are split and sorted into columns at once. More keep the garbage collector busy."""

COMMENT_MARKS = ("#", "//", "```")

_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
# Any number but 1, which is the unit of what has no dimension.
_NUMBER_BUT_ONE = re.compile(r"[-+]?[\d.,]{2,}|[02-9]|[-+−][\d.,]+")
_SHORT_DATE = re.compile(r"\d\d?[/.-]\d\d?[/.-]\d\d")  # as in 15/01/24, which needs a time format
# In the RDB tables of the USGS, a row below the header gives each column's width and type, as in 14n.
_COLUMN_WIDTH = re.compile(r"\d+[sdn]")
# What NDBC's row of units has below the columns of the time.
_PARTS_OF_TIME = ("yr", "mo", "dy", "hr", "mn")


@dataclass(frozen=True)
class TableKind:
    """What the header of one kind of table looks like.

    Attributes:
        keys: A row is known for a header by a cell that has one of these as its ``name_key``.
        advice: The columns that such a table needs, in words, for the error if no header is found.
        position_keys: A row with two of these, a latitude and a longitude, outranks every other.
        least_width: The fewest names that a header has.
        reads_units: Whether a first row without a number or a time is taken for the columns' units.
        has_times: Whether its rows have times. A row of names further down then begins another table.
    """

    keys: Set[str]
    advice: tuple[str | Option, ...]
    position_keys: Set[str] = frozenset()
    least_width: int = 2
    reads_units: bool = True
    has_times: bool = False


def table_with_times(options: TableOptions, further_keys: Iterable[str] = ()) -> TableKind:
    """Return the kind of table whose header is known by a column of times."""
    keys = options.time_headers() | set(further_keys)
    return TableKind(
        keys,
        advice=(
            "a column such as 'time' and one for each variable; name another time column with ",
            Option("columns", {"time": "HEADER"}),
        ),
        has_times=True,
    )


class HeaderMerit(NamedTuple):
    """How much a row looks like the header. Merits are compared field by field, in this order.

    The fields say whether it has two of a ``TableKind``'s ``position_keys``, whether it has one of its
    ``keys``, and how many names it has.
    """

    has_position: bool
    has_key: bool
    width: int


class FoundHeader(NamedTuple):
    """A header's place among some rows, from 0, and its merit. Its width is 0 if none was found."""

    place: int
    merit: HeaderMerit


def find_header(rows: list[Row], kind: TableKind) -> FoundHeader:
    """Return the likeliest header: of equal ones, the first.

    A header holds no date. It has one of the kind's keys, or else stands above a row with a date.
    """
    cells_of = [cells for _, cells in rows]
    has_date = [any(map(looks_like_time, cells)) for cells in cells_of]

    def stands_above_date(place: int) -> bool:
        for below in range(place + 1, len(rows)):
            if any(cells_of[below]):
                return has_date[below]
        return False

    best = FoundHeader(place=0, merit=HeaderMerit(has_position=False, has_key=False, width=0))
    for place, cells in enumerate(cells_of):
        names = [cell for cell in uncommented(cells) if cell]
        if len(names) < kind.least_width or has_date[place]:
            continue
        merit = _merit(names, kind)
        if merit > best.merit and (merit.has_key or stands_above_date(place)):
            best = FoundHeader(place, merit)
    return best


def is_header(cells: list[str], kind: TableKind) -> bool:
    """Say whether a row is all names, of which one is among the kind's keys."""
    names = [cell for cell in uncommented(cells) if cell]
    return len(names) >= kind.least_width and may_be_units(names) and _merit(names, kind).has_key


def key_place(header: list[str], kind: TableKind) -> int:
    """Return the place of a header's first name that is among the kind's keys, or 0 if none is."""
    return next((place for place, name in enumerate(header) if _merit([name], kind).has_key), 0)


def _merit(names: list[str], kind: TableKind) -> HeaderMerit:
    has_key = False
    positions = 0
    for name in names:
        without_remark, _ = split_zone(name)
        keys = {name_key(name), name_key(without_remark)}
        if not keys.isdisjoint(kind.keys):
            has_key = True
        if not keys.isdisjoint(kind.position_keys):
            positions += 1
    return HeaderMerit(has_position=positions >= 2, has_key=has_key, width=len(names))


def uncommented(cells: list[str]) -> list[str]:
    """Return a row without the mark of a comment, behind which many files put their header."""
    if not cells:
        return cells
    return [cells[0].lstrip("#/ "), *cells[1:]]


def is_comment(cells: list[str]) -> bool:
    """Say whether a row, which must have a cell, is a comment. An error such as ``#N/A`` is not one."""
    return cells[0].startswith(COMMENT_MARKS) and not _SPREADSHEET_ERROR.fullmatch(cells[0])


def is_rule(cells: list[str]) -> bool:
    """Say whether a row is empty, only a line such as ``-----``, or only the widths of its columns."""
    return not "".join(cells).strip("-=_: ") or all(map(_COLUMN_WIDTH.fullmatch, cells))


def may_be_units(cells: list[str]) -> bool:
    """Say whether a row has no time and no number, as a row of units has none."""
    return not any(
        looks_like_time(cell) or _NUMBER_BUT_ONE.fullmatch(cell) or _SHORT_DATE.match(cell) for cell in cells
    )


def with_units(header: list[str], units: list[str]) -> list[str]:
    """Return a header with a row of units worked into it, as in ``t2m [K]``."""
    return [_with_unit(name, cell) for name, cell in zip(header, units, strict=True)]


def _with_unit(name: str, cell: str) -> str:
    """Return a header with its cell in the row of units, unless that is blank or repeats the header's."""
    if not cell.strip("-") or cell in _PARTS_OF_TIME:
        return name
    unit = cell.strip("()[]")
    _, own_unit = split_units(name)
    if (known_unit(unit) or unit) == (known_unit(own_unit) or own_unit):
        return name
    if known_unit(unit) and known_unit(own_unit):
        raise InputError(
            f"the column '{name}' has '{cell}' in the row of units: delete the one that is wrong"
        )
    return f"{name} [{unit}]"
