"""From a frame of observations to an ``ObservationTable``, which has a row for each value.

A wide frame has a column for each variable. A long one has the columns ``variable`` and ``value``.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from forerun.arrays import Array, Mask
from forerun.errors import InputError
from forerun.formats.names import name_key
from forerun.formats.tables.cells import Sheet
from forerun.formats.tables.degrees import hemisphere_column, read_degrees
from forerun.formats.tables.flags import find_flags
from forerun.formats.tables.kept_columns import KEPT, kept_columns, with_variable_column
from forerun.formats.tables.numbers import NumberFormat, ParsedNumbers, cell_place, decimal_marks
from forerun.formats.tables.options import DEGREE_LIMITS, ROLES, TableOptions
from forerun.formats.tables.providers import recognize
from forerun.formats.tables.providers.layout import Column, ProviderLayout
from forerun.formats.tables.roles import as_text, assign_roles, distinct_columns, refuse_repeated
from forerun.formats.tables.spans import times_and_periods
from forerun.formats.tables.stated import add_titles
from forerun.formats.tables.table import ObservationTable, Reading
from forerun.formats.tables.time_columns import RowTimes
from forerun.formats.tables.titles import (
    Titles,
    refuse_unknown_zone,
    speaks_of_utc,
    unused_heights,
    unused_statements,
)
from forerun.formats.tables.unused import unused_columns
from forerun.formats.tables.values import read_values
from forerun.formats.tables.variables import find_variables
from forerun.options import Option
from forerun.units.physical import split_units

Carried = dict[str, list[str]]
"""By role, the usual headers of further columns of numbers that describe each row, such as a level.
``kept_columns`` has the keys that keep other columns as they are."""

# How many distinct cells of each column are searched for the table's decimal mark. More take longer.
_CELLS_SEARCHED_FOR_MARK = 500
_NAMES_VARIABLES = re.compile("type|element|param|var|measure|quantity|sensor", re.IGNORECASE)
# An hour of the day: 6, 06h, 0600 or 06:00:00.
_HOUR_OF_DAY = r"([01]?\d|2[0-4])(:?[0-5]\d)?(:\d\d)?h?"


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
    zone_notes = _zone_notes(times, layout.titles)

    body = _timed_rows(layout.cells, roles, times, options, carried)
    coordinates, coordinate_notes = _coordinates(body, carried, options)
    if times.are_dates:
        _refuse_lost_hours(body, coordinates)
    if "variable" not in roles:
        _refuse_mixed_values(body, coordinates)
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
        rows_without_time=int(np.isnat(times.times).sum()) - times.bad_rows,
        rows_with_bad_time=times.bad_rows,
        unreadable=values.unreadable,
        faults=values.faults,
        meanings={each.name: each.meaning for each in variables if each.meaning is not None},
        carried={role: split_units(roles[role])[1] for role in carried if role in roles},
        named=sorted({key for each in variables for key in each.keys}),
    )
    return ObservationTable(values.rows, reading)


def _zone_notes(times: RowTimes, titles: Titles) -> list[str]:
    """Return the note on the zone of times that state none. A title may cast doubt on UTC."""
    if times.zone is None:
        return []
    if times.zone.zone is None:
        refuse_unknown_zone(titles)
        if speaks_of_utc(titles):
            return ["the times are taken to be in UTC"]
    return [times.zone.note]


@dataclass(frozen=True)
class _TimedRows:
    """The rows of a table that have a time. The others are totals and footnotes, whose cells are not read.

    Attributes:
        frame: Their cells.
        roles: The headers by role.
        times: Their times in UTC, with the user's shift.
        periods: The hours that they cover, if the table states them.
        columns: By header, the columns other than the time's and the station's, as numbers or as texts.
        number_format: How those write their numbers.
    """

    frame: pd.DataFrame
    roles: dict[str, str]
    times: np.ndarray
    periods: Array | None
    columns: dict[str, pd.Series]
    number_format: NumberFormat

    def texts_of(self, role: str) -> np.ndarray | None:
        """Return the texts in a role's column, or None if the table has no such column."""
        if role not in self.roles:
            return None
        header = self.roles[role]
        texts = self.columns.get(header)
        return (
            texts if texts is not None and texts.dtype == object else as_text(self.frame[header])
        ).to_numpy()

    def numbers_of(self, role: str) -> ParsedNumbers:
        return self.number_format.parse_leniently(self.columns[self.roles[role]])


