"""A few corrections in detail (Pu et al. 1997, section 4)."""

from itertools import islice

import numpy as np
import xarray as xr

from forerun.analysis.variational import require_adjoint
from forerun.models.base import TangentModel
from forerun.models.norms import energy_norm
from forerun.sensitivity.gradient import Sensitivity
from forerun.steps.request import Product, Request
from forerun.store.layout import labelled, to_leads, to_times
from forerun.study.tasks import ExamplesTask
from forerun.units import DAY


def run(request: Request) -> Product:
    """Store the cost at every step, and the forecasts after none, one and all of the steps."""
    task = request.task(ExamplesTask)
    model, settings, cycle = require_adjoint(task.model.build()), task.examples, request.read("cycle")
    space, starts = model.space, [day * DAY // task.interval * task.interval for day in settings.days]
    kept = sorted({0, 1, settings.steps})
    costs, forecasts, linear = [], [], []
    for leads in settings.corrections.values():
        sensitivity = Sensitivity(model, leads, energy_norm(model))
        for start in starts:
            states = cycle.states("analysis", np.add([0, *leads], start), space)
            path = np.array([states[0], *islice(sensitivity.descend(states[0], states[1:]), settings.steps)])
            costs.append([sensitivity.cost(sensitivity.errors(each, states[1:])) for each in path])
            forecasts.append(model.forecast(path[kept], settings.leads).swapaxes(0, 1))
            if isinstance(model, TangentModel):
                linear.append(model.tangent(path[:1], (path[1] - path[0])[None, None], settings.leads))
    cases = {"correction": list(settings.corrections), "init": to_times(starts)}
    lead = {"lead": to_leads(settings.leads)}
    dataset = xr.Dataset(
        {"forecast": labelled(space, forecasts, {**cases, "steps": kept, **lead}, "forecast")}
    )
    dataset["cost"] = (
        ("correction", "init", "step"),
        np.reshape(costs, (-1, len(starts), settings.steps + 1)),
    )
    if linear:
        dataset["tangent"] = labelled(
            space, linear, {**cases, **lead}, "first step's correction, evolved linearly"
        )
    return Product(dataset)
