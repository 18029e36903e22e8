"""An ensemble at points, as a table: with a column a member, or with a column that names the member."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from forerun.errors import InputError
from forerun.formats.files import limits
from forerun.formats.files.addresses import Source
from forerun.formats.gridded.periods import LeadPeriod, Periods
from forerun.formats.tables.cells import read_sheet
from forerun.formats.tables.codes import RAIN, lone_markers
from forerun.formats.tables.forecast_axes import (
    FORECAST_ROLES,
    has_members,
    has_start_or_lead,
    with_axes_as_numbers,
    with_start_and_lead,
)
from forerun.formats.tables.header_row import table_with_times
from forerun.formats.tables.members import as_single_member, with_members
from forerun.formats.tables.open_meteo import period_attributes
from forerun.formats.tables.options import TableOptions
from forerun.formats.tables.tidy import tidy_sheet
from forerun.formats.tables.titles import title_facts
from forerun.progress import note

# What a variable's name may say of it, in the words of CF's cell methods.
_STATISTICS = {
    "maximum": r"(?<![a-z])t?max(imum)?(?![a-z])",
    "minimum": r"(?<![a-z\d])t?min(imum)?(?![a-z])",
    "mean": r"(?<![a-z])(mean(?!.?sea)|t?avg|tmean|average)(?![a-z])",
    "sum": r"(?<![a-z])sum$|sunshine.duration",
}
_HOUR = np.timedelta64(1, "h")
_DAY_HOURS = 24
# By the option that would settle a matter for observations, what settles it in a table of forecasts.
_REMEDIES = {
    "columns": "call its columns time (with the hour), init, lead, member, station, lat and lon",
    "time_format": "write times as 2024-01-31 18:00",
    "timezone": "write each time with its offset, as in 2024-01-31T18:00+01:00",
    "decimal": "write numbers with a decimal point, and no mark between thousands",
    "missing": "leave the cell of a missing value empty",
    "encoding": "save it as UTF-8",
    "sheet": "save the forecasts' sheet as a file of its own",
}
_WORDS_BEFORE_OPTION = re.compile(r"(?:[:;]|\. ) ?[^:;.]*$|\. Write .*")
# About 10 km. Within one forecast, a station's positions differ less.
_FIXED_DEGREES = 0.1
_AXES = ["init", "lead", "member", "station"]


def read_ensemble_table(path: Source, options: TableOptions | None) -> xr.Dataset:
    """Return a table's forecasts.

    The options are meant for the observations. Those that tell how cells are spelled are tried here too,
    but only if the table cannot be read without them.
    """
    if not has_members(path) and not has_start_or_lead(path):
        raise InputError(
            "it is not GRIB, NetCDF or Zarr, nor a table with a column 'member', 'init' or 'lead', or "
            "columns such as t2m_member01. It may be damaged. If it holds observations, give the forecasts "
            "first and the observations second"
        )
    attempts = [TableOptions()]
    if options is not None:
        spelling = TableOptions(
            time_format=options.time_format,
            timezone=options.timezone,
            decimal=options.decimal,
            missing=options.missing,
            encoding=options.encoding,
            sheet=options.sheet,
        )
        attempts.append(spelling)
    for attempt in attempts:
        try:
            return _read(path, attempt)
        except InputError as error:
            refusal = error
    if refusal.option is not None and (options is None or refusal.option.name == "columns"):
        # That advice would be taken for the observations, or not at all.
        problem, _, _ = str(refusal).partition(str(refusal.option))
        remedy = _REMEDIES.get(refusal.option.name, "mend the table")
        raise InputError(f"{_WORDS_BEFORE_OPTION.sub('', problem)}: {remedy}")
    raise refusal


def _read(path: Source, options: TableOptions) -> xr.Dataset:
    """Read a table as one of observations whose rows also carry a member, a start and a lead."""
    kind = table_with_times(options, further_keys=FORECAST_ROLES["init"])
    numbered = with_axes_as_numbers(read_sheet(path, options, kind, lenient=False), options)
    carried = {axis: [axis] for axis in numbered.axes}
    table = tidy_sheet(numbered.sheet, options, carried, of_forecasts=True)
    rows, left_out = with_members(table, numbered.members) if has_members(path) else as_single_member(table)
    if rows.empty:
        raise InputError("it has no column of members: name them as in t2m_member01")
    rows, start_notes = with_start_and_lead(rows, numbered)
    _refuse_tracks(rows)
    dataset = _as_dataset(rows)

    lines = [*table.reading.notes, *left_out, *start_notes]
    if {"init", "lead"} <= set(numbered.axes):  # Its column 'time' only stood in for the start.
        lines = list(filter(None, (re.sub("^the time is 'time'(, )?", "", line) for line in lines)))
    for faults in table.reading.faults.values():
        lines += faults
    is_open_meteos = "utcoffsetseconds" in title_facts(numbered.sheet.titles)
    for name, array in dataset.data_vars.items():
        lines += _remove_markers(array)
        if is_open_meteos and not table.reading.dates:
            leads = dataset["lead"].to_numpy()
            array.attrs |= period_attributes(str(name), leads, leads)
        if "period" in rows and "lead" not in numbered.axes:
            _state_periods(array, rows[rows["variable"] == name])
        if table.reading.dates and "lead" not in numbered.axes:
            lines += _state_days(array)
    for line in dict.fromkeys(lines):
        note(f"{path}: {line}.")
    return dataset


def _remove_markers(array: xr.DataArray) -> list[str]:
    """Put NaN in place of a variable's ``lone_markers``, and return a note on each.

    Unlike an observation, a member meets no quality control that would leave one out later.
    """
    values = array.to_numpy()
    markers = lone_markers(str(array.name), values.ravel())
    values[np.isin(values, markers)] = np.nan
    return [
        f"{marker:g} is far from all other values of {array.name}, and is taken for a gap"
        for marker in markers
    ]


def _statistic(name: str) -> str:
    """Return what a variable's name says that it is of a period, or nothing."""
    for statistic, pattern in _STATISTICS.items():
        if re.search(pattern, name, re.IGNORECASE):
            return statistic
    return "sum" if RAIN.match(name) else ""


