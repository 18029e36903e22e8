"""Bias correction: each instrument's bias is estimated from the innovations, beside the state.

A report is y = h(x) + A β + ε, in which A picks its instrument's bias and is zero for an anchor. The biases
are analysed first, and the scheme then takes y − A β_a, so any scheme can be used. This is the two-stage
Kalman filter (Friedland 1969, "Treatment of bias in recursive filtering"):

    d = y − h(x_b) − A β_b
    U = A − H V
    S = H P Hᵀ + R
    Λ_a = Λ_b + Uᵀ S⁻¹ U
    β_a = β_b + Λ_a⁻¹ Uᵀ S⁻¹ d
    x_a = the scheme's analysis of y − A β_a, less (I − K H) V (β_a − β_b)
    V_a = V + K U

Λ is the biases' precision. It is zero for a new instrument, so that even a large bias is taken out at once.
V is the *sensitivity*: how much of the biases' errors the earlier analyses have put into the state. With it,
the mean is that of a filter that has the biases in its state. V is kept as a combination of the ensemble's
perturbations, which the forecast carries on. A scheme without members has V = 0 (Dee 2005).
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from forerun.arrays import Array, Indices, Mask
from forerun.covariance.ensemble import Ensemble
from forerun.observing.observations import Network, ObservationSet

MEMORY_CYCLES = 200
"""What is known of a bias fades over so many cycles, so that the estimate follows a drift."""
# While an instrument is young, its memory is only a share of its age, since its first estimates come from
# poor backgrounds. Without V those backgrounds also hide a part of the error, and are forgotten sooner.
_SHARE_OF_AGE = 1.0
_SHARE_OF_AGE_WITHOUT_MEMBERS = 0.25
# An instrument whose reports mostly fail the background check in so many of its cycles in a row has jumped.
_CYCLES_TO_JUMP = 3
# A direction in which the members vary by under this share of the greatest variance is taken for rounding.
_LEAST_VARIANCE = 1e-10
_VECTORS = ("estimate", "variance", "age", "failures")
_ARRAYS = (*_VECTORS, "precision", "sensitivity")


@dataclass(frozen=True, eq=False)
class Biases:
    """What is known of the biases of all the instruments that have reported so far.

    Attributes:
        names: The instruments, sorted.
        estimate: β.
        variance: That of each estimate's error. Zero for one that is yet to be analysed.
        age: The number of cycles in which each has been assimilated since nothing was known of it.
        failures: The number of its last cycles in which most of its reports were rejected.
        precision: ``(instrument, instrument)`` Λ.
        sensitivity: ``(member, instrument)`` v, with V = Xᵀ v for the perturbations X / √(members − 1).
        shift: Until the scheme has analysed, the ``(member,)`` combination of the background's X that is
            −(I − K H) V (β_a − β_b).
    """

    names: list[str]
    estimate: Array
    variance: Array
    age: Array
    failures: Array
    precision: Array
    sensitivity: Array
    shift: Array | None = None

    @classmethod
    def of(cls, memory: Mapping[str, Array]) -> "Biases":
        """Return the biases in a restart's memory, which may be none."""
        if "bias_names" not in memory:
            return cls([], **dict.fromkeys(_VECTORS, np.zeros(0)), precision=np.eye(0), sensitivity=np.eye(0))
        names = json.loads(memory["bias_names"].astype(np.uint8).tobytes())
        return cls(names, **{name: memory[f"bias_{name}"] for name in _ARRAYS})

    def to_memory(self) -> dict[str, Array]:
        """Return the entries of a restart's memory. It holds only numbers, so the names are their bytes."""
        if not self.names:
            return {}
        names = np.frombuffer(json.dumps(self.names).encode(), np.uint8).astype(np.float64)
        return {"bias_names": names, **{f"bias_{name}": getattr(self, name) for name in _ARRAYS}}

    def numbers(self, network: Network) -> Indices:
        """Return each report's instrument among the ``names``, or −1 for an anchor or an unknown one."""
        number_of = {name: number for number, name in enumerate(self.names)}
        distinct, which = np.unique(network.labels["instrument"], return_inverse=True)
        numbers = np.array([number_of.get(name, -1) for name in distinct], int)[which]
        return np.where(network.labels["biased"], numbers, -1)

    def of_reports(self, values: Array, network: Network) -> Array:
        """Return A times a value for each instrument: each report's own, and 0 for an anchor."""
        return np.append(values, 0.0)[self.numbers(network)]

    def corrected(self, observations: ObservationSet) -> ObservationSet:
        """Return y − A β."""
        network = observations.network
        return ObservationSet(observations.values - self.of_reports(self.estimate, network), network)

    def expecting(self, network: Network, innovation: Array, members: int) -> "Biases":
        """Return the biases before a cycle's analysis, when what is known has faded by a cycle.

        An instrument that is new, or has jumped, starts from the median of its innovations. So the background
        check judges its reports by each other, whatever its bias.

        Args:
            network: Of the cycle's reports.
            innovation: Their y − h(x_b).
            members: The number of perturbations that carry V, which may be 0.
        """
        reporting = {str(name) for name in np.unique(network.labels["instrument"][network.labels["biased"]])}
        jumped = {
            name for name, count in zip(self.names, self.failures, strict=True) if count >= _CYCLES_TO_JUMP
        }
        fresh = (reporting - set(self.names)) | (reporting & jumped)
        prior = self._starting(fresh, members)

        numbers = prior.numbers(network)
        estimate = prior.estimate.copy()
        for number in np.searchsorted(prior.names, sorted(fresh)):
            estimate[number] = np.quantile(innovation[numbers == number], 0.5, method="nearest")
        share = _SHARE_OF_AGE if members else _SHARE_OF_AGE_WITHOUT_MEMBERS
        memory = np.minimum(1 + share * np.maximum(prior.age, 1), MEMORY_CYCLES)
        kept = 1 - 1 / np.where(np.isin(prior.names, sorted(reporting)), memory, MEMORY_CYCLES)
        precision = prior.precision * np.sqrt(np.outer(kept, kept))
        return replace(prior, estimate=estimate, variance=prior.variance / kept, precision=precision)

    def _starting(self, fresh: set[str], members: int) -> "Biases":
        """Return the biases with some instruments, new or not, of which nothing is known."""
        names = sorted({*self.names, *fresh})
        before = np.flatnonzero([name not in fresh for name in self.names])
        now = np.flatnonzero([name not in fresh for name in names])
        vectors = {name: np.zeros(len(names)) for name in _VECTORS}
        for name, vector in vectors.items():
            vector[now] = getattr(self, name)[before]
        precision = np.zeros((len(names), len(names)))
        precision[np.ix_(now, now)] = self.precision[np.ix_(before, before)]
        sensitivity = np.zeros((members, len(names)))
        if len(self.sensitivity) == members:
            sensitivity[:, now] = self.sensitivity[:, before]
        return Biases(names, **vectors, precision=precision, sensitivity=sensitivity)

    def analysed(
        self, network: Network, innovation: Array, passed: Mask, seen: Array, variance: Array
    ) -> "Biases":
        """Return the biases after some reports, with V_a as a combination of the background's perturbations.

        With S = Yᵀ Y + W⁻¹, C = I + Y W Yᵀ and F = v + Y W A, Woodbury's identity gives

            Uᵀ S⁻¹ U = Aᵀ W A + vᵀ v − Fᵀ C⁻¹ F
            Uᵀ S⁻¹ d = Aᵀ W d − Fᵀ C⁻¹ Y W d
            (I − K H) V = Xᵀ C⁻¹ v,    V_a = Xᵀ C⁻¹ F

        Args:
            network: Of all the cycle's reports.
            innovation: d.
            passed: Which of them passed the background check. Only those count.
            seen: ``(member, report)`` Y = X Hᵀ.
            variance: The diagonal of W⁻¹: what the members leave of S.
        """
        count = len(self.names)
        numbers = self.numbers(network)
        weights = passed / variance
        weighted = seen * weights
        inverse = np.linalg.inv(np.eye(len(seen)) + weighted @ seen.T)
        v = self.sensitivity
        forced = v + np.reshape([_sums(numbers, row, count) for row in weighted], v.shape)
        sensitivity = inverse @ forced

        information = np.diag(_sums(numbers, weights, count)) + v.T @ v - forced.T @ sensitivity
        gradient = _sums(numbers, weights * innovation, count) - sensitivity.T @ (weighted @ innovation)
        precision = self.precision + information
        covariance = np.linalg.inv(precision)
        change = covariance @ gradient

        arrived = _sums(numbers, np.ones(len(numbers)), count)
        used = _sums(numbers, passed, count)
        failures = np.where(2 * used < arrived, self.failures + 1, np.where(arrived > 0, 0, self.failures))
        return Biases(
            names=self.names,
            estimate=self.estimate + change,
            variance=np.abs(np.diag(covariance)),
            age=self.age + (used > 0),
            failures=failures,
            precision=precision,
            sensitivity=sensitivity,
            shift=-inverse @ (v @ change),
        )

    def joined(self, background: Ensemble, states: Array) -> tuple["Biases", Array]:
        """Return the biases and the scheme's analyses, once each has been brought into line with the other.

        The analyses are shifted. V_a is fitted by their own perturbations, by least squares in which each
        element counts by its spread.
        """
        if self.shift is None or not self.sensitivity.size:
            return self, states
        states = states + self.shift @ background.perturbations / background.divisor**0.5
        spread = np.sqrt(background.variance)
        scale = 1 / np.where(spread > 0, spread, np.inf)
        before = background.perturbations * scale
        after = background.like(states).perturbations * scale
        projection = np.linalg.pinv(after @ after.T, _LEAST_VARIANCE, hermitian=True) @ (after @ before.T)
        return replace(self, sensitivity=projection @ self.sensitivity, shift=None), states


def _sums(numbers: Indices, values: Array | Mask, count: int) -> Array:
    """Return Aᵀ times a value for each report: the sum over each instrument's reports."""
    return np.bincount(numbers + 1, values, count + 1)[1:].astype(np.float64)
