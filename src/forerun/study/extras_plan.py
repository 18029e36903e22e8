"""The jobs of targeting, forecast sensitivity and observation impact."""

from forerun.store.blocks import Days, Source
from forerun.study import sensitivity, targeting, tasks
from forerun.study.base import Seconds
from forerun.study.run_jobs import Run
from forerun.units import DAY, day_of

TIMED_DAYS = 12


def add_targeting(run: Run) -> dict[str, tasks.Method]:
    """Add the step ``target``, and return its methods."""
    experiment, settings = run.experiment, run.experiment.targeting
    if not (settings and experiment.forecast):
        return {}
    own = {
        "targeting": settings,
        "region": experiment.verification.region,
        "leads": experiment.forecast.leads,
    }
    task = tasks.TargetTask.model_validate({**run.cycled, **own, "every": experiment.forecast_every})

    def inputs(days: Days) -> dict[str, Source]:
        earlier = days.first - day_of(settings.observe_at)
        forecasts = run.part("ensemble_forecast", earlier, days.last)
        return {
            "ensemble_forecast": forecasts,
            "cycle": run.part("cycle", *days),
            "truth": run.part("nature_run", *days),
        }

    run.series("target", task, inputs, 2 * run.states_a_day)
    leads: list[int] = [Seconds(settings.verify_at - settings.observe_at)]
    return {name: tasks.Method(source="target", variable=name, leads=leads) for name in targeting.METHODS}


def add_sensitivity(run: Run, iterated: Run) -> dict[str, tasks.Method]:
    """Add the corrected forecasts and the timing of the iterated cycle, and return the four methods."""
    experiment, settings = run.experiment, run.experiment.sensitivity
    assert settings
    assert experiment.forecast
    leads, earlier = experiment.forecast.leads, day_of(settings.leads[-1])
    task = tasks.SensitivityTask(
        model=experiment.forecast_model, sensitivity=settings, leads=leads, every=experiment.forecast_every
    )
    run.series(
        "sensitivity",
        task,
        lambda days: {"cycle": run.part("cycle", days.first - earlier, days.last)},
        2 * len(leads),
    )
    days = Days(1, min(run.study.days, TIMED_DAYS))
    start = {"truth": run.part("nature_run", 0, 0), "climatology": run.stores["climatology"]}
    inputs = {**start, "observations": run.part("simulate_observations", *days)}
    run.single("time_cycles", tasks.SystemTask.model_validate(iterated.cycled), inputs, 100, days)
    run.borrowed["ensemble_forecast.iterated"] = iterated.stores["ensemble_forecast"]
    variable = run.space.variable
    stored = [("ensemble_forecast", variable), ("sensitivity", "old"), ("sensitivity", "old_corrected")]
    stored.append(("ensemble_forecast.iterated", variable))
    return {
        name: tasks.Method(source=source, variable=each)
        for name, (source, each) in zip(sensitivity.METHODS, stored, strict=True)
    }


def add_diagnoses(run: Run) -> None:
    """Add the steps that examine the cycle, and make no forecast to score."""
    experiment = run.experiment
    if examples := experiment.sensitivity_examples:
        task = tasks.ExamplesTask(
            model=experiment.forecast_model, interval=experiment.interval, examples=examples
        )
        last = max(examples.days) + day_of(max(leads[-1] for leads in examples.corrections.values()))
        states = 4 * len(examples.days) * len(examples.corrections) * len(examples.leads)
        run.single(
            "sensitivity_examples", task, {"cycle": run.part("cycle", min(examples.days) - 1, last)}, states
        )
    if impact := experiment.impact:

        def inputs(days: Days) -> dict[str, Source]:
            span = days.first - day_of(impact.lead), days.last
            return {
                "cycle": run.part("cycle", *span),
                "observations": run.part("simulate_observations", *span),
            }

        examined = tasks.ImpactTask.model_validate({**run.cycled, "impact": impact})
        run.series("observation_impact", examined, inputs, run.states_a_day * experiment.interval / DAY)
