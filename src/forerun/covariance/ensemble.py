"""An ensemble, with or without a control."""

from dataclasses import dataclass

import numpy as np

from forerun.arrays import Array


@dataclass(frozen=True, eq=False)
class Ensemble:
    """``(member, size)`` states, of which the first may be an unperturbed control."""

    states: Array
    has_control: bool = False

    # Kept by hand, since the lock of Python 3.11's cached_property is felt in a cycle of a small model.
    @property
    def estimate(self) -> Array:
        """The control if there is one, otherwise the mean."""
        kept: dict[str, Array] = self.__dict__
        if "_estimate" not in kept:
            states = self.states
            kept["_estimate"] = states[0] if self.has_control else np.add.reduce(states) / len(states)
        return kept["_estimate"]

    @property
    def members(self) -> Array:
        """The states without the control."""
        return self.states[self.has_control :]

    @property
    def perturbations(self) -> Array:
        """The members less the estimate."""
        kept: dict[str, Array] = self.__dict__
        if "_perturbations" not in kept:
            kept["_perturbations"] = self.members - self.estimate
        return kept["_perturbations"]

    @property
    def variance(self) -> Array:
        """The variance about the estimate."""
        perturbations = self.perturbations
        return np.asarray(np.einsum("ij,ij->j", perturbations, perturbations) / self.divisor)

    @property
    def divisor(self) -> int:
        """What the perturbations' sum of squares is divided by, to give a variance."""
        return len(self.states) - 1
