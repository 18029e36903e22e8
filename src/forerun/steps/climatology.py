"""States of a free run."""

import numpy as np
import xarray as xr

from forerun.errors import happening
from forerun.io.layout import labelled
from forerun.models.climate import free_run, spin_up
from forerun.steps.request import Product, Request
from forerun.streams import stream
from forerun.study.tasks import ClimatologyTask


def run(request: Request) -> Product:
    """Run the model from a start of its own, so that nothing of the truth is in it."""
    task = request.task(ClimatologyTask)
    model, settings = task.model.build(), task.climatology
    with happening("in the free run before day 1"):
        state = spin_up(model, task.spin_up, stream(task.seed, "climatology"))
        states = [model.resolved(each) for each in free_run(model, state, settings.spacing, settings.samples)]
    space = model.resolved_space
    climate = labelled(space, states, {"sample": np.arange(settings.samples)}, "state of a free run")
    return Product(xr.Dataset({space.variable: climate}))
