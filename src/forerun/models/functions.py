"""A user's own model, from a step function in plain NumPy."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import isqrt
from numbers import Real
from typing import Any, Self

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.errors import BlowUpError, InputError
from forerun.models.base import LARGEST, AdjointModel, Constants
from forerun.models.calling import arguments_of, call, handed, taken, unlike_any_axis
from forerun.models.forcing import Forcing
from forerun.models.history import followed_by, gradient_before, recent_states
from forerun.models.space import Space
from forerun.models.user_model import UserModel
from forerun.options import Option
from forerun.streams import stream
from forerun.units import format_duration

# Up to this many steps, an adjoint run keeps every state instead of recomputing from checkpoints.
_KEPT_STEPS = 64


@dataclass(frozen=True, eq=False, kw_only=True)
class FunctionModel(UserModel):
    """A model whose states are passed to the user's functions as ``(member, *shape)``.

    Attributes:
        arguments: Those of ``advance`` after the states, with their defaults.
        history: The number of states that a step takes.
        whole: The ``layout`` with what is remembered of those states.
    """

    advance: Callable[..., Any]
    first_state: Callable[..., Any]
    arguments: Mapping[str, Any]
    history: int = 1
    whole: Space
    tried: dict[tuple[str, ...], bool] = field(default_factory=dict)

    @property
    def space(self) -> Space:
        return self.whole

    @property
    def present_space(self) -> Space:
        return self.layout

    @property
    def is_masked(self) -> bool:
        return any(each.mask is not None for each in self.layout.variables.values())

    @cached_property
    def offered(self) -> set[str]:
        """Which of ``time``, ``generator`` and ``forcing`` the step is given.

        A value of its own makes one of the first two a parameter. So is ``forcing`` in a model without any.
        """
        named = {"time", "generator"}.intersection(self.arguments).difference(self.parameters)
        offered = {name for name in named if not self.arguments[name]}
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

    def constant_fields(self) -> dict[str, Array]:
        fields: dict[str, Array] = {}
        for name, value in {**self.arguments, **self.parameters}.items():
            if isinstance(value, list | tuple) or getattr(value, "ndim", None):
                with suppress(TypeError, ValueError, RuntimeError):  # it is no array of numbers
                    fields[name] = np.asarray(value, dtype=np.float64)
        return fields

    def of_member(self, row: int, constants: Constants) -> Self:
        own = {name: values[row : row + 1] for name, values in constants.items()}
        moment = self.moment._replace(members=self.moment.number_of(row))
        return replace(self, parameters={**self.parameters, **own}, moment=moment)

    def begin(self, states: Array, generator: np.random.Generator) -> Array:
        # Where the past is not known, it was like the present.
        present, changes = np.hsplit(states, [self.layout.size])
        return self.settle(np.hstack([present, np.nan_to_num(changes)]))

    def initial_state(self, generator: np.random.Generator) -> Array:
        first = call(self.first_state, "initial_state", generator)
        if isinstance(first, xr.Dataset):
            first = {name: first[name].transpose(*each.axes) for name, each in self.layout.variables.items()}
        state = taken(self.layout, first, "initial_state")
        if not np.isfinite(state).all():
            raise InputError(
                "initial_state must have its NaN, which are the mask, at the same places each time"
            )
        return self.space.clip(np.pad(state, (0, self.space.size - len(state))))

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
        if "generator" not in self.offered and (count == 1 or not constants or self._takes_many(constants)):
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
                    states, 0, {name: values[:1].repeat(count, axis=0) for name, values in constants.items()}
                )
            except InputError:
                self.tried[names] = False
        return self.tried[names]

    def one_step(self, states: Array, step: int = 0, constants: Mapping[str, Array] | None = None) -> Array:
        """Return flat states after a step, which is so many into the forecast. They may be overwritten."""
        parts = []
        for rows, named in self.calls(len(states), step, constants or {}):
            recent = self.recent(states[rows])
            given = recent if self.history == 1 else recent.copy()
            result = call(self.advance, "step", handed(self.layout, given), **named)
            newest = self.layout.clip(taken(self.layout, result, "step", len(recent)))
            parts.append(newest if self.history == 1 else followed_by(np, recent, newest))
        return np.concatenate(parts)

    def recent(self, states: Array) -> Array:
        """Return what a step starts from: the flat states, or with a history ``(member, time, size)``."""
        return states if self.history == 1 else self.layout.clip(recent_states(np, states, self.layout.size))

    def integrate_each(self, states: Array, steps: Indices, constants: Mapping[str, Array]) -> Array:
        out = np.empty((len(steps), *states.shape))
        now = self.space.clip(states.copy())
        done = 0
        for lead, count in enumerate(steps):
            for step in range(done, count):
                now = self.one_step(now, step, constants)
                if not step:
                    self.check_mask(now)
            out[lead] = now
            done = count
        return out

    def forecast(self, states: Array, leads: Sequence[int]) -> Array:
        forecasts = self.integrate(self.check_states(states), self.count_steps(leads))
        try:
            return self._bounded(forecasts, leads)
        except BlowUpError:
            raise self.blow_up(states, leads[-1]) from None

    def blow_up(self, states: Array, lead: int) -> BlowUpError:
        """Return the error of a forecast that blew up within a lead. It is run again, to find the step."""
        now = self.space.clip(self.check_states(states).copy())
        for step in range(lead // self.step):
            now = self.one_step(now, step)
            if not (np.abs(now) < LARGEST).all():
                lead = (step + 1) * self.step
                break
        lost = ~(np.abs(now) < LARGEST)
        where = ""
        if len(now) > 1 and lost.any():
            where = f", in {lost.any(axis=1).sum()} of {len(now)} members"
        if self.layout.parts and lost.any():
            first = [name for name, part in self.layout.slices.items() if lost[:, part].any()]
            where += f", first in {', '.join(first)}"
        return BlowUpError(
            f"the model blew up within {format_duration(lead)}{where}. The likely cause is a time step "
            f"({format_duration(self.step)}) too long for the flow: shorten it. If the nature run is "
            "sound, an analysis may have left the attractor: lower the inflation or localize. An emulator "
            "does so on states unlike those that it learned from: train it on noisy states and over several "
            "steps, or give its variables a valid_min and a valid_max"
        )

    def check_mask(self, states: Array) -> None:
        """Raise an error if the masked elements have spread their NaN in a first step."""
        if self.is_masked and np.isnan(states).any():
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
        space = self.layout
        parts = []
        unwanted = self.offered - set(arguments_of(self.retreat) if self.offered else ())
        for rows, named in self.calls(len(states), step, {}):
            named = {name: each for name, each in named.items() if name not in unwanted}
            recent = self.recent(states[rows])
            after = gradients[rows]
            by_newest = after if self.history == 1 else after.reshape(recent.shape).sum(axis=1)
            result = call(
                self.retreat, "adjoint", handed(space, recent), handed(space, by_newest, 0), **named
            )
            by_recent = taken(space, result, "adjoint", *recent.shape[:-1])
            parts.append(by_recent if self.history == 1 else gradient_before(by_recent, after))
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
