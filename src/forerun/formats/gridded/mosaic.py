"""Many files or messages as one lazy ``(init, lead, member, ...)`` dataset, NaN in its gaps."""

from collections import defaultdict
from collections.abc import Sequence
from math import prod

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.errors import InputError
from forerun.formats.files import limits
from forerun.formats.files.paths import naming
from forerun.formats.gridded.lazy import lazy
from forerun.formats.gridded.periods import LeadPeriod, Periods
from forerun.formats.gridded.pieces import AXES, FieldLabels, Piece
from forerun.formats.gridded.sources import joined_ages
from forerun.progress import note

ROWS = "rows_decoded_together"
"""The key, in a variable's encoding, of how many rows of a field its files decode at a time."""

TILE = "tile_fetched_together"
"""The key of the rows and columns of a grid that a server sends at a time, if it is on one."""

_HOUR = np.timedelta64(1, "h")
# GRIB 1 rounds positions to a thousandth of a degree, so one grid may differ that much between files.
_SAME_PLACE_DEGREES = 2e-3


def assemble(pieces: Sequence[Piece], corrected: bool = False) -> xr.Dataset:
    """Return the dataset that the pieces make up, with its starts, leads and members in rising order.

    Args:
        pieces: All at the same places. Those of one name make one variable.
        corrected: Where pieces of two files hold the same field, take the later piece's. Otherwise they
            must agree.
    """
    _check_places(pieces)
    labels = _all_labels(pieces)

    by_name: defaultdict[str, list[Piece]] = defaultdict(list)
    for piece in pieces:
        by_name[piece.name].append(piece)
    variables = {name: _variable(own, labels, corrected) for name, own in by_name.items()}

    coordinates = dict(zip(AXES, labels, strict=True))
    ages = joined_ages([piece.run_ages for piece in pieces], labels.starts, labels.members)
    return xr.Dataset(variables, {**coordinates, **ages, **pieces[0].space.coords})


def _check_places(pieces: Sequence[Piece]) -> None:
    first = pieces[0]
    checked = {id(first.space)}  # Many pieces share one object, which is compared once.
    for piece in pieces:
        if id(piece.space) in checked:
            continue
        if piece.dims != first.dims or not _same_places(piece.space, first.space):
            raise InputError(
                f"'{piece.name}' in {piece.source} is not at the same places as '{first.name}' in "
                f"{first.source}: give files on one grid, or with the same stations in the same order"
            )
        checked.add(id(piece.space))


def _same_places(first: xr.Dataset, second: xr.Dataset) -> bool:
    for name in ("station", "lat", "lon"):
        if (name in first) != (name in second):
            return False
        if name in first:
            same = np.array_equal if name == "station" else _same_degrees
            if not same(first[name].to_numpy(), second[name].to_numpy()):
                return False
    return True


def _same_degrees(one: Array, other: Array) -> bool:
    """Say whether positions agree, but for whole turns: GRIB's editions count longitudes differently."""
    if one.shape != other.shape:
        return False
    difference = (one - other + 180) % 360 - 180
    both_missing = np.isnan(one) & np.isnan(other)
    return bool(np.all((np.abs(difference) < _SAME_PLACE_DEGREES) | both_missing))


def _all_labels(pieces: Sequence[Piece]) -> FieldLabels:
    """Return, in rising order, every start, lead and member that any piece has."""
    labels = FieldLabels(
        starts=np.unique(np.concatenate([piece.labels.starts for piece in pieces])),
        leads=np.unique(np.concatenate([piece.labels.leads for piece in pieces])),
        members=np.unique(np.concatenate([piece.labels.members for piece in pieces])),
    )
    other_files = len({piece.source for piece in pieces}) - 1
    with naming(f"{pieces[0].source} and {other_files} more" if other_files else pieces[0].source):
        limits.FIELDS.check(dict(zip(AXES, map(len, labels), strict=True)))
    return labels


