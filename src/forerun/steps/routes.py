"""The two routes from fresh observations to a forecast, as the steps that make and time them share them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from forerun.analysis.estimate import update_estimate
from forerun.arrays import Array
from forerun.covariance.ensemble import Ensemble
from forerun.covariance.rescaling import Traces
from forerun.errors import happening
from forerun.models.base import Space
from forerun.observing.observations import ObservationSet
from forerun.steps.learned import LearnedRoute, unpack_zonal
from forerun.steps.request import Request
from forerun.steps.simulated import learned, model_errors, observer
from forerun.store.blocks import Days
from forerun.store.layout import labelled, to_leads, to_times
from forerun.study.covariances import RescalingSettings
from forerun.study.tasks import AnalysisTask, ComparedTask, UpdateTask
from forerun.units import HOUR, day_of


@dataclass(frozen=True)
class Case:
    """What is at hand when observations arrive at ``time``.

    Attributes:
        ensembles: The prior, followed by the same members at later leads.
        history: The traces of earlier cases.
    """

    time: int
    ensembles: list[Ensemble]
    observations: ObservationSet
    history: list[Traces]

    def traces(self) -> list[Traces]:
        return [*self.history, Traces.of(self.ensembles[0], self.observations)]


@dataclass(frozen=True)
class Route:
    """Methods that each give ``(lead, size)`` forecasts for a case.

    Attributes:
        delay: The time from a forecast's start to its observations.
    """

    space: Space
    cases: list[Case]
    methods: Mapping[str, Callable[[Case], Array]]
    leads: list[int]
    delay: int

    def dataset(self) -> xr.Dataset:
        """Return every method's forecasts, each as a variable of its name."""
        starts = to_times(case.time - self.delay for case in self.cases)
        coordinates = {"init": starts, "lead": to_leads(self.leads), "member": [0]}
        variables = {}
        for name, method in self.methods.items():
            forecasts = []
            for case in self.cases:
                with happening(f"for '{name}' on day {day_of(case.time)}"):
                    forecasts.append(method(case))
            variables[name] = labelled(self.space, forecasts, coordinates, f"forecast by {name}")
        return xr.Dataset(variables)


def rerun(request: Request, task: AnalysisTask, days: Days, since: int = 0) -> Route:
    """Analyse the backgrounds of a cycle that began at ``since``, then run the model."""
    model, settings = task.model.build(), task.analysis
    known = learned(request, model.space, task.interval)

    def method(name: str) -> Callable[[Case], Array]:
        recipe = settings.methods[name].recipe(model, known)
        own = settings.methods[name].error_covariance(model.space, known.samples.get("model_error"))
        mos = unpack_zonal(request.read("learn_rerun").open(name)) if settings.methods[name].mos else None

        def forecast(case: Case) -> Array:
            analysis = update_estimate(
                recipe, case.ensembles[0], case.observations, case.traces(), model_error=own
            )
            states = model.forecast(analysis[None], settings.leads)
            return states + mos.correction(states[:, 0])[:, None] if mos else states

        return forecast

    def read(times: range) -> Array:
        return request.read("cycle").states("background_members", times, model.space)[:, None]

    cases = _cases(request, task, days, settings.methods, read, task.interval, since)
    chosen = [case for case in cases if (case.time - task.offset) % task.every == 0]
    return Route(model.space, chosen, {name: method(name) for name in settings.methods}, settings.leads, 0)


def preemptive(request: Request, task: UpdateTask, days: Days) -> Route:
    """Move an earlier forecast's later leads, without running the model."""
    model, settings = task.model.build(), task.update
    space, after = model.space, settings.after
    first = task.leads.index(after)
    leads = task.leads[first + 1 :]
    early, *later = (model_errors(request, space, lead) for lead in (after, *leads))

    def method(name: str) -> Callable[[Case], Array]:
        recipe = settings.methods[name].recipe(model)
        own = [settings.methods[name].error_covariance(space, early, each) for each in later]

        def forecast(case: Case) -> Array:
            (prior, *targets), traces = case.ensembles, case.traces()
            return np.array(
                [
                    update_estimate(
                        recipe, prior, case.observations, traces, target=target, model_error=error
                    )
                    for target, error in zip(targets, own, strict=True)
                ]
            )

        return forecast

    def read(times: range) -> Array:
        starts = (time - after for time in times)
        return request.read("ensemble_forecast").states(space.variable, starts, space)[:, first:]

    cases = list(_cases(request, task, days, settings.methods, read, task.every, after))
    methods = {name: method(name) for name in settings.methods}
    methods.update({name: _learned(request, task, name) for name in settings.learned})
    return Route(space, cases, methods, leads, after)


def _learned(request: Request, task: UpdateTask, name: str) -> Callable[[Case], Array]:
    """Return the method that corrects and moves the ensemble mean as the training days taught."""
    hours = np.divide(task.leads[task.leads.index(task.update.after) :], HOUR)
    route = LearnedRoute.unpack(task.model.build(), hours, request.read("learn_update").open(name))
    return lambda case: route.forecast(np.array([each.members for each in case.ensembles]), case.observations)


def _cases(
    request: Request,
    task: ComparedTask,
    days: Days,
    methods: Mapping[str, RescalingSettings],
    read: Callable[[range], Array],
    spacing: int,
    after: int,
) -> Iterator[Case]:
    """Yield the cases of some days that follow ``after``, with as much history as an unbroken run's."""
    window = max((method.rescaling_cycles for method in methods.values()), default=1)
    own = [time for time in days.times(task.interval) if time > after and (time - after) % spacing == 0]
    if not own:
        return
    times = range(max(own[0] - (window - 1) * spacing, after + spacing), own[-1] + 1, spacing)
    network = task.observing.build(task.model.build())
    observe = observer(request.read("observations"), network, task.interval, times)
    history: list[Traces] = []
    for time, states in zip(times, read(times), strict=True):
        ensembles = [Ensemble(each, task.has_control) for each in states]
        case = Case(time, ensembles, observe(time // task.interval).present(), history[-window:])
        history = case.traces()
        if time >= own[0]:
            yield case
