"""JEDI's IODA files: the groups ``MetaData``, ``ObsValue``, ``ObsError`` and ``PreQC`` of a NetCDF file.

The older layout has no groups. It calls a variable ``name@Group``, and has one for each channel.
"""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from forerun.errors import InputError
from forerun.formats.files import limits
from forerun.formats.gridded.opening import root_names
from forerun.formats.names import name_key
from forerun.formats.tables.assimilated import SystemReports
from forerun.formats.tables.cells import NoRowsError
from forerun.formats.tables.kept_columns import as_labels

Groups = dict[str, dict[str, Any]]
"""A file's variables, by group and by name."""

# JEDI marks a missing integer with about the lowest that its type holds, and a missing float with −3.4e38.
_MISSING_INTEGERS = (-2147483643, -9223372036854775801)
_FLAG_GROUPS = ("PreQC", "QualityMarker")
_CHANNEL_AXES = ("channel", "nchans")
# These have been the names of some metadata, as ``name_key`` gives them.
_CHANNEL_NUMBERS = ("sensorchannelnumber", "sensorchannel")
_STATIONS = ("stationidentification", "stationid")
# The first that a file has gives the column ``level``. The units hold where it states none.
_LEVELS = {"pressure": "Pa", "airpressure": "Pa", "depth": "m", "depthbelowwatersurface": "m", "height": "m"}
# The global attributes that name an instrument.
_INSTRUMENT_ATTRIBUTES = ("sensor", "satellite", "platform")
# The tidy table's own columns. Metadata of such a name keep their group's before it.
_TAKEN = ("time", "station", "lat", "lon", "variable", "value", "units", "error", "qc", "level", "channel")

# A file is of surface stations if so many of its reports are this near to the ground, and at a pressure that
# the ground can have. The elevation alone does not tell, since GSI gives an aircraft's height as such.
_SURFACE_SHARE = 0.95
_SURFACE_METRES = 30.0
_LEAST_SURFACE_PASCALS = 50_000.0
# By a variable's name, its usual one at the surface and on levels, and JEDI's units.
_MEANINGS = {
    "airtemperature": ("t2m", "t", "K"),
    "dewpointtemperature": ("d2m", "", "K"),
    "windeastward": ("u10", "u", "m/s"),
    "eastwardwind": ("u10", "u", "m/s"),
    "windnorthward": ("v10", "v", "m/s"),
    "northwardwind": ("v10", "v", "m/s"),
    "windspeed": ("ws10", "", "m/s"),
    "specifichumidity": ("q2m", "q", "kg/kg"),
    "stationpressure": ("sp", "", "Pa"),
    "surfacepressure": ("sp", "", "Pa"),
}
_AT_A_MAST = re.compile(r"at(2|10)m$")


def holds_ioda(path: Path) -> bool:
    """Say whether a NetCDF file has observed values as IODA keeps them."""
    with path.open("rb") as file:
        # IODA's files are NetCDF 4. The library may be slow to refuse a garbled classic file: spare it a try.
        if file.read(3) == b"CDF":
            return False
    try:
        names = root_names(path)
    except Exception:  # of many kinds, and the reader of other NetCDF files says what is wrong
        return False
    return any(name == "ObsValue/" or name.endswith("@ObsValue") for name in names)


def _groups(file: Any) -> Groups:
    groups: Groups = defaultdict(dict)
    for name, group in file.groups.items():
        groups[name] = dict(group.variables)
    for name, variable in file.variables.items():
        own_name, _, group_name = name.partition("@")
        groups[group_name][own_name] = variable
    return groups


def read_ioda(path: Path) -> SystemReports:
    """Return a row for each value that a file has: of each variable, location and any channel."""
    import netCDF4

    try:
        with netCDF4.Dataset(path) as file:
            return _reports(_groups(file), {name: file.getncattr(name) for name in file.ncattrs()})
    except RuntimeError as error:
        raise InputError(f"it is damaged ({error}): fetch or make it again") from None


def _values(variable: Any) -> np.ndarray:
    """Return a variable's texts, or its numbers with NaN for the missing ones."""
    import netCDF4

    sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
    limits.check_axes({"": int(np.prod(variable.shape[:1]))}, limits.REPORTS)
    dtype = np.dtype(object if variable.dtype is str else variable.dtype)
    limits.check_declared(limits.Declared(variable.name, sizes, dtype, ""))
    values = variable[...]
    if values.dtype.kind == "S" and values.ndim > 1:
        values = netCDF4.chartostring(np.ma.filled(values, b""), encoding="latin-1")
    if values.dtype.kind not in "iuf":
        texts = np.char.strip(np.asarray(values, str))
        return np.where(texts == "*** MISSING ***", "", texts).astype(object)
    if values.dtype.kind == "i":
        values = np.ma.masked_where(np.isin(values, _MISSING_INTEGERS), values)
        if not np.ma.is_masked(values):
            return np.asarray(values, np.int64)
    return np.asarray(np.ma.filled(values.astype(np.float64), np.nan))


