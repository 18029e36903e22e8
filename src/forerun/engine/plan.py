"""A study's jobs, and which of them are out of date."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from pathlib import Path

from forerun.engine.identity import file_digest
from forerun.engine.idle import Watched
from forerun.engine.jobs import Job
from forerun.errors import InputError, SettingsError, suggest
from forerun.formats.forcing.listing import as_date, list_forcing
from forerun.models.forcing import SpanRead
from forerun.store.blocks import Series, Source
from forerun.store.records import Record, content_of, read_record

MAXIMUM_JOBS = 100_000
MAXIMUM_MEMORY_MB = 256_000


@dataclass
class Plan:
    """The jobs of the study in the folder ``root``, by name and upstream first.

    Attributes:
        runs: Each run's stores by role.
        experiments: Each experiment's runs.
        shared: The stores of all runs, by what makes them.
        on_request: Further jobs, which run only when their store is a target.
        again: Whether this repeats the plan of a run under way, and so must not look for new files.
        skips_settled: Whether Snakemake need not look at the ``settled`` jobs, since they grow without end.
        dry: Whether no job will run, so that nothing may be pruned.
        pruned: The outputs of earlier runs that the planning has deleted.
        forced_since: By the glob of a forcing whose oldest files may have been deleted, its first date now.
        watched: All that the plan depends on outside the workspace's settings, if the study can tell.
    """

    root: Path
    jobs: dict[str, Job] = field(default_factory=dict)
    runs: dict[str, dict[str, Source]] = field(default_factory=dict)
    experiments: dict[str, list[str]] = field(default_factory=dict)
    shared: dict[str, Source] = field(default_factory=dict)
    on_request: dict[str, Job] = field(default_factory=dict)
    again: bool = False
    dry: bool = False
    skips_settled: bool = False
    watched: Watched | None = None
    pruned: list[Path] = field(default_factory=list)
    forced_since: dict[str, int] = field(default_factory=dict)
    _verdicts: dict[str, bool] = field(default_factory=dict, repr=False)

    def add(self, job: Job) -> str:
        """Add a job, and return its name."""
        if len(self.jobs) >= MAXIMUM_JOBS:
            raise InputError(f"days_per_job: a study may have {MAXIMUM_JOBS} jobs: make the blocks longer")
        if job.resources.memory_mb > MAXIMUM_MEMORY_MB:
            raise InputError(
                f"days_per_job: {job.name} would need about {job.resources.memory_mb // 1000} GB, and "
                f"the limit is {MAXIMUM_MEMORY_MB // 1000}: make the blocks shorter, or the ensemble or the "
                "grid smaller"
            )
        self.jobs[job.name] = job
        return job.name

    def job(self, name: str) -> Job:
        if name in self.on_request:
            return self.on_request[name]
        if name in ("latest", "latest_page") and name not in self.jobs:
            needed = "real reports" if name == "latest" else "days: latest"
            raise SettingsError(f"the study {self.root.name} issues no such file: that takes {needed}")
        if name not in self.jobs:
            near = self.stores(name.split("/")[0])[:12]
            raise SettingsError(
                f"the study {self.root.name} makes no store {name}.zarr. {suggest(name, near)}"
            )
        return self.jobs[name]

    def stores(self, *steps: str) -> list[str]:
        """Return the names of some steps' stores, by default of all."""
        return [name for name in self.jobs if "/" in name and (not steps or name.split("/")[0] in steps)]

    def day(self, day: int) -> list[Job]:
        """Return the jobs that make a day, upstream first."""
        held = (each for each in self.shared.values() if isinstance(each, Series))
        return [self.job(each.name(each.block(day))) for each in held if each.first <= day <= each.last]

    def outdated(self) -> list[str]:
        """Return the outputs of the jobs that are not current."""
        jobs = (job for job in (*self.jobs.values(), *self.on_request.values()) if not self._is_current(job))
        return [str(path) for job in jobs for path in job.step.output_paths(job) or [job.record]]

    def settled(self) -> set[str]:
        """Return the stores' jobs that are current, as are all from which they follow."""
        unsettled = []
        readers = defaultdict(list)
        stores = {name: job for name, job in (self.jobs | self.on_request).items() if not job.step.outputs}
        for name, job in stores.items():
            for source in job.input_names():
                readers[source].append(name)
            if not self._is_current(job):
                unsettled.append(name)
        for name in unsettled:
            unsettled += readers.pop(name, [])
        return stores.keys() - set(unsettled)

    def _is_current(self, job: Job) -> bool:
        """Say whether a job was current when the plan first asked."""
        if job.name not in self._verdicts:
            self._verdicts[job.name] = self._ledger.is_current(job)
        return self._verdicts[job.name]

    @cached_property
    def _ledger(self) -> "Ledger":
        return Ledger(self.root, self.forced_since)


class Ledger:
    """The one rule by which a study's jobs are rerun.

    A job is current if it has a record, and that record has today's settings, today's code, and the digests
    that all that it read has now. Snakemake runs each job above a target that is not, and all that follows
    it. So a target is checked all the way up, and nothing depends on times or on how an earlier run ended.
    """

    def __init__(self, root: Path, forced_since: Mapping[str, int] | None = None) -> None:
        self._forced_since = forced_since or {}
        self._content = cache(partial(content_of, root))
        self._file_digest = cache(file_digest)
        self._forcing = cache(list_forcing)

    def is_current(self, job: Job) -> bool:
        record = read_record(job.record)
        if record is None or record.sources is None:
            return False
        return (
            [record.settings, record.code] == job.identity()
            and self.has_same_sources(record)
            and all(self._file_digest(path) == digest for path, digest in record.files.items())
            and all(self._has_same_forcing(files, SpanRead(*span)) for files, span in record.forcing.items())
        )

    def _has_same_forcing(self, files: str, read: SpanRead) -> bool:
        """Say whether a forcing is as a job read it. To have been deleted for its age is no change."""
        is_deleted = files in self._forced_since and as_date(read.first) < self._forced_since[files]
        return is_deleted or self._forcing(files).still_has(read)

    def has_same_sources(self, record: Record) -> bool:
        """Say whether the jobs that one has read from still have the outputs that it read."""
        return all(self._content(name) == digest for name, digest in (record.sources or {}).items())
