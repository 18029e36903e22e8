"""Learn a real ensemble's MOS."""

from forerun.real.training import train_mos
from forerun.steps.real import inputs, train_until
from forerun.steps.request import Product, Request
from forerun.study.real import SplitTask


def run(request: Request) -> Product:
    """Train on what was observed until the split."""
    forecasts, observations = inputs(request)
    return Product(train_mos(forecasts, observations, until=train_until(request.task(SplitTask), forecasts)))