def _named(columns: Any, *keys: str) -> str | None:
    """Return the first of some columns whose ``name_key`` is among the keys, by the order of these."""
    by_key = {name_key(name): str(name) for name in columns}
    return next((by_key[key] for key in keys if key in by_key), None)


def _reports(groups: Groups, attributes: dict[str, Any]) -> SystemReports:
    numeric = {name: each for name, each in groups["ObsValue"].items() if each.dtype is not str and each.ndim}
    if not numeric:
        raise InputError("it is an IODA file of JEDI without numbers in ObsValue")
    axis = next(iter(numeric.values())).dimensions[0]
    metadata = {name: each for name, each in groups["MetaData"].items() if each.dimensions[:1] == (axis,)}
    columns = {name: _values(each) for name, each in metadata.items()}
    locations = pd.DataFrame({name: each for name, each in columns.items() if each.ndim == 1})
    times = _times(locations, metadata, attributes)

    notes = []
    parts = []
    for name, variable in numeric.items():
        if variable.dimensions[0] == axis and variable.ndim <= 2:
            parts.append(_variable_rows(groups, name))
        else:
            notes.append(f"left out {name}, which lies on {' and '.join(variable.dimensions)}")
    rows = pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()
    if rows.empty:
        raise NoRowsError("it is an IODA file without observed values")
    if len(rows) > limits.MAXIMUM_ROWS:
        raise InputError(f"it has over {limits.MAXIMUM_ROWS:,} values: keep only the channels that you need")

    location = rows.pop("location").to_numpy()
    further = locations.iloc[location].reset_index(drop=True)
    station = _named(further, *_STATIONS)
    rows["time"] = times[location]
    rows["station"] = "" if station is None else as_labels(further[station])
    for header, key in (("lat", "latitude"), ("lon", "longitude"), ("elevation", "stationelevation")):
        column = _named(further, key)
        if column is not None:
            rows[header] = further[column]
    at_surface, aloft = _with_levels(rows, further, metadata)
    further = further.rename(columns=lambda name: f"MetaData/{name}" if name_key(name) in _TAKEN else name)
    further = further.assign(**_of_channels(groups, rows, axis), **_instruments(rows, attributes))
    if "ObsType" in rows:
        further["ObsType"] = rows.pop("ObsType")
    return SystemReports(rows, further, at_surface, aloft, notes)


def _times(locations: pd.DataFrame, metadata: dict[str, Any], attributes: dict[str, Any]) -> np.ndarray:
    """Return each location's time: from a count since a date, a text, or hours since the file's own date."""
    name = _named(locations, "datetime")
    if name is not None and not pd.api.types.is_numeric_dtype(locations[name]):
        texts = locations[name]
        times = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce").dt.tz_localize(None)
        return times.to_numpy()
    if name is not None:
        units = str(getattr(metadata[name], "units", ""))
    elif "time" in locations and "date_time" in attributes:
        name = "time"
        units = re.sub(
            r"(\d{4})(\d\d)(\d\d)(\d\d)", r"hours since \1-\2-\3T\4:00", str(attributes["date_time"])
        )
    else:
        raise InputError("it is an IODA file without times: it needs dateTime in its group MetaData")
    step, _, date = units.partition(" since ")
    try:
        origin = pd.to_datetime(date, format="ISO8601", utc=True).tz_localize(None)
        seconds = (locations[name] * pd.Timedelta(f"1 {step}").total_seconds()).round()
        if pd.isna(origin):
            raise ValueError(units)
        return np.asarray(origin + pd.to_timedelta(seconds, "s"))
    except (ValueError, OverflowError):
        raise InputError(
            f"its {name} gives no dates in the units '{units}': they must be such as 'seconds since "
            "1970-01-01T00:00:00Z'"
        ) from None


