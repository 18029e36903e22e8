"""Cut a dataset into pieces, each of one variable on one level, without reading their values."""

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.axis_names import LAT, LON
from forerun.errors import InputError, some_of
from forerun.formats.files import limits
from forerun.formats.gridded.axes import (
    find_axis,
    is_vertical,
)
from forerun.formats.gridded.cf import bounds_of, lasting_attributes, masked, without_huge_values
from forerun.formats.gridded.dataset_axes import DatasetAxes, axes_of, refuse_moving_grid, refuse_tracks
from forerun.formats.gridded.flags import QualityFlag, quality_flags, remarks_on_flags, without_bad_values
from forerun.formats.gridded.grids import located
from forerun.formats.gridded.opening import ON_SERVER
from forerun.formats.gridded.periods import (
    LeadPeriod,
    Periods,
    statistic_of,
    statistic_of_cells,
)
from forerun.formats.gridded.pieces import FieldLabels, Piece
from forerun.formats.gridded.remarks import (
    Remarks,
    has_long_cells,
    remarks_on_unused_bounds,
    stated_zones,
    unused_statements,
)
from forerun.formats.gridded.sources import run_ages
from forerun.formats.gridded.time_axes import without_unwritten_times
from forerun.formats.gridded.translations import translated
from forerun.formats.gridded.winds import cfgrib_wind_mark, has_cf_grid_winds

_HOUR = np.timedelta64(1, "h")
# A scalar coordinate with such a name is the height of the ground, and no level.
_OF_THE_GROUND = re.compile("elev|station|surface")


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


def dataset_pieces(dataset: xr.Dataset, source: str, remarks: Remarks | None = None) -> list[Piece]:
    """Return a dataset's forecasts as pieces.

    Args:
        dataset: As it was opened.
        source: What messages call it.
        remarks: Those told of other files, which need not be told again.
    """
    if 0 in dataset.sizes.values():
        raise InputError(f"it holds no values: its sizes are {dict(dataset.sizes)}")
    dataset, unwritten = without_unwritten_times(dataset)
    dataset, to_tell = translated(dataset)
    bounds = {coordinate: dataset[name] for coordinate, name in bounds_of(dataset).items()}
    dataset = located(dataset.drop_vars([edges.name for edges in bounds.values()]))
    axes = axes_of(dataset, bounds)
    needed_dims = {dim for dim in axes.field_dims if dataset.sizes[dim] > 1}
    needed_dims.update(axes.place_dims)
    positions = (find_axis(dataset, LAT), find_axis(dataset, LON))
    refuse_tracks(dataset, positions, axes)
    refuse_moving_grid(dataset, positions, axes)
    flags = quality_flags(dataset)
    not_forecasts = axes.names | {flag.name for own in flags.values() for flag in own}

    pieces: list[Piece] = []
    left_out = []
    for name, array in dataset.data_vars.items():
        if name in not_forecasts or not array.ndim or str(name).endswith(("bnds", "bounds")):
            continue
        if needed_dims <= set(array.dims) and array.dtype.kind in "fiu" and name not in positions:
            pieces += _variable_pieces(array, axes, dataset.sizes, source, flags.get(name, []))
        elif not set(array.dims) <= set(axes.place_dims) and name not in positions:
            left_out.append(str(name))

    needed = ", ".join(sorted(map(str, needed_dims)))
    if left_out:
        to_tell.append(f"left out {some_of(left_out, 10)}, which lack some of the dimensions {needed}")
    read = list(dict.fromkeys(piece.name for piece in pieces))
    remarks = remarks or Remarks()
    for remark in (*unwritten, *to_tell, *_remarks_on(dataset, axes, read), *remarks_on_flags(flags)):
        remarks.tell(source, remark)
    if not pieces:
        raise InputError(f"no variable has the dimensions {needed}: give a file of forecasts")
    ages = run_ages(dataset)
    return [replace(piece, run_ages=ages) for piece in pieces]


def _remarks_on(dataset: xr.Dataset, axes: DatasetAxes, read: Sequence[str]) -> Iterator[str]:
    """Yield what was assumed of a dataset, and what it says of the variables ``read`` that is not used."""
    if axes.remark:
        yield axes.remark
    yield from unused_statements(dataset, [name for name in dataset.data_vars if str(name) in read])
    times = [variable for variable in dataset.variables.values() if variable.dtype.kind == "M"]
    for attrs in (dataset.attrs, *(variable.attrs for variable in times)):
        for key, zone in stated_zones(attrs).items():
            yield f"the attribute {key} = {zone} is not used: a zone counts only in the units of the times"
    if axes.cell_edges is not None and has_long_cells(np.ptp(axes.cell_edges.to_numpy(), axis=-1)):
        yield from remarks_on_unused_bounds(dataset)
    if has_cf_grid_winds(dataset) and set(axes.places.renamed.values()) <= {"station", "point"}:
        yield "it has winds along a grid's axes but not that grid, so they are not turned to east and north"


def _variable_pieces(
    array: xr.DataArray,
    axes: DatasetAxes,
    sizes: Mapping[Hashable, int],
    source: str,
    flags: list[QualityFlag],
) -> Iterator[Piece]:
    """Yield a piece for each level of a variable, and for each step along the dimensions to cut."""
    place_sizes = {new: sizes[old] for old, new in axes.places.renamed.items()}
    level_dims = [dim for dim in array.dims if dim not in (*axes.field_dims, *axes.place_dims)]
    cut_dims = axes.dims_to_cut()
    _check_level_dims(array, level_dims)
    limits.PIECES.check({dim: sizes[dim] for dim in (*cut_dims, *level_dims)})

    statistic = statistic_of_cells(array)
    implied_sum = statistic and not statistic_of(array.attrs)
    cell_edges = axes.cell_edges if statistic else None
    stated = Periods.stated(array.attrs)
    periods = stated.by_lead if stated else {}
    rows = _rows_in_a_chunk(array, axes.place_dims)

    for level in _levels(array, level_dims, flags):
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


def _levels(
    array: xr.DataArray, level_dims: Sequence[Hashable], flags: list[QualityFlag]
) -> Iterator[_OneLevel]:
    """Yield a variable on each of its levels. One that has none is yielded whole."""
    vertical = [name for name in (*level_dims, *_scalar_coordinates(array)) if is_vertical(array[name])]
    values = without_bad_values(masked(array.variable), flags)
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
