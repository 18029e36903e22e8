"""Which column of a table has which role: the time, the station, the position and so on."""

import operator
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from forerun.errors import InputError, suggest
from forerun.formats.names import name_key, single_spaced
from forerun.formats.tables.options import ROLES
from forerun.formats.zones import split_zone
from forerun.options import Option
from forerun.units.physical import split_units

DATE_PARTS = ("year", "month", "day")

# Roles that count only together. Alone, DD is a wind direction and MM a rainfall.
_GROUPS = (DATE_PARTS, ("variable", "value"))
# Such as lon_W, South Latitude or lon_deg_west.
_DIRECTION_OF_POSITION = re.compile(
    r"^(?:(?:north|south|east|west)[ _]?)?"
    r"(lat|latitude|lon|long|longitude)[ _]?(?:deg(?:rees?)?|°)?[ _]?(?:north|south|east|west|[nsew])?$",
    re.IGNORECASE,
)
# The forms in which a header is compared with a name, the strictest first.
_HEADER_FORMS: tuple[Callable[[str], str], ...] = (
    str,
    name_key,
    lambda header: name_key(split_zone(header)[0]),
    lambda header: name_key(split_units(header)[0]),
    lambda header: name_key(_DIRECTION_OF_POSITION.sub(r"\1", header)),
)


def as_text(cells: pd.Series) -> "pd.Series[str]":
    """Return cells as texts, empty where they are missing."""
    if cells.dtype == object and pd.api.types.infer_dtype(cells, skipna=False) == "string":
        own = cells.to_numpy()
        if all(map(operator.is_, map(str.strip, own), own)):
            return cells  # as a file's cells are, of which a copy would only take memory
    codes, distinct = pd.factorize(cells)
    texts = [cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in distinct]
    texts = [text.strip() for text in texts]
    texts.append("")  # for a missing cell, whose code is −1
    values = np.array(texts, dtype=object)[codes]
    return pd.Series(values, cells.index, name=cells.name, dtype=object)


class DistinctColumns(NamedTuple):
    """A frame with the first column of each header, and the headers that came more than once."""

    cells: pd.DataFrame
    repeated: list[str]


def distinct_columns(frame: pd.DataFrame) -> DistinctColumns:
    """Return a frame whose headers are distinct texts. A column without one is ``column 3``, or so."""
    headers = pd.Index(
        [single_spaced(header) or f"column {number}" for number, header in enumerate(frame.columns, 1)]
    )
    is_repeat = headers.duplicated()
    cells = frame.set_axis(headers, axis=1).loc[:, ~is_repeat]
    return DistinctColumns(cells, repeated=list(headers[is_repeat].unique()))


def repeated_header_error(header: str) -> InputError:
    """Return the error for a column that is needed, and whose header comes twice."""
    return InputError(f"two columns are named '{header}': rename or delete one")


def refuse_repeated(roles: Mapping[str, str], repeated: Collection[str]) -> None:
    """Raise an error if the header of some role comes twice."""
    unclear = [header for header in roles.values() if header in repeated]
    if unclear:
        raise repeated_header_error(unclear[0])


def assign_roles(
    headers: Sequence[str],
    known: Mapping[str, Sequence[str]] = ROLES,
    *,
    given: Mapping[str, str] | None = None,
    may_lack_variables: bool = False,
) -> dict[str, str]:
    """Return the header of each role that a table fills, and of each variable that the user named.

    Args:
        headers: The table's.
        known: By role, its usual headers, the likeliest first. An earlier role has the first choice.
        given: Headers by role or by variable, as in ``TableOptions.columns``. They go before the usual ones.
        may_lack_variables: Whether a variable that is given need not be there, as in one file of many.
    """
    roles = _given_roles(headers, known, given or {}, may_lack_variables)
    if "month" in known:
        roles = _month_and_minute(headers) | roles
    for role, names in known.items():
        if role in roles:
            continue
        header = _likeliest_header(headers, names, taken=roles.values())
        if header is not None:
            roles[role] = header
    if "hour" in roles and "minute" not in roles:
        header = _minutes_after(roles["hour"], headers)
        if header is not None and header not in roles.values():
            roles["minute"] = header
    for group in _GROUPS:
        if not all(role in roles for role in group):
            roles = {role: header for role, header in roles.items() if role not in group}
    return roles


def _matching(headers: Sequence[str], name: str) -> list[str]:
    """Return the headers that match a name, in the first of ``_HEADER_FORMS`` in which any does."""
    spellings = (name, name_key(name))
    for form in _HEADER_FORMS:
        found = [header for header in headers if form(header) in spellings]
        if found:
            return found
    return []


def _given_roles(
    headers: Sequence[str], known: Collection[str], given: Mapping[str, str], may_lack_variables: bool
) -> dict[str, str]:
    """Return the headers that the user named, as the table spells them."""
    roles = {}
    for name, wanted in given.items():
        found = _matching(headers, wanted)
        if found:
            roles[name] = found[0]
            continue
        # A long table names its variables in a column, and not in its header.
        is_long = any(_matching(headers, usual) for usual in ROLES["variable"])
        if name in known or not (is_long or may_lack_variables):
            raise InputError(
                Option("columns", {name: wanted}), f" names no column. {suggest(wanted, headers)}"
            )
    return roles


def _month_and_minute(headers: Sequence[str]) -> dict[str, str]:
    """Return the roles of a pair of headers such as MM and mm: the first is the month."""
    pair = [header for header in headers if name_key(header) == "mm"]
    if len(pair) != 2:
        return {}
    return {"month": pair[0], "minute": pair[1]}


def _likeliest_header(headers: Sequence[str], names: Sequence[str], taken: Collection[str]) -> str | None:
    """Return the free header that is the earliest of some names. Of two, one that says UTC is preferred."""
    for name in names:
        free = [header for header in _matching(headers, name) if header not in taken]
        in_utc = [header for header in free if re.search("utc|gmt", header, re.IGNORECASE)]
        if free:
            return (in_utc or free)[0]
    return None


def _minutes_after(hour: str, headers: Sequence[str]) -> str | None:
    """Return a header such as ``min`` that follows the hour's. Anywhere else it may be a minimum."""
    place = headers.index(hour) + 1
    if place < len(headers) and name_key(headers[place]) in ("min", "mins", "minutes"):
        return headers[place]
    return None
