"""What the Snakemake rules ask of a workspace's studies."""

import hashlib
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from forerun import __version__
from forerun.errors import InputError, SettingsError, suggest
from forerun.study.base import NAME
from forerun.study.files import plan_study, read_study
from forerun.study.plan import Job
from forerun.study.simulated import SimulatedStudy

STUDIES = Path("config/studies")
RESULTS = "results"


class Planned:
    """One study of the workspace in the working directory. Paths are as the rules name them."""

    def __init__(self, name: str) -> None:
        self.name, self.file = name, STUDIES / f"{name}.yaml"
        if not re.fullmatch(NAME, name) or not self.file.is_file():
            known = suggest(name, (path.stem for path in STUDIES.glob("*.yaml")))
            raise SettingsError(f"there is no study file {self.file}. {known}")
        self.study = read_study(self.file)
        try:
            self.plan = plan_study(self.study)
        except InputError as error:
            raise SettingsError(f"{self.file}: {error}") from None

    def paths(self, stems: list[str], suffix: str) -> list[str]:
        return [f"{RESULTS}/{self.name}/{stem}{suffix}" for stem in stems]

    def job(self, stem: str) -> Job:
        if stem not in self.plan.jobs:
            raise SettingsError(f"{self.file} makes no store {stem}.zarr. {suggest(stem, self._near(stem))}")
        return self.plan.jobs[stem]

    def _near(self, stem: str) -> list[str]:
        return [other for other in self.plan.jobs if other.split("/")[0] == stem.split("/")[0]][:12]

    def stems(self, *steps: str) -> list[str]:
        """Return the stores of some steps, by default of all."""
        return [stem for stem, job in self.plan.jobs.items() if not steps or job.step in steps]

    def day_inputs(self, day: int) -> list[str]:
        """Return the stores that the rerun of a day starts from or compares with."""
        if not isinstance(self.study, SimulatedStudy):
            raise SettingsError(f"{self.file} is a real study, which has no cycle and no days to rerun")
        if not 1 <= day <= self.study.days:
            raise SettingsError(f"{self.file} has days 1 to {self.study.days}, and no day {day}")
        jobs = self.plan.day(day)
        return list(dict.fromkeys([*jobs, *(stem for job in jobs.values() for stem in job.input_stems())]))

    def outdated(self) -> list[str]:
        """Return the outputs that other settings made. Snakemake cannot tell once ``.snakemake`` is gone."""
        root, found = Path(RESULTS) / self.name, []
        for stem, job in self.plan.jobs.items():
            with suppress(OSError):
                if (root / f"{stem}.digest").read_bytes().split()[1:] != [job.fingerprint().encode()]:
                    found += self.paths([stem], ".digest")
        with suppress(OSError, ValueError):
            if json.loads((root / "study.json").read_bytes()).get("settings") != self.study.model_dump(
                mode="json"
            ):
                found += self.paths(["study"], ".json")
        return found

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the settings, which a comment or a changed layout of the file leaves alone."""
        text = json.dumps([self.study.model_dump(mode="json"), __version__])
        return hashlib.sha256(text.encode()).hexdigest()


def listed_studies(config: Mapping[str, Any]) -> list[str]:
    """Return the studies that the workflow's configuration lists."""
    for key in config:
        if key != "studies":
            raise SettingsError(
                f"config/config.yaml: unknown key '{key}'. Only 'studies' belongs here; "
                f"settings go in {STUDIES}/STUDY.yaml"
            )
    studies = config.get("studies") or []
    studies = studies if isinstance(studies, list) else [studies]
    return list(dict.fromkeys(map(str, studies)))
