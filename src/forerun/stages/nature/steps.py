"""The truth, free runs, observations and the forecast model's errors."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from forerun.analysis.cycling import Observer
from forerun.arrays import Array
from forerun.engine.jobs import Content, Job, Step
from forerun.engine.registry import register
from forerun.engine.settings import Duration
from forerun.errors import happening
from forerun.models.base import Model, Space
from forerun.models.climate import sample_climate, spin_up
from forerun.observing.observations import Network, ObservationSet
from forerun.observing.operators import Derived
from forerun.stages.nature.models import ModelBase, ModelSettings
from forerun.stages.nature.observing import ObservingSettings
from forerun.store.blocks import Days
from forerun.store.layout import labelled, to_leads, to_times
from forerun.streams import stream
from forerun.units import DAY, day_of


class Simulating(Step):
    """A step that has a model."""

    in_memory = True

    def informed(self, job: Job) -> Self:
        if "estimate_forcing" not in job.inputs:
            return self
        forcing = {"forcing": float(job.read("estimate_forcing").open()["forcing"])}
        models = {
            key: value.model_copy(update=forcing) for key, value in self if isinstance(value, ModelBase)
        }
        return self.model_copy(update=models)


class ModelStep(Simulating):
    """A step that uses the forecast model."""

    forecast_model: ModelSettings

    @property
    def model(self) -> Model:
        return self.forecast_model.build()

    @property
    def space(self) -> Space:
        return self.model.space

    def states(self, job: Job, role: str, times: ArrayLike, name: str | None = None) -> Array:
        """Return an input's flat states at some times, by default those under the state's own name."""
        return job.read(role).states(name or self.space.variable, times, self.space)

    def model_errors(self, job: Job, lead: int) -> Array | None:
        """Return the forecast model's ``(sample, size)`` errors at a lead, if the job has them to read."""
        if "model_error" not in job.inputs:
            return None
        errors = job.read("model_error").open()[self.space.variable].sel(lead=to_leads([lead]))
        return errors.to_numpy().astype(np.float64).reshape(-1, self.space.size)

    def sample(self, job: Job, role: str) -> Array:
        """Return all the ``(sample, size)`` states in a single store."""
        return job.read(role).open()[self.space.variable].to_numpy().reshape(-1, self.space.size)


class ObservingStep(ModelStep):
    """A step that reads observations."""

    observing: ObservingSettings
    interval: Duration
    seed: int

    def observer(self, job: Job, times: Sequence[int]) -> Observer:
        """Return what gives the observations of the cycles at ``times``."""
        values = dict(zip(times, job.read("simulate_observations").at("value", times), strict=True))
        network = self.observing.build(self.model)
        return lambda cycle: ObservationSet(values[cycle * self.interval], network)


@register
class NatureRun(Simulating):
    """The truth. The first block is the end of the spin-up and the days after it."""

    follows = "nature_run"

    model: ModelSettings
    spin_up: Duration
    every: Duration
    seed: int
    training_days: int

    def run(self, job: Job) -> Content:
        model = self.model.build()
        space = model.resolved_space
        start = -self.training_days * DAY // self.every * self.every
        times = [time for time in job.days.times(self.every) if time >= start]
        if "previous" in job.inputs:
            state = job.read("previous").open("restart")["state"].to_numpy()
        else:
            with happening(f"in the spin-up before day {day_of(start) + 1}"):
                state = spin_up(model, self.spin_up, stream(self.seed, "nature"))
        states = []
        for time in times:
            if time > start:
                with happening(f"on day {day_of(time)}"):
                    state = model.forecast(state[None], [self.every])[0, 0]
            states.append(model.resolved(state))
        truth = labelled(space, states, {"time": to_times(times)}, "truth")
        return {"": xr.Dataset({space.variable: truth}), "restart": xr.Dataset({"state": ("element", state)})}


class FreeRun(Simulating):
    """A run from a start of its own, so that nothing of the truth is in it."""

    model: ModelSettings
    spin_up: Duration
    samples: int
    spacing: Duration
    seed: int

    def states(self, purpose: str) -> Array:
        generator = stream(self.seed, purpose)
        return sample_climate(self.model.build(), self.spin_up, self.spacing, self.samples, generator)


@register
class Climatology(FreeRun):
    """States of a free run."""

    def run(self, job: Job) -> Content:
        model = self.model.build()
        space, states = model.resolved_space, model.resolved(self.states("climatology"))
        climate = labelled(space, states, {"sample": np.arange(self.samples)}, "state of a free run")
        return xr.Dataset({space.variable: climate})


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

    def run(self, job: Job) -> Content:
        times = Days(-self.training_days, 0).times(self.interval)
        starts = [time for time in times if -self.training_days * DAY <= time <= -self.leads[-1]]
        errors = self.states(job, "nature_run", np.add.outer(starts, self.leads))
        for index, state in enumerate(self.states(job, "nature_run", starts)):
            with happening(f"on day {day_of(starts[index])}"):
                errors[index] -= self.model.forecast(state[None], self.leads)[:, 0]
        cases = {"init": to_times(starts), "lead": to_leads(self.leads)}
        return xr.Dataset({self.space.variable: labelled(self.space, errors, cases, "truth less forecast")})


@register
class SimulateObservations(Simulating):
    """Observations of the truth at every cycle."""

    uses = ("nature_run",)
    model: ModelSettings
    observing: ObservingSettings
    interval: Duration
    seed: int

    def run(self, job: Job) -> Content:
        model, times = self.model.build(), job.days.times(self.interval)
        space, network = model.resolved_space, self.observing.build(model)
        values = [
            network.observe(truth, stream(self.seed, "observations", time // self.interval)).values
            for time, truth in zip(
                times, job.read("nature_run").states(space.variable, times, space), strict=True
            )
        ]
        biased = np.reshape(values, (len(times), len(network))) + self.observing.biases(network)
        return _observations(space, network, biased).assign_coords(time=to_times(times))


def _observations(space: Space, network: Network, values: Array) -> xr.Dataset:
    """Return ``(time, observation)`` values with their errors and places."""
    observed = network.operator.field.space if isinstance(network.operator, Derived) else space
    units = {key: observed.attributes[key] for key in ("units", "long_name") if key in observed.attributes}
    errors = ("observation", np.sqrt(network.errors.variance), units)
    dataset = xr.Dataset({"value": (("time", "observation"), values, units), "error": errors})
    dataset.coords["station"] = ("observation", network.stations())
    if network.points is not None and space.geometry is not None:
        unit = {"units": "m" if space.geometry.unit == "m" else "1"}
        for name, places in zip("xyz", network.points.T, strict=False):
            dataset.coords[name] = ("observation", places, unit)
    if isinstance(network.operator, Derived):
        positions = np.unravel_index(network.operator.interpolation.indices[:, 0], observed.shape)
        for name, position in list(zip(observed.axes, positions, strict=True))[:-2]:
            dataset.coords[name] = ("observation", observed.axes[name][position])
    return dataset
