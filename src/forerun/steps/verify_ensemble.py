"""Each real method's statistics against the observations. A group is ``METHOD/VARIABLE``."""

import xarray as xr

from forerun.real.verifying import verified_cases
from forerun.steps.real import cut_off, inputs, train_until
from forerun.steps.request import Product, Request
from forerun.study.real import METHODS, SplitTask


def run(request: Request) -> Product:
    """Score the starts that the training has not seen, at the leads after the newest observation."""
    task, (raw, observations) = request.task(SplitTask), inputs(request)
    methods = {method: request.read(step).open() for method, step in METHODS.items()}
    since, after = train_until(task, raw), cut_off(task.after, raw)
    cases = verified_cases(methods, observations, since=since, after=after)
    groups = {f"{subject.method}/{subject.variable}": statistics for subject, statistics in cases.items()}
    return Product(xr.Dataset(attrs={"groups": list(groups), "since": since, "after": after}), groups)
