"""Forecasts of every member."""

import numpy as np
import xarray as xr

from forerun.errors import happening
from forerun.steps.request import Product, Request
from forerun.store.layout import labelled, to_leads, to_times
from forerun.study.tasks import ForecastTask
from forerun.units import day_of


def run(request: Request) -> Product:
    """Forecast from the archived analyses of the block."""
    task = request.task(ForecastTask)
    model, cycle = task.model.build(), request.read("cycle")
    space, starts = model.space, request.days.times(task.every)
    members = cycle.on(request.days.first)["member"].to_numpy()
    members = members[members <= (task.members or len(members))]
    forecasts = np.empty((len(starts), len(task.leads), len(members), space.size), np.float32)
    for index, states in enumerate(cycle.states("analysis_members", starts, space)):
        with happening(f"in the forecast from day {day_of(starts[index])}"):
            forecasts[index] = model.forecast(states[: len(members)], task.leads)
    coordinates = {"init": to_times(starts), "lead": to_leads(task.leads), "member": members}
    return Product(xr.Dataset({space.variable: labelled(space, forecasts, coordinates, "forecast")}))
