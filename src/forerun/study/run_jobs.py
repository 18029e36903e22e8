"""Adds one run's jobs to a plan, sharing the stores that another run has already asked for."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from math import ceil
from typing import Any

from forerun.models.base import Space
from forerun.store.blocks import Days, Series, Source, source_to_json
from forerun.study.base import Settings
from forerun.study.experiment import Experiment
from forerun.study.plan import Inputs, Plan, Resources
from forerun.study.simulated import SimulatedStudy
from forerun.units import DAY

_ASSIMILATING = (
    "cycle",
    "static_covariance",
    "single_observation",
    "observation_impact",
    "time_cycles",
    "target",
)
_SECONDS_A_THREAD = 20
_MOST_THREADS = 8


@dataclass
class Run:
    """One seed of one experiment, over the scored days or over the training days.

    Attributes:
        shared: The stores of all runs, by what makes them.
        stores: This run's stores by role: the step's name, then a dot and more where it has several.
        borrowed: Another run's stores that hold one of this run's methods.
    """

    plan: Plan
    shared: dict[str, Source]
    study: SimulatedStudy
    experiment: Experiment
    seed: int
    name: str
    span: Days
    stores: dict[str, Source] = field(default_factory=dict)
    borrowed: dict[str, Source] = field(default_factory=dict)

    @property
    def space(self) -> Space:
        return self.experiment.forecast_model.build().space

    @property
    def states_a_day(self) -> float:
        return (self.experiment.cycle.members + 1) * DAY / self.experiment.interval

    @property
    def observed(self) -> dict[str, Any]:
        """The settings of every step that assimilates."""
        experiment = self.experiment
        model, observing = experiment.forecast_model, experiment.observing
        return {"model": model, "observing": observing, "interval": experiment.interval, "seed": self.seed}

    @property
    def cycled(self) -> dict[str, Any]:
        """The settings of every step that uses the cycle's scheme."""
        return {**self.observed, "cycle": self.experiment.cycle}

    def single(
        self, role: str, task: Settings, inputs: Mapping[str, Source], states: float, days: Days | None = None
    ) -> None:
        """Add a job that handles so many states, and perhaps runs one block's days."""
        inputs = self._complete(task, inputs)
        key = self._key(role, task, inputs)
        if key not in self.shared:
            step, name = self._folder(role).split("/")
            self.shared[key] = self.plan.add(
                step, name, task, inputs, self._resources(role, states, self.study.days_per_job), days
            )
        self.stores[role] = self.shared[key]

    def series(
        self, role: str, task: Settings, inputs: Inputs, states_a_day: float, span: Days | None = None
    ) -> None:
        """Add a job for each block of the run's days, or of ``span``."""
        series = Series(self._folder(role), *(span or self.span), self.study.days_per_job)
        key = self._key(role, task, self._complete(task, inputs(series.block(series.first))))
        key += f"{series.first} {series.last}"
        if key not in self.shared:
            length = min(series.size, series.last - series.first + 1)
            resources = self._resources(role, states_a_day * length, length)
            self.shared[key] = self.plan.add_series(
                series, task, lambda days: self._complete(task, inputs(days)), resources
            )
        self.stores[role] = self.shared[key]

    def part(self, role: str, first: int, last: int) -> Series:
        """Return the blocks of a series that hold some days."""
        series = self.stores[role]
        assert isinstance(series, Series)
        return series.covering(first, last)

    def previous(self, role: str, days: Days, span: Days | None = None) -> dict[str, Source]:
        """Return the block from which a chain continues, unless it starts here."""
        series = Series(self._folder(role), *(span or self.span), self.study.days_per_job)
        return (
            {}
            if days.first == series.first
            else {"previous": series.covering(days.first - 1, days.first - 1)}
        )

    def _folder(self, role: str) -> str:
        step, dot, rest = role.partition(".")
        return f"{step}/{self.name}{dot}{rest}"

    def _complete(self, task: Settings, inputs: Mapping[str, Source]) -> dict[str, Source]:
        """Add the estimates that a task's settings call for."""
        return {**inputs, **{role: self.stores[role] for role in sorted(task.needs())}}

    def _key(self, role: str, task: Settings, inputs: Mapping[str, Source]) -> str:
        sources = {name: source_to_json(source) for name, source in inputs.items()}
        return json.dumps([role, task.model_dump(mode="json"), sources], sort_keys=True)

    def _resources(self, role: str, states: float, days: int) -> Resources:
        """Return generous resources for a job that holds so many states and covers so many days."""
        experiment, step = self.experiment, role.partition(".")[0]
        model, cycles = experiment.forecast_model.build(), days * DAY / experiment.interval
        size, members = model.space.size, experiment.cycle.members
        # Model steps of one element, and the seconds that they take.
        length = {
            "cycle": days * DAY,
            "ensemble_forecast": days * DAY / experiment.forecast_every * experiment.longest_lead,
        }
        stepping = 1e-8 * size * members * length.get(step, 0) / model.step
        memory, seconds = 24 * size * states, stepping + 1e-6 * size * states
        if step in _ASSIMILATING:
            observations = self.observations if getattr(experiment.cycle, "solver", "") != "iterative" else 0
            memory += 24 * observations**2 + 100 * size * members
            seconds += cycles * members * 2e-10 * observations**2 * (1 + observations / 100 * self._localized)
        return Resources(
            memory_mb=700 + 100 * ceil(memory / 1e8),
            minutes=10 + ceil(5 * seconds / 60),
            threads=max(1, min(int(stepping / _SECONDS_A_THREAD), members // 8, _MOST_THREADS)),
        )

    @cached_property
    def observations(self) -> int:
        return len(self.experiment.observing.build(self.experiment.forecast_model.build()))

    @property
    def _localized(self) -> bool:
        return getattr(self.experiment.cycle, "localization_radius", None) is not None
