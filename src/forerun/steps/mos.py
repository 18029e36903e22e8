"""What the steps of MOS and forecast 4D-Var read and write alike."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.models.base import Space
from forerun.mos.regression import Regression
from forerun.steps.request import Request
from forerun.store.layout import labelled, to_leads, to_times
from forerun.study.tasks import Applied, Method, MosTask


def estimates(request: Request, task: MosTask, method: Method, starts: Sequence[int]) -> Array:
    """Return ``(case, lead, size)``: the control, or else the mean, of some stored forecasts."""
    space, archive = task.model.build().space, request.read(method.source)
    if not len(starts):
        return np.empty((0, len(task.leads), space.size))
    states = archive.states(method.variable, starts, space)
    return np.ascontiguousarray(states[:, :, 0] if archive.open()["member"][0] == 0 else states.mean(axis=2))


def corrected(request: Request, task: MosTask, name: str, use: Applied, starts: Sequence[int]) -> Array:
    """Return ``(case, lead, size)`` forecasts after a trained correction."""
    trained = request.read(use.trained).open(name)
    intercept = trained["intercept"].to_numpy().reshape(len(task.leads), -1)
    return Regression(intercept, trained["coefficients"].to_numpy()).apply(
        estimates(request, task, use.to, starts)
    )


def forecast_dataset(
    space: Space, forecasts: Mapping[str, Array], starts: Sequence[int], leads: list[int]
) -> xr.Dataset:
    """Return ``(case, lead, size)`` forecasts, each as a variable of its method's name."""
    coordinates = {"init": to_times(starts), "lead": to_leads(leads), "member": [0]}
    return xr.Dataset(
        {
            name: labelled(space, states, coordinates, f"forecast by {name}")
            for name, states in forecasts.items()
        }
    )
