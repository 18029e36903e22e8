"""Update a real ensemble."""

from forerun.formats.forecasts import in_fields
from forerun.real.updating import UpdateOptions, update
from forerun.steps.real import cut_off, inputs
from forerun.steps.request import Product, Request
from forerun.study.real import RealUpdateSettings


def run(request: Request) -> Product:
    """Update every calibrated start with what was observed up to the cut-off."""
    task, (forecasts, observations) = request.task(RealUpdateSettings), inputs(request, "calibrate")
    options = UpdateOptions(**task.model_dump(mode="json", exclude={"after"}))
    trained, after = request.read("train_update").open(), cut_off(task.after, forecasts)
    return Product(in_fields(update(forecasts, observations, trained=trained, after=after, options=options)))
