"""A recorded truth, such as a reanalysis, on a model's grid.

Here ``space`` is the layout of the model's whole state, and ``variable`` is that of one of its variables.
"""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from forerun.arrays import Array, Indices
from forerun.errors import InputError
from forerun.formats.files import limits
from forerun.formats.files.compressed import file_kind
from forerun.formats.files.paths import naming
from forerun.formats.gridded.axes import is_vertical
from forerun.formats.gridded.cf import HUGE, masked
from forerun.formats.gridded.opening import open_arrays
from forerun.geometry import Sphere, unit_vectors
from forerun.models.calling import is_one_array
from forerun.models.coarsened import ToModel, mapped_states
from forerun.models.layouts import role_of
from forerun.models.space import Space
from forerun.progress import warn
from forerun.units.physical import conversion

Source = str | Path | xr.Dataset

# Both tolerances let coordinates pass that were rounded in a file, and refuse another grid.
_SAME_POINT_SPACINGS = 0.01  # along one axis, as a share of the model's smallest step
_SAME_PLACE_RADII = 1e-4  # on the sphere, which on the Earth is about 600 m
_REGRID = "interpolate it to the model's grid, which for a truth nature.to_model can do"


def check_truth(
    source: Source, space: Space, times: NDArray[np.datetime64], to_model: ToModel | None = None
) -> None:
    """Raise an error if a truth does not fit the model, or has none of some times."""
    with _own_variables(source, space) if to_model else _recorded_variables(source, space) as arrays:
        if to_model:
            _mapped(arrays, space, next(iter(arrays.values()))["time"].to_numpy()[:1], to_model)
        else:
            for name, array in arrays.items():
                unit_conversion(array, space.variables[name])  # which refuses units that do not convert
        recorded = np.concatenate([array["time"].to_numpy() for array in arrays.values()])
        if not np.isin(times, recorded).any():
            first = _to_the_minute(recorded.min())
            raise InputError(
                f"it runs from {first} to {_to_the_minute(recorded.max())}, and has none of the analyses' "
                f"times, from {_to_the_minute(times[0])} to {_to_the_minute(times[-1])}: set the date of "
                f"day 0, as in start: {first}"
            )


def read_truth(
    source: Source, space: Space, times: NDArray[np.datetime64], to_model: ToModel | None = None
) -> Array:
    """Return ``(time, size)`` states in the model's units, with NaN for whatever is not recorded.

    ``to_model`` is handed the variables on the record's own grid, and returns the model's.
    """
    if to_model:
        with _own_variables(source, space) as arrays:
            return _mapped(arrays, space, times, to_model)
    states = np.full((len(times), space.size), np.nan)
    with _recorded_variables(source, space, tells=True) as arrays:
        for name, array in arrays.items():
            variable = space.variables[name]
            factor, offset = unit_conversion(array, variable)
            rows = array.indexes["time"].get_indexer(times)
            is_recorded = rows >= 0
            values = masked(array.variable).isel(time=rows[is_recorded]).to_numpy().astype(np.float64)
            states[is_recorded, space.slices[name]] = variable.pack(values) * factor + offset
    return np.where(np.abs(states) < HUGE, states, np.nan)


def _mapped(
    arrays: dict[str, xr.DataArray], space: Space, times: NDArray[np.datetime64], to_model: ToModel
) -> Array:
    """Return the states that ``to_model`` makes of a record, one at a time, since a fine one may be large."""
    states = np.full((len(times), space.size), np.nan)
    for row, time in enumerate(times):
        if not all(time in array.indexes["time"] for array in arrays.values()):
            continue
        given = {}
        for name, array in arrays.items():
            values = masked(array.sel(time=[time]).variable).to_numpy().astype(np.float64)
            values = np.where(np.abs(values) < HUGE, values, np.nan)
            factor, offset = unit_conversion(array, space.variables[name]) if name in space.slices else (1, 0)
            given[name] = values * factor + offset
        is_array = is_one_array(space) and len(given) == 1
        states[row] = mapped_states(to_model, given.popitem()[1] if is_array else given, 1, space)[0]
    return np.where(np.abs(states) < HUGE, states, np.nan)


