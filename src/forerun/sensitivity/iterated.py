"""The iterated analysis cycle (Pu et al. 1997, section 5)."""

from dataclasses import dataclass, replace

import numpy as np

from forerun.analysis.cycling import Context, Restart
from forerun.arrays import Array
from forerun.errors import require
from forerun.sensitivity.gradient import Sensitivity


@dataclass(frozen=True)
class IteratedCycle:
    """Correct an old analysis by its forecast's error, and repeat the cycle from there up to now.

    It suits a scheme that cycles one state and remembers nothing else, such as 3D-Var.

    Attributes:
        sensitivity: Its last lead is the age of the analysis that is corrected.
        every: The time between iterations, in seconds.
        steps: Descent steps in each correction.
        damping: The share of the correction that is applied.
    """

    sensitivity: Sensitivity
    every: int
    steps: int = 1
    damping: float = 1.0

    def __post_init__(self) -> None:
        require(every=self.every, steps=self.steps, least=1, whole=True)

    @property
    def reach(self) -> int:
        return self.sensitivity.leads[-1]

    def revise(self, states: Array, context: Context) -> Array:
        """Return the present analysis, and keep those that later iterations need."""
        system = context.system
        age = self.reach // system.interval
        path = np.vstack([context.memory.get("analyses", context.previous), states])[-age - 1 :]
        if len(path) > age and context.cycle * system.interval % self.every == 0:
            analyses = path[[lead // system.interval for lead in self.sensitivity.leads]]
            sensitivity = self.sensitivity.at((context.cycle - age) * system.interval)
            path[0] += self.damping * (sensitivity.correct(path[0], analyses, self.steps) - path[0])
            plain = replace(system, revision=None, background_check=None)
            again = plain.run(Restart(context.cycle - age, path[:1]), context.observer, context.cycle)
            path[1:] = [cycle.analysis.estimate for cycle in again]
        context.memory["analyses"] = path
        return path[-1:]
