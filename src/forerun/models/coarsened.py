"""A truth that is not the forecast model's state, but is brought onto its grid by a user's function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from forerun.arrays import Array, Indices
from forerun.errors import InputError
from forerun.models.base import Model
from forerun.models.calling import call, handed, taken, unlike_any_axis
from forerun.models.forcing import Forcing
from forerun.models.frameworks.functions import in_framework
from forerun.models.space import Space
from forerun.streams import stream

ToModel = Callable[[Any], Any]
"""Takes some true states as their model's ``step`` does, and returns them as the forecast model's does."""

# So many states are mapped at a time, since a fine truth's may be large.
_BATCH = 16


def mapped_states(to_model: ToModel, states: Any, count: int, space: Space) -> Array:
    """Return ``(count, size)`` flat states of a space, from what ``to_model`` makes of some true ones."""
    return taken(space, call(to_model, "to_model", states), "to_model", count)


@dataclass(frozen=True, eq=False)
class Coarsened(Model):
    """A model that makes the truth, of which only what ``to_model`` gives is stored, observed and scored."""

    model: Model
    onto: Space
    to_model: ToModel

    @property
    def space(self) -> Space:
        return self.model.space

    @property
    def step(self) -> int:
        return self.model.step

    @property
    def resolved_space(self) -> Space:
        return self.onto

    def resolved(self, states: Array) -> Array:
        rows = self.model.resolved(states.reshape(-1, states.shape[-1]))
        mapped = np.empty((len(rows), self.onto.size))
        for first in range(0, len(rows), _BATCH):
            batch = rows[first : first + _BATCH].copy()
            given = handed(self.model.resolved_space, batch)
            mapped[first : first + _BATCH] = mapped_states(self.to_model, given, len(batch), self.onto)
        if not np.isfinite(mapped).all():
            raise InputError(
                "to_model returned NaN or infinity where the forecast model has no mask. The truth's masked "
                "elements are handed to it as NaN: leave them out of a mean, as np.nanmean does"
            )
        return mapped.reshape(*states.shape[:-1], self.onto.size)

    def at(self, *moment: Any, **named: Any) -> Self:
        return replace(self, model=self.model.at(*moment, **named))

    @property
    def takes_forcing(self) -> bool:
        return self.model.takes_forcing

    def forced_by(self, forcing: Forcing) -> Self:
        return replace(self, model=self.model.forced_by(forcing))

    def initial_state(self, generator: np.random.Generator) -> Array:
        return self.model.initial_state(generator)

    def integrate(self, states: Array, steps: Indices) -> Array:
        return self.model.integrate(states, steps)

    def forecast(self, states: Array, leads: Sequence[int]) -> Array:
        return self.model.forecast(states, leads)


def coarsened(
    model: Model, forecast_model: Model, to_model: ToModel, *, framework: str | None = None
) -> Model:
    """Return a model for the truth of a forecast model that has another grid, or other variables.

    Args:
        model: The one that makes the truth.
        forecast_model: The one that is cycled.
        to_model: Takes states as the ``step`` of ``model`` does, and returns them as the other's does.
        framework: ``jax`` or ``torch``, if ``to_model`` takes and returns that library's arrays.
    """
    truth = Coarsened(model, forecast_model.present_space, in_framework(to_model, "to_model", framework))
    count = unlike_any_axis(model.resolved_space, 2)
    truth.resolved(np.tile(model.initial_state(stream(0, "trial")), (count, 1)))  # which checks the shapes
    return truth
