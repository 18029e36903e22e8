"""Bring a real study's catalogue up to date with its files. That is done whenever the study is planned.

A file that has changed is copied, and the copy is read whole. Only then does it take the place of the file's
last good version. Jobs read the copies, so nothing that happens to a file later can reach them. That
includes its deletion: the copy stays in the study until the study's keys no longer name the file.
"""

import os
import shutil
import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cache, cached_property
from pathlib import Path
from typing import Generic

from forerun.errors import ForerunError, InputError, StoreError
from forerun.formats.files.compressed import forget_unpacked
from forerun.formats.files.digests import State, read_digest
from forerun.formats.files.paths import expand_paths, naming, only_local
from forerun.formats.tables.cells import NoRowsError
from forerun.progress import quietly
from forerun.stages.real.catalogue import Catalogue
from forerun.stages.real.listing import Fault, File, Held, Version
from forerun.stages.real.survey import digest
from forerun.store.atomic import replacing
from forerun.store.zarr_files import source_digest

# The endings of names that downloaders and editors give to their temporary files.
_UNFINISHED = (".part", ".partial", ".tmp", ".temp", ".filepart", ".crdownload", "~")
# The last bytes of a line of text (the third is for UTF-16), and of a message of GRIB or BUFR.
_ENDINGS = (b"\n", b"\r", b"\n\0", b"7777")
_BYTES_AT_ONCE = 2**22


class PassingError(InputError):
    """A fault that may go away while the file stays as it is."""


@dataclass(frozen=True)
class Arrival(Generic[Held]):
    """A version of a file that is about to be read.

    Attributes:
        name: The file's path, as messages give it.
        copy: Our copy of its bytes.
        arrived: The arrival number that its new or changed values get.
        growing: Whether it was written so lately that more may follow.
        before: The file's last good version.
    """

    name: str
    copy: Path
    arrived: int
    growing: bool
    before: Version[Held] | None


