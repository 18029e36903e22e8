"""Columns of quality flags. A value that a word such as ``suspect`` or ``fail`` marks is left out.

A code such as 3 or Y means one thing to one provider and the opposite to the next. It is named, and not used.
"""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import pandas as pd

from forerun.arrays import Mask
from forerun.errors import some_of
from forerun.formats.names import name_key
from forerun.formats.tables.roles import as_text
from forerun.options import Option
from forerun.units.physical import split_units

# These match a header's ``name_key``. What they leave names the column that is flagged.
_WORD = r"(?:data)?(?:quality|qual|qartod|qc|qa|qflag|flag|status|kvalitet|qualitaet|validity)+"
_ENDING = r"(?:s|flags?|code|control|agg|level)*"
_FLAG = re.compile(rf"(?P<before>.*?){_WORD}{_ENDING}|{_WORD}(?P<after>.*)")
_SHORT_FLAG = re.compile(r"(?P<before>.+?)(?:q|qf|cd|attributes)|(?:q|qf)(?P<after>.+)")
_VALIDITY = re.compile(r"(?P<before>.*?)(?:is)?(?:valid|qcpass(?:ed)?|qcok)(?P<after>)")
_INVALIDITY = re.compile(
    r"(?P<before>.*?)(?:is)?(?:(?:invalid|notvalid|bad|suspect|faulty|rejected|qcfail(?:ed)?)(?:flag)?|errorflag)"
    r"(?P<after>)"
)
_BAD = re.compile(
    r"bad|fail(ed|ure)?|suspect|suspicious|erroneous|error|invalid|reject(ed)?|doubtful|dubious|questionable"
    r"|wrong|faulty|poor|missing|(probably|potentially) ?bad"
)
_GOOD = re.compile(r"|good|ok|pass(ed)?|valid(ated)?|accepted|approved|correct|verified|probably ?good")
_TRUE = re.compile(r"true|yes|y|t|1(\.0)?")
_FALSE = re.compile(r"false|no|n|f|0(\.0)?")
_NOTHING = re.compile("(?!)")
_ANYTHING = re.compile(".*")
# QARTOD's manuals fix these: suspect, failed and missing.
_QARTOD_BAD = re.compile(r"[349](\.0)?")


class FlagColumn(NamedTuple):
    """A column of flags.

    Attributes:
        header: Its own.
        of: The header of the variable that it is of, or None if it is of whole rows.
        is_bad: Which rows it rejects.
        note: On its codes, if they vary and their meaning is not known. Else it is empty.
    """

    header: str
    of: str | None
    is_bad: Mask
    note: str


def find_flags(
    columns: Mapping[str, pd.Series], variables: Collection[str], understood: Collection[str]
) -> list[FlagColumn]:
    """Return the flags among some columns, but those that a provider's layout has ``understood``."""
    by_key = {name_key(split_units(header)[0]): header for header in variables}
    flags = []
    for header, cells in columns.items():
        key = name_key(header)
        validity = _VALIDITY.fullmatch(key)
        invalidity = _INVALIDITY.fullmatch(key)
        if invalidity and not _holds_truth_values(cells):
            invalidity = None
        named = invalidity or _FLAG.fullmatch(key) or validity
        found = named or _SHORT_FLAG.fullmatch(key)
        if found is None or header in understood:
            continue
        subject = found["before"] or found["after"] or ""
        has_short_word = re.search(r"[ _.](q|qf|cd|attributes)$|^(q|qf)[ _.]", header, re.IGNORECASE)
        if not named and not (subject in by_key and has_short_word):
            continue
        subject = _unabridged(subject, [each for each in by_key if each != key])
        bad = _BAD
        good = _GOOD
        if subject and subject not in by_key and subject != "value":
            bad = _NOTHING  # It may be of anything, as air_quality is, and so rejects nothing.
        elif invalidity:
            bad = _TRUE
            good = _either(_GOOD, _FALSE)
        elif validity:
            bad = _either(_BAD, _FALSE)
            good = _either(_GOOD, _TRUE)
        elif "qartod" in key or key.endswith("qcagg"):
            bad = _QARTOD_BAD
            good = _ANYTHING
        flags.append(_flag_column(as_text(cells), by_key.get(subject) if subject else None, bad, good))
    return flags


def _holds_truth_values(cells: pd.Series) -> bool:
    is_truth_value = _either(_TRUE, _FALSE).fullmatch
    return all(is_truth_value(code.lower()) for code in as_text(cells).unique() if code)


def _either(one: re.Pattern[str], other: re.Pattern[str]) -> re.Pattern[str]:
    return re.compile(f"{one.pattern}|{other.pattern}")


def _unabridged(subject: str, variables: list[str]) -> str:
    """Return the one variable that a flag's subject begins, as ``temp`` may, or else the subject."""
    found = [key for key in variables if key.startswith(subject)]
    is_of_medium = subject in ("", "air", "water")
    return found[0] if len(found) == 1 and not is_of_medium else subject


def _flag_column(
    cells: "pd.Series[str]", of: str | None, bad: re.Pattern[str], good: re.Pattern[str]
) -> FlagColumn:
    header = str(cells.name)
    codes = list(cells.unique())
    rejecting = [code for code in codes if bad.fullmatch(code.lower().replace("_", " "))]
    unknown = [code for code in codes if code not in rejecting and not good.fullmatch(code.lower())]
    note = ""
    if unknown and len(codes) > 1:
        note = (
            f"the flags in '{header}' ({some_of(sorted(unknown))}) are not used: to leave values out by "
            f"them, list the bad ones in a file for {Option('layouts')}"
        )
    return FlagColumn(header, of, cells.isin(rejecting).to_numpy(), note)
