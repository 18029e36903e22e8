"""The checks that span an experiment's sections. Each raises a ``fault`` that names a key."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from forerun.analysis.variational import require_adjoint
from forerun.errors import InputError, suggest
from forerun.models.base import Model
from forerun.observing.networks import observed_elements
from forerun.study.base import fault
from forerun.study.covariances import Learned, SpectralSettings, localization
from forerun.study.experiment import Experiment
from forerun.study.regions import norm_of
from forerun.units import format_duration

# Methods that need no section of their own, and the names of the stores' axes.
RESERVED = ("ensemble_mean", "analysis_ensemble", "raw", "ensemble", "no_update", "no_update_ensemble")
AXES = ("init", "lead", "member", "time", "level", "x", "y")
# Schemes whose analysis needs nothing of earlier cycles, so that sondes can be added to it.
_TARGETABLE = ("enkf", "etkf", "serial", "letkf", "hybrid")


def check_experiment(experiment: Experiment) -> None:
    """Make every check that can be made before a job has run."""
    for check in (_check_names, _check_times, _check_methods, _check_mos, _check_objects):
        check(experiment)
    for further in (_check_learned, _check_targeting, _check_sensitivity, _check_impact):
        further(experiment, experiment.forecast_model.build())


def _check_names(experiment: Experiment) -> None:
    if re.search(r"\.(seed\d+|training|iterated|round\d+|zarr|digest)(\.|$)", experiment.name):
        raise fault("name", f"the part of '{experiment.name}' after a dot is kept for a run's own folders")
    names = experiment.methods()
    for key, name in experiment.named_methods():
        if name in (*RESERVED, *AXES) or names.count(name) > 1:
            raise fault(f"{key}.{name}", "this name is taken: choose another")
    for name in experiment.scored_methods():
        if name not in names:
            raise fault("verification.methods", f"there is no method '{name}'. {suggest(name, names)}")


def _check_times(experiment: Experiment) -> None:
    _multiple("interval", experiment.interval, experiment.nature_every, "nature.every")
    _multiple("forecast.every", experiment.forecast_every, experiment.interval, "the interval")
    _multiple("cycle.keep_members", experiment.cycle.keep_members or 0, experiment.interval, "the interval")
    for key, section in (("forecast", experiment.forecast), ("analysis", experiment.analysis)):
        for lead in section.leads if section else ():
            _multiple(f"{key}.leads", lead, experiment.nature_every, "the time between truths, nature.every")
    if experiment.update:
        _multiple("update.after", experiment.update.after, experiment.interval, "the interval")
        if not experiment.forecast or experiment.update.after not in experiment.forecast.leads[:-1]:
            after = format_duration(experiment.update.after)
            raise fault("update.after", f"forecast.leads must hold {after} and a later lead to update")
    if experiment.climatology.samples <= experiment.cycle.members:
        raise fault(
            "climatology.samples",
            f"{experiment.cycle.members} members need {experiment.cycle.members + 1} or more",
        )


def _check_methods(experiment: Experiment) -> None:
    _multiple("cycle.window", getattr(experiment.cycle, "window", 0), experiment.interval, "the interval")
    for key in ("analysis", "update"):
        if getattr(experiment, key) and experiment.cycle.members == 1:
            raise fault(
                key, f"it needs an ensemble, and the scheme {experiment.cycle.scheme} cycles one state"
            )
    if experiment.forecast and (experiment.forecast.members or 0) > experiment.cycle.members:
        raise fault("forecast.members", f"the cycle has only {experiment.cycle.members}")
    if len({(each.vertical, each.passes) for each in experiment.within(SpectralSettings)}) > 1:
        raise fault("cycle.static", "an experiment's spectral covariances may differ only in their scale")
    if experiment.model.needs():
        raise fault("model.forcing", "only the forecast_model's forcing can be estimated")
    if experiment.forecast_model.needs() and experiment.model.kind != "lorenz96_two_scale":
        raise fault("forecast_model.forcing", "it is estimated from a model of kind lorenz96_two_scale")


def _check_mos(experiment: Experiment) -> None:
    if not experiment.mos:
        return
    if not experiment.forecast:
        raise fault("mos", "it corrects forecasts: add a section 'forecast' with their leads")
    for lead in experiment.forecast.leads:
        _multiple("forecast.leads", lead, experiment.interval, "the interval, to have an analysis for MOS")
    for name, method in experiment.mos.fits.items():
        key = f"mos.methods.{name}"
        if experiment.forecast.leads[0] or method.window not in experiment.forecast.leads:
            raise fault(f"{key}.window", f"forecast.leads must hold 0h and {format_duration(method.window)}")
        if not (method.static or getattr(experiment.cycle, "static", None)):
            raise fault(key, "give it a 'static' covariance, since the cycle has none")
        differences = method.static and method.static.kind == "reanalysis_differences"
        if differences and not experiment.cycle.reanalysis_delay(experiment.interval):
            raise fault(
                f"{key}.static", "this kind needs the scheme 4dvar with a window of two cycles or more"
            )


def _check_objects(experiment: Experiment) -> None:
    """Build all that can be built before a job has run, and raise a fault for what cannot."""
    with _blame("model"):
        truth = experiment.model.build()
    with _blame("forecast_model"):
        model = experiment.forecast_model.build()
    if model.space.shape != truth.resolved_space.shape:
        shapes = f"{model.space.shape}, and the truth's {truth.resolved_space.shape}"
        raise fault("forecast_model", f"its state has the shape {shapes}: make them the same")
    _check_steps(experiment, truth, model)
    learned = Learned.stand_in(model.space)
    with _blame("observing"):
        experiment.observing.build(truth)
        experiment.observing.biases(experiment.observing.build(model))
    with _blame("verification"):
        if model.space.variable in experiment.verification.scorer(model).quantities:
            raise InputError(f"the name '{model.space.variable}' is the state's: give the quantity another")
    if experiment.single_observation:
        with _blame("single_observation"):
            experiment.single_observation.network(model)
    for key, settings in (("cycle", experiment.cycle), *experiment.covariances()):
        for radius in ("localization_radius", "target_radius"):
            with _blame(f"{key}.{radius}"):
                localization(model.space, getattr(settings, radius, None))
        if static := getattr(settings, "static", None):
            with _blame(f"{key}.static"):
                static.build(model, learned)
    with _blame("cycle"):
        experiment.cycle.system(model, experiment.interval, learned, 0)
    for name, method in experiment.mos.fits.items() if experiment.mos else ():
        with _blame(f"mos.methods.{name}"):
            method.check(model)


def _check_steps(experiment: Experiment, truth: Model, model: Model) -> None:
    free = truth if experiment.climatology.of == "model" else model
    for key, stepper, durations in (
        ("nature.every" if experiment.nature.every else "interval", truth, [experiment.nature_every]),
        ("nature.spin_up", truth, [experiment.nature.spin_up]),
        ("nature.spin_up", free, [experiment.nature.spin_up]),
        ("climatology.spacing", free, [experiment.climatology.spacing]),
        ("interval", model, [experiment.interval]),
        ("forecast.leads", model, experiment.forecast.leads if experiment.forecast else []),
        ("analysis.leads", model, experiment.analysis.leads if experiment.analysis else []),
    ):
        for duration in durations:
            _multiple(key, duration, stepper.step, "the model's time step")


def _check_learned(experiment: Experiment, model: Model) -> None:
    for name, method in experiment.update.learned.items() if experiment.update else ():
        with _blame(f"update.learned.{name}"):
            if method.terms and (model.space.geometry is None or model.space.points is None):
                raise InputError("it needs a model with a geometry")
            if method.terms:
                observed_elements(experiment.observing.build(model))


def _check_targeting(experiment: Experiment, model: Model) -> None:
    if not (settings := experiment.targeting):
        return
    if experiment.cycle.scheme not in _TARGETABLE:
        raise fault("targeting", f"it needs one of the schemes {', '.join(_TARGETABLE)}")
    if not experiment.verification.region:
        raise fault("targeting", "it needs a verification.region to aim at")
    if settings.verify_at <= settings.observe_at:
        raise fault("targeting.verify_at", "it must be later than observe_at")
    needed = [0] * (settings.routine == "analysis_variance") + [settings.observe_at, settings.verify_at]
    if not experiment.forecast or not set(needed) <= set(experiment.forecast.leads):
        raise fault("targeting", f"forecast.leads must hold {', '.join(map(format_duration, needed))}")
    _multiple("targeting.observe_at", settings.observe_at, experiment.forecast_every, "forecast.every")
    with _blame("targeting.probe"):
        experiment.observing.at(model, settings.probe.build(model.space).places)


def _check_sensitivity(experiment: Experiment, model: Model) -> None:
    iterate, examples = getattr(experiment.cycle, "iterate", None), experiment.sensitivity_examples
    if experiment.sensitivity and (experiment.cycle.scheme != "3dvar" or iterate or not experiment.forecast):
        raise fault("sensitivity", "it needs a plain cycle with the scheme 3dvar, and a section 'forecast'")
    leads = {"cycle.iterate": [*iterate.leads, iterate.every]} if iterate else {}
    if experiment.sensitivity:
        leads["sensitivity"] = experiment.sensitivity.leads
        with _blame("sensitivity"):
            experiment.sensitivity.sensitivity(model)
    if examples:
        leads["sensitivity_examples"] = [
            lead for each in (examples.leads, *examples.corrections.values()) for lead in each
        ]
    for key, durations in leads.items():
        with _blame(key):
            require_adjoint(model)
        for duration in durations:
            _multiple(key, duration, experiment.interval, "the interval")


def _check_impact(experiment: Experiment, model: Model) -> None:
    if not (settings := experiment.impact):
        return
    cycle = experiment.cycle
    if cycle.scheme == "4dvar" or getattr(cycle, "iterate", None) or cycle.background_check:
        raise fault("impact", "it needs plain 3dvar or an ensemble scheme, without a background_check")
    for key in ("lead", "every"):
        _multiple(f"impact.{key}", getattr(settings, key), experiment.interval, "the interval")
    with _blame("impact"):
        localization(norm_of(model, settings.region).field.space, settings.localization_radius)
        if cycle.scheme == "3dvar":
            require_adjoint(model)


def _multiple(key: str, duration: int, unit: int, what: str) -> None:
    if duration % unit:
        raise fault(
            key, f"{format_duration(duration)} must be a multiple of {what} ({format_duration(unit)})"
        )


@contextmanager
def _blame(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise fault(key, str(error)) from None
