"""Analyses that are compared on the cycled ensemble, and their forecasts."""

from forerun.steps.request import Product, Request
from forerun.steps.routes import rerun
from forerun.study.tasks import AnalysisTask


def run(request: Request) -> Product:
    """Analyse and forecast with each method."""
    return Product(rerun(request, request.task(AnalysisTask), request.days).dataset())
