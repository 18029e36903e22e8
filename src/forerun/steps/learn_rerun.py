"""MOS for the forecasts from new analyses, from the training days. Each method is a group."""

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.errors import happening
from forerun.mos.zonal import fit_zonal
from forerun.steps.learned import pack_zonal
from forerun.steps.request import Product, Request
from forerun.steps.routes import rerun
from forerun.store.blocks import Series
from forerun.study.tasks import LearnRerunTask
from forerun.units import DAY


def run(request: Request) -> Product:
    """Analyse and forecast as the scored days will, and fit to the truth. Every forecast ends by day 0."""
    task, cycle = request.task(LearnRerunTask), request.job.inputs["cycle"]
    assert isinstance(cycle, Series)
    space, leads = task.model.build().space, task.analysis.leads
    forecasts: dict[str, list[Array]] = {name: [] for name in task.analysis.methods}
    starts = []
    for days in cycle.blocks():
        route = rerun(request, task, days, since=-task.training_days * DAY)
        for case in route.cases:
            if task.burn_in - task.training_days * DAY < case.time <= -leads[-1]:
                starts.append(case.time)
                for name, method in route.methods.items():
                    with happening(f"for '{name}'"):
                        forecasts[name].append(method(case)[:, 0])
    valid = np.add.outer(starts, leads).ravel()
    truth = request.read("truth").states(space.variable, valid, space).reshape(len(starts), len(leads), -1)
    fitted = {
        name: fit_zonal(np.array(each), truth - each, space.shape[-1]) for name, each in forecasts.items()
    }
    return Product(xr.Dataset(), {name: pack_zonal(each) for name, each in fitted.items()})
