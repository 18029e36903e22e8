"""Fetch only some messages of the GRIB files on a server, by the inventories that lie beside them.

ECMWF's ``NAME.index`` has a line of JSON for each message. NOAA's ``NAME.grib2.idx`` has the lines of wgrib2,
such as ``3:196623:d=2025010600:UGRD:10 m above ground:anl:``.
"""

import json
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from forerun.errors import InputError, suggest
from forerun.formats.files import servers
from forerun.formats.files.addresses import Address, Source
from forerun.formats.files.clients import NoRangesError, RefusedError, ServerError
from forerun.formats.files.compressed import is_named_grib, temporary_path
from forerun.formats.grib.messages import eccodes
from forerun.formats.grib.variables import family_of
from forerun.formats.gridded.selection import StartChoice
from forerun.progress import note, track

# The names that the reader gives to NOAA's parameters: on these levels,
_NOAA_ON_LEVELS = {
    "TMP:2 m above ground": "t2m",
    "DPT:2 m above ground": "d2m",
    "RH:2 m above ground": "r2",
    "UGRD:10 m above ground": "u10",
    "VGRD:10 m above ground": "v10",
    "UGRD:100 m above ground": "u100",
    "VGRD:100 m above ground": "v100",
    "PRES:surface": "sp",
    "HGT:surface": "orog",
}
# and on any other.
_NOAA = {
    "TMP": "t", "UGRD": "u", "VGRD": "v", "HGT": "gh", "RH": "r", "APCP": "tp", "PRMSL": "prmsl",
    "GUST": "gust", "TCDC": "tcc", "TMAX": "tmax", "TMIN": "tmin", "VIS": "vis", "DSWRF": "sdswrf",
    "LAND": "lsm",
}  # fmt: skip
# NOAA's regional models give winds along their grids' axes. Turning one component takes the other.
_PARTNERS = {"u": "v", "v": "u", "u10": "v10", "v10": "u10", "u100": "v100", "v100": "u100"}
# ECMWF's portal allows 500 connections for all its users together, so one run takes few.
_REQUESTS_AT_ONCE = 4
_INDICATOR_BYTES = 16  # with which a message of GRIB 2 begins


class _Entry(NamedTuple):
    """A message in an inventory.

    Attributes:
        names: The variables that need it. There is none if its parameter is not known.
    """

    part: range
    start: np.datetime64
    names: tuple[str, ...]


class _Inventory(NamedTuple):
    facts: servers.FileFacts
    entries: list[_Entry]


def with_needed_messages(
    files: Sequence[Source], variables: Sequence[str], starts: StartChoice | None
) -> list[Source]:
    """Return some files, of which those that have an inventory are fetched in part, or else left out."""
    if not variables and starts is None:
        return list(files)
    remote = [file for file in files if isinstance(file, Address) and is_named_grib(file) and not file.copy]
    found = {file: _inventory(file) for file in track(remote, "Reading inventories")}
    inventories = {file: inventory for file, inventory in found.items() if inventory}
    if len(inventories) < len(remote):
        note(f"{len(remote) - len(inventories)} GRIB files have no .index or .idx, and are fetched whole.")
    if not inventories:
        return list(files)

    entries = [entry for inventory in inventories.values() for entry in inventory.entries]
    are_all = len(inventories) == len(files)
    variables = _findable(variables, entries, files[0] if are_all else None)
    all_starts = np.unique([entry.start for entry in entries])
    chosen = all_starts if starts is None else all_starts[starts.among(all_starts, required=are_all)]

    needed: list[Source] = []
    for file in track(files, "Fetching forecasts"):
        if not isinstance(file, Address) or file not in inventories:
            needed.append(file)
            continue
        own = inventories[file]
        parts = [entry.part for entry in own.entries if entry.start in chosen and _serves(entry, variables)]
        if parts:
            needed.append(_in_part(file, list(dict.fromkeys(parts)), own.facts))
    if not needed:
        raise InputError(f"{files[0]} has none of those variables at those starts: choose others")
    return needed


def with_variables(file: Address, variables: Sequence[str]) -> Address | None:
    """Return one of many files, fetched in part if it has an inventory; or None if none of it is needed."""
    inventory = _inventory(file) if variables and is_named_grib(file) else None
    if inventory is None:
        return file
    variables = _findable(variables, inventory.entries, only_source=None)
    parts = [entry.part for entry in inventory.entries if _serves(entry, variables)]
    return _in_part(file, list(dict.fromkeys(parts)), inventory.facts) if parts else None


def _findable(variables: Sequence[str], entries: list[_Entry], only_source: Source | None) -> Sequence[str]:
    """Return the variables by which messages are chosen. That is none, if one might be in any message."""
    kinds = {entry.names: entry for entry in entries}.values()
    unknown = [name for name in variables if not any(_serves(entry, [name]) for entry in kinds)]
    if unknown and not all(entry.names for entry in kinds):
        note(f"The inventories do not tell which messages hold '{unknown[0]}', so all are fetched.")
        return ()
    if unknown and only_source is not None:
        names = {entry.names[0] for entry in kinds}
        raise InputError(f"{only_source} has no variable '{unknown[0]}'. {suggest(unknown[0], names)}")
    return variables


