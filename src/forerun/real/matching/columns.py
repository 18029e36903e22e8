"""Which of a table's columns observes each variable of a forecast."""

from collections.abc import Mapping

import pandas as pd
import xarray as xr

from forerun.errors import InputError
from forerun.formats.gridded.periods import is_other_statistic, statistic_of
from forerun.formats.gridded.winds import ALONG_GRID
from forerun.formats.names import name_key, station_key
from forerun.formats.observations import stations_in_file_name
from forerun.formats.tables.elevations import with_elevations
from forerun.formats.tables.options import ROLES
from forerun.formats.tables.table import ObservationTable
from forerun.options import Option
from forerun.progress import note
from forerun.real.forecast.levels import level_of, other_level, other_surface
from forerun.real.forecast.places import Places
from forerun.real.forecast.quantities import is_direction, is_longitude, quantity_of
from forerun.real.forecast.vocabulary import listed_quantity, own_names
from forerun.real.matching.derived_wind import derived_wind
from forerun.real.matching.exclusions import note_unknown_variables
from forerun.real.matching.headers import HeaderIndex, with_awaited_options
from forerun.real.matching.standard_names import with_standard_names
from forerun.units.physical import split_units

_MOST_HEADERS_TOLD = 30


class NoVariableError(InputError):
    """A table that holds none of the forecast's variables."""


def variable_rows(forecasts: xr.Dataset, table: ObservationTable) -> dict[str, ObservationTable]:
    """Return the rows of each variable that is observed, and say how the table was understood.

    A variable is found by one of its names, or derived if it is a wind. A forecast's only variable may also
    be in a column for each station, or in a column such as ``value``.

    Raises:
        NoVariableError: If the table has rows, and none observes any variable.
    """
    if table.reading.notes:
        note(f"{table.source}: {'; '.join(table.reading.notes)}.")
    if table.rows.empty:
        return {}
    arrays = {str(name): array for name, array in forecasts.data_vars.items()}
    stations = _station_names(forecasts)
    table = _named_after_its_file(with_elevations(table), stations)
    index = HeaderIndex(with_standard_names(table, forecasts))

    found = {}
    for name, array in arrays.items():
        rows = _rows_by_name(index, name, arrays)
        if rows is None:
            rows = derived_wind(index, array)
        if rows is not None:
            found[name] = rows
    if not found and len(arrays) == 1:
        (name,) = arrays
        rows = _rows_by_station(index, name, stations) if _names_no_station(table) else None
        if rows is not None:
            return {name: table.with_rows(with_awaited_options({name: rows}, table, arrays)[name])}
        headers = index.named(set(ROLES["value"]))
        if headers:
            found[name] = index.rows(name, headers)
            note(f"{name} is taken from '{headers[0]}'.")
    if not found:
        first_name, *_ = arrays
        raise NoVariableError(
            f"{table.source} has {', '.join(index.headers[:_MOST_HEADERS_TOLD])}, and none is a variable of "
            f"the forecasts ({', '.join(map(_with_level, arrays.values()))}). If one is, name it, as in ",
            Option("columns", {first_name: "HEADER"}),
        )

    found = with_awaited_options(found, table, arrays)
    usable = {name: table.with_rows(rows) for name, rows in found.items() if _can_be_observed(arrays[name])}
    unobserved = [name for name in arrays if name not in usable]
    if unobserved:
        note(f"There are no observations of {', '.join(unobserved)}.")
    note_unknown_variables(forecasts, usable)
    return usable


def _station_names(forecasts: xr.Dataset) -> set[str]:
    """Return the names that a forecast gives its stations, if any."""
    if "station" not in forecasts.coords:
        return set()
    return set(Places.of(forecasts).stations) - {""}


def _names_no_station(table: ObservationTable) -> bool:
    return bool((table.rows["station"] == "").all())


