"""Choose deployments from an ensemble forecast, then take the observations, assimilate and forecast."""

from dataclasses import dataclass, replace

import numpy as np

from forerun.analysis.cycling import System
from forerun.arrays import Array
from forerun.covariance.ensemble import Ensemble
from forerun.errors import happening
from forerun.models.base import Model, Space
from forerun.models.norms import Norm
from forerun.observing.observations import Network, ObservationSet
from forerun.steps.mos import forecast_dataset
from forerun.steps.request import Product, Request
from forerun.steps.simulated import learned
from forerun.store.layout import labelled, to_times
from forerun.streams import stream
from forerun.study.regions import norm_of
from forerun.study.targeting import METHODS
from forerun.study.tasks import TargetTask
from forerun.targeting.deployments import Deployments
from forerun.targeting.signal import Uncertainty, information, pool, region_norm
from forerun.units import day_of

_MAPS = {
    "signal_variance": "predicted signal variance in the region, by the probe's centre",
    "second_signal_variance": "the same, given the best probe",
    "probe_variance": "ensemble variance under the probe, in observation-error variances",
}


@dataclass(frozen=True)
class _Planner:
    """Decides from an ensemble forecast alone."""

    task: TargetTask
    model: Model
    norm: Norm
    probes: Deployments
    sondes: Network
    routine: Network

    def _uncertainty(self, forecasts: dict[int, Array]) -> Uncertainty:
        settings = self.task.targeting
        if settings.routine == "analysis_variance":
            variances = forecasts[0].var(axis=0, ddof=1)
            free = variances > 1e-12 * variances.max()
            return Uncertainty.from_variances(forecasts[settings.observe_at][:, free], variances[free])
        leads = (
            lead for lead in forecasts if 0 < lead <= settings.observe_at and lead % self.task.interval == 0
        )
        observed = sum(information(forecasts[lead], self.routine) for lead in leads)
        return Uncertainty.of_ensemble(len(forecasts[settings.observe_at])).after(np.asarray(observed))

    def plan(self, members: Array) -> tuple[dict[str, Array], Array]:
        """Return the maps over the probes, and the best one's signal variance by column at both times."""
        forecasts = {lead: pool([each]) for lead, each in zip(self.task.leads, members, strict=True)}
        both = [forecasts[self.task.targeting.observe_at], forecasts[self.task.targeting.verify_at]]
        uncertainty = self._uncertainty(forecasts)
        candidates = self.probes.information(self.sondes.errors.whiten(self.sondes.operator(both[0])))
        region = region_norm(self.norm.field.apply(both[1]), self.norm.weights)
        (best, first), (_, second) = uncertainty.deploy([candidates] * 2, region)
        variance = np.trace(candidates, axis1=1, axis2=2) / (len(both[0]) - 1)
        variance *= len(self.probes.places) / len(self.sondes) / len(self.probes.sondes[0])
        signals = self.norm.field.apply(uncertainty.signal(candidates[best]) @ np.array(both))
        columns = (signals**2).sum(axis=1).reshape(2, -1, *self.model.space.shape[-2:]).mean(axis=1)
        return dict(zip(_MAPS, (first, second, variance), strict=True)), columns


def run(request: Request) -> Product:
    """Handle the cases whose sondes fall in the block. ``init`` is that time, and leads count from it.

    The truth is read only to simulate the sondes, after they have been placed.
    """
    task = request.task(TargetTask)
    model, settings = task.model.build(), task.targeting
    space, probes = model.space, settings.probe.build(model.space)
    sondes, routine = task.observing.at(model, probes.places), task.observing.build(model)
    planner = _Planner(task, model, norm_of(model, task.region), probes, sondes, routine)
    system = task.cycle.system(model, task.interval, learned(request, space, task.interval), task.seed)
    times = [time for time in request.days.times(task.every) if time > settings.observe_at]
    leads = [0, settings.verify_at - settings.observe_at]
    ensembles, cycle, truth = (request.read(role) for role in ("ensemble_forecast", "cycle", "truth"))
    maps, signals, choices, forecasts = [], [], [], []
    for time in times:
        number = time // task.interval
        with happening(f"on day {day_of(time)}"):
            members = ensembles.states(space.variable, [time - settings.observe_at], space)[0]
            found, signal = planner.plan(members[:, task.cycle.has_control :])
            chosen = _choose(found, stream(task.seed, "random probe", number))
            # Every place has one observation, whichever method asks for it.
            dropped = sondes.observe(
                truth.states(space.variable, [time], space)[0], stream(task.seed, "sondes", number)
            )
            analyses = cycle.states("analysis_members", [time], space)[0]
            states = [_analyse(system, analyses, dropped, probes, each, number) for each in chosen]
            forecasts.append(model.forecast(np.array(states), leads).astype(np.float32))
        maps.append(list(found.values()))
        signals.append(signal)
        choices.append([each[-1] if each else -1 for each in chosen])
    stacked = np.reshape(forecasts, (len(times), 2, len(METHODS), space.size))
    dataset = forecast_dataset(
        space, {name: stacked[:, :, n] for n, name in enumerate(METHODS)}, times, leads
    )
    x, y = settings.probe.axes(space)
    for index, (name, title) in enumerate(_MAPS.items()):
        values = np.reshape(maps, (len(times), len(_MAPS), len(y), len(x)))[:, index]
        dataset[name] = (("init", "probe_y", "probe_x"), values, {"long_name": title})
    plane = Space("", {name: space.axes[name] for name in "yx"}, {}, space.geometry)
    coordinates = {"init": to_times(times), "lead": dataset["lead"].to_numpy()}
    dataset["predicted_signal"] = labelled(plane, signals, coordinates, "signal variance of the best probe")
    picks = np.reshape(choices, (len(times), len(METHODS))).astype(int)
    dataset["probe"] = (
        ("init", "strategy"),
        picks,
        {"long_name": "the last probe that was flown, x fastest"},
    )
    return Product(dataset.assign_coords(probe_x=x, probe_y=y, strategy=list(METHODS)))


def _choose(maps: dict[str, Array], generator: np.random.Generator) -> list[list[int]]:
    """Return each method's probes."""
    first, second, variance = maps.values()
    best = int(first.argmax())
    # A place has only one observation, so the best probe cannot be flown twice.
    other = int(np.where(np.arange(len(second)) == best, -np.inf, second).argmax())
    chosen = {
        "routine": [],
        "targeted": [best],
        "random": [int(generator.integers(len(first)))],
        "worst": [int(first.argmin())],
        "largest_spread": [int(variance.argmax())],
        "targeted_twice": [best, other],
    }
    return [chosen[name] for name in METHODS]


def _analyse(
    system: System,
    analyses: Array,
    dropped: ObservationSet,
    probes: Deployments,
    chosen: list[int],
    cycle: int,
) -> Array:
    """Return the routine analysis after the sondes of some probes."""
    if not chosen:
        return Ensemble(analyses, system.scheme.has_control).estimate
    places = np.isin(np.arange(len(probes.places)), np.concatenate([probes.sondes[each] for each in chosen]))
    taken = dropped.select(places.repeat(len(dropped) // len(places)))
    # Cut loose from all the candidates' sondes, whose covariance would otherwise be formed.
    return system.assimilate(
        analyses, ObservationSet(taken.values, replace(taken.network, origin=None)), cycle
    ).estimate
