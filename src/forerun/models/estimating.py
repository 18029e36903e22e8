"""A model whose parameters ride along in its state, so that a filter or 4D-Var estimates them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from forerun.arrays import Array, Indices
from forerun.errors import InputError, require, suggest
from forerun.models.base import AdjointModel, Field, Model, TangentModel, part_of
from forerun.models.forcing import Forcing
from forerun.models.functions import FunctionModel
from forerun.models.layouts import check_names
from forerun.models.parameter_fields import grid_of_field, smooth_noise
from forerun.models.precision import is_single
from forerun.models.space import Space
from forerun.units import Length, parse_length

# The step of a centred difference in a parameter, as a share of its first spread. It is near the cube root of
# the rounding error, which is 1e-16 in double precision and 1e-7 in single.
_DIFFERENCE = 1e-5
_SINGLE_DIFFERENCE = 1e-2


@dataclass(frozen=True)
class Estimate:
    """What is known of a parameter before the cycle.

    Attributes:
        mean: That of the first members.
        spread: Their standard deviation, which no inflation may exceed.
        least_spread: The share of it that the members always keep, so that the estimate can still move.
        valid_min: The lowest value that the model may be handed.
        valid_max: The highest.
        like: The variable on whose grid the parameter is a field. One whose value is an array needs none.
        correlation_length: Of a field's first errors. Without it, those of two places are independent.
    """

    mean: float
    spread: float
    least_spread: float = 0.05
    valid_min: float | None = None
    valid_max: float | None = None
    like: str | None = None
    correlation_length: Length | str | None = None

    def __post_init__(self) -> None:
        require(spread=self.spread, above=0)
        require(least_spread=self.least_spread, least=0, most=1)
        require(mean=self.mean, least=self.bounds[0], most=self.bounds[1])

    @property
    def length(self) -> Length | None:
        length = self.correlation_length
        return length if length is None or isinstance(length, Length) else parse_length(length)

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

    @property
    def present_space(self) -> Space:
        return self.model.present_space

    @property
    def resolved_space(self) -> Space:
        return self.space

    def resolved(self, states: Array) -> Array:
        return states

    @property
    def spreads(self) -> Array:
        """The first standard deviation of each element that follows the model's own state."""
        return self._for_elements([each.spread for each in self.estimates.values()])

    @property
    def means(self) -> Array:
        """The first mean of each of those."""
        return self._for_elements([each.mean for each in self.estimates.values()])

    def _for_elements(self, values: list[float]) -> Array:
        return np.repeat(values, [self.space.variables[name].size for name in self.estimates]).astype(float)

    def _split(self, states: Array) -> tuple[Array, dict[str, Array]]:
        """Return the model's own states, and each parameter as it is handed over: its mean where masked."""
        constants = {
            name: self.space.variables[name].unpack(states[..., self.space.slices[name]].copy(), each.mean)
            for name, each in self.estimates.items()
        }
        return np.ascontiguousarray(self._own.apply(states)), constants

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
        return np.append(self.model.initial_state(generator), self.means)

    def integrate(self, states: Array, steps: Indices) -> Array:
        states = self.space.clip(states)
        own, constants = self._split(states)
        return self._with_parameters(self.model.integrate_each(own, steps, constants), states)

    def _with_parameters(self, forecasts: Array, first: Array) -> Array:
        """Return the model's own forecasts, followed at every lead by the parameters of the first states."""
        values = first[..., self.model.space.size :]
        return np.concatenate([forecasts, np.broadcast_to(values, (len(forecasts), *values.shape))], axis=-1)

    def begin(self, states: Array, generator: np.random.Generator) -> Array:
        own = self.model.begin(self._own.apply(states), generator)
        states = np.hstack([own, np.tile(self.means, (len(own), 1))])
        if len(states) > 1:
            for name, each in self.estimates.items():
                grid = self.space.variables[name]
                if each.length is None:
                    draws: Array = generator.standard_normal((len(states), grid.size))
                else:
                    draws = smooth_noise(grid, each.length, len(states), generator)
                anomalies = each.spread * (draws - draws.mean(axis=0)) / draws.std(axis=0, ddof=1)
                states[:, self.space.slices[name]] += anomalies
        return self.space.clip(states)

    def settle(self, states: Array) -> Array:
        states = states.copy()
        if len(states) > 1:
            for name, each in self.estimates.items():
                values = states[:, self.space.slices[name]]
                spread = values.std(axis=0, ddof=1)
                wanted = np.clip(spread, each.least_spread * each.spread, each.spread)
                factor = np.divide(wanted, spread, out=np.ones_like(spread), where=spread > 0)
                values += (factor - 1) * (values - values.mean(axis=0))
        return self.space.clip(states)

    def lifted(self, field: Field) -> Field:
        """Return a field of the model's own state as one of the state with the parameters."""
        own = self._own
        return Field(
            field.space, lambda x: field.apply(own.apply(x)), lambda y: own.adjoint(field.adjoint(y))
        )

    def derived_fields(self) -> Mapping[str, Field]:
        return {name: self.lifted(each) for name, each in self.model.derived_fields().items()}


