"""What every reader of forecasts gives: pieces of variables, labelled and not yet read."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.formats.gridded.periods import LeadPeriod

AXES = ("init", "lead", "member")
"""The first dimensions of every forecast. Those of its places follow."""


class FieldLabels(NamedTuple):
    """One-dimensional labels along the ``AXES``. A field is one start, one lead and one member.

    Attributes:
        starts: As ``datetime64[ns]``.
        leads: As ``timedelta64[ns]``.
        members: Whole numbers, or names.
    """

    starts: np.ndarray
    leads: np.ndarray
    members: np.ndarray


@dataclass(frozen=True, eq=False)
class Piece:
    """The fields of one variable on one level, for every combination of some starts, leads and members.

    Attributes:
        source: The file, as messages name it.
        name: The variable's.
        attrs: The variable's attributes.
        labels: The starts, leads and members.
        read: Takes positions along each of those three, and a slice along each axis of the places. Returns
            ``(start, lead, member, *dims)`` values.
        space: The coordinates of the places.
        dims: The length of each dimension of the places.
        dtype: That of the values.
        kinds: The labels that may tell it from other pieces of its name, such as ``{"plev": "85000"}``, or
            GRIB's type of step. See ``name_by_kind``.
        periods: The period that each lead covers, by the lead in hours.
        rows: How many rows of a field are decoded together, if that is known.
        tile: The rows and columns of one chunk, if a grid's chunks are fetched from a server.
        run_ages: In a combined forecast, how old each member's run is at each start. See ``sources``.
    """

    source: str
    name: str
    attrs: Mapping[str, Any]
    labels: FieldLabels
    read: Callable[[Sequence[Indices], Sequence[Any]], Array]
    space: xr.Dataset
    dims: Mapping[str, int]
    dtype: np.dtype[Any]
    kinds: Mapping[str, str] = field(default_factory=dict)
    periods: Mapping[float, LeadPeriod] = field(default_factory=dict)
    rows: int | None = None
    tile: tuple[int, int] | None = None
    run_ages: xr.DataArray | None = None


def name_by_kind(pieces: Sequence[Piece]) -> list[Piece]:
    """Give a variable that comes on several levels, or as several statistics, a name for each: ``t_850``.

    Only those ``kinds`` that differ among the pieces of one name become part of it.
    """
    variants: defaultdict[tuple[str, str], set[str]] = defaultdict(set)
    for piece in pieces:
        for kind, value in piece.kinds.items():
            if value:
                variants[piece.name, kind].add(value)

    named = []
    for piece in pieces:
        suffixes = [
            value for kind, value in piece.kinds.items() if value and len(variants[piece.name, kind]) > 1
        ]
        named.append(replace(piece, name="_".join([piece.name, *suffixes])))
    return named