def _serves(entry: _Entry, variables: Sequence[str]) -> bool:
    """Say whether a message is needed. All levels of ``t`` serve ``t_850``, which is so named among them."""
    if not variables:
        return True
    return any(
        family_of(variable) == family_of(name) or variable.startswith(f"{name}_")
        for variable in variables
        for name in entry.names
    )


def _inventory(file: Address) -> _Inventory | None:
    """Return the messages of a file, or None if no inventory lies beside it."""
    stem = file.path.rpartition(".")[0] if "." in file.name else file.path
    for path, parse in ((f"{stem}.index", _ecmwf_entries), (f"{file.path}.idx", _noaa_entries)):
        index = file.with_path(path)
        try:
            content = servers.read_bytes(index)
        except RefusedError:  # as by a bucket that cannot be listed, for a file that it lacks
            continue
        if content is None:
            continue
        facts = servers.facts_of(file)
        if facts is None:
            raise servers.missing(file)
        if facts.size is None:
            return None
        try:
            entries = parse([line for line in content.decode().splitlines() if line.strip()], facts.size)
        except (ValueError, LookupError, TypeError):
            note(f"{index} is no inventory of ECMWF's or NOAA's kind.")
            continue
        if max((entry.part.stop for entry in entries), default=0) != facts.size:
            raise _stale(file)
        if parse is _noaa_entries:
            _check_last_message(file, entries[-1].part)
        return _Inventory(facts, entries)
    return None


def _check_last_message(file: Address, part: range) -> None:
    """Refuse an inventory without lengths whose last message does not end the file, as if it is cut short."""
    with suppress(NoRangesError):  # The file is then fetched whole.
        head = servers.read_bytes(file, part[:_INDICATOR_BYTES]) if len(part) > _INDICATOR_BYTES else None
        if head is None or not head.startswith(b"GRIB"):
            raise _stale(file)
        is_edition_2 = head[7] == 2  # which states its length in the eight bytes that follow
        if is_edition_2 and int.from_bytes(head[8:]) != len(part):
            raise _stale(file)


def _stale(file: Address) -> ServerError:
    return ServerError(
        f"{file} does not agree with its inventory. One of them may still be arriving: try again later"
    )


def _ecmwf_entries(lines: list[str], _size: int) -> list[_Entry]:
    entries = []
    for keys in map(json.loads, lines):
        part = range(keys["_offset"], keys["_offset"] + keys["_length"])
        entries.append(_Entry(part, _start(keys["date"] + keys["time"]), _ecmwf_names(keys["param"])))
    return entries


@cache
def _ecmwf_names(short_name: str) -> tuple[str, ...]:
    """Return the reader's name for a parameter, such as ``t2m`` for ``2t``, and the short name itself."""
    library = eccodes()
    for sample in ("regular_ll_sfc_grib1", "regular_ll_sfc_grib2"):
        message = library.codes_grib_new_from_samples(sample)
        try:
            if short_name[:1].isdigit():  # Only such names are changed, to make them identifiers.
                library.codes_set(message, "shortName", short_name)
                return (library.codes_get(message, "cfVarName"), short_name)
        except library.CodesInternalError:
            continue
        finally:
            library.codes_release(message)
    return (short_name,)


def _noaa_entries(lines: list[str], size: int) -> list[_Entry]:
    rows = [line.split(":") for line in lines]
    # The fields of one message, which are numbered such as 5.1 and 5.2, share its offset.
    ends = dict(pairwise([*sorted({int(row[1]) for row in rows}), size]))
    entries = []
    for _, offset, date, parameter, level, *_ in rows:
        name = _NOAA_ON_LEVELS.get(f"{parameter}:{level}") or _NOAA.get(parameter)
        names = tuple(filter(None, (name, _PARTNERS.get(name or ""))))
        start = _start(date.removeprefix("d=").ljust(12, "0")[:12])
        entries.append(_Entry(range(int(offset), ends[int(offset)]), start, names))
    return entries


@cache
def _start(digits: str) -> np.datetime64:
    return np.datetime64(datetime.strptime(digits, "%Y%m%d%H%M"), "ns")


def _in_part(file: Address, parts: list[range], facts: servers.FileFacts) -> Address:
    """Return an address whose copy holds some of its messages."""
    if sum(map(len, parts)) == facts.size:
        return file
    copy = temporary_path()
    pool = ThreadPoolExecutor(_REQUESTS_AT_ONCE)
    try:
        with copy.open("wb") as target:
            for message in pool.map(partial(_message, file), parts):
                target.write(message)
    except NoRangesError:
        note(f"{file} is fetched whole, since its server sends no parts.")
        return file
    finally:
        pool.shutdown(cancel_futures=True)
    servers.check_unchanged(file, facts)
    return replace(file, copy=copy)


def _message(file: Address, part: range) -> bytes:
    content = servers.read_bytes(file, part) if part else None
    if content is None or not (content.startswith(b"GRIB") and content.rstrip(b"\0").endswith(b"7777")):
        raise _stale(file)
    return content
