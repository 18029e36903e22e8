"""Learn a real ensemble's update."""

from forerun.real.training import train_update
from forerun.steps.real import cut_off, inputs, train_until
from forerun.steps.request import Product, Request
from forerun.study.real import SplitTask


def run(request: Request) -> Product:
    """Tune the update for the study's cut-off. The store holds the MOS too, and so serves ``--trained``."""
    task, (forecasts, observations) = request.task(SplitTask), inputs(request)
    mos = request.read("train_ensemble_mos").open().load().drop_attrs(deep=False)
    until, after = train_until(task, forecasts), cut_off(task.after, forecasts)
    return Product(train_update(forecasts, observations, mos, until=until, after=after))
