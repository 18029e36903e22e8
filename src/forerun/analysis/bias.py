"""Bias correction: each instrument's bias is estimated from the innovations, beside the state.

A report is y = h(x) + A β + ε, in which A picks its instrument's bias and is zero for an anchor. The biases
are analysed first, and the scheme then takes y − A β. That gives the mean of the joint analysis if the errors
of the background and of the biases are independent (Dee 2005, "Bias and data assimilation"):

    d = y − h(x_b) − A β_b
    S = H P Hᵀ + R
    Λ_a = Λ_b + Aᵀ S⁻¹ A
    β_a = β_b + Λ_a⁻¹ Aᵀ S⁻¹ d

Λ is the biases' precision. It is zero for a new instrument, so that even a large bias is taken out at once.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from forerun.arrays import Array, Indices, Mask
from forerun.observing.observations import Network, ObservationSet

MEMORY_CYCLES = 200
"""What is known of a bias fades over so many cycles, so that the estimate follows a drift."""
# While an instrument is young, its memory is only this share of its age. Its first estimates come from poor
# backgrounds, which have also taken up part of their error, and must not weigh for long.
_SHARE_OF_AGE = 0.25
# An instrument whose reports mostly fail the background check in so many of its cycles in a row has jumped.
_CYCLES_TO_JUMP = 3
_ARRAYS = ("estimate", "precision", "age", "failures")


@dataclass(frozen=True, eq=False)
class Biases:
    """What is known of the biases. Each array has an entry for each instrument that has reported so far.

    Attributes:
        names: The instruments, sorted.
        estimate: β.
        precision: The inverse of the variance of its error. Zero if nothing is known.
        age: The number of cycles in which the instrument has been assimilated since nothing was known.
        failures: The number of its last cycles in which most of its reports were rejected.
    """

    names: list[str]
    estimate: Array
    precision: Array
    age: Array
    failures: Array

    @classmethod
    def of(cls, memory: Mapping[str, Array]) -> "Biases":
        """Return the biases in a restart's memory, which may be none."""
        if "bias_names" not in memory:
            return cls([], *np.zeros((len(_ARRAYS), 0)))
        names = json.loads(memory["bias_names"].astype(np.uint8).tobytes())
        return cls(names, *(memory[f"bias_{name}"] for name in _ARRAYS))

    def to_memory(self) -> dict[str, Array]:
        """Return the entries of a restart's memory. It holds only numbers, so the names are their bytes."""
        if not self.names:
            return {}
        names = np.frombuffer(json.dumps(self.names).encode(), np.uint8).astype(np.float64)
        return {"bias_names": names, **{f"bias_{name}": getattr(self, name) for name in _ARRAYS}}

    @property
    def variance(self) -> Array:
        """That of each estimate's error, or NaN where nothing is known."""
        return 1 / np.where(self.precision > 0, self.precision, np.nan)

    def numbers(self, network: Network) -> Indices:
        """Return each report's instrument among the ``names``, or −1 for an anchor or an unknown one."""
        number_of = {name: number for number, name in enumerate(self.names)}
        distinct, which = np.unique(network.labels["instrument"], return_inverse=True)
        numbers = np.array([number_of.get(name, -1) for name in distinct], int)[which]
        return np.where(network.labels["biased"], numbers, -1)

    def of_reports(self, values: Array, network: Network) -> Array:
        """Return A v: each report's instrument's value, and 0 for an anchor."""
        return np.append(values, 0.0)[self.numbers(network)]

    def corrected(self, observations: ObservationSet) -> ObservationSet:
        """Return y − A β."""
        network = observations.network
        return ObservationSet(observations.values - self.of_reports(self.estimate, network), network)

    def expecting(self, network: Network, innovation: Array) -> "Biases":
        """Return the biases before a cycle's analysis, given its reports and their y − h(x_b).

        What is known has faded by a cycle. An instrument that is new, or has jumped, starts from the median
        of its innovations. So the background check judges its reports by each other, whatever its bias.
        """
        reporting = network.labels["instrument"][network.labels["biased"]]
        names = sorted({*self.names, *map(str, np.unique(reporting))})
        arrays = np.zeros((len(_ARRAYS), len(names)))
        arrays[:, np.searchsorted(names, self.names)] = [getattr(self, name) for name in _ARRAYS]
        prior = Biases(names, *arrays)
        numbers = prior.numbers(network)
        reports = np.isin(np.arange(len(names)), numbers)

        has_jumped = reports & (prior.failures >= _CYCLES_TO_JUMP)
        age = np.where(has_jumped, 0, prior.age)
        memory = np.where(reports, np.minimum(1 + _SHARE_OF_AGE * age, MEMORY_CYCLES), MEMORY_CYCLES)
        precision = prior.precision * (1 - 1 / memory)
        estimate = prior.estimate.copy()
        for number in np.flatnonzero(reports & (age == 0)):
            estimate[number] = np.quantile(innovation[numbers == number], 0.5, method="nearest")
        return Biases(names, estimate, precision, age, np.where(has_jumped, 0, prior.failures))

    def analysed(
        self, network: Network, innovation: Array, passed: Mask, root: Array, variance: Array
    ) -> "Biases":
        """Return β_a and the diagonal of Λ_a, from the reports that passed the background check.

        Args:
            network: Of all the cycle's reports.
            innovation: d.
            passed: Which of them count.
            root: ``(member, report)`` Y, the part of S that the ensemble gives: S = Yᵀ Y + D.
            variance: The diagonal of D.
        """
        count = len(self.names)
        numbers = self.numbers(network)
        arrived = _sums(numbers, np.ones(len(numbers)), count)
        used = _sums(numbers, passed, count)
        failures = np.where(2 * used < arrived, self.failures + 1, np.where(arrived > 0, 0, self.failures))
        active = np.flatnonzero(used)
        if not len(active):
            return replace(self, failures=failures)

        # With the weights W = D⁻¹, Woodbury's identity gives S⁻¹ = W − W Yᵀ (I + Y W Yᵀ)⁻¹ Y W.
        weights = passed / variance
        inner = np.eye(len(root)) + (root * weights) @ root.T
        coupling = np.array([_sums(numbers, row * weights, count)[active] for row in root])
        coupling = coupling.reshape(len(root), len(active))
        in_ensemble = np.linalg.solve(inner, root @ (weights * innovation))
        weighted = weights * (innovation - in_ensemble @ root)  # S⁻¹ d
        gradient = _sums(numbers, weighted, count)[active]
        information = np.diag(_sums(numbers, weights, count)[active])
        information -= coupling.T @ np.linalg.solve(inner, coupling)

        covariance = np.linalg.inv(np.diag(self.precision[active]) + information)
        estimate = self.estimate.copy()
        estimate[active] += covariance @ gradient
        precision = self.precision.copy()
        precision[active] = 1 / np.diag(covariance)
        return Biases(self.names, estimate, precision, self.age + (used > 0), failures)


def _sums(numbers: Indices, values: Array | Mask, count: int) -> Array:
    """Return Aᵀ v: the sum over each instrument's reports."""
    return np.bincount(numbers + 1, values, count + 1)[1:].astype(np.float64)
