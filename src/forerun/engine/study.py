"""Studies of any kind, and the steps that every study has."""

import hashlib
import json
import re
from abc import abstractmethod
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import xarray as xr

from forerun.engine.document import Document
from forerun.engine.jobs import PART, Content, Job, Step
from forerun.engine.plan import Plan
from forerun.engine.registry import Entry, entries, load_extensions, register
from forerun.engine.settings import NAME
from forerun.errors import ChangedError, InputError, SettingsError, suggest
from forerun.options import as_key, spelled
from forerun.store.archive import Archive
from forerun.store.blocks import Days, Series
from forerun.store.layout import TIME_DIMENSIONS, dated, to_seconds
from forerun.store.results import MANIFEST, Results
from forerun.store.zarr_files import write_store
from forerun.units import DAY

if TYPE_CHECKING:
    from forerun.report.page import Part
    from forerun.report.view import View

STUDIES = Path("config/studies")
RESULTS = Path("results")


class Study(Entry):
    """A kind of study.

    Attributes:
        signs: The keys by which a file shows that it is of this kind.
    """

    family = "study"
    tag = "kind"
    signs: ClassVar[tuple[str, ...]]

    @classmethod
    def describes(cls, values: Mapping[str, Any]) -> bool:
        """Say whether a study file's values are of this kind."""
        return bool(set(cls.signs) & set(values))

    @classmethod
    def read(cls, document: Document) -> Self:
        """Return a study after every check that can be made without running it."""
        return document.validate(cls, document.values)

    @abstractmethod
    def add_jobs(self, plan: Plan) -> None:
        """Add the jobs that write stores."""

    @abstractmethod
    def report_parts(self, view: "View") -> "Iterable[Part]":
        """Yield the report's findings, tables and figures."""


def read_study(path: str | Path) -> Study:
    """Return the validated settings of a study file."""
    load_extensions()
    document = Document.read(Path(path))
    kinds = list(entries(Study).values())[::-1]
    return next((each for each in kinds if each.describes(document.values)), kinds[0]).read(document)


def restore_study(settings: Mapping[str, Any]) -> Study:
    """Return a study from the settings in its manifest."""
    load_extensions()
    return entries(Study)[settings["kind"]].model_validate(settings)


def plan_study(study: Study, root: Path = RESULTS, again: bool = False, dry: bool = False) -> Plan:
    """Return a study's jobs."""
    plan = Plan(root, again=again, dry=dry)
    study.add_jobs(plan)
    plan.add(Job(root, "manifest", Manifest.of(_manifest(study, plan))))
    for name, kind in sorted(entries(Summary).items(), key=lambda item: item[1].shows):
        plan.add(Job(root, name, kind(), also_runs=(study,) if kind.shows else ()))
    for store in root.glob("days/*.zarr"):
        with suppress(ValueError):  # a day that the study no longer has, or another store
            job = RerunDay.job(plan, int(store.stem))
            plan.on_request[job.name] = job
    return plan


def study_file(root: Path) -> Path:
    """Return the file of the study in ``results/STUDY``."""
    folder = root.parent.parent / STUDIES
    if not re.fullmatch(NAME, root.name) or not (folder / f"{root.name}.yaml").is_file():
        known = suggest(root.name, (path.stem for path in folder.glob("*.yaml")))
        raise SettingsError(f"there is no study file {folder / root.name}.yaml. {known}")
    return folder / f"{root.name}.yaml"


def plan_folder(root: Path, again: bool = False, dry: bool = False) -> Plan:
    """Return the jobs of the study in ``results/STUDY``."""
    file = study_file(root)
    study = read_study(file)
    try:
        with spelled(as_key):
            return plan_study(study, root, again, dry)
    except InputError as error:
        raise SettingsError(f"{file}: {error}") from None


def _manifest(study: Study, plan: Plan) -> Results:
    return Results(plan.root, study.model_dump(mode="json"), plan.runs, plan.experiments)


