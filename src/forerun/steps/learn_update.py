"""MOS and the learned update, from the training days' forecasts. Each method is a group."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.errors import happening
from forerun.geometry import Torus
from forerun.mos.zonal import ZonalRegression, fit_zonal
from forerun.observing.networks import observed_elements
from forerun.observing.observations import ObservationSet
from forerun.preemptive.learned import LearnedUpdate
from forerun.preemptive.learning import Archive, learn_update
from forerun.steps.learned import LearnedRoute
from forerun.steps.request import Product, Request
from forerun.study.tasks import LearnUpdateTask
from forerun.units import HOUR

_MOST_VALUES = 2**27
_BATCH = 20


def run(request: Request) -> Product:
    """Learn against the truth. Every forecast that is read ends by day 0."""
    task = request.task(LearnUpdateTask)
    model, first = task.model.build(), task.leads.index(task.after)
    space = model.space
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
    network = task.observing.build(model)
    values = request.read("observations").at("value", np.add(starts, task.after))
    observations = [ObservationSet(each, network) for each in values]
    groups, shifted = {}, np.zeros_like(mean)
    for name, method in task.methods.items():
        with happening(f"for '{name}'"):
            route, shift = LearnedRoute(model, np.divide(leads, HOUR)), np.zeros_like(mean)
            if method.mos:
                first_mos = fit_zonal(mean, truth - mean, space.shape[-1])
                route, shift = replace(route, first=first_mos), np.array([*map(first_mos.correction, mean)])
            if method.terms:
                members += (shift - shifted)[:, :, None]
                shifted = shift
                route = replace(route, update=_learn(route, members, observations, truth, method.terms))
            if method.mos and method.terms:
                route = replace(route, errors=(truth - mean - shift)[:, 0])
                route = replace(route, second=_second_mos(route, members, observations, truth))
        groups[name] = route.pack()
    return Product(xr.Dataset(), groups)


def _second_mos(
    route: LearnedRoute, members: Array, observations: Sequence[ObservationSet], truth: Array
) -> ZonalRegression:
    predictors, errors = [], []
    for forecast, arrived, wanted in zip(members, observations, truth, strict=True):
        if len(present := arrived.present()):
            updated = route.updated(forecast, present)
            predictors.append(route.predictors(forecast, present, updated))
            errors.append(wanted[1:] - updated)
    return fit_zonal(np.array(predictors), np.array(errors), route.model.space.shape[-1])


def _learn(
    route: LearnedRoute, members: Array, observations: Sequence[ObservationSet], truth: Array, terms: int
) -> LearnedUpdate:
    space, network, hours = route.model.space, observations[0].network, route.hours
    assert space.points is not None
    assert space.geometry is not None
    observed = np.full(truth.shape, np.nan)
    observed[:, 0, observed_elements(network)] = [each.values for each in observations]
    archive = Archive(
        members,
        observed,
        hours,
        space.points,
        space.geometry,
        truth,
        float(network.errors.variance.mean()),
        at_sites=False,
        wind=(lambda start: route.wind(members[start])) if route.has_wind else None,
    )
    # On a closed domain, a taper that is wider than half of it would meet itself.
    geometry = space.geometry
    sides = [getattr(geometry, "length", np.inf), geometry.width if isinstance(geometry, Torus) else np.inf]
    return learn_update(archive, after=hours[0], terms=terms, reach=min(sides) / 2)
