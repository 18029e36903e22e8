"""From the numbers that a file stores to values and dates.

xarray does the decoding. The attributes are first put in the one form that it reads rightly.
"""

import re
from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.axis_names import INIT, VALID
from forerun.errors import InputError
from forerun.formats.gridded.lazy import lazy
from forerun.formats.gridded.time_units import TimeUnits, parse_time_units
from forerun.formats.names import name_key

MISSING_ATTRIBUTES = ("missingvalue", "fillvalue", "missing", "nodata", "nodatavalue", "undef")
"""What files call ``missing_value``, as ``name_key`` gives it."""

# The key, in the encoding of times, that says whether their units named a zone before they were respelled.
_STATES_ZONE = "states_zone"
_NUMERIC_KEYS = ("scale_factor", "add_offset", "missing_value", "valid_min", "valid_max", "valid_range")
# The smallest of the usual markers of a gap, in size. A smaller number may be a count, or a default.
_LEAST_MARKER = 99
# Markers that are no true value. 99 may be a humidity, and 999 a pressure.
_NINES = re.compile("-9{3,}|9{4}")
# Times that were meant to be round are so to one of these steps, in seconds.
_ROUND_STEPS = (1, 60, 600, 3600)
# A time that was printed with six decimals before it was stored is off by up to this share of its unit.
_PRINTED_ERROR = 1e-6
_DEFAULT_FLOAT_FILL = 9.969209968386869e36  # NetCDF's
_NANOSECONDS = 10**9


def decoded(stored: xr.Dataset) -> xr.Dataset:
    """Return the dataset of one that was opened without decoding, whose attributes are changed."""
    _share_units_with_bounds(stored)
    times: dict[Hashable, TimeUnits] = {}
    for name, variable in stored.variables.items():
        if variable.dtype.kind not in "fiu":
            continue
        _mend_packing(variable)
        units = _time_units(name, variable)
        if units is None:
            continue
        times[name] = units
        variable.attrs["units"] = units.for_xarray()
        if variable.dtype.kind == "f":  # A time that was never written would overflow.
            variable.attrs.setdefault("missing_value", variable.dtype.type(_DEFAULT_FLOAT_FILL))
        if units.multiple != 1:
            variable.attrs["scale_factor"] = units.multiple * float(variable.attrs.get("scale_factor", 1))
            variable.attrs["add_offset"] = units.multiple * float(variable.attrs.get("add_offset", 0))

    is_time: Any = {name: name in times for name in stored.variables}
    dataset = xr.decode_cf(stored, decode_times=is_time, decode_timedelta=False)
    for name, units in times.items():
        if stored[name].dtype.kind == "f" and dataset[name].dtype.kind == "M":
            dataset[name] = _rounded(dataset.variables[name], stored.variables[name], units)
        dataset.variables[name].encoding[_STATES_ZONE] = units.origin.offset is not None
    return dataset


def states_zone(times: xr.Variable) -> bool:
    """Say whether the units of some decoded times name a zone, also if the user's xarray decoded them."""
    if _STATES_ZONE in times.encoding:
        return bool(times.encoding[_STATES_ZONE])
    try:
        units = parse_time_units(str(times.encoding.get("units", "")))
    except InputError:
        return False
    return units is not None and units.origin.offset is not None


def _share_units_with_bounds(stored: xr.Dataset) -> None:
    """Give bounds the units and the calendar of their times, which they need not repeat (CF, section 7.1)."""
    for name, variable in stored.variables.items():
        if not any(letter.isdigit() for letter in str(variable.attrs.get("units", ""))):
            continue  # Units of dates have an origin.
        for bounds in (str(variable.attrs.get("bounds")), f"{name}_bnds", f"{name}_bounds"):
            for key in ("units", "calendar"):
                if bounds in stored.variables and key in variable.attrs:
                    stored.variables[bounds].attrs.setdefault(key, variable.attrs[key])


def _time_units(name: Hashable, variable: xr.Variable) -> TimeUnits | None:
    """Return a variable's units of time. Unclear ones are an error only for an axis of times."""
    text = str(variable.attrs.get("units", ""))
    try:
        return parse_time_units(text)
    except InputError as error:
        is_marked = variable.attrs.get("standard_name") in (VALID.standard_name, INIT.standard_name)
        if variable.dims == (name,) or is_marked or VALID.is_called(name) or INIT.is_called(name):
            raise InputError(f"'{name}' has the units '{text}', and {error}") from None
        return None


