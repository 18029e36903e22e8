"""What is scored of a model's states: the state itself, derived fields, events and norms."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.models.base import Field, Model
from forerun.verification.cases import CASE, case_statistics
from forerun.verification.events import event_statistics

NORMS = ("l2", "energy", "enstrophy")


@dataclass(frozen=True)
class Quantity:
    """A field or a vector's length, perhaps on one level; with ``above``, the event that it exceeds that."""

    field: Field
    level: float | None = None
    above: float | None = None

    def __post_init__(self) -> None:
        levels = self.field.space.axes.get("level", np.empty(0))
        if self.level is not None and self.level not in levels:
            having = ", ".join(f"{each:g}" for each in levels) or "none"
            raise InputError(f"there is no level {self.level:g}: this field has {having}")

    def __call__(self, states: Array) -> Array:
        """Return ``(..., place)`` values of ``(..., size)`` states."""
        axes, leading = self.field.space.axes, states.shape[:-1]
        values = self.field.apply(states.astype(np.float64)).reshape(*leading, *self.field.space.shape)
        if self.level is not None:
            index = np.flatnonzero(axes["level"] == self.level)
            values = values.take(index, axis=len(leading) + list(axes).index("level"))
        if "component" in axes:
            values = np.sqrt((values**2).sum(axis=len(leading)))
        return values.reshape(*leading, -1)


@dataclass(frozen=True)
class Scorer:
    """Gives the statistics of forecasts at one lead, by variable.

    Attributes:
        norms: Derived fields whose mean square, of the error, joins the state's statistics.
        quantities: Further variables.
    """

    model: Model
    norms: tuple[str, ...] = ()
    quantities: Mapping[str, Quantity] = field(default_factory=dict)

    def __call__(
        self, states: Array, truth: Array, coordinates: Mapping[str, object]
    ) -> Iterator[tuple[str, xr.Dataset]]:
        """Score ``(init, member, size)`` states against the ``(init, size)`` truth."""
        statistics = _statistics(states, truth, coordinates)
        for name in self.norms:
            norm = self.model.field(name)
            errors = (
                each.mean(axis=0, dtype=np.float64) - true for each, true in zip(states, truth, strict=True)
            )
            statistics[f"squared_{name}"] = (CASE, [[np.mean(norm.apply(error) ** 2)] for error in errors])
        yield self.model.space.variable, statistics
        for name, quantity in self.quantities.items():
            values, true = (
                np.array([quantity(each) for each in states]),
                np.array([quantity(each) for each in truth]),
            )
            if quantity.above is None:
                yield name, _statistics(values, true, coordinates)
            elif states.shape[1] > 1:
                events = map(event_statistics, values > quantity.above, true > quantity.above)
                joined = xr.concat(list(events), "init").expand_dims("lead", 1).assign_coords(coordinates)
                yield name, joined.assign(places=0 * statistics["n"] + true.shape[1], n=statistics["n"])


def _statistics(values: Array, truth: Array, coordinates: Mapping[str, object]) -> xr.Dataset:
    forecast = xr.DataArray(values[:, None], coordinates, (*CASE, "member", "place"))
    return case_statistics({"": forecast}, xr.DataArray(truth[:, None], coordinates, (*CASE, "place")))[""]
