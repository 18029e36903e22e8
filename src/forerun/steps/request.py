"""What a step is given, and what it gives back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import xarray as xr

from forerun.errors import BlowUpError, InputError
from forerun.store.archive import Archive
from forerun.store.blocks import Days, Series
from forerun.study.base import Settings
from forerun.study.plan import Job

Task = TypeVar("Task", bound=Settings)


@dataclass(frozen=True)
class Product:
    """The content of a store: its root, and further groups by path."""

    dataset: xr.Dataset
    groups: Mapping[str, xr.Dataset] = field(default_factory=dict)


@dataclass(frozen=True)
class Request:
    """A job in a study's folder.

    Attributes:
        fresh: By a series' folder and then by day, datasets to read in place of the stored ones.
    """

    root: Path
    job: Job
    fresh: Mapping[str, Mapping[int, xr.Dataset]] = field(default_factory=dict)

    @property
    def days(self) -> Days:
        assert self.job.days is not None
        return self.job.days

    def task(self, kind: type[Task]) -> Task:
        """Return the job's settings, with an estimated forcing filled in."""
        settings = self.job.settings
        if self.has("estimate_forcing"):
            settings = _fill(settings, float(self.read("estimate_forcing").open()["forcing"]))
        return kind.model_validate(settings)

    def has(self, role: str) -> bool:
        return role in self.job.inputs

    def read(self, role: str) -> Archive:
        """Return one of the job's inputs."""
        source = self.job.inputs[role]
        return Archive(
            self.root, source, self.fresh.get(source.folder) if isinstance(source, Series) else None
        )

    def run(self) -> Product:
        """Call the job's step."""
        try:
            product: Product = import_module(f"forerun.steps.{self.job.step}").run(self)
        except (BlowUpError, InputError) as error:
            raise type(error)(f"{self.root.name}, {self.job.step}: {error}") from None
        return product


def _fill(settings: Mapping[str, Any], forcing: float) -> dict[str, Any]:
    filled = {
        key: _fill(value, forcing) if isinstance(value, dict) else value for key, value in settings.items()
    }
    return {**filled, "forcing": forcing} if filled.get("forcing") == "estimated" else filled
