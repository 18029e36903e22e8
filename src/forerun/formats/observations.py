"""Read observations, long or wide, into one tidy table.

It has a row a value, with the columns ``time`` (UTC), ``station`` (empty if unknown), ``lat``, ``lon``,
``variable``, ``value`` (NaN if missing) and ``units`` (empty if unstated). Its ``attrs`` hold the ``source``,
and the columns that are ``unreadable`` with the reason, which is an error only once such a column is needed.
"""

import json
import re
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from forerun.errors import InputError, suggest
from forerun.formats.forecasts import file_kind, open_arrays
from forerun.formats.names import name_key
from forerun.formats.paths import naming
from forerun.formats.table_cells import MAXIMUM_ROWS, read_cells
from forerun.formats.table_numbers import cell_place, decimal_marks, parse_numbers
from forerun.formats.table_options import ROLES, TableOptions
from forerun.formats.table_times import looks_like_time, parse_times, parse_zone, split_zone
from forerun.unit_names import split_units

COLUMNS = ["time", "station", "lat", "lon", "variable", "value", "units"]
_DATE_PARTS = ("year", "month", "day")
Carried = dict[str, list[str]]


def read_observations(
    path: str | Path, options: TableOptions | None = None, *, carried: Carried | None = None
) -> pd.DataFrame:
    """Return the tidy table of a CSV, TSV, xlsx or NetCDF file, or of a Zarr store.

    ``carried`` names further columns of numbers that describe each row, such as a level, by their usual
    headers.
    """
    path, options = Path(path), options or TableOptions()
    with naming(path):
        kind = file_kind(path)
        if kind == "grib":
            raise InputError("it is GRIB, not a table: give the forecasts first and the observations second")
        if kind is None:
            table = _tidy(read_cells(path, options), options, carried)
        else:
            with open_arrays(path, kind) as dataset:
                table = as_observations(dataset, options, carried)
    table.attrs.setdefault("source", str(path))
    return table


def as_observations(
    data: pd.DataFrame | xr.Dataset, options: TableOptions | None = None, carried: Carried | None = None
) -> pd.DataFrame:
    """Return the tidy table of a long or wide frame, or of a dataset. A tidy table is returned as it is."""
    if isinstance(data, xr.Dataset):
        if "forerun_table" in data.attrs:
            table = pd.DataFrame({name: data[name].to_numpy() for name in COLUMNS})
            table.attrs = json.loads(data.attrs["forerun_table"])
            return table
        data = _flatten(data)
    if options is None and list(data.columns) == COLUMNS and "unreadable" in data.attrs:
        return data
    if (
        isinstance(data.index, pd.DatetimeIndex | pd.MultiIndex)
        or name_key(data.index.name) in ROLES["station"]
    ):
        data = data.reset_index(names=[name or "time" for name in data.index.names])
    return _tidy(data, options or TableOptions(), carried)


def observations_dataset(table: pd.DataFrame) -> xr.Dataset:
    """Return a tidy table as a dataset to store, which ``as_observations`` turns back."""
    columns = {name: ("observation", table[name].to_numpy()) for name in COLUMNS}
    return xr.Dataset(columns, attrs={"forerun_table": json.dumps(table.attrs)})


def _flatten(dataset: xr.Dataset) -> pd.DataFrame:
    standard = {"time": "time", "latitude": "lat", "longitude": "lon"}
    headers, axes = {}, set()
    for name, variable in dataset.variables.items():
        role = standard.get(variable.attrs.get("standard_name", ""))
        role = "station" if variable.attrs.get("cf_role") == "timeseries_id" else role
        units = variable.attrs.get("units")
        headers[name] = role or (f"{name} [{units}]" if units else str(name))
        if variable.dtype.kind == "M" and "bnds" not in str(name) and "bounds" not in str(name):
            axes |= set(variable.dims)
    if {"member", "number", "realization", "lead", "step"} & set(map(str, dataset.dims)):
        raise InputError("it holds forecasts: give the forecasts first and the observations second")
    timed = [v for v in dataset.data_vars.values() if v.dtype.kind in "fiu" and axes <= set(v.dims)]
    dimensions = max((variable.dims for variable in timed), key=len, default=())
    dataset = dataset.drop_dims([name for name in dataset.dims if name not in dimensions])
    if not dataset.dims or np.prod(list(dataset.sizes.values()), dtype=float) > MAXIMUM_ROWS:
        raise InputError(f"it must hold from 1 to {MAXIMUM_ROWS:,} values of a variable, each with a time")
    frame = dataset.to_dataframe().reset_index()
    # A dimension without a coordinate only counts, and names no station.
    return frame[[name for name in frame if name in headers]].rename(columns=headers)


