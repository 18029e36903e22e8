"""Steps, and the jobs that run them."""

import hashlib
import json
import sys
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar, Self, TypeAlias

import xarray as xr

from forerun.engine.identity import PACKAGE, digest_of, file_digest, forget_package
from forerun.engine.registry import EXTENSIONS, Entry, entries, load_extensions
from forerun.engine.settings import Settings
from forerun.errors import BlowUpError, ChangedError, InputError
from forerun.formats.files.digests import State, read_digest
from forerun.formats.user_code.python_file import loaded_by
from forerun.formats.user_code.watching import Watch, watching
from forerun.models.forcing import Forcing
from forerun.options import as_key, spelled
from forerun.progress import LOGS, conclusions_in, listening, warnings_in
from forerun.store.archive import Archive
from forerun.store.blocks import Days, Source, source_from_json, source_to_json, store_names
from forerun.store.layout import dated
from forerun.store.records import Record, content_of, own_attributes, read_record
from forerun.store.zarr_files import write_store
from forerun.units import DAY

Content: TypeAlias = xr.Dataset | dict[str, xr.Dataset]
"""What goes into a store: its root, or groups by path with the root as ``""``."""
Reads: TypeAlias = Mapping[str, tuple[int, int] | None]
"""By a store's role, the first and last day to read of it; or None for all of it."""

PART = "part."
"""Begins the role of a store that holds a piece of the job's own work. Without them, it does all itself."""

# In place of a digest, this matches no version of a file.
_CHANGED_MEANWHILE = "changed while the job ran"
_digest_once = cache(digest_of)


class Step(Entry):
    """One kind of work, whose fields are the settings that it uses. Its rule and its folder have its name.

    Attributes:
        uses: The roles of the stores that it reads, each for its own days. For other days, see ``reads``.
        follows: The chain whose previous block a job continues from, under the role ``previous``.
        outputs: For a step that sums a study up, the files that it writes itself in place of a store.
        in_memory: Whether it leaves no thread or open file behind, so that its process may do another job.
        plans_again: Whether it finds its many inputs through the manifest.
        rule: For a variant of another step, that step's name. It shares its rule and its folder.
    """

    family = "step"
    uses: ClassVar[tuple[str, ...]] = ()
    follows: ClassVar[str | None] = None
    outputs: ClassVar[tuple[str, ...]] = ()
    in_memory: ClassVar[bool] = False
    plans_again: ClassVar[bool] = False
    rule: ClassVar[str | None] = None

    @classmethod
    def label(cls) -> str:
        return cls.rule or super().label()

    def reads(self, days: Days) -> Reads:
        """Return what the job for some days reads, besides the estimates that the settings need."""
        return dict.fromkeys(self.uses, days)

    def starts_from(self, days: Days) -> Reads:
        """Return what the first block of a chain reads in place of a previous one."""
        return {}

    @property
    def delay(self) -> int:
        """The time from a stored entry's label to the day that holds it."""
        return 0

    def for_days(self, days: Days) -> Self:
        """Return the step of one block, with whatever else should rerun that block alone."""
        return self

    def jobs_read(self, job: "Job") -> list[str]:
        """Return the names of all the jobs whose outputs a job reads."""
        return job.input_names()

    def output_paths(self, job: "Job") -> list[Path]:
        """Return where a job writes its ``outputs``."""
        return [job.root / name for name in self.outputs]

    def informed(self, job: "Job") -> Self:
        """Return the step with whatever settings earlier jobs have estimated."""
        return self

    def run(self, job: "Job") -> Content:
        """Read, call a method, and return what to store."""
        raise InputError(f"the step {self.label()} needs a method run(self, job)")


@dataclass(frozen=True)
class Resources:
    """What a job asks of a cluster. It changes no result."""

    memory_mb: int = 2000
    minutes: int = 30
    threads: int = 1


