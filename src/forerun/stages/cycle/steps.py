"""The cycle, the static covariance that it may need, and the increment of a single observation."""

from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np
import xarray as xr
from pydantic import Field

from forerun.analysis.cycling import CycleOutcome, Observer, Restart, System
from forerun.analysis.single_observation import single_observation_increment
from forerun.analysis.static_schemes import ThreeDVar, background_errors
from forerun.analysis.tuning.ranges import Value
from forerun.arrays import Array
from forerun.covariance.spectral import spectral
from forerun.engine.jobs import PART, Content, Job, Reads
from forerun.engine.registry import register
from forerun.engine.settings import Count, Duration, Position, Positive, Settings
from forerun.errors import InputError
from forerun.models.base import Model
from forerun.observing.networks import point_network
from forerun.observing.observations import Network
from forerun.observing.operators import Derived, Interpolation
from forerun.stages.cycle.choice import FollowsTuning, with_values
from forerun.stages.cycle.covariances import Learned
from forerun.stages.cycle.first_members import first_members, own_start
from forerun.stages.cycle.schemes import CycleSettings, SolvingSettings
from forerun.stages.nature.regions import measure
from forerun.stages.nature.steps import ModelStep, ObservingStep
from forerun.store.archive import join_blocks
from forerun.store.blocks import Days
from forerun.store.cycles import CycleRecord, restart_from_dataset, restart_to_dataset
from forerun.store.layout import fields, labelled, to_times
from forerun.units import DAY, day_of
from forerun.verification.quantities import ScoredQuantity


def learned(step: ModelStep, job: Job, interval: int | None = None) -> Learned:
    """Return the estimates among a job's inputs."""
    samples = {
        role: step.sample(job, role) for role in ("climatology", "static_covariance") if role in job.inputs
    }
    if interval and (errors := step.model_errors(job, interval)) is not None:
        samples["model_error"] = errors
    return Learned(samples)


class SchemeStep(ObservingStep, FollowsTuning):
    """A step that uses the cycle's scheme."""

    cycle: CycleSettings

    def with_choice(self, values: Mapping[str, Value]) -> Self:
        return self.model_copy(update={"cycle": with_values(self.cycle, "cycle", values)})

    def system(self, job: Job) -> System:
        return self.cycle.system(self.model, self.interval, learned(self, job, self.interval), self.seed)


class CyclingStep(SchemeStep):
    """A step that cycles through its days."""

    follows: ClassVar[str | None] = "cycle"

    has_truth: bool = True

    def reads(self, days: Days) -> Reads:
        return {"simulate_observations": (days.first - day_of(self.cycle.history(self.interval)), days.last)}

    def starts_from(self, days: Days) -> Reads:
        if self._own_members(days):
            return {}
        truth = {"nature_run": (days.first - 1, days.first - 1)} if self.has_truth else {}
        return {**truth, "climatology": None}

    def _own_members(self, days: Days) -> str | None:
        """Return the file of first members, if a chain starts from it. The training days' does not."""
        return self.cycle.initial if days.first > 0 else None

    def times(self, job: Job) -> range:
        """Return the times of the job's analyses."""
        return job.days.times(self.interval)

    def prepare(self, job: Job) -> tuple[System, Restart, Observer]:
        """Continue from the previous block's restart state, or start from given members or drawn ones."""
        system = self.system(job)
        interval = self.interval
        times = self.times(job)
        if "previous" in job.inputs:
            restart = restart_from_dataset(job.read("previous").open("restart"))
        elif file := self._own_members(job.days):
            restart = own_start(system, first_members(file, self.model, job.start), self.cycle.members)
        else:
            unknown = np.full(self.space.size, np.nan)
            truth = self.states(job, "nature_run", times.start - interval) if self.has_truth else unknown
            climate = self.sample(job, "climatology")
            cycle = times.start // interval - 1
            restart = system.start(cycle, truth, climate, self.cycle.members, self.cycle.initial_error)
        first = max(restart.cycle - system.history, int(restart.memory.get("first_cycle", restart.cycle))) + 1
        return system, restart, self.observer(job, range(first * interval, times.stop, interval))