def _state_periods(array: xr.DataArray, rows: pd.DataFrame) -> None:
    """Give a sum, a mean or an extreme the periods that its rows state, if each lead has only one."""
    statistic = _statistic(str(array.name))
    lengths = rows.dropna(subset="period").groupby("lead")["period"].unique()
    if not statistic or lengths.empty or any(len(each) > 1 for each in lengths):
        return
    ends = (lengths.index.to_numpy() / _HOUR).tolist()
    begins = [
        0.0 if np.isinf(each[0]) else end - float(each[0]) for end, each in zip(ends, lengths, strict=True)
    ]
    periods = Periods({period.end: period for period in map(LeadPeriod, begins, ends)})
    array.attrs |= {"cell_methods": f"lead: {statistic}", **periods.to_attributes()}


def _state_days(array: xr.DataArray) -> list[str]:
    """Give a daily sum, mean or extreme the calendar day that each date begins, and return a note on that."""
    statistic = _statistic(str(array.name))
    leads = (array["lead"].to_numpy() / _HOUR).tolist()
    change = array.diff("lead")
    # Plain rain that never falls from one day to the next may be a total since the start.
    is_rising = (change > 0).any([axis for axis in array.dims if axis != "lead"]).sum() > 1
    may_be_total = (
        statistic == "sum" and "sum" not in str(array.name) and is_rising and not (change < 0).any()
    )
    is_daily = len(leads) == 1 or min(np.diff(leads)) <= _DAY_HOURS
    if not statistic or may_be_total or not is_daily:
        return []
    periods = Periods({lead: LeadPeriod(lead, lead + _DAY_HOURS) for lead in leads})
    array.attrs |= {"cell_methods": f"lead: {statistic}", **periods.to_attributes()}
    return [f"{array.name} is taken as the {statistic} of the day that each date begins"]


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