def _variable_rows(groups: Groups, name: str) -> pd.DataFrame:
    """Return the values that one variable has, with the number of their ``location``."""
    variable = groups["ObsValue"][name]
    values = _values(variable).astype(np.float64)
    is_present = np.abs(values) < 1e30
    location, *second = np.nonzero(is_present)
    rows = pd.DataFrame({"location": location, "variable": name, "value": values[is_present]})
    rows["units"] = str(getattr(variable, "units", "")).replace("unitless", "").strip()
    flags = next((group for group in _FLAG_GROUPS if name in groups[group]), "")
    for column, group in (("error", "ObsError"), ("qc", flags), ("ObsType", "ObsType")):
        other = groups[group].get(name) if group else None
        if other is not None and other.shape != variable.shape:
            raise InputError(
                f"{name} has the shape {variable.shape} in ObsValue, and {other.shape} in {group}"
            )
        if other is not None and other.dtype is not str:
            rows[column] = _values(other)[is_present]

    numbered = re.fullmatch(r"(.+)_(\d+)@ObsValue", variable.name)
    if numbered:
        rows["variable"] = numbered[1]
        rows["channel"] = int(numbered[2])
    elif second and name_key(variable.dimensions[1]) in _CHANNEL_AXES:
        rows["channel"] = _channel_numbers(groups, variable.dimensions[1], variable.shape[1])[second[0]]
    elif second and variable.shape[1] > 1:  # Such as cloud layers, which count as channels do.
        rows["channel"] = second[0] + 1
    return rows


def _channel_numbers(groups: Groups, axis: str, count: int) -> np.ndarray:
    """Return the channels' numbers: those in the metadata, or else the axis's own, or else 1, 2 and so on."""
    described = {**groups["VarMetaData"], **groups["MetaData"]}
    for variable in (described.get(_named(described, *_CHANNEL_NUMBERS) or ""), groups[""].get(axis)):
        if variable is not None and variable.shape == (count,):
            numbers = _values(variable)
            if numbers.dtype.kind in "if" and np.isfinite(numbers).all() and len(set(numbers)) == count:
                return numbers.astype(np.int64)
    return np.arange(1, count + 1)


def _of_channels(groups: Groups, rows: pd.DataFrame, axis: str) -> dict[str, Any]:
    """Return the metadata of each row's channel, such as its frequency."""
    described = {**groups["VarMetaData"], **groups["MetaData"]}
    numbering = described.get(_named(described, *_CHANNEL_NUMBERS) or "")
    if "channel" not in rows or numbering is None or numbering.ndim != 1 or numbering.dimensions == (axis,):
        return {}
    numbers = pd.Index(_values(numbering))
    columns = {
        name: _values(each) for name, each in described.items() if each.dimensions[:1] == numbering.dimensions
    }
    by_channel = pd.DataFrame({name: each for name, each in columns.items() if each.ndim == 1}, numbers)
    by_row = by_channel[~numbers.duplicated()].reindex(rows["channel"])
    return {str(name): by_row[name].to_numpy() for name in by_row if name_key(name) not in _TAKEN}


def _instruments(rows: pd.DataFrame, attributes: dict[str, Any]) -> dict[str, Any]:
    """Return a column ``instrument`` such as ``amsua n19 7``, if the file names its sensor."""
    sensor = " ".join(str(attributes[name]) for name in _INSTRUMENT_ATTRIBUTES if name in attributes)
    if not sensor:
        return {}
    channels = as_labels(rows["channel"]) if "channel" in rows else [""] * len(rows)
    return {"instrument": [f"{sensor} {channel}".strip() for channel in channels]}


def _with_levels(
    rows: pd.DataFrame, further: pd.DataFrame, metadata: dict[str, Any]
) -> tuple[dict[str, str], dict[str, str]]:
    """Give the rows that are aloft a ``level``, and all any lacking units. Return the variables' meanings."""
    given = [name for name in further.select_dtypes("number") if (further[name].abs() < 1e30).any()]
    vertical = _named(given, *_LEVELS)
    is_low = pd.Series(vertical is None, rows.index)
    height = _named(given, "height")
    if height is not None and "elevation" in rows:
        is_low = (further[height] - rows["elevation"]).abs() <= _SURFACE_METRES
    if vertical is not None and _LEVELS[name_key(vertical)] == "Pa":
        is_low &= ~(further[vertical] < _LEAST_SURFACE_PASCALS)

    at_surface = {}
    aloft = {}
    for name in rows["variable"].unique():
        key = name_key(name)
        is_own = rows["variable"] == name
        surface_name, upper_name, units = _MEANINGS.get(_AT_A_MAST.sub("", key), (key, key, ""))
        rows.loc[is_own & (rows["units"] == ""), "units"] = units
        if surface_name == "sp" or _AT_A_MAST.search(key) or is_low[is_own].mean() >= _SURFACE_SHARE:
            at_surface[name] = surface_name
        else:
            aloft[name] = upper_name
    has_level = rows["variable"].isin(aloft) & (rows["channel"].isna() if "channel" in rows else True)
    if vertical is not None and has_level.any():
        units = getattr(metadata[vertical], "units", "") or _LEVELS[name_key(vertical)]
        rows[f"level [{units}]"] = further[vertical].where(has_level)
    return at_surface, aloft
