"""Add to a table what its titles state: the places, the zone, the units and the markers of gaps."""

import re
from dataclasses import replace

import pandas as pd

from forerun.errors import InputError
from forerun.formats.names import name_key
from forerun.formats.tables.cells import Sheet
from forerun.formats.tables.options import TableOptions
from forerun.formats.tables.providers.layout import Column, ProviderLayout
from forerun.formats.tables.roles import assign_roles
from forerun.formats.tables.title_zones import stated_zones, states_standard_time, zones_differ
from forerun.formats.tables.titles import (
    Fact,
    Titles,
    stated_markers,
    stated_place,
    stated_units,
    title_facts,
    unused_positions,
)

# These match the ``name_key`` of a fact that tells one place from another, by the role that would do so.
_TELLS_PLACE = {
    "station": re.compile(
        r"(station|stations|stn|site|location|standort|buoy|city|wmo|icao)(name|id|code|no|number|nummer)?"
    ),
    "lat": re.compile("lat(itude)?"),
    "lon": re.compile("lon(gitude)?"),
}


def add_titles(layout: ProviderLayout, sheet: Sheet, options: TableOptions) -> TableOptions:
    """Add a sheet's titles to its layout, and return the options with any markers that the titles name."""
    facts = title_facts(sheet.titles)
    own_roles = {*assign_roles(list(layout.cells.columns)), *layout.roles, *options.columns}
    place = {role: fact for role, fact in stated_place(facts).items() if role not in own_roles}
    zones = stated_zones(sheet.titles)
    _refuse_other_titles(sheet, own_roles)
    layout.remarks = {line: " ".join(cells).strip() for line, cells in sheet.remarks}
    layout.notes += unused_positions(facts, {*own_roles, *place, *layout.cells.columns})

    for role, fact in place.items():
        header = role if role == "station" else fact.name  # which may say that it is in degrees west
        layout.cells[header] = _of_each_row(fact.values, facts, layout.cells)
        layout.roles[role] = header
    if len(set(zones)) > 1:
        layout.cells["timezone"] = _of_each_row(zones, facts, layout.cells)
    elif zones:
        layout.timezone = zones[0]
    if states_standard_time(sheet.titles):
        layout.standard_time = True

    for header in layout.cells.columns:
        if header not in layout.columns and stated_units(facts, header):
            layout.columns[header] = Column(units=stated_units(facts, header))
    markers = stated_markers(sheet.titles)
    layout.notes += [f"{marker} marks a missing value, as the titles say" for marker in markers]
    return replace(options, missing=[*options.missing, *markers])


def _of_each_row(values: list[str], facts: dict[str, Fact], cells: pd.DataFrame) -> "pd.Series[str]":
    """Return each row's value of a fact. Several locations are told apart by a column such as their ids."""
    if len(set(values)) == 1:
        return pd.Series(values[0], cells.index, object)
    for header in cells.columns:
        names = facts.get(name_key(header))
        if names is not None and len(set(names.values)) == len(values):
            return cells[header].map(dict(zip(names.values, values, strict=True))).fillna("").astype(object)
    raise InputError(
        f"its titles list {len(values)} locations, and no column says of which a row is: give the table and "
        "that list a column such as 'location_id'"
    )


def _refuse_other_titles(sheet: Sheet, own_roles: set[str]) -> None:
    """Refuse files that were joined end to end, if the titles of one state another place or zone."""
    first = _place_facts(sheet.titles, own_roles)
    for line, titles in sheet.later_titles:
        is_elsewhere = not _place_facts(titles, own_roles).items() <= first.items()
        if is_elsewhere or zones_differ(sheet.titles, titles):
            raise InputError(
                f"the titles above line {line} state another place or time zone than the first: save each "
                "table as a file of its own, and give them all"
            )
    for line, cells in sheet.remarks:  # A new title need not be followed by the header again.
        for key, values in _place_facts([cells], own_roles).items():
            if first.setdefault(key, values) != values:
                raise InputError(
                    f"line {line} states another place than an earlier line: save each place's rows as a "
                    "file of its own, and give them all"
                )


def _place_facts(titles: Titles, own_roles: set[str]) -> dict[str, list[str]]:
    """Return what some titles say of the place, where the table's own columns do not say it."""
    if {"lat", "lon"} <= own_roles:
        return {}
    patterns = [pattern for role, pattern in _TELLS_PLACE.items() if role not in own_roles]
    facts = title_facts(titles)
    return {key: fact.values for key, fact in facts.items() if any(each.fullmatch(key) for each in patterns)}
