"""Open NetCDF files and Zarr stores, once their headers have been checked."""

import warnings
from collections.abc import Callable, Mapping
from functools import partial
from math import prod
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import xarray as xr

from forerun.errors import InputError, StoreError, some_of
from forerun.formats.files import limits, servers
from forerun.formats.files.addresses import Address, Source
from forerun.formats.files.compressed import temporary_path, unpacked
from forerun.formats.gridded.decoding import decoded
from forerun.formats.gridded.remarks import UNREAD
from forerun.store.xarray_internals import netcdf_file, netcdf_handle, open_netcdf_handle

ON_SERVER = "on_server"
"""The key, in a variable's encoding, that says that its chunks are fetched as they are read."""

_DECODERS = ("mask_and_scale", "decode_times", "decode_timedelta", "concat_characters", "decode_coords")
_AS_STORED = dict.fromkeys((*_DECODERS, "cache"), False)
_OPEN_HANDLES: WeakValueDictionary[object, Any] = WeakValueDictionary()
# In the header of a classic NetCDF file, each tag, count, length and type takes a word, and each text and
# list of values is padded to whole words.
_WORD_BYTES = 4


def open_arrays(path: Source, kind: str) -> xr.Dataset:
    """Open a NetCDF file or a Zarr store lazily. One of Forerun's own stores is checked first.

    Args:
        path: A NetCDF file may be compressed.
        kind: ``netcdf`` or ``zarr``, as ``file_kind`` tells.
    """
    from forerun.store.zarr_files import axes_of_store, check_store, is_own_store, open_store

    if kind == "zarr" and isinstance(path, Path) and is_own_store(path):
        check_store(path)
        limits.check_axes(axes_of_store(path))
        return open_store(path, check=False)
    try:
        with warnings.catch_warnings(action="ignore"):  # about other programs' ways of writing
            if kind == "netcdf":
                return _open_netcdf(_shared_handle(unpacked(path)))
            if isinstance(path, Address):
                return _open_on_server(path)
            return _open_zarr(path)
    except InputError:
        raise
    except (ValueError, LookupError, OverflowError, TypeError, RuntimeError, AttributeError) as error:
        first_line = str(error).partition("\n")[0]
        about_times = "time units" in first_line
        remedy = "give it units and a calendar of CF" if about_times else "if it is damaged, fetch it again"
        raise InputError(f"it cannot be opened ({first_line}): {remedy}") from None


def _open_netcdf(handle: object) -> xr.Dataset:
    file = netcdf_file(handle)
    axes = {name: variable.dimensions for name, variable in file.variables.items()}
    groups = list(file.groups)
    return _opened(partial(open_netcdf_handle, handle), axes, groups)


def _open_zarr(store: Any, version: Any = None) -> xr.Dataset:
    """Open a store, unless it declares more than can be opened."""
    import zarr

    root = zarr.open_group(store, mode="r", zarr_format=version)
    axes = {}
    groups = []
    for name, member in root.members():
        if isinstance(member, zarr.Group):
            groups.append(name)
        else:
            axes[name] = _checked_axes(name, member)
    return _opened(partial(xr.open_dataset, store, engine="zarr", zarr_format=version), axes, sorted(groups))


def _opened(
    open_stored: Callable[..., xr.Dataset], axes: Mapping[str, tuple[str, ...]], groups: list[str]
) -> xr.Dataset:
    """Return a file's root group, decoded.

    Args:
        open_stored: Takes the options of ``xr.open_dataset``.
        axes: The dimensions of each of the root's variables.
        groups: The names of the groups below the root, which are not read.
    """
    if groups and all(dims in ((), (name,)) for name, dims in axes.items()):
        raise InputError(
            f"its variables are in the groups {some_of(groups)}: save one as a file of its own, as with "
            f"xarray.open_datatree(PATH)['{groups[0]}'].to_dataset().to_netcdf(NEW)"
        )
    # NetCDF allows a scalar to have a dimension's name, and xarray does not.
    dimensions = {dim for dims in axes.values() for dim in dims}
    namesakes = [name for name, dims in axes.items() if not dims and name in dimensions]
    stored = open_stored(**_AS_STORED, drop_variables=namesakes)
    unread = [f"the group {name}" for name in groups]
    for name in namesakes:
        if stored.sizes.get(name) == 1:
            scalar = open_stored(**_AS_STORED, drop_variables=set(axes) - {name}).variables[name]
            stored.coords[name] = (name, np.atleast_1d(scalar.to_numpy()), scalar.attrs)
        else:
            unread.append(f"the scalar {name}, which has the name of a dimension")
    dataset = decoded(stored)
    if unread:
        dataset.encoding[UNREAD] = unread
    return dataset


