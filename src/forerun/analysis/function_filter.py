"""A user's own analysis, from one function on plain arrays."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from inspect import Parameter, signature
from typing import Any

import numpy as np

from forerun.analysis.cycling import Context
from forerun.analysis.filters import EnsembleFilter
from forerun.arrays import Array
from forerun.covariance.ensemble import Ensemble
from forerun.covariance.localization import Localization
from forerun.errors import InputError, suggest
from forerun.models.calling import arguments_of, call, numbers
from forerun.observing.observations import Network, ObservationSet

OFFERED = (
    "states",
    "predicted",
    "values",
    "variance",
    "covariance",
    "taper",
    "between",
    "generator",
    "memory",
    "time",
)


@dataclass(frozen=True, kw_only=True)
class FunctionFilter(EnsembleFilter):
    """A filter whose update is a function, which is given those of the ``OFFERED`` arguments that it names.

    Attributes:
        function: Returns the ``(member, size)`` analyses.
        parameters: Its further arguments.
    """

    function: Callable[..., Any]
    parameters: Mapping[str, Any] = field(default_factory=dict)
    localization: Localization | None = None

    def check(self, network: Network, members: int) -> None:
        super().check(network, members)
        named = arguments_of(self.function)
        needed = (n for n in named if signature(self.function).parameters[n].default is Parameter.empty)
        unknown = [name for name in needed if name not in (*OFFERED, *self.parameters)]
        if unknown:
            raise InputError(
                f"analyse has an argument '{unknown[0]}' that is not offered. {suggest(unknown[0], OFFERED)}"
            )
        if self.localization and not {"taper", "between"} & set(named):
            raise InputError("analyse has no argument 'taper', so the localization would do nothing")

    def update(self, prior: Ensemble, observations: ObservationSet, context: Context) -> Array:
        network = observations.network
        taper = self.localization
        size = prior.states.shape[1]
        offered: dict[str, Callable[[], Any]] = {
            "states": prior.states.copy,
            "predicted": lambda: network.operator(prior.states),
            "values": observations.values.copy,
            "variance": network.errors.variance.copy,
            "covariance": network.errors.dense,
            "taper": lambda: (
                taper.to_target(network, size).copy() if taper else np.ones((len(network), size))
            ),
            "between": lambda: taper.between(network).copy() if taper else np.ones((len(network),) * 2),
            "generator": lambda: context.generator("own scheme"),
            "memory": lambda: context.memory,
            "time": lambda: context.cycle * context.system.interval,
        }
        given = {name: offered[name]() for name in arguments_of(self.function) if name in offered}
        states = numbers(call(self.function, "analyse", **{**given, **self.parameters}), "analyse")
        if states.shape != prior.states.shape:
            raise InputError(
                f"analyse must return the shape {prior.states.shape}, as states has, not {states.shape}"
            )
        context.memory.update({name: numbers(each, "memory") for name, each in context.memory.items()})
        return states
