"""An ensemble at points, as a table: with a column a member, or with a column that names the member."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Array
from forerun.axis_names import INIT, LEAD, MEMBER
from forerun.errors import InputError
from forerun.formats.files import limits
from forerun.formats.files.addresses import Source
from forerun.formats.names import name_key
from forerun.formats.tables.cells import Sheet, first_rows, read_sheet
from forerun.formats.tables.header_row import table_with_times
from forerun.formats.tables.numbers import NumberFormat, decimal_marks
from forerun.formats.tables.options import TableOptions, axis_headers
from forerun.formats.tables.roles import assign_roles, distinct_columns
from forerun.formats.tables.table import ObservationTable
from forerun.formats.tables.tidy import tidy_sheet
from forerun.formats.tables.time_columns import row_times
from forerun.progress import note
from forerun.units import parse_duration
from forerun.units.physical import split_units

FORECAST_ROLES = {
    "member": axis_headers(
        MEMBER,
        first="member ensemblemember realization mbr ens",
        # In a table of observations these may mean a station of a network, and the observed outcome. Such a
        # table must not be taken for forecasts.
        without="memberid realisation",
    ),
    "init": axis_headers(
        INIT,
        first="init inittime start run reftime basetime issuetime forecastreferencetime",
        # The first two may be a table's valid time, and the last the seconds that a run took.
        without="referencetime analysistime runtime",
    ),
    "lead": axis_headers(
        LEAD,
        first="leadhours lead leadtime step forecasthour forecastperiod",
        # A table's leads are read as hours. But a horizon may count days or steps, and pandas writes a
        # timedelta as '0 days 06:00:00'.
        without="horizon predictiontimedelta",
    ),
}
"""The usual headers of the columns that only a table of forecasts has."""

# A header such as t2m_member01 or m3.
_MEMBER_HEADER = re.compile(
    r"(?P<variable>.*?)[ _.-]*(?<![a-z\d])(?:member|mem|mbr|ens|realization|m)[ _.-]?(?P<member>\d+)",
    re.IGNORECASE,
)
_CONTROL = 0
# In a table of observations these may tell a report's own period, and so alone they show no forecast.
_AMBIGUOUS = {"start", "step"}
# About 10 km. Within one forecast, a station's positions differ less.
_FIXED_DEGREES = 0.1
_AXES = ["init", "lead", "member", "station"]


def has_members(path: Source) -> bool:
    """Say whether a table's header speaks of members."""
    return any(map(_names_members, first_rows(path)))


def holds_forecast_table(path: Source) -> bool:
    """Say whether a table's header speaks of members or, for a single forecast, of a start and a lead."""
    return any(_names_members(row) or len(_time_axes(row)) == 2 for row in first_rows(path))


def _time_axes(row: list[str]) -> list[str]:
    """Return those of ``init`` and ``lead`` that a row has a header of."""
    keys = {name_key(split_units(cell.strip('" '))[0]) for cell in row}
    if not keys.intersection(FORECAST_ROLES["init"] + FORECAST_ROLES["lead"]) - _AMBIGUOUS:
        return []
    return [axis for axis in ("init", "lead") if keys.intersection(FORECAST_ROLES[axis])]


def _names_members(row: list[str]) -> bool:
    """Say whether a row has a header such as ``member``, or those of members' columns."""
    names = [split_units(cell.strip('" '))[0] for cell in row]
    if any(name_key(name) in FORECAST_ROLES["member"] for name in names):
        return True
    numbered = [name for name in names if _MEMBER_HEADER.fullmatch(name)]
    # One header such as m2 may be anything, unless it has the whole word.
    return len(numbered) > 1 or any("member" in name.lower() for name in numbered)


def read_ensemble_table(path: Source, options: TableOptions | None) -> xr.Dataset:
    """Return a table's forecasts.

    The options are meant for the observations. Those that tell how cells are spelled are tried here too,
    but only if the table cannot be read without them.
    """
    if not has_members(path) and not any(map(_time_axes, first_rows(path))):
        raise InputError(
            "it is not GRIB, NetCDF or Zarr, nor a table with a column 'member', 'init' or 'lead', or "
            "columns such as t2m_member01. It may be damaged. If it holds observations, give the forecasts "
            "first and the observations second"
        )
    try:
        return _read(path, TableOptions())
    except InputError:
        if options is None:
            raise
    spelling = TableOptions(
        time_format=options.time_format,
        timezone=options.timezone,
        decimal=options.decimal,
        missing=options.missing,
        encoding=options.encoding,
        sheet=options.sheet,
    )
    return _read(path, spelling)


