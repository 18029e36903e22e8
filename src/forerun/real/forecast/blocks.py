"""Work through a forecast a block at a time, so that memory does not grow with its size.

A variable has the axes ``(init, lead, member, ...)``. Its places are the remaining axes, flattened: none for
a single place, one for stations, two for a grid. A *row* is one step along the first of those axes, and a
*band* is some whole rows. A block holds all members of some starts, some leads and one band.
"""

import weakref
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from math import ceil, prod
from tempfile import TemporaryFile, gettempdir
from threading import Lock
from typing import IO, Any, NamedTuple
from uuid import uuid4

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.errors import StoreError
from forerun.formats.gridded.mosaic import ROWS, TILE
from forerun.progress import Progress, track

_MOST_IN_A_TILE = 2**26  # values, which take 256 MiB in single precision

BLOCK_VALUES = 2**26
"""The most values in a block: 256 MiB in single precision. Smaller blocks take less memory and more reads."""


@dataclass(frozen=True)
class ForecastBlock:
    """All members at some starts, leads and flattened places. The places are whole rows."""

    starts: slice
    leads: slice
    places: slice

    def read(self, array: xr.DataArray) -> Array:
        """Return the block's ``(start, lead, member, place)`` values of a variable."""
        index = [self.starts, self.leads, slice(None)]
        if _has_places(array):
            row_size = _row_size(array)
            index.append(slice(self.places.start // row_size, self.places.stop // row_size))
        values = array.variable[tuple(index)].to_numpy()
        return values.reshape(*values.shape[:3], -1)


Change = Callable[[Array, ForecastBlock], Array]
"""Takes a block's ``(start, lead, member, place)`` values and the block, and returns new values."""


class _Partition(NamedTuple):
    """How a variable's axes are cut. Each combination of one slice from each list is a block."""

    starts: list[slice]
    leads: list[slice]
    bands: list[slice]

    @property
    def block_count(self) -> int:
        return len(self.starts) * len(self.leads) * len(self.bands)


def lead_hours(array: xr.Dataset | xr.DataArray) -> Array:
    """Return the leads in hours."""
    return np.asarray(array["lead"].to_numpy() / np.timedelta64(1, "h"))


def slices(length: int, most: int) -> list[slice]:
    """Return the fewest slices of at most ``most`` elements that cover a length.

    All have one size but the last, which may be shorter. Each has an element, however small ``most`` is.
    """
    count = ceil(length / max(most, 1))
    size = ceil(length / count)
    return [slice(first, min(first + size, length)) for first in range(0, length, size)]


def _has_places(array: xr.DataArray) -> bool:
    return array.ndim > 3


def _row_size(array: xr.DataArray) -> int:
    """Return the number of places in a row, which is 1 unless the places have two axes."""
    return prod(array.shape[4:])


def _partition(array: xr.DataArray, all_leads: bool = False, room_for_leads: int = 0) -> _Partition:
    """Cut a variable into blocks of at most ``BLOCK_VALUES``.

    The starts are cut first. If one start is too large, the leads are cut before the places, since files keep
    a field together. With ``all_leads`` the leads stay whole, and the places are cut in their stead.
    A block then stays within its size if it grows to ``room_for_leads``.
    """
    start_count, lead_count, member_count = array.shape[:3]
    row_count = array.shape[3] if _has_places(array) else 1
    row_size = _row_size(array)
    values_per_lead = member_count * row_count * row_size
    room_for_leads = max(room_for_leads, lead_count)
    if all_leads:
        most_leads = lead_count
        most_rows = BLOCK_VALUES // (member_count * row_size * room_for_leads)
    else:
        most_leads = BLOCK_VALUES // values_per_lead
        most_rows = BLOCK_VALUES // (member_count * row_size)
    return _Partition(
        starts=slices(start_count, BLOCK_VALUES // (values_per_lead * room_for_leads)),
        leads=slices(lead_count, most_leads),
        bands=[slice(rows.start * row_size, rows.stop * row_size) for rows in slices(row_count, most_rows)],
    )


def blocks_of(array: xr.DataArray) -> Iterator[ForecastBlock]:
    """Yield blocks that cover a variable, and report progress."""
    blocks = [ForecastBlock(starts, leads, band) for starts, leads, band in product(*_partition(array))]
    return track(blocks, f"Reading {array.name}")


def columns(array: xr.DataArray, places: Indices) -> Array:
    """Return a variable's ``(start, lead, member, len(places))`` values at some flattened places."""
    if _has_small_tiles(array):
        return _columns_by_tile(array, places)
    values = np.empty((*array.shape[:3], len(places)), array.dtype)
    for block in blocks_of(array):
        in_block = np.flatnonzero((places >= block.places.start) & (places < block.places.stop))
        if len(in_block):
            offsets = places[in_block] - block.places.start
            values[block.starts, block.leads, :, in_block] = block.read(array)[..., offsets]
    return values


def _has_small_tiles(array: xr.DataArray) -> bool:
    """Say whether a grid is on a server, in chunks of which all of one start's fit into memory."""
    tile = array.encoding.get(TILE)
    return tile is not None and array.ndim == 5 and prod((*array.shape[1:3], *tile)) <= _MOST_IN_A_TILE


def _columns_by_tile(array: xr.DataArray, places: Indices) -> Array:
    """Return what ``columns`` does, from only the chunks around the places. A band would take whole rows."""
    values = np.empty((*array.shape[:3], len(places)), array.dtype)
    y, x = np.unravel_index(places, array.shape[3:])
    height, width = array.encoding[TILE]
    tiles = y // height * array.shape[4] + x // width
    for start, tile in track(list(product(range(len(array)), np.unique(tiles))), f"Fetching {array.name}"):
        inside = np.flatnonzero(tiles == tile)
        top = y[inside].min()
        left = x[inside].min()
        part = array.variable[start, :, :, top : y[inside].max() + 1, left : x[inside].max() + 1].to_numpy()
        values[start][..., inside] = part[..., y[inside] - top, x[inside] - left]
    return values


class _BandReader:
    """Reads all leads of one band, from a temporary file into which each start is decoded once.

    Taking each band from the source would decode every field once for every band. The file holds a start's
    raw ``(lead, member, place)`` values, and is deleted when all its bands have been read.
    """

    def __init__(self, array: xr.DataArray, band_count: int) -> None:
        self._array = array
        self._band_count = band_count
        self._place_count = prod(array.shape[3:])
        self._files: dict[int, IO[bytes]] = {}  # by start
        self._bands_read: Counter[int] = Counter()  # by start
        self._lock = Lock()  # Dask's threads share the files, and their positions

    def read(self, block: ForecastBlock) -> Array:
        """Return the ``(1, lead, member, place)`` values of a block that has one start and all leads."""
        start = block.starts.start
        with self._lock:
            try:
                if start not in self._files:
                    self._files[start] = self._copy_to_file(start)
                values = self._read_band(self._files[start], block.places)
            except OSError as error:
                raise StoreError(
                    f"a temporary copy of {self._array.name} could not be made in {gettempdir()}: "
                    f"{error.strerror}. Set TMPDIR to a folder with room for one start."
                ) from None
            self._bands_read[start] += 1
            if self._bands_read[start] % self._band_count == 0:
                self._files.pop(start).close()
        return values[None]

    def _byte_offset(self, lead: int, member: int, place: int) -> int:
        field = lead * self._array.shape[2] + member
        return (field * self._place_count + place) * self._array.dtype.itemsize

    def _copy_to_file(self, start: int) -> IO[bytes]:
        file = TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, file.close)
        partition = _partition(self._array)
        pieces = list(product(partition.leads, partition.bands))
        for leads, band in track(pieces, f"Reading {self._array.name}"):
            values = ForecastBlock(slice(start, start + 1), leads, band).read(self._array)[0]
            for lead, member in np.ndindex(values.shape[:2]):
                file.seek(self._byte_offset(leads.start + lead, member, band.start))
                file.write(values[lead, member].tobytes())
        return file

    def _read_band(self, file: IO[bytes], band: slice) -> Array:
        values = np.empty((*self._array.shape[1:3], band.stop - band.start), self._array.dtype)
        byte_count = values[0, 0].nbytes
        for lead, member in np.ndindex(values.shape[:2]):
            file.seek(self._byte_offset(lead, member, band.start))
            values[lead, member] = np.frombuffer(file.read(byte_count), values.dtype)
        return values


def changed(
    forecasts: xr.Dataset, changes: Mapping[str, Change], label: str, all_leads: Collection[str] = ()
) -> xr.Dataset:
    """Return forecasts with a function applied to each block of some variables.

    A variable of one block is computed at once. A larger one is a Dask array, computed as it is written.

    Args:
        forecasts: They are left as they are.
        changes: The function for each variable that changes.
        label: What the display of progress calls the work.
        all_leads: The variables whose blocks must hold every lead, for work that the leads share.
    """
    result = forecasts.copy()
    for name, array in forecasts.data_vars.items():
        values = _changed_values(array, changes.get(str(name)), f"{label} {name}", name in all_leads)
        result[name] = array.copy(deep=False, data=values)
        result[name].encoding = {}
    return result


def _changed_values(
    array: xr.DataArray, change: Change | None, label: str, all_leads: bool, lead_count: int = 0
) -> Any:
    """Return one variable's changed values in its own shape, as a NumPy array or a Dask array.

    ``lead_count`` is the number of leads that the change returns, if it returns others than it takes.
    """
    partition = _partition(array, all_leads, lead_count)
    # Lazy blocks that hold all leads are split. To read each part by itself would compute them many times.
    is_split = bool(lead_count and array.chunks and len(array.chunks[1]) == 1)
    band_reader = None
    if all_leads and len(partition.bands) > 1 and not (is_split or _is_stored_in_bands(array, partition)):
        band_reader = _BandReader(array, len(partition.bands))
    place_shape = (-1, *array.shape[4:]) if _has_places(array) else ()
    progress = Progress(label, partition.block_count)

    def compute(*given: Array, block_id: tuple[int, ...]) -> Array:
        """Return one block. Dask gives its number along each axis, in an argument of this name."""
        band = block_id[3] if _has_places(array) else 0
        block = ForecastBlock(
            starts=partition.starts[block_id[0]],
            leads=partition.leads[block_id[1]],
            places=partition.bands[band],
        )
        if given:
            values = given[0].reshape(*given[0].shape[:3], -1)
        else:
            values = block.read(array) if band_reader is None else band_reader.read(block)
        if change is not None:
            values = change(values, block)
        progress.advance()
        return values.reshape(*values.shape[:3], *place_shape)

    if partition.block_count == 1:
        return compute(block_id=(0, 0, 0, 0))
    import dask.array

    chunks = _dask_chunks(array, partition)
    split = [array.data.rechunk(chunks)] if is_split else []
    return dask.array.map_blocks(  # type: ignore[no-untyped-call]
        compute,
        *split,
        chunks=(chunks[0], (lead_count,), *chunks[2:]) if lead_count else chunks,
        meta=np.empty((0,) * array.ndim, array.dtype),
        dtype=array.dtype,
        name=f"forerun-{uuid4().hex}",
    )


def on_other_leads(array: xr.DataArray, change: Change, lead_count: int, label: str) -> Any:
    """Return a variable's values after a function that takes all its leads, and gives ``lead_count`` others.

    The blocks are small enough for the longer of the two. As in ``changed``, several make a Dask array.
    """
    return _changed_values(array, change, label, all_leads=True, lead_count=lead_count)


def _is_stored_in_bands(array: xr.DataArray, partition: _Partition) -> bool:
    """Say whether the file's chunks are no taller than a band, so that it can be read band by band."""
    places_per_chunk = array.encoding.get(ROWS, np.inf) * _row_size(array)
    return bool(places_per_chunk <= partition.bands[0].stop)


def _dask_chunks(array: xr.DataArray, partition: _Partition) -> tuple[tuple[int, ...], ...]:
    """Return the sizes of the blocks along each of a variable's own axes."""

    def sizes(parts: list[slice]) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in parts)

    chunks = [sizes(partition.starts), sizes(partition.leads), (array.shape[2],)]
    if _has_places(array):
        chunks.append(tuple(places // _row_size(array) for places in sizes(partition.bands)))
        chunks += [(size,) for size in array.shape[4:]]
    return tuple(chunks)