def _variable(pieces: Sequence[Piece], labels: FieldLabels, corrected: bool) -> xr.Variable:
    """Return the lazy variable that the pieces of one name make on the dataset's labels."""
    first = pieces[0]
    _check_units(pieces)
    _check_distinct_labels(pieces)
    mosaic = _Mosaic(pieces, labels)
    mosaic.check_overlaps(corrected)

    total = prod(map(len, labels))
    held = sum(prod(map(len, piece.labels)) for piece in pieces)
    if held < total:
        note(f"{first.name}: {total - held:,} of {total:,} fields (start × lead × member) are missing.")

    attrs = dict(first.attrs)
    periods = _all_periods(pieces)
    if periods.by_lead:
        attrs |= periods.to_attributes()
    variable = lazy((*AXES, *first.dims), mosaic.shape, mosaic.dtype, mosaic.read, attrs)

    known_rows = [piece.rows for piece in pieces if piece.rows]
    if len(known_rows) == len(pieces):
        variable.encoding[ROWS] = max(known_rows)
    if first.tile:
        variable.encoding[TILE] = first.tile
    return variable


def _check_units(pieces: Sequence[Piece]) -> None:
    first = pieces[0]
    for piece in pieces:
        if piece.attrs.get("units") != first.attrs.get("units"):
            raise InputError(
                f"'{first.name}' is in {first.attrs.get('units')} in {first.source} and in "
                f"{piece.attrs.get('units')} in {piece.source}: convert one of them"
            )


def _check_distinct_labels(pieces: Sequence[Piece]) -> None:
    for piece in pieces:
        for labels in piece.labels:
            if len(labels) > 1 and len(np.unique(labels)) < len(labels):
                raise InputError(
                    f"{piece.source}: '{piece.name}' has a start, lead or member twice: give each its "
                    "own label"
                )


def _is_a_month(period: LeadPeriod) -> bool:
    return 28 * 24 <= period.end - period.begin <= 31 * 24


def _all_periods(pieces: Sequence[Piece]) -> Periods:
    """Return the period of each lead of one variable, on which all its pieces must agree."""
    by_lead: dict[float, LeadPeriod] = {}
    for piece in pieces:
        for lead, period in piece.periods.items():
            known = by_lead.setdefault(lead, period)
            if period != known and _is_a_month(period) and _is_a_month(known) and period.end == known.end:
                # The months of different starts may end at one lead. The days that they share stand for all.
                by_lead[lead] = max(period, known)
            elif period != known:
                raise InputError(
                    f"'{piece.name}' at {lead:g} h covers the hours {period.begin:g} to {period.end:g} in "
                    f"{piece.source}, and {known.begin:g} to {known.end:g} elsewhere: give files with the "
                    "same periods"
                )
    return Periods(dict(sorted(by_lead.items())))


