"""End a run at once if nothing has changed since the same command left its targets current.

Cron starts most runs of a daily study for nothing, and to plan one takes seconds. So a run that ends well
notes the state of all that decided it: the code, the workspace's settings and rules, the study's files, and
every file of its jobs. If the next run finds all of that as it was, the plan would have no job. At any doubt
the study is planned. Only the standard library is imported here.
"""

import glob
import hashlib
import json
import os
import re
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from math import inf
from pathlib import Path
from typing import Self

from forerun.engine.clock import current_time
from forerun.engine.template import shipped_workspace
from forerun.errors import ForerunError
from forerun.formats.files.addresses import is_address
from forerun.formats.files.digests import State
from forerun.formats.files.paths import expand_paths, only_local
from forerun.store.atomic import replacing

_NOTES = Path(".snakemake/forerun-idle")
_PACKAGE = Path(__file__).parents[1]
_TARGET = re.compile(r"results/[^/]+/(latest\.(nc|json|html)|report\.html)")
# The flags that cannot ask for a job.
_HARMLESS = re.compile(r" ((--cores|-c)[ =]?(\d+|all)|--nolock|--rerun-incomplete|--ri|--keep-going|-k)(?= )")
# With any of these, a workspace may do what its files do not show.
_OWN_WAYS = ("extensions", "profiles/default", "workflow/profiles/default")


@dataclass(frozen=True)
class Watched:
    """What a study's plan depends on besides the workspace: files, and the clock.

    Attributes:
        patterns: Paths and globs.
        state: A digest of what they matched just before the planning. It is empty if that cannot be trusted.
        since: The plan holds from this time, in seconds since 1970.
        until: And to this one.
    """

    patterns: list[str]
    state: str
    since: float = -inf
    until: float = inf

    @classmethod
    def of(cls, patterns: Sequence[str]) -> Self:
        """Return the present state of some paths and globs."""
        return cls(list(patterns), _state_of_files(patterns))

    def holds(self) -> bool:
        """Say whether the plan would still be the same."""
        in_time = self.since < current_time().timestamp() <= self.until
        return in_time and bool(self.state) and _state_of_files(self.patterns) == self.state


class IdleCheck:
    """The note of one command line, which is made when the rules are first read."""

    def __init__(self) -> None:
        self._note = _NOTES / _digest([sys.executable, str(Path.cwd()), *sys.argv[1:]])
        self._setup = ""
        if _is_plain_run():
            code = glob.glob(f"{glob.escape(str(_PACKAGE))}/**/*.*", recursive=True)  # noqa: PTH207
            sources = sorted(name for name in code if not name.endswith((".pyc", ".nbi", ".nbc")))
            settings = _state_of_files(["config", "workflow", "envs", "Snakefile"])
            self._setup = settings and _digest([settings, _marks(sources)])

    def exit_if_idle(self) -> None:
        """End the process well if the note says that there is nothing to do."""
        if not self._setup:
            return
        with suppress(OSError, ValueError, KeyError, TypeError, ForerunError):
            note = json.loads(self._note.read_text("utf-8"))
            is_same = note["setup"] == self._setup and note["state"] == _marks(note["files"])
            if is_same and all(Watched(**each).holds() for each in note["watched"]):
                print("Nothing to be done: no file has changed since the last run.", file=sys.stderr)
                sys.exit(0)

    def remember(self, watched: Sequence[Watched], files: Iterable[str]) -> None:
        """Note that the targets are current, given what their studies watch and the files of their jobs."""
        if not self._setup:
            return
        names = sorted(set(files))
        note = {"setup": self._setup, "watched": list(map(asdict, watched)), "files": names}
        with suppress(ForerunError), replacing(self._note) as draft:
            draft.write_text(json.dumps(note | {"state": _marks(names)}), "utf-8")


def _is_plain_run() -> bool:
    """Say whether Snakemake was asked for a daily study's targets alone, by the rules as they are shipped."""
    program, *arguments = sys.argv
    targets = _HARMLESS.sub(" ", f" {' '.join(arguments)} ").split()
    if "snakemake" not in Path(program).parts[-2:] or not targets:
        return False
    if not all(map(_TARGET.fullmatch, targets)):
        return False
    if "SNAKEMAKE_PROFILE" in os.environ or any(Path(each).exists() for each in _OWN_WAYS):
        return False
    shipped = shipped_workspace()
    try:
        rules = [shipped / "Snakefile", *shipped.glob("workflow/rules/*.smk")]
        return all(each.read_bytes() == each.relative_to(shipped).read_bytes() for each in rules)
    except OSError:
        return False


def _state_of_files(patterns: Sequence[str]) -> str:
    """Return a digest of the states of the files that match, or nothing if one could change unseen."""
    states: list[State] = []
    for pattern in patterns:
        if is_address(pattern):  # only its server knows
            return ""
        try:
            states += map(State, only_local(expand_paths(pattern, required=False)))
        except OSError:
            return ""
    return _digest([each.digest for each in states]) if all(each.settled for each in states) else ""


def _marks(names: Iterable[str]) -> str:
    """Return a digest that changes when any of some files is written, or a folder gains or loses one."""
    marks: list[object] = []
    for name in names:
        try:
            found = os.stat(name)  # noqa: PTH116
            marks.append((name, found.st_size, found.st_mtime_ns, found.st_ctime_ns, found.st_ino))
        except OSError:
            marks.append(name)
    return _digest(marks)


def _digest(values: object) -> str:
    return hashlib.sha256(ascii(values).encode()).hexdigest()[:20]