def _text(cells: pd.Series) -> "pd.Series[str]":
    codes, distinct = pd.factorize(cells)
    texts = [cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in distinct]
    values = np.array([*(text.strip() for text in texts), ""], dtype=object)[codes]
    return pd.Series(values, cells.index, name=cells.name, dtype=object)


def assign_roles(
    headers: list[str], options: TableOptions, known: dict[str, list[str]] = ROLES
) -> dict[str, str]:
    """Return the header of each role, and of each variable that the user named."""

    def find(wanted: str) -> list[str]:
        tests = (str, name_key, lambda h: name_key(split_zone(h)[0]), lambda h: name_key(split_units(h)[0]))
        for test in tests:
            if found := [header for header in headers if test(header) in (wanted, name_key(wanted))]:
                return found
        return []

    roles = {}
    for name, wanted in options.columns.items():
        if found := find(wanted):
            roles[name] = found[0]
        elif name in known or not any(find(usual) for usual in ROLES["variable"]):
            raise InputError(f"--column {name}={wanted} names no column. {suggest(wanted, headers)}")
    for role, names in known.items():
        found = next(
            (free for name in names if (free := [h for h in find(name) if h not in roles.values()])), []
        )
        if role not in roles and found:
            roles[role] = min(found, key=lambda header: "utc" not in header.lower())
    # Alone, DD is a wind direction and MM a rainfall.
    if not all(part in roles for part in _DATE_PARTS):
        roles = {role: header for role, header in roles.items() if role not in _DATE_PARTS}
    if not ("variable" in roles and "value" in roles):
        roles = {role: header for role, header in roles.items() if role not in ("variable", "value")}
    return roles


def _zone(headers: list[str], options: TableOptions) -> tzinfo | None:
    if options.timezone is not None:
        if (zone := parse_zone(options.timezone)) is None:
            raise InputError(
                f"--timezone {options.timezone} is not known: give UTC, +01:00 or a name such as "
                "Europe/Berlin"
            )
        return zone
    for header in headers:
        remark = split_zone(header)[1]
        if remark and not re.fullmatch(
            r"[ymdhstz:/. -]{4,}|iso ?(8601)?|text|date|time|datetime|h", remark, re.IGNORECASE
        ):
            if (zone := parse_zone(remark)) is None:
                raise InputError(
                    f"column '{header}' may not be in UTC: give --timezone, such as Europe/Berlin or UTC"
                )
            return zone
    return None


def _times(frame: pd.DataFrame, roles: dict[str, str], options: TableOptions) -> tuple[np.ndarray, list[str]]:
    """Return the rows' times, and the columns that gave them."""

    def cells(role: str) -> "pd.Series[str]":
        return _text(frame[roles[role]]).str.replace(r"\.0$", "", regex=True)

    def dated(header: str) -> bool:
        return any(map(looks_like_time, _text(frame[header].head(20))))

    if not {"time", "date", "year"} & roles.keys():
        found = [header for header in frame.columns if dated(header)]
        if len(found) != 1:
            raise InputError(
                f"no column is named for the time, among {', '.join(frame.columns)}: give --column "
                "time=HEADER"
            )
        roles["time"] = found[0]
    days = ["date"] if "date" in roles else list(_DATE_PARTS) if "year" in roles else []
    if "time" in roles and (not days or dated(roles["time"])):
        days, clock = ["time"], ["hour", "minute"]
    else:
        clock = ["time"] if "time" in roles else ["hour", "minute"]
    text = cells(days[0])
    for part in days[1:]:
        text = text + "-" + cells(part)
    clock = [role for role in clock if role in roles] if clock[0] in roles else []
    day_only = text.str.replace(r"[T ]00:00(:00)?$", "", regex=True)
    if clock and days != list(_DATE_PARTS) and day_only.str.contains(r":|\d{10}").any():
        clock = []  # the first column has the hour already
    if clock:
        hours = cells(clock[0])
        if hours.str.fullmatch(r"\d{3,4}").any():
            hours = hours.str.zfill(4).where(hours != "", "")
        hours = hours + ":" + cells("minute").str.zfill(2) if len(clock) == 2 else hours
        text = (day_only + " " + hours).where((hours != "") & (day_only != ""), "")
    used = [roles[role] for role in days + clock]
    return parse_times(text, options.time_format, _zone(used, options), used[0]), used


