"""What a table's titles, comments and footers say of its time zone.

Only a title can give the zone. Any other line that speaks of one is refused or named.
"""

import re
from collections.abc import Mapping

from forerun.errors import InputError
from forerun.formats.names import name_key
from forerun.formats.tables.row_zones import ZONE_HEADER, zone_of_cell
from forerun.formats.tables.titles import Fact, Titles, quoted_line, title_facts, title_texts
from forerun.formats.zones import ZONE_WORD, parse_zone
from forerun.options import Option
from forerun.units import HOUR, MINUTE

Lines = Mapping[int, str]
"""Texts by their lines in a file."""

_SPEAKS_OF_ZONE = re.compile(
    r"(?i:time\s*_?zone|zeitzone|local (standard )?time|ortszeit|(standard|daylight|summer) time)"
    rf"|(?i:\b(times?|timestamps?|hours?|zeit\w*)\b)\D*\b({ZONE_WORD})\b"
)
_SPEAKS_OF_OFFSET = re.compile(
    r"(utc|gmt|tz|zone)[\W_]*(offset|diff|minus|plus)"
    r"|(offset|difference|ahead|behind)[\W_]*(of|from|to)?[\W_]*(utc|gmt)",
    re.IGNORECASE,
)
# These may be of something else than the rows' times, such as the time at which the file was made.
_HINTS_AT_ZONE = re.compile(
    r"(?i:(utc|gmt) ?[+−-] ?\d|\btz\b|(time|clock|hour)s?[\W_]*(offset|shift)|\btimes?\b.*\blocal\b"
    r"|\blocal (standard )?time|(eastern|central|mountain|pacific|atlantic|european|solar|winter) time"
    r"|daylight.saving|sommerzeit|fuseau|heure locale|hora local|zona horaria|^\W*(zone|offset)\W+[+-]?\d)"
    r"|\b(Africa|America|Asia|Atlantic|Australia|Europe|Indian|Pacific|US)/[A-Z]"
    r"|\b([ECMP][SD]T|[BIJKHL]ST|[CE]ES?T|WET|MES?Z|(A[ECWK]|NZ)[SD]T)\b"
)
_UTC_WITHOUT_OFFSET = re.compile(r"\b(UTC|GMT|UT)\b(?! ?[+−-])")


def stated_zones(titles: Titles) -> list[str]:
    """Return the zone of each location as a user would spell it, or nothing if the titles give none."""
    return _zones_and_facts(titles)[0]


def _zones_and_facts(titles: Titles) -> tuple[list[str], list[Fact]]:
    """Return the zone of each location, and the facts that gave them.

    With Open-Meteo's ``utc_offset_seconds``, all the times have that one offset, whatever the season. An
    abbreviation such as CET often stands for a clock with summer time, and so does not count.
    """
    facts = title_facts(titles)
    named = facts.get("timezone")
    offsets = [fact for key, fact in facts.items() if "offset" in key and _as_offsets(fact)]
    if named and facts.get("utcoffsetseconds") in offsets:
        return _as_offsets(facts["utcoffsetseconds"]), [named, facts["utcoffsetseconds"]]
    if named and all(parse_zone(zone) and re.search(r"[/+-]|UTC|GMT", zone) for zone in named.values):
        return named.values, [named]
    # Beside a title that names UTC, an offset may only describe the station.
    if len(offsets) == 1 and not any(map(_names_only_utc, title_texts(titles).values())):
        return _as_offsets(offsets[0]), offsets
    return [], []


def _as_offsets(fact: Fact) -> list[str]:
    """Return the values of a fact such as ``UTC offset: -5`` as ``-05:00``, or nothing if any is unclear."""
    if not ZONE_HEADER.fullmatch(name_key(fact.name)):
        return []
    offsets = []
    for text in fact.values:
        zone = zone_of_cell(text, fact.name)
        offset = zone.utcoffset(None) if zone else None
        if offset is None:
            return []
        seconds = round(offset.total_seconds())
        hours, rest = divmod(abs(seconds), HOUR)
        offsets.append(f"{'-' if seconds < 0 else '+'}{hours:02}:{rest // MINUTE:02}")
    return offsets


def _names_only_utc(text: str) -> bool:
    says_more = _SPEAKS_OF_OFFSET.search(text) or _HINTS_AT_ZONE.search(text)
    return bool(_UTC_WITHOUT_OFFSET.search(text)) and not says_more


def _doubts_utc(text: str) -> bool:
    """Say whether a line speaks of an offset, or of a zone other than UTC."""
    names_other_zone = _SPEAKS_OF_ZONE.search(text) and not _UTC_WITHOUT_OFFSET.search(text)
    return bool(names_other_zone or _SPEAKS_OF_OFFSET.search(text))


def refuse_unknown_zone(lines: Lines) -> None:
    """Refuse a table whose zone is not known, if some line suggests that it is not UTC."""
    doubts = [line for line, text in lines.items() if _doubts_utc(text)]
    if doubts:
        raise InputError(
            f"line {doubts[0]} speaks of a time zone ({quoted_line(lines[doubts[0]])}): give ",
            Option("timezone"),
            ", such as Europe/Berlin or UTC",
        )


def speaks_of_utc(lines: Lines) -> bool:
    """Say whether some line names UTC."""
    return any(map(_UTC_WITHOUT_OFFSET.search, lines.values()))


def states_standard_time(titles: Titles) -> bool:
    """Say whether a title says that the clock has no summer time."""
    doubts = filter(_doubts_utc, title_texts(titles).values())
    return any(re.search("(?i:local standard time)|LST", text) for text in doubts)


def unused_zones(titles: Titles, lines: Lines, *, is_utc: bool) -> list[str]:
    """Return a note on the first of some lines that speaks of a zone, and is not the titles' own statement.

    Where the table is read in UTC, a line that names only UTC agrees with that.
    """
    _, facts = _zones_and_facts(titles)
    # A small table has a fact's name and its values on different lines.
    words = [word for fact in facts for word in (fact.name, *fact.values)]
    title_cells = {" ".join(cells).strip(): cells for cells in titles}
    for line, text in lines.items():
        cells = title_cells.get(text, [])
        is_used = bool(cells) and (any(fact.name in text for fact in facts) or bool(set(words) & set(cells)))
        disagrees = not is_utc and _SPEAKS_OF_ZONE.search(text)
        if not is_used and (_doubts_utc(text) or _HINTS_AT_ZONE.search(text) or disagrees):
            advice = f"if it tells the zone of the times, give {Option('timezone')}"
            return [f"line {line} ({quoted_line(text)}) is not used: {advice}"]
    return []


def zones_differ(first: Titles, later: Titles) -> bool:
    """Say whether a later table's titles give another zone than the first's, or speak of one otherwise."""
    if stated_zones(later):
        return stated_zones(later) != stated_zones(first)
    statements = [_zone_statements(first), _zone_statements(later)]
    return all(statements) and not statements[1] <= statements[0]


def _zone_statements(titles: Titles) -> set[str]:
    texts = title_texts(titles).values()
    statements = {text.lstrip("#/ ").casefold() for text in texts if _doubts_utc(text)}
    if any(_names_only_utc(text) and re.search("(?i)time|zeit", text) for text in texts):
        statements.add("utc")
    return statements
