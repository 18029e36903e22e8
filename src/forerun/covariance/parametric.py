"""Gaussian and Matérn covariances: a deviation and a length for each variable, which are independent."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from forerun.arrays import Array, Indices
from forerun.covariance.correlations import CorrelationFunction, horizontal_correlation
from forerun.covariance.static import BlockDiagonal, DiagonalCovariance, FactoredCovariance, symmetric_root
from forerun.errors import InputError, require, suggest
from forerun.models.base import Model, state_space
from forerun.models.space import Space
from forerun.progress import warn
from forerun.units import Length, parse_length
from forerun.units.physical import difference_in

Lengths = float | str | Length | Mapping[str, float | str | Length]
"""A distance such as ``300km``, or a number in the geometry's unit; or one for each variable."""
Deviations = float | str | Sequence[float | str] | Mapping[str, float | str | Sequence[float | str]]
"""A standard deviation, perhaps with units, or one for each level; or those for each variable."""

# Beyond this, Matérn's function is within 0.012 of the Gaussian, and its factors near their overflow.
MOST_SMOOTHNESS = 20
# At this share of the grid's spacing, even exp(−r / L) is below 1e-4 between neighbours.
_SHORTEST = 0.1


@dataclass(frozen=True, eq=False)
class LayeredCovariance(FactoredCovariance):
    """One variable's B = Σ (C_v ⊗ C_h) Σ.

    Attributes:
        deviations: ``(size,)``, the diagonal of Σ.
        vertical_root: ``(layer, layer)``, the symmetric root of C_v.
        horizontal: C_h.
        points: The number of points in a layer, with the masked ones.
        positions: ``(size,)``, where each element lies among the points of all layers.
    """

    deviations: Array
    vertical_root: Array
    horizontal: FactoredCovariance
    points: int
    positions: Indices

    @property
    def control_size(self) -> int:
        return len(self.vertical_root) * self.horizontal.control_size

    def root(self, controls: Array) -> Array:
        leading = controls.shape[:-1]
        layers = len(self.vertical_root)
        planes = self.horizontal.root(controls.reshape(*leading, layers, self.horizontal.control_size))
        values = (self.vertical_root @ planes).reshape(*leading, layers * self.points)
        return self.deviations * values.take(self.positions, axis=-1)

    def root_adjoint(self, states: Array) -> Array:
        leading = states.shape[:-1]
        layers = len(self.vertical_root)
        values = np.zeros((*leading, layers * self.points))
        values[..., self.positions] = self.deviations * states
        planes = self.vertical_root @ values.reshape(*leading, layers, self.points)
        return self.horizontal.root_adjoint(planes).reshape(*leading, self.control_size)


def gaussian(
    space: Space | Model, length: Lengths, deviation: Deviations, *, vertical_length: float | None = None
) -> FactoredCovariance:
    """Return the covariance σ² exp(−r² / 2L²). On a regular grid no matrix is formed.

    Args:
        space: The model, or its space.
        length: L, such as ``300km`` or ``2points``: for all variables, or for each by its name. A bare
            number is in the geometry's unit: metres, or points.
        deviation: σ, in the variable's units unless it has its own, as ``0.4g/kg`` has; or a list with one
            for each level. Several variables have one each, by name.
        vertical_length: L between levels, in their units. By default the levels are independent.
    """
    return _parametric(state_space(space), length, deviation, np.inf, vertical_length)


def matern(
    space: Space | Model,
    length: Lengths,
    deviation: Deviations,
    *,
    smoothness: float = 1.5,
    vertical_length: float | None = None,
) -> FactoredCovariance:
    """Return Matérn's covariance, which has more variance at small scales than ``gaussian``.

    At a ``smoothness`` of 0.5 it is σ² exp(−r / L), and at 1.5 it is σ² (1 + s) exp(−s) with s = √3 r / L.
    The other arguments are those of ``gaussian``.
    """
    require(smoothness=smoothness, above=0, most=MOST_SMOOTHNESS)
    return _parametric(state_space(space), length, deviation, smoothness, vertical_length)


