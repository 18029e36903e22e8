"""Stages, and the run to which they add their jobs."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import chain, islice
from typing import Annotated, Any, Self, TypeVar

from pydantic import Field, create_model, model_validator

from forerun.engine.jobs import PART, Job, Reads, Resources, Step
from forerun.engine.plan import Plan
from forerun.engine.registry import Entry, entries, import_stages
from forerun.engine.settings import Name, Seed, Settings, Time, fault
from forerun.errors import InputError, SettingsError, suggest
from forerun.store.blocks import Days, Series, Source, source_to_json

# Times are stored as dates, which end in the year 2262.
MAXIMUM_DAYS = 90_000

DETAILED = 3

AnyStep = TypeVar("AnyStep", bound=Step)
Reporter = TypeVar("Reporter", bound=Callable[..., Iterable[Any]])
Parts = Callable[[Job], Iterable[tuple[Job, bool]]]
"""Yields the jobs that do a job's work, upstream first, each with whether that job gathers its store."""
_REPORTERS: dict[type, list[Callable[..., Iterable[Any]]]] = defaultdict(list)


class Period(Settings):
    """The days of a study, which all its experiments share."""

    days: Annotated[int, Field(ge=1, le=MAXIMUM_DAYS)]
    """The length of the cycle. With `latest` it follows the reports, in a [live study](../live.md)."""
    days_per_job: Annotated[int, Field(ge=1)] = 30
    """The length of a block, in a live study by default 1. It changes no result."""
    training_days: Annotated[int, Field(ge=0, le=MAXIMUM_DAYS)] = 0
    """A stretch of the nature run before day 1, for everything that is learned."""
    seed: Seed = 0
    """Seeds the nature run, and all else unless an experiment has its own."""
    start: Time | None = None
    """The date of day 0 in UTC, such as `2025-12-01T00:00`. The first analysis is one interval later."""

    @property
    def is_live(self) -> bool:
        """Whether the days follow the reports as they arrive, so that no check may rest on their number."""
        return False

    @model_validator(mode="after")
    def _has_dates(self) -> Self:
        if self.start and not 1700 + self.training_days / 365 < int(self.start[:4]) < 2250 - self.days / 365:
            raise fault("start", "the days of a study must lie between the years 1700 and 2250")
        return self


class Stage(Entry):
    """Keys of an experiment, with their checks, their jobs and their part of the report.

    A stage derives from the one that it builds on, and an experiment from all of them. Every stage's own
    version of a hook is called, the basic stages' first, so a hook does not call ``super()``.
    """

    family = "stage"

    name: Name = "standard"
    """With a sweep, it may hold the swept keys in braces, such as `n{members}`."""
    seed: Seed = 0
    """Seeds every random draw. In an experiment it leaves the nature run as it is."""
    replicates: Annotated[int, Field(ge=1, le=100)] = 1
    """Repeat with the seeds that follow, by default on the same nature run. Scores are the median."""

    def check(self, period: Period) -> None:
        """Hook: raise a ``fault`` for what could not run."""

    def check_last(self, period: Period) -> None:
        """Hook: the same, for what presumes that every stage's ``check`` has passed."""

    def plan(self, run: "Run") -> None:
        """Hook: add jobs."""

    def finish(self, run: "Run") -> None:
        """Hook: add the jobs that read what every stage has planned."""

    @classmethod
    def reports(cls, function: Reporter) -> Reporter:
        """Decorate ``function(view, experiment)``, which yields findings, tables and figures for the report.

        They are shown for the first few experiments that have any.
        """

        def first_few(view: Any, experiments: Sequence[Self]) -> Iterator[Any]:
            having = filter(None, (list(function(view, each)) for each in experiments))
            return chain.from_iterable(islice(having, DETAILED))

        cls.compares(first_few)
        return function

    @classmethod
    def compares(cls, function: Reporter) -> Reporter:
        """Decorate ``function(view, experiments)``, which yields those that set experiments side by side."""
        _REPORTERS[cls].append(function)
        return function

    def resources(self, step: Step, states: float, days: int) -> Resources:
        """Return what a job needs that holds so many states and covers so many days."""
        return Resources()

    @property
    def seeds(self) -> range:
        return range(self.seed, self.seed + self.replicates)

    def gather(self, hook: str, *arguments: Any) -> list[Any]:
        """Call every stage's own version of a hook, and return all that they yield."""
        own = (vars(stage)[hook] for stage in reversed(type(self).__mro__) if hook in vars(stage))
        return [each for function in own for each in function(self, *arguments) or ()]

    def __reduce__(self) -> tuple[Any, ...]:
        return as_experiment, (dict(self),)


def stages() -> list[type[Stage]]:
    """Return the registered stages, the built-in ones first, and each after those that it builds on."""
    return sorted(entries(Stage).values(), key=lambda stage: (not stage.built_in(), len(stage.__mro__)))


def stages_parts(view: Any, experiments: Sequence[Stage]) -> Iterator[Any]:
    """Yield each stage's parts of the report, the most specific stage's first."""
    import_stages("*/report.py")
    for stage in reversed(stages()):
        for function in _REPORTERS[stage]:
            yield from function(view, experiments)


def experiment_class() -> type[Stage]:
    """Return the settings of an experiment, which has the keys of every stage."""
    return _combined(tuple(stages()))


def as_experiment(values: Any) -> Stage:
    """Return an experiment from its values."""
    return values if isinstance(values, Stage) else experiment_class().model_validate(values)