@dataclass
class Inbox(ABC, Generic[Held]):
    """Finds and reads the new versions of one kind of file: forecasts, or tables of observations.

    Attributes:
        known: The files by path, as the catalogue had them before this look.
        wait: For how many seconds after its last write a file may yet grow.
        withdrawn: The paths and globs of files that are not to be used.
    """

    catalogue: Catalogue
    known: dict[str, File[Held]]
    wait: int
    withdrawn: Sequence[str] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        # For each digest of values, the first version that had them. A duplicate takes its arrival numbers.
        self._first_with: dict[str, Version[Held]] = {}
        for name, file in self.known.items():
            if file.good and not is_named_by(name, self.withdrawn):
                self._first_with.setdefault(file.good.held.digest, file.good)

    @abstractmethod
    def settings(self) -> object:
        """Return, as JSON values, all that decides how a file is read."""

    @abstractmethod
    def read(self, arrival: Arrival[Held]) -> Held:
        """Return what a file holds, with its values' arrival numbers. Raise an error if it is not whole."""

    def is_kept(self, version: Version[Held]) -> bool:
        """Say whether all that the catalogue keeps of a version is still on the disk."""
        return self._has_copy(version)

    def _has_copy(self, version: Version[Held]) -> bool:
        return all(self.catalogue.copy_of(name).exists() for name in version.kept)

    def predecessor(self, arrival: Arrival[Held], held: str) -> Version[Held] | None:
        """Return the earlier version whose arrival numbers pass to the values that are unchanged.

        That is usually the file's own last version. But if the file's values, whose digest is ``held``, only
        repeat another file's, it is that other file. So sending an old file again cannot undo a correction.
        """
        if arrival.before and arrival.before.held.digest == held:
            return arrival.before
        return self._first_with.get(held, arrival.before)

    @cached_property
    def read_as(self) -> str:
        """A digest of the settings and the code that read a file. When it changes, all are read again."""
        return digest(self.settings(), source_digest())

    def look(self, paths: Sequence[Path], patterns: Sequence[str]) -> dict[str, File[Held]]:
        """Return the record of each file by path, after reading those that are new or have changed.

        ``paths`` are the files that the ``patterns`` match today. Those that they once matched are added.
        """
        found = {}
        paths = [path for path in paths if not is_named_by(printable(path), self.withdrawn)]
        for path, state in self._oldest_first(paths):
            name = printable(path)
            file = self.known.get(name, File(state=None, read_as="", good=None))
            if not self._is_current(file, state):
                file = self._read_again(path, state, file)
            if file.good:
                self._first_with.setdefault(file.good.held.digest, file.good)
            found[name] = file
        return dict(sorted((found | self._deleted(found, patterns)).items()))

    def _deleted(self, found: dict[str, File[Held]], patterns: Sequence[str]) -> dict[str, File[Held]]:
        """Return the records of the study's files that are gone, but for those that were only renamed."""
        new_names = found.keys() - self.known.keys()
        renamed = {good.held.digest for name in new_names if (good := found[name].good)}
        deleted = {}
        for name, file in self.known.items():
            if name in found or file.good is None:
                continue
            if not is_named_by(name, patterns) or is_named_by(name, self.withdrawn):
                continue
            if file.gone or file.good.held.digest not in renamed:
                deleted[name] = self._from_copy(name, file.good)
        return deleted

    def _from_copy(self, name: str, good: Version[Held]) -> File[Held]:
        """Return the record of a deleted file. Its copy is read again if the settings or the code ask."""
        if self._needs_no_reading(name, good):
            return File(None, self.read_as, good, gone=True)
        try:
            if not self._has_copy(good):
                raise InputError(
                    f"{name} is deleted, and so is its copy: restore it, or list it as withdrawn"
                )
            good = self._renewed(name, good)
        except Exception as error:  # it becomes unusable, but is kept in case later settings can read it
            return File(None, self.read_as, replace(good, read_as=""), self._fault(name, error), gone=True)
        return File(None, self.read_as, good, self.partial_fault(name, good.held), gone=True)

    def _renewed(self, name: str, good: Version[Held]) -> Version[Held]:
        """Return a version as today's settings and code read it from our copy."""
        return self._version(name, self.catalogue.copy_of(good.copy), good.written, good, good.arrived)

    def _oldest_first(self, paths: Sequence[Path]) -> list[tuple[Path, State | None]]:
        """Return files with their states, by their times of modification. That orders their arrival.

        A file that release 0.1 had listed, and whose size is the same, keeps the time that it had there.
        """
        states = {path: _state(path) for path in paths}

        def written(path: Path) -> float:
            state = states[path]
            if state is None:
                return 0.0
            size, ordered = self.catalogue.earlier_order.get(str(path), (None, 0.0))
            return ordered if size == state.size else state.modified

        return [(path, states[path]) for path in sorted(states, key=lambda path: (written(path), path))]

    def _is_current(self, file: File[Held], state: State | None) -> bool:
        """Say whether a file's record still holds, so that the file need not be opened."""
        same = state is not None and file.state == state.digest and file.read_as == self.read_as
        passing = file.fault is not None and file.fault.passing
        return same and not passing and (file.usable is None or self.is_kept(file.usable))

    def _read_again(self, path: Path, state: State | None, file: File[Held]) -> File[Held]:
        """Return a file's new record: its present version, or else a fault and its last good version."""
        name = printable(path)
        # A file that was only just written could change again unseen, so the next look must open it too.
        marks = state.digest if state and state.settled else None
        try:
            good = self._present_version(path, file)
        # Libraries meet a garbled file with errors of every kind, and none of them may stop the study.
        except Exception as error:
            return self.fallen_back(name, File(marks, self.read_as, file.good), self._fault(name, error))
        return File(marks, self.read_as, good, self.partial_fault(name, good.held))

    def partial_fault(self, name: str, held: Held) -> Fault | None:
        """Return why a part of a good version is left out, or ``None`` if all of it is used."""
        return None

    def _present_version(self, path: Path, file: File[Held]) -> Version[Held]:
        """Return the version that is on the disk, copied and read if need be. Raise an error if it is bad.

        Only new bytes take a new arrival number. Old bytes that are read again keep theirs.
        """
        name = printable(path)
        before = file.good
        with naming(name):
            state = State(path)
            same = before is not None and before.size == state.size and before.copy == read_digest(path)
            if before and same and self._needs_no_reading(name, before):
                return before
            copy = self._copied(path, state)
        if before and before.copy == copy.name:
            return self._version(name, copy, before.written, before, before.arrived)
        written = min(state.modified, time.time())
        if before:
            self._refuse_truncated(name, copy, written, before)
        version = self._version(name, copy, written, before, self.catalogue.listing.count + 1)
        self.catalogue.listing.count += 1
        if before and before.held.digest == version.held.digest:  # the same values in other bytes
            return replace(version, arrived=before.arrived)
        return version

    def _needs_no_reading(self, name: str, version: Version[Held]) -> bool:
        """Say whether a version was read in full by the present settings and code, and is still kept."""
        whole = self.partial_fault(name, version.held) is None
        return whole and version.read_as == self.read_as and self.is_kept(version)

    def _version(
        self, name: str, copy: Path, written: float, before: Version[Held] | None, arrived: int
    ) -> Version[Held]:
        """Read our copy of the file ``name``, and return its version. ``Arrival`` has the arguments."""
        arrival = Arrival(name, copy, arrived, time.time() - written < self.wait, before)
        try:
            with quietly():
                held = self.read(arrival)
        except ForerunError as error:
            error.args = (str(error).replace(str(copy), name),)  # the user knows the file, not our copy
            raise
        finally:
            forget_unpacked()
        return Version(copy.name, State(copy).size, written, arrived, self.read_as, held)

    def _copied(self, path: Path, state: State) -> Path:
        """Return a copy of a file or a folder, which is named after its content."""
        new = self.catalogue.copy_of(f"new-{os.getpid()}")
        try:
            with replacing(new) as draft:
                if path.is_dir():
                    shutil.copytree(path, draft, copy_function=shutil.copyfile)
                else:
                    shutil.copyfile(path, draft)
        except StoreError as error:
            raise PassingError(f"no copy of it can be kept ({error.__cause__})") from None
        if State(path).digest != state.digest:
            raise PassingError("it was written to while it was read")
        copy = self.catalogue.copy_of(read_digest(new))
        if copy.is_dir():
            shutil.rmtree(new)
            return copy
        return new.replace(copy)

    def _refuse_truncated(self, name: str, copy: Path, written: float, before: Version[Held]) -> None:
        """Refuse a file that is only the beginning of its last version, as after a broken download.

        It is taken as shortened on purpose if it ends with a whole line or message, and has not been written
        to for ``wait`` seconds.
        """
        whole = self.catalogue.copy_of(before.copy)
        if not (copy.is_file() and whole.is_file() and _begins_with(whole, copy)):
            return
        with copy.open("rb") as file:
            file.seek(max(copy.stat().st_size - max(map(len, _ENDINGS)), 0))
            ends_well = file.read().endswith(_ENDINGS)
        if not ends_well:
            raise InputError(f"{name} is cut short: fetch it again")
        if time.time() - written < self.wait:
            raise PassingError(f"{name} is shorter than it was, and may yet grow")

    def _fault(self, name: str, error: Exception) -> Fault:
        """Return an error as a fault. One of the system, such as a full disk, counts as passing."""
        if isinstance(error, ForerunError):
            passing = isinstance(error, PassingError | StoreError) or isinstance(error.__context__, OSError)
            return Fault(printable(str(error)), passing, isinstance(error, NoRowsError))
        reason = f"{name} cannot be read ({type(error).__name__}: {error})"
        return Fault(printable(reason), isinstance(error, OSError | MemoryError))

    def fallen_back(self, name: str, file: File[Held], fault: Fault) -> File[Held]:
        """Return a file with a fault, and with its last good version if that can still be used."""
        good = file.good
        if good and not self._has_copy(good):
            good = None
        if good and (good.read_as != self.read_as or not self.is_kept(good)):
            try:
                good = self._renewed(name, good)
            except Exception:  # it becomes unusable, but is kept in case later settings can read it
                return replace(file, good=replace(good, read_as=""), fault=fault)
        if good:
            fault = replace(fault, reason=f"{fault.reason} (its last good version is used)")
        return replace(file, good=good, fault=fault)


