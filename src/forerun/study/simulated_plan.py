"""The jobs of a simulated study."""

from collections.abc import Iterable
from dataclasses import replace

from forerun.store.blocks import Days, Source
from forerun.study import tasks
from forerun.study.base import Seconds
from forerun.study.covariances import RescalingSettings, SpectralSettings
from forerun.study.extras_plan import add_diagnoses, add_sensitivity, add_targeting
from forerun.study.mos_plan import add_mos
from forerun.study.plan import Inputs, Plan
from forerun.study.run_jobs import Run
from forerun.study.schemes import SolvingSettings
from forerun.study.sensitivity import IterationSettings
from forerun.study.simulated import SimulatedStudy
from forerun.units import DAY, day_of

TIMED_DAYS = 20
_NOW = Seconds(0)


def plan_simulated(study: SimulatedStudy) -> Plan:
    """Return every job of a study."""
    plan = Plan()
    shared: dict[str, Source] = {}
    for experiment in study.experiments:
        plan.experiments[experiment.name] = []
        for seed in experiment.seeds:
            name = experiment.name if seed == experiment.seed else f"{experiment.name}.seed{seed}"
            plan.experiments[experiment.name].append(name)
            _add_run(Run(plan, shared, study, experiment, seed, name, Days(1, study.days)))
    return plan


def _add_run(run: Run) -> None:
    experiment, needs = run.experiment, run.experiment.needs()
    _nature(run)
    if "estimate_forcing" in needs:
        _forcing(run)
    _climatology(run)
    if "model_error" in needs:
        _model_error(run)
    span = Days(1 - run.study.training_days, 0)
    training = replace(run, name=f"{run.name}.training", span=span, stores=dict(run.stores))
    if "static_covariance" in needs:
        _observations(training)
        _static(run, training)
    for each in (training, run) if experiment.trains_on_forecasts else (run,):
        _observations(each)
        _cycle(each)
        _forecast(each)
    for each in (training, run):
        if "simulate_observations" in each.stores:
            run.plan.runs[each.name] = each.stores
    methods = _routes(run, training)
    if experiment.mos:
        methods.update(add_mos(run, training))
    methods.update(add_targeting(run))
    if experiment.sensitivity:
        methods.update(add_sensitivity(run, _iterated(run)))
    add_diagnoses(run)
    _verify(run, methods)


def _iterated(run: Run) -> Run:
    """Add the run that differs from another only in that its cycle is iterated."""
    experiment = run.experiment
    iterate = IterationSettings(**dict(experiment.sensitivity or {}), every=experiment.forecast_every)
    changes = {"cycle": experiment.cycle.model_copy(update={"iterate": iterate}), "single_observation": None}
    name, stores = f"{run.name}.iterated", dict(run.stores)
    iterated = replace(run, experiment=experiment.model_copy(update=changes), name=name, stores=stores)
    _cycle(iterated)
    _forecast(iterated)
    run.plan.runs[name] = stores
    return iterated


def _static(run: Run, training: Run) -> None:
    experiment, days = run.experiment, run.study.training_days
    settings, cycle = next(experiment.within(SpectralSettings)), experiment.cycle
    solving = {
        key: getattr(cycle, key) for key in SolvingSettings.model_fields if isinstance(cycle, SolvingSettings)
    }
    task = tasks.StaticTask.model_validate(
        {
            **run.observed,
            "vertical": settings.vertical,
            "passes": settings.passes,
            "solving": solving,
            "initial_error": cycle.initial_error,
            "burn_in": experiment.verification.burn_in,
            "training_days": days,
        }
    )
    inputs = {
        "truth": run.part("nature_run", -days, 0),
        "observations": training.stores["simulate_observations"],
        "climatology": run.stores["climatology"],
    }
    run.single("static_covariance", task, inputs, 3 * days * DAY / task.interval)
    training.stores["static_covariance"] = run.stores["static_covariance"]


def _nature(run: Run) -> None:
    study, experiment = run.study, run.experiment
    task = tasks.NatureTask(
        model=experiment.model,
        spin_up=experiment.nature.spin_up,
        every=experiment.nature_every,
        seed=study.seed,
        training_days=study.training_days,
    )
    span = Days(
        -study.training_days, study.days + day_of(max(each.longest_lead for each in study.experiments))
    )
    run.series(
        "nature_run", task, lambda days: run.previous("nature_run", days, span), DAY / task.every, span
    )


