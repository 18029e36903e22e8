"""The user's own list of stations that are never to be used."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Mask
from forerun.errors import InputError
from forerun.formats.files.addresses import is_address
from forerun.formats.names import name_key, station_key
from forerun.formats.observations import stations_in_file_name
from forerun.formats.tables.station_names import as_station_names, read_station_names
from forerun.formats.tables.table import ObservationTable
from forerun.options import Option
from forerun.progress import note, warn
from forerun.real.forecast.places import place_numbers
from forerun.real.forecast.quantities import quantity_of
from forerun.real.forecast.vocabulary import own_names
from forerun.units.physical import split_units

Exclusions: TypeAlias = str | int | PathLike[str] | pd.DataFrame | Iterable[str | int | PathLike[str]] | None
"""A station's name, the path of a table or a frame with the column ``station``, or several names or paths."""

# A text that ends so is a path, even if there is no such file.
_TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".xlsx"}


def with_exclusions(table: ObservationTable, exclude: Exclusions) -> ObservationTable:
    """Return a table in which ``match`` rejects the reports of some stations, and warn of unknown names.

    A table of exclusions may have a column ``variable``. Where that is filled, only that variable is meant.
    """
    listed = listed_stations(exclude)
    warn_of_unknown_stations(table, [station for station, _ in listed])
    return excluding(table, listed)


def listed_stations(exclude: Exclusions) -> list[tuple[str, str]]:
    """Return each excluded station with its variable, which is empty for all."""
    if exclude is None:
        return []
    if isinstance(exclude, pd.DataFrame):
        return as_station_names(exclude)
    if isinstance(exclude, Iterable) and not isinstance(exclude, str):
        return [entry for each in exclude for entry in listed_stations(each)]
    if isinstance(exclude, PathLike) or is_table(str(exclude)):
        return read_station_names(str(exclude))
    if not str(exclude).strip():
        raise InputError(Option("exclude"), " has an empty name: give a station's name, or a table of them")
    return [(str(exclude), "")]


def is_table(text: str) -> bool:
    """Say whether a text is the path of a table, and not a station's name."""
    return is_address(text) or bool(_TABLE_SUFFIXES.intersection(Path(text.lower()).suffixes))


def excluding(table: ObservationTable, listed: Iterable[tuple[str, str]]) -> ObservationTable:
    """Return a table that remembers some ``listed_stations``, beside any that it has."""
    added = [[station_key(station), variable] for station, variable in listed]
    return table.with_reading(excluded=[*table.reading.excluded, *added]) if added else table


def warn_of_unknown_stations(table: ObservationTable, names: Iterable[str]) -> None:
    """Warn of each name that is no station of a table, and suggest the nearest that is."""
    names = list(dict.fromkeys(names))
    if not names or table.rows.empty:
        return
    known = set(station_labels(table.rows))
    if (table.rows["station"] == "").all():  # then its headers or its file's name may be the stations
        known |= {split_units(header)[0] for header in table.rows["variable"].unique()}
        known |= set(stations_in_file_name(table.source))
    spelling = {station_key(label): label for label in known if label}
    for name in names:
        if station_key(name) in spelling:
            continue
        nearest = get_close_matches(station_key(name), sorted(spelling), n=1, cutoff=0.0)
        advice = f" Did you mean '{spelling[nearest[0]]}'?" if nearest else ""
        warn(f"'{name}' is to be excluded, but is no station of {table.source}.{advice}")


def station_labels(rows: pd.DataFrame) -> np.ndarray:
    """Return what to call each row's station: its name, else ``LAT,LON``, else nothing."""
    labels = rows["station"].to_numpy(dtype=object, copy=True)
    by_position = (labels == "") & rows["lat"].notna().to_numpy() & rows["lon"].notna().to_numpy()
    if by_position.any():
        unnamed = rows[by_position]
        _, first_rows, place = np.unique(place_numbers(unnamed), return_index=True, return_inverse=True)
        positions = unnamed[["lat", "lon"]].to_numpy()[first_rows]
        labels[by_position] = np.array([f"{lat:.10g},{lon:.10g}" for lat, lon in positions], object)[place]
    return labels


def is_excluded(array: xr.DataArray, rows: pd.DataFrame, excluded: list[list[str]]) -> Mask:
    """Mark those of a variable's rows that a table's ``Reading.excluded`` names."""
    if not excluded:
        return np.zeros(len(rows), bool)
    keys = _variable_keys(array, rows)
    stations = {station for station, variable in excluded if _variable_key(variable) in keys}
    station_of_row, labels = pd.factorize(station_labels(rows))
    return np.array([station_key(label) in stations for label in labels], bool)[station_of_row]


def note_unknown_variables(forecasts: xr.Dataset, observed: Mapping[str, ObservationTable]) -> None:
    """Name the variables of a list of exclusions that are none of the ``observed`` ones."""
    unknown = {variable for table in observed.values() for _, variable in table.reading.excluded if variable}
    for name, table in observed.items():
        keys = _variable_keys(forecasts[name], table.rows) if unknown else set()
        unknown = {variable for variable in unknown if _variable_key(variable) not in keys}
    if unknown:
        note(f"The exclusions of {', '.join(sorted(unknown))} have no effect on {', '.join(observed)}.")


def _variable_keys(array: xr.DataArray, rows: pd.DataFrame) -> set[str]:
    """Return what a list may call a variable: any of the forecast's names for it, the table's, or nothing."""
    headers = map(_variable_key, rows["variable"].unique())
    return {"", *own_names(array), *quantity_of(array).names.split(), *headers}


def _variable_key(header: str) -> str:
    name, _ = split_units(header)
    return name_key(name)
