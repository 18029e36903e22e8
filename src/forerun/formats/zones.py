"""Time zones, as cells, headers and users spell them."""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

# The hours ahead of UTC, for abbreviations with one meaning. Others, such as IST, CST and BST, have several.
_ABBREVIATIONS = {
    "z": 0,
    "utc": 0,
    "gmt": 0,
    "ut": 0,
    "cet": 1,
    "mez": 1,
    "cest": 2,
    "mesz": 2,
    "eet": 2,
    "eest": 3,
    "jst": 9,
    "kst": 9,
    "hkt": 8,
    "sgt": 8,
    "sast": 2,
    "awst": 8,
    "acst": 9.5,
    "acdt": 10.5,
    "aest": 10,
    "aedt": 11,
    "nzst": 12,
    "nzdt": 13,
    "edt": -4,
    "mdt": -6,
    "pdt": -7,
    "akdt": -8,
    "akst": -9,
    "hst": -10,
}
_OFFSET = re.compile(r"(?:utc|gmt)?(?P<sign>[+-])(?P<hours>\d{1,2})(?::?(?P<minutes>\d\d))?(?:utc)?")
LARGEST_OFFSET_HOURS = 14  # that of the Line Islands
ZONE_WORD = r"(?:UTC|GMT) ?[+-] ?\d[\d:]*|[A-Z]{1,3}[SD]T|[CEW]ET|MES?Z"
"""What looks like a zone other than UTC, whether or not it is known: ``UTC+2``, ``PST``, ``LST``."""
_HEADER_WITH_REMARK = re.compile(
    r"(?P<name>.+?)(?:"
    r"\s*[(\[]\s*(?P<bracketed>[^()\[\]]*?)\s*[)\]]"  # anything in brackets
    r"|[ _](?P<suffix>(?:utc|gmt)(?:[+-][\d:]+)?|local|l[sd]?t|[a-z]{1,2}[sde]t|me?s?z)"  # what may be a zone
    r")",
    re.IGNORECASE,
)
# Such as UTC_DATE, local_time, or MST alone above the clock's times.
_ZONE_NAME = re.compile(r"[ECMP][SD]T|UTC|GMT")
_ZONE_BEFORE_NAME = re.compile(
    rf"(?i:utc|gmt|local|lst)(?=[ _]?(?i:date|time|hour))|(?:{_ZONE_NAME.pattern})$"
)


def split_zone(header: str) -> tuple[str, str]:
    """Return the name and the remark of a header such as ``time (UTC)`` or ``time_local``.

    The remark may be empty, and need not be a zone.
    """
    found = _HEADER_WITH_REMARK.fullmatch(header)
    if found is None:
        return header, ""
    return found["name"], found["bracketed"] or found["suffix"] or ""


def is_zone_name(header: str) -> bool:
    """Say whether a header is nothing but a zone, such as ``MST``."""
    return bool(_ZONE_NAME.fullmatch(header))


def zone_in_header(header: str) -> str:
    """Return what a header says of its zone: a remark as in ``time (UTC)``, or a word as in ``LocalTime``."""
    _, remark = split_zone(header)
    found = _ZONE_BEFORE_NAME.match(header)
    return remark or (found[0] if found else "")


def parse_zone(text: str) -> tzinfo | None:
    """Return the zone of ``UTC``, ``+01:00`` or ``Europe/Berlin``, or None if the text is no zone."""
    key = text.lower().replace(" ", "")
    if key in _ABBREVIATIONS:
        return timezone(timedelta(hours=_ABBREVIATIONS[key]))
    found = _OFFSET.fullmatch(key)
    if found and int(found["hours"]) <= LARGEST_OFFSET_HOURS:
        offset = timedelta(hours=int(found["hours"]), minutes=int(found["minutes"] or 0))
        return timezone(-offset if found["sign"] == "-" else offset)
    if "/" not in text:  # The database of zones also has abbreviations, such as EST, that are ambiguous.
        return None
    try:
        return ZoneInfo(text)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None


class StandardTime(tzinfo):
    """A zone without its summer time, as climate records are kept."""

    def __init__(self, zone: tzinfo) -> None:
        self._zone = zone

    def utcoffset(self, time: datetime | None) -> timedelta:
        offset = self._zone.utcoffset(time) or timedelta()
        summer_time = self._zone.dst(time) or timedelta()
        # Ireland's winter is listed as a negative summer time. Its climate records keep the winter's clock.
        return offset - max(summer_time, timedelta())

    def dst(self, time: datetime | None) -> timedelta:
        return timedelta()

    def tzname(self, time: datetime | None) -> str:
        return str(self)

    def __str__(self) -> str:
        return f"{self._zone} without summer time"
