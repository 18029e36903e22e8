"""The update without one site's reports, for every site at once: a data-denial experiment in closed form.

With S = H P Hᵀ + R and the weights w = S⁻¹ d, the increment is g P Hᵀ w. Without the reports b of one site it
is smaller by

    g P Hᵀ S⁻¹[:, b] (S⁻¹[b, b])⁻¹ w[b],

as follows from the inverse of a partitioned matrix. So one inverse serves all sites.
"""

from typing import NamedTuple

import numpy as np

from forerun.arrays import Array, Indices
from forerun.geometry import Geometry
from forerun.preemptive.blended.covariance import Pairs
from forerun.preemptive.blended.evidence import EnsembleSlice, Evidence
from forerun.preemptive.blended.update import BlendedUpdate


class Denial(NamedTuple):
    """The updated means at some targets.

    Attributes:
        sites: ``(site,)``: the numbers of the sites that reported.
        with_all: ``(lead, place)``.
        without: ``(site, lead, place)``: with all reports but that site's.
    """

    sites: Indices
    with_all: Array
    without: Array


def deny_each_site(
    update: BlendedUpdate, evidence: Evidence, targets: EnsembleSlice, geometry: Geometry
) -> Denial:
    """Return an update's means with and without each site. Its covariance does not travel with the wind."""
    seen = evidence.seen
    among = Pairs(seen, seen, geometry, update.past)
    across = Pairs(seen, targets, geometry, update.past, newest=evidence.newest)
    damping = update.damping_at(targets.hours - evidence.newest)
    sites = np.unique(seen.sites)

    increment = np.zeros(targets.mean.size)
    lost = np.zeros((len(sites), targets.mean.size))
    for weight, hyperparameters in update.terms:
        errors = evidence.network(hyperparameters, update.past).errors.variance
        inverse = np.linalg.inv(among.covariance(hyperparameters) + np.diag(errors))
        weights = inverse @ evidence.innovation
        lost_weights = np.empty((len(sites), len(weights)))
        for row, site in enumerate(sites):
            own = np.flatnonzero(seen.sites == site)
            lost_weights[row] = np.linalg.solve(inverse[np.ix_(own, own)], weights[own]) @ inverse[own]
        cross = across.covariance(hyperparameters)
        increment += weight * weights @ cross
        lost += weight * lost_weights @ cross

    with_all = targets.mean + damping * increment.reshape(targets.mean.shape)
    return Denial(sites, with_all, with_all - damping * lost.reshape(len(sites), *targets.mean.shape))