@dataclass(frozen=True)
class Job:
    """A step for one store, or for a study's files. It holds only what the step uses.

    Attributes:
        root: The study's folder.
        name: The store's path in that folder, without a suffix.
        inputs: The stores that it reads, by role.
        block: Its days, if it has any.
        also_runs: Further settings whose code it runs.
        start: The date of day 0 in its store, if the study has one.
        fresh: By a series' folder and then by day, datasets to read in place of the stored ones.
        forcings: Those that its models have opened, by their globs.
    """

    root: Path
    name: str
    step: Step
    inputs: Mapping[str, Source] = field(default_factory=dict)
    block: Days | None = None
    resources: Resources = Resources()
    also_runs: tuple[Settings, ...] = ()
    start: str | None = None
    fresh: Mapping[str, Mapping[int, xr.Dataset]] = field(default_factory=dict)
    forcings: dict[str, Forcing] = field(default_factory=dict, compare=False)

    @property
    def days(self) -> Days:
        assert self.block is not None
        return self.block

    def read(self, role: str) -> Archive:
        """Return one of the job's inputs."""
        if role not in self.inputs:
            raise InputError(f"it does not read '{role}': name that in the step's uses")
        return self._archives[role]

    @cached_property
    def _archives(self) -> dict[str, Archive]:
        return {
            role: Archive(self.root, source, self.fresh.get(getattr(source, "folder", "")))
            for role, source in self.inputs.items()
        }

    def input_names(self) -> list[str]:
        return list(dict.fromkeys(name for source in self.inputs.values() for name in store_names(source)))

    @property
    def record(self) -> Path:
        """The file that says what the job has made, and from what."""
        return self.root / ("logs" if self.step.outputs else "") / f"{self.name}.digest"

    @cached_property
    def _description(self) -> dict[str, object]:
        inputs = {role: source_to_json(source) for role, source in self.inputs.items()}
        settings = self.step.model_dump(mode="json")
        own: dict[str, object] = {"step": self.step.label(), "settings": settings, "inputs": inputs}
        own["days"] = self.block
        if self.block and self.block.end < self.block.last * DAY:
            own["until"] = self.block.end
        return own | ({"start": self.start} if self.start else {})

    def _classes(self) -> frozenset[type]:
        """Return the classes of all its settings, with their bases."""
        roots = (self.step, *self.also_runs)
        sections = [*roots, *(section for root in roots for section in root.within(Settings))]
        kinds = set(map(type, sections))
        return frozenset(base for kind in kinds for base in kind.__mro__ if issubclass(base, Settings))

    def identity(self) -> list[str]:
        """Return a digest of its settings with its inputs' names, and one of the code that it can reach."""
        _planned_package()  # before any of the package is read
        files = frozenset(file for root in (self.step, *self.also_runs) for file in root.files())
        code = _digest_once(self._classes() | {Job}, ()) + digest_of((), files)
        return [_text_digest(json.dumps(self._description)), _text_digest(code)]

    def users_code(self) -> list[str]:
        """Return the user's Python files that its step runs: a model, say, or an extension."""
        foreign = (each for each in self._classes() if not each.__module__.startswith("forerun."))
        modules = (sys.modules.get(each.__module__) for each in foreign)
        files = [*self.step.files(), *(getattr(module, "__file__", "") for module in modules)]
        return [file for file in files if file.endswith(".py")]

    def to_json(self) -> str:
        """Return all that another process needs to do the job."""
        values = {"root": str(self.root), "name": self.name, **self._description, "identity": self.identity()}
        values |= {"inputs": {}} if self.step.plans_again else {}
        kind = type(self.step)
        files = self.step.files()
        values["package"] = _planned_package()
        values["home"] = kind.built_in() and (kind.__module__, kind.__name__)
        # Nothing is presumed of a user's code.
        values["in_memory"] = kind.in_memory and not (files or EXTENSIONS.exists())
        return json.dumps({**values, "files": digest_of((), files)}, separators=(",", ":"))

    def content(self) -> dict[str, xr.Dataset]:
        """Run the step, and return its groups."""
        job = replace(self)  # whose archives are freed afterwards
        LOGS.set(str(self.root / "logs" / "members"))
        try:
            with spelled(as_key):
                content = self.step.informed(job).run(job)
        except (BlowUpError, InputError) as error:
            raise error.reworded(f"{self.root.name}, {self.step.label()}: {error}") from None
        return {"": content} if isinstance(content, xr.Dataset) else {"": xr.Dataset(), **content}

    def write(self, identity: list[str] | None = None) -> None:
        """Do the job, and then record what it has made and from what.

        Args:
            identity: That with which it was planned, if another process has planned it.
        """
        settings, code = identity or self.identity()
        with suppress(FileNotFoundError):  # the old record must not vouch for half of the new outputs
            self.record.unlink()
        sources = {name: content_of(self.root, name) for name in self.step.jobs_read(self)}
        data = [file for file in self.step.files() if not file.endswith(".py")]  # which may be read late
        before = digest_of((), data)
        if self.block and self.step.built_in() and self.step.for_days(self.block) != self.step:
            raise ChangedError(f"What {self.name} reads")
        users_code = self.users_code()
        running = replace(self, forcings={})
        with listening() as heard, watching() if users_code else nullcontext(Watch()) as watch:
            made = running._write_outputs()
        spans = {files: forcing.span_read() for files, forcing in running.forcings.items()}
        if digest_of((), data) != before:
            raise ChangedError(" or ".join(data))
        record = replace(
            made,
            settings=settings,
            code=code,
            sources=sources,
            files=self.loaded_files(watch) if users_code else {},
            warnings=warnings_in(heard),
            conclusions=conclusions_in(heard),
            forcing={files: list(span) for files, span in spans.items() if span},
        )
        record.write(self.record)

    def sign(self, digest: str, identity: list[str]) -> None:
        """Record a store that was written in another way than by ``write``, from the inputs as they are."""
        settings, code = identity
        sources = {name: content_of(self.root, name) for name in self.step.jobs_read(self)}
        attributes = "" if self.step.outputs else self._attributes_digest()
        Record(digest, settings, code, attributes, sources).write(self.record)

    def _attributes_digest(self) -> str:
        return _text_digest(json.dumps(own_attributes(self.root / f"{self.name}.zarr")))

    def _write_outputs(self) -> Record:
        groups = self.content()
        if self.step.outputs:
            written = [read_digest(path) for path in self.step.output_paths(self) if path.exists()]
            return Record(_text_digest(" ".join(written)))
        settings = self.step.model_dump(mode="json")
        groups = {name: dated(each, self.start) for name, each in groups.items()}
        root = groups.pop("")
        path = self.root / f"{self.name}.zarr"
        digest = write_store(path, root, settings=settings, seed=settings.get("seed"), groups=groups)
        return Record(digest, attributes=self._attributes_digest())

    def loaded_files(self, watch: Watch) -> dict[str, str]:
        """Return by path the digests of what the user's code has loaded, on import and during a watch."""
        watch.include(loaded_by(self.users_code()))
        # The stores and the files that the settings name are accounted for already.
        known = [path.absolute() for path in (self.root, *map(Path, self.step.files()))]
        return {
            _short_path(path): file_digest(_short_path(path)) if unchanged else _CHANGED_MEANWHILE
            for path, unchanged in sorted(watch.inputs().items())
            if not any(map(path.is_relative_to, known))
        }


