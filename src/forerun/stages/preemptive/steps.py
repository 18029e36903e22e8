"""The two routes from fresh observations to a forecast: making them, learning them and timing them."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from time import process_time

import numpy as np
import xarray as xr

from forerun.analysis.estimate import update_estimate
from forerun.arrays import Array, Indices
from forerun.covariance.base import Covariance
from forerun.covariance.ensemble import Ensemble
from forerun.covariance.rescaling import RescaledCovariance, Traces
from forerun.covariance.seen import on_time, plausible, seen_by
from forerun.covariance.zonal import pooled_columns
from forerun.engine.jobs import Content, Job, Reads, Step
from forerun.engine.registry import register
from forerun.engine.settings import Duration
from forerun.errors import happening
from forerun.models.space import Space
from forerun.mos.zonal import fit_zonal
from forerun.observing.observations import ObservationSet
from forerun.preemptive.route import learn_routes
from forerun.stages.cycle.covariances import RescalingSettings
from forerun.stages.cycle.steps import learned
from forerun.stages.forecast.steps import ForecastStep, Training
from forerun.stages.nature.steps import ObservingStep
from forerun.stages.preemptive.settings import AnalysisSettings, LearnedSettings, UpdateSettings
from forerun.stages.preemptive.stored import pack_route, pack_zonal, unpack_route, unpack_zonal
from forerun.stages.verification.summaries import timing
from forerun.store.blocks import Days, Series
from forerun.units import DAY, HOUR, day_of

_MOST_VALUES = 2**27
# The cases that are timed are held in memory, up to so many values of each member.
_TIMED_VALUES = 2**19
_REPEATS = 3
# The seconds after which a method is timed no further.
_PATIENCE = 10


@dataclass(frozen=True)
class Case:
    """What is at hand when observations arrive at ``time``.

    Attributes:
        ensembles: The prior, followed by the same members at later leads.
        seen: The observations as the prior sees them.
        traces: Those of the recent cases, and last of this one.
    """

    time: int
    ensembles: list[Ensemble]
    observations: ObservationSet
    seen: ObservationSet
    traces: list[Traces]

    def updated(
        self, recipe: RescaledCovariance, error: Covariance | None, lead: int = 0, local: int = 0
    ) -> Array:
        """Return the analysis, or the update of the members' estimate at a later one of the leads."""
        prior, target = self.ensembles[0], self.ensembles[lead] if lead else None
        return update_estimate(
            recipe, prior, self.seen, self.traces, target=target, model_error=error, local=local
        )


Forecaster = Callable[[Case], Array]