@contextmanager
def _own_variables(source: Source, space: Space) -> Iterator[dict[str, xr.DataArray]]:
    """Yield the variables that change with time, lazily, on ``time`` and then the record's own axes.

    For a model of one array, a variable of its name stands alone.
    """
    with naming("the truth" if isinstance(source, xr.Dataset) else source), opened_states(source) as dataset:
        timed = [str(name) for name, each in dataset.items() if _time_dims(each) and each.dtype.kind in "fiu"]
        if not timed:
            raise InputError("it has no variable with a dimension of dates")
        arrays = {}
        for name in [space.variable] if is_one_array(space) and space.variable in timed else timed:
            with naming(name):
                array = _with_time_first(dataset[name])
                _check_sizes(array, array.dims[1:])
                arrays[name] = array
        yield arrays


def _to_the_minute(time: np.datetime64) -> str:
    return str(time.astype("datetime64[m]"))


def unit_conversion(array: xr.DataArray, variable: Space) -> tuple[float, float]:
    """Return the factor and the offset from a truth's units to the model's, if both state any."""
    units = str(array.attrs.get("units", ""))
    if not units or variable.units == "1":
        return 1.0, 0.0
    return conversion(units, variable.units)


@contextmanager
def _recorded_variables(
    source: Source, space: Space, tells: bool = False
) -> Iterator[dict[str, xr.DataArray]]:
    """Yield the model's variables that the truth records, lazily, on ``time`` and the model's axes.

    If it ``tells``, it warns of those that are recorded on a finer grid.
    """
    with naming("the truth" if isinstance(source, xr.Dataset) else source), opened_states(source) as dataset:
        names = [name for name in space.variables if name in dataset.data_vars]
        if not names:
            raise InputError(
                f"it has {', '.join(map(str, dataset.data_vars))}, and none of the model's "
                f"{', '.join(space.variables)}: rename one"
            )
        arrays = {}
        for name in names:
            with naming(name):
                arrays[name] = on_model_grid(_with_time_first(dataset[name]), "time", space.variables[name])
        finer = [name for name in names if _is_subsampled(dataset[name], arrays[name])]
        if tells and finer:
            warn(
                f"The recorded truth's {', '.join(finer)} is on a finer grid than the model's, and is "
                "subsampled: only its values at the model's points are used, small scales and all. To "
                "average it over the model's cells, give nature.to_model."
            )
        yield arrays


def opened_states(source: Source) -> AbstractContextManager[xr.Dataset]:
    """Return a context that gives the dataset. It closes a file, and leaves a caller's dataset open."""
    if isinstance(source, xr.Dataset):
        return nullcontext(source)
    kind = file_kind(Path(source))
    if kind not in ("netcdf", "zarr"):
        raise InputError("states on a model's grid must be NetCDF or Zarr")
    return open_arrays(Path(source), kind)


def _time_dims(array: xr.DataArray) -> list[Hashable]:
    return [dim for dim in array.dims if array[dim].dtype.kind == "M"]


def _with_time_first(array: xr.DataArray) -> xr.DataArray:
    """Return a recorded variable with its dimension of dates first, and called ``time``."""
    time_dims = _time_dims(array)
    if len(time_dims) != 1 or array.indexes[time_dims[0]].has_duplicates:
        raise InputError("it needs one dimension of distinct dates, with CF units and the standard calendar")
    array = array.transpose(time_dims[0], ...)
    if time_dims[0] == "time":
        return array
    return array.drop_vars("time", errors="ignore").rename({time_dims[0]: "time"})


def _is_subsampled(recorded: xr.DataArray, kept: xr.DataArray) -> bool:
    """Return whether the points that are kept lie further apart than the recorded ones. Levels may."""
    for dim in kept.dims[1:]:
        is_level = _recorded_role(recorded, dim) == "level" or is_vertical(recorded[dim])
        if not is_level and 1 < kept.sizes[dim] < recorded.sizes[dim]:
            positions = np.flatnonzero(np.isin(recorded[dim], kept[dim]))
            if np.diff(positions).min() > 1:
                return True
    return False


def on_model_grid(array: xr.DataArray, leading: Hashable, variable: Space) -> xr.DataArray:
    """Return a variable at the model's points, on a leading dimension and then on the model's axes."""
    space_dims = [dim for dim in array.dims if dim != leading]
    _check_sizes(array, space_dims)

    dims = _dims_for_axes(array, space_dims, variable)
    # A dimension that the model lacks has one point.
    key: dict[Hashable, Indices | slice | int] = dict.fromkeys(space_dims, 0)
    for dim, axis in zip(dims, variable.axes, strict=True):
        key[dim] = _model_points_along(array[dim], variable, axis)
    array = array.isel(key).transpose(leading, *dims)
    _check_positions(array, dims, variable)
    return array


