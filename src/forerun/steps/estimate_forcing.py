"""The constant that stands for the truth's unresolved scales in the forecast model."""

import numpy as np
import xarray as xr

from forerun.models.climate import sample_climate
from forerun.models.lorenz96 import TwoScaleLorenz96
from forerun.steps.request import Product, Request
from forerun.streams import stream
from forerun.study.tasks import ClimatologyTask


def run(request: Request) -> Product:
    """Average the forcing of the slow variables over a run that is independent of the nature run."""
    task = request.task(ClimatologyTask)
    model = task.model.build()
    assert isinstance(model, TwoScaleLorenz96)
    states = sample_climate(model, task.spin_up, task.spacing, task.samples, stream(task.seed, "forcing"))
    attributes = {"long_name": "mean forcing of the slow variables", "units": "1"}
    return Product(xr.Dataset({"forcing": ((), np.float64(model.mean_forcing(states)), attributes)}))
