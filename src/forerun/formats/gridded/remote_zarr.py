"""A Zarr store on a server, whose chunks are fetched when they are used.

Zarr reads a chunk that it cannot find as missing values. So this store gives nothing only where the server
says that there is no such chunk, and tells the user of it. Any other failure is a ``ServerError``.
"""

import asyncio
from collections import OrderedDict
from collections.abc import AsyncIterator, Iterable
from itertools import product
from math import ceil
from pathlib import Path
from typing import Any

import zarr
from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from forerun.errors import InputError
from forerun.formats.files import servers
from forerun.formats.files.addresses import Address
from forerun.formats.files.clients import ServerError
from forerun.progress import note

_METADATA = ("zarr.json", ".zgroup", ".zarray", ".zattrs", ".zmetadata")
# A command reads the chunks around its sites several times. So many bytes of the newest are kept.
_KEPT_BYTES = 2**28


class ServerStore(Store):
    """Reads the store at an address. After one failure it asks no more, so that a run ends soon."""

    supports_writes = False
    supports_deletes = False
    supports_partial_writes = False
    supports_listing = True

    def __init__(self, address: Address) -> None:
        super().__init__(read_only=True)
        self.address = address
        self._kept: OrderedDict[tuple[str, str], bytes | None] = OrderedDict()
        self._kept_bytes = 0
        self._failure: ServerError | None = None
        self._incomplete: set[str] = set()

    def __eq__(self, other: object) -> bool:
        return self is other

    def __str__(self) -> str:
        return str(self.address)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        request = (key, repr(byte_range))
        if request not in self._kept:
            self._keep(request, await asyncio.to_thread(self._fetched, key, byte_range))
        self._kept.move_to_end(request)
        content = self._kept[request]
        if content is None:
            self._tell_of_missing(key)
            return None
        return prototype.buffer.from_bytes(content)

    def _keep(self, request: tuple[str, str], content: bytes | None) -> None:
        if request in self._kept:
            return
        while self._kept and self._kept_bytes > _KEPT_BYTES:
            _, oldest = self._kept.popitem(last=False)
            self._kept_bytes -= len(oldest or b"")
        self._kept[request] = content
        self._kept_bytes += len(content or b"")

    def _fetched(self, key: str, byte_range: ByteRequest | None) -> bytes | None:
        if self._failure is not None:
            raise self._failure
        try:
            return _read_part(self.address / key, byte_range)
        except ServerError as error:
            self._failure = error
            raise

    def _tell_of_missing(self, key: str) -> None:
        array = key.partition("/")[0]
        is_scalar = key == f"{array}/c"  # such as a grid's mapping, which has only attributes
        if not key.endswith(_METADATA) and not is_scalar and array not in self._incomplete:
            self._incomplete.add(array)
            note(f"{self.address} has no chunk {key}. It and any others like it count as the fill value.")

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return [await self.get(key, prototype, byte_range) for key, byte_range in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(servers.facts_of, self.address / key) is not None

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        names = await asyncio.to_thread(servers.names_in, self.address / prefix)
        if not names:
            raise InputError(
                "the server does not list the store's arrays: add that list with zarr.consolidate_metadata"
            )
        for name in names:
            yield name

    def list(self) -> AsyncIterator[str]:
        raise NotImplementedError("a store on a server is listed one folder at a time")

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self.list()

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()

    async def delete(self, key: str) -> None:
        self._check_writable()

    async def set_partial_values(self, key_start_values: Any) -> None:
        self._check_writable()


def _read_part(address: Address, request: ByteRequest | None) -> bytes | None:
    if request is None:
        return servers.read_bytes(address)
    if isinstance(request, RangeByteRequest):
        # Zarr asks for such a range only in a shard whose index it has read, so the file must be there.
        content = servers.read_bytes(address, range(request.start, request.end))
        if content is None and request.start > 0:
            raise servers.missing(address)
        return content
    facts = servers.facts_of(address)
    if facts is None:
        return None
    if facts.size is None:
        raise ServerError(f"{address} cannot be read in parts, since the server does not tell its size")
    start = request.offset if isinstance(request, OffsetByteRequest) else max(facts.size - request.suffix, 0)
    return servers.read_bytes(address, range(start, facts.size))


def copy_store(address: Address, group: zarr.Group, folder: Path) -> None:
    """Copy all the files of a store of Zarr 3. They follow from its metadata, so no listing is needed."""
    keys = ["zarr.json"]
    for name, member in group.members(max_depth=None):
        keys.append(f"{name}/zarr.json")
        if isinstance(member, zarr.Array):
            lengths = zip(member.shape, member.shards or member.chunks, strict=True)
            positions = product(*(range(ceil(whole / max(part, 1))) for whole, part in lengths))
            keys += [f"{name}/{member.metadata.encode_chunk_key(position)}" for position in positions]
    for key in keys:
        if not (folder / key).resolve().is_relative_to(folder.resolve()):
            raise InputError(f"it lists '{key}', which lies outside the store")
        content = servers.read_bytes(address / key)
        if content is not None:
            (folder / key).parent.mkdir(parents=True, exist_ok=True)
            (folder / key).write_bytes(content)
