"""The truth."""

import xarray as xr

from forerun.errors import happening
from forerun.models.climate import spin_up
from forerun.steps.request import Product, Request
from forerun.store.layout import labelled, to_times
from forerun.streams import stream
from forerun.study.tasks import NatureTask
from forerun.units import DAY, day_of


def run(request: Request) -> Product:
    """Continue from the previous block. The first block is the end of the spin-up and the days after it."""
    task = request.task(NatureTask)
    model = task.model.build()
    space = model.resolved_space
    start = -task.training_days * DAY // task.every * task.every
    times = [time for time in request.days.times(task.every) if time >= start]
    if request.has("previous"):
        state = request.read("previous").open("restart")["state"].to_numpy()
    else:
        with happening(f"in the spin-up before day {day_of(start) + 1}"):
            state = spin_up(model, task.spin_up, stream(task.seed, "nature"))
    states = []
    for time in times:
        if time > start:
            with happening(f"on day {day_of(time)}"):
                state = model.forecast(state[None], [task.every])[0, 0]
        states.append(model.resolved(state))
    truth = labelled(space, states, {"time": to_times(times)}, "truth")
    return Product(
        xr.Dataset({space.variable: truth}), {"restart": xr.Dataset({"state": ("element", state)})}
    )
