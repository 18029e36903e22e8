"""What the steps of a simulated study read alike."""

from collections.abc import Sequence

import numpy as np

from forerun.analysis.cycling import Observer
from forerun.arrays import Array
from forerun.models.base import Space
from forerun.observing.observations import Network, ObservationSet
from forerun.steps.request import Request
from forerun.store.archive import Archive
from forerun.store.layout import to_leads
from forerun.study.covariances import Learned


def observer(archive: Archive, network: Network, interval: int, times: Sequence[int]) -> Observer:
    """Return what gives the observations of the cycles at ``times``."""
    values = dict(zip(times, archive.at("value", times), strict=True))
    return lambda cycle: ObservationSet(values[cycle * interval], network)


def model_errors(request: Request, space: Space, lead: int) -> Array | None:
    """Return the forecast model's ``(sample, size)`` errors at a lead, if the job has them to read."""
    if not request.has("model_error"):
        return None
    errors = request.read("model_error").open()[space.variable].sel(lead=to_leads([lead]))
    return errors.to_numpy().astype(np.float64).reshape(-1, space.size)


def learned(request: Request, space: Space, interval: int | None = None) -> Learned:
    """Return the estimates among a job's inputs."""
    samples = {
        role: request.read(role).open()[space.variable].to_numpy().reshape(-1, space.size)
        for role in ("climatology", "static_covariance")
        if request.has(role)
    }
    if interval and (errors := model_errors(request, space, interval)) is not None:
        samples["model_error"] = errors
    return Learned(samples)
