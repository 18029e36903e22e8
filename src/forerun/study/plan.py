"""The jobs that a study calls for. The rules look them up here, and the steps receive them as JSON."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from forerun import __version__
from forerun.errors import InputError
from forerun.store.blocks import Days, Series, Source, source_from_json, source_to_json, stems
from forerun.study.base import Settings


@dataclass(frozen=True)
class Resources:
    """What a job asks of a cluster. It changes no result."""

    memory_mb: int = 1000
    minutes: int = 10
    threads: int = 1


@dataclass(frozen=True)
class Job:
    """One run of a step. It holds only what the step uses, so that nothing else makes it rerun.

    Attributes:
        step: The name of the rule, of its module and of its folder.
        settings: The step's task, as JSON values.
        inputs: The stores that it reads, by role.
        days: Its block, if it has one.
    """

    step: str
    settings: Mapping[str, Any]
    inputs: Mapping[str, Source] = field(default_factory=dict)
    days: Days | None = None
    resources: Resources = Resources()

    def input_stems(self) -> list[str]:
        return list(dict.fromkeys(stem for source in self.inputs.values() for stem in stems(source)))

    def to_json(self) -> str:
        """Return the canonical text whose change makes Snakemake rerun the job."""
        inputs = {role: source_to_json(source) for role, source in self.inputs.items()}
        values = {"step": self.step, "settings": self.settings, "inputs": inputs, "days": self.days}
        return json.dumps({**values, "version": __version__}, sort_keys=True, separators=(",", ":"))

    def fingerprint(self) -> str:
        """Return a digest of that text. It is kept beside the store, and outlives Snakemake's records."""
        return hashlib.sha256(self.to_json().encode()).hexdigest()

    @classmethod
    def from_json(cls, text: str) -> "Job":
        values = json.loads(text)
        inputs = {role: source_from_json(source) for role, source in values["inputs"].items()}
        return cls(
            values["step"], values["settings"], inputs, Days(*values["days"]) if values["days"] else None
        )


MAXIMUM_JOBS = 100_000
MAXIMUM_MEMORY_MB = 256_000

Inputs = Callable[[Days], Mapping[str, Source]]


@dataclass
class Plan:
    """A study's jobs by the paths of their stores, without a suffix.

    Attributes:
        runs: Each run's stores by step, upstream first.
        experiments: Each experiment's runs.
    """

    jobs: dict[str, Job] = field(default_factory=dict)
    runs: dict[str, dict[str, Source]] = field(default_factory=dict)
    experiments: dict[str, list[str]] = field(default_factory=dict)

    def add(
        self,
        step: str,
        name: str,
        task: Settings,
        inputs: Mapping[str, Source],
        resources: Resources,
        days: Days | None = None,
    ) -> str:
        """Add a job that writes one store."""
        stem = f"{step}/{name}"
        self._admit(stem, 1, resources)
        self.jobs[stem] = Job(step, task.model_dump(mode="json"), inputs, days, resources)
        return stem

    def add_series(self, series: Series, task: Settings, inputs: Inputs, resources: Resources) -> Series:
        """Add a job for each block of a series, whose folder starts with the step's name."""
        settings = task.model_dump(mode="json")
        self._admit(series.folder, (series.last - series.first) // series.size + 1, resources)
        for days in series.blocks():
            self.jobs[series.stem(days)] = Job(
                series.folder.split("/")[0], settings, inputs(days), days, resources
            )
        return series

    def _admit(self, name: str, count: int, resources: Resources) -> None:
        if len(self.jobs) + count > MAXIMUM_JOBS:
            raise InputError(f"days_per_job: a study may have {MAXIMUM_JOBS} jobs: make the blocks longer")
        if resources.memory_mb > MAXIMUM_MEMORY_MB:
            raise InputError(
                f"days_per_job: a job of {name} would need about {resources.memory_mb // 1000} GB, and the "
                f"limit is {MAXIMUM_MEMORY_MB // 1000}: make the blocks shorter, or the ensemble or the "
                "grid smaller"
            )

    def day(self, day: int) -> dict[str, Job]:
        """Return the jobs that make a day, upstream first."""
        sources = (source for steps in self.runs.values() for source in steps.values())
        held = [s for s in sources if isinstance(s, Series) and s.first <= day <= s.last]
        return {series.stem(series.block(day)): self.jobs[series.stem(series.block(day))] for series in held}
