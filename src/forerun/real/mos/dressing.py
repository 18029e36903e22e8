"""Dress a variable that has one member: learn and store the structure of its errors, and apply it."""

from dataclasses import dataclass
from zlib import crc32

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices, Mask
from forerun.geometry import EARTH_RADIUS, unit_vectors
from forerun.mos.ensemble.distribution import Distribution
from forerun.mos.ensemble.dressing import (
    DressedPlaces,
    ErrorStructure,
    Shuffle,
    fit_error_structure,
    spread_around,
)
from forerun.mos.ensemble.emos import EmosPrediction
from forerun.real.forecast.blocks import ForecastBlock, lead_hours
from forerun.real.forecast.periods import in_steps, is_total
from forerun.real.forecast.places import Places, Sites
from forerun.real.forecast.quantities import ordinary_error, quantity_of
from forerun.real.matching.archive import Paired
from forerun.real.stored import pack, unpack

DRESSING = "dressing"
"""The name of the stored part."""

# Stations without positions are laid on a line, at least so many metres apart, which no correlation spans.
_UNRELATED = 1e8


@dataclass(frozen=True, eq=False)
class TrainedDressing:
    """What training learned of a variable with one member.

    Attributes:
        structure: That of its errors after MOS. Its sites are those of the MOS.
        points: ``(site, 3)``: their Cartesian positions in metres.
        members: How many members a result has, unless its user says otherwise.
    """

    structure: ErrorStructure
    points: Array
    members: int

    def __str__(self) -> str:
        return (
            f"a single member is dressed with {self.members}, ordered as past errors were, whose correlation "
            f"falls by e in about {self.structure.decay_hours:.3g} h"
        )


def are_copies(members: Array) -> Mask:
    """Say where all of ``(..., member, place)`` members are equal. The members' axis is kept, as one."""
    return np.asarray((members == members[..., :1, :]).all(axis=-2, keepdims=True))


def are_all_copies(members: Array) -> bool:
    """Say whether ``(..., member, place)`` members are equal wherever there are any."""
    return bool((are_copies(members) | np.isnan(members).all(axis=-2, keepdims=True)).all())


def learn_dressing(
    pairs: Paired, observed: Array, predicted: EmosPrediction, distribution: Distribution, member_count: int
) -> xr.Dataset:
    """Return the structure of a variable's errors after MOS, as a part of a training.

    Args:
        pairs: The archive.
        observed: Its ``(start, lead, site)`` observations, as MOS was given them.
        predicted: What MOS predicts of them.
        distribution: That of the MOS.
        member_count: How many members a single forecast is to get.
    """
    # A dry day that was forecast as dry has no error, however far below zero its latent mean lies.
    expected = np.clip(predicted.mean, distribution.low, distribution.high)
    deviation = np.sqrt(np.where(predicted.variance > 0, predicted.variance, np.nan))
    errors = (distribution.latent(observed) - expected) / deviation

    points = _points_of(pairs.places)[pairs.matched.sites.numbers]
    starts = pairs.array["init"].to_numpy()
    structure = fit_error_structure(errors, starts, lead_hours(pairs.array), points)
    record = {
        "members": member_count,
        "decay_hours": structure.decay_hours,
        "decay_metres": structure.decay_metres,
    }
    arrays = {
        "hours": structure.hours,
        "templates": structure.templates,
        "weights": structure.weights,
        "points": points,
    }
    return pack(pairs.array, DRESSING, record, arrays)


def unpack_dressing(trained: xr.Dataset | None, array: xr.DataArray) -> TrainedDressing | None:
    """Return a variable's dressing, or None if it was not trained on one member."""
    found = unpack(trained, array, DRESSING)
    if found is None:
        return None
    record, arrays = found
    without_sites = ErrorStructure.assumed()
    structure = ErrorStructure(
        hours=arrays.get("hours", without_sites.hours),
        templates=arrays.get("templates", without_sites.templates),
        weights=arrays.get("weights", without_sites.weights),
        decay_hours=record["decay_hours"],
        decay_metres=record["decay_metres"],
    )
    return TrainedDressing(structure, arrays.get("points", np.zeros((0, 3))), record["members"])


