"""Apply MOS to a real ensemble."""

from forerun.formats.forecasts import in_fields
from forerun.real.calibration import calibrate
from forerun.steps.real import log_notes
from forerun.steps.request import Product, Request


def run(request: Request) -> Product:
    """Calibrate every start."""
    log_notes()
    forecasts, trained = (request.read(role).open() for role in ("ingest_forecasts", "train_ensemble_mos"))
    return Product(in_fields(calibrate(forecasts, trained)))
