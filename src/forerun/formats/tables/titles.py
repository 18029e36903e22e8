"""What the lines above a table's header say of its place, its units and its gaps.

They state a *fact* in one of two ways: as a small table, with a row of names above rows of values; or on one
line, as in ``# Latitude: 55.79``.
"""

import re
from collections.abc import Collection
from itertools import takewhile
from typing import NamedTuple

from forerun.formats.names import name_key
from forerun.options import Option
from forerun.units.physical import known_unit, split_units

Titles = list[list[str]]
"""The cells of each row above a header."""

# By role, the names under which a title gives it. SMHI gives the station so.
_PLACE_FACTS = {"station": ("stationsnummer",), "lat": ("latitude", "lat"), "lon": ("longitude", "lon")}
_PLACE_VALUE = re.compile(r"[NSEW]? ?[+-]?\d[\d.°'\" ]*(?i:[NSEW]|north|south|east|west)?")
_NAME_AND_VALUE = re.compile(r"[#/ ]*(?P<name>[^\d:=(]+(?:\(.*?\))?)\s*[:=]\s*(?P<value>\S.*)")
_STATES_MARKER = re.compile(
    r"(missing|no.?data|no.?value|fill.?value|fehlwert)[^\d-]{0,80}(?P<marker>-?99+(\.\d+)?)(?![\d%])",
    re.IGNORECASE,
)
_SPEAKS_OF_UNITS = re.compile(r"\bunits?\b|\btenths?\b|°\s?F|fahrenheit|knots|mph|km/h|inches", re.IGNORECASE)
_SPEAKS_OF_BEGINNING = re.compile(
    r"(hour|period|interval)[ -](beginning|starting)"
    r"|(start|begin\w*) of (the |each )?(averaging )?(hour|period|interval)",
    re.IGNORECASE,
)
_SHOWN_CHARACTERS = 80  # of a title, in a message


class Fact(NamedTuple):
    """What the titles say under one name: one value, or one for each of several locations."""

    name: str
    values: list[str]


def title_facts(titles: Titles) -> dict[str, Fact]:
    """Return the facts by the ``name_key`` of their names without units."""
    facts = []
    for place, cells in enumerate(titles):
        facts += _facts_on_line(cells) or _facts_below(cells, titles[place + 1 :])
    return {name_key(split_units(fact.name)[0]): fact for fact in facts}


def _facts_on_line(cells: list[str]) -> list[Fact]:
    filled = [cell for cell in cells if cell]
    if len(filled) == 2 and not _has_digit(filled[0]) and _has_digit(filled[1]) and ":" not in filled[0][:-1]:
        return [Fact(filled[0].strip("#/ :="), [filled[1]])]
    found = [_NAME_AND_VALUE.fullmatch(cell) for cell in filled]
    if not all(found):  # The separator may have cut one statement in pieces.
        found = [_NAME_AND_VALUE.fullmatch(" ".join(filled))]
    return [Fact(each["name"].strip(), [each["value"]]) for each in found if each]


def _facts_below(names: list[str], below: Titles) -> list[Fact]:
    if len(names) < 2 or not any(names) or _has_digit(names[0] + names[1]):
        return []
    rows = list(takewhile(lambda row: len(row) == len(names) and _has_digit("".join(row)), below))
    if not rows:
        return []
    return [Fact(name, [row[place] for row in rows]) for place, name in enumerate(names)]


def _has_digit(text: str) -> bool:
    return any(letter.isdigit() for letter in text)


def stated_place(facts: dict[str, Fact]) -> dict[str, Fact]:
    """Return by role the station's number, latitude and longitude, as far as the titles give them."""
    place: dict[str, Fact] = {}
    for role, names in _PLACE_FACTS.items():
        for name in names:
            if name in facts and all(map(_PLACE_VALUE.fullmatch, facts[name].values)):
                place.setdefault(role, facts[name])
    return place


def stated_units(facts: dict[str, Fact], header: str) -> str:
    """Return the units of a column that the titles give, as under ``Temperature Units``."""
    fact = facts.get(name_key(header) + "units")
    return fact.values[0] if fact and known_unit(fact.values[0]) else ""


def stated_markers(titles: Titles) -> list[str]:
    """Return the runs of nines that the titles call missing values."""
    found = (_STATES_MARKER.search(text) for text in title_texts(titles).values())
    return [each["marker"] for each in found if each]


def unused_positions(facts: dict[str, Fact], roles: Collection[str]) -> list[str]:
    """Return a note on each title that speaks of a latitude or a longitude which no role has."""
    notes = []
    for role, example in (("lat", "Latitude: -33.5"), ("lon", "Longitude: -70.5")):
        word, short = _PLACE_FACTS[role]
        names = [fact.name for key, fact in facts.items() if word in key or key == short]
        if names and role not in roles:
            notes.append(f"the titles' '{names[0]}' is not understood: write it as in '{example}'")
    return notes


def unused_heights(titles: Titles) -> list[str]:
    """Return a note if the titles give the station's height."""
    facts = title_facts(titles)
    names = [facts[key].name for key in ("elevation", "altitude") if key in facts]
    return [f"the titles' '{name}' is not used: {Option('stations')} gives heights" for name in names[:1]]


def unused_statements(titles: Titles, *, lacks_units: bool, is_shifted: bool) -> list[str]:
    """Return a note on the first title that speaks of units, and on one that speaks of periods' beginnings.

    Args:
        titles: The table's.
        lacks_units: Whether no column has units, so that the titles may be the only place to give them.
        is_shifted: Whether the user has moved the times already.
    """
    advice = {}
    if lacks_units:
        advice[_SPEAKS_OF_UNITS] = f"give the units with {Option('units', {'NAME': 'UNITS'})}"
    if not is_shifted:
        advice[_SPEAKS_OF_BEGINNING] = (
            f"a time is taken for a period's end, unless {Option('shift')} moves it"
        )
    notes = []
    for pattern, remedy in advice.items():
        lines = [(line, text) for line, text in title_texts(titles).items() if pattern.search(text)]
        if lines:
            line, text = lines[0]
            notes.append(f"line {line} ({quoted_line(text)}) is not used: {remedy}")
    return notes


def quoted_line(text: str) -> str:
    """Return the beginning of a line, for a message."""
    return f"'{text[:_SHOWN_CHARACTERS]}'"


def title_texts(titles: Titles) -> dict[int, str]:
    """Return the titles by their lines."""
    return {line: " ".join(cells).strip() for line, cells in enumerate(titles, 1)}
