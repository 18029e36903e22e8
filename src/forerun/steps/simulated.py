"""What the steps of a simulated study read alike."""

from collections.abc import Sequence

import numpy as np

from forerun.analysis.cycling import Observer
from forerun.covariance.sample import SampleCovariance
from forerun.io.archive import Archive
from forerun.io.layout import to_seconds
from forerun.models.base import Space
from forerun.observing.observations import Network, ObservationSet
from forerun.steps.request import Request
from forerun.study.covariances import Learned


def observer(archive: Archive, network: Network, interval: int, times: Sequence[int]) -> Observer:
    """Return what gives the observations of the cycles at ``times``."""
    values = dict(zip(times, archive.at("value", times), strict=True))
    return lambda cycle: ObservationSet(values[cycle * interval], network)


def model_error(
    request: Request, space: Space, lead: int, target: int | None = None
) -> SampleCovariance | None:
    """Return Q between two leads, if the job has model errors to read."""
    if not request.has("model_error"):
        return None
    errors = request.read("model_error").open()[space.variable]
    leads = list(to_seconds(errors["lead"]))
    samples = [
        errors.isel(lead=leads.index(each)).to_numpy().astype(np.float64).reshape(-1, space.size)
        for each in (lead, target or lead)
    ]
    return SampleCovariance(samples[0], len(samples[0]), samples[1])


def learned(request: Request, space: Space, interval: int | None = None) -> Learned:
    """Return the estimates among a job's inputs."""
    samples = {
        role: request.read(role).open()[space.variable].to_numpy().reshape(-1, space.size)
        for role in ("climatology", "static_covariance")
        if request.has(role)
    }
    return Learned(samples, model_error(request, space, interval) if interval else None)
