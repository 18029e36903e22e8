"""What a file holds, by its content, after fetching it from its server and unpacking it."""

import atexit
import bz2
import gzip
import lzma
import re
import shutil
import zipfile
import zlib
from contextlib import suppress
from functools import cache
from io import BufferedIOBase
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Literal

from forerun.errors import InputError
from forerun.formats.files import limits, servers
from forerun.formats.files.addresses import Address, Source
from forerun.formats.files.clients import NoRangesError

_GZIP_MARK = b"\x1f\x8b"
_BZIP2_MARK = b"BZh"
_XZ_MARK = b"\xfd7zXZ"
_ZIP_MARK = b"PK\x03\x04"
_COMPRESSED_MARKS = (_GZIP_MARK, _BZIP2_MARK, _XZ_MARK, _ZIP_MARK)
# The three classic formats, and HDF5, in which NetCDF-4 is stored.
_NETCDF_MARKS = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_TAR_MARK_AT = 257  # in POSIX's header
# ATCF has the basin, the storm's number, the time, the technique's number and name, a lead, a latitude.
_ATCF_LINE = re.compile(rb"\s*[A-Z]{2}, *\d\d, *\d{10}, *\d*, *\w{2,4}, *-?\d+, *\d+[NS],")
# A message of GRIB or BUFR has four bytes of mark and three others before the byte of its edition.
_EDITION_AFTER_MARK = 3
_HEAD_BYTES = 1024  # enough for a bulletin's heading, and for the mark of a tar archive
_PART_BYTES = 2**22  # Larger parts would take more memory, and smaller ones more calls.
_USABLE_SHARE_OF_DISK = 0.9  # of its free room, which leaves some for the outputs and for other programs
_UNPACKING_ERRORS = (EOFError, OSError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)

_ZARR_ROOTS = ("zarr.json", ".zgroup")
_GRIB_IN_NAME = re.compile(r"gri?b", re.IGNORECASE)  # such as a.grib2, or NOAA's gfs.t00z.pgrb2.0p25.f003
_WEB_PAGE = re.compile(rb"\s*<(!doctype html|html)", re.IGNORECASE)

_FOLDERS: list[TemporaryDirectory[str]] = []


def file_kind(path: Source) -> Literal["zarr", "netcdf", "grib", "bufr"] | None:
    """Return what a path holds, or None for what may be a table."""
    if isinstance(path, Address):
        return _kind_on_server(path)
    if path.is_dir():
        if not any((path / name).exists() for name in _ZARR_ROOTS):
            raise InputError(f"it is a folder but not a Zarr store: name its files, as in '{path}/*'")
        return "zarr"
    return _kind_of(_head(unpacked(path)))


def unpacked(path: Source) -> Path:
    """Return a file itself or, if it is compressed or on a server, a temporary copy of its content."""
    if isinstance(path, Address):
        copy = _fetched(path)
        if copy is None:
            raise servers.missing(path)
        path = copy
    if path.is_dir() or not _head(path).startswith(_COMPRESSED_MARKS):
        return path
    status = path.stat()
    return _unpacked_copy(path.resolve(), status.st_mtime_ns, status.st_size) or path


def forget_unpacked() -> None:
    """Delete the temporary copies, which otherwise last until Python ends."""
    _unpacked_copy.cache_clear()
    while _FOLDERS:
        _FOLDERS.pop().cleanup()


def is_named_grib(address: Address) -> bool:
    """Say whether a file's name suggests GRIB, so that it is worth looking for an inventory."""
    return bool(_GRIB_IN_NAME.search(address.name))


def temporary_path() -> Path:
    """Return the name of a new file or folder, which lasts as the unpacked copies do."""
    folder = TemporaryDirectory(prefix="forerun-")
    _FOLDERS.append(folder)
    atexit.register(folder.cleanup)
    return Path(folder.name) / "content"


def _fetched(address: Address) -> Path | None:
    """Return the copy of a server's file, which is fetched once. Return None if there is no such file."""
    if address.copy is None or not address.copy.exists():
        copy = temporary_path()
        address.copy = copy if servers.copy_file(address, copy) else None
    return address.copy