def _short_path(path: Path) -> str:
    """Return a path from the workspace if it lies there, so that a workspace can be moved."""
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def _text_digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _package_state() -> str:
    return State(PACKAGE).digest


_planned_package = cache(_package_state)


def disown_if_edited(job: Job, planned: str) -> None:
    """Outdate a finished job if Forerun's own code for it has changed since it was planned.

    The job may have run either version, so its record must match neither.
    """
    if _package_state() == planned or (record := read_record(job.record)) is None:
        return
    forget_package()
    _digest_once.cache_clear()
    if job.identity()[1] != record.code:
        replace(record, code=_CHANGED_MEANWHILE).write(job.record)


def job_from_json(values: Mapping[str, Any]) -> tuple[Job, list[str]]:
    """Return the job that ``to_json`` describes, and its identity when it was planned."""
    load_extensions()
    # A built-in step imports only what it uses.
    kind = getattr(import_module(values["home"][0]), values["home"][1]) if values["home"] else None
    step = (kind or entries(Step)[values["step"]]).model_validate(values["settings"])
    if digest_of((), step.files()) != values["files"]:
        raise ChangedError(" or ".join(step.files()))
    inputs = {role: source_from_json(source) for role, source in values["inputs"].items()}
    days = values["days"] and Days(*values["days"])
    if "until" in values:
        days = days.until(values["until"])
    job = Job(Path(values["root"]), values["name"], step, inputs, days, start=values.get("start"))
    return job, values["identity"]