class _Mosaic:
    """One variable, whose fields lie in several pieces.

    Attributes:
        shape: The variable's, ``(init, lead, member, *places)``.
        positions: For each piece, where its starts, its leads and its members lie on the variable's axes.
        first_starts: For each piece, the position of its earliest start.
        last_starts: For each piece, the position of its latest start.
    """

    def __init__(self, pieces: Sequence[Piece], labels: FieldLabels) -> None:
        self.pieces = pieces
        self.shape = (*map(len, labels), *pieces[0].dims.values())
        self.dtype = np.result_type(np.float32, *{piece.dtype for piece in pieces})
        self.positions = [_positions_among(labels, piece.labels) for piece in pieces]
        self.first_starts = np.array([starts.min() for starts, _, _ in self.positions])
        self.last_starts = np.array([starts.max() for starts, _, _ in self.positions])

    def read(self, key: tuple[slice, ...]) -> Array:
        """Return the values at a slice of each axis. Where pieces overlap, the later one counts."""
        wanted = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        shape = tuple(map(len, wanted))
        slots = [_slots(self.shape[axis], wanted[axis]) for axis in range(len(AXES))]

        values: Array | None = None
        for number in self._pieces_near(starts=wanted[0]):
            # Where each of the piece's labels goes in the result, or −1 if it is not wanted.
            own_slots = [slot[own] for slot, own in zip(slots, self.positions[number], strict=True)]
            in_piece = [np.flatnonzero(slot >= 0) for slot in own_slots]
            if not all(map(len, in_piece)):
                continue
            part = self.pieces[number].read(in_piece, key[len(AXES) :])
            in_result = [slot[slot >= 0] for slot in own_slots]
            if part.shape == shape and all(map(_is_rising, in_result)):
                values = part.astype(self.dtype, copy=False)  # One piece has it all, and needs no copy.
                continue
            if values is None:
                values = np.full(shape, np.nan, self.dtype)
            values[np.ix_(*in_result)] = part

        if values is None:
            return np.full(shape, np.nan, self.dtype)
        return values

    def _pieces_near(self, starts: Indices) -> list[int]:
        """Return the numbers of the pieces whose range of starts meets the range of the given positions."""
        meeting = (self.first_starts <= starts.max()) & (self.last_starts >= starts.min())
        numbers: list[int] = np.flatnonzero(meeting).tolist()
        return numbers

    def check_overlaps(self, corrected: bool) -> None:
        """Refuse two different fields with the same labels, unless a later file may correct an earlier.

        Of each two pieces that overlap, only the first field that they share is compared.
        """
        if len(self.pieces) == 1:
            return
        # The number of the piece that holds each field, or −1, in the smallest type that has room for it.
        owners = np.full(self.shape[: len(AXES)], -1, np.min_scalar_type(-len(self.pieces)))
        for number, piece in enumerate(self.pieces):
            own_fields = np.ix_(*self.positions[number])
            earlier_owners = owners[own_fields]
            for earlier in np.unique(earlier_owners[earlier_owners >= 0]):
                is_correction = corrected and self.pieces[earlier].source != piece.source
                if not is_correction:
                    first_shared = np.argwhere(earlier_owners == earlier)[0]
                    self._check_same_field(earlier, number, first_shared)
            owners[own_fields] = number

    def _check_same_field(self, earlier_number: int, later_number: int, in_later: Indices) -> None:
        """Refuse two pieces that differ in a field, given by its three positions in the later piece."""
        earlier = self.pieces[earlier_number]
        later = self.pieces[later_number]
        in_earlier = []
        for axis, at in enumerate(in_later):
            in_variable = self.positions[later_number][axis][at]
            in_earlier.append(np.flatnonzero(self.positions[earlier_number][axis] == in_variable))

        everywhere = [slice(None)] * len(later.dims)
        later_field = later.read(list(in_later[:, None]), everywhere)
        earlier_field = earlier.read(in_earlier, everywhere)
        if not np.array_equal(later_field, earlier_field, equal_nan=True):
            start, lead, member = (labels[at] for labels, at in zip(later.labels, in_later, strict=True))
            raise InputError(
                f"{earlier.source} and {later.source} hold different fields of '{later.name}' for the start "
                f"{start.astype('datetime64[m]')}, lead {lead / _HOUR:g} h and member {member}: give one "
                "ensemble, in which every member has a number of its own. Files of one member each may "
                "have it in their names, such as mem01.nc"
            )


def _positions_among(all_labels: FieldLabels, some: FieldLabels) -> list[Indices]:
    """Return where some starts, leads and members lie among all, which are in rising order."""
    return [np.searchsorted(axis, own) for axis, own in zip(all_labels, some, strict=True)]


def _slots(length: int, wanted: Indices) -> Indices:
    """Return, for each position along an axis, its place among the wanted ones, or −1."""
    slots = np.full(length, -1)
    slots[wanted] = np.arange(len(wanted))
    return slots


def _is_rising(positions: Indices) -> bool:
    return bool(np.all(np.diff(positions) > 0))
