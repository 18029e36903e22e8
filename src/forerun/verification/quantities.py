"""What is scored of a model's states: the state itself, derived fields, events and norms."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.models.base import Field, Model
from forerun.models.norms import Norm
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
        norms: The squares of these, of the error, join the state's statistics.
        quantities: Further variables.
        climate: The mean state, if anomaly correlations are wanted: of the quantities, or else of the state.
    """

    model: Model
    norms: Mapping[str, Norm] = field(default_factory=dict)
    quantities: Mapping[str, Quantity] = field(default_factory=dict)
    climate: Array | None = None

    def __call__(
        self, states: Array, truth: Array, coordinates: Mapping[str, object], analyses: Array | None = None
    ) -> Iterator[tuple[str, xr.Dataset]]:
        """Score ``(init, member, size)`` states against the ``(init, size)`` truth and later ``analyses``."""
        statistics, means = _statistics(states, truth, coordinates), states.mean(axis=1, dtype=np.float64)
        for name, norm in self.norms.items():
            statistics[f"squared_{name}"] = (CASE, [[norm.squared(error)] for error in means - truth])
        references = {"acc": truth} if analyses is None else {"acc": truth, "acc_vs_analysis": analyses}
        if all(each.above is not None for each in self.quantities.values()):
            statistics.update(self._correlations(np.asarray, means, references))
        yield self.model.space.variable, statistics
        for name, quantity in self.quantities.items():
            values, true = (np.array([quantity(case) for case in each]) for each in (states, truth))
            if quantity.above is None:
                found = self._correlations(quantity, values.mean(axis=1), references)
                yield name, _statistics(values, true, coordinates).assign(found)
            elif states.shape[1] > 1:
                events = map(event_statistics, values > quantity.above, true > quantity.above)
                joined = xr.concat(list(events), "init").expand_dims("lead", 1).assign_coords(coordinates)
                yield name, joined.assign(places=0 * statistics["n"] + true.shape[1], n=statistics["n"])

    def _correlations(
        self, quantity: Callable[[Array], Array], values: Array, references: Mapping[str, Array]
    ) -> dict[str, tuple[tuple[str, ...], Array]]:
        if self.climate is None:
            return {}
        normal = quantity(self.climate)
        return {
            name: (
                CASE,
                anomaly_correlation(values, np.array([quantity(each) for each in states]), normal)[:, None],
            )
            for name, states in references.items()
        }


def mean_square(field: Field, errors: Iterable[Array], by: Collection[str] = ()) -> Array:
    """Return the mean square of a field of ``(case, ..., size)`` batches of errors, along some axes."""
    axes, total, count = list(field.space.axes), np.zeros(()), 0
    for batch in errors:
        squares = (field.apply(batch) ** 2).reshape(*batch.shape[:-1], *field.space.shape)
        others = tuple(index - len(axes) for index, name in enumerate(axes) if name not in by)
        total, count = total + squares.mean(axis=others).sum(axis=0), count + len(batch)
    return total / count


def anomaly_correlation(forecasts: Array, references: Array, normal: Array) -> Array:
    """Return the centred correlation, along the last axis, of two fields' departures from the normal."""
    a, b = (each - normal - (each - normal).mean(axis=-1, keepdims=True) for each in (forecasts, references))
    size = np.sqrt((a * a).sum(axis=-1) * (b * b).sum(axis=-1))
    return np.asarray((a * b).sum(axis=-1) / np.where(size > 0, size, np.nan))


def _statistics(values: Array, truth: Array, coordinates: Mapping[str, object]) -> xr.Dataset:
    forecast = xr.DataArray(values[:, None], coordinates, (*CASE, "member", "place"))
    return case_statistics({"": forecast}, xr.DataArray(truth[:, None], coordinates, (*CASE, "place")))[""]
