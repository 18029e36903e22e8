"""The truth, free runs, observations and the forecast model's errors."""

import hashlib
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pydantic import Field

from forerun.analysis.cycling import Observer
from forerun.arrays import Array
from forerun.engine.jobs import Content, Job, Reads, Step
from forerun.engine.registry import register
from forerun.engine.settings import Duration, omitted_at_default
from forerun.errors import InputError, happening
from forerun.geometry import Sphere
from forerun.models.base import Model, Space
from forerun.models.climate import free_run, sample_climate, spin_up
from forerun.models.estimating import Estimating
from forerun.observing.networks import widened
from forerun.observing.observations import Network, ObservationSet
from forerun.observing.operators import Derived
from forerun.observing.quality.series import MEMORY
from forerun.stages.nature.models import EstimateSettings, ModelBase, ModelSettings
from forerun.stages.nature.observing import ObservingSettings, TableNetworkSettings
from forerun.stages.nature.to_model import ToModelSettings
from forerun.store.blocks import Days
from forerun.store.cycles import less_stored_biases
from forerun.store.layout import fields, flat, to_leads, to_times
from forerun.streams import stream
from forerun.units import DAY, day_of

if TYPE_CHECKING:
    from forerun.real.cycle_reports.network import TableNetwork


class Simulating(Step):
    """A step that has a model."""

    in_memory = True

    def informed(self, job: Job) -> Self:
        models = {
            key: value.dated(job.start, job.forcings) for key, value in self if isinstance(value, ModelBase)
        }
        if "estimate_forcing" in job.inputs:
            forcing = {"forcing": float(job.read("estimate_forcing").open()["forcing"])}
            models = {key: value.model_copy(update=forcing) for key, value in models.items()}
        return self.model_copy(update=models)


class OfTheTruth(Simulating):
    """A step that uses the truth's model, whose states a user's function may bring onto another grid."""

    model: ModelSettings
    to_model: ToModelSettings | None = None
    _as_released = omitted_at_default("to_model")

    def resolving(self) -> Model:
        """Return the model, whose resolved states are what is stored and observed."""
        model = self.model.build()
        return model if self.to_model is None else self.to_model.truth(model)


class ModelStep(Simulating):
    """A step that uses the forecast model."""

    forecast_model: ModelSettings
    estimate: dict[str, EstimateSettings] = Field(default={})

    @property
    def model(self) -> Model:
        return self.forecast_model.build(self.estimate)

    @property
    def space(self) -> Space:
        return self.model.space

    def states(self, job: Job, role: str, times: ArrayLike, name: str | None = None) -> Array:
        """Return an input's flat states at some times, by default those under the state's own name."""
        return job.read(role).states(name or self.space.variable, times, self.space)

    def model_errors(self, job: Job, lead: int, role: str = "model_error") -> Array | None:
        """Return the forecast model's ``(sample, size)`` errors at a lead, if the job has them to read."""
        if role not in job.inputs:
            return None
        errors = job.read(role).open().sel(lead=to_leads([lead])[0])
        return flat(errors, self.space.variable, self.space).astype(np.float64)

    def sample(self, job: Job, role: str) -> Array:
        """Return all the ``(sample, size)`` states in a single store. A parameter that it lacks is 0."""
        return np.nan_to_num(flat(job.read(role).open(), self.space.variable, self.space), copy=False)

    def truth(self, job: Job, times: ArrayLike) -> Array:
        """Return the truth for a step that needs all of it. An estimated parameter has its first mean."""
        states = self.states(job, "nature_run", times)
        model = self.model
        present = model.present_space.size
        if np.isnan(states[..., :present]).any():
            raise InputError("it needs the whole truth at every cycle, and the recorded one lacks a part")
        states[..., present:] = 0  # The past of a model with a history was like the present.
        if isinstance(model, Estimating):
            states[..., model.model.space.size :] = model.means
        return states


class Measuring(ModelStep):
    """A step that measures errors in a norm, for which several variables need the climate."""

    def needs(self) -> set[str]:
        return super().needs() | ({"climatology"} if self.space.parts else set())

    def climate(self, job: Job) -> Array | None:
        return self.sample(job, "climatology") if self.space.parts else None


