"""Each method's statistics against the truth, a block at a time. A group is ``METHOD/VARIABLE``."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import reduce

import numpy as np
import xarray as xr

from forerun.io.archive import Archive
from forerun.io.blocks import Days, Series
from forerun.io.layout import labelled, to_leads, to_seconds, to_times
from forerun.models.base import Model
from forerun.steps.request import Product, Request
from forerun.study.tasks import Method, VerifyTask
from forerun.units import DAY, day_of
from forerun.verification.cases import case_statistics

Cases = Iterator[tuple[str, xr.Dataset]]


def run(request: Request) -> Product:
    """Score every case after the burn-in. Starts and leads count from the newest observation."""
    task = request.task(VerifyTask)
    model, truth, cycle = task.model.build(), request.read("truth"), request.read("cycle")
    archives = {method.source: request.read(method.source) for method in task.methods.values()}
    assert isinstance(cycle.source, Series)
    parts: dict[str, dict[int, list[xr.Dataset]]] = defaultdict(lambda: defaultdict(list))
    for days in cycle.source.blocks():
        found = (
            list(_analyses(task, model, truth, cycle.on(days.first))) if "ensemble_mean" in task.order else []
        )
        forecasts = {
            name: _read(archives[m.source], m, days, task.burn_in) for name, m in task.methods.items()
        }
        for name, statistics in (*found, *_forecasts(model, truth, forecasts)):
            parts[name][int(to_seconds(statistics["lead"])[0])].append(statistics)
    groups = {}
    for name in sorted(parts, key=task.order.index):
        by_lead = parts[name]
        joined = xr.concat(
            [xr.concat(by_lead[lead], "init") for lead in sorted(by_lead)], "lead", join="outer"
        )
        groups[f"{name}/{model.space.variable}"] = joined.fillna({"places": 0, "n": 0})
    return Product(xr.Dataset(attrs={"groups": list(groups)}), groups)


def _truth(model: Model, truth: Archive, starts: xr.DataArray, lead: int) -> xr.DataArray:
    space = model.space
    states = truth.states(space.variable, to_seconds(starts) + lead, space)
    return labelled(space, states, {"init": starts.to_numpy(), "lead": to_leads([lead])}, "truth")


def _analyses(task: VerifyTask, model: Model, truth: Archive, block: xr.Dataset) -> Cases:
    names = [name for name in ("analysis", "analysis_spread") if name in block]
    block = block[names].isel(time=to_seconds(block["time"]) > task.burn_in).rename(time="init")
    if block.sizes["init"]:
        analysis = block["analysis"].expand_dims(lead=to_leads([0]), member=1)
        name = "ensemble_mean"
        statistics = case_statistics({name: analysis}, _truth(model, truth, block["init"], 0))[name]
        statistics = statistics.drop_vars("crps")
        if "analysis_spread" in block:
            spread = (
                block["analysis_spread"].to_numpy().astype(np.float64).reshape(block.sizes["init"], 1, -1)
            )
            statistics["variance"] = (("init", "lead"), (spread**2).mean(axis=-1))
        yield name, statistics


def _read(archive: Archive, method: Method, days: Days, burn_in: int) -> xr.DataArray:
    """Return the forecasts whose newest observation falls on some days, relabelled to count from it."""
    assert isinstance(archive.source, Series)
    # An update is stored under the day of its observations, a plain forecast under that of its start.
    earlier = 0 if method.source == "preemptive_update" else day_of(method.delay)
    parts = []
    for block in archive.source.covering(days.first - earlier, days.last).blocks():
        stored = archive.on(block.first)[method.variable]
        newest, leads = to_seconds(stored["init"]) + method.delay, to_seconds(stored["lead"]) - method.delay
        stored = stored.assign_coords(init=to_times(newest), lead=to_leads(leads))
        inside = (newest > max(burn_in, (days.first - 1) * DAY)) & (newest <= days.last * DAY)
        parts.append(stored.isel(init=inside, lead=leads >= 0).load())
    forecasts = xr.concat(parts, "init")
    has_control = int(forecasts["member"][0]) == 0
    if method.whole:
        return forecasts.isel(member=slice(int(has_control and forecasts.sizes["member"] > 1), None))
    if has_control:
        return forecasts.isel(member=[0])
    return forecasts.astype(np.float64).mean("member", keepdims=True, skipna=False)


def _forecasts(model: Model, truth: Archive, forecasts: Mapping[str, xr.DataArray]) -> Cases:
    """Score, at each lead, the starts that all methods with that lead share."""
    for lead in sorted({int(lead) for each in forecasts.values() for lead in to_seconds(each["lead"])}):
        having = {name: each for name, each in forecasts.items() if lead in to_seconds(each["lead"])}
        starts = reduce(np.intersect1d, (each["init"].to_numpy() for each in having.values()))
        if len(starts):
            chosen = {name: each.sel(init=starts, lead=to_leads([lead])) for name, each in having.items()}
            yield from case_statistics(chosen, _truth(model, truth, xr.DataArray(starts), lead)).items()