@cache
def _combined(bases: tuple[type[Stage], ...]) -> type[Stage]:
    taken = {*Period.model_fields, *dir(Stage)}
    for stage in bases:
        own = set(vars(stage).get("__annotations__", ()))
        if own & taken:
            key = min(own & taken)
            raise SettingsError(f"the key '{key}' of the stage {stage.__name__} is taken: choose another")
        taken |= own | set(vars(stage))
    return create_model("Experiment", __base__=bases[::-1], __module__=__name__)


@dataclass
class Run:
    """One seed of one experiment, over the scored days or over the training days.

    Runs that need the same step on the same inputs share a store, which is named after the first of them.

    Attributes:
        longest_lead: That of any of the study's experiments, so that all can share one truth.
        stores: This run's stores by role: the step's name, then a dot and more where it has several.
        borrowed: Other runs' stores that this one reads.
        training: The same run over the training days.
    """

    plan: Plan
    period: Period
    longest_lead: int
    experiment: Stage
    seed: int
    name: str
    span: Days
    stores: dict[str, Source] = field(default_factory=dict)
    borrowed: dict[str, Source] = field(default_factory=dict)
    training: "Run" = field(init=False, repr=False)

    def step(self, kind: type[AnyStep], **given: Any) -> AnyStep:
        """Return a step. Settings that are not given are the experiment's or the study's of those names."""
        known = {**dict(self.period), "seed": self.seed}
        for key in (key for key in kind.model_fields if key not in given):
            if key in known or hasattr(self.experiment, key):
                given[key] = known[key] if key in known else getattr(self.experiment, key)
            elif kind.model_fields[key].is_required():
                raise InputError(
                    f"the step {kind.__name__} needs '{key}', which no stage has: give it a value"
                )
        return kind.model_validate(given)

    def branch(self, label: str, **changes: Any) -> "Run":
        """Return a further run that starts with this one's stores."""
        name = f"{self.name}.{label}"
        stores = dict(self.stores)
        return replace(self, name=name, stores=stores, borrowed={}, **changes)

    def add(
        self,
        step: Step,
        states: float = 0,
        *,
        days: Days | None = None,
        suffix: str = "",
        learns: bool = False,
    ) -> None:
        """Add a job that holds so many states. One that ``learns`` reads nothing later than day 0."""
        whole = Days(-self.period.training_days, 0) if learns else self.span
        inputs = self._inputs(step, days or whole, self.training if learns else self)
        resources = self.experiment.resources(step, states, self.period.days_per_job)
        job = Job(
            self.plan.root,
            f"{step.label()}/{self.name}{suffix}",
            step,
            inputs,
            days,
            resources,
            start=self.period.start,
        )
        self._share(suffix, job.name, iter([job]), None)
        if learns:  # the training days' later jobs may need it too
            self.training.stores[step.label() + suffix] = self.stores[step.label() + suffix]

    def add_blocks(
        self,
        step: Step,
        states_a_day: float = 0,
        *,
        days: Days | None = None,
        suffix: str = "",
        parts: Parts | None = None,
    ) -> None:
        """Add a job for each block of the run's or other days.

        ``suffix`` tells a step's stores apart. ``parts`` gives further jobs that do a block's work in pieces.
        """
        series = Series(f"{step.label()}/{self.name}{suffix}", *(days or self.span), self.period.days_per_job)
        length = min(series.size, series.last - series.first + 1)
        resources = self.experiment.resources(step, states_a_day * length, length)
        self.stores[step.label() + suffix] = series
        blocks = (block.until((days or self.span).end) for block in series.blocks())
        jobs = (
            Job(
                self.plan.root,
                series.name(block),
                self.for_block(step, block),
                self._inputs(step, block, self),
                block,
                resources,
                start=self.period.start,
            )
            for block in blocks
        )
        self._share(suffix, series, jobs, parts, series.first, series.last)

    def for_block(self, step: Step, block: Days) -> Step:
        """Return the step of one block."""
        return step.for_days(block)

    def _share(
        self, suffix: str, source: Source, jobs: Iterator[Job], parts: Parts | None, *span: int
    ) -> None:
        """Plan some jobs, unless another run has the same."""
        first = next(jobs)
        role = first.step.label() + suffix
        inputs = {n: source_to_json(each) for n, each in first.inputs.items()}
        key = json.dumps([role, first.step.model_dump_json(), inputs, first.block, span])
        if key not in self.plan.shared:
            self.plan.shared[key] = source
            for job in chain([first], jobs):
                pieces = {self.plan.add(each): wanted for each, wanted in parts(job)} if parts else {}
                gathered = {f"{PART}{n}": name for n, name in enumerate(n for n in pieces if pieces[n])}
                self.plan.add(replace(job, inputs={**job.inputs, **gathered}) if parts else job)
        self.stores[role] = self.plan.shared[key]
        self.plan.runs.setdefault(self.name, self.stores)

    def _inputs(self, step: Step, days: Days, source: "Run") -> dict[str, Source]:
        inputs = dict(source._found(step.reads(days)))
        if step.follows:
            previous = dict(self._found({step.follows: (days.first - 1, days.first - 1)}))[step.follows]
            assert isinstance(previous, Series)
            started = previous.first <= previous.last
            inputs |= {"previous": previous} if started else dict(self._found(step.starts_from(days)))
        return inputs | dict(self._found(dict.fromkeys(sorted(step.needs()))))

    def _found(self, reads: Reads) -> Iterator[tuple[str, Source]]:
        known = self.stores | self.borrowed
        for role, days in reads.items():
            if role not in known:
                raise InputError(f"{self.name} has no '{role}' to read. {suggest(role, known)}")
            source = known[role]
            yield role, source.covering(*days) if days and isinstance(source, Series) else source
