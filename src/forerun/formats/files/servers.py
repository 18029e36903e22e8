"""List, read and copy the files of a server. Each call gives all that was asked for, or a ``ServerError``.

Only a server's own word that there is no such file, the status 404, counts as a missing file.
"""

import time
from collections.abc import Callable
from fnmatch import fnmatchcase
from functools import partial
from http import HTTPStatus
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from urllib.parse import unquote

from forerun.errors import InputError, StoreError
from forerun.formats.files.addresses import Address
from forerun.formats.files.clients import (
    DEFAULT_TIMEOUT,
    NoRangesError,
    PassingServerError,
    ServerError,
    explained,
    file_system,
    timeout,
)

# The seconds before a second and a third try, at the default timeout. Busy servers ask for such pauses.
_PAUSES = (1.0, 4.0)
# A bucket's file is fetched in parts of this size, each of which is held in memory.
_PART_BYTES = 2**25

_Answer = TypeVar("_Answer")


class FileFacts(NamedTuple):
    """What a server tells of a file without sending it.

    Attributes:
        size: In bytes, if it is told.
        version: The ETag and the time of the last change. It is empty if neither is told.
    """

    size: int | None
    version: str


def missing(address: Address) -> ServerError:
    """Return the error for a file that the server does not have."""
    return ServerError(f"{address} does not exist on the server: check the address, or try again later")


def facts_of(address: Address) -> FileFacts | None:
    """Return a file's size and version, or None if there is no such file."""
    info = _asked(address, partial(file_system(address).info, address.url))
    if info is None or info["type"] != "file":
        return None
    marks = [str(info[key]) for key in ("ETag", "Last-Modified", "e_tag", "last_modified") if info.get(key)]
    return FileFacts(info["size"], " ".join(marks))


def read_bytes(address: Address, part: range | None = None) -> bytes | None:
    """Return a file, or exactly a part of it, or None if there is no such file."""
    client = file_system(address)

    def request() -> bytes:
        checks = _answer_checks(address, is_part=part is not None)
        if part is None:
            return bytes(client.cat_file(address.url, **checks))
        content = bytes(client.cat_file(address.url, start=part.start, end=part.stop, **checks))
        if len(content) != len(part):
            raise PassingServerError(
                f"{address} cannot be fetched: the server sent {len(content):,} bytes in place of "
                f"{len(part):,}: try again later"
            )
        return content

    return _asked(address, request)


def copy_file(address: Address, target: Path) -> bool:
    """Write a server's file to a local one, and say whether there is such a file. A failure leaves none."""
    is_whole = False
    try:
        is_whole = _copy_by_http(address, target) if address.is_http else _copy_in_parts(address, target)
    except OSError as error:
        raise StoreError(f"no copy of {address} can be kept in {target.parent}: {error.strerror}") from None
    finally:
        if not is_whole:
            target.unlink(missing_ok=True)
    return is_whole


def _copy_by_http(address: Address, target: Path) -> bool:
    client = file_system(address)

    def request() -> bool:
        client.get_file(address.url, str(target), **_answer_checks(address, is_part=False))
        return True

    target.touch()  # so that a folder that cannot be written is not taken for the server's fault
    return bool(_asked(address, request))


def _copy_in_parts(address: Address, target: Path) -> bool:
    facts = facts_of(address)
    if facts is None or facts.size is None:
        return False
    with target.open("wb") as file:
        for start in range(0, facts.size, _PART_BYTES):
            file.write(read_bytes(address, range(start, min(start + _PART_BYTES, facts.size))) or b"")
    check_unchanged(address, facts)
    return True


def check_unchanged(address: Address, before: FileFacts) -> None:
    """Refuse a file that was replaced while its parts were fetched."""
    if facts_of(address) != before:
        raise ServerError(f"{address} changed while it was fetched: try again")


def names_in(folder: Address) -> list[str]:
    """Return the names in a folder. Over HTTP they are the links of its page, and none if it has no page."""
    client = file_system(folder, for_listing=True)
    url = f"{folder.protocol}://{folder.host}{folder.path.rstrip('/')}"
    entries = _asked(folder, partial(client.ls, f"{url}/" if folder.is_http else url, detail=False))
    names = {entry.rstrip("/").rpartition("/")[2] for entry in entries or ()}
    if folder.is_http:  # A page also has links that sort it, or lead upward.
        names = {name for name in names if not name.startswith(("?", "#"))}
    return sorted(names - {"", ".", ".."})


def matching(pattern: Address) -> list[Address]:
    """Return the addresses that a pattern matches, in the order of their names.

    fsspec's own ``glob`` passes over a folder that it cannot list, which would give a part for the whole.
    """
    if "**" in pattern.path:
        raise InputError(f"{pattern}: ** is not understood in an address: give a * for each folder")
    found = [pattern.with_path("")]
    follows_wildcard = False
    for part in filter(None, pattern.path.split("/")):
        follows_wildcard = follows_wildcard or pattern.with_path(part).is_pattern
        if follows_wildcard:
            found = [folder / name for folder in found for name in _names_like(folder, part)]
        else:
            found = [folder / part for folder in found]
    return found


def _names_like(folder: Address, part: str) -> list[str]:
    plain = unquote if folder.is_http else str
    return [name for name in names_in(folder) if fnmatchcase(plain(name), plain(part))]


def _answer_checks(address: Address, *, is_part: bool) -> dict[str, Any]:
    """Return the arguments by which a request of HTTP checks its answer's head, before it reads the rest."""

    async def check(answer: Any) -> None:
        answer.raise_for_status()
        if is_part and answer.status != HTTPStatus.PARTIAL_CONTENT:
            answer.close()
            raise NoRangesError(f"{address} cannot be read in parts from this server: fetch it first")
        tells_its_end = any(key in answer.headers for key in ("Content-Length", "Transfer-Encoding"))
        if not tells_its_end and answer.status != HTTPStatus.NO_CONTENT:
            answer.close()
            raise ServerError(
                f"{address} comes without its length, so a cut could not be told from its end: fetch it first"
            )

    return {"raise_for_status": check} if address.is_http else {}


def _asked(address: Address, request: Callable[[], _Answer]) -> _Answer | None:
    """Return a request's answer, or None if there is no such file. After a passing failure it is repeated."""
    pauses = list(_PAUSES)
    while True:
        try:
            return request()
        except Exception as error:  # of many kinds, from three libraries
            failure = explained(address, error)
        if failure is None:
            return None
        if not (pauses and isinstance(failure, PassingServerError)):
            raise failure
        time.sleep(pauses.pop(0) * min(timeout() / DEFAULT_TIMEOUT, 1))
