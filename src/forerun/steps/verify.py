"""Each method's statistics against the truth, a block at a time. A group is ``METHOD/VARIABLE``."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import reduce

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.steps.request import Product, Request
from forerun.steps.simulated import learned
from forerun.store.archive import Archive
from forerun.store.blocks import Days, Series
from forerun.store.layout import to_leads, to_seconds, to_times
from forerun.study.tasks import Method, VerifyTask
from forerun.units import DAY, day_of

_BATCH_VALUES = 2**23


def run(request: Request) -> Product:
    """Score every case after the burn-in. Starts and leads count from the newest observation."""
    task = request.task(VerifyTask)
    model = task.model.build()
    space, correlates = model.space, task.verification.correlates
    climate = learned(request, space).climate.mean(axis=0, dtype=np.float64) if correlates else None
    scorer = task.verification.scorer(model, climate)
    archives = {role: request.read(role) for role in request.job.inputs}
    cycle, burn_in = archives["cycle"], task.verification.burn_in
    assert isinstance(cycle.source, Series)
    parts: dict[tuple[str, str], dict[int, list[xr.Dataset]]] = defaultdict(lambda: defaultdict(list))
    for days in cycle.source.blocks():
        found = {
            name: _read(archives[each.source], each, days, burn_in) for name, each in task.methods.items()
        }
        for name, lead, starts, states in _cases(task, found):
            truth = archives["truth"].states(space.variable, starts + lead, space)
            analyses = _analyses(cycle, starts + lead, task) if correlates else None
            coordinates = {"init": to_times(starts), "lead": to_leads([lead])}
            for variable, statistics in scorer(states, truth, coordinates, analyses):
                if name == "ensemble_mean":
                    statistics = _with_spread(statistics, cycle, variable == space.variable)
                parts[name, variable][lead].append(statistics)
    groups = {}
    for name, variable in sorted(parts, key=lambda key: task.order.index(key[0])):
        by_lead = parts[name, variable]
        joined = xr.concat(
            [xr.concat(by_lead[lead], "init") for lead in sorted(by_lead)], "lead", join="outer"
        )
        groups[f"{name}/{variable}"] = joined.fillna({"places": 0, "n": 0})
    return Product(xr.Dataset(attrs={"groups": list(groups)}), groups)


def _analyses(cycle: Archive, times: Indices, task: VerifyTask) -> Array:
    """Return the cycle's analyses, and NaN where it has none, as after its last day."""
    assert isinstance(cycle.source, Series)
    space, made = task.model.build().space, (times <= cycle.source.last * DAY) & (times % task.interval == 0)
    analyses = np.full((len(times), space.size), np.nan)
    if made.any():
        analyses[made] = cycle.states("analysis", times[made], space)
    return analyses


def _with_spread(statistics: xr.Dataset, cycle: Archive, of_state: bool) -> xr.Dataset:
    """The analysis is stored as a mean and a spread at every cycle, so it has a variance but no CRPS."""
    statistics = statistics.drop_vars("crps")
    if of_state and "analysis_spread" in cycle.open():
        spread = cycle.at("analysis_spread", to_seconds(statistics["init"]))
        statistics["variance"] = (("init", "lead"), (spread.reshape(len(spread), 1, -1) ** 2).mean(axis=-1))
    return statistics


def _read(archive: Archive, method: Method, days: Days, burn_in: int) -> list[xr.DataArray]:
    """Return, lazily, the forecasts whose newest observation falls on some days, labelled by its time."""
    assert isinstance(archive.source, Series)
    # An update is stored under the day of its observations, a plain forecast under that of its start.
    earlier = 0 if method.source == "preemptive_update" else day_of(method.delay)
    parts = []
    for block in archive.source.covering(days.first - earlier, days.last).blocks():
        stored = archive.on(block.first)[method.variable]
        stored = stored.rename({stored.dims[0]: "init"}) if stored.dims[0] != "init" else stored
        newest = to_seconds(stored["init"]) + method.delay
        inside = np.flatnonzero((newest > max(burn_in, (days.first - 1) * DAY)) & (newest <= days.last * DAY))
        if len(inside):
            parts.append(stored.assign_coords(init=to_times(newest))[inside[0] : inside[-1] + 1])
    return parts


def _cases(
    task: VerifyTask, found: Mapping[str, list[xr.DataArray]]
) -> Iterator[tuple[str, int, Indices, Array]]:
    """Yield method, lead, starts and ``(init, member, size)`` states, in batches.

    Forecasts are scored on the starts that all methods with the same lead share. The cycle's own analyses
    are compared with none of them, and keep every time that is stored.
    """
    starts = {
        name: np.concatenate([[], *(to_seconds(p["init"]) for p in parts)]) for name, parts in found.items()
    }
    forecasts = {name: each.leads for name, each in task.methods.items() if each.source != "cycle"}
    for name, method in task.methods.items():
        shared = {
            lead: reduce(
                np.intersect1d, (starts[other] for other, leads in forecasts.items() if lead in leads)
            )
            if name in forecasts
            else starts[name]
            for lead in method.leads
        }
        for part in found[name]:
            size = max(1, _BATCH_VALUES * len(part) // part.size)
            for first in range(0, len(part), size):
                batch = part[first : first + size].compute()
                times = to_seconds(batch["init"])
                for lead in method.leads:
                    chosen = np.isin(times, shared[lead])
                    at_lead = (
                        batch.sel(lead=to_leads([lead + method.delay])[0]) if name in forecasts else batch
                    )
                    if chosen.any():
                        yield name, lead, times[chosen], _members(at_lead[chosen], method.whole)


def _members(stored: xr.DataArray, whole: bool) -> Array:
    """Return the members without the control or, as one member, the control or else the mean."""
    states = stored.to_numpy().reshape(len(stored), stored.sizes.get("member", 1), -1)
    has_control = states.shape[1] > 1 and stored["member"][0] == 0
    if whole:
        return states[:, int(has_control) :]
    return states[:, :1] if has_control else np.asarray(states.mean(axis=1, dtype=np.float64, keepdims=True))
