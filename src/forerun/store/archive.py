"""Read a step's stores as one."""

import json
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from forerun.arrays import Array
from forerun.errors import StoreError
from forerun.models.base import Space
from forerun.store.blocks import Series, Source, store_names
from forerun.store.layout import TIME_DIMENSIONS, flat, stored_names, to_seconds, undated
from forerun.store.records import require_recorded
from forerun.store.zarr_files import check_store, open_store
from forerun.units import day_of


class Archive:
    """A series of stores, or a single one, in a study's folder. Each is checked when it is first opened.

    Args:
        root: The study's folder.
        source: The stores.
        fresh: Datasets by day, which are read in place of the stored ones.
    """

    def __init__(self, root: Path, source: Source, fresh: Mapping[int, xr.Dataset] | None = None) -> None:
        self.root = root
        self.source = source
        self._fresh = fresh or {}
        self._checked: set[str] = set()
        self._recent: dict[str, xr.Dataset] = {}
        self._readers: dict[str, tuple[xr.Dataset, dict[int, int], Callable[[int], Array]]] = {}
        self._listed: tuple[object, Any, dict[str, Any]] = None, None, {}

    def _open(self, name: str, group: str | None = None) -> xr.Dataset:
        key = f"{name}:{group}"
        if key not in self._recent:
            if len(self._recent) > 2:
                del self._recent[next(iter(self._recent))]
            path = self.root / f"{name}.zarr"
            if name not in self._checked:
                require_recorded(path, check_store(path)["forerun_digest"])
                self._checked.add(name)
            self._recent[key] = undated(open_store(path, group, check=False))
        return self._recent[key]

    def open(self, group: str | None = None) -> xr.Dataset:
        """Return the only store, or the last of a series."""
        return self._open(store_names(self.source)[-1], group)

    def blocks(self) -> Iterator[xr.Dataset]:
        """Yield each stored block in turn."""
        return (self._open(name) for name in store_names(self.source))

    def listed_groups(self) -> dict[str, xr.Dataset]:
        """Return, in memory, the groups that the blocks of a real study list."""
        found = defaultdict(list)
        for name in store_names(self.source):
            for group in self._open(name).attrs["groups"]:
                found[group].append(self._open(name, group).load())
        return {group: join_starts(parts) for group, parts in found.items()}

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
        values = None
        rows = dict[int, int]()
        for place, time in enumerate(wanted.tolist()):
            day = day_of(time)
            if time not in rows or self._fresh:
                rows, read = self._rows(name, day)
            if time not in rows:
                raise StoreError(f"{self.source} in {self.root} has no '{name}' on day {day}")
            row = read(rows[time])
            values = np.empty((len(wanted), *row.shape)) if values is None else values
            values[place] = row
        return np.empty(0) if values is None else values

    def _rows(self, name: str, day: int) -> tuple[dict[int, int], Callable[[int], Array]]:
        """Return the rows of a day's block by time, and what reads one. The last chunks are kept."""
        block = self.on(day)
        if name not in self._readers or self._readers[name][0] is not block:
            array = block[name]
            variable = array.variable
            length = array.encoding.get("chunks", array.shape)[0]
            chunk = lru_cache(maxsize=2)(
                lambda number: variable[number * length : (number + 1) * length].to_numpy()
            )
            rows = {time: row for row, time in enumerate(to_seconds(array[array.dims[0]]).tolist())}
            self._readers[name] = block, rows, lambda row: chunk(row // length)[row % length]
        return self._readers[name][1:]

    def states(self, name: str, times: ArrayLike, space: Space) -> Array:
        """Return the same as flat states, for times in any shape."""
        if not len(wanted := np.ravel(times)):
            return np.empty((*np.shape(times), space.size))
        having = self.on(day_of(int(wanted[0])))
        values = flat(
            {n: self.at(n, wanted) for n in stored_names(space, name).values() if n in having}, name, space
        )
        return values.reshape(*np.shape(times), *values.shape[1:])

    def reports(self, time: int, names: Iterable[str] | None = None) -> dict[str, Any]:
        """Return the columns, by default all, of the observations that are listed under a cycle's time."""
        block = self.on(day_of(time))
        if self._listed[0] is not block:
            self._listed = block, to_seconds(block["used_at"]), {}
        _, times, columns = self._listed
        names = names or [str(name) for name, each in block.variables.items() if each.dims == ("used_at",)]
        columns.update({name: block[name].to_numpy() for name in names if name not in columns})
        return {name: columns[name][slice(*np.searchsorted(times, [time, time + 1]))] for name in names}


def join_blocks(blocks: Sequence[xr.Dataset]) -> xr.Dataset:
    """Join consecutive blocks, each variable along the time dimension that it has."""
    if "instrument" in blocks[0].dims:  # A later block has those of the earlier ones, and perhaps more.
        blocks = [block.reindex(instrument=blocks[-1]["instrument"]) for block in blocks]
    joined = blocks[0].drop_dims(TIME_DIMENSIONS, errors="ignore")
    for dimension in TIME_DIMENSIONS:
        if dimension in blocks[0].dims:
            others = set(TIME_DIMENSIONS) - {dimension}
            parts = [block.drop_dims(others, errors="ignore") for block in blocks]
            parts = [part for part in parts if part.sizes[dimension]] or parts[:1]
            whole = xr.concat(parts, dimension, "minimal", "minimal", "override", join="exact")
            joined = joined.merge(whole, compat="override", join="exact")
    return joined


def _has_places_of(block: xr.Dataset, other: xr.Dataset) -> bool:
    return "station" not in block.indexes or block.indexes["station"].equals(other.indexes.get("station"))


def _station_coordinates(blocks: Sequence[xr.Dataset], stations: pd.Index) -> dict[Hashable, xr.Variable]:
    """Return the positions and heights of some stations, each from the last block that has the station."""
    found: dict[Hashable, xr.Variable] = {}
    for block in blocks:
        if "station" not in block.indexes:
            continue
        rows = stations.get_indexer(block.indexes["station"])
        for name, own in block.coords.items():
            if own.dims == ("station",) and name != "station" and own.dtype.kind == "f":
                unknown = xr.Variable("station", np.full(len(stations), np.nan, own.dtype), own.attrs)
                found.setdefault(name, unknown).data[rows] = own.to_numpy()
    return found


def join_starts(blocks: Sequence[xr.Dataset]) -> xr.Dataset:
    """Join a real study's blocks, whose variables and observed stations may differ."""
    if len(blocks) == 1:
        return blocks[0]
    joined = xr.concat(blocks, "init", "minimal", "minimal", "override", join="outer")
    if "station" in joined.indexes and not all(_has_places_of(each, blocks[0]) for each in blocks):
        joined = joined.assign_coords(_station_coordinates(blocks, joined.indexes["station"]))
    for name, array in joined.data_vars.items():
        for key in ("periods", "forerun_updates"):  # lists in JSON, to which each block adds its own
            found = (json.loads(block[name].attrs.get(key, "[]")) for block in blocks if name in block)
            if items := {json.dumps(item): item for each in found for item in each}:
                array.attrs[key] = json.dumps([*items.values()])
    return joined
