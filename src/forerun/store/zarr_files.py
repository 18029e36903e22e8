"""The one writer and reader of Zarr stores."""

import hashlib
import json
import os
from collections.abc import Iterable, Mapping
from functools import cache
from math import ceil, prod
from operator import attrgetter
from pathlib import Path, PurePosixPath
from typing import Any

import xarray as xr
from numpy.typing import NDArray

from forerun import __version__
from forerun.errors import StoreError
from forerun.store import machine
from forerun.store.atomic import replacing
from forerun.store.json_text import plain_json
from forerun.store.zarr_arrays import PARTS, Chunks, read_group, write_group, write_metadata

FORMAT_VERSION = 1

_REMEDY = "Delete it and make it again."
# Only the root may have these. A group's attributes enter the digest, which must not depend on the machine.
_OF_THE_MACHINE = ("forerun_libraries", "forerun_processor")
_COORDINATES: dict[str, dict[str, str]] = {
    "init": {"standard_name": "forecast_reference_time"},
    "lead": {"standard_name": "forecast_period"},
    "member": {"standard_name": "realization"},
    "time": {"standard_name": "time"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
}


@cache
def source_digest() -> str:
    """Return a SHA-256 digest of the package's source."""
    package = Path(__file__).parents[1]
    return _digest(package, [name for name in _content(package) if name.endswith(".py")])


def provenance(settings: Mapping[str, Any], seed: int | None) -> dict[str, Any]:
    """Return the attributes that say how an output was made."""
    return {
        "Conventions": "CF-1.11",
        "forerun_format": FORMAT_VERSION,
        "forerun_version": __version__,
        "forerun_source_digest": source_digest(),
        "forerun_libraries": machine.libraries(),
        "forerun_processor": machine.processor(),
        "forerun_settings": plain_json(settings, sort_keys=True, default=str),
        "forerun_seed": "none" if seed is None else seed,
    }


def describe_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Return a copy without the encodings of the file that it came from, and with CF names on its axes."""
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        variable.encoding = {key: value for key, value in variable.encoding.items() if key == PARTS}
    for name, attributes in _COORDINATES.items():
        if name in dataset.variables:
            dataset[name].attrs = {**attributes, **dataset[name].attrs}
    return dataset


def write_store(
    path: str | Path,
    dataset: xr.Dataset,
    *,
    settings: Mapping[str, Any],
    seed: int | None = None,
    groups: Mapping[str, xr.Dataset] | None = None,
) -> str:
    """Write a store whole or not at all, and return the digest of its arrays.

    Args:
        path: An earlier store there is replaced; any other folder is refused.
        dataset: The root group.
        settings: What made it, as JSON values.
        seed: The seed of its random numbers, if it drew any.
        groups: Further datasets by their paths in the store.
    """
    path = Path(path)
    if (
        path.is_dir()
        and any(path.iterdir())
        and not any((path / n).exists() for n in ("zarr.json", ".zgroup"))
    ):
        raise StoreError(f"{path} is a folder with other files, not a store: choose another name.")
    with replacing(path) as draft:
        nodes: dict[str, Any] = {}
        for group, content in {"": dataset, **(groups or {})}.items():
            for above in map(str, reversed(PurePosixPath(group).parents[:-1])):
                nodes.setdefault(above, {**nodes[""], "attributes": {}})
            described = describe_coordinates(content)
            for key in _OF_THE_MACHINE:  # which a dataset from another store brings along
                described.attrs.pop(key, None)
            nodes |= write_group(draft, group, described)
        root = nodes.pop("")
        for name, node in nodes.items():
            write_metadata(draft / name, node)
        draft.mkdir(exist_ok=True)
        files = _content(draft)
        digest = _digest(draft, files)
        size = sum(files.values())
        root["attributes"] |= {**provenance(settings, seed), "forerun_digest": digest, "forerun_bytes": size}
        inline = {"kind": "inline", "must_understand": False, "metadata": dict(sorted(nodes.items()))}
        write_metadata(draft, {**root, "consolidated_metadata": inline})
    return digest


def _content(store: Path, *folders: str) -> dict[str, int]:
    """Return the sizes of the files that the digest covers: all but the root's record and hidden files."""
    sizes: dict[str, int] = {}
    for entry in sorted(os.scandir(store.joinpath(*folders)), key=attrgetter("name")):
        if entry.is_dir():
            sizes |= _content(store, *folders, entry.name)
        elif not entry.name.startswith(".") and (folders or entry.name != "zarr.json"):
            sizes["/".join((*folders, entry.name))] = entry.stat().st_size
    return sizes


def _digest(root: Path, files: Iterable[str]) -> str:
    digest = hashlib.sha256()
    for name in files:
        with open(f"{root}/{name}", "rb", buffering=0) as file:  # noqa: PTH123
            digest.update(name.encode() + b"\0")
            digest.update(file.read())
    return digest.hexdigest()


def check_store(path: str | Path, *, thorough: bool = True) -> dict[str, Any]:
    """Return a store's attributes after checking that it is whole: Zarr reads a lost chunk as NaN.

    A thorough check compares the digest; a quick one only the size, which finds lost and truncated chunks.
    """
    path = Path(path)
    if not path.is_dir():
        raise StoreError(f"{path} does not exist. Make it first; in a study, run: snakemake --cores 1 {path}")
    try:
        attributes: dict[str, Any] = json.loads((path / "zarr.json").read_bytes())["attributes"]
        version, digest, size = (attributes[f"forerun_{key}"] for key in ("format", "digest", "bytes"))
    except (OSError, ValueError, KeyError):
        raise StoreError(f"{path} is not a Forerun store, or its zarr.json is damaged. {_REMEDY}") from None
    if version > FORMAT_VERSION:
        raise StoreError(
            f"{path} has format {version}, and Forerun {__version__} reads up to {FORMAT_VERSION}. "
            "Upgrade Forerun."
        )
    files = _content(path)
    if sum(files.values()) == size and (not thorough or _digest(path, files) == digest):
        return attributes
    if is_own_store(path):
        raise StoreError(f"{path} is damaged: a chunk is missing, cut short or changed. {_REMEDY}")
    raise StoreError(
        f"{path} was saved again by another program, so its digest no longer holds. Commands read it, but it "
        f"cannot be checked, or be one of a study's own stores. If it is one: {_REMEDY}"
    )


def is_own_store(path: Path) -> bool:
    """Say whether Forerun was the last to write a store. One that xarray saved again has our attributes.

    The zarr library indents its JSON, and Forerun does not. But that library wrote our earliest stores too.
    """
    text = (path / "zarr.json").read_bytes() if (path / "zarr.json").exists() else b""
    if b"forerun_digest" not in text or b"\n" not in text:
        return b"forerun_digest" in text
    try:
        root = json.loads(text)
    except ValueError:
        return True  # and damaged
    attributes = root.get("attributes", {})
    if not root.get("consolidated_metadata") or "forerun_digest" not in attributes:
        return False
    files = _content(path)
    if sum(files.values()) == attributes.get("forerun_bytes"):
        return True
    is_early = "forerun_libraries" not in attributes
    arrays = {name: node for name, node in _nodes(path).items() if "shape" in node}
    return any(
        _lacks_chunks(name, node, files) and _had_every_chunk(path / name, node, is_early)
        for name, node in arrays.items()
    )


def _lacks_chunks(name: str, node: Mapping[str, Any], files: Iterable[str]) -> bool:
    chunk_shape = node["chunk_grid"]["configuration"]["chunk_shape"]
    count = prod(ceil(length / max(size, 1)) for length, size in zip(node["shape"], chunk_shape, strict=True))
    return sum(file.startswith(f"{name}/c") for file in files) < count


def _had_every_chunk(folder: Path, node: Mapping[str, Any], is_early: bool) -> bool:
    """Say whether an array that lacks a chunk has lost it.

    Forerun writes every chunk. The zarr library leaves out one that holds only the fill value, as the Zarr 3
    specification allows. In release 0.1's stores, what a chunk may have held is all there is to go by.
    """
    record = folder / "zarr.json"
    if not record.exists() or b"\n" not in record.read_bytes():
        return True
    is_blosc = any(codec["name"] == "blosc" for codec in node["codecs"])
    is_axis = node.get("dimension_names") == [folder.name]
    needs_values = prod(node["shape"]) > 1 and (is_axis or "float" in str(node["data_type"]))
    return is_early and is_blosc and needs_values


def _nodes(path: Path) -> dict[str, Any]:
    root = json.loads((path / "zarr.json").read_bytes())
    return {"": root, **root["consolidated_metadata"]["metadata"]}


def open_store(path: str | Path, group: str | None = None, *, check: bool = True) -> xr.Dataset:
    """Open a store or one of its groups. Values are read when they are used."""
    if check:
        check_store(path)
    if (group or "") not in (nodes := _nodes(Path(path))):
        raise StoreError(f"{path} has no group {group}. {_REMEDY}")
    return read_group(Path(path).absolute(), group or "", nodes)


def raw_arrays(path: Path) -> tuple[dict[str, NDArray[Any]], dict[str, Any]]:
    """Return a flat store's arrays, undecoded, and its attributes. For a small one that is far quicker."""
    attributes = check_store(path)
    arrays = {name: Chunks(path / name, node) for name, node in _nodes(path).items() if "shape" in node}
    return {name: each.read((slice(None),) * len(each.shape)) for name, each in arrays.items()}, attributes


def axes_of_store(path: Path) -> dict[str, int]:
    """Return the greatest length that a store declares for each axis, without reading any array."""
    sizes: dict[str, int] = {}
    for node in _nodes(path).values():
        for axis, length in zip(node.get("dimension_names") or (), node.get("shape", ()), strict=False):
            sizes[axis] = max(length, sizes.get(axis, 0))
    return sizes


def list_groups(path: str | Path) -> list[str]:
    """Return the paths of a store's groups, without the root."""
    return sorted(name for name, node in _nodes(Path(path)).items() if name and node["node_type"] == "group")
