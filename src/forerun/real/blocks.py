"""Work through a forecast a block at a time, so that memory does not grow with its size."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.progress import Progress, track

BLOCK_VALUES = 2**26


@dataclass(frozen=True)
class Block:
    """All members at some starts, leads and flattened places."""

    starts: slice
    leads: slice
    places: slice

    def read(self, array: xr.DataArray) -> Array:
        """Return ``(start, lead, member, place)`` values."""
        row = int(np.prod(array.shape[4:]))
        rows = (slice(self.places.start // row, self.places.stop // row),) if array.ndim > 3 else ()
        values = array.variable[(self.starts, self.leads, slice(None), *rows)].to_numpy()
        return values.reshape(*values.shape[:3], -1)


Change = Callable[[Array, Block], Array]


def lead_hours(array: xr.Dataset | xr.DataArray) -> Array:
    """Return the leads in hours."""
    return np.asarray(array["lead"].to_numpy() / np.timedelta64(1, "h"))


def slices(length: int, most: int) -> list[slice]:
    """Return slices of equal size, but for the last, that cover a length."""
    size = -(-length // -(-length // max(most, 1)))
    return [slice(first, min(first + size, length)) for first in range(0, length, size)]


def _splits(array: xr.DataArray) -> tuple[list[slice], list[slice], list[slice]]:
    """Split the starts first, then the leads, and the places last, since files keep a field together."""
    starts, leads, members, rows = (*array.shape, 1)[:4]
    row = int(np.prod(array.shape[4:]))
    field = members * rows * row
    places = [
        slice(part.start * row, part.stop * row) for part in slices(rows, BLOCK_VALUES // (members * row))
    ]
    return slices(starts, BLOCK_VALUES // (field * leads)), slices(leads, BLOCK_VALUES // field), places


def columns(array: xr.DataArray, places: Indices) -> Array:
    """Return ``(start, lead, member, len(places))`` values at some flattened places."""
    values = np.empty((*array.shape[:3], len(places)), array.dtype)
    for block in track([Block(*parts) for parts in product(*_splits(array))], f"Reading {array.name}"):
        inside = np.flatnonzero((places >= block.places.start) & (places < block.places.stop))
        if len(inside):
            values[block.starts, block.leads, :, inside] = block.read(array)[
                ..., places[inside] - block.places.start
            ]
    return values


def changed(forecasts: xr.Dataset, changes: Mapping[str, Change], label: str) -> xr.Dataset:
    """Return forecasts with a function applied to each block of some variables.

    A variable of one block is computed now; a larger one is a Dask array, computed as it is written.
    """
    result = forecasts.copy()
    for name, array in forecasts.data_vars.items():
        result[name] = array.copy(deep=False, data=_apply(array, changes.get(str(name)), f"{label} {name}"))
        result[name].encoding = {}
    return result


def _apply(array: xr.DataArray, change: Change | None, label: str) -> Any:
    splits = _splits(array)
    progress = Progress(label, int(np.prod([len(parts) for parts in splits])))

    def compute(block_id: tuple[int, ...]) -> Array:
        start, lead, _, place = (*block_id, 0)[:4]
        block = Block(splits[0][start], splits[1][lead], splits[2][place])
        values = block.read(array)
        values = values if change is None else change(values, block)
        progress.advance()
        return values.reshape(*values.shape[:3], *((-1, *array.shape[4:]) if array.ndim > 3 else ()))

    if all(len(parts) == 1 for parts in splits):
        return compute((0, 0, 0, 0))
    from uuid import uuid4

    import dask.array

    starts, leads, places = (tuple(part.stop - part.start for part in parts) for parts in splits)
    rows = tuple(size // int(np.prod(array.shape[4:])) for size in places)
    chunks = (starts, leads, (array.shape[2],), rows, *((size,) for size in array.shape[4:]))[: array.ndim]
    meta = np.empty((0,) * array.ndim, array.dtype)
    return dask.array.map_blocks(
        compute, chunks=chunks, meta=meta, dtype=array.dtype, name=f"forerun-{uuid4().hex}"
    )  # type: ignore[no-untyped-call]
