"""A scheme of one's own: the deterministic EnKF of Sakov and Oke (2008)."""

from typing import Literal

import forerun


class Denkf(forerun.EnsembleFilter):
    """The mean gets the Kalman gain, and the perturbations half of it."""

    def update(self, prior, observations, context):
        network = observations.network
        covariance = forerun.SampleCovariance(prior.perturbations, prior.divisor)
        innovations = observations.innovation(prior.estimate) - network.operator(prior.perturbations) / 2
        return prior.states + forerun.kalman_increment(covariance, network, innovations)


@forerun.register
class DenkfSettings(forerun.FilterSettings):
    """`cycle: {scheme: denkf}`, with the members, inflation and relaxation of the built-in filters."""

    scheme: Literal["denkf"]

    def build(self, model, interval, learned):
        return Denkf(**self.options())
