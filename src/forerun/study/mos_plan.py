"""The jobs of MOS and forecast 4D-Var. Each round trains its corrections and then fits the model to them."""

from functools import partial

from forerun.store.blocks import Days, Source
from forerun.study import tasks
from forerun.study.mos import MosSettings, corrects, learns_from
from forerun.study.run_jobs import Run
from forerun.units import DAY


def add_mos(run: Run, training: Run) -> dict[str, tasks.Method]:
    """Add the jobs of both stretches, and return the methods of the scored one."""
    experiment = run.experiment
    assert experiment.mos
    assert experiment.forecast
    settings, leads = experiment.mos, experiment.forecast.leads
    common = {"model": experiment.forecast_model, "leads": leads, "every": experiment.forecast_every}
    states_a_day = len(leads) * DAY / experiment.forecast_every

    def stored(name: str) -> tasks.Method:
        if name == "raw":
            return tasks.Method(source="ensemble_forecast", variable=run.space.variable)
        return tasks.Method(source=f"forecast_4dvar.round{settings.round(name)}", variable=name)

    def applied(name: str) -> tasks.Applied:
        return tasks.Applied(
            trained=f"train_mos.round{settings.round(name)}", to=stored(_corrects(settings, name))
        )

    def inputs(stretch: Run, uses: list[tasks.Applied], days: Days) -> dict[str, Source]:
        forecasts = {use.to.source: stretch.part(use.to.source, *days) for use in uses}
        return {**forecasts, **{use.trained: run.stores[use.trained] for use in uses}}

    for number in range(1, max(map(settings.round, settings.methods)) + 1):
        corrections = {
            name: each for name, each in settings.corrections.items() if settings.round(name) == number
        }
        sources = {name: stored(learns_from(each)) for name, each in corrections.items()}
        train = tasks.TrainMosTask.model_validate(
            {
                **common,
                "methods": corrections,
                "sources": sources,
                "reanalysis_delay": experiment.cycle.reanalysis_delay(experiment.interval),
                "burn_in": experiment.verification.burn_in,
                "training_days": run.study.training_days,
            }
        )
        read = {
            role: training.stores[role] for role in ("cycle", *(each.source for each in sources.values()))
        }
        run.single(f"train_mos.round{number}", train, read, 4 * states_a_day * run.study.training_days)

        static = getattr(experiment.cycle, "static", None)
        fits = {
            name: each.model_copy(update={"static": each.static or static})
            for name, each in settings.fits.items()
            if settings.round(name) == number
        }
        if fits:
            uses = {each.fit: applied(each.fit) for each in fits.values()}
            fit = tasks.Forecast4DVarTask.model_validate({**common, "methods": fits, "corrections": uses})
            for stretch in (training, run):
                reads = partial(inputs, stretch, [*uses.values()])
                stretch.series(f"forecast_4dvar.round{number}", fit, reads, states_a_day * len(fits))

    uses = {name: applied(name) for name in settings.corrections}
    apply = tasks.ApplyMosTask.model_validate({**common, "corrections": uses})
    run.series("apply_mos", apply, partial(inputs, run, [*uses.values()]), states_a_day * len(uses))
    corrected = {name: tasks.Method(source="apply_mos", variable=name) for name in uses}
    return {**corrected, **{name: stored(name) for name in settings.fits}}


def _corrects(settings: MosSettings, name: str) -> str:
    return corrects(settings.corrections[name])
