"""From a frame of observations to an ``ObservationTable``, which has a row for each value.

A wide frame has a column for each variable. A long one has the columns ``variable`` and ``value``.
"""

from datetime import UTC

import numpy as np
import pandas as pd

from forerun.formats.tables.cells import Sheet
from forerun.formats.tables.coordinates import (
    refuse_lost_hours,
    refuse_mixed_values,
    row_coordinates,
    rows_with_times,
)
from forerun.formats.tables.flags import find_flags
from forerun.formats.tables.kept_columns import KEPT, with_variable_column
from forerun.formats.tables.options import ROLES, TableOptions
from forerun.formats.tables.providers import recognize
from forerun.formats.tables.providers.layout import Column, ProviderLayout
from forerun.formats.tables.roles import assign_roles, distinct_columns, refuse_repeated
from forerun.formats.tables.spans import times_and_periods
from forerun.formats.tables.stated import add_titles
from forerun.formats.tables.table import ObservationTable, Reading
from forerun.formats.tables.time_columns import RowTimes
from forerun.formats.tables.title_zones import refuse_unknown_zone, speaks_of_utc, unused_zones
from forerun.formats.tables.titles import title_texts, unused_heights, unused_statements
from forerun.formats.tables.unused import unused_columns
from forerun.formats.tables.values import read_values
from forerun.formats.tables.variables import find_variables
from forerun.units.physical import split_units

Carried = dict[str, list[str]]
"""By role, the usual headers of further columns of numbers that describe each row, such as a level.
``kept_columns`` has the keys that keep other columns as they are."""


def tidy_sheet(
    sheet: Sheet,
    options: TableOptions,
    carried: Carried | None = None,
    *,
    among_many: bool = False,
    of_forecasts: bool = False,
) -> ObservationTable:
    """Return the tidy table of a file, with what its titles and its provider's layout say.

    ``among_many`` lets the options name variables that this file lacks. With ``of_forecasts``, a layout moves
    no column's times, since it would not know the other members' columns.
    """
    cells, repeated = distinct_columns(sheet.cells)
    layout = recognize(cells, sheet.titles, options)
    if of_forecasts:
        layout.columns = {header: Column(each.meaning, each.units) for header, each in layout.columns.items()}
    options = add_titles(layout, sheet, options)
    if not of_forecasts and options.stations is None:
        layout.notes += unused_heights(sheet.titles)

    table = _tidy(layout, options, carried or {}, repeated=repeated, among_many=among_many)
    notes = list(sheet.notes)
    if layout.provider:
        notes.append(f"it has the layout of {layout.provider}")
    return table.with_reading(notes=[*notes, *layout.notes, *table.reading.notes])


def tidy(
    frame: pd.DataFrame, options: TableOptions, carried: Carried | None = None, *, among_many: bool = False
) -> ObservationTable:
    """Return the tidy table of a frame. ``among_many`` lets the options name variables that it lacks."""
    cells, repeated = distinct_columns(frame)
    return _tidy(ProviderLayout(cells), options, carried or {}, repeated=repeated, among_many=among_many)


def _tidy(
    layout: ProviderLayout, options: TableOptions, carried: Carried, *, repeated: list[str], among_many: bool
) -> ObservationTable:
    """Return the tidy table of some cells. ``repeated`` has the headers that came more than once."""
    known = ROLES | carried
    given = {**layout.roles, **options.columns}
    layout.cells = with_variable_column(layout.cells, carried, given)
    roles = assign_roles(list(layout.cells.columns), known, given=given, may_lack_variables=among_many)
    refuse_repeated(roles, repeated)
    times = times_and_periods(layout, roles, options)
    zone_notes = _zone_notes(times, layout, options)

    body = rows_with_times(layout.cells, roles, times, options, carried)
    coordinates, coordinate_notes = row_coordinates(body, carried, options)
    if "variable" not in roles:
        refuse_mixed_values(body, coordinates)
    if times.are_dates:
        refuse_lost_hours(body, coordinates)
    variables = find_variables(
        body.columns,
        roles,
        known_roles=known,
        stated_variables=body.texts_of("variable"),
        stated_units=body.texts_of("units"),
        stated_periods=body.periods,
        descriptions=layout.columns,
        options=options,
        among_many=among_many,
    )
    free = {header: cells for header, cells in body.columns.items() if header not in roles.values()}
    flags = find_flags(free, [each.header for each in variables], understood=layout.understood)
    unkept = {header: cells for header, cells in free.items() if KEPT + header not in coordinates}
    values = read_values(variables, coordinates, body.number_format, repeated, flags)

    column_note = _column_note(times.headers, roles)
    notes = [*times.notes, *zone_notes, *coordinate_notes, column_note, *values.notes]
    if not layout.provider:
        notes += unused_columns(unkept, is_long="variable" in roles)
        lacks_units = not any(np.any(each.units != "") for each in variables)
        notes += unused_statements(layout.titles, lacks_units=lacks_units, is_shifted=bool(options.shift))
    if options.shift:
        notes.append(f"{options.shift} is added to every time")
    reading = Reading(
        notes=notes,
        column_notes=[column_note],
        time_columns=times.headers,
        dates=times.are_dates and not options.shift,
        shift=options.shift_seconds(),
        rows_without_time=int(np.isnat(times.times).sum()) - times.bad_rows,
        rows_with_bad_time=times.bad_rows,
        unreadable=values.unreadable,
        faults=values.faults,
        meanings={each.name: each.meaning for each in variables if each.meaning is not None},
        renamed={each.name: each.header for each in variables if each.name != each.header},
        carried={role: split_units(roles[role])[1] for role in carried if role in roles},
        named=sorted({key for each in variables for key in each.keys}),
    )
    return ObservationTable(values.rows, reading)


def _zone_notes(times: RowTimes, layout: ProviderLayout, options: TableOptions) -> list[str]:
    """Return the notes on the zone of times that state none. A title or a comment may cast doubt on it."""
    if times.zone is None:
        return []
    is_described_by_comments = layout.provider and times.zone.column  # as the USGS's column of zones is
    if options.timezone or is_described_by_comments:
        return [times.zone.note]
    lines = title_texts(layout.titles) | layout.remarks
    unused = unused_zones(layout.titles, lines, is_utc=times.zone.zone in (None, UTC))
    if times.zone.zone is None:
        refuse_unknown_zone(lines)
        if unused or speaks_of_utc(lines):
            return ["the times are taken to be in UTC", *unused]
    return [times.zone.note, *unused]


def _column_note(time_headers: list[str], roles: dict[str, str]) -> str:
    """Return the note that says which columns gave the time, the station and the position."""
    clauses = ["the time is " + " and ".join(map(repr, time_headers))]
    clauses += [f"the {role} is '{roles[role]}'" for role in ("station", "lat", "lon") if role in roles]
    return ", ".join(clauses)
