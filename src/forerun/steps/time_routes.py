"""The time from the observations to a forecast: the one store that is not reproducible."""

from time import process_time

import numpy as np
import xarray as xr

from forerun.steps.request import Product, Request
from forerun.steps.routes import Route, preemptive, rerun
from forerun.store.blocks import Days
from forerun.store.layout import to_times
from forerun.study.tasks import TimingTask

REPEATS = 3


def run(request: Request) -> Product:
    """Time every method on the first days, with the ensemble in memory and the kernels compiled."""
    task = request.task(TimingTask)
    days = Days(*task.days)
    routes = [rerun(request, task.analysis, days)] if task.analysis else []
    routes += [preemptive(request, task.update, days)] if task.update else []
    return Product(xr.Dataset(), {name: _time(route, name) for route in routes for name in route.methods})


def _time(route: Route, name: str) -> xr.Dataset:
    seconds = np.empty((len(route.cases), REPEATS))
    for index, case in enumerate(route.cases):
        for repeat in range(REPEATS):
            start = process_time()
            route.methods[name](case)
            seconds[index, repeat] = process_time() - start
    return xr.Dataset(
        {
            "seconds": (
                "time",
                seconds.min(axis=1),
                {"units": "s", "long_name": "processor time to a forecast"},
            )
        },
        {"time": to_times(case.time for case in route.cases)},
        {"variable": route.space.variable, "lead_hours": (route.leads[-1] - route.delay) / 3600},
    )
