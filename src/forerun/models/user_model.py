"""What all of users' models share, whether they are functions or programs."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from forerun.arrays import Array, Indices
from forerun.models.base import Model
from forerun.models.forcing import Forcing
from forerun.models.space import Space


class Moment(NamedTuple):
    """What ``Model.at`` was given."""

    time: int = 0
    seed: int = 0
    members: Indices | int | None = None
    run: str = "members"

    @property
    def is_spin_up(self) -> bool:
        """Whether the run may begin before the forcing does, as the truth's and a free run may."""
        return self.run != "members"

    def number_of(self, row: int) -> int:
        """Return the number of the member in a row of the states."""
        if self.members is None:
            return row + 1
        return int(self.members[row] if isinstance(self.members, np.ndarray) else self.members)

    def numbers(self, count: int) -> Indices:
        return np.arange(1, count + 1) if self.members is None else np.broadcast_to(self.members, count)


@dataclass(frozen=True, eq=False)
class UserModel(Model):
    """A model that a user wrote, which may have parameters, a clock, noise and a forcing."""

    time_step: int
    layout: Space
    parameters: Mapping[str, Any] = field(default_factory=dict)
    moment: Moment = Moment()  # noqa: RUF009
    forcing: Forcing | None = None

    @property
    def step(self) -> int:
        return self.time_step

    @property
    def space(self) -> Space:
        return self.layout

    def at(
        self, time: int, seed: int = 0, members: Indices | int | None = None, run: str = "members"
    ) -> Self:
        return replace(self, moment=Moment(int(time), seed, members, run))

    @property
    def unforced_end(self) -> int:
        """The last stretch of a run, in seconds, for which it reads no forcing."""
        return 0

    def forced_until(self) -> int | None:
        """Return the last time that a run can reach with its forcing, or None if it has none."""
        if self.forcing is None:
            return None
        return (self.forcing.last + self.unforced_end) // self.step * self.step

    def require_forcing(self, first: int, last: int) -> None:
        """Raise an error if it has a forcing that is too short for a run from one time to another."""
        if self.forcing is not None:
            self.forcing.require(first, max(first, last - self.unforced_end))

    def constants(self) -> dict[str, float]:
        return {name: float(each) for name, each in self.parameters.items() if isinstance(each, Real)}

    def integrate(self, states: Array, steps: Indices) -> Array:
        return self.integrate_each(states, steps, {})
