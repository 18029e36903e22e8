"""Observations of the truth."""

import numpy as np
import xarray as xr

from forerun.observing.operators import Derived
from forerun.steps.request import Product, Request
from forerun.store.layout import to_times
from forerun.streams import stream
from forerun.study.tasks import ObservationTask


def run(request: Request) -> Product:
    """Observe at every cycle of the block."""
    task = request.task(ObservationTask)
    model = task.model.build()
    space, network = model.resolved_space, task.observing.build(model)
    times = request.days.times(task.interval)
    truths = request.read("truth").states(space.variable, times, space)
    values = [
        network.observe(truth, stream(task.seed, "observations", time // task.interval)).values
        for time, truth in zip(times, truths, strict=True)
    ]
    observed = network.operator.field.space if isinstance(network.operator, Derived) else space
    units = {key: observed.attributes[key] for key in ("units", "long_name") if key in observed.attributes}
    dataset = xr.Dataset(
        {
            "value": (
                ("time", "observation"),
                np.reshape(values, (len(times), len(network))) + task.observing.biases(network),
                units,
            ),
            "error": ("observation", np.sqrt(network.errors.variance), units),
        },
        {"time": to_times(times), "station": ("observation", network.stations())},
    )
    if network.points is not None and space.geometry is not None:
        unit = {"units": "m" if space.geometry.unit == "m" else "1"}
        for name, places in zip("xyz", network.points.T, strict=False):
            dataset.coords[name] = ("observation", places, unit)
    if isinstance(network.operator, Derived):
        positions = np.unravel_index(network.operator.interpolation.indices[:, 0], observed.shape)
        for name, position in list(zip(observed.axes, positions, strict=True))[:-2]:
            dataset.coords[name] = ("observation", observed.axes[name][position])
    return Product(dataset)
