"""Update one state with an ensemble's covariance: an analysis, or a preemptive forecast (Etherton 2007)."""

from collections.abc import Sequence

import numpy as np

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
) -> Array:
    """Return the control (or mean) of ``target`` plus its increment (eq. 10).

    Without a target, the prior itself is updated: an analysis (eq. 2). The arguments are those of
    ``RescaledCovariance.build``.
    """
    estimate = (target or prior).estimate
    if not len(observations):
        return estimate
    covariance = recipe.build(prior, observations.network, history, target=target, model_error=model_error)
    innovation = observations.innovation(prior.estimate)
    return np.asarray(estimate + kalman_increment(covariance, observations.network, innovation))
