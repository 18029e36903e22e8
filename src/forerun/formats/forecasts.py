"""Read and write ensembles.

Whatever the files, an ensemble has the dimensions ``(init, lead, member)`` and then those of its places:
``lat, lon``; ``y, x`` with 2-D ``lat`` and ``lon``; ``station``; ``point``; or none. Values are read on use.
"""

import json
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from forerun.errors import InputError, StoreError, suggest
from forerun.formats.dimensions import dataset_pieces
from forerun.formats.grib import grib_pieces, name_by_level
from forerun.formats.mosaic import AXES, Piece, assemble
from forerun.formats.paths import Paths, check_output, expand_paths, naming
from forerun.progress import track
from forerun.store.atomic import replacing

SUFFIXES = (".zarr", ".nc")
_PLACES = ((), ("station",), ("point",), ("lat", "lon"), ("y", "x"))


def file_kind(path: Path) -> Literal["zarr", "netcdf", "grib"] | None:
    """Return what a path holds, by its content."""
    if path.is_dir():
        if not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
            raise InputError(f"it is a folder but not a Zarr store: name its files, as in '{path}/*'")
        return "zarr"
    with path.open("rb") as file:
        head = file.read(1024)
    if head.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        return "netcdf"
    # A bulletin's heading may stand before the first message.
    start = head.find(b"GRIB")
    return "grib" if start >= 0 and head[start + 7 : start + 8] in (b"\x01", b"\x02") else None


def open_arrays(path: Path, kind: str) -> xr.Dataset:
    """Open a NetCDF file or a Zarr store lazily. One of Forerun's own stores is checked first."""
    from forerun.store.zarr_files import open_store

    try:
        with warnings.catch_warnings(action="ignore"):  # about other programs' ways of writing
            if kind == "netcdf":
                _check_length(path)
                return xr.open_dataset(path, engine="netcdf4", decode_timedelta=False, cache=False)
            if (path / "zarr.json").exists() and b"forerun_digest" in (path / "zarr.json").read_bytes():
                return open_store(path)
            return xr.open_dataset(path, engine="zarr", decode_timedelta=False, cache=False)
    except (ValueError, KeyError, OverflowError) as error:
        raise InputError(
            f"it cannot be opened ({str(error).splitlines()[0]}): make it again, with CF times"
        ) from None


def _check_length(path: Path) -> None:
    """Refuse a classic NetCDF file that is cut short, whose lost part the library would read as zeros."""
    import netCDF4

    with netCDF4.Dataset(path) as file:
        if file.data_model.startswith("NETCDF3"):
            size = sum(int(np.prod(part.shape)) * part.dtype.itemsize for part in file.variables.values())
            if path.stat().st_size < size:
                raise InputError("the file is cut short")


def read_forecasts(paths: Paths, *, variables: Sequence[str] = ()) -> xr.Dataset:
    """Return the ensemble in GRIB, NetCDF or Zarr files. Nothing is written beside them.

    Args:
        paths: One path or glob pattern, or several. Files may divide starts, leads, members and variables
            among them in any way.
        variables: Those to keep. By default all.
    """
    pieces: list[Piece] = []
    messages: list[Piece] = []
    grids: dict[str, Any] = {}
    records = []
    files = expand_paths(paths)
    for path in track(files, "Reading forecasts"):
        with naming(path):
            kind = file_kind(path)
            if kind is None:
                raise InputError(
                    "it is not GRIB, NetCDF or Zarr: give the forecasts first and the observations second"
                )
            if kind == "grib":
                messages += grib_pieces(path, grids)
            else:
                dataset = open_arrays(path, kind)
                pieces += dataset_pieces(dataset, str(path))
                records.append(dataset.attrs)
    pieces += name_by_level(messages)
    if not pieces:
        raise InputError(
            f"{paths} holds no member of an ensemble: give the members, not their mean or spread"
        )
    names = {piece.name for piece in pieces}
    for name in set(variables) - names:
        raise InputError(f"{files[0]} has no variable '{name}'. {suggest(name, names)}")
    ensemble = assemble([piece for piece in pieces if not variables or piece.name in variables])
    ensemble.attrs = {
        key: value
        for key, value in (records[0] if records else {}).items()
        if not key.startswith("forerun_")
        and all(np.array_equal(value, other.get(key, "")) for other in records)
    }
    ensemble.encoding["source"] = str(files[0]) + (f" and {len(files) - 1} more" if len(files) > 1 else "")
    return ensemble


def as_forecasts(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Return any xarray ensemble in the layout of ``read_forecasts``."""
    dataset = data.to_dataset(name=data.name or "value") if isinstance(data, xr.DataArray) else data
    layouts = {array.dims for array in dataset.data_vars.values()}
    if (
        len(layouts) == 1
        and layouts <= {(*AXES, *places) for places in _PLACES}
        and all(array.dtype.kind == "f" and array.size for array in dataset.data_vars.values())
        and [dataset[axis].dtype.kind for axis in AXES[:2]] == ["M", "m"]
        and all(np.all(np.diff(dataset[axis].to_numpy()).astype(np.int64) > 0) for axis in AXES[:2])
        and (
            {"lat", "lon"} <= set(dataset.coords)
            or not {"latitude", "longitude", "y", "point"} & {*dataset.coords, *dataset.dims}
        )
        and ("station" not in dataset.dims or "station_id" not in dataset.variables)
    ):
        return dataset
    with naming("the forecasts"):
        return assemble(dataset_pieces(dataset, "the forecasts")).assign_attrs(dataset.attrs)


def write_forecasts(
    path: str | Path, dataset: xr.Dataset, *, settings: Mapping[str, Any] | None = None
) -> None:
    """Write a dataset as Zarr or NetCDF, by the path's suffix, a part at a time, and whole or not at all."""
    import dask

    from forerun.store.zarr_files import describe_coordinates, provenance, write_store

    path, settings = Path(path), json.loads(json.dumps(settings or {}, default=str))
    check_output(path, suffixes=SUFFIXES)
    # One block at a time bounds the memory, and leaves the cores to BLAS.
    with dask.config.set(scheduler="synchronous"):
        if path.suffix.lower() == ".zarr":
            write_store(path, in_fields(dataset), settings=settings)
            return
        with replacing(path) as draft:
            try:
                describe_coordinates(dataset).assign_attrs(provenance(settings, None)).to_netcdf(
                    draft, engine="netcdf4"
                )
            except RuntimeError as error:
                raise StoreError(
                    f"{path} could not be written ({error}). Check that the disk has room."
                ) from None


def in_fields(dataset: xr.Dataset) -> xr.Dataset:
    """Split large blocks, so that a reader of one lead need not unpack them all."""
    dataset = dataset.copy()
    for name, array in dataset.data_vars.items():
        if array.chunks and np.prod(array.shape[2:]) > 2**18:
            field = int(np.prod([chunks[0] for chunks in array.chunks[3:]]))
            dataset[name] = array.chunk(init=1, lead=1, member=min(max(2**22 // field, 1), array.shape[2]))
    return dataset