def _timed_rows(
    frame: pd.DataFrame, roles: dict[str, str], times: RowTimes, options: TableOptions, carried: Carried
) -> _TimedRows:
    """Return the rows that have a time, and find how their other columns write numbers."""
    has_time: Mask = ~np.isnat(times.times)
    if not has_time.any():
        raise InputError(
            f"column '{times.headers[0]}' holds no time: name the right one with ",
            Option("columns", {"time": "HEADER"}),
        )
    if not has_time.all():
        frame = frame[has_time]

    taken = [*times.headers, roles.get("station")]
    if times.zone is not None and times.zone.column not in roles.values():
        taken.append(times.zone.column)
    for role in ("lat", "lon", "value", *carried):
        if role in roles and roles[role] in taken:
            raise InputError(
                f"'{roles[role]}' cannot be the {role} and the time or station: give ",
                Option("columns", {"time": "HEADER"}),
            )
    columns = {}
    marks: set[str] = set()
    for header in frame.columns:
        if header in taken:
            continue
        cells = frame[header]
        if not pd.api.types.is_numeric_dtype(cells):
            cells = as_text(cells)
            marks |= decimal_marks(cells.unique()[:_CELLS_SEARCHED_FOR_MARK])
        columns[header] = cells
    return _TimedRows(
        frame=frame,
        roles=roles,
        times=times.times[has_time] + np.timedelta64(options.shift_seconds(), "s"),
        periods=None if times.periods is None else times.periods[has_time],
        columns=columns,
        number_format=NumberFormat(marks, decimal=options.decimal, missing=options.missing),
    )


def _coordinates(body: _TimedRows, carried: Carried, options: TableOptions) -> tuple[pd.DataFrame, list[str]]:
    """Return each row's time, station, position and carried columns, and notes on the cells left out."""
    coordinates = pd.DataFrame({"time": body.times, "station": "", "lat": np.nan, "lon": np.nan})
    stations = body.texts_of("station")
    if stations is not None:
        coordinates["station"] = stations
    notes = []
    for role in ("lat", "lon", *carried):
        if role in body.roles:
            parsed = _degrees(body, role, options) if role in DEGREE_LIMITS else body.numbers_of(role)
            coordinates[role] = parsed.values
            notes += parsed.notes
    return coordinates.assign(**kept_columns(body.frame, body.roles, carried, body.number_format)), notes


def _degrees(body: _TimedRows, role: str, options: TableOptions) -> ParsedNumbers:
    """Return the rows' ``lat`` or ``lon``. Those out of range are left out, unless they are a majority."""
    hemisphere = hemisphere_column(body.frame, role, taken=body.roles.values())
    degrees, notes = read_degrees(
        body.columns[body.roles[role]],
        role,
        body.number_format,
        lenient=True,
        hemispheres=None if hemisphere is None else body.frame[hemisphere],
        units=options.units.get(role),
    )
    limit = DEGREE_LIMITS[role]
    is_beyond = np.abs(degrees) > limit
    if not is_beyond.any():
        return ParsedNumbers(degrees, notes)
    place = cell_place(body.frame, is_beyond, body.roles[role])
    problem = f"{place}: {degrees[is_beyond][0]:g} is not within ±{limit}"
    if 2 * is_beyond.sum() > np.isfinite(degrees).sum():
        raise InputError(f"{problem}: give decimal degrees")
    left_out = f"left out {is_beyond.sum()} positions, the first at {problem}"
    return ParsedNumbers(np.where(is_beyond, np.nan, degrees), [*notes, left_out])


def _refuse_lost_hours(body: _TimedRows, coordinates: pd.DataFrame) -> None:
    """Refuse a table whose dates mostly repeat, if a column of what could be hours tells the rows apart."""
    variables = body.texts_of("variable")
    keys = coordinates if variables is None else coordinates.assign(variable=variables)
    if 2 * keys.duplicated().sum() < len(keys):
        return
    for header in body.columns:
        if header in body.roles.values():
            continue
        texts = as_text(body.frame[header])
        could_be_hours = texts.str.fullmatch(_HOUR_OF_DAY).all()
        if could_be_hours and not keys.assign(clock=texts.to_numpy()).duplicated().any():
            raise InputError(
                f"its dates repeat, and have no time of day. If '{header}' is that, give ",
                Option("columns", {"hour": header}),
            )


def _refuse_mixed_values(body: _TimedRows, coordinates: pd.DataFrame) -> None:
    """Refuse a column ``value`` of several variables, if another column seems to say which each row has."""
    if not any(name_key(split_units(header)[0]) == "value" for header in body.columns):
        return
    for header, cells in body.columns.items():
        if header not in body.roles.values() and _NAMES_VARIABLES.search(header):
            repeats = coordinates.duplicated().sum()
            if 2 * coordinates.assign(variable=cells.to_numpy()).duplicated().sum() < repeats:
                raise InputError(
                    f"it has several values for one time and place. If '{header}' names their variables, give ",
                    Option("columns", {"variable": header}),
                )


def _column_note(time_headers: list[str], roles: dict[str, str]) -> str:
    """Return the note that says which columns gave the time, the station and the position."""
    clauses = ["the time is " + " and ".join(map(repr, time_headers))]
    clauses += [f"the {role} is '{roles[role]}'" for role in ("station", "lat", "lon") if role in roles]
    return ", ".join(clauses)
