"""The NetCDF files in which a user's program gets one member's state, and gives it back."""

import shutil
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.errors import InputError, suggest
from forerun.formats.files import limits
from forerun.formats.files.compressed import file_kind
from forerun.formats.gridded.cf import HUGE
from forerun.formats.gridded.opening import open_arrays
from forerun.models.forcing import Forcing
from forerun.models.layouts import role_of
from forerun.models.space import Space

_FILL_KEYS = ("_FillValue", "missing_value")
# Added to a file that is read from memory, since the NetCDF library may look a little past a short header. If
# the file is cut short, these bytes read as NaN in place of its lost values, and so count as missing.
_PADDING = b"\xff" * 4096
# The NetCDF library takes one thread at a time.
_NETCDF_LOCK = threading.Lock()


def read_first_state(path: Path, variables: Sequence[str]) -> xr.Dataset:
    """Return some variables of a program's first file, or by default all floats but positions and bounds."""
    if file_kind(path) != "netcdf":
        raise InputError("the first state must be a NetCDF file")
    with open_arrays(path, "netcdf") as file:
        held = [str(name) for name in file.data_vars]
        unknown = [name for name in variables if name not in held]
        if unknown:
            raise InputError(f"it has no variable '{unknown[0]}'. {suggest(unknown[0], held)}")

        positions = [name for name, array in file.items() if role_of(name, array.attrs) in ("lat", "lon")]
        dataset = file.set_coords(positions)
        bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
        floats = [name for name, array in dataset.items() if array.dtype.kind == "f" and name not in bounds]
        single_dims = [dim for dim in ("time", "member") if dataset.sizes.get(dim) == 1]
        state = dataset[list(variables or floats)].squeeze(single_dims, drop=True)
        for name, variable in state.variables.items():
            limits.check_whole(name, variable)
        return state.load()


def write_state(path: Path, template: Path, space: Space, state: Array) -> None:
    """Write a copy of a template, with the values of a flat state in place of its own."""
    import netCDF4

    shutil.copyfile(template, path)
    with _NETCDF_LOCK, netCDF4.Dataset(path, "r+") as file:
        for name, values in space.split(state).items():
            stored = file[name]
            shaped = values.reshape(stored.shape)
            has_fill = any(key in stored.ncattrs() for key in _FILL_KEYS)
            stored[...] = np.ma.masked_invalid(shaped) if has_fill else shaped


def write_forcing(path: Path, forcing: Forcing, first: int, last: int, *, spin_up: bool) -> None:
    """Write the forcing of a run from one time to another. Its ``time`` is in seconds from the first."""
    with _NETCDF_LOCK:
        dataset = forcing.between(first, last, spin_up=spin_up).drop_encoding()
        start = dataset["time"].to_numpy()[0].astype("datetime64[s]")
        dataset.to_netcdf(path, encoding={"time": {"units": f"seconds since {start}", "dtype": "float64"}})


def read_state(path: Path, space: Space) -> Array:
    """Return the flat state that a program wrote. An error's message follows the program's name."""
    import netCDF4

    if not path.exists():
        raise InputError("wrote no file at {output}")
    try:
        # From memory, since a file that is cut short would otherwise be read as zeros.
        content = path.read_bytes() + _PADDING
        with _NETCDF_LOCK, netCDF4.Dataset(path.name, memory=content) as file:
            file.set_auto_maskandscale(False)
            values = {name: _read_variable(file, name, own) for name, own in space.variables.items()}
    except (OSError, RuntimeError) as error:
        raise InputError(f"wrote a file that is cut short or is no NetCDF ({error})") from None

    state = space.join(values)
    for name, where in space.slices.items():
        usable = np.abs(state[where]) < HUGE
        if not usable.all():
            raise InputError(f"wrote {(~usable).sum()} values of '{name}' that are missing or not finite")
    return state


def _read_variable(file: Any, name: str, variable: Space) -> Array:
    """Return one variable in the model's shape. Dimensions of length 1 may have come or gone."""
    if name not in file.variables:
        raise InputError(f"wrote a file without the variable '{name}'")
    stored = file[name]
    lengths = {dim: length for dim, length in zip(stored.dimensions, stored.shape, strict=True) if length > 1}
    wanted = {dim: len(axis) for dim, axis in variable.axes.items() if len(axis) > 1}

    if lengths == wanted:  # the same dimensions, in any order
        order = [list(lengths).index(dim) for dim in wanted]
    elif set(lengths) != set(wanted) and list(lengths.values()) == list(wanted.values()):  # other names
        order = list(range(len(lengths)))
    else:
        raise InputError(f"wrote '{name}' with the dimensions {lengths}, in place of {wanted}")
    return _unpacked_values(stored).squeeze().transpose(order).reshape(variable.shape)


def _unpacked_values(stored: Any) -> Array:
    """Return a NetCDF variable's values in double precision, with NaN for its declared fill values."""
    packed = np.array(stored[...])
    attributes = {key: stored.getncattr(key) for key in stored.ncattrs()}
    fills = [attributes[key] for key in _FILL_KEYS if key in attributes]
    values = packed * np.float64(attributes.get("scale_factor", 1)) + attributes.get("add_offset", 0)
    return np.where(np.isin(packed, fills), np.nan, values)