@register
class Cycle(CyclingStep):
    """A block of the cycle, with its last restart state."""

    members_every: int | None
    keep_backgrounds: bool

    def cycles(
        self, job: Job, system: System, restart: Restart, observer: Observer
    ) -> Iterable[CycleOutcome]:
        return system.run(restart, observer, job.days.end // self.interval)

    def run(self, job: Job) -> Content:
        if parts := [job.read(role) for role in job.inputs if role.startswith(PART)]:
            blocks = [each.open().compute() for each in parts]
            return {"": join_blocks(blocks), "restart": parts[-1].open("restart").compute()}
        system, restart, observer = self.prepare(job)
        record = CycleRecord(system, len(restart.states), self.members_every, self.keep_backgrounds)
        for cycle in self.cycles(job, system, restart, observer):
            record.add(cycle)
            restart = cycle.restart
        return {"": record.dataset(), "restart": restart_to_dataset(restart)}


class OneCycle(Cycle):
    """A piece of the cycle with that ``number``, where the members have jobs of their own."""

    number: int

    def times(self, job: Job) -> range:
        return range(self.number * self.interval, (self.number + 1) * self.interval, self.interval)


@register
class ForecastMembers(OneCycle):
    """The forecasts of ``count`` members from the ``first``, in double precision."""

    first: int
    count: int

    def run(self, job: Job) -> Content:
        system, restart, observer = self.prepare(job)
        leads = system.leads(restart, observer(self.number))
        rows = slice(self.first, self.first + self.count)
        return xr.Dataset({"states": (("step", "row", "element"), system.forecast(restart, leads, rows))})


@register
class Assimilate(OneCycle):
    """The analysis of those forecasts, with its restart state."""

    def cycles(
        self, job: Job, system: System, restart: Restart, observer: Observer
    ) -> Iterable[CycleOutcome]:
        made = [
            job.read(role).open()["states"].to_numpy() for role in job.inputs if role.startswith("members.")
        ]
        return [system.advance(restart, observer, np.hstack(made))]


class SingleObservationSettings(Settings):
    """The increment that one observation would give, in place of a cycle's own observations."""

    day: Count
    """The day, whose last cycle is taken."""
    field: str | None = None
    """The field that is observed. By default the first variable."""
    x: Position
    """The place, which is rounded to the grid."""
    y: Position | None = None
    """Needed unless the model is a ring."""
    level: int | None = None
    """Needed if the field has levels."""
    error: Positive
    """The observation's error."""
    innovation: float = 1.0
    """The observation less the background."""
    show: list[str] = Field(default=[])
    """Further fields whose increments to keep, on the same level."""

    def observed(self, model: Model) -> str:
        return self.field or next(iter(model.space.variables))

    def network(self, model: Model) -> Network:
        """Return the observation's network, or raise an error if it is not on the model's grid."""
        field = model.field(self.observed(model))
        wanted: dict[str, float | None] = {"level": self.level, "x": measure(field.space, self.x)}
        wanted["y"] = measure(field.space, self.y) if self.y else None
        place = []
        for name, axis in field.space.axes.items():
            value = wanted.get(name)
            if value is None or not axis[0] <= value <= axis[-1]:
                raise InputError(
                    f"give {name}, from {axis[0]:g} to {axis[-1]:g}, and a field that is no vector"
                )
            place.append(int(np.abs(axis - value).argmin()))
        for name in self.show:
            shown = model.field(name)
            ScoredQuantity(shown, self.level if "level" in shown.space.axes else None)
        point = point_network(
            field.space, self.error, np.array([np.ravel_multi_index(place, field.space.shape)])
        )
        assert isinstance(point.operator, Interpolation)
        labels = {
            **point.labels,
            **({"variable": np.array([self.observed(model)])} if model.space.parts else {}),
        }
        return replace(point, operator=Derived(field, point.operator), labels=labels)


@register
class SingleObservation(CyclingStep):
    """Cycle from the block's start to the day's last analysis, and there assimilate one observation."""

    single_observation: SingleObservationSettings

    def run(self, job: Job) -> Content:
        system, restart, observer = self.prepare(job)
        settings = self.single_observation
        model = self.model
        cycle = settings.day * DAY // self.interval
        network = settings.network(model)
        for outcome in deque(system.run(restart, observer, cycle - 1), maxlen=1):
            restart = outcome.restart
        unchecked = replace(system, background_check=None)
        increment = settings.innovation * single_observation_increment(unchecked, restart, observer, network)
        time = {"time": to_times([cycle * self.interval])}
        dataset = xr.Dataset(
            attrs={"place": [] if network.points is None else network.points.ravel().tolist()}
        )
        for name in dict.fromkeys((settings.observed(model), *settings.show)):
            field = model.field(name)
            values = labelled(field.space, field.apply(increment), time, f"increment of {name}")
            dataset[name] = values.sel(level=settings.level) if "level" in values.dims else values
        return dataset


@register
class StaticCovariance(ObservingStep):
    """The errors of 3D-Var on the training days, from which a spectral covariance is estimated."""

    uses = ("nature_run", "simulate_observations", "climatology")
    vertical: str
    passes: int
    solving: SolvingSettings
    initial_error: float
    burn_in: Duration
    training_days: int

    def run(self, job: Job) -> Content:
        def system(errors: Array) -> System:
            static = spectral(self.space, errors, by_wavenumber=self.vertical == "by_wavenumber")
            return System(self.model, ThreeDVar(static, self.solving.solving()), self.interval, self.seed)

        times = Days(1 - self.training_days, 0).times(self.interval)
        burn_in = self.burn_in // self.interval
        errors = background_errors(
            system,
            self.observer(job, times),
            self.truth(job, [times.start - self.interval, *times]),
            self.sample(job, "climatology"),
            initial_error=self.initial_error,
            passes=self.passes,
            burn_in=burn_in,
        )
        kept = {"time": to_times(times[burn_in:])}
        return xr.Dataset(fields(self.space, self.space.variable, errors, kept, "background less truth"))
