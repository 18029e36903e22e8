"""All that Forerun uses of xarray beyond its public interface.

xarray has no public way to make a lazy variable without dask, to encode a variable by CF without writing it,
or to share one handle of a NetCDF file. If a release loses one of these names, importing this module fails
with an error that says so.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike, NDArray

from forerun.internals import relying_on

with relying_on("xarray"):
    from xarray.backends import BackendArray, CachingFileManager, NetCDF4DataStore, StoreBackendEntrypoint
    from xarray.conventions import encode_cf_variable, encode_dataset_coordinates
    from xarray.core.indexing import IndexingSupport, LazilyIndexedArray, explicit_indexing_adapter

    _SLICES = IndexingSupport.BASIC
    _SLICES_AND_LISTS = IndexingSupport.OUTER

Reader = Callable[[tuple[Any, ...]], NDArray[Any]]
"""Gives an array's values at a key, which has a position or a slice for each axis."""


class _LazyArray(BackendArray):
    """Hands a reader the keys that it understands. xarray does the rest of any selection in memory."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike, read: Reader, takes_lists: bool) -> None:
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self._read = read
        self._support = _SLICES_AND_LISTS if takes_lists else _SLICES

    def __getitem__(self, key: Any) -> Any:
        return explicit_indexing_adapter(key, self.shape, self._support, self._read)


def lazy_variable(
    dims: Sequence[Hashable],
    shape: tuple[int, ...],
    dtype: DTypeLike,
    read: Reader,
    attrs: Mapping[Any, Any],
    *,
    takes_lists: bool = False,
) -> xr.Variable:
    """Return a variable whose values are read when they are used.

    If the reader ``takes_lists``, a key may also have an array of ascending positions for any axis.
    """
    values = LazilyIndexedArray(_LazyArray(shape, dtype, read, takes_lists))
    return xr.Variable(dims, values, dict(attrs))


def with_named_coordinates(dataset: xr.Dataset) -> tuple[dict[Hashable, xr.Variable], dict[Hashable, Any]]:
    """Return a dataset's variables and attributes, which name its coordinates as CF has it."""
    variables, attributes = encode_dataset_coordinates(dataset)
    return variables, attributes


def cf_encoded(variable: xr.Variable, name: str) -> xr.Variable:
    """Return a variable as a file holds it: times become numbers with units. ``xr.decode_cf`` undoes this."""
    return encode_cf_variable(variable, name=name)


def netcdf_handle(path: Path) -> object:
    """Return a handle for reading a NetCDF file, which opens the file again if it was closed."""
    import netCDF4

    return CachingFileManager(netCDF4.Dataset, str(path), mode="r")  # type: ignore[type-var]


def netcdf_file(handle: Any) -> Any:
    """Return the ``netCDF4.Dataset`` behind a ``netcdf_handle``, which the caller must not close."""
    return handle.acquire()


def open_netcdf_handle(handle: object, **options: Any) -> xr.Dataset:
    """Return the dataset behind a ``netcdf_handle``. The options are those of ``xr.open_dataset``."""
    store = NetCDF4DataStore(handle)  # type: ignore[no-untyped-call]
    return xr.open_dataset(store, engine=StoreBackendEntrypoint, **options)
