"""The zone of a table's times, where their own cells state none.

The user's option counts first, then the header of the times, a column of zones, and last the titles
or a provider's layout.
"""

import re
from datetime import timedelta, timezone, tzinfo
from typing import NamedTuple

import pandas as pd

from forerun.arrays import Mask
from forerun.errors import InputError
from forerun.formats.names import name_key
from forerun.formats.tables.numbers import cell_place
from forerun.formats.tables.options import TableOptions
from forerun.formats.tables.roles import as_text
from forerun.formats.tables.times import RowZones
from forerun.formats.zones import (
    LARGEST_OFFSET_HOURS,
    ZONE_WORD,
    StandardTime,
    parse_zone,
    zone_in_header,
)
from forerun.options import Option
from forerun.units import HOUR, MINUTE

# Remarks in a header that tell its format and not its zone, as in ``date (YYYY-MM-DD)``.
_FORMAT_REMARK = re.compile(r"[ymdhstz:/. -]{4,}|iso ?(8601)?|text|date|time|datetime|h", re.IGNORECASE)
_STANDARD_TIME_REMARK = re.compile("lst|.*standard.*")
# The ``name_key`` of a column of zones or offsets, which may end in the units of those.
ZONE_HEADER = re.compile(
    r"(tz|timezone|zeitzone|(utc|gmt|tz|timezone|zone)offset|offset(from|to)?(utc|gmt))"
    r"(cd|code|name|id|abbr|abbreviation)?(?P<units>s|sec|seconds|min|minutes|h|hr|hrs|hours)?"
)
_SECONDS_BY_INITIAL = {"s": 1, "m": MINUTE, "h": HOUR}
_OFFSET_STEP = 15 * MINUTE  # of which every zone's offset is a multiple
_SAMPLED_CELLS = 20
_ZONE_IN_ANY_COLUMN = re.compile(rf"[+-]\d\d:\d\d|[A-Z]\w+/[\w/+-]+|UTC|GMT|{ZONE_WORD}")


class ClockZone(NamedTuple):
    """The zone of a table's times.

    Attributes:
        zone: Of all rows or of each, or None if nothing states it.
        note: What the user is told of it.
        column: The header of the table's column of zones, if it has one.
        doubt: The error to raise if some time needs that column, which cannot be understood.
    """

    zone: tzinfo | RowZones | None
    note: str
    column: str | None = None
    doubt: InputError | None = None


def clock_zone(
    frame: pd.DataFrame, headers: list[str], options: TableOptions, *, standard_time: bool, stated: str | None
) -> ClockZone:
    """Return the zone of the times under some headers. ``standard_time`` says that they have no summer's."""
    column = _zone_column(frame, headers)
    remarks = {header: zone_in_header(header) for header in headers}
    if any(_STANDARD_TIME_REMARK.fullmatch(remark.lower()) for remark in remarks.values()):
        standard_time = True
    remarks = {
        header: text for header, text in remarks.items() if text and not _FORMAT_REMARK.fullmatch(text)
    }
    zone = _given_zone(options.timezone, standard_time)
    if zone is None and remarks:
        zone = parse_zone(next(iter(remarks.values())))
    if zone is None and column is None:
        zone = _given_zone(stated, standard_time)
    if zone is not None:
        instead = f", whatever '{column}' says" if column else ""
        return ClockZone(zone, f"the times are taken to be in {zone}{instead}", column)
    if column is not None:
        return _zones_of_column(as_text(frame[column]), standard_time)
    if standard_time:
        raise InputError(
            "its times are local standard time: give ",
            Option("timezone"),
            ", such as America/Chicago or -06:00",
        )
    if remarks:
        raise InputError(
            f"column '{next(iter(remarks))}' may not be in UTC: give ",
            Option("timezone"),
            ", such as Europe/Berlin or UTC",
        )
    offsets = [header for header in frame.columns if _may_be_offsets(frame[header])]
    if offsets:
        doubt = InputError(
            f"column '{offsets[0]}' may give the time zone: call it 'utc_offset' if so, and else give ",
            Option("timezone", "UTC"),
        )
        return ClockZone(None, "", doubt=doubt)
    return ClockZone(None, "the times state no zone, and are taken as UTC")


