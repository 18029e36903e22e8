"""Write ensembles, and other datasets of any size, as Zarr or NetCDF that follows the CF conventions."""

import json
import re
from collections.abc import Mapping
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from forerun.errors import StoreError
from forerun.formats.files.paths import check_output
from forerun.store.atomic import replacing
from forerun.store.json_text import plain_json
from forerun.units.physical import cf_units

SUFFIXES = (".zarr", ".nc")

# CF's attributes that name other variables.
_REFERENCES = ("ancillary_variables", "bounds", "cell_measures", "formula_terms", "grid_mapping")
# In ``cell_methods``: a comment in brackets, or else the name of an axis with its colon.
_COMMENT_OR_AXIS = re.compile(r"\(.*?\)|(\w+):")
# A lead with more values than this is stored in parts. A lower limit would read less, from more files.
_LARGE_LEAD_VALUES = 2**18
# The most values in a part of several members: 4 MiB in single precision, to stay in the processor's cache.
_PART_VALUES = 2**20


def write_forecasts(
    path: str | Path, dataset: xr.Dataset, *, settings: Mapping[str, Any] | None = None
) -> None:
    """Write a dataset as Zarr or NetCDF, by the path's suffix, a part at a time, and whole or not at all."""
    import dask

    from forerun.store.zarr_files import write_store

    path = Path(path)
    plain_settings = json.loads(json.dumps(settings or {}, default=str))
    check_output(path, suffixes=SUFFIXES)
    dataset = _conforming(dataset)
    # One block at a time bounds the memory, and leaves the cores to BLAS.
    with dask.config.set(scheduler="synchronous"):
        if path.suffix.lower() == ".zarr":
            write_store(path, in_fields(dataset), settings=plain_settings)
        else:
            _write_netcdf(path, dataset, plain_settings)


def _write_netcdf(path: Path, dataset: xr.Dataset, settings: dict[str, Any]) -> None:
    from forerun.store.zarr_files import describe_coordinates, provenance

    # xarray would give every coordinate of floats a fill value, which CF does not allow an axis.
    encoding = {
        name: {"_FillValue": None}
        for name, coordinate in dataset.coords.items()
        if coordinate.dtype.kind == "f" and coordinate.notnull().all()
    }
    described = describe_coordinates(dataset).assign_attrs(provenance(settings, None))
    with replacing(path) as draft:
        try:
            described.to_netcdf(draft, engine="netcdf4", encoding=encoding)
        except RuntimeError as error:
            raise StoreError(
                f"{path} could not be written ({error}). Check that the disk has room."
            ) from None


def in_fields(dataset: xr.Dataset) -> xr.Dataset:
    """Return a dataset whose encoding has Zarr store its large variables in small parts.

    A reader of one lead then need not unpack the others. A part is one start, one lead and some members. Its
    number of members divides the ensemble's, so that no part needs padding.
    """
    from forerun.store.zarr_arrays import PARTS

    dataset = dataset.copy()
    for array in dataset.data_vars.values():
        if not array.chunks or prod(array.shape[2:]) <= _LARGE_LEAD_VALUES:
            continue
        members = array.shape[2]
        field_values = prod(lengths[0] for lengths in array.chunks[3:])
        most_members = max(_PART_VALUES // field_values, 1)
        part_members = max(count for count in range(1, most_members + 1) if members % count == 0)
        array.encoding[PARTS] = {"init": 1, "lead": 1, "member": part_members}
    return dataset


def _conforming(dataset: xr.Dataset) -> xr.Dataset:
    """Return a copy whose attributes name nothing that is absent, with units that UDUNITS knows."""
    dataset = dataset.copy()
    dataset.attrs = {key: _storable(value) for key, value in dataset.attrs.items()}
    for variable in dataset.variables.values():
        attrs = {key: _storable(value) for key, value in variable.attrs.items()}
        for key in _REFERENCES:
            if key in attrs and not _variables_named(attrs[key]) <= set(dataset.variables):
                del attrs[key]
        if "units" in attrs:
            attrs["units"] = cf_units(str(attrs["units"]))
        if "cell_methods" in attrs:
            attrs["cell_methods"] = _with_present_axes(str(attrs["cell_methods"]), dataset)
        if attrs.get("standard_name") == "unknown":  # as cfgrib writes where there is none
            del attrs["standard_name"]
        variable.attrs = attrs
    return dataset


def _variables_named(reference: object) -> set[str]:
    """Return the variables that an attribute names: ``cell_area`` for ``area: cell_area``."""
    return set(re.sub(r"\S+:", "", str(reference)).split())


def _with_present_axes(cell_methods: str, dataset: xr.Dataset) -> str:
    """Return ``cell_methods`` with ``lead`` or ``time`` in place of an absent time axis, such as ``step``."""
    time_axis = "lead" if "lead" in dataset.dims else "time"

    def renamed(found: re.Match[str]) -> str:
        axis = found[1]
        if axis and axis not in dataset.variables and re.search("time|step|period", axis):
            return f"{time_axis}:"
        return found[0]

    return _COMMENT_OR_AXIS.sub(renamed, cell_methods)


def _storable(value: Any) -> Any:
    """Return an attribute as it is if NetCDF can hold it, and otherwise as JSON."""
    if _fits_netcdf(value):
        return value
    return plain_json(value, default=_for_json)


def _fits_netcdf(value: Any) -> bool:
    """Say whether a value is a text, a number, or a flat list of either."""
    if isinstance(value, str | bytes):
        return True
    items = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(item, list | tuple | dict | bool) for item in items):
        return False
    return np.asarray(value).dtype.kind in "fiu" or all(isinstance(item, str) for item in items)


def _for_json(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
