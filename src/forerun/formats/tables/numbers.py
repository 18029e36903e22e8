"""Numbers as people write them. What could mean two things is refused."""

import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from forerun.arrays import Array, Mask
from forerun.errors import InputError
from forerun.options import Option

SHOWN_CHARACTERS = 60
"""How much of a bad cell a message quotes."""

_MISSING = re.compile(
    r"|m|mm|na|n/a|n\.a\.|nan|<na>|null|none|nil|missing|x|\?"  # nothing, or a word
    r"|[-–—]+|/+|\*+|\.+"  # a run of one sign
    r"|[+-]?inf(inity)?"
    r"|#n/a|#[a-z/0]+[!?]"  # a spreadsheet's error, such as #DIV/0!
)
# Numbers that no weather has. Those that can be real, as 999.9 hPa is, are left to ``codes``.
_SENTINELS = (
    *(-999.0, -999.9, -999.99, -9999.0, -9999.9, -9999.99, -99999.0, -999999.0),
    *(-32767.0, -32768.0, -2147483647.0),  # the least of 16 and of 32 bits
    *(-6999.0, -7999.0),  # Campbell's loggers
    *(9.999e20, -9.999e20, 9.99e20, -9.99e8),  # wgrib2 and GrADS
    *(1e20, -1e20),  # CMIP
)
# From here on a number is a fill value, such as NetCDF's 9.97e36.
_SMALLEST_FILL_VALUE = 1e30

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_WITH_FRACTION = re.compile(r"[+-]?(?:\d{1,3}(?:[., ']\d{3})+|\d*)(?P<mark>[.,])\d+(?:e[+-]?\d+)?")
# By the mark that parts the thousands, as in 1,013.2 or 1'013.2.
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+([.,]\d*)?") for mark in ",. '"}
_AMBIGUOUS_COMMA = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")  # 1,013
_VALUE_AND_FLAG = re.compile(r"(\+\d|[+-]?0)\d{3,},[0-9a-z]", re.ASCII)  # -0012,5, as NOAA's ISD has it


class ParsedNumbers(NamedTuple):
    """A column's values, NaN where they are missing, and a note on the cells that were left out, if any."""

    values: Array
    notes: list[str]


def cell_place(cells: pd.Series | pd.DataFrame, chosen: Mask, column: object) -> str:
    """Return where the first of the chosen cells stands in its file, such as ``line 4, column 't2m'``."""
    first = int(np.argmax(chosen))
    return f"{cells.index.name or 'row'} {cells.index[first]}, column '{column}'"


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """Return the marks that some cell uses in a way that can only be a decimal mark.

    ``2,5`` shows a decimal comma, but ``1,013`` shows nothing.
    """
    marks: set[str] = set()
    for text in texts:
        if "." in marks and text.isascii() and "," not in text:  # It can show nothing new.
            continue
        text = _normalized(text)
        found = _WITH_FRACTION.fullmatch(text)
        if found is None:
            continue
        mark = found["mark"]
        if text.count(mark) == 1 and not _GROUPED[mark].fullmatch(text):
            marks.add(mark)
    return marks