def _listed_plan(root: Path) -> Plan:
    """Return the jobs of the study that a folder's manifest describes."""
    return plan_study(restore_study(Results.read(root).settings), root)


class Summary(Step):
    """A step that every study has. It finds the stores through the manifest.

    Attributes:
        shows: Whether it runs the stages' parts of the report.
    """

    shows: ClassVar[bool] = False


@register
class Manifest(Step):
    """The list of a study's settings and stores, whose digest is its setting."""

    outputs = (MANIFEST,)

    digest: str

    @classmethod
    def of(cls, results: Results) -> Self:
        return cls(digest=hashlib.sha256(json.dumps(results.values()).encode()).hexdigest())

    def run(self, job: Job) -> Content:
        study = read_study(study_file(job.root))
        plan = Plan(job.root, again=True)
        study.add_jobs(plan)
        results = _manifest(study, plan)
        if self.of(results) != self:
            raise ChangedError(str(study_file(job.root)))
        results.write()
        return {}


@register
class RerunDay(Step):
    """One day of every run, made again from the restart states."""

    outputs = ("days",)
    plans_again = True

    day: int

    @classmethod
    def job(cls, plan: Plan, day: int) -> Job:
        """Return the job, which reads the stores that it starts from or compares with."""
        lasts = [each.last for each in plan.shared.values() if isinstance(each, Series) and each.first == 1]
        if not 1 <= day <= min(lasts, default=0):
            days = f"days 1 to {min(lasts)}, and no day {day}" if lasts else "no cycle and no days to rerun"
            raise SettingsError(f"{study_file(plan.root)} has {days}")
        names = [name for each in plan.day(day) for name in (each.name, *each.input_names())]
        return Job(plan.root, f"rerun_day/{day}", cls(day=day), {name: name for name in names})

    def jobs_read(self, job: Job) -> list[str]:
        return ["manifest", *self.job(_listed_plan(job.root), self.day).input_names()]

    def output_paths(self, job: Job) -> list[Path]:
        return [job.root / "days" / f"{self.day}.zarr"]

    def run(self, job: Job) -> Content:
        """Write the groups ``RUN/STEP``. Each step reads what the one before it remade."""
        results = Results.read(job.root)
        day = self.day
        plan = _listed_plan(job.root)
        fresh: dict[str, dict[int, xr.Dataset]] = {}
        delays = {}
        for each in plan.day(day):
            # A chain has a restart state only where its block begins.
            days = Days(each.days.first if each.step.follows else day, day).until(each.days.end)
            folder = each.name.rsplit("/", 1)[0]
            delays[folder] = each.step.delay
            inputs = {role: source for role, source in each.inputs.items() if not role.startswith(PART)}
            again = replace(each, block=days, inputs=inputs, fresh=fresh)
            fresh[folder] = {day: self._select(again.content()[""], each.step.delay)}
        groups = {}
        for run, stores in plan.runs.items():
            for role, source in stores.items():
                if isinstance(source, Series) and source.folder in fresh:
                    remade = fresh[source.folder][day]
                    same = remade.equals(
                        self._select(Archive(job.root, source).on(day), delays[source.folder])
                    )
                    print(f"{run}/{role}: {'equals' if same else 'DIFFERS FROM'} the original")
                    groups[f"{run}/{role}"] = dated(remade, results.settings.get("start")).assign_attrs(
                        equals_original=int(same)
                    )
        (path,) = self.output_paths(job)
        settings = results.settings
        write_store(
            path, xr.Dataset(attrs={"day": day}), settings=settings, seed=settings["seed"], groups=groups
        )
        return {}

    def _select(self, dataset: xr.Dataset, delay: int) -> xr.Dataset:
        times = {name: to_seconds(dataset[name]) + delay for name in TIME_DIMENSIONS if name in dataset.dims}
        return dataset.isel({name: -(-time // DAY) == self.day for name, time in times.items()})
