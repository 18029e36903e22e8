"""Tapers that damp a sample's spurious covariances at a distance. A large one is made a tile at a time."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property, lru_cache
from math import prod
from typing import Literal, TypeVar, cast

import numpy as np

from forerun.arrays import Array, Indices
from forerun.covariance.layering import Layering
from forerun.covariance.memo import Memo
from forerun.covariance.taper import gaspari_cohn
from forerun.errors import InputError
from forerun.geometry import Geometry, Ring, neighbourhoods, periods
from forerun.models.space import Space
from forerun.observing.interpolation import on_plane
from forerun.observing.observations import Network

# A taper of up to so many factors is one block, and kept. A larger one has blocks of about so many places.
_WHOLE = 2**22
_TILE = 512
# A variable with more elements on a level is no set of parameters, and needs places.
_FEW = 10


@dataclass(frozen=True, eq=False)
class TaperBlock:
    """A taper from some observations to some elements, without its repeats.

    Observations that are tapered alike, such as a sounding's, are a *station*, and such elements a *place*.

    Attributes:
        values: ``(station, place)``.
        stations: The station of each of the observations.
        places: The place of each of the elements.
    """

    observations: Indices | slice
    elements: Indices | slice
    values: Array
    stations: Indices
    places: Indices

    @cached_property
    def dense(self) -> Array:
        """The ``(observation, element)`` factors, which are not to be changed."""
        return self.values.take(self.stations, axis=0).take(self.places, axis=1)

    @cached_property
    def by_place(self) -> tuple[Indices, Indices, Array]:
        """The places in ascending order, their elements, and a one for each."""
        order = self.places.argsort(kind="stable")
        return (
            self.places[order],
            order if isinstance(self.elements, slice) else self.elements[order],
            np.ones(len(order)),
        )


def _distinct(rows: Array) -> tuple[Array, Indices]:
    distinct, index = np.unique(np.nan_to_num(rows, nan=np.inf), axis=0, return_inverse=True)
    return np.where(np.isinf(distinct), np.nan, distinct), index.ravel()


@dataclass(frozen=True, eq=False)
class TaperPoints:
    """Where observations or elements are: distinct points, and distinct layers of a level and a variable."""

    points: Array
    point_of: Indices
    layers: Array
    layer_of: Indices

    @cached_property
    def _sorted(self) -> tuple[Indices, Indices]:
        return self.point_of.argsort(kind="stable"), np.append(
            0, np.bincount(self.point_of, None, len(self.points)).cumsum()
        )

    def at(self, group: Indices | None) -> tuple[Indices | slice, Array, Indices, Array, Indices, Indices]:
        """Return the sites at some points, or at all, and then what a ``TaperBlock`` needs of them.

        That is the points, the layers, which of each the distinct sites have, and which of those each is.
        """
        chosen: Indices | slice = slice(None)
        points = self.points
        point_of = self.point_of
        if group is not None:
            order, starts = self._sorted
            counts = starts[group + 1] - starts[group]
            chosen = np.sort(
                order[np.arange(counts.sum()) + (starts[group] - counts.cumsum() + counts).repeat(counts)]
            )
            points = points[group]
            point_of = np.searchsorted(group, point_of[chosen])
        used, layer_of = np.unique(self.layer_of[chosen], return_inverse=True)
        distinct, index = np.unique(point_of * len(used) + layer_of, return_inverse=True)
        point, layer = np.divmod(distinct, max(len(used), 1))
        return chosen, points, point, self.layers[used], layer, index


@dataclass(frozen=True, eq=False)
class Localization:
    """A Gaspari–Cohn taper. What has no place or no level, such as a parameter, is not tapered by it.

    Attributes:
        geometry: Measures the distances.
        points: The places of the target's elements.
        radius: Where the taper reaches zero, in the geometry's unit.
        target_radius: The same from an observation to the target, if it differs: errors travel, so a
            later target needs a wider taper.
        layering: The further taper between levels and between variables.
    """

    geometry: Geometry
    points: Array
    radius: float
    target_radius: float | None = None
    layering: Layering | None = None
    space: Space | None = None

    def __post_init__(self) -> None:
        if not (self.radius > 0 and (self.target_radius is None or self.target_radius > 0)):
            raise InputError("a localization radius must be above zero")

    @classmethod
    def on(
        cls,
        space: Space,
        radius: float | None = None,
        target_radius: float | None = None,
        *,
        vertical_radius: float | str | None = None,
        vertical_scale: Literal["linear", "log"] = "linear",
        between_variables: Mapping[str, Mapping[str, float]] | None = None,
    ) -> "Localization":
        """Return the localization of a model's state. The arguments mean what a cycle's keys do."""
        layering = None
        if vertical_radius is not None or between_variables:
            layering = Layering.of(space, vertical_radius, vertical_scale == "log", between_variables or {})
        if radius is None:
            return cls(Ring(np.inf), np.zeros((space.size, 1)), np.inf, None, layering, space)
        if space.geometry is None or space.points is None:
            raise InputError(
                "a localization radius needs distances, and this model has no geometry: "
                "give the model one, or leave the radius out"
            )
        for each in (each for each in space.parts if each.points is None):
            if each.size > _FEW * len(each.axes.get(each.vertical, "1")):
                raise InputError(
                    f"the variable '{each.variable}' has no place, and could not be localized: give it the "
                    f"coordinates {' and '.join(periods(space.geometry))}, or others with a CF attribute "
                    "'axis'"
                )
        return cls(space.geometry, space.points, radius, target_radius, layering, space)

    def blocks(self, network: Network, target: int | TaperPoints | None) -> Iterable[TaperBlock]:
        """Return the taper from observations to a state of a size, to other sites, or to themselves.

        Each element is in one block, with all the observations that reach it.
        """
        while network.origin is not None and network.origin[1].all():
            network = network.origin[0]
        return _whole(self, network, target) or self._tiled(network, target)

    def between(self, network: Network) -> Array:
        """Return ``(observation, observation)`` factors."""
        return self._dense(network, None, len(network))

    def to_target(self, network: Network, size: int | None = None) -> Array:
        """Return ``(observation, target size)`` factors."""
        return self._dense(network, size or len(self.points), size or len(self.points))

    def _dense(self, network: Network, target: int | None, size: int) -> Array:
        if isinstance(blocks := self.blocks(network, target), tuple):
            return np.asarray(blocks[0].dense)
        factors = np.zeros((len(network), size))
        for block in blocks:
            factors[np.asarray(block.observations)[:, None], block.elements] = block.dense
        return factors

    def _sites(self, points: Array, layers: Array | None) -> TaperPoints:
        flat = np.zeros((1, 2)), np.zeros(len(points), int)
        return TaperPoints(*_distinct(points), *(flat if layers is None else _distinct(layers)))

    def _sides(
        self, network: Network, target: int | TaperPoints | None
    ) -> tuple[TaperPoints, TaperPoints, float]:
        if network.points is None and self.radius < np.inf:
            raise InputError(
                "localization needs the observations' places, and this network has none: give points"
            )
        points = np.zeros((len(network), 1)) if self.radius == np.inf else np.asarray(network.points)
        observed = self._sites(points, self.layering.of_observations(network) if self.layering else None)
        if target is None:
            return observed, observed, self.radius
        return (
            observed,
            target if isinstance(target, TaperPoints) else self.state(target),
            self.target_radius or self.radius,
        )

    def state(self, size: int) -> TaperPoints:
        """Return the sites of a state, in which parameters may follow the model's own elements."""

        def compute() -> TaperPoints:
            if size < len(self.points):
                raise InputError(
                    f"the localization is for {len(self.points)} elements, and the state has {size}"
                )

            def padded(rows: Array) -> Array:
                return np.pad(rows.astype(float), [(0, size - len(rows)), (0, 0)], constant_values=np.nan)

            return self._sites(
                padded(self.points), padded(self.layering.of_state()) if self.layering else None
            )

        return self._memo.keep("state", size, compute)

    @cached_property
    def _memo(self) -> Memo:
        return Memo()

    def _block(
        self,
        observed: TaperPoints,
        near: Indices | None,
        target: TaperPoints,
        group: Indices | None,
        radius: float,
    ) -> TaperBlock:
        observations, here, point, layers, layer, stations = observed.at(near)
        elements, there, other_point, other_layers, other_layer, places = target.at(group)
        values = gaspari_cohn(np.nan_to_num(self.geometry.distance(here, there), copy=False), radius)
        if values.shape != (len(point), len(other_point)) or self.layering:
            values = values.take(point, axis=0).take(other_point, axis=1)
        if self.layering:
            values *= (
                self.layering.factors(layers, other_layers).take(layer, axis=0).take(other_layer, axis=1)
            )
        return TaperBlock(observations, elements, values, stations, places)

    def _tiled(self, network: Network, target: int | TaperPoints | None) -> Iterator[TaperBlock]:
        observed, sites, radius = self._sides(network, target)
        placed = np.isfinite(sites.points).all(axis=1)
        numbers = np.flatnonzero(placed)
        most = max(_TILE // len(sites.layers), 16)
        for group, near in neighbourhoods(self.geometry, sites.points[placed], observed.points, radius, most):
            yield self._block(observed, near, sites, numbers[group], radius)
        if not placed.all():
            yield self._block(
                observed, np.arange(len(observed.points)), sites, np.flatnonzero(~placed), radius
            )

    def coarse(self, size: int, stride: int) -> tuple[TaperPoints, Indices, Array]:
        """Return the sites at every so many grid points, from which a state's elements are interpolated.

        A site is listed once for each element that has a share of it, with that element and that share.
        """
        return self._memo.keep("coarse", (size, stride), lambda: self._coarse(self.state(size), stride))

    def _coarse(self, state: TaperPoints, stride: int) -> tuple[TaperPoints, Indices, Array]:
        plane = self.space and self.space.plane
        if plane is None or plane.points is None or self.radius == np.inf:
            raise InputError(
                "weights on a coarser grid need a localization radius, and a model with a geometry"
            )
        kept = [np.unique([*range(0, length, stride), length - 1]) for length in plane.shape]
        anchors = plane.points.reshape(*plane.shape, -1)[np.ix_(*kept)].reshape(-1, plane.points.shape[1])
        axes = {name: axis[each] for (name, axis), each in zip(plane.axes.items(), kept, strict=True)}
        points = state.points[:, : anchors.shape[1]]
        indices, weights, inside = on_plane(replace(plane, axes=axes, points=anchors), points)
        # What lies beyond the first variable's grid, or has no place, keeps a site of its own.
        indices[~inside], weights[~inside] = (
            len(anchors) + np.arange((~inside).sum())[:, None],
            np.eye(1, weights.shape[1]),
        )
        elements, corner = np.nonzero((weights > 0)[state.point_of])
        point = state.point_of[elements]
        sites = TaperPoints(
            np.vstack([anchors, points[~inside]]),
            indices[point, corner],
            state.layers,
            state.layer_of[elements],
        )
        return sites, elements, weights[point, corner]


# A network seldom changes between cycles, and a small taper costs more than the update that it serves.
@lru_cache(maxsize=8)
def _whole(
    localization: Localization, network: Network, target: int | TaperPoints | None
) -> tuple[TaperBlock] | None:
    observed, sites, radius = localization._sides(network, target)
    counts = [min(len(each.points) * len(each.layers), len(each.point_of)) for each in (observed, sites)]
    return (localization._block(observed, None, sites, None, radius),) if prod(counts) <= _WHOLE else None


Holder = TypeVar("Holder")


def reaching_fields(holder: Holder, space: Space) -> Holder:
    """Return a scheme, or a part of one, whose localizations know the places of a state's estimated fields.

    One that was made for the model's own state would take those for parameters without a place.
    """
    if isinstance(holder, Localization):
        known = len(holder.points)
        if holder.radius == np.inf or space.points is None or np.isnan(space.points[known:]).all():
            return holder
        return cast(Holder, replace(holder, points=np.vstack([holder.points, space.points[known:]])))
    if not is_dataclass(holder) or isinstance(holder, type | Space):
        return holder
    parts = {each.name: getattr(holder, each.name) for each in fields(holder) if each.init}
    changed = {name: new for name, part in parts.items() if (new := reaching_fields(part, space)) is not part}
    return replace(holder, **changed) if changed else holder
