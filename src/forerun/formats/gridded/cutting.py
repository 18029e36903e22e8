"""Cut a dataset into pieces, each of one variable on one level, without reading their values."""

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.axis_names import INIT, LAT, LON
from forerun.errors import InputError
from forerun.formats.files import limits
from forerun.formats.gridded.axes import (
    PlaceAxes,
    as_durations,
    find_axis,
    find_members,
    find_places,
    find_times,
    is_vertical,
)
from forerun.formats.gridded.cf import bounds_of, lasting_attributes, masked, without_huge_values
from forerun.formats.gridded.cloud_archives import with_archive_conventions
from forerun.formats.gridded.grids import located
from forerun.formats.gridded.opening import ON_SERVER
from forerun.formats.gridded.periods import LeadPeriod, Periods, statistic_of
from forerun.formats.gridded.pieces import FieldLabels, Piece
from forerun.formats.gridded.sources import run_ages
from forerun.formats.gridded.winds import cfgrib_wind_mark
from forerun.progress import note

_HOUR = np.timedelta64(1, "h")
# A scalar coordinate with such a name is the height of the ground, and no level.
_OF_THE_GROUND = re.compile("elev|station|surface")
# A CF standard name with such a word is a sum over time, also where ``cell_methods`` does not say so.
_SUMMED = re.compile("amount|integral")


@dataclass(frozen=True)
class _DatasetAxes:
    """The axes that all the forecast variables of a dataset share, on the dataset's own dimensions.

    Attributes:
        time_dims: The dimensions of the starts and the leads.
        cell_edges: The hours from each time to the two ends of its cell, if the times have bounds.
        names: The variables that hold the times, the members and the places, and so are no forecasts.
    """

    starts: xr.Variable
    leads: xr.Variable
    members: xr.Variable
    places: PlaceAxes
    time_dims: tuple[Hashable, ...]
    cell_edges: xr.Variable | None
    names: frozenset[Hashable]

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


class _OneLevel(NamedTuple):
    """A variable on one level.

    Attributes:
        labels: The level on each vertical axis, such as ``{"plev": "85000"}``.
        attrs: The attribute ``level``, such as ``85000 Pa``, if just one of those axes has units.
        values: Lazy, and NaN where they are missing.
    """

    labels: dict[str, str]
    attrs: dict[str, str]
    values: xr.Variable


def dataset_pieces(dataset: xr.Dataset, source: str) -> list[Piece]:
    """Return a dataset's forecasts as pieces. ``source`` is what messages call the dataset."""
    if 0 in dataset.sizes.values():
        raise InputError(f"it holds no values: its sizes are {dict(dataset.sizes)}")
    dataset = with_archive_conventions(dataset)
    bounds = {coordinate: dataset[name] for coordinate, name in bounds_of(dataset).items()}
    dataset = located(dataset.drop_vars([edges.name for edges in bounds.values()]))
    axes = _axes_of(dataset, bounds)
    needed_dims = {dim for dim in axes.field_dims if dataset.sizes[dim] > 1}
    needed_dims.update(axes.place_dims)
    positions = (find_axis(dataset, LAT), find_axis(dataset, LON))
    _refuse_tracks(dataset, positions, axes)

    pieces: list[Piece] = []
    left_out = []
    for name, array in dataset.data_vars.items():
        if name in axes.names or not array.ndim or str(name).endswith(("bnds", "bounds")):
            continue
        if needed_dims <= set(array.dims) and array.dtype.kind in "fiu" and name not in positions:
            pieces += _variable_pieces(array, axes, dataset.sizes, source)
        elif not set(array.dims) <= set(axes.place_dims):
            left_out.append(str(name))

    needed = ", ".join(sorted(map(str, needed_dims)))
    if left_out:
        note(f"{source}: left out {', '.join(left_out)}, which lack some of the dimensions {needed}.")
    if not pieces:
        raise InputError(f"no variable has the dimensions {needed}: give a file of forecasts")
    ages = run_ages(dataset)
    return [replace(piece, run_ages=ages) for piece in pieces]


def _refuse_tracks(dataset: xr.Dataset, positions: Sequence[Hashable | None], axes: _DatasetAxes) -> None:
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


