"""A model whose parameters ride along in its state, so that any ensemble filter estimates them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from forerun.arrays import Array, Indices
from forerun.errors import InputError, require, suggest
from forerun.models.base import Field, Model, part_of
from forerun.models.forcing import Forcing
from forerun.models.layouts import check_names
from forerun.models.space import Space


@dataclass(frozen=True)
class Estimate:
    """What is known of a parameter before the cycle.

    Attributes:
        mean: That of the first members.
        spread: Their standard deviation, which no inflation may exceed.
        least_spread: The share of it that the members always keep, so that the estimate can still move.
        valid_min: The lowest value that the model may be handed.
        valid_max: The highest.
    """

    mean: float
    spread: float
    least_spread: float = 0.05
    valid_min: float | None = None
    valid_max: float | None = None

    def __post_init__(self) -> None:
        require(spread=self.spread, above=0)
        require(least_spread=self.least_spread, least=0, most=1)
        require(mean=self.mean, least=self.bounds[0], most=self.bounds[1])

    @property
    def bounds(self) -> tuple[float, float]:
        low = self.valid_min
        high = self.valid_max
        return -np.inf if low is None else low, np.inf if high is None else high


@dataclass(frozen=True, eq=False)
class Estimating(Model):
    """A model with one more variable for each estimated parameter. No forecast moves it."""

    model: Model
    estimates: Mapping[str, Estimate]
    layout: Space

    @property
    def space(self) -> Space:
        return self.layout

    @property
    def step(self) -> int:
        return self.model.step

    @cached_property
    def _own(self) -> Field:
        return part_of(self.space, self.model.space, slice(self.model.space.size))

    def at(self, *moment: Any, **named: Any) -> Self:
        model = self.model.at(*moment, **named)
        return self if model is self.model else replace(self, model=model)

    def forced_by(self, forcing: Forcing) -> Self:
        if "forcing" in self.estimates:
            raise InputError("'forcing' cannot be both estimated and read from files: rename the parameter")
        return replace(self, model=self.model.forced_by(forcing))

    def initial_state(self, generator: np.random.Generator) -> Array:
        return np.append(self.model.initial_state(generator), [each.mean for each in self.estimates.values()])

    def integrate(self, states: Array, steps: Indices) -> Array:
        own, values = np.hsplit(self.space.clip(states), [self.model.space.size])
        constants = {name: value.copy() for name, value in zip(self.estimates, values.T, strict=True)}
        forecasts = self.model.integrate_each(np.ascontiguousarray(own), steps, constants)
        return np.concatenate([forecasts, np.broadcast_to(values, (len(steps), *values.shape))], axis=-1)

    def begin(self, states: Array, generator: np.random.Generator) -> Array:
        if len(states) < 2:
            raise InputError("only an ensemble can estimate a parameter: choose a scheme with members")
        states = states.copy()
        for values, each in zip(states.T[self.model.space.size :], self.estimates.values(), strict=True):
            draws = generator.standard_normal(len(states))
            values[:] = each.mean + each.spread * (draws - draws.mean()) / draws.std(ddof=1)
        return self.space.clip(states)

    def settle(self, states: Array) -> Array:
        states = states.copy()
        for values, each in zip(states.T[self.model.space.size :], self.estimates.values(), strict=True):
            if spread := values.std(ddof=1):
                wanted = np.clip(spread, each.least_spread * each.spread, each.spread)
                values += (wanted / spread - 1) * (values - values.mean())
        return self.space.clip(states)

    def lifted(self, field: Field) -> Field:
        """Return a field of the model's own state as one of the state with the parameters."""
        own = self._own
        return Field(
            field.space, lambda x: field.apply(own.apply(x)), lambda y: own.adjoint(field.adjoint(y))
        )

    def derived_fields(self) -> Mapping[str, Field]:
        return {name: self.lifted(each) for name, each in self.model.derived_fields().items()}


def estimating(model: Model, estimates: Mapping[str, Any] | None) -> Model:
    """Return the model that carries some parameters, each with the keys of an ``Estimate``."""
    if not estimates:
        return model
    known = {}
    for name, values in estimates.items():
        if name not in model.constants():
            raise InputError(
                f"the model has no parameter '{name}' with a number as its value. "
                f"{suggest(name, model.constants())}"
            )
        try:
            known[name] = Estimate(**dict(values))
        except TypeError:
            raise InputError(f"give '{name}' a mean and a spread, as in {{'mean': 6, 'spread': 1}}") from None
    parts = [
        *model.space.variables.values(),
        *(Space(n, {}, bounds=each.bounds) for n, each in known.items()),
    ]
    check_names(parts)
    return Estimating(model, known, Space.joined(parts))
