"""A study that makes its own truth."""

from collections.abc import Collection, Iterable, Iterator
from fnmatch import fnmatchcase
from typing import Annotated, Any, Literal

from pydantic import Field
from pydantic_core import PydanticCustomError

from forerun.errors import InputError, suggest
from forerun.mos.regression import require_cases
from forerun.study.base import Seed, Settings
from forerun.study.checks import check_experiment
from forerun.study.document import Document, Key
from forerun.study.experiment import Experiment
from forerun.study.models import ModelSettings
from forerun.study.products import ComparisonSettings, ReportSettings
from forerun.study.sweeps import MAXIMUM_RUNS, expand, merge
from forerun.units import DAY, day_of, format_duration

# Times are stored as dates, which end in the year 2262.
MAXIMUM_DAYS = 90_000
MINIMUM_ERRORS = 10

Sweep = dict[str, Annotated[list[Any], Field(min_length=1)]]


class StudySettings(Settings):
    """The keys that hold for a whole simulated study."""

    days: Annotated[int, Field(ge=1, le=MAXIMUM_DAYS)]
    """The length of the cycle."""
    days_per_job: Annotated[int, Field(ge=1)] = 30
    """The length of a block. It changes no result."""
    training_days: Annotated[int, Field(ge=0, le=MAXIMUM_DAYS)] = 0
    """A stretch of the nature run before day 1, for everything that is learned."""
    seed: Seed = 0
    """Seeds the nature run, and all else unless an experiment has its own."""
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


class SimulatedStudy(StudySettings):
    """A simulated study with every experiment spelled out."""

    kind: Literal["simulated"] = "simulated"
    experiments: list[Experiment]
    swept: dict[str, dict[str, Any]] = Field(default={})
    """By experiment, the entry that it came from under ``entry``, and the ``values`` of its swept keys."""

    def metrics(self, experiment: str) -> list[str]:
        """Return the scores to compute for an experiment."""
        return next(each.verification.metrics for each in self.experiments if each.name == experiment)


def read_simulated(document: Document) -> SimulatedStudy:
    """Return a study after every check that can be made without running it."""
    values = document.values
    known = {*StudySettings.model_fields, *Variations.model_fields, *Experiment.model_fields} - {"name"}
    for key in values:
        if key not in known:
            raise document.error((key,), f"unknown key. {suggest(key, known)}")
    study = document.validate(StudySettings, _pick(values, StudySettings))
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
            merged = merge(_pick(values, Experiment), {key: entry[key] for key in entry if key != "sweep"})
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
    return SimulatedStudy(**dict(study), experiments=list(experiments.values()), swept=swept)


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
    experiment = document.validate(Experiment, raw, scopes, note)
    try:
        check_experiment(experiment)
    except PydanticCustomError as error:
        key = tuple((error.context or {})["key"].split("."))
        raise document.error(key, error.message(), scopes, note) from None
    for key, message in _length_faults(study, experiment):
        raise document.error(key, message, scopes, note)
    return experiment


class _Truth(Settings):
    model: ModelSettings


def _length_faults(study: StudySettings, experiment: Experiment) -> Iterator[tuple[Key, str]]:
    burn_in = experiment.verification.burn_in
    every = experiment.forecast_every
    after = experiment.update.after if experiment.update else 0
    waits = (
        experiment.targeting and experiment.targeting.observe_at,
        experiment.sensitivity and experiment.sensitivity.leads[-1],
    )
    first_case = (max(burn_in - after, *(wait or 0 for wait in waits)) // every + 1) * every + after
    if first_case > study.days * DAY:
        yield (
            ("days",),
            f"nothing is left to score after a burn-in of {format_duration(burn_in)}: "
            f"give at least {day_of(first_case)} days",
        )
    if experiment.mos and experiment.forecast:
        leads = experiment.forecast.leads
        lags = [
            min(getattr(each, "lags", -1) + 1, len(leads)) for each in experiment.mos.corrections.values()
        ]
        predictors = max(max(lags) * experiment.forecast_model.build().space.size, 1)
        unused = burn_in + leads[-1] + (experiment.cycle.reanalysis_delay(experiment.interval) or 0)
        try:
            require_cases(max((study.training_days * DAY - unused) // every, 0), predictors)
        except InputError as error:
            yield ("training_days",), f"for MOS, {error}"
    for step, section in (("learn_update", experiment.forecast), ("learn_rerun", experiment.analysis)):
        if section and step in experiment.needs():
            cases = (study.training_days * DAY - burn_in - section.leads[-1]) // every - 1
            try:
                require_cases(max(cases, 0), max(2 * len(section.leads), 4))
            except InputError as error:
                yield ("training_days",), f"for what is learned, {error}"
    if (
        experiment.single_observation
        and not 0
        < experiment.single_observation.day * DAY // experiment.interval
        <= study.days * DAY // experiment.interval
    ):
        yield ("single_observation", "day"), f"give a day with a cycle, up to day {study.days}"
    if examples := experiment.sensitivity_examples:
        longest = max(leads[-1] for leads in (examples.leads, *examples.corrections.values()))
        if (
            max(examples.days) + day_of(longest) > study.days
            or min(examples.days) * DAY < experiment.interval
        ):
            last = study.days - day_of(longest)
            yield ("sensitivity_examples", "days"), f"their forecasts need analyses: give days up to {last}"
    if "static_covariance" in experiment.needs():
        needed = day_of(burn_in + MINIMUM_ERRORS * experiment.interval)
        if study.training_days < needed:
            yield (
                ("training_days",),
                f"a spectral covariance is learned on training days: give at least {needed}",
            )
    if "model_error" in experiment.needs():
        needed = day_of(max(experiment.longest_lead, experiment.interval) + experiment.interval)
        if study.training_days < needed:
            yield ("training_days",), f"model_error is learned on training days: give at least {needed}"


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
