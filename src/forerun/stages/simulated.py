"""A study that cycles a model: on a truth that it makes, on a recorded one, or on real observations alone."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, GetPydanticSchema
from pydantic_core import PydanticCustomError, core_schema

from forerun.engine.document import Document, Key
from forerun.engine.plan import Plan
from forerun.engine.registry import STAGES, register
from forerun.engine.settings import Settings
from forerun.engine.stage import Period, Run, as_experiment, experiment_class, stages_parts
from forerun.engine.sweeps import MAXIMUM_RUNS, expand, merge
from forerun.errors import InputError, suggest
from forerun.stages.forecast.latest import offer_latest
from forerun.stages.nature.models import ModelSettings
from forerun.stages.real.operation import Operation
from forerun.stages.verification.settings import ComparisonSettings, ReportSettings
from forerun.stages.verification.stage import VerificationStage
from forerun.stages.verification.summaries import ScoredStudy
from forerun.store.blocks import Days

if TYPE_CHECKING:
    from forerun.report.page import Part
    from forerun.report.view import View

Sweep = dict[str, Annotated[list[Any], Field(min_length=1)]]
Experiment = Annotated[
    VerificationStage,
    GetPydanticSchema(lambda *_: core_schema.no_info_plain_validator_function(as_experiment)),
]


class StudySettings(Period):
    """The keys that hold for a whole simulated study."""

    comparisons: list[ComparisonSettings] = Field(default=[])
    """The paired differences to compute."""
    report: ReportSettings = ReportSettings()
    """The report."""


class Variations(Settings):
    """The keys that make several experiments of one."""

    experiments: Annotated[list[dict[str, Any]], Field(min_length=1)] = Field(default=[{}])
    """Each has a `name`, the keys that it overrides, and perhaps a `sweep` of its own."""
    sweep: Sweep = Field(default={})
    """Lists of values by dotted key, such as `cycle.members: [20, 40]`. Every combination is run."""


@register
class SimulatedStudy(ScoredStudy, StudySettings):
    """A simulated study with every experiment spelled out."""

    signs = ("days", "model")

    kind: Literal["simulated"] = "simulated"
    experiments: list[Experiment]
    swept: dict[str, dict[str, Any]] = Field(default={})
    """By experiment, the entry that it came from under ``entry``, and the ``values`` of its swept keys."""

    @classmethod
    def describes(cls, values: Mapping[str, Any]) -> bool:
        return super().describes(values) and values.get("days") != "latest"

    @classmethod
    def read(cls, document: Document) -> Self:
        return cls(**spelled_out(document))

    def metrics(self, experiment: str) -> list[str]:
        own = next(each for each in self.experiments if each.name == experiment)
        return list(dict.fromkeys([*own.verification.metrics, *["withheld_rmse"] * own.withholds]))

    def seeds(self, experiment: str) -> list[int]:
        # A live study also scores what it issues, which is none of its experiments.
        return [seed for each in self.experiments if each.name == experiment for seed in each.seeds]

    def compared(self) -> list[ComparisonSettings]:
        return self.comparisons

    def gaps(self, experiment: str) -> list[tuple[str, str, str]]:
        return list(next(each for each in self.experiments if each.name == experiment).gather("gaps"))

    def add_jobs(self, plan: Plan) -> None:
        runs = {}
        for run in self.runs(plan, self, Days(1, self.days)):
            for hook in ("plan", "finish"):
                run.experiment.gather(hook, run)
            runs[run.name] = run
        on_reports = [each.name for each in self.experiments if each.observing.is_real]
        if on_reports:
            offer_latest(runs[on_reports[0]])

    def runs(self, plan: Plan, period: Period, span: Days) -> Iterator[Run]:
        """Yield the run of each seed of each experiment, and list it in the plan."""
        longest_lead = max(each.longest_lead for each in self.experiments)
        for experiment in self.experiments:
            names = [f"{experiment.name}.seed{seed}" for seed in experiment.seeds]
            plan.experiments[experiment.name] = names = [experiment.name, *names[1:]]
            for seed, name in zip(experiment.seeds, names, strict=True):
                yield Run(plan, period, longest_lead, experiment, seed, name, span)

    def report_parts(self, view: "View") -> "Iterable[Part]":
        from forerun.report.page import Finding
        from forerun.stages.verification import headlines, tables

        spaces = (each.forecaster.space.variables for each in self.experiments[:1])
        view.units = {name: variable.units for space in spaces for name, variable in space.items()}
        yield tables.published(view, self.report)
        yield from tables.scores(view, folded=bool(self.report.published))
        if found := self.report.rank is not None:
            yield from headlines.lowest_error(view, self.report.rank)
        for part in stages_parts(view, self.experiments):
            found |= isinstance(part, Finding) and not part.warning
            yield part
        if not found and len(view.scores):
            yield from headlines.beside_published(view, self.report) or headlines.lowest_error(view)
        if any(each.replicates > 1 for each in self.experiments):
            yield Finding(
                "Scores are medians over the replicates. Series, maps and ranks are the first one's."
            )
        yield tables.identifiers(view)

    def files(self) -> list[str]:
        return [*super().files(), *map(str, STAGES.glob("*/report.py"))]


def spelled_out(document: Document, period: type[StudySettings] = StudySettings) -> dict[str, Any]:
    """Return the values of a study, with each experiment of its sweeps read and checked."""
    values = document.values
    combined = experiment_class()
    known = {*StudySettings.model_fields, *Variations.model_fields, *combined.model_fields} - {"name"}
    for key in values:
        if key not in known and key in Operation.model_fields:
            raise document.error((key,), "this key is for a live study: set days: latest")
        if key not in known:
            raise document.error((key,), f"unknown key. {suggest(key, {*known, *Operation.model_fields})}")
    study = document.validate(period, _pick(values, StudySettings))
    variations = document.validate(Variations, _pick(values, Variations))
    experiments: dict[str, Experiment] = {}
    swept = {}
    for index, entry in enumerate(variations.experiments):
        place: Key = ("experiments", index)
        scopes = [(*place, "sweep"), ("sweep",), place, ()]
        own = document.validate(Variations, {"sweep": entry.get("sweep", {})}, [place]).sweep
        for key in (*entry, *own, *variations.sweep):
            if key in {*StudySettings.model_fields, "experiments"} - {"seed"}:
                raise document.error(
                    (key,), "this key holds for the whole study: set it once, at the top", scopes
                )
        sweep = {**variations.sweep, **own}
        try:
            merged = merge(_pick(values, combined), {key: entry[key] for key in entry if key != "sweep"})
            expanded = list(expand(merged, sweep))
        except InputError as error:
            raise document.error(("sweep",), str(error), [place, ()]) from None
        for raw in expanded:
            note = f" (experiment {raw['name']})" if "name" in raw else ""
            experiment = _read_experiment(document, study, raw, scopes, note)
            if experiment.name.lower() in map(str.lower, experiments):
                raise document.error(
                    (*place, "name"), f"'{experiment.name}' names two experiments: rename one"
                )
            experiments[experiment.name] = experiment
            if sweep:
                swept[experiment.name] = {"entry": index, "values": {key: _get(raw, key) for key in sweep}}
            if sum(each.replicates for each in experiments.values()) > MAXIMUM_RUNS:
                raise document.error(place, f"a study may have {MAXIMUM_RUNS} runs: split it")
    _check_references(document, study, experiments)
    return {**dict(study), "experiments": list(experiments.values()), "swept": swept}


def _pick(values: dict[str, Any], kind: type[Settings]) -> dict[str, Any]:
    return {key: value for key, value in values.items() if key in kind.model_fields}


def _get(values: Any, key: str) -> Any:
    for part in key.split("."):
        values = values[part]
    return values


def _read_experiment(
    document: Document, study: StudySettings, raw: dict[str, Any], scopes: list[Key], note: str
) -> Experiment:
    # Alone first, so that a fault in the model is not blamed on the forecast model too.
    if "model" not in raw:
        raise document.error(
            ("model",), "this key is missing; for a real study, give 'forecasts'", scopes, note
        )
    document.validate(_Truth, {"model": raw["model"]}, scopes, note)
    raw = {**raw, "forecast_model": merge(raw["model"], raw.get("forecast_model") or {})}
    experiment = document.validate(experiment_class(), raw, scopes, note)
    assert isinstance(experiment, VerificationStage)
    if re.search(r"\.(seed\d+|training|iterated|round\d+|zarr|digest)(\.|$)", experiment.name):
        message = f"the part of '{experiment.name}' after a dot is kept for a run's own folders"
        raise document.error(("name",), message, scopes, note)
    try:
        for hook in ("check", "check_last"):
            experiment.gather(hook, study)
    except PydanticCustomError as error:
        key = tuple((error.context or {})["key"].split("."))
        raise document.error(key, error.message(), scopes, note) from None
    return experiment


class _Truth(Settings):
    model: ModelSettings


def _check_references(document: Document, study: StudySettings, experiments: dict[str, Experiment]) -> None:
    methods = {name for experiment in experiments.values() for name in experiment.scored_methods()}

    def check(key: Key, names: Iterable[str | None], valid: Collection[str]) -> None:
        for name in names:
            if name is not None and not any(fnmatchcase(each, name) for each in valid):
                raise document.error(key, f"'{name}' is not scored in this study. {suggest(name, valid)}")

    for index, comparison in enumerate(study.comparisons):
        place = ("comparisons", index)
        if not (comparison.reference_method or comparison.reference_experiment):
            raise document.error(place, "give a reference_method, a reference_experiment or both")
        check(place, [comparison.reference_method, *(comparison.methods or ())], methods)
        check(place, [comparison.reference_experiment, *(comparison.experiments or ())], experiments)
    if study.report.day and study.report.day > study.days:
        raise document.error(("report", "day"), f"the study has only {study.days} days")