class ObservingStep(ModelStep):
    """A step that reads observations."""

    observing: ObservingSettings
    interval: Duration
    seed: int

    def fitted(self, build: Callable[[Model], Network]) -> Network:
        """Return a network of the model's own variables, for its states with the estimated parameters."""
        own = self.forecast_model.build()
        return widened(build(own), own.present_space.size, self.space.size)

    def observer(self, job: Job, times: Sequence[int]) -> Observer:
        """Return what gives the observations of the cycles at ``times``."""
        stored = job.read("simulate_observations")
        interval = self.interval
        if isinstance(self.observing, TableNetworkSettings):
            own = self.forecast_model.build().present_space
            observe = self.observing.observer(own, self.space.size, lambda n: stored.reports(n * interval))
            if self.observing.bias is None or "cycle" not in job.inputs:
                return observe
            cycles = job.read("cycle")  # The step follows the cycle, and takes the biases that it found.
            return lambda n: less_stored_biases(observe(n), cycles.on(day_of(n * interval)), n * interval)
        values = dict(zip(times, stored.at("value", times), strict=True))
        network = self.fitted(self.observing.build)
        return lambda cycle: ObservationSet(values[cycle * interval], network.at(cycle * interval))


@register
class NatureRun(OfTheTruth):
    """The truth. The first block is the end of the spin-up and the days after it."""

    follows = "nature_run"

    spin_up: Duration
    every: Duration
    seed: int
    training_days: int

    def run(self, job: Job) -> Content:
        model = self.resolving()
        space = model.resolved_space
        start = -self.training_days * DAY // self.every * self.every
        times = [time for time in job.days.times(self.every) if time >= start]
        if "previous" in job.inputs:
            state = job.read("previous").open("restart")["state"].to_numpy()
        else:
            with happening(f"in the spin-up before day {day_of(start) + 1}"):
                state = spin_up(model, self.spin_up, stream(self.seed, "nature"), start, self.seed)
        states = []
        for time in times:
            if time > start:
                with happening(f"on day {day_of(time)}"):
                    state = next(free_run(model, state, self.every, 1, time - self.every, self.seed))
            states.append(model.resolved(state))
        truth = fields(space, space.variable, states, {"time": to_times(times)}, "truth")
        return {"": xr.Dataset(truth), "restart": xr.Dataset({"state": ("element", state)})}


@register
class ReadTruth(OfTheTruth):
    """A recorded truth on the model's grid and in its units, with NaN at the times that it lacks."""

    in_memory = False

    file: str
    every: Duration
    start: str | None

    def files(self) -> list[str]:
        return [self.file, *super().files()]

    def run(self, job: Job) -> Content:
        from forerun.formats.gridded.truth import read_truth

        to_model = self.to_model.function() if self.to_model else None
        space = (self.to_model.onto if self.to_model else self.model).build().resolved_space
        times = job.days.times(self.every)
        states = read_truth(self.file, space, to_times(times, self.start), to_model)
        return xr.Dataset(fields(space, space.variable, states, {"time": to_times(times)}, "recorded truth"))


class FreeRun(OfTheTruth):
    """A run from a start of its own, so that nothing of the truth is in it."""

    spin_up: Duration
    estimate: dict[str, EstimateSettings] = Field(default={})
    samples: int
    spacing: Duration
    seed: int

    def states(self, purpose: str) -> Array:
        generator = stream(self.seed, purpose)
        model = self.model.build(self.estimate)
        return sample_climate(model, self.spin_up, self.spacing, self.samples, generator, self.seed)


@register
class Climatology(FreeRun):
    """States of a free run.

    Attributes:
        stand_in: A file of first members to store in their place, where nothing needs a free run.
    """

    stand_in: str | None = None
    _as_released = omitted_at_default("stand_in", "to_model")

    def files(self) -> list[str]:
        return [self.stand_in, *super().files()] if self.stand_in else super().files()

    def run(self, job: Job) -> Content:
        model = self.resolving()
        space = model.resolved_space
        if self.stand_in:
            from forerun.formats.gridded.first_members import read_first_members

            states = read_first_members(self.stand_in, space, start=job.start)
        else:
            states = model.resolved(self.states("climatology")[:, : model.space.size])
        samples = {"sample": np.arange(len(states))}
        long_name = "first member" if self.stand_in else "state of a free run"
        return xr.Dataset(fields(space, space.variable, states, samples, long_name))


@register
class EstimateForcing(FreeRun):
    """The constant that stands for the truth's unresolved scales in the forecast model."""

    def run(self, job: Job) -> Content:
        model = self.model.build()
        assert hasattr(model, "mean_forcing")
        attributes = {"long_name": "mean forcing of the slow variables", "units": "1"}
        return xr.Dataset(
            {"forcing": ((), np.float64(model.mean_forcing(self.states("forcing"))), attributes)}
        )


@register
class ModelError(ModelStep):
    """The errors of forecasts from the truth of each training cycle. Every forecast ends by day 0."""

    uses = ("nature_run",)
    interval: Duration
    leads: list[Duration]
    training_days: int

    @property
    def span(self) -> Days:
        return Days(-self.training_days, 0)

    def run(self, job: Job) -> Content:
        first, last = self.span
        starts = [
            t for t in self.span.times(self.interval) if first * DAY <= t <= last * DAY - self.leads[-1]
        ]
        errors = self.truth(job, np.add.outer(starts, self.leads))
        for index, state in enumerate(self.truth(job, starts)):
            with happening(f"on day {day_of(starts[index])}"):
                errors[index] -= self.model.at(starts[index]).forecast(state[None], self.leads)[:, 0]
        cases = {"init": to_times(starts), "lead": to_leads(self.leads)}
        return xr.Dataset(fields(self.space, self.space.variable, errors, cases, "truth less forecast"))