def _parametric(
    space: Space, length: Lengths, deviation: Deviations, smoothness: float, vertical_length: float | None
) -> FactoredCovariance:
    require(vertical_length=vertical_length, above=0)
    variables = space.variables
    placed = [name for name, each in variables.items() if each.geometry and each.points is not None]
    if not placed:
        raise InputError("this covariance needs distances, and the model has no geometry: take another kind")
    if space.parts and not isinstance(deviation, Mapping):
        raise InputError(f"give a deviation for each of {', '.join(variables)}, by its name")
    if vertical_length and all(np.isnan(variables[name].levels).all() for name in placed):
        raise InputError("a vertical_length needs a variable with levels, and the model has none")
    lengths = _by_name("length", length, placed)
    deviations = _by_name("deviation", deviation, variables)
    vertical = CorrelationFunction(vertical_length, smoothness) if vertical_length else None
    blocks: list[FactoredCovariance] = []
    for name, variable in variables.items():
        own = _each_element(variable, deviations[name])
        if name in placed:
            measured = _measured(variable, lengths[name])
            _warn_if_short(variable, measured)
            horizontal = CorrelationFunction(measured, smoothness)
            blocks.append(_layered(variable, own, horizontal, vertical))
        else:
            blocks.append(DiagonalCovariance(own))
    return BlockDiagonal(blocks, [each.size for each in variables.values()]) if space.parts else blocks[0]


def _by_name(key: str, given: Any, names: Collection[str]) -> Mapping[str, Any]:
    if not isinstance(given, Mapping):
        return dict.fromkeys(names, given)
    unknown = sorted(set(given) - set(names))
    if unknown:
        raise InputError(f"'{unknown[0]}' is no variable that takes a {key}. {suggest(unknown[0], names)}")
    lacking = [name for name in names if name not in given]
    if lacking:
        raise InputError(f"give a {key} for {', '.join(lacking)} too")
    return given


def _measured(variable: Space, length: float | str | Length) -> float:
    """Return a length in the unit of a variable's geometry."""
    assert variable.geometry is not None
    length = parse_length(length) if isinstance(length, str) else length
    if not isinstance(length, Length):
        require(length=length, above=0)
        return float(length)
    if length.unit != variable.geometry.unit:
        example = "300km" if variable.geometry.unit == "m" else "2points"
        raise InputError(f"{length} is in the wrong unit for this model: give a length such as {example}")
    return length.value


def _warn_if_short(variable: Space, length: float) -> None:
    """Warn of a length that leaves neighbours uncorrelated, as one in kilometres without its unit does."""
    points = variable.plane.points
    assert variable.geometry is not None
    assert points is not None
    distances = variable.geometry.distance(points[[len(points) // 2]], points)
    spacing = distances[distances > 0].min(initial=np.inf)
    if length < _SHORTEST * spacing < np.inf:
        unit = variable.geometry.unit
        advice = " A bare number is in metres: write kilometres as in '150km'." if unit == "m" else ""
        warn(
            f"the covariance's length for {variable.variable}, {length:g} {unit}, is far below the grid's "
            f"spacing of {spacing:g} {unit}, so its errors are uncorrelated.{advice}"
        )


def _in_own_units(variable: Space, deviation: Any) -> Any:
    """Return a deviation, or a list of them, with any that has units converted to the variable's."""
    if isinstance(deviation, list | tuple):
        return [_in_own_units(variable, each) for each in deviation]
    if not isinstance(deviation, str):
        return deviation
    try:
        return difference_in(variable.units, deviation)
    except InputError as fault:
        raise InputError(f"the deviation of {variable.variable}: {fault}") from None


def _each_element(variable: Space, deviation: float | str | Sequence[float | str]) -> Array:
    """Return a variable's ``(size,)`` deviations."""
    name = variable.variable
    values = np.asarray(_in_own_units(variable, deviation))
    if values.dtype.kind not in "fiu" or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"the deviation of {name} must be a number, and not negative. It is {deviation!r}")
    if values.ndim:
        count = len(variable.axes.get(variable.vertical, ()))
        if values.shape != (count,) or not count:
            raise InputError(f"{name} has {count or 'no'} levels, and is given {values.size} deviations")
        values = values.reshape([-1 if axis == variable.vertical else 1 for axis in variable.axes])
    return variable.pack(np.broadcast_to(values, variable.shape).astype(np.float64))


def _layered(
    variable: Space, deviations: Array, horizontal: CorrelationFunction, vertical: CorrelationFunction | None
) -> LayeredCovariance:
    plane = variable.plane
    elements = variable.columns.ravel()
    positions = np.empty(variable.size, np.intp)
    positions[elements[elements >= 0]] = np.flatnonzero(elements >= 0)
    # Layers that differ along any other axis than the levels' are independent.
    correlations: Array = np.ones((1, 1))
    for name, axis in variable.axes.items():
        if name == variable.vertical and vertical and name not in plane.axes:
            correlations = np.kron(correlations, vertical(np.abs(axis[:, None] - axis).astype(np.float64)))
        elif name not in plane.axes:
            correlations = np.kron(correlations, np.eye(len(axis)))
    across = horizontal_correlation(plane, horizontal)
    return LayeredCovariance(deviations, symmetric_root(correlations), across, plane.size, positions)
