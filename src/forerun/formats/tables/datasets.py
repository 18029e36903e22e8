"""From a user's dataset of observations, as NetCDF and Zarr hold them, to an ``ObservationTable``."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from forerun.axis_names import LAT, LON, VALID
from forerun.errors import InputError
from forerun.formats.gridded.cf import bounds_of, unragged
from forerun.formats.gridded.decoding import states_zone
from forerun.formats.gridded.grids import in_degrees_north_and_east
from forerun.formats.gridded.periods import STEP_TYPES, statistic_of_cells
from forerun.formats.gridded.remarks import (
    ZONE_ATTRIBUTES,
    has_long_cells,
    remarks_on_unused_bounds,
    stated_zones,
    unused_statements,
)
from forerun.formats.gridded.time_axes import find_valid_time
from forerun.formats.names import name_key
from forerun.formats.tables.dataset_values import by_level, good_values, on_observed_dimensions
from forerun.formats.tables.forecast_axes import FORECAST_ROLES
from forerun.formats.tables.kept_columns import KEPT
from forerun.formats.tables.options import TIME_ROLES, TableOptions
from forerun.formats.tables.table import ObservationTable
from forerun.formats.tables.tidy import Carried, tidy
from forerun.formats.zones import parse_zone
from forerun.options import Option
from forerun.units import HOUR

# A dimension with one of these names, less its underscores, shows that a dataset holds forecasts. "number" is
# cfgrib's name for the members. Short names such as m and l are not here: they may count stations or levels.
_FORECAST_DIMENSIONS = (*FORECAST_ROLES["member"], *FORECAST_ROLES["lead"], "number")
# These show it even at length 1. The others need a greater length, since only then is a value ambiguous.
_ONLY_IN_FORECASTS = ("member", "number", "realization", "lead", "step")
_ROLES_BY_STANDARD_NAME = {VALID.standard_name: "time", LAT.standard_name: "lat", LON.standard_name: "lon"}
_SECOND = np.timedelta64(1, "s")
# The columns in which each row's cell goes through ``tidy``. They are spelled as ``name_key`` gives them.
_CELL_SECONDS = "secondsofthecell"
_DELAY_SECONDS = "secondstothecellsend"
_DESCRIBING = ("standard_name", "long_name", "cell_methods", "level")
_UUID = re.compile(r"[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}")
_LOCAL = re.compile(r"\blocal (standard |solar )?time|\bLST\b", re.IGNORECASE)


def _shows_a_forecast(dimension: str, size: int) -> bool:
    if dimension in _ONLY_IN_FORECASTS:
        return True
    return size > 1 and dimension.replace("_", "") in _FORECAST_DIMENSIONS


def tidy_dataset(
    dataset: xr.Dataset, options: TableOptions, carried: Carried | None, *, among_many: bool
) -> ObservationTable:
    """Return the tidy table of a dataset, by what its attributes, flags and cell bounds say."""
    if any(_shows_a_forecast(str(name), size) for name, size in dataset.sizes.items()):
        raise InputError("it holds forecasts: give the forecasts first and the observations second")
    notes = unused_statements(dataset, dataset.data_vars)
    dataset = unragged(dataset)
    if not {"lat", "lon"} & set(options.units):
        dataset = in_degrees_north_and_east(dataset)
    bounds = bounds_of(dataset)
    cells = _cells(dataset, bounds)
    dataset = dataset.drop_vars(list(bounds.values()))
    time = find_valid_time(dataset)
    options, zone_notes = _with_stated_zone(dataset, time, options)

    dataset, left_out = on_observed_dimensions(dataset, time)
    is_all_kept = any(key.startswith(KEPT) for key in carried or ())
    wanted = [str(name) for name, array in dataset.items() if is_all_kept or _is_named(array, options)]
    dataset, flag_notes = good_values(dataset, wanted)
    if not carried:  # which would have a column for the level
        dataset = by_level(dataset)
    notes += [*zone_notes, *left_out, *flag_notes]

    cells = {role: each for role, each in cells.items() if set(each.dims) <= set(dataset.dims)}
    if cells and has_long_cells(cells[_CELL_SECONDS].to_numpy() / HOUR):
        notes += remarks_on_unused_bounds(dataset)
    with_cells = (carried or {}) | {role: [role] for role in cells}
    frame = _as_frame(dataset.assign(cells), time, options)
    table = tidy(frame, options, with_cells, among_many=among_many)
    if cells:
        table = _with_periods(table, dataset, options)
    described = {
        _header(name, array.variable): _description(array)
        for name, array in dataset.data_vars.items()
        if "standard_name" in array.attrs
    }
    return table.with_reading(notes=[*table.reading.notes, *notes], cf_attributes=described)


def _with_stated_zone(
    dataset: xr.Dataset, time: Hashable | None, options: TableOptions
) -> tuple[TableOptions, list[str]]:
    """Return the options with the zone that a dataset states, and notes on any that is not used."""
    if time not in dataset.variables:
        return options, []
    if states_zone(dataset[time].variable):  # The times are in UTC by now.
        is_overruled = options.timezone not in (None, "UTC")
        notes = [f"the units of '{time}' state their zone, so {Option('timezone')} is not used"]
        return replace(options, timezone="UTC"), notes if is_overruled else []
    if options.timezone is not None:
        return options, []
    for key, zone in stated_zones(dataset[time].attrs).items():
        if parse_zone(zone) is None:
            raise InputError(
                f"'{time}' has the attribute {key} = {zone}, which is no known zone: give ",
                Option("timezone"),
                ", such as America/Chicago or -06:00",
            )
        return replace(options, timezone=zone), []

    # A file's zone may be that of its place, while its times are in UTC.
    hints = [f"{key} = {zone}" for key, zone in stated_zones(dataset.attrs).items()]
    hints += [f"{key} = {text}" for key, text in dataset[time].attrs.items() if _LOCAL.search(str(text))]
    notes = [
        f"the attribute {hint} is not used: if the times are local, give {Option('timezone')}"
        for hint in hints
    ]
    keys = {name_key(key) for key in (*dataset.attrs, *dataset[time].attrs)}
    if hints or keys.intersection(ZONE_ATTRIBUTES):
        return replace(options, timezone="UTC"), notes
    return options, []


def _cells(dataset: xr.Dataset, bounds: Mapping[Hashable, Hashable]) -> dict[str, xr.Variable]:
    """Return the seconds that each time's cell lasts, and those from the time to the cell's end."""
    for coordinate, bounds_name in bounds.items():
        times = dataset[coordinate].variable
        edges = dataset[bounds_name].variable
        if times.dtype.kind != "M" or edges.dtype.kind != "M":
            continue
        limits = edges.transpose(*times.dims, ...).to_numpy()
        ends = limits.max(axis=-1)
        return {
            _CELL_SECONDS: xr.Variable(times.dims, np.round((ends - limits.min(axis=-1)) / _SECOND)),
            _DELAY_SECONDS: xr.Variable(times.dims, np.round((ends - times.to_numpy()) / _SECOND)),
        }
    return {}


def _with_periods(table: ObservationTable, dataset: xr.Dataset, options: TableOptions) -> ObservationTable:
    """Return a table whose sums, means and extremes cover their cells, and are stamped at the cells' ends."""
    rows = table.rows.drop(columns=[_CELL_SECONDS, _DELAY_SECONDS])
    hours = table.rows[_CELL_SECONDS].to_numpy(float) / HOUR
    delays = table.rows[_DELAY_SECONDS].to_numpy(float)
    for array in dataset.data_vars.values():
        names = _names_in_table(array, options)
        given_by_user = set(map(name_key, options.periods)) & set(map(name_key, names))
        covering = rows["variable"].isin(names).to_numpy() & (hours > 0)
        if not statistic_of_cells(array) or not covering.any():
            continue
        if not given_by_user:
            rows.loc[covering, "period"] = hours[covering]
        rows.loc[covering, "time"] += delays[covering].astype("timedelta64[s]")
    carried = {role: units for role, units in table.reading.carried.items() if role in rows}
    return table.with_rows(rows).with_reading(carried=carried)


