"""States of a free run."""

import numpy as np
import xarray as xr

from forerun.models.climate import sample_climate
from forerun.steps.request import Product, Request
from forerun.store.layout import labelled
from forerun.streams import stream
from forerun.study.tasks import ClimatologyTask


def run(request: Request) -> Product:
    """Run the model from a start of its own, so that nothing of the truth is in it."""
    task = request.task(ClimatologyTask)
    model = task.model.build()
    states = sample_climate(model, task.spin_up, task.spacing, task.samples, stream(task.seed, "climatology"))
    space, samples = model.resolved_space, {"sample": np.arange(task.samples)}
    climate = labelled(space, model.resolved(states), samples, "state of a free run")
    return Product(xr.Dataset({space.variable: climate}))
