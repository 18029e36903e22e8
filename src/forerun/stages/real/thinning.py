"""What is left of a file of grids once it is pruned: its values at the points around some stations.

It is read as the same grid, with NaN at every other point. Training reads a grid only at the points from
which its stations are interpolated, and so learns from what is left just what it would from the file.
"""

import hashlib
from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.formats.forecasts import ForecastContents
from forerun.formats.gridded.mosaic import assemble
from forerun.formats.gridded.periods import LeadPeriod
from forerun.formats.gridded.pieces import FieldLabels, Piece, name_by_kind
from forerun.real.forecast.places import Places
from forerun.stages.real.catalogue import Catalogue
from forerun.stages.real.listing import Thinned
from forerun.stages.real.survey import digest
from forerun.store.json_text import parse_record, record_json
from forerun.store.zarr_files import open_store, write_store


def places_of(pieces: Sequence[Piece]) -> Places:
    """Return the places of a file's pieces."""
    return Places.of(assemble(name_by_kind(pieces[:1])))


def points_around(grid: Places, positions: Array) -> Indices:
    """Return the flat indices of the points from which some ``(place, 2)`` positions are interpolated."""
    positions = positions[np.isfinite(positions).all(axis=1)]
    if not (len(positions) and grid.located):
        return np.zeros(0, int)
    # Matching rounds a position, which may take one that lies on a grid's line to the cell beside it.
    rounded = np.column_stack([positions[:, 0], positions[:, 1] % 360]).round(6)
    operator, inside = grid.interpolation(np.concatenate([positions, rounded]))
    return np.unique(operator.indices[inside])


def thin(catalogue: Catalogue, copy: str, contents: ForecastContents, points: Indices) -> Thinned:
    """Store a file's values at some points, and its grid unless that is stored already."""
    pieces, attributes = contents
    space = pieces[0].space
    grid = "grid-" + digest(
        [(name, each.attrs, each.dims, _bytes_digest(each.to_numpy())) for name, each in space.coords.items()]
    )
    if not catalogue.copy_of(grid).exists():
        write_store(catalogue.copy_of(grid), space.drop_encoding(), settings={})

    values = np.concatenate([_at_points(piece, points).ravel() for piece in pieces])
    described = {"pieces": [_description(piece) for piece in pieces], "attributes": attributes}
    stored = xr.Dataset({"values": ("value", values), "points": ("point", points)})
    stored.attrs["contents"] = record_json(described, default=_plain)
    name = f"thinned-{digest(copy, points.tolist(), stored.attrs)}"
    write_store(catalogue.copy_of(name), stored, settings={})
    return Thinned(values=name, grid=grid)


def thinned_pieces(catalogue: Catalogue, thinned: Thinned) -> ForecastContents:
    """Return what ``thin`` has stored, as pieces on the whole grid."""
    stored = open_store(catalogue.copy_of(thinned.values)).load()
    space = open_store(catalogue.copy_of(thinned.grid)).load().drop_attrs(deep=False).drop_encoding()
    described = parse_record(stored.attrs["contents"])
    points = stored["points"].to_numpy()
    rest = stored["values"].to_numpy()
    pieces = []
    for each in described["pieces"]:
        shape = (len(each["starts"]), len(each["leads"]), len(each["members"]), len(points))
        own, rest = np.split(rest, [prod(shape)])
        pieces.append(_piece(each, own.reshape(shape), points, space))
    return ForecastContents(pieces, described["attributes"])


def _bytes_digest(values: np.ndarray) -> str:
    return hashlib.sha256(
        values.astype(str).tobytes() if values.dtype == object else values.tobytes()
    ).hexdigest()


def _plain(value: Any) -> Any:
    """Return an attribute's value in a form that JSON has."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def _at_points(piece: Piece, points: Indices) -> Array:
    """Return a piece's ``(start, lead, member, point)`` values. One start's lead is read at a time."""
    starts, leads, members = (np.arange(len(labels)) for labels in piece.labels)
    values = np.empty((len(starts), len(leads), len(members), len(points)), piece.dtype)
    everywhere = [slice(None)] * len(piece.dims)
    for start, lead in np.ndindex(values.shape[:2]):
        fields = piece.read([starts[[start]], leads[[lead]], members], everywhere)
        values[start, lead] = fields.reshape(len(members), -1)[:, points]
    return values


def _description(piece: Piece) -> dict[str, Any]:
    """Return all of a piece but its values and its grid, for JSON. Times are in nanoseconds."""
    return {
        "name": piece.name,
        "attrs": dict(piece.attrs),
        "starts": piece.labels.starts.astype(np.int64),
        "leads": piece.labels.leads.astype(np.int64),
        "members": piece.labels.members,
        "dims": dict(piece.dims),
        "dtype": piece.dtype.name,
        "kinds": dict(piece.kinds),
        "periods": [[lead, *period] for lead, period in piece.periods.items()],
    }


def _piece(described: Mapping[str, Any], values: Array, points: Indices, space: xr.Dataset) -> Piece:
    """Return the piece of a ``_description``, given its ``(start, lead, member, point)`` values."""
    dtype = np.dtype(described["dtype"])
    shape = tuple(described["dims"].values())

    def read(where: Sequence[Indices], places: Sequence[Any]) -> Array:
        wanted = np.arange(prod(shape)).reshape(shape)[tuple(places)]
        is_kept = np.isin(wanted, points)
        result = np.full((*map(len, where), *wanted.shape), np.nan, np.result_type(np.float32, dtype))
        result[..., is_kept] = values[np.ix_(*where, np.searchsorted(points, wanted[is_kept]))]
        return result

    labels = FieldLabels(
        starts=np.array(described["starts"], "datetime64[ns]"),
        leads=np.array(described["leads"], "timedelta64[ns]"),
        members=np.array(described["members"]),
    )
    return Piece(
        source="",
        name=described["name"],
        attrs=described["attrs"],
        labels=labels,
        read=read,
        space=space,
        dims=described["dims"],
        dtype=dtype,
        kinds=described["kinds"],
        periods={lead: LeadPeriod(begin, end) for lead, begin, end in described["periods"]},
    )