def _kind_on_server(address: Address) -> Literal["zarr", "netcdf", "grib", "bufr"] | None:
    """Return what an address holds. A file is fetched for that, but for GRIB, of which a part may do."""
    if address.copy is None and is_named_grib(address) and not address.name.endswith(".zarr"):
        with suppress(NoRangesError):
            if servers.read_bytes(address, range(len(b"GRIB"))) == b"GRIB":
                return "grib"
    copy = None if address.name.endswith(".zarr") else _fetched(address)
    if copy is not None and not _WEB_PAGE.match(_head(copy)):
        return file_kind(copy)
    roots = (servers.read_bytes(address / name) for name in _ZARR_ROOTS)
    root = next(filter(None, roots), None)
    if root is not None and _WEB_PAGE.match(root):
        raise InputError("its server gives a web page for any address, as in maintenance: try again later")
    if root is not None:
        return "zarr"
    if copy is None:
        raise servers.missing(address)
    raise InputError("it is a web page: give the address of a file, or end a folder's with /*")


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _kind_of(head: bytes) -> Literal["netcdf", "grib", "bufr"] | None:
    """Return what a file holds by its first bytes, or None for what may be a table."""
    if head.startswith(_NETCDF_MARKS):
        return "netcdf"
    if head.startswith(b"ustar", _TAR_MARK_AT):
        raise InputError("it is a tar archive: unpack it, and name its files")
    if _ATCF_LINE.match(head):
        raise InputError(
            "it holds cyclone tracks in the format ATCF, and tracks are not supported: give forecasts and "
            "observations at fixed places"
        )
    if _edition(head, b"GRIB") in (1, 2):
        return "grib"
    if _edition(head, b"BUFR") in (2, 3, 4):
        return "bufr"
    return None


def _edition(head: bytes, mark: bytes) -> int | None:
    """Return the edition of the first message with some mark. A bulletin's heading may stand before it."""
    _, _, after_mark = head.partition(mark)
    return after_mark[_EDITION_AFTER_MARK] if len(after_mark) > _EDITION_AFTER_MARK else None


@cache
def _unpacked_copy(path: Path, _modified: int, _size: int) -> Path | None:
    """Return the path of a file's unpacked copy, or None for a workbook, which is read as it is.

    ``_modified`` and ``_size`` are only keys of the cache, so that a file that has changed is unpacked again.
    """
    try:
        source = _open_content(path)
        if source is None:
            return None
        with source:
            return _temporary_copy(source)
    except _UNPACKING_ERRORS as error:
        raise InputError(f"it is compressed, and cannot be unpacked ({error}): fetch it again") from None


def _open_content(path: Path) -> IO[bytes] | BufferedIOBase | None:
    """Open what a compressed file holds. Return None for an Excel workbook, which is a zip file too."""
    head = _head(path)
    if head.startswith(_GZIP_MARK):
        return gzip.open(path)
    if head.startswith(_BZIP2_MARK):
        return bz2.open(path)
    if head.startswith(_XZ_MARK):
        return lzma.open(path)
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
        if "[Content_Types].xml" in names:
            return None
        if len(names) != 1:
            raise InputError(
                f"it is a zip file of {len(names)} files ({', '.join(names[:5])}): unpack it, and name those "
                "that hold the data"
            )
        with archive.open(names[0]) as content:
            _check_size(content.read(_HEAD_BYTES), archive.getinfo(names[0]).file_size)
        return archive.open(names[0])


def _temporary_copy(source: IO[bytes] | BufferedIOBase) -> Path:
    """Return a temporary file with all that a stream holds. After a failure, nothing is left of it."""
    copy = temporary_path()
    try:
        _copy_within_limits(source, copy)
    except (InputError, *_UNPACKING_ERRORS):
        _FOLDERS.pop().cleanup()
        raise
    return copy


def _copy_within_limits(source: IO[bytes] | BufferedIOBase, copy: Path) -> None:
    room = _USABLE_SHARE_OF_DISK * shutil.disk_usage(copy.parent).free
    with copy.open("wb") as file:
        part = source.read(_PART_BYTES)
        head = part[:_HEAD_BYTES]
        size = 0
        while part:
            size += len(part)
            _check_size(head, size)
            if size > room:
                raise InputError("there is no room to unpack it: set TMPDIR to a folder that has some")
            file.write(part)
            part = source.read(_PART_BYTES)


def _check_size(head: bytes, size: int) -> None:
    """Refuse a table that unpacks past its limit. Other kinds are read in parts, and may have any size."""
    if _kind_of(head) is None and size > limits.MAXIMUM_BYTES:
        raise InputError(
            f"it unpacks to more than {limits.MAXIMUM_BYTES >> 30} GiB, which is the limit for a table: "
            "split it, or keep fewer columns"
        )
