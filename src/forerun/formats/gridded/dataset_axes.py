"""All the axes of a dataset of forecasts together: its times and their cells, its members and its places."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from forerun.axis_names import INIT
from forerun.errors import InputError
from forerun.formats.files import limits
from forerun.formats.gridded.axes import (
    PlaceAxes,
    find_axis,
    find_members,
    find_places,
)
from forerun.formats.gridded.time_axes import as_durations, find_times

_HOUR = np.timedelta64(1, "h")
# About 100 m, which is more than single precision loses.
_SAME_CORNER_DEGREES = 1e-3


@dataclass(frozen=True)
class DatasetAxes:
    """The axes that all the forecast variables of a dataset share, on the dataset's own dimensions.

    Attributes:
        time_dims: The dimensions of the starts and the leads.
        cell_edges: The hours from each time to the two ends of its cell, if the times have bounds.
        names: The variables that hold the times, the members and the places, and so are no forecasts.
        remark: Where the start is from, if no variable holds it.
    """

    starts: xr.Variable
    leads: xr.Variable
    members: xr.Variable
    places: PlaceAxes
    time_dims: tuple[Hashable, ...]
    cell_edges: xr.Variable | None
    names: frozenset[Hashable]
    remark: str

    @property
    def field_dims(self) -> tuple[Hashable, ...]:
        return (*self.time_dims, *self.members.dims)

    @property
    def place_dims(self) -> tuple[Hashable, ...]:
        return tuple(self.places.renamed)

    def dims_to_cut(self) -> list[Hashable]:
        """Return the dimensions of time along which each step must be a piece of its own.

        In a piece the starts, the leads and the members have at most one dimension each, and the starts
        share theirs with neither of the others. That fails where the leads differ between starts, and in a
        time-lagged ensemble, whose members have starts of their own. It also fails where the starts or the
        leads have several dimensions, and along a dimension on which neither of them changes.
        """
        start_dims = set(self.starts.dims)
        lead_dims = set(self.leads.dims)
        shared = start_dims & lead_dims
        all_but_the_last = {*self.starts.dims[:-1], *self.leads.dims[:-1]}
        lagged = start_dims & set(self.members.dims)
        unlabelled = set(self.time_dims) - start_dims - lead_dims
        to_cut = (shared or all_but_the_last) | lagged | unlabelled
        return [dim for dim in self.time_dims if dim in to_cut]


def refuse_moving_grid(dataset: xr.Dataset, positions: Sequence[Hashable | None], axes: DatasetAxes) -> None:
    """Refuse a grid whose first corner is elsewhere at another time, as in a nest that follows a storm."""
    for name in positions:
        if name is None or len(axes.place_dims) < 2 or set(axes.time_dims).isdisjoint(dataset[name].dims):
            continue
        corner = dataset[name].isel(dict.fromkeys(axes.place_dims, 0), missing_dims="ignore").to_numpy()
        if (np.abs(corner - corner.flat[0]) > _SAME_CORNER_DEGREES).any():
            raise InputError(
                f"its grid moves, since '{name}' changes with time: give a fixed grid, such as the "
                "nest's parent, or a single time"
            )


def refuse_tracks(dataset: xr.Dataset, positions: Sequence[Hashable | None], axes: DatasetAxes) -> None:
    """Refuse single places whose positions differ from member to member, and so are themselves forecast."""
    for name in positions:
        if name is None or len(axes.place_dims) > 1:
            continue
        for dim in set(axes.members.dims) & set(dataset[name].dims):
            if (abs(dataset[name].variable - dataset[name].variable.isel({dim: 0})) > 0).any():
                raise InputError(
                    f"its members differ in '{name}'. Tracks, such as a cyclone's, are not supported: give "
                    "forecasts at fixed places, or leave out the positions"
                )


def axes_of(dataset: xr.Dataset, bounds: Mapping[Hashable, xr.DataArray]) -> DatasetAxes:
    """Return a dataset's axes. ``bounds`` has the cell bounds of its coordinates, by their names."""
    times = find_times(dataset)
    cell_edges = _cell_edges(dataset, bounds, times.names)
    members = find_members(dataset, times.dims)
    field_dims = {*times.dims, *members.labels.dims}
    # In a file of one time and one member, the forecasts have only the dimensions of the places.
    fields = [name for name, array in dataset.items() if array.ndim and not field_dims]
    places = find_places(dataset, field_dims, fields)
    return DatasetAxes(
        starts=_without_constant_dims(times.starts),
        leads=_without_constant_dims(times.leads),
        members=members.labels,
        places=places,
        time_dims=times.dims,
        cell_edges=cell_edges,
        names=frozenset([*times.names, members.name, *places.coordinates.coords]),
        remark=times.remark,
    )


def _without_constant_dims(labels: xr.Variable) -> xr.Variable:
    """Drop the dimensions along which labels do not change."""
    for dim in labels.dims:
        first = labels.isel({dim: 0})
        if (labels == first).all():
            labels = first
    return labels


def _cell_edges(
    dataset: xr.Dataset, bounds: Mapping[Hashable, xr.DataArray], time_names: Sequence[Hashable]
) -> xr.Variable | None:
    """Return how many hours each cell in time begins and ends after its own time, along the last axis.

    The bounds of the valid time count before those of the lead. Those of the start are no periods.
    """
    for name in reversed(time_names):
        if name not in bounds or name == find_axis(dataset, INIT):
            continue
        limits.check_whole(bounds[name].name, bounds[name])
        if dataset[name].dtype.kind == "M":
            times = dataset[name].variable
            edges = bounds[name].variable
        else:
            times = as_durations(dataset[name])
            # Bounds have the units of their coordinate, which may be told only by its name.
            edges = as_durations(bounds[name].rename(name).assign_attrs(dataset[name].attrs))
        if edges.dtype.kind == times.dtype.kind:
            return ((edges - times) / _HOUR).transpose(*times.dims, ...)
    return None
