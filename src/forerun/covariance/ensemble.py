"""An ensemble, with or without a control."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from forerun.arrays import Array


@dataclass(frozen=True, eq=False)
class Ensemble:
    """``(member, size)`` states, of which the first may be an unperturbed control."""

    states: Array
    has_control: bool = False

    @cached_property
    def estimate(self) -> Array:
        """The control if there is one, otherwise the mean."""
        return np.asarray(self.states[0] if self.has_control else self.states.sum(axis=0) / len(self.states))

    @property
    def members(self) -> Array:
        """The states without the control."""
        return self.states[self.has_control :]

    @cached_property
    def perturbations(self) -> Array:
        """The members less the estimate."""
        return self.members - self.estimate

    @property
    def variance(self) -> Array:
        """The variance about the estimate."""
        perturbations = self.perturbations
        return np.asarray(np.einsum("ij,ij->j", perturbations, perturbations) / self.divisor)

    @property
    def divisor(self) -> int:
        """What the perturbations' sum of squares is divided by, to give a variance."""
        return len(self.states) - 1