def _named_after_its_file(table: ObservationTable, stations: set[str]) -> ObservationTable:
    """If a table names no station, take the one that its file's name holds, as ``4177.csv`` does."""
    if len(stations) < 2 or not _names_no_station(table):
        return table
    in_file_name = stations.intersection(stations_in_file_name(table.source))
    if len(in_file_name) != 1:
        return table
    note(f"{table.source}: the station is named after the file.")
    return table.with_rows(table.rows.assign(station=in_file_name.pop()))


def _header_names(array: xr.DataArray) -> set[str]:
    """Return all the names by which a header may mean a variable.

    A plain name such as ``wind_speed`` means the value at a station's height. So it fits no daily extreme,
    and fits another level only with that level after it, as in ``wind_speed_100m``.
    """
    quantity = quantity_of(array)
    own = set(own_names(array))
    if is_other_statistic(array.attrs):
        return set()
    plain = {*quantity.names.split(), name_key(array.attrs.get("standard_name", ""))} - {""}
    if other_surface(array):
        plain |= own
    level = other_level(array)
    if level:
        with_level = {name + name_key(level) for name in plain}
        return (own - plain) | with_level
    # A gust is a maximum under its plain name too.
    is_extreme = statistic_of(array.attrs) in ("maximum", "minimum") and quantity.kind != "gust"
    if (is_extreme and quantity.names) or level_of(array).units == "hPa":
        return own - plain
    return own | plain


def _rows_by_name(index: HeaderIndex, name: str, arrays: Mapping[str, xr.DataArray]) -> pd.DataFrame | None:
    """Return the rows whose header is one of the names of the variable ``name``, or None if none is."""
    array = arrays[name]
    if is_other_statistic(array.attrs) and listed_quantity(xr.DataArray(name=name)):
        return None  # A column t2m holds temperatures, and not their standard deviation.
    # A name that two variables could claim, such as "temperature" on two levels, goes to neither.
    unshared_names = _header_names(array)
    for other_name, other in arrays.items():
        if other_name != name:
            unshared_names -= _header_names(other)
    # A header of the variable's whole name is preferred, then of that name without units, then of any other.
    name_without_units = set(own_names(array)[:1])
    headers = index.named({name_key(name)}, name_without_units, unshared_names, exactly=name)
    if not headers:
        return None
    rows = index.rows(name, headers)
    first_header, _ = split_units(headers[0])
    if len(headers) > 1 or name_key(first_header) != name_key(name):
        note(f"{name} is taken from {' and '.join(map(repr, headers))}.")
    level = other_level(array)
    if level:
        note(f"{name} is at {level}, and its observations are taken to be so too.")
    return rows


def _rows_by_station(index: HeaderIndex, name: str, stations: set[str]) -> pd.DataFrame | None:
    """Return the rows of a table whose headers are the forecast's stations, or None if none is."""
    station_of_header = {}
    for header in index.headers:
        station, _ = split_units(header)
        if station_key(station) in stations:
            station_of_header[header] = station
    if not station_of_header:
        return None
    rows = pd.concat([index.rows(name, [header]) for header in station_of_header])
    return rows.assign(station=rows["variable"].map(station_of_header))


def _can_be_observed(array: xr.DataArray) -> bool:
    """Say whether a variable can be compared with reports by a linear method. If not, note why."""
    if is_longitude(array):
        note(
            f"{array.name} is a longitude, which cannot be averaged across the date line, and its "
            "observations are not used. Forerun does not correct tracks."
        )
        return False
    if is_direction(array):
        why = "is a direction, which cannot be averaged"
    elif ALONG_GRID in array.attrs:
        why = "is along the grid"
    else:
        return True
    note(f"{array.name} {why}, and its observations are not used: give forecasts of both components.")
    return False


def _with_level(array: xr.DataArray) -> str:
    """Return a variable's name, and its level if that is not the stations': ``ws at 80 m``."""
    level = other_level(array)
    return f"{array.name} at {level}" if level else str(array.name)