def printable(text: Path | str) -> str:
    """Return a name in which any byte that is not UTF-8 is spelled out, as in ``m\\xfcnchen.csv``."""
    return os.fsencode(text).decode("utf-8", "backslashreplace")


def is_glob(pattern: str) -> bool:
    """Say whether a path is a pattern: it has a wildcard, and no file has that very name."""
    return bool(set("*?[") & set(pattern)) and not Path(pattern).exists()


def is_named_by(name: str, patterns: Sequence[str]) -> bool:
    """Say whether a path, which need not exist, is one of some paths or matches one of some globs."""
    return any(_matches(name.split(os.sep), _parts(pattern)) for pattern in patterns)  # noqa: PTH206


@cache
def _parts(pattern: str) -> list[str]:
    return printable(Path(pattern).expanduser()).split(os.sep)  # noqa: PTH206


def _matches(parts: list[str], pattern: list[str]) -> bool:
    """Match a path to a glob, folder by folder. ``**`` stands for any number of them."""
    if not pattern or not parts:
        return not pattern and not parts
    first, *rest = pattern
    if first == "**":
        return any(_matches(parts[skipped:], rest) for skipped in range(len(parts) + 1))
    return (parts[0] == first or fnmatchcase(parts[0], first)) and _matches(parts[1:], rest)


