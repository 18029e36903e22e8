"""The short-range errors of 3D-Var on the training days, from which a spectral covariance is estimated."""

import numpy as np
import xarray as xr

from forerun.analysis.cycling import System
from forerun.analysis.static_schemes import ThreeDVar
from forerun.covariance.spectral import spectral
from forerun.steps.request import Product, Request
from forerun.steps.simulated import learned, observer
from forerun.store.blocks import Days
from forerun.store.layout import labelled, to_times
from forerun.study.tasks import StaticTask


def run(request: Request) -> Product:
    """Cycle several times, each with the covariance of the last pass's errors.

    The first pass takes the climate's anomalies, scaled to the first states' error.
    """
    task = request.task(StaticTask)
    model, interval = task.model.build(), task.interval
    space, times = model.space, Days(1 - task.training_days, 0).times(interval)
    climate, first = learned(request, space).climate, times.start // interval - 1
    truths = request.read("truth").states(space.variable, [times.start - interval, *times], space)
    observations = observer(request.read("observations"), task.observing.build(model), interval, times)
    errors = task.initial_error * (climate - climate.mean(axis=0))
    kept = times[task.burn_in // interval :]
    for _ in range(task.passes):
        scheme = ThreeDVar(
            spectral(space, errors, by_wavenumber=task.vertical == "by_wavenumber"), task.solving.solving()
        )
        system = System(model, scheme, interval, task.seed)
        cycles = system.run(system.start(first, truths[0], climate, 1, task.initial_error), observations, 0)
        errors = (np.array([cycle.background.estimate for cycle in cycles]) - truths[1:])[-len(kept) :]
    return Product(
        xr.Dataset(
            {space.variable: labelled(space, errors, {"time": to_times(kept)}, "background less truth")}
        )
    )
