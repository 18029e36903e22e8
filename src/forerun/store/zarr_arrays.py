"""Datasets as Zarr 3 groups on a local disk.

The zarr library spends about 15 ms on each array that it writes and 5 ms on each that it reads, which is most
of a small job. So the chunks are written and read here, and xarray does the CF coding on either side.
"""

import base64
from collections.abc import Iterator, Mapping
from itertools import product
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from forerun.errors import InputError
from forerun.store.json_text import plain_json
from forerun.store.xarray_internals import cf_encoded, lazy_variable, with_named_coordinates

# Its threads would write a chunk's blocks in any order, and so change the digest.
numcodecs.blosc.use_threads = False

PARTS = "forerun_parts"
"""The encoding that gives a lazy array's chunks, where they are to be smaller than its blocks."""

_CHUNK_BYTES = 4 * 2**20
_DECODERS = {"blosc": numcodecs.Blosc(), "zstd": numcodecs.Zstd(), "vlen-utf8": numcodecs.VLenUTF8()}


class Chunks:
    """An array's files, which are read and written by slices. A slice that is written is of whole chunks."""

    def __init__(self, folder: Path, metadata: Mapping[str, Any]) -> None:
        self.folder = folder
        self.shape = tuple(metadata["shape"])
        self.dtype = np.dtype(object if metadata["data_type"] == "string" else metadata["data_type"])
        self.chunks = tuple(metadata["chunk_grid"]["configuration"]["chunk_shape"])
        self.codecs = [each["name"] for each in metadata["codecs"] if each["name"] != "bytes"]
        self._kept: tuple[object, NDArray[Any]] = None, np.empty(0)

    def _cover(self, shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
        """Yield each chunk's slices in a block of some shape."""
        axes = zip(shape, self.chunks, strict=True)
        return product(*([slice(at, at + size) for at in range(0, length, size)] for length, size in axes))

    def __setitem__(self, box: tuple[slice, ...], values: NDArray[Any]) -> None:
        for part in self._cover(np.shape(values)):
            numbers = [
                ((a.start or 0) + b.start) // n for a, b, n in zip(box, part, self.chunks, strict=True)
            ]
            self._write(numbers, np.asarray(values)[part])

    def _write(self, numbers: list[int], values: NDArray[Any]) -> None:
        chunk: Any = np.asarray(values, self.dtype, order="C")
        if chunk.shape != self.chunks:
            chunk = np.full(self.chunks, "" if self.dtype.hasobject else 0, self.dtype)
            chunk[tuple(map(slice, values.shape))] = values
        chunk = _DECODERS["vlen-utf8"].encode(chunk.ravel()) if self.dtype.hasobject else chunk.ravel()
        file = self.folder.joinpath("c", *map(str, numbers))
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(numcodecs.Blosc("lz4").encode(chunk))

    def _chunk(self, numbers: tuple[int, ...]) -> NDArray[Any]:
        """Return a chunk. The last one is kept, since steps read one case after another."""
        if (kept := self._kept)[0] != numbers:
            chunk = self.folder.joinpath("c", *map(str, numbers)).read_bytes()
            for codec in reversed(self.codecs):
                chunk = _DECODERS[codec].decode(chunk)
            values = np.asarray(chunk) if self.dtype.hasobject else np.frombuffer(chunk, self.dtype)
            kept = self._kept = numbers, values.reshape(self.chunks)
        return kept[1]

    def read(self, key: tuple[Any, ...]) -> NDArray[Any]:
        """Read only the chunks that hold any of the positions wanted along each axis."""
        wanted = [
            np.atleast_1d(np.arange(length)[each]) for length, each in zip(self.shape, key, strict=True)
        ]
        values = np.empty(tuple(map(len, wanted)), self.dtype)
        homes = [each // size for each, size in zip(wanted, self.chunks, strict=True)]
        for numbers in product(*(sorted(set(each.tolist())) for each in homes)):
            part = self._chunk(numbers)
            box = []
            for axis, (number, home) in enumerate(zip(numbers, homes, strict=True)):
                # xarray asks for positions in ascending order, so a chunk's are next to each other.
                box.append(slice(*np.searchsorted(home, [number, number + 1])))
                inside = wanted[axis][box[-1]] % self.chunks[axis]
                part = part if np.array_equal(inside, range(self.chunks[axis])) else part.take(inside, axis)
            values[tuple(box)] = part
        return values.reshape(
            [len(at) for at, each in zip(wanted, key, strict=True) if not np.isscalar(each)]
        )


def _chunk_shape(variable: xr.Variable) -> list[int]:
    """Keep a lazy array's blocks. Else split the leading axes, so that one start can be read alone."""
    if variable.chunks is not None:
        parts = variable.encoding.get(PARTS, {})
        return [min(max(*sizes, 1), parts.get(axis, np.inf)) for axis, sizes in variable.chunksizes.items()]
    chunks = [max(length, 1) for length in variable.shape]
    for axis in range(len(chunks)):
        slab = variable.dtype.itemsize * int(np.prod(chunks[axis + 1 :]))
        chunks[axis] = min(chunks[axis], max(_CHUNK_BYTES // slab, 1))
    return chunks


def _metadata(variable: xr.Variable) -> dict[str, Any]:
    text = variable.dtype.kind in "OSUT"
    attributes = dict(variable.attrs)
    if variable.dtype.kind == "f" and not np.isnan(fill := attributes.pop("_FillValue", np.nan)):
        attributes["_FillValue"] = base64.b64encode(np.float64(fill).tobytes()).decode()  # as xarray has it
    size = 1 if text else variable.dtype.itemsize
    blosc = {"typesize": size, "cname": "lz4", "clevel": 5, "shuffle": "shuffle", "blocksize": 0}
    return {
        "shape": variable.shape,
        "data_type": "string" if text else variable.dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": _chunk_shape(variable)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "fill_value": "" if text else {"f": "NaN", "c": ["NaN", "NaN"]}.get(variable.dtype.kind, 0),
        "codecs": [
            {"name": "vlen-utf8" if text else "bytes", "configuration": {} if text else {"endian": "little"}},
            {"name": "blosc", "configuration": blosc},
        ],
        "attributes": attributes,
        "dimension_names": variable.dims,
        "zarr_format": 3,
        "node_type": "array",
    }


def _plain(value: Any) -> Any:
    if not isinstance(value, np.ndarray | np.generic):
        raise InputError(f"a store's attributes hold text, numbers and lists, not {value!r:.60}")
    return value.tolist()


def write_metadata(folder: Path, metadata: Mapping[str, Any]) -> None:
    """Write the ``zarr.json`` of an array or a group."""
    folder.mkdir(parents=True, exist_ok=True)
    text = plain_json(metadata, default=_plain)
    (folder / "zarr.json").write_text(text, encoding="ascii")


def write_group(store: Path, group: str, dataset: xr.Dataset) -> dict[str, Any]:
    """Write a dataset's chunks, and return the metadata of the group and its arrays by path."""
    variables, attributes = with_named_coordinates(dataset)
    nodes = {group: {"attributes": attributes, "zarr_format": 3, "node_type": "group"}}
    lazy: dict[Any, Any] = {}  # each dask array, by the files that will take it
    for name, each in variables.items():
        if (
            not isinstance(name, str)
            or name in ("", "zarr.json")
            or name[0] == "."
            or {"/", "\\"} & set(name)
        ):
            raise InputError(f"a store cannot hold a variable named {name!r}: rename it")
        path = f"{group}/{name}".lstrip("/")
        variable = cf_encoded(each, name)
        if variable.dtype.kind in "OSUT":
            variable = variable.copy(data=variable.to_numpy().astype(str).astype(object))
        nodes[path] = _metadata(variable)
        files = Chunks(store / path, nodes[path])
        if variable.chunks is not None and variable.size:
            blocks = (-(-max(sizes) // n) * n for sizes, n in zip(variable.chunks, files.chunks, strict=True))
            lazy[files] = variable.data.rechunk(tuple(blocks))
            continue
        files[(slice(None),) * variable.ndim] = variable.to_numpy()
    if lazy:
        import dask.array

        dask.array.store(list(lazy.values()), list(lazy), lock=False)
    return nodes


def read_group(store: Path, group: str, nodes: Mapping[str, Any]) -> xr.Dataset:
    """Return a group whose values are read when they are used, from the metadata of a store by path."""
    variables = {}
    for path, node in nodes.items():
        if node["node_type"] == "array" and path.rpartition("/")[0] == group:
            files = Chunks(store / path, node)
            attributes = dict(node["attributes"])
            if files.dtype.kind == "f" and (text := attributes.pop("_FillValue", None)):
                fill = np.frombuffer(base64.b64decode(text))[0]
                attributes |= {} if np.isnan(fill) else {"_FillValue": fill}
            axes = node.get("dimension_names") or ()
            variable = lazy_variable(axes, files.shape, files.dtype, files.read, attributes, takes_lists=True)
            variable.encoding = {
                "chunks": files.chunks,
                "preferred_chunks": dict(zip(axes, files.chunks, strict=True)),
            }
            variables[path.rpartition("/")[2]] = variable
    return xr.decode_cf(xr.Dataset(variables, attrs=nodes[group]["attributes"]))
