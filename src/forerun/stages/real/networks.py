"""Join forecasts at stations by name, since stations open and close. A *network* is one file's stations."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.formats.forecasts import join_pieces
from forerun.formats.gridded.pieces import Piece
from forerun.stages.real.survey import stands_for, station_names


def joined_by_name(pieces: Sequence[Piece], variables: Sequence[str]) -> xr.Dataset:
    """Return the ensemble that some pieces make up, in which a later one corrects an earlier.

    It has every station of any piece, in the order in which they first appear, and NaN where a start lacks
    one. A correction that lacks a station leaves that station's values as they were.
    """
    spaces = list({id(piece.space): piece.space for piece in pieces}.values())
    is_named = all("station" in space.indexes for space in spaces)
    if not is_named or all(space.equals(spaces[0]) for space in spaces):
        return join_pieces(pieces, variables, corrected=True)

    holders: dict[int | str, list[int]] = defaultdict(list)  # by station, the numbers of its pieces
    for number, piece in enumerate(pieces):
        for name in station_names(piece):
            holders[name].append(number)
    # Stations that are in the same pieces are joined together, as an ordinary ensemble.
    groups: dict[tuple[int, ...], list[int | str]] = defaultdict(list)
    for name, numbers in holders.items():
        groups[tuple(numbers)].append(name)

    values = [cache(partial(_whole, piece)) for piece in pieces]
    parts = []
    for own_numbers, names in groups.items():
        newest_places = pieces[own_numbers[-1]].space.sel(station=names)
        own = [_at(pieces[number], values[number], newest_places) for number in own_numbers]
        held = [each for each in variables if any(stands_for(piece.name, each) for piece in own)]
        parts.append(join_pieces(own, held, corrected=True))
    joined = xr.concat(parts, "station", data_vars="all", coords="minimal", compat="override", join="outer")
    return joined.sel(station=list(holders))


def _whole(piece: Piece) -> Array:
    """Return all of a piece's values, as ``(start, lead, member, station)``."""
    return piece.read([np.arange(len(labels)) for labels in piece.labels], [slice(None)])


def _at(piece: Piece, values: Callable[[], Array], places: xr.Dataset) -> Piece:
    """Return a piece cut down to the stations of some ``places``."""
    columns = piece.space.indexes["station"].get_indexer(places.indexes["station"])

    def read(where: Sequence[Indices], stations: Sequence[Any]) -> Array:
        return np.asarray(values()[np.ix_(*where, columns[stations[0]])])

    return replace(piece, read=read, space=places, dims={"station": len(columns)})