def _free_run(run: Run, of: str) -> tasks.ClimatologyTask:
    experiment = run.experiment
    return tasks.ClimatologyTask(
        model=getattr(experiment, of),
        spin_up=experiment.nature.spin_up,
        samples=experiment.climatology.samples,
        spacing=experiment.climatology.spacing,
        seed=run.study.seed,
    )


def _forcing(run: Run) -> None:
    run.single("estimate_forcing", _free_run(run, "model"), {}, run.experiment.climatology.samples)


def _climatology(run: Run) -> None:
    settings = run.experiment.climatology
    run.single("climatology", _free_run(run, settings.of), {}, settings.samples)


def _model_error(run: Run) -> None:
    experiment, days = run.experiment, run.study.training_days
    leads = {experiment.interval, *(experiment.forecast.leads if experiment.forecast else ())}
    task = tasks.ModelErrorTask(
        model=experiment.forecast_model,
        interval=experiment.interval,
        leads=sorted(lead for lead in leads if lead),
        training_days=days,
    )
    states = len(leads) * days * DAY / task.interval
    run.single("model_error", task, {"truth": run.part("nature_run", -days, 0)}, states)


def _observations(run: Run) -> None:
    task = tasks.ObservationTask.model_validate({**run.observed, "model": run.experiment.model})
    run.series(
        "simulate_observations",
        task,
        lambda days: {"truth": run.part("nature_run", *days)},
        DAY / task.interval,
    )


