"""A user's own model, from a step function in plain NumPy."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import isqrt
from numbers import Real
from typing import Any, Self

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.errors import BlowUpError, InputError, require
from forerun.geometry import Geometry
from forerun.models.base import AdjointModel
from forerun.models.calling import arguments_of, call, handed, numbers, taken, unlike_any_axis
from forerun.models.forcing import Forcing
from forerun.models.layouts import array_space, dataset_space
from forerun.models.user_model import UserModel
from forerun.options import Option
from forerun.streams import stream
from forerun.units import parse_duration

# Up to this many steps, an adjoint run keeps every state instead of recomputing from checkpoints.
_KEPT_STEPS = 64


@dataclass(frozen=True, eq=False, kw_only=True)
class FunctionModel(UserModel):
    """A model whose states are passed to the user's functions as ``(member, *shape)``.

    Attributes:
        arguments: Those of ``advance`` after the states, with their defaults.
    """

    advance: Callable[..., Any]
    first_state: Callable[..., Any]
    arguments: Mapping[str, Any]
    tried: dict[tuple[str, ...], bool] = field(default_factory=dict)

    @cached_property
    def offered(self) -> set[str]:
        """Which of ``time``, ``generator`` and ``forcing`` the step is given.

        A value of its own makes one of the first two a parameter. So is ``forcing`` in a model without any.
        """
        free = (
            name for name, default in self.arguments.items() if name not in self.parameters and not default
        )
        offered = {"time", "generator"}.intersection(free)
        return offered if self.forcing is None else offered | {"forcing"}

    @property
    def takes_forcing(self) -> bool:
        return "forcing" in self.arguments and "forcing" not in self.parameters

    @cached_property
    def needs_forcing(self) -> bool:
        """Whether the step's argument ``forcing``, which it must have, lacks a default."""
        return inspect.signature(self.advance).parameters["forcing"].default is inspect.Parameter.empty

    @property
    def unforced_end(self) -> int:
        """One step, since each reads the forcing at its start."""
        return self.step

    def forced_by(self, forcing: Forcing) -> Self:
        if "forcing" in self.parameters:
            raise InputError(
                "step cannot be given both a forcing and a parameter 'forcing': rename the parameter"
            )
        if not self.takes_forcing:
            raise InputError("step has no argument 'forcing' to be given it: write def step(states, forcing)")
        return replace(self, forcing=forcing)

    def at(self, *moment: Any, **named: Any) -> Self:
        return super().at(*moment, **named) if self.offered else self

    def constants(self) -> dict[str, float]:
        given = {**self.arguments, **self.parameters}
        return {
            n: float(each) for n, each in given.items() if isinstance(each, Real) and n not in self.offered
        }

    def initial_state(self, generator: np.random.Generator) -> Array:
        first = call(self.first_state, "initial_state", generator)
        if isinstance(first, xr.Dataset):
            first = {name: first[name].transpose(*each.axes) for name, each in self.space.variables.items()}
        state = taken(self.space, first, "initial_state")
        if not np.isfinite(state).all():
            raise InputError(
                "initial_state must have its NaN, which are the mask, at the same places each time"
            )
        return self.space.clip(np.array(state))

    def calls(
        self, count: int, step: int, constants: Mapping[str, Array]
    ) -> Iterator[tuple[slice, dict[str, Any]]]:
        """Yield the members and the keyword arguments of each call that makes a step.

        With noise, each member has a call and a stream of its own, so that it does not depend on the others.
        """
        time, seed, _, run = self.moment
        now = time + step * self.step
        named = dict(self.parameters)
        if "time" in self.offered:
            named["time"] = now
        if self.forcing is not None:
            named["forcing"] = self.forcing.at(now, spin_up=self.moment.is_spin_up)
        elif self.takes_forcing and self.needs_forcing and "forcing" not in constants:
            raise InputError(
                "step has an argument 'forcing', and the model has none: name its files as ",
                Option("forcing", "FILES"),
                ", or give it a value among the parameters",
            )
        if "generator" not in self.offered and (not constants or self._takes_many(constants)):
            yield slice(count), {**named, **constants}
            return
        for row, member in enumerate(self.moment.numbers(count)):
            own = {name: values[row : row + 1] for name, values in constants.items()}
            if "generator" in self.offered:
                named["generator"] = stream(
                    seed, f"noise of the {run}", time // self.step + step, int(member)
                )
            yield slice(row, row + 1), {**named, **own}

    def _takes_many(self, constants: Mapping[str, Array]) -> bool:
        """Return whether the step can take a value for each of several members, as ``x + forcing`` cannot."""
        if (names := tuple(constants)) not in self.tried:
            self.tried[names], count = True, unlike_any_axis(self.space, 2)
            states = np.tile(self.initial_state(stream(0, "trial")), (count, 1))
            try:
                self.one_step(
                    states, 0, {name: values[:1].repeat(count) for name, values in constants.items()}
                )
            except InputError:
                self.tried[names] = False
        return self.tried[names]

    def one_step(self, states: Array, step: int = 0, constants: Mapping[str, Array] | None = None) -> Array:
        """Return flat states after a step, which is so many into the forecast. They may be overwritten."""
        parts = []
        for rows, named in self.calls(len(states), step, constants or {}):
            result = call(self.advance, "step", handed(self.space, states[rows]), **named)
            parts.append(self.space.clip(taken(self.space, result, "step", len(states[rows]))))
        return np.concatenate(parts)

    def integrate_each(self, states: Array, steps: Indices, constants: Mapping[str, Array]) -> Array:
        out = np.empty((len(steps), *states.shape))
        now = self.space.clip(states.copy())
        done = 0
        for lead, count in enumerate(steps):
            for step in range(done, count):
                now = self.one_step(now, step, constants)
                if not step:
                    self._check_mask(now)
            out[lead] = now
            done = count
        return out

    def _check_mask(self, states: Array) -> None:
        if any(each.mask is not None for each in self.space.variables.values()) and np.isnan(states).any():
            raise BlowUpError(
                "a step turned elements into NaN that are not masked. It is handed the masked ones as NaN: "
                "fill them, as with np.nan_to_num, before their neighbours use them. If it does so already, "
                "the model has blown up"
            )