def _given_zone(text: str | None, standard_time: bool) -> tzinfo | None:
    if text is None:
        return None
    zone = parse_zone(text)
    if zone is None:
        raise InputError(
            Option("timezone", text),
            " is not known: give UTC, +01:00 or a name such as Europe/Berlin",
        )
    return StandardTime(zone) if standard_time else zone


def _may_be_offsets(cells: pd.Series) -> bool:
    """Say whether a column is called only ``offset``, and begins with whole hours that are not all 0."""
    if not re.fullmatch("offset(h|hours)?", name_key(cells.name)):
        return False
    hours = pd.to_numeric(cells.head(_SAMPLED_CELLS), errors="coerce")
    return bool(hours.isin(range(-LARGEST_OFFSET_HOURS, LARGEST_OFFSET_HOURS + 1)).all() and hours.any())


def zone_headers(frame: pd.DataFrame) -> list[str]:
    """Return the headers that may be those of a column of zones."""
    return [header for header in frame.columns if re.search("tz|zone|offset", header, re.IGNORECASE)]


def _zone_column(frame: pd.DataFrame, time_headers: list[str]) -> str | None:
    """Return the column of zones. An offset is preferred to a name, since it holds as the clocks change.

    A header such as ``zone`` may mean a region. It counts only above cells that look like time zones.
    """
    found = []
    for header in frame.columns.difference(time_headers, sort=False):
        key = name_key(header)
        if ZONE_HEADER.fullmatch(key):
            if (as_text(frame[header]) != "").any():
                found.append(header)
        elif re.search("zone|offset|^tz|tz$", key):
            sample = as_text(frame[header].head(_SAMPLED_CELLS))
            if all(map(_ZONE_IN_ANY_COLUMN.fullmatch, sample)):
                found.append(header)
    return min(found, key=lambda header: "offset" not in header.lower(), default=None)


def _zones_of_column(cells: "pd.Series[str]", standard_time: bool) -> ClockZone:
    """Return each row's zone. An empty cell has the column's zone, if it names only one."""
    header = str(cells.name)
    codes, texts = pd.factorize(cells)
    stated = [text for text in texts if text]
    zones = [zone_of_cell(text or (stated[0] if len(stated) == 1 else ""), header) for text in texts]
    unknown = [number for number, zone in enumerate(zones) if zone is None and texts[number]]
    if not unknown and None in zones:
        # Totals and footnotes have no zone, and no time either.
        unknown = [zones.index(None)] if _is_among_values(codes == zones.index(None)) else []
    if unknown:
        place = cell_place(cells, codes == unknown[0], header)
        doubt = InputError(
            f"{place}: the time zone '{texts[unknown[0]]}' is unknown or has several meanings. Write it as "
            "an offset such as -06:00 or, if all rows have one zone, give ",
            Option("timezone"),
            ", such as America/Chicago",
        )
        return ClockZone(None, "", header, doubt)
    if standard_time:
        zones = [zone and StandardTime(zone) for zone in zones]
    return ClockZone(RowZones(codes, zones), f"the times are in the zone that '{header}' gives", header)


def _is_among_values(is_empty: Mask) -> bool:
    """Say whether an empty cell has a filled one below it."""
    return not is_empty[is_empty.argmax() :].all()


def zone_of_cell(text: str, header: str) -> tzinfo | None:
    """Return the zone of a name, or of an offset: ``+01:00``, or a number of hours, minutes or seconds."""
    named = ZONE_HEADER.fullmatch(name_key(header))
    units = named["units"] if named else None
    is_number = re.fullmatch(r"[+-]?\d+([.,]\d+)?", text)
    if not is_number or (units is None and re.fullmatch(r"[+-][01]\d[034][05]", text)):
        return parse_zone(text)
    number = float(text.replace(",", "."))
    # Without units, a large number may be minutes, whose sign JavaScript turns round. Those are refused.
    unstated = HOUR if abs(number) <= LARGEST_OFFSET_HOURS else 1
    seconds = number * (_SECONDS_BY_INITIAL[units[0]] if units else unstated)
    if abs(seconds) > LARGEST_OFFSET_HOURS * HOUR or seconds % _OFFSET_STEP:
        return None
    return timezone(timedelta(seconds=seconds))