def _cycle(run: Run) -> None:
    experiment = run.experiment
    archive = {"members_every": experiment.members_every, "keep_backgrounds": experiment.analysis is not None}
    task = tasks.CycleTask.model_validate({**run.cycled, **archive})
    earlier = day_of(experiment.cycle.history(experiment.interval))

    def inputs(days: Days) -> dict[str, Source]:
        start = run.previous("cycle", days) or {
            "truth": run.part("nature_run", days.first - 1, days.first - 1),
            "climatology": run.stores["climatology"],
        }
        return {**start, "observations": run.part("simulate_observations", days.first - earlier, days.last)}

    kept = 2 * run.states_a_day * task.interval / task.members_every if task.members_every else 0
    run.series("cycle", task, inputs, kept + 4 * DAY / task.interval)
    if (single := experiment.single_observation) and run.span.first > 0:
        increment = tasks.IncrementTask.model_validate({**run.cycled, "single_observation": single})
        day = day_of(single.day * DAY // task.interval * task.interval)
        block = next(run.part("cycle", day, day).blocks())
        run.single("single_observation", increment, inputs(block), 4 * run.states_a_day, block)


def _forecast(run: Run) -> None:
    experiment = run.experiment
    if experiment.forecast:
        leads, every = experiment.forecast.leads, experiment.forecast_every
        task = tasks.ForecastTask(
            model=experiment.forecast_model,
            leads=leads,
            every=every,
            members=experiment.forecast.members,
            seed=run.seed,
        )
        states = run.states_a_day * len(leads) * experiment.interval / every
        run.series("ensemble_forecast", task, lambda days: {"cycle": run.part("cycle", *days)}, states)


def _routes(run: Run, training: Run) -> dict[str, tasks.Method]:
    """Add the two routes from observations to a forecast and their timing, and return their methods."""
    experiment, every = run.experiment, run.experiment.forecast_every
    common = {**run.observed, "every": every, "has_control": experiment.cycle.has_control}
    after = experiment.update.after if experiment.update else _NOW
    analysis = update = None
    routes: list[Inputs] = []
    methods = {}
    if experiment.analysis:
        # Analyses fall where the updates' observations do, so that the two can be compared.
        offset = Seconds(after % every)
        analysis = tasks.AnalysisTask.model_validate(
            {**common, "analysis": experiment.analysis, "offset": offset}
        )
        _learn_rerun(run, training, analysis)
        routes.append(_route(run, "cycle", experiment.analysis.methods.values(), analysis.interval, 0))
        run.series("analysis", analysis, routes[-1], run.states_a_day)
        methods.update(
            {name: tasks.Method(source="analysis", variable=name) for name in analysis.analysis.methods}
        )
    if experiment.update and experiment.forecast:
        leads = experiment.forecast.leads
        update = tasks.UpdateTask.model_validate({**common, "update": experiment.update, "leads": leads})
        _learn_update(run, training, update)
        routes.append(_route(run, "ensemble_forecast", experiment.update.methods.values(), every, after))
        run.series("preemptive_update", update, routes[-1], run.states_a_day * len(leads))
        for name in experiment.update.names:
            methods[name] = tasks.Method(source="preemptive_update", variable=name, delay=after)
    if routes:
        days = Days(1, min(run.study.days, TIMED_DAYS))
        inputs = {role: source for route in routes for role, source in route(days).items()}
        task = tasks.TimingTask(analysis=analysis, update=update, days=list(days))
        run.single("time_routes", task, inputs, run.states_a_day * TIMED_DAYS * 3)
    return methods


def _training(run: Run, training: Run, prior: str) -> tuple[dict[str, int], dict[str, Source]]:
    """Return the settings and the inputs of a step that learns a route."""
    days = run.study.training_days
    inputs = {prior: training.stores[prior], "observations": training.stores["simulate_observations"]}
    settings = {"burn_in": run.experiment.verification.burn_in, "training_days": days}
    return settings, {**inputs, "truth": run.part("nature_run", -days, 0)}


def _learn_rerun(run: Run, training: Run, scored: tasks.AnalysisTask) -> None:
    methods = scored.analysis.methods
    if plain := {name: each.model_copy(update={"mos": False}) for name, each in methods.items() if each.mos}:
        settings, inputs = _training(run, training, "cycle")
        analysis = scored.analysis.model_copy(update={"methods": plain})
        task = tasks.LearnRerunTask.model_validate({**dict(scored), **settings, "analysis": analysis})
        run.single("learn_rerun", task, inputs, run.states_a_day * run.study.days_per_job)


def _learn_update(run: Run, training: Run, scored: tasks.UpdateTask) -> None:
    if scored.update.learned:
        settings, inputs = _training(run, training, "ensemble_forecast")
        shared = {key: value for key, value in scored if key != "update"}
        task = tasks.LearnUpdateTask.model_validate(
            {**shared, **settings, "methods": scored.update.learned, "after": scored.update.after}
        )
        run.single(
            "learn_update", task, inputs, run.states_a_day * len(task.leads) * run.study.training_days / 2
        )


def _route(run: Run, prior: str, methods: Iterable[RescalingSettings], spacing: int, after: int) -> Inputs:
    history = (max((method.rescaling_cycles for method in methods), default=1) - 1) * spacing
    return lambda days: {
        prior: run.part(prior, days.first - day_of(history + after), days.last),
        "observations": run.part("simulate_observations", days.first - day_of(history), days.last),
    }


def _verify(run: Run, methods: dict[str, tasks.Method]) -> None:
    experiment, scored = run.experiment, run.experiment.scored_methods()
    after = experiment.update.after if experiment.update else _NOW
    for name, delay, whole in (
        ("raw", _NOW, False),
        ("ensemble", _NOW, True),
        ("no_update", after, False),
        ("no_update_ensemble", after, True),
    ):
        methods[name] = tasks.Method(
            source="ensemble_forecast", variable=run.space.variable, delay=delay, whole=whole
        )
    methods["ensemble_mean"] = tasks.Method(source="cycle", variable="analysis")
    methods["analysis_ensemble"] = tasks.Method(source="cycle", variable="analysis_members", whole=True)

    def with_leads(method: tasks.Method) -> tasks.Method:
        if method.leads:
            return method
        section = experiment.analysis if method.source == "analysis" else experiment.forecast
        stored = section.leads if section and method.source != "cycle" else [0]
        first = method.delay + (method.source == "preemptive_update")
        return method.model_copy(
            update={"leads": [Seconds(lead - method.delay) for lead in stored if lead >= first]}
        )

    task = tasks.VerifyTask(
        model=experiment.forecast_model,
        methods={name: with_leads(methods[name]) for name in scored},
        order=scored,
        interval=experiment.interval,
        verification=experiment.verification,
        seed=run.seed,
    )
    roles = ["cycle", *(each.source for each in task.methods.values())]
    roles += ["climatology"] * experiment.verification.correlates
    inputs = {role: {**run.stores, **run.borrowed}[role] for role in roles}
    inputs["truth"] = run.part("nature_run", 1, run.study.days + day_of(experiment.longest_lead))
    run.single("verify", task, inputs, 4 * run.states_a_day * run.study.days_per_job)