def _axes_of(dataset: xr.Dataset, bounds: Mapping[Hashable, xr.DataArray]) -> _DatasetAxes:
    times = find_times(dataset)
    cell_edges = _cell_edges(dataset, bounds, times.names)
    members = find_members(dataset, times.dims)
    places = find_places(dataset, field_dims={*times.dims, *members.labels.dims})
    return _DatasetAxes(
        starts=_without_constant_dims(times.starts),
        leads=_without_constant_dims(times.leads),
        members=members.labels,
        places=places,
        time_dims=times.dims,
        cell_edges=cell_edges,
        names=frozenset([*times.names, members.name, *places.coordinates.coords]),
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


def _variable_pieces(
    array: xr.DataArray, axes: _DatasetAxes, sizes: Mapping[Hashable, int], source: str
) -> Iterator[Piece]:
    """Yield a piece for each level of a variable, and for each step along the dimensions to cut."""
    place_sizes = {new: sizes[old] for old, new in axes.places.renamed.items()}
    level_dims = [dim for dim in array.dims if dim not in (*axes.field_dims, *axes.place_dims)]
    cut_dims = axes.dims_to_cut()
    _check_level_dims(array, level_dims)
    limits.PIECES.check({dim: sizes[dim] for dim in (*cut_dims, *level_dims)})

    statistic = statistic_of(array.attrs)
    implied_sum = not statistic and _SUMMED.search(str(array.attrs.get("standard_name")))
    cell_edges = axes.cell_edges if statistic or implied_sum else None
    stated = Periods.stated(array.attrs)
    periods = stated.by_lead if stated else {}
    rows = _rows_in_a_chunk(array, axes.place_dims)

    for level in _levels(array, level_dims):
        attrs = lasting_attributes(array.attrs) | level.attrs
        if "x" in place_sizes:
            attrs |= cfgrib_wind_mark(array.attrs)
        if implied_sum and cell_edges is not None:
            attrs["cell_methods"] = "lead: sum"

        for step in _steps(cut_dims, sizes):
            starts = axes.starts.isel(step, missing_dims="ignore")
            leads = axes.leads.isel(step, missing_dims="ignore")
            members = axes.members.isel(step, missing_dims="ignore")
            values = level.values.isel(step, missing_dims="ignore")
            labels = FieldLabels(*(np.atleast_1d(axis.to_numpy()) for axis in (starts, leads, members)))
            label_dims = [_dim_along(axis, level.values) for axis in (starts, leads, members)]
            if cell_edges is not None:
                edges = cell_edges.isel(step, missing_dims="ignore")
                periods = _periods(labels.leads, edges, lead_dim=_dim_along(leads, level.values))
            yield Piece(
                source=source,
                name=str(array.name),
                attrs=attrs,
                labels=labels,
                read=partial(_read, source, values, label_dims, axes.place_dims),
                space=axes.places.coordinates,
                dims=place_sizes,
                dtype=values.dtype,
                kinds=level.labels,
                periods=periods,
                rows=rows,
                tile=_tile_on_server(array, axes.place_dims),
            )


def _steps(dims: Sequence[Hashable], sizes: Mapping[Hashable, int]) -> Iterator[dict[Hashable, int]]:
    """Yield every combination of positions along some dimensions. With no dimension, there is one."""
    for positions in product(*(range(sizes[dim]) for dim in dims)):
        yield dict(zip(dims, positions, strict=True))


def _dim_along(labels: xr.Variable, values: xr.Variable) -> Hashable | None:
    """Return the dimension of the values along which some labels run, or None if one label serves all."""
    if labels.dims and labels.dims[0] in values.dims:
        return labels.dims[0]
    return None


def _rows_in_a_chunk(array: xr.DataArray, place_dims: tuple[Hashable, ...]) -> int | None:
    """Return how many rows of a field its file keeps in one chunk, or None if it is not read by rows."""
    straight_from_file = ("source" in array.encoding or ON_SERVER in array.encoding) and not array.chunks
    if not straight_from_file or not place_dims or array.dims[-len(place_dims) :] != place_dims:
        return None
    return int(array.encoding.get("preferred_chunks", {}).get(place_dims[0], 1))


def _tile_on_server(array: xr.DataArray, place_dims: tuple[Hashable, ...]) -> tuple[int, int] | None:
    """Return the rows and columns of a grid's chunk, if each chunk has to be fetched."""
    chunks = array.encoding.get("preferred_chunks")
    if not array.encoding.get(ON_SERVER) or not chunks or len(place_dims) != 2:
        return None
    return chunks[place_dims[0]], chunks[place_dims[1]]


def _periods(
    leads: np.ndarray, cell_edges: xr.Variable, lead_dim: Hashable | None
) -> dict[float, LeadPeriod]:
    """Return the period of each lead, by the lead in hours. Other starts are taken to have the first's."""
    other_dims = [dim for dim in cell_edges.dims[:-1] if dim != lead_dim]
    from_lead = cell_edges.isel(dict.fromkeys(other_dims, 0)).to_numpy()
    hours = leads / _HOUR
    from_start = from_lead + hours[:, None]
    return {
        lead: LeadPeriod(begin=min(ends), end=max(ends))
        for lead, ends in zip(hours.tolist(), from_start.tolist(), strict=True)
    }


def _check_level_dims(array: xr.DataArray, level_dims: Sequence[Hashable]) -> None:
    """Refuse a dimension that is left for the levels and is not vertical, unless its length is 1."""
    vertical = {dim: array.sizes[dim] for dim in level_dims if is_vertical(array[dim])}
    unknown = {dim: array.sizes[dim] for dim in level_dims if dim not in vertical}
    limits.LEVELS.check(vertical)
    limits.PLACES.check(unknown)
    for dim, length in unknown.items():
        if length > 1:
            raise InputError(
                f"the dimension '{dim}' of '{array.name}' was not understood. Name it member, station "
                "or level if it is one of those; a grid needs the coordinates lat and lon"
            )


def _levels(array: xr.DataArray, level_dims: Sequence[Hashable]) -> Iterator[_OneLevel]:
    """Yield a variable on each of its levels. One that has none is yielded whole."""
    vertical = [name for name in (*level_dims, *_scalar_coordinates(array)) if is_vertical(array[name])]
    values = masked(array.variable)
    for step in _steps(level_dims, array.sizes):
        labels = {}
        with_units = []
        for name in vertical:
            level = np.atleast_1d(array[name].to_numpy())[step.get(name, 0)]
            label = f"{level:g}" if isinstance(level, np.number) else str(level)
            labels[str(name)] = label
            if "units" in array[name].attrs:
                with_units.append(f"{label} {array[name].attrs['units']}")
        attrs = {"level": with_units[0]} if len(with_units) == 1 else {}
        yield _OneLevel(labels, attrs, values.isel(step))


def _scalar_coordinates(array: xr.DataArray) -> list[Hashable]:
    """Return the scalar coordinates that may be a variable's level, such as the height of 2 m."""
    # xarray gives each variable all the scalars of its file, while the file may say which are its own.
    own = array.encoding.get("coordinates", "").split() or list(array.coords)
    scalars = [name for name in own if name in array.coords and not array[name].ndim]
    return [name for name in scalars if not _OF_THE_GROUND.search(str(name))]


def _read(
    source: str,
    variable: xr.Variable,
    label_dims: Sequence[Hashable | None],
    place_dims: Sequence[Hashable],
    positions: Sequence[Indices],
    place_key: Sequence[Any],
) -> Array:
    """Return ``(start, lead, member, *places)`` values. With its first four arguments, it is ``Piece.read``.

    Args:
        source: The file, for messages.
        variable: The piece's values, with their dimensions in any order.
        label_dims: The dimensions of the starts, leads and members, with None for one that it lacks.
        place_dims: The dimensions of the places.
        positions: Those wanted among the starts, the leads and the members.
        place_key: What is wanted along each dimension of the places.
    """
    key: dict[Hashable, Any] = dict(zip(place_dims, place_key, strict=True))
    for dim, wanted in zip(label_dims, positions, strict=True):
        if dim is not None:
            consecutive = np.all(np.diff(wanted) == 1)
            key[dim] = slice(wanted[0], wanted[-1] + 1) if consecutive else wanted

    present_dims = [dim for dim in label_dims if dim is not None]
    absent_axes = [axis for axis, dim in enumerate(label_dims) if dim is None]
    try:
        part = variable.isel(key).load().transpose(*present_dims, *place_dims)
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"{source} is damaged ({error}): fetch or make it again") from None
    return without_huge_values(np.expand_dims(part.to_numpy(), absent_axes))