class Route(ForecastStep, ObservingStep):
    """Methods that each give ``(lead, size)`` forecasts, stored under the day of the observations."""

    has_control: bool

    @abstractmethod
    def cases(self, job: Job, days: Days) -> Iterator[Case]:
        """Yield the cases of some days, reading each as it is needed."""

    @abstractmethod
    def methods(self, job: Job) -> dict[str, Forecaster]:
        """Return the methods by name."""

    @property
    def stored_leads(self) -> list[int]:
        return [lead for lead in self.leads if lead > self.delay or not self.delay]

    def run(self, job: Job) -> Content:
        methods, starts = self.methods(job), []
        states: dict[str, list[Array]] = {name: [] for name in methods}
        for case in self.cases(job, job.days):
            starts.append(case.time - self.delay)
            for name, method in methods.items():
                states[name].append(_forecast(name, method, case).astype(np.float32))
        return self.forecasts(states, starts, self.stored_leads)

    def _reads(self, days: Days, prior: str, methods: Mapping[str, RescalingSettings], spacing: int) -> Reads:
        history = (_window(methods) - 1) * spacing
        observed = days.first - day_of(history), days.last
        return {
            prior: (days.first - day_of(history + self.delay), days.last),
            "simulate_observations": observed,
        }

    def _cases(
        self, job: Job, days: Days, window: int, spacing: int, after: int, read: Callable[[int], Array]
    ) -> Iterator[Case]:
        """Yield the cases of some days that follow ``after``, with as much history as an unbroken run's."""
        own = [time for time in days.times(self.interval) if time > after and (time - after) % spacing == 0]
        if not own:
            return
        times = range(max(own[0] - (window - 1) * spacing, after + spacing), own[-1] + 1, spacing)
        observe, traces = self.observer(job, times), list[Traces]()
        for time in times:
            ensembles = [Ensemble(each, self.has_control) for each in read(time)]
            observations = plausible(ensembles[0], on_time(observe(time // self.interval)).present())
            seen = seen_by(ensembles[0], observations).present()
            traces = [*traces[-window:], Traces.of(ensembles[0], seen)]
            if time >= own[0]:
                yield Case(time, ensembles, observations, seen, traces)

    def groups(self, job: Job, role: str, method: str) -> Iterator[tuple[str, slice, xr.Dataset]]:
        """Yield each variable for which a method has learned something, with where it lies and that group."""
        stored = job.read(role)
        listed = stored.open().attrs.get("groups")
        for name, where in self.space.slices.items():
            if listed is None or _group(self.space, method, name) in listed:
                yield name, where, stored.open(_group(self.space, method, name))


def _group(space: Space, method: str, variable: str) -> str:
    return f"{method}/{variable}" if space.parts else method


def _known(space: Space, truth: Array) -> Iterator[tuple[str, slice, Indices | slice]]:
    """Yield each variable of which there is a truth, with where it lies and the cases that have all of it."""
    for name, where in space.slices.items():
        if (cases := np.isfinite(truth[..., where]).all(axis=(1, 2))).any():
            yield name, where, slice(None) if cases.all() else np.flatnonzero(cases)


def _listed(groups: dict[str, xr.Dataset]) -> Content:
    return {"": xr.Dataset(attrs={"groups": list(groups)}), **groups}


def _forecast(name: str, method: Forecaster, case: Case) -> Array:
    with happening(f"for '{name}' on day {day_of(case.time)}"):
        return method(case)


def _window(methods: Mapping[str, RescalingSettings]) -> int:
    return max((method.rescaling_cycles for method in methods.values()), default=1)


@register
class Analysis(Route):
    """Analyse the cycle's backgrounds anew with each method, then run the model."""

    analysis: AnalysisSettings
    offset: int

    def reads(self, days: Days) -> Reads:
        return self._reads(days, "cycle", self.analysis.methods, self.interval)

    def cases(self, job: Job, days: Days, since: int = 0) -> Iterator[Case]:
        def read(time: int) -> Array:
            return self.states(job, "cycle", [time], "background_members")

        cases = self._cases(job, days, _window(self.analysis.methods), self.interval, since, read)
        return (case for case in cases if (case.time - self.offset) % self.forecast_every == 0)

    def methods(self, job: Job) -> dict[str, Forecaster]:
        model, known = self.model, learned(self, job, self.interval)

        def method(name: str) -> Forecaster:
            settings = self.analysis.methods[name]
            recipe = settings.recipe(model, known)
            own = settings.error_covariance(model.space, known.samples.get("model_error"))
            groups = self.groups(job, "learn_rerun", name) if settings.mos else ()
            corrections = [(where, unpack_zonal(group)) for _, where, group in groups]

            def forecast(case: Case) -> Array:
                first = model.space.clip(case.updated(recipe, own)[None])
                states = model.at(case.time, self.seed, 0).forecast(first, self.leads)[:, 0]
                for where, mos in corrections:
                    states[:, where] += mos.correction(states[:, where]) if mos else 0
                return states

            return forecast

        return {name: method(name) for name in self.analysis.methods}


@register
class PreemptiveUpdate(Route):
    """Move an earlier forecast's later leads, without running the model."""

    update: UpdateSettings
    forecast_wait: int

    @property
    def delay(self) -> int:
        return self.update.after

    def reads(self, days: Days) -> Reads:
        return self._reads(days, "ensemble_forecast", self.update.methods, self.forecast_every)

    def cases(self, job: Job, days: Days) -> Iterator[Case]:
        def read(time: int) -> Array:
            return self.states(job, "ensemble_forecast", time - self.delay)[self.leads.index(self.delay) :]

        after = self.forecast_wait + self.delay
        return self._cases(job, days, _window(self.update.methods), self.forecast_every, after, read)

    def rerun(self, case: Case) -> Array:
        """Run all members to the last lead. It is only timed, so the old members stand for new analyses."""
        model = self.model.at(case.time, self.seed)
        return model.forecast(case.ensembles[0].states, [self.leads[-1] - self.delay])

    def methods(self, job: Job) -> dict[str, Forecaster]:
        model, leads = self.model, [self.delay, *self.stored_leads]
        early, *later = (self.model_errors(job, lead) for lead in leads)

        def method(name: str) -> Forecaster:
            settings = self.update.methods[name]
            recipe, local = settings.recipe(model), settings.local * settings.weight_stride
            own = [settings.error_covariance(model.space, early, each) for each in later]
            return lambda case: np.array([case.updated(recipe, q, n, local) for n, q in enumerate(own, 1)])

        def taught(name: str) -> Forecaster:
            hours, groups = np.divide(leads, HOUR), self.groups(job, "learn_update", name)
            routes = [
                (where, unpack_route(model, variable, hours, group)) for variable, where, group in groups
            ]

            def forecast(case: Case) -> Array:
                members = np.array([each.members for each in case.ensembles])
                states = members[1:].mean(axis=1) if model.space.parts else np.empty(members[1:, 0].shape)
                for where, route in routes:
                    states[:, where] = route.forecast(members[..., where], case.observations)
                return states

            return forecast

        return {name: (taught if name in self.update.learned else method)(name) for name in self.update.names}


@register
class LearnRerun(Training, Analysis):
    """MOS for the forecasts from new analyses, made as on the scored days. Each method is a group."""

    def reads(self, days: Days) -> Reads:
        return dict.fromkeys(["cycle", "simulate_observations", "nature_run"], days)

    def run(self, job: Job) -> Content:
        methods, cycle, starts = self.methods(job), job.inputs["cycle"], []
        assert isinstance(cycle, Series)
        forecasts: dict[str, list[Array]] = {name: [] for name in methods}
        for days in cycle.blocks():
            for case in self.cases(job, days, since=-self.training_days * DAY):
                if self.trains_on(case.time, self.leads[-1]):
                    starts.append(case.time)
                    for name, method in methods.items():
                        forecasts[name].append(_forecast(name, method, case))
        truth = self.states(job, "nature_run", np.add.outer(starts, self.leads))
        groups, space = {}, self.space
        for variable, where, cases in _known(space, truth):
            for name, each in forecasts.items():
                own, columns = np.array(each)[cases, :, where], pooled_columns(space.variables[variable])
                groups[_group(space, name, variable)] = pack_zonal(
                    fit_zonal(own, truth[cases, :, where] - own, columns)
                )
        return _listed(groups)


@register
class LearnUpdate(Training, ObservingStep):
    """MOS and the learned update, from the training days' forecasts and truth. Each method is a group."""

    uses = ("ensemble_forecast", "simulate_observations", "nature_run")
    has_control: bool
    learned: dict[str, LearnedSettings]
    after: Duration

    def run(self, job: Job) -> Content:
        first, starts = self.leads.index(self.after), self.starts(self.leads[-1])

        def read(start: int) -> Array:
            return self.states(job, "ensemble_forecast", start)[first:, int(self.has_control) :]

        leads, example = self.leads[first:], read(starts[0])
        starts = starts[:: -(-len(starts) * example.size // _MOST_VALUES)]
        members = np.empty((len(starts), *example.shape), np.float32)
        for row, start in enumerate(starts):
            members[row] = read(start)
        truth = self.states(job, "nature_run", np.add.outer(starts, leads))
        times = [s + self.after for s in starts]
        observe, kinds = self.observer(job, times), [(each.mos, each.terms) for each in self.learned.values()]
        observations = [on_time(observe(time // self.interval)).present() for time in times]
        groups, hours = {}, np.divide(leads, HOUR)
        for variable, where, cases in _known(self.space, truth):
            own = (
                members[cases, ..., where],
                [observations[n] for n in np.arange(len(times))[cases]],
                truth[cases, :, where],
            )
            routes = learn_routes(self.model, variable, hours, *own, kinds)
            for name in self.learned:
                with happening(f"for '{name}'"):
                    groups[_group(self.space, name, variable)] = pack_route(next(routes))
        return _listed(groups)


@register
class TimeRoutes(Step):
    """Every method's time on the first days, with the ensemble in memory and the kernels compiled."""

    analysis: Analysis | None
    update: PreemptiveUpdate | None

    def reads(self, days: Days) -> Reads:
        both = [each.reads(days) for each in (self.analysis, self.update) if each]
        return {**both[0], **both[-1]}

    def run(self, job: Job) -> Content:
        groups = {}
        for route in (each.informed(job) for each in (self.analysis, self.update) if each):
            most = max(_TIMED_VALUES // route.space.size, 2)
            cases, lead = list(islice(route.cases(job, job.days), most)), route.leads[-1] - route.delay
            methods = route.methods(job)
            if isinstance(route, PreemptiveUpdate) and route.update.rerun == "raw":
                methods["raw"] = route.rerun
            for name, method in methods.items():
                groups[name] = timing(_seconds(method, cases), "to a forecast", route.space.variable, lead)
        return groups


def _seconds(method: Forecaster, cases: list[Case]) -> dict[int, float]:
    """Return each case's best time. A slow method gets fewer cases, and a second try in case it compiled."""
    seconds, end = dict[int, float](), process_time() + _PATIENCE
    for tried, case in enumerate(each for each in cases for _ in range(_REPEATS)):
        if (start := process_time()) > end and tried > 1:
            break
        method(case)
        seconds[case.time] = min(seconds.get(case.time, np.inf), process_time() - start)
    return seconds
