"""What a cycle does to its observations before the analysis: the background check and the bias correction."""

from dataclasses import dataclass

import numpy as np

from forerun.analysis.bias import Biases
from forerun.arrays import Array, Mask
from forerun.covariance.ensemble import Ensemble
from forerun.kernels.compiled import kernel
from forerun.observing.observations import Network, ObservationSet
from forerun.observing.quality import background_check

# Innovations are divided by their observations' errors, so that those of different units can be averaged.
DIAGNOSTICS = {
    "observations": "observations assimilated",
    "missing": "observations without a value",
    "rejected": "observations that failed the background check",
    "innovation_mean": "mean innovation, in observation errors",
    "innovation_variance": "mean squared innovation, in observation-error variances",
    "expected_variance": "the same as the background and observation errors predict it",
}


@dataclass(eq=False, slots=True)
class Screened:
    """A cycle's observations after the checks. Where biases are estimated, they have been taken out.

    Attributes:
        arrived: All of them.
        accepted: Those to assimilate.
        passed: Of those that were present, which passed the checks. None if there was no check.
        diagnostics: The ``DIAGNOSTICS``.
        biases: The analysed ones, if any are estimated.
    """

    arrived: ObservationSet
    accepted: ObservationSet
    passed: Mask | None
    diagnostics: dict[str, float]
    biases: Biases | None


def screen(
    background: Ensemble,
    arrived: ObservationSet,
    present: ObservationSet,
    variance: Array,
    threshold: float | None,
    biases: Biases | None,
    with_members: bool,
) -> Screened:
    """Check a cycle's observations against the background, and correct their biases.

    Args:
        background: The members.
        arrived: The observations as those see them.
        present: Those that have a value, and are not withheld.
        variance: The background's, at those that are present.
        threshold: Of the user's background check, in standard deviations.
        biases: Those of the last cycle, if any are estimated.
        with_members: Whether the members can carry the state's sensitivity to those.
    """
    network = present.network
    error = network.errors.variance
    innovation = present.innovation(background.estimate)
    if biases is None:
        passed = _passing(network, innovation, variance, threshold)
    else:
        biases, passed = _analysed_biases(
            biases, background, network, innovation, variance, threshold, with_members
        )
        innovation = innovation - biases.of_reports(biases.estimate, network)
        arrived = biases.corrected(arrived)
        present = biases.corrected(present)
    accepted = present
    if passed is not None:
        accepted = present.select(passed)
        innovation = innovation[passed]
        variance = variance[passed]
        error = error[passed]

    withheld = arrived.network.labels.get("withheld")
    offered = len(arrived.values) - (0 if withheld is None else int(withheld.sum()))
    mean, mean_square, expected = _innovation_means(innovation, variance, error)
    diagnostics = {
        "observations": len(innovation),
        "rejected": len(present.values) - len(innovation),
        "missing": offered - len(present.values),
        "innovation_mean": mean,
        "innovation_variance": mean_square,
        "expected_variance": expected,
    }
    return Screened(arrived, accepted, passed, diagnostics, biases)


def _passing(network: Network, innovation: Array, variance: Array, threshold: float | None) -> Mask | None:
    """Return which observations pass the user's check and, if they are real, that for gross errors."""
    scale = network.labels.get("scale")
    if threshold is None and scale is None:
        return None
    expected = variance + network.errors.variance
    passed = background_check(innovation, expected, threshold or np.inf)
    if scale is not None:
        passed &= background_check(innovation, expected + scale**2)
    return passed


def _analysed_biases(
    biases: Biases,
    background: Ensemble,
    network: Network,
    innovation: Array,
    variance: Array,
    threshold: float | None,
    with_members: bool,
) -> tuple[Biases, Mask]:
    """Return the biases after a cycle's reports, and which of those passed the check."""
    # The members give the correlations in H P Hᵀ. What a static covariance adds is taken as uncorrelated.
    seen = np.zeros((0, len(network)))
    if with_members:
        seen = network.differences(background.perturbations) / background.divisor**0.5
    uncorrelated = network.errors.variance + np.maximum(variance - (seen**2).sum(axis=0), 0)

    prior = biases.expecting(network, innovation, members=len(seen))
    innovation = innovation - prior.of_reports(prior.estimate, network)
    passed = _passing(network, innovation, variance + prior.of_reports(prior.variance, network), threshold)
    passed = np.ones(len(network), bool) if passed is None else passed
    return prior.analysed(network, innovation, passed, seen, uncorrelated), passed


@kernel
def _innovation_means(innovation: Array, variance: Array, error: Array) -> tuple[float, float, float]:
    """Return the means of d/σ, d²/σ² and 1 + H P Hᵀ/σ², which are NaN without observations."""
    first = second = expected = 0.0
    for j in range(len(error)):
        first += innovation[j] / np.sqrt(error[j])
        second += innovation[j] * innovation[j] / error[j]
        expected += 1 + variance[j] / error[j]
    return first / len(error), second / len(error), expected / len(error)
