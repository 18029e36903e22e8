"""An ensemble, with or without a control."""

from dataclasses import dataclass

import numpy as np

from forerun.arrays import Array
from forerun.compiled import allocating_kernel, unsigned


@dataclass(frozen=True, eq=False)
class Ensemble:
    """``(member, size)`` states, of which the first may be an unperturbed control."""

    states: Array
    has_control: bool = False

    # Kept by hand, since the lock of Python 3.11's cached_property is felt in a cycle of a small model.
    def _moment(self, index: int) -> Array:
        kept: dict[str, tuple[Array, Array, Array]] = self.__dict__
        if "_moments" not in kept:
            kept["_moments"] = _moments(np.ascontiguousarray(self.states, np.float64), int(self.has_control))
        return kept["_moments"][index]

    @property
    def estimate(self) -> Array:
        """The control if there is one, otherwise the mean."""
        return self.states[0] if self.has_control else self._moment(0)

    @property
    def members(self) -> Array:
        """The states without the control."""
        return self.states[self.has_control :]

    @property
    def perturbations(self) -> Array:
        """The members less the estimate."""
        return self._moment(1)

    @property
    def variance(self) -> Array:
        """The variance about the estimate."""
        return self._moment(2)

    @property
    def divisor(self) -> int:
        """What the perturbations' sum of squares is divided by, to give a variance."""
        return len(self.states) - 1


@allocating_kernel
def _moments(states: Array, controls: int) -> tuple[Array, Array, Array]:
    """Return the estimate, the perturbations and the variance."""
    (count, size), averaged = states.shape, controls or len(states)
    estimate, perturbations, variance = np.zeros(size), np.empty((count - controls, size)), np.zeros(size)
    for k in range(averaged):
        for i in range(size):
            estimate[i] += states[k, i]
    for i in range(size):
        estimate[i] /= averaged
    for k in range(count - controls):
        for i in range(size):
            perturbations[k, i] = states[unsigned(controls + k), i] - estimate[i]
            variance[i] += perturbations[k, i] * perturbations[k, i]
    for i in range(size):
        variance[i] /= count - 1
    return estimate, perturbations, variance
