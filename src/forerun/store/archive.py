"""Read a step's stores as one."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from forerun.arrays import Array
from forerun.errors import StoreError
from forerun.models.base import Space
from forerun.store.blocks import Series, Source, store_names
from forerun.store.layout import TIME_DIMENSIONS, to_seconds
from forerun.store.zarr_files import open_store
from forerun.units import DAY


class Archive:
    """A series of stores, or a single one, in a study's folder. Each is checked when it is first opened.

    Args:
        root: The study's folder.
        source: The stores.
        fresh: Datasets by day, which are read in place of the stored ones.
    """

    def __init__(self, root: Path, source: Source, fresh: Mapping[int, xr.Dataset] | None = None) -> None:
        self.root, self.source, self._fresh = root, source, fresh or {}
        self._checked: set[str] = set()
        self._recent: dict[str, xr.Dataset] = {}

    def _open(self, name: str, group: str | None = None) -> xr.Dataset:
        key = f"{name}:{group}"
        if key not in self._recent:
            if len(self._recent) > 2:
                del self._recent[next(iter(self._recent))]
            self._recent[key] = open_store(self.root / f"{name}.zarr", group, check=name not in self._checked)
            self._checked.add(name)
        return self._recent[key]

    def open(self, group: str | None = None) -> xr.Dataset:
        """Return the only store, or the last of a series."""
        return self._open(store_names(self.source)[-1], group)

    def blocks(self) -> Iterator[xr.Dataset]:
        """Yield each stored block in turn."""
        return (self._open(name) for name in store_names(self.source))

    def joined(self, names: Sequence[str], after: int) -> xr.Dataset:
        """Return some variables of all blocks after a time, in memory."""
        whole = join_blocks([block[list(names)].compute() for block in self.blocks()])
        return whole.isel(
            {name: to_seconds(whole[name]) > after for name in TIME_DIMENSIONS if name in whole.dims}
        )

    def on(self, day: int) -> xr.Dataset:
        """Return the block that holds a day."""
        if day in self._fresh:
            return self._fresh[day]
        if not (isinstance(self.source, Series) and self.source.first <= day <= self.source.last):
            raise StoreError(f"day {day} is not among the stores {self.source} in {self.root}")
        return self._open(self.source.name(self.source.block(day)))

    def at(self, name: str, times: ArrayLike) -> Array:
        """Return a variable at times in seconds, as float64 with time first."""
        wanted = np.asarray(times, np.int64)
        days = -(-wanted // DAY)
        values = None
        done = np.zeros(len(wanted), dtype=bool)
        while not done.all():
            first = int(np.argmin(done))
            variable = self.on(int(days[first]))[name]
            stored = to_seconds(variable[variable.dims[0]])
            here = np.isin(wanted, stored) & ~done
            if days[first] not in self._fresh:
                here &= ~np.isin(days, list(self._fresh))
            if not here[first]:
                raise StoreError(f"{self.source} in {self.root} has no '{name}' on day {days[first]}")
            rows = np.searchsorted(stored, wanted[here])
            if values is None:
                values = np.empty((len(wanted), *variable.shape[1:]))
            stretch = variable.variable[rows.min() : rows.max() + 1].to_numpy()
            for place, row in zip(np.flatnonzero(here), rows - rows.min(), strict=True):
                values[place] = stretch[row]  # which needs no copy in between
            done |= here
        return np.empty(0) if values is None else values

    def states(self, name: str, times: ArrayLike, space: Space) -> Array:
        """Return the same for times in any shape, with the space's axes flattened."""
        values = self.at(name, np.ravel(times))
        return values.reshape(*np.shape(times), *values.shape[1 : -len(space.shape)], space.size)


def join_blocks(blocks: Sequence[xr.Dataset]) -> xr.Dataset:
    """Join consecutive blocks, each variable along the time dimension that it has."""
    joined = blocks[0].drop_dims(TIME_DIMENSIONS, errors="ignore")
    for dimension in TIME_DIMENSIONS:
        if dimension in blocks[0].dims:
            others = set(TIME_DIMENSIONS) - {dimension}
            parts = [block.drop_dims(others, errors="ignore") for block in blocks]
            parts = [part for part in parts if part.sizes[dimension]] or parts[:1]
            whole = xr.concat(parts, dimension, "minimal", "minimal", "override", join="exact")
            joined = joined.merge(whole, compat="override", join="exact")
    return joined
