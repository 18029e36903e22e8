"""The forecast model's errors when it starts from the truth."""

import numpy as np
import xarray as xr

from forerun.errors import happening
from forerun.steps.request import Product, Request
from forerun.store.blocks import Days
from forerun.store.layout import labelled, to_leads, to_times
from forerun.study.tasks import ModelErrorTask
from forerun.units import DAY, day_of


def run(request: Request) -> Product:
    """Forecast from the truth of each training cycle. Every forecast ends by day 0."""
    task = request.task(ModelErrorTask)
    model, truth = task.model.build(), request.read("truth")
    space = model.space
    times = Days(-task.training_days, 0).times(task.interval)
    starts = [time for time in times if -task.training_days * DAY <= time <= -task.leads[-1]]
    errors = np.stack([truth.states(space.variable, np.add(starts, lead), space) for lead in task.leads], 1)
    for index, state in enumerate(truth.states(space.variable, starts, space)):
        with happening(f"on day {day_of(starts[index])}"):
            errors[index] -= model.forecast(state[None], task.leads)[:, 0]
    coordinates = {"init": to_times(starts), "lead": to_leads(task.leads)}
    return Product(xr.Dataset({space.variable: labelled(space, errors, coordinates, "truth less forecast")}))
