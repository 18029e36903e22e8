"""What the CF conventions say of the values that are read: which are missing, cell bounds, ragged arrays."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.errors import InputError
from forerun.formats.files import limits
from forerun.formats.gridded.lazy import lazy
from forerun.formats.gridded.periods import PERIODS

VALID_RANGE_KEYS = ("valid_range", "valid_min", "valid_max")

HUGE = 1e30
"""A value of this size is missing. NetCDF fills floats with 9.97e36, which files often leave undeclared."""

# What the NetCDF library fills integers with, by NumPy's code of their type (netCDF4.default_fillvals).
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
# These describe how the input was stored, and would mask or mislabel new values.
_STALE_KEYS = (*VALID_RANGE_KEYS, "actual_range", "coordinates", "bounds", "missing_value", PERIODS)
# Just below the largest number of single precision, and far below the square of HUGE.
_HARMLESS_SUM_OF_SQUARES = 1e38
# Packers keep a few integers at each end for gaps, and a model's rain may be slightly negative.
_NEAR_AN_END = 0.02
# Twice the precision of single floats, in which scale_factor and add_offset are often given.
_ROUNDING = 2.4e-7


def lasting_attributes(attrs: Mapping[str, Any]) -> dict[str, Any]:
    """Return the attributes of a variable that stay true when its values are unpacked and corrected."""
    return {key: value for key, value in attrs.items() if key not in _STALE_KEYS}


def needs_masking(variable: xr.Variable) -> bool:
    """Say whether ``masked`` may change a variable."""
    has_range = any(key in variable.attrs for key in VALID_RANGE_KEYS)
    return has_range or _packed_zero(variable.encoding) is not None


def masked(variable: xr.Variable) -> xr.Variable:
    """Return a variable that is NaN outside its valid range and at NetCDF's default fill for integers.

    xarray masks only a declared ``_FillValue`` or ``missing_value``. It has by then unpacked the values, as
    stored × scale_factor + add_offset, so the range and the fill are unpacked likewise. What was zero before
    it was packed is zero again.
    """
    fill = _default_fill(variable.encoding)
    if variable.dtype.kind not in "fiu" or (fill is None and not needs_masking(variable)):
        return variable

    stored_type = _stored_type(variable.encoding, variable.dtype)
    scale = float(variable.encoding.get("scale_factor", 1))
    offset = float(variable.encoding.get("add_offset", 0))
    low, high = _valid_range(variable, scale, offset)
    zero = _packed_zero(variable.encoding)
    # Unpacking rounds, so stored integers are told apart by half the step between them.
    tolerance = abs(scale) / 2 if stored_type.kind in "iu" else 0.0
    dtype = np.result_type(variable.dtype, np.float32)

    def read(key: tuple[slice, ...]) -> Array:
        values = variable[key].to_numpy().astype(dtype)
        missing = (values < low - tolerance) | (values > high + tolerance)
        if fill is not None:
            missing |= np.abs(values - (fill * scale + offset)) <= tolerance
        if zero is not None:
            values = np.where(np.abs(values - zero) < tolerance, 0, values)
        return np.where(missing, np.nan, values)

    attrs = {key: value for key, value in variable.attrs.items() if key not in VALID_RANGE_KEYS}
    return lazy(variable.dims, variable.shape, dtype, read, attrs)


def _stored_type(encoding: Mapping[Any, Any], default: Any = float) -> np.dtype[Any]:
    """Return the type of the stored numbers. Classic NetCDF has no unsigned ones, but has ``_Unsigned``."""
    stored = np.dtype(encoding.get("dtype", default))
    kind = {"true": "u", "false": "i"}.get(str(encoding.get("_Unsigned")))
    return np.dtype(f"{kind}{stored.itemsize}") if kind and stored.kind in "iu" else stored


def _packed_zero(encoding: Mapping[Any, Any]) -> float | None:
    """Return what a zero unpacks to, such as 9e-19, or None if that is zero or does not matter.

    A packer gives zero the nearest integer. That matters where zero is the least value, as of rain, and so
    lies at one end of the integers. Elsewhere that integer is zero only if it is so but for rounding.
    """
    stored_type = _stored_type(encoding)
    scale = float(encoding.get("scale_factor", 1))
    offset = float(encoding.get("add_offset", 0))
    if stored_type.kind not in "iu" or not offset or not scale or not np.isfinite(offset / scale):
        return None
    code = round(-offset / scale)
    zero = code * scale + offset
    ends = np.iinfo(stored_type)
    is_at_an_end = min(abs(code - ends.min), abs(code - ends.max)) <= _NEAR_AN_END * (ends.max - ends.min)
    is_rounding = abs(zero) <= _ROUNDING * abs(offset)
    return zero if ends.min <= code <= ends.max and (is_at_an_end or is_rounding) else None


def _default_fill(encoding: Mapping[Any, Any]) -> int | None:
    """Return the stored integer that marks a gap in a NetCDF variable which declares no fill value."""
    from_zarr = "compressors" in encoding  # which has no default
    if from_zarr or "_FillValue" in encoding or "dtype" not in encoding:
        return None
    stored_type = np.dtype(encoding["dtype"])
    return _DEFAULT_FILLS.get(f"{stored_type.kind}{stored_type.itemsize}")


def _valid_range(variable: xr.Variable, scale: float, offset: float) -> tuple[float, float]:
    """Return the lowest and the highest valid value, unpacked. An unreadable range sets no limit."""
    attrs = variable.attrs
    stored_type = _stored_type(variable.encoding, variable.dtype)
    try:
        stated_low, stated_high = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
        low = -np.inf if stated_low is None else float(stated_low)
        high = np.inf if stated_high is None else float(stated_high)
    except (TypeError, ValueError):
        return -np.inf, np.inf

    # CF gives the range in the stored type. Floats for packed integers were meant as unpacked values.
    stated = [end for end in (stated_low, stated_high) if end is not None]
    stated_as_integers = all(np.asarray(end).dtype.kind in "iu" for end in stated)
    if "_Unsigned" in variable.encoding and stored_type.kind == "u" and stated_as_integers:
        turn = 2 ** (8 * stored_type.itemsize)  # The range is stored with a sign, as the values are.
        low, high = (end % turn if np.isfinite(end) else end for end in (low, high))
    if stored_type.kind == "f" or stated_as_integers:
        low, high = sorted((low * scale + offset, high * scale + offset))  # A scale may be negative.
    return low, high


def without_huge_values(values: Array) -> Array:
    """Return values with NaN in place of any as large as ``HUGE``. They are copied only if there is one."""
    if values.dtype.kind == "f" and _has_huge(values.ravel("K")):
        return np.where(np.abs(values) < HUGE, values, np.nan)
    return values


def _has_huge(flat: Array) -> bool:
    """Say whether any value is as large as ``HUGE``. Values that are all NaN count as such too."""
    # A small sum of squares rules it out in one quick pass. A NaN fails that test, and needs the slower one.
    with np.errstate(all="ignore"):
        if flat @ flat < _HARMLESS_SUM_OF_SQUARES:
            return False
    largest = max(np.fmax.reduce(flat), -np.fmin.reduce(flat))
    return not largest < HUGE


def bounds_of(dataset: xr.Dataset) -> dict[Hashable, Hashable]:
    """Return the name of each variable that holds cell bounds, by the coordinate that it bounds."""
    bounds: dict[Hashable, Hashable] = {}
    for name, variable in dataset.variables.items():
        stated = [str(keys["bounds"]) for keys in (variable.attrs, variable.encoding) if "bounds" in keys]
        for candidate in (*stated, f"{name}_bnds", f"{name}_bounds"):
            edges = dataset.variables.get(candidate)
            if edges is None or edges.ndim != variable.ndim + 1:
                continue
            bounds[name] = candidate
            if edges.dtype.kind in "Mm":  # The bounds of places are never read.
                limits.check_whole(candidate, edges)
    return bounds


def unragged(dataset: xr.Dataset) -> xr.Dataset:
    """Return ragged time series with each value's own station beside it, all along one dimension.

    CF stores the series of all stations along one *sample* dimension, and describes the stations along an
    *instance* dimension. One variable links the two. In a contiguous ragged array it counts each station's
    samples, and has the attribute ``sample_dimension``. In an indexed one it gives each sample's station,
    and has the attribute ``instance_dimension``.
    """
    for name, variable in dataset.variables.items():
        is_link = variable.attrs.get("sample_dimension") or variable.attrs.get("instance_dimension")
        if is_link and variable.ndim == 1:
            return unragged(_along_samples(dataset, name))  # Profiles at stations have two links.
    return dataset


def _along_samples(dataset: xr.Dataset, link_name: Hashable) -> xr.Dataset:
    """Return a dataset without one link, and with the instances' variables repeated for each sample."""
    link = dataset.variables[link_name]
    limits.REPORTS.check(link.sizes)
    sample_dim = link.attrs.get("sample_dimension") or link.dims[0]
    instance_dim = link.attrs.get("instance_dimension") or link.dims[0]

    # ``owners`` has the position of each sample's instance, or −1 for a sample that has none.
    if sample_dim in link.dims:  # an indexed array
        owners = np.nan_to_num(link.to_numpy(), nan=-1).astype(int)
    else:
        owners = _owners_by_count(link, sample_dim, room=dataset.sizes.get(sample_dim, 0))
    if owners is None or owners.max() >= dataset.sizes.get(instance_dim, 0):
        raise InputError(
            f"'{link_name}' does not fit the dimensions {sample_dim} and {instance_dim}: make it again"
        )

    owned = np.flatnonzero(owners >= 0)
    samples = dataset.drop_vars([link_name]).isel({sample_dim: owned})
    return samples.isel({instance_dim: xr.Variable(sample_dim, owners[owned])}, missing_dims="ignore")


def _owners_by_count(link: xr.Variable, sample_dim: Hashable, room: int) -> Indices | None:
    """Return each sample's instance in a contiguous array, or None if the counts exceed the samples."""
    counts = np.nan_to_num(link.to_numpy(), nan=0).astype(int).clip(0)
    total = counts.sum(dtype=float)  # Integers might overflow.
    if total > room:
        return None
    limits.REPORTS.check({sample_dim: int(total)})
    return np.repeat(np.arange(len(counts)), counts)
