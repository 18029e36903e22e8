"""What the lines above a table's header say of its place and its time zone."""

import re
from itertools import pairwise

from forerun.errors import InputError
from forerun.formats.names import name_key
from forerun.formats.zones import parse_zone
from forerun.options import Option
from forerun.units import HOUR, MINUTE
from forerun.units.physical import split_units

Titles = list[list[str]]
"""The cells of each row above a header."""

# By role, the name under which a title gives it. SMHI gives the station so.
_PLACE_FACTS = {"station": "stationsnummer", "lat": "latitude", "lon": "longitude"}
_SPEAKS_OF_ZONE = re.compile(r"time\s*_?zone|zeitzone|local (standard )?time", re.IGNORECASE)
_UTC_WITHOUT_OFFSET = re.compile(r"(UTC|GMT)(?! ?[+-])")
_SHOWN_CHARACTERS = 80  # of a title, in a message


def stated_place(titles: Titles) -> dict[str, str]:
    """Return by role the station's number, latitude and longitude, as far as the titles give them."""
    facts = _facts(titles)
    texts = {role: facts.get(name, "") for role, name in _PLACE_FACTS.items()}
    return {role: text for role, text in texts.items() if re.fullmatch(r"-?[\d.]+", text)}


def stated_zone(titles: Titles) -> str | None:
    """Return the zone that the titles give under ``timezone``, as a user would spell it.

    If they also give ``utc_offset_seconds``, all the times have that one offset, whatever the season.
    """
    facts = _facts(titles)
    zone = facts.get("timezone", "")
    if parse_zone(zone) is None:
        return None
    offset = facts.get("utcoffsetseconds", "")
    if not re.fullmatch(r"-?\d+", offset):
        return zone
    sign = "-" if offset.startswith("-") else "+"
    hours, seconds = divmod(abs(int(offset)), HOUR)
    return f"{sign}{hours}:{seconds // MINUTE:02}"


def refuse_unknown_zone(titles: Titles) -> None:
    """Refuse a table whose zone is not known, if a title suggests that it is not UTC."""
    remarks = _zone_remarks(titles)
    if remarks:
        line = min(remarks)
        raise InputError(
            f"line {line} speaks of a time zone ('{remarks[line][:_SHOWN_CHARACTERS]}'): give ",
            Option("timezone"),
            ", such as Europe/Berlin or UTC",
        )


def states_standard_time(titles: Titles) -> bool:
    """Say whether a title says that the clock has no summer time."""
    return any("local standard time" in remark.lower() for remark in _zone_remarks(titles).values())


def _zone_remarks(titles: Titles) -> dict[int, str]:
    """Return by line the titles that speak of a time zone other than UTC."""
    remarks = {}
    for line, cells in enumerate(titles, 1):
        text = " ".join(cells).strip()
        if _SPEAKS_OF_ZONE.search(text) and not _UTC_WITHOUT_OFFSET.search(text):
            remarks[line] = text
    return remarks


def _facts(titles: Titles) -> dict[str, str]:
    """Return by ``name_key`` what small tables among the titles say: a row of names above one of values."""
    facts = {}
    for names, values in pairwise(titles):
        are_names = len(names) > 1 and not any(letter.isdigit() for letter in "".join(names))
        if are_names and len(values) == len(names):
            for name, value in zip(names, values, strict=True):
                without_units, _ = split_units(name)
                facts[name_key(without_units)] = value
    return facts
