"""Forecasts after each trained correction."""

from forerun.steps.mos import corrected, forecast_dataset
from forerun.steps.request import Product, Request
from forerun.study.tasks import ApplyMosTask


def run(request: Request) -> Product:
    """Correct the block's forecasts."""
    task = request.task(ApplyMosTask)
    starts = request.days.times(task.every)
    forecasts = {name: corrected(request, task, name, use, starts) for name, use in task.corrections.items()}
    return Product(forecast_dataset(task.model.build().space, forecasts, starts, task.leads))
