"""The members with which a user starts a cycle, on a model's grid."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.formats.files import limits
from forerun.formats.files.paths import naming
from forerun.formats.gridded.cf import HUGE
from forerun.formats.gridded.truth import on_model_grid, opened_states, unit_conversion
from forerun.models.space import Space

FirstMembers = str | Path | xr.Dataset | xr.DataArray | Array

_MEMBER = "member"
_OTHER_NAMES = ("realization", "number")  # CF's and ECMWF's


def count_members(source: str | Path) -> int:
    """Return how many members a file holds."""
    with naming(source), opened_states(source) as dataset:
        return _with_members(dataset).sizes[_MEMBER]


def read_first_members(
    source: FirstMembers,
    space: Space,
    *,
    optional: Collection[str] = (),
    start: str | None = None,
    called: object = "the first members",
) -> Array:
    """Return ``(member, size)`` states in double precision and in the model's units, or raise an error.

    Args:
        source: NetCDF or Zarr, or an xarray object, with an axis ``member`` unless it is one state. Or a
            NumPy array, of flat states or on the axes of the model's one variable.
        space: The model's, with its estimated parameters.
        optional: Those parameters. One that the source lacks is NaN.
        start: The date of day 0. Members that state another are refused.
        called: What an error calls a source that is no file.
    """
    needed = [name for name in space.variables if name not in optional]
    with naming(source if isinstance(source, str | Path) else called):
        if isinstance(source, xr.DataArray):
            source = source.to_dataset(name=source.name or needed[0])
        if isinstance(source, str | Path | xr.Dataset):
            with opened_states(source) as dataset:
                values = _variables(_with_members(_at_start(dataset, start)), space, needed)
        else:
            values = _split(np.ma.asarray(source), space, needed)
        states = np.full((len(values[needed[0]]), space.size), np.nan)
        if not len(states):
            raise InputError("there is no member")
        for name, each in values.items():
            _check_values(each, space.variables[name])
            states[:, space.slices[name]] = each
    return states


def _with_members(dataset: xr.Dataset) -> xr.Dataset:
    """Return a dataset with an axis ``member``. One without any holds one state."""
    named = [name for name in (_MEMBER, *_OTHER_NAMES) if name in dataset.dims]
    dataset = dataset.drop_vars([_MEMBER, *named[:1]], errors="ignore")
    if not named:
        return dataset.expand_dims(_MEMBER)
    return dataset if named[0] == _MEMBER else dataset.rename_dims({named[0]: _MEMBER})


def _at_start(dataset: xr.Dataset, start: str | None) -> xr.Dataset:
    """Refuse members that are dated, and not for day 0. Of several dates, take that one."""
    if not start or "time" not in dataset.coords or dataset["time"].dtype.kind != "M":
        return dataset
    dates = dataset["time"].dt.round("s").to_numpy().astype("datetime64[s]").reshape(-1)
    matches = np.flatnonzero(dates == np.datetime64(start, "s"))
    if not len(matches):
        found = ", ".join(map(str, dates[:3].astype("datetime64[m]")))
        raise InputError(
            f"it is for {found}, and the cycle starts at {np.datetime64(start, 'm')}: make that its time, or "
            "set start"
        )
    return dataset.isel(time=matches[0]) if "time" in dataset.dims else dataset


def _variables(dataset: xr.Dataset, space: Space, needed: list[str]) -> dict[str, Array]:
    """Return each variable's ``(member, element)`` values."""
    held = [str(name) for name, each in dataset.data_vars.items() if _MEMBER in each.dims]
    others = [name for name in held if name not in space.variables]
    # A model that is one array has no name of its user's for it.
    is_array = len(needed) == 1 and space.variables[needed[0]].coordinates is None
    if is_array and needed[0] not in dataset and len(others) == 1:
        dataset = dataset.rename({others[0]: needed[0]})
    lacking = [name for name in needed if name not in dataset]
    if lacking:
        raise InputError(
            f"it lacks the model's {', '.join(lacking)}, and has {', '.join(map(str, dataset)) or 'nothing'}"
        )
    values = {}
    for name, variable in space.variables.items():
        if name in dataset:
            with naming(name):
                values[name] = _variable(dataset[name], variable)
    return values


def _variable(array: xr.DataArray, variable: Space) -> Array:
    if _MEMBER not in array.dims:
        raise InputError(f"it has the axes {array.dims}, and lacks '{_MEMBER}', which the others have")
    if array.dtype.kind not in "fiu":
        raise InputError("it must hold real numbers")
    own_axes = [dim for dim, size in array.sizes.items() if dim != _MEMBER and size > 1]
    if len(own_axes) > len(variable.axes):
        raise InputError(
            f"it has the axes {tuple(own_axes)}, and the model {tuple(variable.axes)}: name the members' "
            f"axis '{_MEMBER}', and keep one time"
        )
    factor, offset = unit_conversion(array, variable)
    array = on_model_grid(_in_model_order(array, variable), _MEMBER, variable)
    limits.check_whole(array.name, array.variable)
    values = variable.pack(array.to_numpy().astype(np.float64))
    return np.where(np.abs(values) < HUGE, values * factor + offset, np.nan)


def _in_model_order(array: xr.DataArray, variable: Space) -> xr.DataArray:
    """Sort the axes of a model that is one array, whose points are otherwise taken as they come."""
    if variable.coordinates is not None:
        return array
    for name, axis in variable.axes.items():
        if name not in array.indexes or array[name].dtype.kind not in "fiu":
            continue
        own = array[name].to_numpy()
        if np.array_equal(np.sort(own), np.sort(axis)):
            array = array.sel({name: axis})
        elif not array.indexes[name].is_monotonic_increasing:
            raise InputError(
                f"its {name} does not ascend, and is not the model's: give it in the model's order"
            )
    return array


def _split(states: Array, space: Space, needed: list[str]) -> dict[str, Array]:
    """Return each variable's part of a NumPy array."""
    own_size = space.slices[needed[-1]].stop
    first = space.variables[needed[0]]
    if states.dtype.kind not in "fiu":
        raise InputError("give a file, an xarray object, or an array of real numbers")
    states = np.ma.filled(states.astype(np.float64), np.nan)  # as netCDF4 marks what is missing
    if states.ndim == 1:
        states = states[None]
    if len(needed) == 1 and states.shape[1:] == first.shape:
        states = first.pack(states)
    if states.ndim != 2 or states.shape[1] not in (own_size, space.size):
        raise InputError(f"an array must have the shape (member, {own_size}), not {states.shape}")
    return {name: states[:, where] for name, where in space.slices.items() if where.stop <= states.shape[1]}


def _check_values(values: Array, variable: Space) -> None:
    """Refuse ``(member, element)`` values that the model could not be handed as they are."""
    name = variable.variable
    missing = ~np.isfinite(values)
    if missing.any():
        member = missing.any(axis=1).argmax() + 1
        raise InputError(
            f"{name} lacks {missing.sum()} of its values where the model has no mask, first in member "
            f"{member} of {len(values)}: fill them"
        )
    low, high = variable.bounds
    if values.min() < low or values.max() > high:
        raise InputError(
            f"{name} runs from {values.min():g} to {values.max():g}, and the model takes {low:g} to "
            f"{high:g}: clip it"
        )
