"""The increment of a single observation, which shows a scheme's covariances."""

import numpy as np

from forerun.analysis.cycling import Observer, Restart, System
from forerun.arrays import Array
from forerun.covariance.ensemble import Ensemble
from forerun.observing.observations import Network, ObservationSet


def single_observation_increment(
    system: System, restart: Restart, observer: Observer, network: Network
) -> Array:
    """Return the increment per unit of innovation, if the next cycle had only ``network``'s observation.

    It is the difference of two analyses, so that a stochastic scheme's noise cancels.
    """
    cycle = restart.cycle + 1
    background = Ensemble(system.forecast(restart, [system.interval])[0], system.scheme.has_control)
    error = np.sqrt(network.errors.variance)

    def analyse(innovation: Array) -> Array:
        single = ObservationSet(network.operator(background.estimate) + innovation, network)
        return next(
            system.run(restart, lambda n: single if n == cycle else observer(n), cycle)
        ).analysis.estimate

    return np.asarray((analyse(error) - analyse(-error)) / (2 * error))
