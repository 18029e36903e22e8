"""MOS and the learned update, from the training days' forecasts. Each method is a group."""

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.errors import happening
from forerun.geometry import Torus
from forerun.mos.zonal import fit_zonal
from forerun.observing.networks import observed_elements
from forerun.preemptive.learned import LearnedUpdate
from forerun.preemptive.learning import Archive, learn_update
from forerun.real.trained import pack_update
from forerun.steps.learned import has_wind, model_wind, pack_zonal
from forerun.steps.request import Product, Request
from forerun.study.tasks import LearnUpdateTask
from forerun.units import HOUR

_MOST_VALUES = 2**27
_BATCH = 20


def run(request: Request) -> Product:
    """Learn against the truth. Every forecast that is read ends by day 0."""
    task = request.task(LearnUpdateTask)
    space, first = task.model.build().space, task.leads.index(task.after)
    stored, leads = request.read("ensemble_forecast"), task.leads[first:]
    starts = task.starts(leads[-1])
    shape = stored.states(space.variable, starts[:1], space)[0, first:, int(task.has_control) :].shape
    starts = starts[:: -(-len(starts) * int(np.prod(shape)) // _MOST_VALUES)]
    members = np.empty((len(starts), *shape), np.float32)
    for row in range(0, len(starts), _BATCH):
        batch = stored.states(space.variable, starts[row : row + _BATCH], space)
        members[row : row + _BATCH] = batch[:, first:, int(task.has_control) :]
    mean = members.mean(axis=2, dtype=np.float64)
    valid = np.add.outer(starts, leads).ravel()
    truth = request.read("truth").states(space.variable, valid, space).reshape(mean.shape)
    values = request.read("observations").at("value", np.add(starts, task.after))
    groups, shifted = {}, np.zeros_like(mean)
    for name, method in task.methods.items():
        with happening(f"for '{name}'"):
            parts, shift = [], np.zeros_like(mean)
            if method.mos:
                regression = fit_zonal(mean, truth, space.shape[-1])
                shift = np.array([regression.correction(each) for each in mean])
                parts.append(pack_zonal(regression))
            if method.terms:
                members += (shift - shifted)[:, :, None]
                shifted = shift
                update = _learn(task, members, values, truth, np.divide(leads, HOUR), method.terms)
                parts.append(pack_update(xr.DataArray(name=space.variable), update))
        groups[name] = xr.merge(parts)
    return Product(xr.Dataset(), groups)


def _learn(
    task: LearnUpdateTask, members: Array, values: Array, truth: Array, hours: Array, terms: int
) -> LearnedUpdate:
    model = task.model.build()
    space, network = model.space, task.observing.build(model)
    assert space.points is not None
    assert space.geometry is not None
    observed = np.full(truth.shape, np.nan)
    observed[:, 0, observed_elements(network)] = values
    archive = Archive(
        members,
        observed,
        hours,
        space.points,
        space.geometry,
        truth,
        float(network.errors.variance.mean()),
        at_sites=False,
        wind=(lambda start: model_wind(model, members[start].mean(axis=1), hours))
        if has_wind(model)
        else None,
    )
    # On a closed domain, a taper that is wider than half of it would meet itself.
    geometry = space.geometry
    sides = [getattr(geometry, "length", np.inf), geometry.width if isinstance(geometry, Torus) else np.inf]
    return learn_update(archive, after=hours[0], terms=terms, reach=min(sides) / 2)