def _mend_packing(variable: xr.Variable) -> None:
    """Give the attributes of packing and of gaps, in place, the names and types that CF asks."""
    attrs = variable.attrs
    for key in list(attrs):
        if key != "_FillValue" and name_key(key) in MISSING_ATTRIBUTES and is_marker(attrs[key]):
            attrs.setdefault("missing_value", attrs[key])
    for key in _NUMERIC_KEYS:
        if isinstance(attrs.get(key), str):
            numbers = as_numbers(attrs[key])
            if numbers is not None:
                attrs[key] = numbers
    if "_Unsigned" in attrs:
        attrs["_Unsigned"] = str(attrs["_Unsigned"]).lower()

    missing = as_numbers(attrs.get("missing_value", ""))
    if missing is None:
        return
    if variable.dtype.kind in "iu" and ("scale_factor" in attrs or "add_offset" in attrs):
        packed = _packed_markers(np.atleast_1d(missing), variable)
        if not np.array_equal(packed, np.atleast_1d(missing)):
            missing = attrs["missing_value"] = packed.squeeze()[()]
    if variable.dtype.kind == "f":  # −999.9 in double precision is not −999.9 in single.
        attrs["missing_value"] = np.asarray(attrs["missing_value"]).astype(variable.dtype)[()]
    elif attrs.get("_Unsigned") == "true" and variable.dtype.kind == "i":
        attrs["missing_value"] = (missing % 2 ** (8 * variable.dtype.itemsize))[()]


def _packed_markers(markers: Array, variable: xr.Variable) -> Array:
    """Return the integers that mark gaps in a packed variable, whose ``missing_value`` may be unpacked.

    CF asks for the stored integer. A marker that cannot be one is packed here. One such as −999, which may be
    meant either way and is no true value, counts both ways.
    """
    scale = as_numbers(variable.attrs.get("scale_factor", 1))
    offset = as_numbers(variable.attrs.get("add_offset", 0))
    if scale is None or offset is None or np.size(scale) != 1 or np.size(offset) != 1 or not scale:
        return markers
    is_unsigned = variable.attrs.get("_Unsigned") == "true"
    ends = np.iinfo(f"u{variable.dtype.itemsize}" if is_unsigned else variable.dtype)
    lowest_stored = np.iinfo(variable.dtype).min
    codes = []
    for marker in markers:
        code = np.round((marker - offset) / scale)
        can_be_packed = ends.min <= code <= ends.max
        can_be_stored = marker == np.round(marker) and lowest_stored <= marker <= ends.max
        if can_be_stored or not can_be_packed:
            codes.append(marker)
        if can_be_packed and (not can_be_stored or _NINES.fullmatch(f"{marker:.0f}")):
            codes.append(code)
    return np.array(list(dict.fromkeys(codes)))


def is_marker(value: Any) -> bool:
    """Say whether an attribute's value is a number such as −999 or NaN, which surely marks a gap."""
    numbers = as_numbers(value)
    return numbers is not None and not np.any(np.abs(numbers) < _LEAST_MARKER)


def as_numbers(value: Any) -> Any:
    """Return an attribute as a number or an array of them, also from a text. It is None if it is neither."""
    words = value.replace(",", " ").split() if isinstance(value, str) else value
    try:
        numbers = np.asarray(words, np.float64)
    except (TypeError, ValueError):
        return None
    return numbers.squeeze()[()] if numbers.size else None


def _rounded(times: xr.Variable, stored: xr.Variable, units: TimeUnits) -> xr.Variable:
    """Return times that were stored as floats, each at the round time that its float cannot be told from."""
    read = partial(_read_rounded, times.to_base_variable(), stored.to_base_variable(), units.seconds)
    variable = lazy(times.dims, times.shape, "datetime64[ns]", read, times.attrs)
    variable.encoding = dict(times.encoding)
    return variable


def _read_rounded(times: xr.Variable, stored: xr.Variable, seconds: float, key: tuple[slice, ...]) -> Array:
    exact = times[key].to_numpy().astype("datetime64[ns]")
    spacing = np.spacing(np.abs(stored[key].to_numpy())).astype(np.float64)
    uncertainty = np.fmax(spacing, _PRINTED_ERROR) * seconds
    nanoseconds = exact.astype(np.int64)
    result = nanoseconds
    for step in _ROUND_STEPS:
        size = step * _NANOSECONDS
        nearest = (nanoseconds // size + (nanoseconds % size >= size // 2)) * size
        is_meant = np.abs(nearest - nanoseconds) <= uncertainty * _NANOSECONDS
        result = np.where(is_meant & ~np.isnat(exact), nearest, result)
    return np.asarray(result).astype("datetime64[ns]")
