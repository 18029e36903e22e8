"""Update one state with an ensemble's covariance: an analysis, or a preemptive forecast (Etherton 2007)."""

from collections.abc import Sequence

import numpy as np

from forerun.analysis.filters import local_transforms, whitened
from forerun.analysis.kalman import kalman_increment
from forerun.arrays import Array
from forerun.covariance.base import Covariance
from forerun.covariance.ensemble import Ensemble
from forerun.covariance.rescaling import RescaledCovariance, Traces
from forerun.observing.observations import ObservationSet


def update_estimate(
    recipe: RescaledCovariance,
    prior: Ensemble,
    observations: ObservationSet,
    history: Sequence[Traces],
    *,
    target: Ensemble | None = None,
    model_error: Covariance | None = None,
    local: int | None = None,
) -> Array:
    """Return the control (or mean) of ``target`` plus its increment (eq. 10).

    Without a target, the prior itself is updated: an analysis (eq. 2). The arguments are those of
    ``RescaledCovariance.build``. With ``local``, γ F alone is solved for each place as in the LETKF, at every
    so many grid points. That needs no matrix over the observations.
    """
    estimate = (target or prior).estimate
    if not len(observations):
        return estimate
    if local:
        members = Ensemble((target or prior).members)
        factor = np.sqrt(recipe.scale(history) * members.divisor / prior.divisor)
        seen, innovation = whitened(prior, observations)
        seen = factor * (seen - seen.mean(axis=0))
        moved = local_transforms(members, seen, innovation, observations.network, recipe.taper, local)
        return np.asarray(estimate + factor * (moved.mean(axis=0) - members.estimate))
    covariance = recipe.build(prior, observations.network, history, target=target, model_error=model_error)
    innovation = observations.innovation(prior.estimate)
    return np.asarray(estimate + kalman_increment(covariance, observations.network, innovation))
