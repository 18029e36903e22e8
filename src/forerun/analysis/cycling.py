"""The one cycling loop: forecast, check the observations, analyse."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from forerun.arrays import Array
from forerun.covariance.ensemble import Ensemble
from forerun.errors import happening
from forerun.models.base import Model
from forerun.observing.observations import ObservationSet
from forerun.streams import stream
from forerun.units import day_of

Observer = Callable[[int], ObservationSet]


@dataclass(frozen=True, eq=False)
class Restart:
    """All that one cycle hands to the next. Cycle n is at n intervals from day 0.

    Attributes:
        cycle: The cycle of ``states``.
        states: ``(member, size)`` analyses.
        memory: Whatever else a scheme carries, by name.
    """

    cycle: int
    states: Array
    memory: Mapping[str, Array] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Context:
    """What a scheme may read and leave behind in one cycle.

    Attributes:
        system: The cycling system.
        cycle: The present cycle.
        previous: The last cycle's analyses.
        observer: Gives the observations of earlier cycles.
        memory: Starts as the last cycle left it, and goes into the restart state.
        diagnostics: Numbers to record, under the same names in every cycle.
        products: States to archive, under the same names in every cycle.
    """

    system: "System"
    cycle: int
    previous: Array
    observer: Observer
    memory: dict[str, Array]
    diagnostics: dict[str, float] = field(default_factory=dict)
    products: dict[str, Array] = field(default_factory=dict)

    def generator(self, purpose: str) -> np.random.Generator:
        """Return this cycle's random stream for a purpose."""
        return stream(self.system.seed, purpose, self.cycle)


class Scheme(ABC):
    """A way to turn backgrounds and observations into analyses."""

    # Whether the first state is an unperturbed control.
    has_control: ClassVar[bool] = False
    # Descriptions of what the scheme leaves in its context, by name.
    diagnostics: ClassVar[Mapping[str, str]] = {}
    products: ClassVar[Mapping[str, str]] = {}

    @abstractmethod
    def analyse(self, background: Ensemble, observations: ObservationSet, context: Context) -> Array:
        """Return ``(member, size)`` analyses. The observations are all finite, and may be none."""


@dataclass(frozen=True, eq=False)
class Cycle:
    """The outcome of one cycle."""

    background: Ensemble
    analysis: Ensemble
    restart: Restart
    diagnostics: Mapping[str, float]
    products: Mapping[str, Array]


@dataclass(frozen=True)
class System:
    """A model and a scheme that cycle every ``interval`` seconds."""

    model: Model
    scheme: Scheme
    interval: int
    seed: int = 0

    def diagnostics(self) -> Mapping[str, str]:
        """Describe the numbers that each cycle records, by name."""
        return self.scheme.diagnostics

    def run(self, restart: Restart, observer: Observer, last: int) -> Iterator[Cycle]:
        """Yield the cycles after ``restart`` up to ``last``. ``observer`` gives a cycle's observations."""
        while restart.cycle < last:
            with happening(f"on day {day_of((restart.cycle + 1) * self.interval)}"):
                outcome = self._advance(restart, observer)
            restart = outcome.restart
            yield outcome

    def _advance(self, restart: Restart, observer: Observer) -> Cycle:
        context = Context(self, restart.cycle + 1, restart.states, observer, dict(restart.memory))
        background = Ensemble(
            self.model.forecast(restart.states, [self.interval])[0], self.scheme.has_control
        )
        observations = observer(context.cycle).present()
        states = self.scheme.analyse(background, observations, context)
        return Cycle(
            background,
            Ensemble(states, background.has_control),
            Restart(context.cycle, states, context.memory),
            context.diagnostics,
            context.products,
        )