def _tidy(frame: pd.DataFrame, options: TableOptions, carried: Carried | None = None) -> pd.DataFrame:
    headers = [
        " ".join(str(header).split()) or f"column {number}" for number, header in enumerate(frame.columns, 1)
    ]
    twice = {header for header in headers if headers.count(header) > 1}
    frame = frame.set_axis(headers, axis=1).loc[:, ~pd.Index(headers).duplicated()]
    unreadable = {header: f"two columns are named '{header}': rename or delete one" for header in twice}
    known = ROLES | (carried := carried or {})
    roles = assign_roles(list(frame.columns), options, known)
    for header in twice & set(roles.values()):
        raise InputError(unreadable[header])
    times, used = _times(frame, roles, options)
    # Rows without a time are totals and footnotes. They are counted, but their cells are not read.
    timed = ~np.isnat(times)
    if not timed.any():
        raise InputError(f"column '{used[0]}' holds no time: name the right one with --column time=HEADER")
    frame = frame[timed]
    numeric = {
        name: cells if pd.api.types.is_numeric_dtype(cells) else _text(cells) for name, cells in frame.items()
    }
    others = [h for h in frame.columns if h not in used and h != roles.get("station")]
    marks = decimal_marks(
        text for h in others if numeric[h].dtype == object for text in numeric[h].unique()[:500]
    )

    def numbers(cells: pd.Series) -> np.ndarray:
        return parse_numbers(cells, options.decimal, marks, options.missing)

    base = pd.DataFrame({"time": times[timed], "station": "", "lat": np.nan, "lon": np.nan})
    if "station" in roles:
        base["station"] = _text(frame[roles["station"]]).to_numpy()
    for role, limit in (("lat", 90), ("lon", 360)):
        if role in roles:
            base[role] = numbers(numeric[roles[role]])
            for row in np.flatnonzero(base[role].abs() > limit)[:1]:
                place = cell_place(frame[roles[role]], np.arange(len(frame)) == row, roles[role])
                raise InputError(
                    f"{place}: {base[role].iloc[row]:g} is not within ±{limit}: give decimal degrees"
                )
    described = {role: split_units(roles[role])[1] for role in carried if role in roles}
    base = base.assign(**{role: numbers(numeric[roles[role]]) for role in described})

    series: dict[str, tuple[np.ndarray, pd.Series]] = {}
    if "variable" in roles:
        names = _text(frame[roles["variable"]]).to_numpy()
        series = {name: (names == name, numeric[roles["value"]][names == name]) for name in pd.unique(names)}
    else:
        coordinates = {header for role, header in roles.items() if role in known}
        series = {h: (np.ones(len(frame), bool), numeric[h]) for h in others if h not in coordinates}
    renamed = {roles.get(name, wanted): name for name, wanted in options.columns.items() if name not in known}
    for wanted in renamed.keys() - series.keys():
        raise InputError(f"--column {renamed[wanted]}={wanted} names no variable. {suggest(wanted, series)}")
    stated = _text(frame[roles["units"]]).to_numpy() if "units" in roles else np.full(len(frame), "")
    parts, given = [], {name_key(name): name for name in options.units}
    for header, (rows, cells) in series.items():
        stem, unit = split_units(header)
        unit = unit or (split_units(roles["value"])[1] if "variable" in roles else "")
        name = renamed.get(header, header)
        if header not in renamed and name_key(stem) in map(name_key, renamed.values()):
            continue  # the user chose another column for this variable
        units = np.where((stated[rows] == "") | (bool(unit) and "variable" not in roles), unit, stated[rows])
        for key in {name_key(name), name_key(stem), name_key(header)} & given.keys():
            units = np.full(rows.sum(), options.units[given.pop(key)])
        try:
            if header in twice:
                raise InputError(unreadable[header])
            parts.append(base[rows].assign(variable=name, value=numbers(cells), units=units))
        except InputError as error:
            unreadable[name] = str(error)
    for name in given.values():
        raise InputError(f"--units names '{name}', which is no column or --column. {suggest(name, series)}")
    if not parts:
        raise InputError(
            next(iter(unreadable.values()), "it has no column of values: add one for each variable")
        )
    table = pd.concat(parts, ignore_index=True)
    table.attrs = {"unreadable": unreadable, "rows_without_time": int((~timed).sum()), "time_columns": used}
    table.attrs |= {"carried": described} if carried else {}
    return table
