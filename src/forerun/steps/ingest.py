"""Copy a user's forecasts or observations into a store."""

from forerun.formats.forecasts import in_fields, read_forecasts
from forerun.formats.observations import observations_dataset, read_observations
from forerun.formats.table_options import TableOptions
from forerun.real.blocks import changed
from forerun.steps.real import log_notes
from forerun.steps.request import Product, Request
from forerun.study.real import IngestTask


def run(request: Request) -> Product:
    """Read the files as the commands do."""
    log_notes()
    task = request.task(IngestTask)
    if task.table is not None:
        table = read_observations(task.paths[0], TableOptions(**task.table.model_dump()))
        return Product(observations_dataset(table))
    return Product(in_fields(changed(read_forecasts(task.paths, variables=task.variables), {}, "Copying")))