def _check_sizes(array: xr.DataArray, space_dims: Sequence[Hashable]) -> None:
    """Refuse a truth that is too large. Its levels count apart, since only the model's are read."""
    levels = [dim for dim in space_dims if _recorded_role(array, dim) == "level" or is_vertical(array[dim])]
    limits.PLACES.check({dim: array.sizes[dim] for dim in space_dims if dim not in levels})
    limits.LEVELS.check({dim: array.sizes[dim] for dim in levels})


def _recorded_role(array: xr.DataArray, name: Hashable) -> str | None:
    """Return what one of the truth's axes is, such as ``lat`` or ``level``, or None if it is not known."""
    return role_of(name, array[name].attrs)


def _model_attributes(variable: Space, axis: str) -> dict[str, str] | None:
    """Return the attributes of the model's own coordinate along an axis, or None if it has none."""
    if not variable.coordinates or axis not in variable.coordinates:
        return None
    _, _, attributes = variable.coordinates[axis]
    return dict(attributes)


def _dims_for_axes(array: xr.DataArray, space_dims: Sequence[Hashable], variable: Space) -> list[Hashable]:
    """Return the recorded dimension for each of the model's axes: by its name, its role, or else in order."""
    matched: dict[str, Hashable] = {}
    for axis in variable.axes:
        role = role_of(axis, _model_attributes(variable, axis) or {})
        same_role = [dim for dim in space_dims if role and _recorded_role(array, dim) == role]
        if axis in space_dims:
            matched[axis] = axis
        elif same_role:
            matched[axis] = same_role[0]

    other_axes = [axis for axis in variable.axes if axis not in matched]
    other_dims = [dim for dim in space_dims if dim not in matched.values() and array.sizes[dim] > 1]
    if len(other_dims) != len(other_axes):
        raise InputError(
            f"it has the dimensions {tuple(space_dims)} in space, and the model {tuple(variable.axes)}"
        )
    matched.update(zip(other_axes, other_dims, strict=True))
    return [matched[axis] for axis in variable.axes]


def _model_points_along(recorded: xr.DataArray, variable: Space, axis: str) -> Indices | slice:
    """Return where the model's points lie along a recorded axis, which may have more, in any order."""
    wanted = variable.axes[axis]
    attributes = _model_attributes(variable, axis)
    if attributes is None or recorded.name not in recorded.coords or wanted.dtype.kind not in "fiu":
        # With no numbers to compare, the points are taken in their order.
        if len(recorded) != len(wanted):
            raise InputError(
                f"it has {len(recorded)} points along {recorded.name}, and the model {len(wanted)}: {_REGRID}"
            )
        return slice(None)

    role = role_of(axis, attributes)
    factor = 1.0
    if recorded.attrs.get("units") and attributes.get("units") and role not in ("lat", "lon"):
        factor, _ = conversion(recorded.attrs["units"], attributes["units"])
    points = factor * recorded.to_numpy().astype(np.float64)
    spacing = np.abs(np.diff(wanted)).min() if len(wanted) > 1 else max(abs(wanted[0]), 1)

    nearest = []
    for value in wanted:  # one at a time, since all pairs of two long axes would fill the memory
        differences = value - points
        if role == "lon":
            differences = (differences + 180) % 360 - 180
        distances = np.abs(differences)
        if distances.min() > _SAME_POINT_SPACINGS * spacing:
            raise InputError(f"it lacks the model's {axis} of {value:g}: {_REGRID}")
        nearest.append(distances.argmin())
    return np.array(nearest)


def _check_positions(array: xr.DataArray, dims: Sequence[Hashable], variable: Space) -> None:
    """Refuse a truth on the sphere whose positions, if it states any, are not the model's."""
    by_role = {role_of(name, each.attrs): each.variable for name, each in array.coords.items()}
    has_positions = "lat" in by_role and "lon" in by_role
    if not has_positions or not isinstance(variable.geometry, Sphere) or variable.points is None:
        return
    sizes = {dim: array.sizes[dim] for dim in dims}
    lat = variable.pack(by_role["lat"].set_dims(sizes).values)
    lon = variable.pack(by_role["lon"].set_dims(sizes).values)
    differences = unit_vectors(np.column_stack([lat, lon])) - unit_vectors(variable.points)
    if np.abs(differences).max() > _SAME_PLACE_RADII:
        raise InputError(f"its latitudes and longitudes are not the model's: {_REGRID}")