def _read(path: Source, options: TableOptions) -> xr.Dataset:
    """Read a table as one of observations whose rows also carry a member, a start and a lead."""
    kind = table_with_times(options, further_keys=FORECAST_ROLES["init"])
    numbered = _with_axes_as_numbers(read_sheet(path, options, kind, lenient=False), options)
    table = tidy_sheet(numbered.sheet, options, carried={axis: [axis] for axis in numbered.axes})
    lines = list(table.reading.notes)
    for faults in table.reading.faults.values():
        lines += faults
    for line in dict.fromkeys(lines):
        note(f"{path}: {line}.")
    if has_members(path):
        rows = _with_members(table, numbered.members)
    else:
        variables = {header: split_units(header)[0] for header in table.rows["variable"].unique()}
        rows = table.rows.assign(member=_CONTROL, variable=table.rows["variable"].map(variables))
    if rows.empty:
        raise InputError("it has no column of members: name them as in t2m_member01")
    rows = _with_start_and_lead(rows)
    _refuse_tracks(rows)
    return _as_dataset(rows)


def _refuse_tracks(rows: pd.DataFrame) -> None:
    """Refuse a table whose positions are themselves forecast, as a cyclone's are.

    A named station then moves within one forecast. Without names, each position has only a member or two.
    """
    placed = rows.dropna(subset=["lat", "lon"])
    if (placed["station"] != "").any():
        first = placed.groupby(["station", "init"])[["lat", "lon"]].transform("first")
        shortest_way = (placed[["lat", "lon"]] - first + 180) % 360 - 180
        moving = placed["station"][
            (shortest_way.abs() > _FIXED_DEGREES).any(axis=1) & (placed["station"] != "")
        ]
        problem = f"'{moving.iloc[0]}' moves within one forecast" if len(moving) else ""
    else:
        members_a_place = placed.groupby(["lat", "lon"])["member"].nunique().mean()
        problem = "its members differ in position" if members_a_place < placed["member"].nunique() / 2 else ""
    if problem:
        raise InputError(
            f"{problem}. Tracks, such as a cyclone's, are not supported: give forecasts at fixed places, "
            "or leave out the columns of the position"
        )


class _NumberedSheet(NamedTuple):
    """A table whose forecast axes are columns of whole numbers, which ``tidy_sheet`` can carry.

    Attributes:
        sheet: Its ``lead`` is in seconds, its ``init`` in seconds since 1970, and its ``member`` is a place
            among ``members``.
        axes: Those of the three that it has.
        members: The members' labels, or None if no column names them.
    """

    sheet: Sheet
    axes: list[str]
    members: "pd.Index[Any] | None"


def _with_axes_as_numbers(sheet: Sheet, options: TableOptions) -> _NumberedSheet:
    """Return a table with its member, start and lead as whole numbers, under those axes' own names."""
    cells = distinct_columns(sheet.cells).cells
    roles = assign_roles(list(cells.columns), FORECAST_ROLES)
    numbers: dict[str, np.ndarray] = {}
    notes = list(sheet.notes)
    members = None
    if "member" in roles:
        numbers["member"], members = pd.factorize(cells[roles["member"]])
        if members.str.fullmatch(r"\d+").all():
            members = members.astype(int)
    if "lead" in roles:
        numbers["lead"] = _lead_seconds(cells[roles["lead"]], options)
    if "init" in roles:
        starts = row_times(cells[[roles["init"]]], {"time": roles["init"]}, options)
        numbers["init"] = np.where(np.isnat(starts.times), np.nan, starts.times.astype(np.int64))
        notes += starts.notes

    rest = cells.drop(columns=list(roles.values()))
    if "init" in roles and "lead" in roles:
        # Then the valid time is not needed. A tidy row must have some time, and is given its start.
        other_roles = assign_roles(list(rest.columns))
        rest = rest.drop(columns=[other_roles[role] for role in ("time", "date") if role in other_roles])
        rest["time"] = cells[roles["init"]]
    for axis, values in numbers.items():
        rest[axis] = pd.Series(values, cells.index).map("{:.0f}".format).astype(object)
    return _NumberedSheet(Sheet(rest, sheet.titles, notes), list(numbers), members)


