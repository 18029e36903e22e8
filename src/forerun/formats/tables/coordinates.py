"""The rows of a table that have a time, and what places each: its time, station, position and level."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from forerun.arrays import Array, Mask
from forerun.errors import InputError
from forerun.formats.names import name_key
from forerun.formats.tables.degrees import hemisphere_column, read_degrees
from forerun.formats.tables.kept_columns import kept_columns
from forerun.formats.tables.numbers import NumberFormat, ParsedNumbers, cell_place, decimal_marks
from forerun.formats.tables.options import DEGREE_LIMITS, TableOptions
from forerun.formats.tables.roles import as_text
from forerun.formats.tables.time_columns import RowTimes
from forerun.options import Option
from forerun.units.physical import split_units

# How many distinct cells of each column are searched for the table's decimal mark. More take longer.
_CELLS_SEARCHED_FOR_MARK = 500
_NAMES_VARIABLES = re.compile("type|element|param|var|measure|quantity|sensor", re.IGNORECASE)
# An hour of the day: 6, 06h, 0600 or 06:00:00.
_HOUR_OF_DAY = r"([01]?\d|2[0-4])(:?[0-5]\d)?(:\d\d)?h?"


@dataclass(frozen=True)
class TimedRows:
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


def rows_with_times(
    frame: pd.DataFrame,
    roles: dict[str, str],
    times: RowTimes,
    options: TableOptions,
    carried: Collection[str],
) -> TimedRows:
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
    return TimedRows(
        frame=frame,
        roles=roles,
        times=times.times[has_time] + np.timedelta64(options.shift_seconds(), "s"),
        periods=None if times.periods is None else times.periods[has_time],
        columns=columns,
        number_format=NumberFormat(marks, decimal=options.decimal, missing=options.missing),
    )


def row_coordinates(
    body: TimedRows, carried: Collection[str], options: TableOptions
) -> tuple[pd.DataFrame, list[str]]:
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


def _degrees(body: TimedRows, role: str, options: TableOptions) -> ParsedNumbers:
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


def refuse_lost_hours(body: TimedRows, coordinates: pd.DataFrame) -> None:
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


def refuse_mixed_values(body: TimedRows, coordinates: pd.DataFrame) -> None:
    """Refuse a column ``value`` of several variables, if another column seems to say which each row has."""
    if not any(name_key(split_units(header)[0]) == "value" for header in body.columns):
        return
    for header, cells in body.columns.items():
        if header not in body.roles.values() and _NAMES_VARIABLES.search(header):
            repeats = coordinates.duplicated().sum()
            if 2 * coordinates.assign(variable=cells.to_numpy()).duplicated().sum() < repeats:
                raise InputError(
                    f"it has several values for one time and place. If '{header}' names their variables, "
                    "give ",
                    Option("columns", {"variable": header}),
                )