def _description(array: xr.DataArray) -> dict[str, str]:
    """Return the attributes that say what a variable is, with the height that a coordinate gives it."""
    described = {key: str(array.attrs[key]) for key in _DESCRIBING if key in array.attrs}
    if array.attrs.get("step_type") in STEP_TYPES:  # as in dynamical.org's analyses
        described.setdefault("cell_methods", f"time: {STEP_TYPES[array.attrs['step_type']]}")
    for name in str(array.encoding.get("coordinates", "")).split():
        height = array.coords.get(name)
        if height is not None and not height.ndim and height.attrs.get("standard_name") == "height":
            described.setdefault("level", f"{float(height):g} {height.attrs.get('units', 'm')}")
    return described


def _is_named(array: xr.DataArray, options: TableOptions) -> bool:
    """Say whether the user's options name a variable."""
    return not set(_headers_of(array)).isdisjoint(options.columns.values())


def _headers_of(array: xr.DataArray) -> list[str]:
    return [str(array.name), f"{array.name} [{array.attrs.get('units')}]"]


def _names_in_table(array: xr.DataArray, options: TableOptions) -> list[str]:
    """Return the names that a variable may have in the tidy table: its header, or the user's name for it."""
    headers = _headers_of(array)
    users_names = [name for name, header in options.columns.items() if header in headers]
    return headers + users_names