@dataclass(frozen=True, eq=False, kw_only=True)
class AdjointFunctionModel(FunctionModel, AdjointModel):
    """The same with the adjoint of one step."""

    retreat: Callable[..., Any]

    def one_step_back(self, states: Array, gradients: Array, step: int = 0) -> Array:
        """Return flat gradients before a step. Both arguments may be overwritten."""
        space = self.space
        parts = []
        unwanted = self.offered - set(arguments_of(self.retreat) if self.offered else ())
        for rows, named in self.calls(len(states), step, {}):
            named = {name: each for name, each in named.items() if name not in unwanted}
            result = call(
                self.retreat,
                "adjoint",
                handed(space, states[rows]),
                handed(space, gradients[rows], 0),
                **named,
            )
            parts.append(taken(space, result, "adjoint", len(states[rows])))
        return np.concatenate(parts)

    def integrate_adjoint(self, states: Array, forcings: Array, steps: Indices) -> Array:
        last = int(steps.max(initial=0))
        (time, *others) = self.moment
        stride = max(isqrt(last), _KEPT_STEPS)
        starts = np.arange(0, last, stride)
        gradient: Array = np.zeros(states.shape)
        for start, checkpoint in zip(starts[::-1], self.integrate(states, starts)[::-1], strict=True):
            later = self.at(time + start * self.step, *others)
            path = later.integrate(checkpoint, np.arange(min(stride, last - start)))
            for offset in reversed(range(len(path))):
                gradient = gradient + forcings[steps == start + offset + 1].sum(axis=0)
                gradient = later.one_step_back(path[offset], gradient, offset)
        return np.asarray(gradient + forcings[steps == 0].sum(axis=0))


def function_model(
    step: Callable[..., Any],
    initial_state: Callable[..., Any],
    time_step: str,
    *,
    adjoint: Callable[..., Any] | None = None,
    geometry: Geometry | None = None,
    spacing: float = 1.0,
    points: Any = None,
    variable: str = "state",
    units: str = "1",
    parameters: Mapping[str, Any] | None = None,
) -> FunctionModel:
    """Return a model that every ensemble method can use, and with an adjoint every other.

    Args:
        step: Takes ``(member, *shape)`` states and the ``parameters``, and returns them one step later. If
            it has such arguments, it is given the ``time``, a ``generator`` and any ``forcing``.
        initial_state: Takes a random generator and returns one state: an array on (x), (y, x) or
            (level, y, x); or an ``xarray.Dataset``, and then ``step`` takes and returns a dict of arrays.
        time_step: The time that one step stands for, such as ``1h``.
        adjoint: Takes the states before a step, gradients after it and the ``parameters``, and returns the
            gradients before it.
        geometry: Measures distances, for localization.
        spacing: The distance between grid points, in the geometry's unit.
        points: ``(size, dimensions)`` places of an array's elements, if they are no regular grid.
        variable: An array's name in stores and scores.
        units: Its units.
        parameters: Keyword arguments for ``step`` and ``adjoint``.
    """
    seconds = parse_duration(time_step)
    first = call(initial_state, "initial_state", np.random.default_rng(0))
    if not seconds:
        raise InputError("time_step must be longer than zero, such as 1h")
    if geometry is not None and not (hasattr(geometry, "distance") and hasattr(geometry, "unit")):
        raise InputError(f"geometry must be a Ring, Torus, Channel or Sphere, or None, not {geometry!r}")
    require(spacing=float(spacing), above=0)
    if isinstance(first, xr.Dataset):
        space = dataset_space(first, geometry, spacing)
    elif isinstance(first, Mapping):
        raise InputError("for several variables, initial_state must return an xarray.Dataset, not a dict")
    else:
        space = array_space(numbers(first, "initial_state"), variable, units, geometry, spacing, points)
    own: dict[str, Any] = {"advance": step, "first_state": initial_state}
    own["arguments"] = dict(list(arguments_of(step).items())[1:])
    if adjoint is None:
        return FunctionModel(seconds, space, parameters or {}, **own)
    return AdjointFunctionModel(seconds, space, parameters or {}, **own, retreat=adjoint)