def _open_on_server(address: Address) -> xr.Dataset:
    """Open a server's Zarr store. One of Forerun's own is copied, so that its digest can be checked."""
    import zarr

    from forerun.formats.gridded.remote_zarr import ServerStore, copy_store

    store: Any = ServerStore(address)
    root = servers.read_bytes(address / "zarr.json")
    # As ``is_own_store`` tells: the zarr library indents what it writes, and Forerun does not.
    if root and b"forerun_digest" in root and b"\n" not in root:
        copy = temporary_path()
        copy_store(address, zarr.open_group(store, mode="r"), copy)
        try:
            return open_arrays(copy, "zarr")
        except StoreError as error:
            raise error.reworded(str(error).replace(str(copy), str(address))) from None
    dataset = _open_zarr(store, version=3 if root else 2)
    for array in dataset.data_vars.values():
        array.encoding[ON_SERVER] = True
    return dataset


def _shared_handle(path: Path) -> object:
    """Return the one handle that all readers of a NetCDF file share.

    The NetCDF library may crash when it opens a file with text that has one handle open and another closed.
    """
    resolved = path.resolve()
    status = path.stat()
    version = (resolved, status.st_ino, status.st_mtime_ns, status.st_size)
    handle = _OPEN_HANDLES.get(version)
    if handle is None:
        _check_netcdf(path)
        handle = netcdf_handle(resolved)
        _OPEN_HANDLES[version] = handle
    return handle


def root_names(path: Path) -> list[str]:
    """Return the names at a NetCDF file's root: its groups', which end in a slash, and its variables'."""
    handle = _shared_handle(path)
    file = netcdf_file(handle)
    return [*(f"{name}/" for name in file.groups), *file.variables]


def _checked_axes(name: str, array: Any) -> tuple[str, ...]:
    """Return the axes of a Zarr array, unless it declares more than can be opened."""
    # Zarr 3 names the axes in the metadata. For Zarr 2, xarray does in an attribute.
    axes: Any = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    if not axes:
        axes = [f"axis {number} of {name}" for number in range(array.ndim)]
    sizes = dict(zip(axes, array.shape, strict=False))
    limits.check_declared(limits.Declared(name, sizes, array.dtype, str(array.attrs.get("units"))))
    return tuple(axes)


def _check_netcdf(path: Path) -> None:
    """Refuse a file that declares more than can be opened, or is cut short."""
    import netCDF4

    with netCDF4.Dataset(path) as file:
        for name, variable in file.variables.items():
            sizes = dict(zip(variable.dimensions, variable.shape, strict=True))
            dtype = np.dtype(object if variable.dtype is str else variable.dtype)
            limits.check_declared(limits.Declared(name, sizes, dtype, str(getattr(variable, "units", ""))))
        # The library would read the lost part of a classic file as zeros.
        if file.data_model.startswith("NETCDF3"):
            data_bytes = sum(prod(each.shape) * each.dtype.itemsize for each in file.variables.values())
            if path.stat().st_size < _header_bytes(file) + data_bytes:
                raise InputError("the file is cut short: fetch it again")


def _header_bytes(file: Any) -> int:
    """Return the least length that a classic file's header can have, by NetCDF's format specification."""
    size = 2 * _WORD_BYTES  # the format's mark, and the number of records

    size += 2 * _WORD_BYTES  # the tag and the count of the dimensions
    for name in file.dimensions:
        size += _name_bytes(name) + _WORD_BYTES  # and its length

    size += _attribute_bytes(file)

    size += 2 * _WORD_BYTES  # the tag and the count of the variables
    offset_bytes = _WORD_BYTES if file.data_model == "NETCDF3_CLASSIC" else 2 * _WORD_BYTES
    for name, variable in file.variables.items():
        size += _name_bytes(name)
        size += (1 + variable.ndim) * _WORD_BYTES  # the count of its dimensions, and which they are
        size += _attribute_bytes(variable)
        size += 2 * _WORD_BYTES + offset_bytes  # its type, its size, and where its values begin
    return int(size)


def _attribute_bytes(owner: Any) -> int:
    """Return the length of the list of a classic file's attributes, or of a variable's."""
    size = 2 * _WORD_BYTES  # the list's tag and count
    for name in owner.ncattrs():
        value = owner.getncattr(name)
        value_bytes = len(value) if isinstance(value, str) else np.asarray(value).nbytes
        size += _name_bytes(name) + 2 * _WORD_BYTES + _padded(value_bytes)  # with its type and count
    return size


def _name_bytes(name: str) -> int:
    return _WORD_BYTES + _padded(len(name.encode()))


def _padded(size: int) -> int:
    """Return a number of bytes, rounded up to whole words."""
    return size + -size % _WORD_BYTES