def _cartesian(positions: Array) -> Array:
    return np.asarray(EARTH_RADIUS * unit_vectors(positions))


def _points_of(places: Places) -> Array:
    """Return ``(place, 3)`` Cartesian positions in metres. A place without one gets one from its name."""
    points = _cartesian(places.positions)
    for place in np.flatnonzero(np.isnan(points).any(axis=1)):
        name = str(place) if places.is_grid else places.stations[place]
        points[place] = _UNRELATED * (1 + crc32(name.encode())), 0, 0
    return points


@dataclass(frozen=True, eq=False)
class Dresser:
    """Gives members to any block of one variable that has only copies of a single forecast.

    Attributes:
        shuffle: Orders them.
        starts: ``(start,)``: the forecast's times.
        places: All its places.
        is_grid: Whether those are a grid's.
    """

    shuffle: Shuffle
    starts: np.ndarray
    places: DressedPlaces
    is_grid: bool

    @classmethod
    def of(
        cls,
        array: xr.DataArray,
        places: Places,
        trained: TrainedDressing | None,
        sites: Indices | None = None,
    ) -> "Dresser":
        """Return a variable's dresser. ``sites`` gives each place's site in the training, or −1.

        A new station takes the templates of the nearest trained one, weighted by the two's correlation.
        """
        structure = ErrorStructure.assumed() if trained is None else trained.structure
        points = _points_of(places)
        nearest = np.zeros(len(points), int)
        weights = np.zeros(len(points))
        if trained is not None and sites is not None and len(trained.points) and not places.is_grid:
            from scipy.spatial import KDTree

            distances, nearest = KDTree(trained.points).query(points)
            nearest = np.where(sites < 0, nearest, sites)
            correlations = np.where(sites < 0, np.exp(-distances / structure.decay_metres), 1.0)
            weights = correlations * structure.weights[nearest]
        shuffle = Shuffle(structure, str(array.name), lead_hours(array))
        return cls(shuffle, array["init"].to_numpy(), DressedPlaces(points, nearest, weights), places.is_grid)

    def ordered(
        self, members: Array, places: slice | Indices, starts: slice, leads: slice, sites: Sites | None = None
    ) -> Array:
        """Return ``(start, lead, member, place)`` members in the order of past errors.

        Give the ``sites`` if the values were interpolated to them. On a grid, they replace the ``places``.
        """
        if sites is not None and self.is_grid:
            count = len(sites.points)
            where = DressedPlaces(_cartesian(sites.points), np.zeros(count, int), np.zeros(count))
        else:
            where = self.places.take(places)
        return self.shuffle(members, self.starts[starts], leads, where)


class UsualDressing:
    """Dresses a variable that has no MOS, by its quantity's usual error. The members' mean stays as it is."""

    def __init__(self, array: xr.DataArray, places: Places) -> None:
        self._dresser = Dresser.of(array, places, trained=None)
        self._quantity = quantity_of(array)
        self._is_total = is_total(array)

    def __call__(self, values: Array, block: ForecastBlock) -> Array:
        """Return a block's ``(start, lead, member, place)`` copies as members. It must hold all leads."""

        def dressed(copies: Array) -> Array:
            single = copies[:, :, :1]
            deviation = self._quantity.error or _guessed_error(single)
            members = spread_around(single, copies.shape[2], deviation, *self._quantity.bounds)
            return self._dresser.ordered(members, block.places, block.starts, block.leads)

        return in_steps(values, dressed) if self._is_total else dressed(values)


def _guessed_error(values: Array) -> Array:
    """Return the error of a quantity that lists none, from the course of ``(start, lead, ...)`` values."""
    known = np.ma.masked_invalid(values)
    size = np.abs(known).mean(axis=1, keepdims=True).filled(0)
    return ordinary_error(size, known.std(axis=1, keepdims=True).filled(0))