@dataclass(frozen=True)
class NumberFormat:
    """How one table writes its numbers.

    Attributes:
        table_marks: The ``decimal_marks`` of the whole table, for a column that does not show its own.
        decimal: The decimal mark, if the user gave it.
        missing: The user's markers of missing values.
        words: The numbers for which some words in lower case stand.
    """

    table_marks: Set[str]
    decimal: str | None = None
    missing: Sequence[str] = ()
    words: Mapping[str, float] = field(default_factory=dict)

    def parse(self, cells: pd.Series) -> Array:
        """Return a column's values, NaN where they are missing. A cell that is no number is an error."""
        return self._parse(cells, lenient=False).values

    def parse_leniently(self, cells: pd.Series) -> ParsedNumbers:
        """Return a column's values. Cells that are no numbers are left out, unless they are a majority."""
        return self._parse(cells, lenient=True)

    def _parse(self, cells: pd.Series, lenient: bool) -> ParsedNumbers:
        markers = {_normalized(str(marker)) for marker in self.missing}
        if pd.api.types.is_numeric_dtype(cells):
            parsed = ParsedNumbers(cells.to_numpy(dtype=np.float64, na_value=np.nan), notes=[])
        else:
            parsed = self._parse_texts(cells, markers, lenient)
        return parsed._replace(values=_without_sentinels(parsed.values, markers))

    def _parse_texts(self, cells: pd.Series, markers: set[str], lenient: bool) -> ParsedNumbers:
        """Return the values of a column of texts. Each distinct text is read once."""
        codes, distinct = pd.factorize(cells)

        def quote(number: int) -> str:
            place = cell_place(cells, codes == number, cells.name)
            return f"{place}: '{distinct[number][:SHOWN_CHARACTERS]}'"

        marks = self._marks_of(distinct)
        decimal = "," if marks == {","} else "."
        values = np.full(len(distinct), np.nan)
        is_bad = np.zeros(len(distinct), bool)
        for number, text in enumerate(map(_normalized, distinct)):
            if text in markers or _MISSING.fullmatch(text):
                continue
            if decimal == "." and _NUMBER.fullmatch(text):  # as nearly all are
                values[number] = float(text)
                continue
            if text in self.words:
                values[number] = self.words[text]
                continue
            try:
                self._refuse_doubtful_comma(text, marks)
            except InputError as error:
                raise error.reworded(f"{quote(number)} {error}") from None
            plain = _with_plain_point(text, decimal)
            if _NUMBER.fullmatch(plain):
                values[number] = float(plain)
            else:
                is_bad[number] = True

        row_values = values[codes]
        if not is_bad.any():
            return ParsedNumbers(row_values, notes=[])
        bad_rows = int(is_bad[codes].sum())
        problem = f"{quote(int(is_bad.argmax()))} is not a number"
        if not lenient or bad_rows > np.isfinite(row_values).sum():
            raise InputError(
                f"{problem}. Write it as -12.5, with one kind of decimal mark and any unit in the header; if "
                "it marks a missing value, give it with ",
                Option("missing"),
            )
        return ParsedNumbers(row_values, [f"left out {bad_rows} unreadable cells, the first at {problem}"])

    def _marks_of(self, texts: Iterable[str]) -> Set[str]:
        """Return a column's decimal marks: the user's, or else those that it shows, or else the table's."""
        if self.decimal:
            return {self.decimal}
        return decimal_marks(texts) or self.table_marks

    def _refuse_doubtful_comma(self, text: str, marks: Set[str]) -> None:
        """Refuse a cell whose comma could mean two things. The caller puts the cell before the message."""
        if len(marks) != 1 and _AMBIGUOUS_COMMA.fullmatch(text):
            raise InputError(
                "may have a decimal comma or a thousands comma: give ",
                Option("decimal", ","),
                " or ",
                Option("decimal", "."),
            )
        if not self.decimal and _VALUE_AND_FLAG.fullmatch(text):
            raise InputError(
                "looks like a coded value and its flag: put each in a column, or give ",
                Option("decimal", ","),
                " if it is a number",
            )


def _normalized(text: str) -> str:
    """Return a cell in lower case, with plain digits and a plain minus."""
    return unicodedata.normalize("NFKC", text).replace("\N{MINUS SIGN}", "-").strip().lower()


def _with_plain_point(text: str, decimal: str) -> str:
    """Return a number's text with a decimal point, and without marks between its thousands."""
    for mark, grouped in _GROUPED.items():
        if mark != decimal and grouped.fullmatch(text):
            text = text.replace(mark, "")
    return text.replace(",", ".") if decimal == "," else text


def _without_sentinels(values: Array, markers: set[str]) -> Array:
    """Return values with NaN in place of the numbers that mark a gap: the usual ones and the user's."""
    users = [float(marker) for marker in markers if _NUMBER.fullmatch(marker)]
    sentinels = np.array([*_SENTINELS, *users])
    # They are compared in single precision, in which a file may have stored -999.9.
    with np.errstate(over="ignore"):
        is_sentinel = np.isin(values.astype(np.float32), sentinels.astype(np.float32))
    is_present = ~is_sentinel & (np.abs(values) < _SMALLEST_FILL_VALUE)
    return np.where(is_present, values, np.nan)