def _lead_seconds(cells: pd.Series, options: TableOptions) -> Array:
    """Return the leads in a column, which are in hours unless its header has other units."""
    _, units = split_units(str(cells.name))
    texts = cells.str.removesuffix("h")
    leads = NumberFormat(decimal_marks(texts), decimal=options.decimal).parse(texts)
    return leads * parse_duration(f"1{units or 'h'}")


class _MemberColumn(NamedTuple):
    """What a header says: its variable without units, and its member's number if it has one."""

    variable: str
    member: int | None

    @classmethod
    def of(cls, header: str) -> "_MemberColumn":
        name, _ = split_units(header)
        found = _MEMBER_HEADER.fullmatch(name)
        if found is None:
            return cls(name, member=None)
        return cls(found["variable"] or "value", int(found["member"]))


def _with_members(table: ObservationTable, members: "pd.Index[Any] | None") -> pd.DataFrame:
    """Return a table's rows, each with its ``member`` and with a ``variable`` that names no member."""
    for header, reason in table.reading.unreadable.items():
        if _MemberColumn.of(header).member is not None:
            raise InputError(reason)
    rows = table.rows
    columns = {header: _MemberColumn.of(header) for header in rows["variable"].unique()}
    variables = {header: column.variable for header, column in columns.items()}
    if members is not None:
        rows = rows.assign(member=members.take(rows["member"].to_numpy(int)))
    else:
        # Beside its variable's members, a column without a number is the control. Any other is dropped.
        with_members = [column.variable for column in columns.values() if column.member is not None]
        rows = rows[rows["variable"].map(variables).isin(with_members)]
        numbers = {header: column.member or _CONTROL for header, column in columns.items()}
        rows = rows.assign(member=rows["variable"].map(numbers))
    return rows.assign(variable=rows["variable"].map(variables))


def _with_start_and_lead(rows: pd.DataFrame) -> pd.DataFrame:
    """Return rows with ``init`` as a time and ``lead`` as a duration. ``time`` gives what is absent."""
    if any(axis in rows and rows[axis].isna().any() for axis in ("init", "lead")):
        raise InputError("a row lacks its start or its lead: fill it in, or delete the row")
    lead = pd.to_timedelta(rows["lead"], unit="s") if "lead" in rows else None
    if "init" in rows:
        init = pd.to_datetime(rows["init"], unit="s")
    elif lead is not None:
        init = rows["time"] - lead
    else:
        first_time = rows["time"].min()
        note(f"The forecasts state no start: their first time, {first_time:%Y-%m-%dT%H:%M}, is taken.")
        init = pd.Series(first_time, rows.index)
    if lead is None:
        lead = rows["time"] - init
    return rows.assign(init=init, lead=lead)


def _as_dataset(rows: pd.DataFrame) -> xr.Dataset:
    """Return tidy rows on the axes of a forecast. One place without a name gets no axis."""
    is_unnamed = (rows["station"] == "").all()
    if is_unnamed:
        rows = rows.assign(station=rows["lat"].map("{:g}".format) + " " + rows["lon"].map("{:g}".format))
    keys = [*_AXES, "variable"]
    if rows.duplicated(keys).any():
        raise InputError("a member has two values for one time and place: add a column 'init' or 'station'")
    limits.TABLE_VALUES.check({key: rows[key].nunique() for key in keys})
    dataset = xr.DataArray.from_series(rows.set_index(keys)["value"]).to_dataset("variable")

    units_by_variable = rows[rows["units"] != ""].groupby("variable")["units"].unique()
    for name, units in units_by_variable.items():
        if len(units) > 1:
            raise InputError(f"the members of {name} are in {' and '.join(units)}: convert them to one")
        dataset[name].attrs["units"] = units[0]

    positions = rows.groupby("station")[["lat", "lon"]].first().loc[dataset["station"].to_numpy()]
    if positions.notna().any(axis=None):
        dataset = dataset.assign_coords({axis: ("station", positions[axis].to_numpy()) for axis in positions})
    if is_unnamed and dataset.sizes["station"] == 1:
        return dataset.squeeze("station").drop_vars("station")
    return dataset