@register
class SimulateObservations(Simulating):
    """Observations of the truth at every cycle."""

    uses = ("nature_run",)
    model: ModelSettings
    observing: ObservingSettings
    interval: Duration
    seed: int

    def run(self, job: Job) -> Content:
        model = self.model.build()
        times = job.days.times(self.interval)
        space = model.resolved_space
        network = self.observing.build(model)
        values = [
            network.at(time).observe(truth, stream(self.seed, "observations", time // self.interval)).values
            for time, truth in zip(
                times, job.read("nature_run").states(space.variable, times, space), strict=True
            )
        ]
        biased = np.reshape(values, (len(times), len(network))) + self.observing.biases(network)
        return _observations(space, network, biased).assign_coords(time=to_times(times))


@register
class ReadObservations(ModelStep):
    """A table's reports in the model's units, listed under the cycles that use them.

    Attributes:
        stamp: A digest of the block's own rows and of those by which quality control judges them, so that
            later reports rerun no earlier day.
        has_climate: Whether there is a free run, against which quality control can check them.
    """

    in_memory = False

    observing: TableNetworkSettings
    interval: Duration
    start: str | None
    stamp: str = ""
    has_climate: bool = True
    _as_released = omitted_at_default("has_climate")

    @property
    def table_space(self) -> Space:
        return self.model.present_space

    def reads(self, days: Days) -> Reads:
        return {"climatology": None}

    def for_days(self, days: Days) -> Self:
        import pandas as pd

        table = self.observing.reports(self.table_space)
        times = days.times(self.interval)
        after, until = to_times([times.start - self.interval, max(times, default=0)], self.start)
        rows = table.rows[table.between(after - MEMORY, until)]
        hashes = np.sort(pd.util.hash_pandas_object(rows, index=False).to_numpy())
        content = hashes.tobytes() + repr(table.reading.excluded).encode()
        return self.model_copy(update={"stamp": hashlib.sha256(content).hexdigest()[:16]})

    def run(self, job: Job) -> Content:
        return self.listed(job, self.observing.reports(self.table_space))

    def listed(self, job: Job, table: "TableNetwork", *, may_be_empty: bool = False) -> xr.Dataset:
        """Return the store of a table's reports for the job's cycles."""
        times = job.days.times(self.interval)
        start = to_times([0], self.start)[0]
        states = self.sample(job, "climatology")[:, : self.table_space.size]
        listed = table.listed(
            states, start, self.interval, times, is_climate=self.has_climate, may_be_empty=may_be_empty
        )
        return listed.assign_coords(used_at=to_times(listed["used_at"].to_numpy()))


def _observations(space: Space, network: Network, values: Array) -> xr.Dataset:
    """Return ``(time, observation)`` values with their errors and places."""
    observed = network.operator.field.space if isinstance(network.operator, Derived) else space
    units = {key: observed.attributes[key] for key in ("units", "long_name") if key in observed.attributes}
    names = network.labels.get("variable", np.full(len(network), observed.variable))
    known = {name: each.units for name, each in observed.variables.items()}
    units = units if set(names) == {observed.variable} else {}
    errors = ("observation", np.sqrt(network.errors.variance), units)
    dataset = xr.Dataset({"value": (("time", "observation"), values, units), "error": errors})
    labels = {
        "station": network.stations(),
        "variable": names,
        "units": [known.get(name, "") for name in names],
    }
    labels |= {key: network.labels[key] for key in ("name", "withheld") if key in network.labels}
    if np.isfinite(network.labels.get("level", np.nan)).any():
        labels["level"] = network.labels["level"]
    dataset = dataset.assign_coords({key: ("observation", each) for key, each in labels.items()})
    if network.points is not None and space.geometry is not None:
        sphere = isinstance(space.geometry, Sphere)
        unit = {} if sphere else {"units": "m" if space.geometry.unit == "m" else "1"}
        for name, places in zip(("lat", "lon") if sphere else "xyz", network.points.T, strict=False):
            dataset.coords[name] = ("observation", places, unit)
    if isinstance(network.operator, Derived):
        positions = np.unravel_index(network.operator.interpolation.indices[:, 0], observed.shape)
        for name, position in list(zip(observed.axes, positions, strict=True))[:-2]:
            dataset.coords[name] = ("observation", observed.axes[name][position])
    return dataset
