"""The time that a day of the iterated cycle takes, beside the plain cycle's. It is not reproducible."""

from dataclasses import replace
from time import process_time

import numpy as np
import xarray as xr

from forerun.steps.cycle import prepare
from forerun.steps.request import Product, Request
from forerun.store.layout import to_times
from forerun.study.tasks import SystemTask
from forerun.units import DAY, day_of


def run(request: Request) -> Product:
    """Take turns a day at a time. The first days compile and factorize, and do not count."""
    task = request.task(SystemTask)
    system, restart, observer = prepare(request, task)
    systems = {"control": replace(system, revision=None), "iterated": system}
    restarts, seconds = dict.fromkeys(systems, restart), {name: list[float]() for name in systems}
    days = np.arange(1, request.days.last + 1)
    for day in days:
        for name, each in systems.items():
            start = process_time()
            for cycle in each.run(restarts[name], observer, int(day) * DAY // task.interval):
                restarts[name] = cycle.restart
            seconds[name].append(process_time() - start)
    counted = days > day_of(system.history * task.interval) + 1
    attributes = {"variable": system.model.space.variable, "lead_hours": 0}
    groups = {
        name: xr.Dataset(
            {
                "seconds": (
                    "time",
                    np.array(each)[counted],
                    {"units": "s", "long_name": "processor time for a day"},
                )
            },
            {"time": to_times(days[counted] * DAY)},
            attributes,
        )
        for name, each in seconds.items()
    }
    return Product(xr.Dataset(), groups)
