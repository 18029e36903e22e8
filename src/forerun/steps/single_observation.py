"""The increments that single observations would give, which show a scheme's covariances."""

from collections import deque
from dataclasses import replace

import numpy as np
import xarray as xr

from forerun.analysis.cycling import single_observation_increment
from forerun.steps.cycle import prepare
from forerun.steps.request import Product, Request
from forerun.store.layout import labelled, to_times
from forerun.study.tasks import IncrementTask
from forerun.units import DAY


def run(request: Request) -> Product:
    """Cycle from the block's start to the day's last analysis, and there assimilate one observation."""
    task = request.task(IncrementTask)
    settings = task.single_observation
    system, restart, observer = prepare(request, task)
    model, cycle = system.model, settings.day * DAY // task.interval
    for outcome in deque(system.run(restart, observer, cycle - 1), maxlen=1):
        restart = outcome.restart
    network = settings.network(model)
    increment = single_observation_increment(
        replace(system, background_check=None), restart, observer, network
    )
    time = {"time": to_times([cycle * task.interval])}
    dataset = xr.Dataset()
    for name in dict.fromkeys((settings.observed(model), *settings.show)):
        field = model.field(name)
        values = labelled(
            field.space, field.apply(settings.innovation * increment), time, f"increment of {name}"
        )
        dataset[name] = values.sel(level=settings.level) if "level" in values.dims else values
    return Product(
        dataset.assign_attrs(place=np.ravel(network.points if network.points is not None else []).tolist())
    )
