"""The layout of a flat state: its variables, and their grids, masks and bounds."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import takewhile
from math import prod
from typing import Any

import numpy as np

from forerun.arrays import Array, Indices, Mask
from forerun.geometry import Geometry, Sphere, periods

WHOLE = "all"
"""The ``variable`` of a state that has several."""


@dataclass(frozen=True, eq=False)
class Space:
    """The layout of a flat state. Masked elements are no part of it, so that no method ever meets a NaN.

    Attributes:
        variable: The name of the state's variable in stores and scores.
        axes: The coordinate along each dimension, slowest first.
        attributes: The variable's CF attributes.
        geometry: None for a state whose elements have no place.
        points: ``(size, dimensions)``, the place of each element in the geometry, or NaN if it has none.
        bounds: The lowest and the highest value that the model may be handed.
        vertical: The axis that holds the levels, if there is one of that name.
        coordinates: The user's own, to store in place of the axes, as xarray takes them.
        mask: Over the flattened ``shape``, true for the elements that belong to the state.
        grid: With a mask, the places of all those elements.
        parts: The variables of a state that has several, which lie end to end.
        remembered: Whether the variable is a model's memory of its past, which is never observed.
    """

    variable: str
    axes: Mapping[str, Array]
    attributes: Mapping[str, str] = field(default_factory=lambda: {"units": "1"})
    geometry: Geometry | None = None
    points: Array | None = None
    bounds: tuple[float, float] = (-np.inf, np.inf)
    vertical: str = "level"
    coordinates: Mapping[str, Any] | None = None
    mask: Mask | None = None
    grid: Array | None = None
    parts: tuple["Space", ...] = ()
    remembered: bool = False

    @classmethod
    def joined(cls, variables: Iterable["Space"]) -> "Space":
        """Return the space of some variables."""
        parts = tuple(variables)
        if len(parts) == 1:
            return parts[0]
        axes = {"element": np.arange(float(sum(each.size for each in parts)))}
        geometry = None
        points = None
        for placed in [each for each in parts if each.points is not None][:1]:
            geometry = placed.geometry
            nowhere = np.full(np.asarray(placed.points).shape[1], np.nan)
            points = np.vstack(
                [np.tile(nowhere, (p.size, 1)) if p.points is None else p.points for p in parts]
            )
        return cls(WHOLE, axes, geometry=geometry, points=points, parts=parts)

    def masked(self, present: Mask) -> "Space":
        """Return the same variable with only some of its elements."""
        if (mask := present.ravel()).all():
            return self
        points = None if self.points is None else self.points[mask]
        return replace(self, mask=mask, grid=self.points, points=points)

    @cached_property
    def present(self) -> "Space":
        """The variables that come before any remembered one."""
        own = list(takewhile(lambda each: not each.remembered, self.parts))
        return self if len(own) == len(self.parts) else Space.joined(own)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes.values())

    @cached_property
    def size(self) -> int:
        return prod(self.shape) if self.mask is None else int(self.mask.sum())

    @cached_property
    def variables(self) -> dict[str, "Space"]:
        """The space of each variable, by its name."""
        return {each.variable: each for each in self.parts or [self]}

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each variable lies in a flat state."""
        ends = np.cumsum([each.size for each in self.variables.values()]).tolist()
        return {
            n: slice(end - each.size, end)
            for (n, each), end in zip(self.variables.items(), ends, strict=True)
        }

    @property
    def units(self) -> str:
        return self.attributes.get("units", "1")

    def spread(self, values: Iterable[Any]) -> Any:
        """Return ``(size,)`` values from one for each variable, or from one for each of its elements."""
        pairs = zip(values, self.variables.values(), strict=True)
        return np.concatenate([np.broadcast_to(value, each.size) for value, each in pairs])

    def unpack(self, states: Array, fill: float = np.nan) -> Array:
        """Return ``(..., size)`` values of one variable as ``(..., *shape)``."""
        if self.mask is not None:
            states, present = np.full((*states.shape[:-1], len(self.mask)), fill, states.dtype), states
            states[..., self.mask] = present
        return states.reshape((*states.shape[:-1], *self.shape))

    def pack(self, values: Array) -> Array:
        """Return the inverse of ``unpack``."""
        flat = values.reshape(*values.shape[: values.ndim - len(self.shape)], prod(self.shape))
        return flat if self.mask is None else flat.compress(self.mask, axis=-1)

    def split(self, states: Array, fill: float = np.nan) -> dict[str, Array]:
        """Return each variable of ``(..., size)`` states on its own axes."""
        return {
            name: each.unpack(states[..., self.slices[name]], fill) for name, each in self.variables.items()
        }

    def join(self, values: Mapping[str, Array]) -> Array:
        """Return the inverse of ``split``."""
        packed = [each.pack(values[name]) for name, each in self.variables.items()]
        return np.concatenate(packed, axis=-1) if self.parts else packed[0]

    @cached_property
    def _limits(self) -> list[tuple[slice, tuple[float, float]]]:
        return [
            (self.slices[n], each.bounds)
            for n, each in self.variables.items()
            if np.isfinite(each.bounds).any()
        ]

    def clip(self, states: Array) -> Array:
        """Return ``(..., size)`` states within the variables' bounds."""
        states = states.copy() if self._limits else states
        for where, bounds in self._limits:
            states[..., where] = states[..., where].clip(*bounds)
        return states

    @cached_property
    def levels(self) -> Array:
        """Each element's level, or NaN."""
        if self.parts or self.vertical not in self.axes:
            return np.asarray(self.spread([each.levels for each in self.parts] or [np.nan]))
        column = self.axes[self.vertical].reshape([-1 if name == self.vertical else 1 for name in self.axes])
        return self.pack(np.broadcast_to(column, self.shape).astype(np.float64))

    @property
    def level_units(self) -> str:
        return str((self.coordinates or {}).get(self.vertical, ((), (), {}))[2].get("units", ""))

    @cached_property
    def columns(self) -> Indices:
        """One variable's elements as ``(layer, *plane.shape)``, with −1 for the masked ones."""
        across = [list(self.axes).index(name) for name in self.plane.axes]
        moved = np.moveaxis(self.unpack(np.arange(self.size), -1), across, range(-len(across), 0))  # type: ignore[arg-type]
        return np.asarray(moved.reshape(-1, *self.plane.shape))

    @cached_property
    def plane(self) -> "Space":
        """The axes along which a variable's place changes, without its mask. Of several, the first's."""
        if self.parts:
            return next((each for each in self.parts if each.points is not None), self.parts[0]).plane
        if self.geometry is None or self.points is None:
            return Space(
                self.variable, {name: self.axes[name] for name in list(self.axes)[-2:]}, self.attributes
            )
        grid = (self.points if self.grid is None else self.grid)[:, : len(periods(self.geometry))]
        grid = grid.reshape(*self.shape, -1)
        varies = [bool((grid != grid.take([0], n)).any()) for n in range(len(self.shape))]
        points = grid[tuple(slice(None) if each else 0 for each in varies)].reshape(-1, grid.shape[-1])
        axes = {name: axis for (name, axis), each in zip(self.axes.items(), varies, strict=True) if each}
        own = self.coordinates and {n: c for n, c in self.coordinates.items() if set(c[0]) <= set(axes)}
        return Space(self.variable, axes, self.attributes, self.geometry, points, coordinates=own)

    @cached_property
    def areas(self) -> Array:
        """Each element's weight in a mean: its cell's area for a grid on a sphere, and otherwise 1."""
        if self.parts or not isinstance(self.geometry, Sphere) or self.points is None:
            return np.asarray(self.spread([each.areas for each in self.parts] or [1.0]))
        assert self.plane.points is not None
        lat, lon = np.radians(self.plane.points.T).reshape(2, *self.plane.shape)
        cells = np.ones_like(lat)
        if lat.ndim == 2:
            (a, c), (b, d) = ([np.gradient(np.unwrap(v, axis=n), axis=n) for v in (lat, lon)] for n in (0, 1))
            cells = np.cos(lat) * np.abs(a * d - b * c)
        elif lat.ndim == 1 and not np.ptp(lon):
            cells = np.cos(lat) * np.abs(np.gradient(lat))
        areas = np.empty(self.size + 1)
        areas[self.columns] = cells / cells.mean()
        return areas[:-1]

    def difference(self, other: "Space") -> str | None:
        """Return in words how another space lays out its states differently, if it does."""
        if (self.parts or other.parts) and list(self.variables) != list(other.variables):
            return f"the variables {', '.join(self.variables)}, and the truth {', '.join(other.variables)}"
        for own, theirs in zip(self.variables.values(), other.variables.values(), strict=True):
            if own.shape != theirs.shape:
                return f"the shape {own.shape}, and the truth's {theirs.shape}"
            if not np.array_equal(np.asarray(own.mask), np.asarray(theirs.mask)):
                return f"another mask than the truth's, in {own.variable}"
        return None