class AdjointEstimating(Estimating, AdjointModel):
    """The same for a model with an adjoint.

    A framework differentiates the parameters too. Otherwise the derivative by each is a centred difference of
    two forecasts, which a field has too many elements for.
    """

    model: AdjointModel

    def integrate_adjoint(self, states: Array, forcings: Array, steps: Indices) -> Array:
        states = self.space.clip(states)
        own, constants = self._split(states)
        pushes = np.ascontiguousarray(self._own.apply(forcings))
        by_state, by_constant = self.model.adjoint_each(own, pushes, steps, constants)
        gradient = forcings.sum(axis=0)
        gradient[:, : own.shape[1]] = by_state
        for name in self.estimates:
            if self.model.differentiates_constants:
                through_model = self.space.variables[name].pack(by_constant[name])
            else:
                through_model = (self._response(name, states, steps) * pushes).sum(axis=(0, 2))[:, None]
            gradient[:, self.space.slices[name]] += through_model
        return np.asarray(gradient)

    def _response(self, name: str, states: Array, steps: Indices) -> Array:
        """Return the ``(lead, member, size)`` derivative of the model's own forecasts by one number."""
        estimate = self.estimates[name]
        own, constants = self._split(states)
        if constants[name].ndim > 1:
            raise InputError(
                f"the derivative by the field '{name}' needs a model with a framework, 'jax' or 'torch': "
                "give it one, or use an ensemble scheme"
            )
        for share in (_DIFFERENCE, _SINGLE_DIFFERENCE):
            low, high = (
                np.clip(constants[name] + sign * share * estimate.spread, *estimate.bounds)
                for sign in (-1, 1)
            )
            below, above = (self.model.integrate_each(own, steps, constants | {name: v}) for v in (low, high))
            if not is_single(above[steps > 0] if steps.any() else above):
                break
        return np.asarray((above - below) / (high - low)[:, None])


class TangentEstimating(AdjointEstimating, TangentModel):
    """The same for a model with a tangent too."""

    model: TangentModel

    def integrate_tangent(self, states: Array, perturbations: Array, steps: Indices) -> Array:
        states = self.space.clip(states)
        own, constants = self._split(states)
        changes = {
            name: self.space.variables[name].unpack(perturbations[..., self.space.slices[name]], 0.0)
            for name in self.estimates
        }
        directions = np.ascontiguousarray(self._own.apply(perturbations))
        paths = self.model.tangent_each(own, directions, steps, constants, changes)
        if not self.model.differentiates_constants:
            for name in self.estimates:
                paths += self._response(name, states, steps)[:, :, None] * changes[name][:, :, None]
        return self._with_parameters(paths, perturbations)


def estimating(model: Model, estimates: Mapping[str, Any] | None) -> Model:
    """Return the model that carries some parameters, each with the keys of an ``Estimate``."""
    if not estimates:
        return model
    known = {}
    offered = [*model.constants(), *model.constant_fields()]
    for name, values in estimates.items():
        if name not in offered:
            raise InputError(
                f"the model has no parameter '{name}' with a number as its value. {suggest(name, offered)}"
            )
        try:
            known[name] = Estimate(**dict(values))
        except TypeError:
            raise InputError(f"give '{name}' a mean and a spread, as in {{'mean': 6, 'spread': 1}}") from None
    parts = [*model.space.variables.values(), *(_space_of(model, *each) for each in known.items())]
    check_names(parts)
    if isinstance(model, TangentModel):
        return TangentEstimating(model, known, Space.joined(parts))
    kind = AdjointEstimating if isinstance(model, AdjointModel) else Estimating
    return kind(model, known, Space.joined(parts))


def true_parameters(truth: Model, model: Model) -> dict[str, float | list[float]]:
    """Return the values that the truth's model has of another's estimated parameters. A field's are flat."""
    values: dict[str, float | list[float]] = {}
    for name in model.estimates if isinstance(model, Estimating) else ():
        grid = model.space.variables[name]
        field = truth.constant_fields().get(name)
        if name in truth.constants():
            values[name] = truth.constants()[name]
        elif field is not None and field.shape == grid.shape:
            values[name] = grid.pack(field).tolist()
    return values


def _space_of(model: Model, name: str, estimate: Estimate) -> Space:
    """Return a parameter's space: one element without a place, or a field on a variable's grid."""
    length = estimate.length
    if estimate.like is None and name not in model.constant_fields():
        if length is not None:
            raise InputError(
                f"'{name}' is one number, and has no correlation_length: make it 'like' a variable"
            )
        return Space(name, {}, bounds=estimate.bounds)
    if not isinstance(model, FunctionModel):
        raise InputError(f"'{name}' can be a field only in a model of your own in Python")
    grid = grid_of_field(model, name, estimate.like)
    if length is not None and (grid.geometry is None or grid.geometry.unit != length.unit):
        have = "no places" if grid.geometry is None else f"places in {grid.geometry.unit}"
        raise InputError(f"the correlation_length of '{name}' is {length}, and its grid has {have}")
    return replace(grid, variable=name, attributes={"units": "1"}, bounds=estimate.bounds)