def set_aside(known: dict[str, File[Held]], used: dict[str, File[Held]]) -> dict[str, File[Held]]:
    """Return the deleted files that have left the study, so that a slip in its keys loses no archive."""
    in_use = {file.good.copy for file in used.values() if file.good}
    left = {name: file for name, file in known.items() if file.good and file.good.copy not in in_use}
    return {
        name: replace(file, gone=True)
        for name, file in sorted(left.items())
        if name not in used and not Path(name).exists()
    }


def matching_files(
    key: str, patterns: Sequence[str], required: bool, known: Collection[str] = ()
) -> list[Path]:
    """Return the files that a study's key names, without those that a download has not finished.

    A pattern need match nothing if it names one of the ``known`` files, whose copies stand in.
    """
    remembered = [each for each in patterns if any(is_named_by(name, [each]) for name in known)]
    try:
        found = [
            path
            for pattern in patterns
            for path in expand_paths(pattern, required=not (is_glob(pattern) or pattern in remembered))
            if not (is_glob(pattern) and path.name.endswith(_UNFINISHED))
        ]
        if required and not (found or remembered):
            raise InputError(f"{patterns[0]} does not exist, and matches no file: check the path")
    except InputError as error:
        raise InputError(f"{key}: {error}, which counts from {Path.cwd()}") from None
    return only_local(found)


def require_one(key: str, files: dict[str, File[Held]]) -> None:
    """Raise the first file's fault if no file is usable, since the study's settings are likely wrong.

    A table that merely has no rows yet is not counted as a fault.
    """
    faults = [file.fault for file in files.values() if file.fault and not file.fault.empty]
    if faults and not any(file.usable for file in files.values()):
        raise InputError(f"{key}: {faults[0].reason}")


def _state(path: Path) -> State | None:
    try:
        return State(path)
    except OSError:  # reading the file meets the same error, and reports it
        return None


def _begins_with(whole: Path, part: Path) -> bool:
    """Say whether ``part`` is a shorter file, not empty, that has the first bytes of ``whole``."""
    if not 0 < part.stat().st_size < whole.stat().st_size:
        return False
    with whole.open("rb") as longer, part.open("rb") as shorter:
        while block := shorter.read(_BYTES_AT_ONCE):
            if longer.read(len(block)) != block:
                return False
    return True
