"""Preemptive updates. A block holds those whose observations fall on its days."""

from forerun.steps.request import Product, Request
from forerun.steps.routes import preemptive
from forerun.study.tasks import UpdateTask


def run(request: Request) -> Product:
    """Update with each method."""
    return Product(preemptive(request, request.task(UpdateTask), request.days).dataset())