def _as_frame(dataset: xr.Dataset, time: Hashable | None, options: TableOptions) -> pd.DataFrame:
    """Return a dataset as a wide frame. ``time`` is the variable that has its times, if one was found."""
    headers = {name: _header(name, variable) for name, variable in dataset.variables.items()}
    if time in headers:
        headers |= {name: str(name) for name, header in headers.items() if header == "time" and name != time}
        is_told = {*TIME_ROLES}.intersection(options.columns) or options.time_headers() & set(
            map(name_key, headers.values())
        )
        if not is_told:
            headers[time] = "time"
        if headers[time] == "time":
            named = options.columns.values()
            dataset = dataset.drop_vars([name for name in _same_times(dataset, time) if name not in named])
    frame = dataset.to_dataframe().reset_index()
    # A dimension without a coordinate only counts, and names no station.
    variables = [
        name for name in frame if name in headers and not _numbers_the_records(dataset, name, options)
    ]
    return frame[variables].rename(columns=headers)


def _same_times(dataset: xr.Dataset, time: Hashable) -> list[Hashable]:
    """Return the variables that only repeat the times, as ARM's ``time_offset`` and ``base_time`` do."""
    times = dataset.variables[time]
    dates = {name: array.variable for name, array in dataset.items() if array.dtype.kind == "M"}
    repeats = [name for name, each in dates.items() if name != time and np.array_equal(each, times)]
    is_arms = "time_offset" in repeats and "base_time" in dates
    return [*repeats, "base_time"] if is_arms else repeats


def _numbers_the_records(dataset: xr.Dataset, name: Hashable, options: TableOptions) -> bool:
    """Say whether a variable ``id`` gives each record a UUID of its own, as OOI's does. It is no station."""
    if name_key(name) != "id" or name in options.columns.values():
        return False
    identifiers = dataset[name].to_numpy().astype(str).ravel()
    is_along_time = any(dataset[dim].dtype.kind == "M" for dim in dataset[name].dims)
    return is_along_time and bool(_UUID.fullmatch(identifiers[0])) and pd.Index(identifiers).is_unique


def _header(name: Hashable, variable: xr.Variable) -> str:
    """Return a variable's header in a table: its role if CF's attributes tell it, else its name and units."""
    if variable.attrs.get("cf_role") == "timeseries_id":
        return "station"
    role = _ROLES_BY_STANDARD_NAME.get(variable.attrs.get("standard_name", ""))
    if role:
        return role
    units = variable.attrs.get("units")
    return f"{name} [{units}]" if units else str(name)
