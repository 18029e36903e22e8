"""The jobs of a simulated study."""

import json
from collections.abc import Mapping, Sequence
from math import ceil

from forerun.io.blocks import Days, Series, Source, source_to_json
from forerun.study import tasks
from forerun.study.base import Seconds, Settings
from forerun.study.covariances import RescalingSettings
from forerun.study.experiment import Experiment
from forerun.study.plan import Inputs, Plan, Resources
from forerun.study.schemes import has_control
from forerun.study.simulated import SimulatedStudy
from forerun.units import DAY, day_of

TIMED_DAYS = 20


def plan_simulated(study: SimulatedStudy) -> Plan:
    """Return every job of a study. Runs that need the same store share it."""
    plan = Plan()
    shared: dict[str, Source] = {}
    for experiment in study.experiments:
        plan.experiments[experiment.name] = []
        for seed in experiment.seeds:
            name = experiment.name if seed == experiment.seed else f"{experiment.name}.seed{seed}"
            plan.experiments[experiment.name].append(name)
            plan.runs[name] = _Run(plan, shared, study, experiment, seed, name).add_all()
    return plan


class _Run:
    """Adds the jobs of one seed of one experiment."""

    def __init__(
        self,
        plan: Plan,
        shared: dict[str, Source],
        study: SimulatedStudy,
        experiment: Experiment,
        seed: int,
        name: str,
    ) -> None:
        self.plan, self.shared, self.study, self.experiment = plan, shared, study, experiment
        self.seed, self.name = seed, name
        self.stores: dict[str, Source] = {}
        self.space = experiment.forecast_model.build().space
        self.observed = {
            "model": experiment.forecast_model,
            "observing": experiment.observing,
            "interval": experiment.interval,
            "seed": seed,
        }

    def add_all(self) -> dict[str, Source]:
        experiment = self.experiment
        self._nature()
        self._climatology()
        self._observations()
        if any(settings.model_error for _, settings in experiment.covariances()):
            self._model_error()
        self._cycle()
        if experiment.forecast:
            self._forecast(experiment.forecast.leads)
        self._routes()
        self._verify()
        return self.stores

    def _key(self, step: str, task: Settings, inputs: Mapping[str, Source]) -> str:
        sources = {role: source_to_json(source) for role, source in inputs.items()}
        return json.dumps([step, task.model_dump(mode="json"), sources], sort_keys=True)

    def _single(self, step: str, task: Settings, inputs: Mapping[str, Source], states: float) -> None:
        key = self._key(step, task, inputs)
        if key not in self.shared:
            self.shared[key] = self.plan.add(step, self.name, task, inputs, self._resources(states))
        self.stores[step] = self.shared[key]

    def _series(self, step: str, span: Days, task: Settings, inputs: Inputs, states_a_day: float) -> None:
        """Add a series, which is named after the first run that needs it."""
        series = Series(f"{step}/{self.name}", *span, self.study.days_per_job)
        key = self._key(step, task, inputs(series.block(span.first))) + str(span)
        if key not in self.shared:
            resources = self._resources(states_a_day * min(series.size, span.last - span.first + 1))
            self.shared[key] = self.plan.add_series(series, task, inputs, resources)
        self.stores[step] = self.shared[key]

    def _resources(self, states: float) -> Resources:
        """Return resources for a job that handles so many states."""
        values = states * self.space.size
        return Resources(memory_mb=600 + 100 * ceil(values * 24 / 1e8), minutes=10 + ceil(values / 1e6))

    def _part(self, step: str, first: int, last: int) -> Series:
        series = self.stores[step]
        assert isinstance(series, Series)
        return series.covering(first, last)

    def _previous(self, step: str, span: Days, days: Days) -> dict[str, Source]:
        """Return the block from which a chain continues, unless it starts here."""
        if days.first == span.first:
            return {}
        series = Series(f"{step}/{self.name}", *span, self.study.days_per_job)
        return {"previous": series.covering(days.first - 1, days.first - 1)}

    def _learned(self, methods: list[object]) -> dict[str, Source]:
        needed = any(isinstance(method, RescalingSettings) and method.model_error for method in methods)
        return {"model_error": self.stores["model_error"]} if needed else {}

    @property
    def _scored(self) -> Days:
        return Days(1, self.study.days)

    @property
    def _states_a_day(self) -> float:
        return (self.experiment.cycle.members + 1) * DAY / self.experiment.interval

    def _nature(self) -> None:
        study, experiment = self.study, self.experiment
        task = tasks.NatureTask(
            model=experiment.model,
            spin_up=experiment.nature.spin_up,
            every=experiment.nature_every,
            seed=study.seed,
            training_days=study.training_days,
        )
        longest = max(other.longest_lead for other in study.experiments)
        span = Days(-study.training_days, study.days + day_of(longest))
        self._series(
            "nature_run", span, task, lambda days: self._previous("nature_run", span, days), DAY / task.every
        )

    def _climatology(self) -> None:
        experiment = self.experiment
        task = tasks.ClimatologyTask(
            model=getattr(experiment, experiment.climatology.of),
            spin_up=experiment.nature.spin_up,
            climatology=experiment.climatology,
            seed=self.study.seed,
        )
        self._single("climatology", task, {}, task.climatology.samples)

    def _observations(self) -> None:
        task = tasks.ObservationTask.model_validate({**self.observed, "model": self.experiment.model})
        self._series(
            "simulate_observations",
            self._scored,
            task,
            lambda days: {"truth": self._part("nature_run", *days)},
            DAY / task.interval,
        )

    def _model_error(self) -> None:
        experiment, days = self.experiment, self.study.training_days
        leads = {experiment.interval, *(experiment.forecast.leads if experiment.forecast else ())}
        task = tasks.ModelErrorTask(
            model=experiment.forecast_model,
            interval=experiment.interval,
            leads=sorted(lead for lead in leads if lead),
            training_days=days,
        )
        states = len(leads) * days * DAY / task.interval
        self._single("model_error", task, {"truth": self._part("nature_run", -days, 0)}, states)

    def _cycle(self) -> None:
        experiment, span = self.experiment, self._scored
        task = tasks.CycleTask.model_validate(
            {
                **self.observed,
                "cycle": experiment.cycle,
                "members_every": experiment.members_every,
                "keep_backgrounds": experiment.analysis is not None,
            }
        )

        def inputs(days: Days) -> dict[str, Source]:
            start = self._previous("cycle", span, days) or {
                "truth": self._part("nature_run", days.first - 1, days.first - 1),
                "climatology": self.stores["climatology"],
            }
            observations = self._part("simulate_observations", *days)
            return {**start, "observations": observations, **self._learned([experiment.cycle])}

        self._series("cycle", span, task, inputs, 2 * self._states_a_day)

    def _forecast(self, leads: list[int]) -> None:
        experiment = self.experiment
        task = tasks.ForecastTask(
            model=experiment.forecast_model, leads=leads, every=experiment.forecast_every, seed=self.seed
        )
        states = self._states_a_day * len(leads) * experiment.interval / task.every
        self._series(
            "ensemble_forecast",
            self._scored,
            task,
            lambda days: {"cycle": self._part("cycle", *days)},
            states,
        )

    def _routes(self) -> None:
        """Add the two routes from observations to a forecast, and their timing."""
        experiment = self.experiment
        common = {
            **self.observed,
            "every": experiment.forecast_every,
            "has_control": has_control(experiment.cycle),
        }
        analysis = update = None
        routes: list[Inputs] = []
        if experiment.analysis:
            # Analyses fall where the updates' observations do, so that the two can be compared.
            offset = Seconds(experiment.update.after % experiment.forecast_every if experiment.update else 0)
            analysis = tasks.AnalysisTask.model_validate(
                {**common, "analysis": experiment.analysis, "offset": offset}
            )
            routes.append(self._route("cycle", [*experiment.analysis.methods.values()], analysis.interval, 0))
            self._series("analysis", self._scored, analysis, routes[-1], self._states_a_day)
        if experiment.update and experiment.forecast:
            leads = experiment.forecast.leads
            update = tasks.UpdateTask.model_validate({**common, "update": experiment.update, "leads": leads})
            methods = [*experiment.update.methods.values()]
            routes.append(self._route("ensemble_forecast", methods, update.every, update.update.after))
            self._series(
                "preemptive_update", self._scored, update, routes[-1], self._states_a_day * len(leads)
            )
        if routes:
            days = Days(1, min(self.study.days, TIMED_DAYS))
            inputs = {role: source for route in routes for role, source in route(days).items()}
            task = tasks.TimingTask(analysis=analysis, update=update, days=list(days))
            self._single("time_routes", task, inputs, self._states_a_day * TIMED_DAYS * 3)

    def _route(self, prior: str, methods: Sequence[RescalingSettings], spacing: int, after: int) -> Inputs:
        history = (max(method.rescaling_cycles for method in methods) - 1) * spacing

        def inputs(days: Days) -> dict[str, Source]:
            return {
                prior: self._part(prior, days.first - day_of(history + after), days.last),
                "observations": self._part("simulate_observations", days.first - day_of(history), days.last),
                **self._learned([*methods]),
            }

        return inputs

    def _verify(self) -> None:
        experiment, variable = self.experiment, self.space.variable
        now = Seconds(0)
        after = experiment.update.after if experiment.update else now
        found = {
            "raw": ("ensemble_forecast", variable, now, "estimate"),
            "ensemble": ("ensemble_forecast", variable, now, "all"),
            "no_update": ("ensemble_forecast", variable, after, "estimate"),
            "no_update_ensemble": ("ensemble_forecast", variable, after, "all"),
        }
        for name in experiment.analysis.methods if experiment.analysis else ():
            found[name] = ("analysis", name, now, "estimate")
        for name in experiment.update.methods if experiment.update else ():
            found[name] = ("preemptive_update", name, after, "estimate")
        scored = experiment.scored_methods()
        methods = {
            name: tasks.Method(source=source, variable=stored, delay=delay, members=members)
            for name, (source, stored, delay, members) in found.items()
            if name in scored
        }
        task = tasks.VerifyTask(
            model=experiment.forecast_model,
            methods=methods,
            order=scored,
            burn_in=experiment.verification.burn_in,
            seed=self.seed,
        )
        inputs = {
            step: self.stores[step] for step in ("cycle", *(method.source for method in methods.values()))
        }
        inputs["truth"] = self._part("nature_run", 1, self.study.days + day_of(experiment.longest_lead))
        self._single("verify", task, inputs, 4 * self._states_a_day * self.study.days_per_job)
