"""One round of corrections, learned against the training days' analyses. It reads no truth."""

import numpy as np
import xarray as xr

from forerun.errors import happening
from forerun.mos.regression import fit_blend, fit_climatology, fit_regression
from forerun.steps.mos import estimates
from forerun.steps.request import Product, Request
from forerun.store.layout import labelled, to_leads, to_times
from forerun.study.tasks import TrainMosTask


def run(request: Request) -> Product:
    """Write a group for each method, with its coefficients and its errors on the training cases."""
    task = request.task(TrainMosTask)
    space, cycle, starts = task.model.build().space, request.read("cycle"), task.starts()
    name = "analysis" if task.reanalysis_delay is None else "reanalysis"
    valid = np.add.outer(starts, task.leads).ravel() + (task.reanalysis_delay or 0)
    targets = cycle.states(name, valid, space).reshape(len(starts), len(task.leads), space.size)
    cases, leads = {"init": to_times(starts)}, {"lead": to_leads(task.leads)}
    groups = {}
    for method, settings in task.methods.items():
        forecasts = estimates(request, task, task.sources[method], starts)
        with happening(f"for '{method}'"):
            if settings.kind == "regression":
                regression = fit_regression(forecasts, targets, lags=settings.lags)
            else:
                regression = (
                    fit_blend(forecasts, targets) if settings.kind == "blend" else fit_climatology(targets)
                )
        errors = regression.apply(forecasts) - targets
        groups[method] = xr.Dataset(
            {
                "intercept": labelled(space, regression.intercept, leads, "intercept", np.float64),
                "coefficients": (("lead", "lag", "predictor", "predictand"), regression.coefficients),
                "errors": labelled(space, errors, {**cases, **leads}, f"corrected forecast less {name}"),
            }
        )
    later = cycle.states(name, np.add(starts, task.reanalysis_delay or 0), space)
    differences = labelled(
        space, cycle.states("analysis", starts, space) - later, cases, f"analysis less {name}"
    )
    return Product(xr.Dataset({"differences": differences}), groups)
