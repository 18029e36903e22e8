"""What one arrived file holds, in a few figures and digests. Reading all of it shows that it is whole."""

import codecs
import hashlib
import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from math import prod
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import xarray as xr

from forerun.errors import InputError, suggest
from forerun.formats.files.compressed import file_kind, unpacked
from forerun.formats.files.limits import MAXIMUM_BYTES
from forerun.formats.files.paths import naming
from forerun.formats.forecasts import read_pieces
from forerun.formats.gridded.mosaic import assemble
from forerun.formats.gridded.pieces import Piece, name_by_kind
from forerun.formats.gridded.winds import ALONG_GRID
from forerun.formats.observations import read_table
from forerun.formats.tables.options import TableOptions
from forerun.formats.tables.table import ObservationTable
from forerun.formats.tables.tidy import Carried
from forerun.real.forecast.blocks import slices
from forerun.real.forecast.periods import statistic
from forerun.real.forecast.quantities import quantity_of
from forerun.real.matching.units import require_possible
from forerun.stages.real.amounts import require_periods
from forerun.stages.real.listing import ForecastPlaces, Forecasts, HeldStart

_VALUES_AT_ONCE = 2**25  # 128 MB in single precision
# The first bytes of an xlsx and of an xls file.
_WORKBOOKS = (b"PK", b"\xd0\xcf")
_POSITIONS = ("lat", "lon")
# The attributes without which equal numbers are not equal forecasts.
_MEANING = ("units", "standard_name", "long_name", "cell_methods", ALONG_GRID)


def digest(*values: object) -> str:
    """Return a short digest of JSON values."""
    return hashlib.sha256(json.dumps(values, default=str).encode()).hexdigest()[:20]


def stands_for(name: str, variable: str) -> bool:
    """Say whether a study's variable is a file's ``name``, alone or with a suffix, as in ``t_850``."""
    return f"{variable}_".startswith(f"{name}_")


def is_studied(piece: Piece, variables: Sequence[str]) -> bool:
    """Say whether a study of some variables, by default of all, needs a piece."""
    return not variables or ALONG_GRID in piece.attrs or any(stands_for(piece.name, v) for v in variables)


def study_pieces(path: Path, variables: Sequence[str]) -> list[Piece]:
    """Return the pieces of a file that hold a study's variables, by default all."""
    every = read_pieces([path])[0]
    pieces = [piece for piece in every if is_studied(piece, variables)]
    if not pieces:
        raise InputError(
            f"{path} has no variable '{variables[0]}'. {suggest(variables[0], {each.name for each in every})}"
        )
    return pieces


def station_names(piece: Piece) -> list[int | str]:
    """Return the names of a piece's stations, if they have any."""
    return np.ravel(piece.space["station"]).tolist() if "station" in piece.space else []


def survey_forecasts(pieces: Sequence[Piece], path: Path, needs_periods: bool = False) -> Forecasts:
    """Return a file's places and units and, by start in seconds, its fields and a digest of their values.

    With ``needs_periods``, a file is refused if an amount in it does not state which hours it covers.
    """
    ensemble = assemble(name_by_kind(pieces))  # which refuses fields that do not make one ensemble
    if needs_periods:
        require_periods(ensemble, path)
    with naming(path):
        for array in ensemble.values():
            ends = np.unique([0, array.sizes["init"] - 1])
            require_possible(array, array.isel(init=ends, lead=-1, member=0).to_numpy())
    found = _by_start(pieces, path)
    layout = _layout(pieces[0])
    space = pieces[0].space
    positions = [hashlib.sha256(space[n].to_numpy().tobytes()).hexdigest() for n in _POSITIONS if n in space]
    starts = {
        start: HeldStart(
            digest=digest(sorted(own.parts), layout.digest, positions),
            fields=sum(count for _, count in own.parts),
            leads=sorted(own.leads),
            members=sorted(own.members),
            names=sorted(own.names),
            blank=not own.has_number,
        )
        for start, own in sorted(found.items())
    }
    return Forecasts(
        digest=digest({start: own.digest for start, own in starts.items()}),
        starts=starts,
        layout=layout,
        units={piece.name: str(piece.attrs["units"]) if "units" in piece.attrs else None for piece in pieces},
        periods={
            f"{' '.join([piece.name, *piece.kinds.values()]).strip()} at {lead:g} h": span
            for piece in pieces
            for lead, span in piece.periods.items()
        },
        one_start_a_piece=all(len(piece.labels.starts) == 1 for piece in pieces),
        instants=all(map(_is_instant, {piece.name: piece for piece in pieces}.values())),
    )


@dataclass
class _Seen:
    """What the pieces so far hold of one start. ``parts`` has each one's digest and number of fields."""

    parts: set[tuple[str, int]] = field(default_factory=set)
    leads: set[int] = field(default_factory=set)
    members: set[Any] = field(default_factory=set)
    names: set[str] = field(default_factory=set)
    has_number: bool = False


def _by_start(pieces: Sequence[Piece], path: Path) -> dict[int, _Seen]:
    """Read every value of a file's pieces, and return what each start holds."""
    found: dict[int, _Seen] = defaultdict(_Seen)
    for piece in pieces:
        leads = (piece.labels.leads // np.timedelta64(1, "s")).tolist()
        members = piece.labels.members.tolist()
        attributes = [piece.attrs.get(key) for key in _MEANING]
        meaning = (piece.name, piece.kinds, attributes, sorted(piece.periods.items()))
        for start, values, finite in _digests(piece):
            seen = found[start]
            seen.has_number |= finite
            seen.parts.add((digest(meaning, leads, members, values), len(leads) * len(members)))
            seen.leads.update(leads)
            seen.members.update(members)
            seen.names.add(piece.name)
    if not any(seen.has_number for seen in found.values()):
        raise InputError(f"{path} holds nothing but missing values")
    return found


def _layout(piece: Piece) -> ForecastPlaces:
    """Return the few figures by which a piece's places are compared with those of other files."""
    stations = station_names(piece)
    axes = [np.ravel(piece.space[name]) for name in _POSITIONS if name in piece.space]
    return ForecastPlaces(
        digest=digest(piece.dims, stations, piece.labels.members.dtype.kind in "OSU"),
        corners=[float(x) for each in axes for x in np.nan_to_num(each[[0, len(each) // 2, -1]])],
        one_place=not piece.dims and not stations,
        named=bool(stations),
        grid=prod(piece.dims.values()) > 1 and not stations and "station" not in piece.dims,
    )


def _is_instant(piece: Piece) -> bool:
    """Say whether a variable is known to be a value at an instant, and no amount, rate or extreme."""
    described = xr.DataArray(0.0, name=piece.name, attrs=piece.attrs)
    quantity = quantity_of(described)
    return bool(quantity.names) and not (quantity.kind or piece.periods or statistic(described))


def _digests(piece: Piece) -> Iterator[tuple[int, str, bool]]:
    """Yield each start in seconds, a digest of its values, and whether any of them is finite.

    The starts are read in batches, and a large start a few leads at a time, to bound the memory.
    """
    starts, leads, members = (np.arange(len(labels)) for labels in piece.labels)
    size = len(members) * int(np.prod(list(piece.dims.values())))
    for some in slices(len(starts), _VALUES_AT_ONCE // (size * len(leads))):
        hashes = [hashlib.sha256() for _ in starts[some]]
        finite = np.zeros(len(hashes), bool)
        for part in slices(len(leads), _VALUES_AT_ONCE // size):
            values = piece.read([starts[some], leads[part], members], [slice(None)] * len(piece.dims))
            finite |= np.isfinite(values).reshape(len(hashes), -1).any(axis=1)
            for each, own in zip(hashes, np.ascontiguousarray(values), strict=True):
                each.update(own.data)
        seconds = piece.labels.starts[some].astype("datetime64[s]").astype(np.int64).tolist()
        yield from zip(seconds, (each.hexdigest() for each in hashes), finite.tolist(), strict=True)


def survey_table(
    path: Path, options: TableOptions, carried: Carried | None, among_many: bool, fresh: bool
) -> tuple[ObservationTable, bool]:
    """Return a file's table, and whether a last line without a line break was left out of it.

    Args:
        path: The file.
        options: How to read it.
        carried: The further columns to read.
        among_many: Whether the study may have other tables, so that this one may lack a named column.
        fresh: Whether the file may still be growing. Only then is such a line left out.
    """
    lines = _whole_lines(path) if fresh else None
    if lines is None:
        return read_table(path, options, carried, among_many=among_many), False
    with TemporaryDirectory() as folder:
        copy = Path(folder) / path.name
        copy.write_bytes(lines)
        try:
            return read_table(copy, options, carried, among_many=among_many), True
        except InputError as error:
            raise error.reworded(str(error).replace(str(copy), str(path))) from None


def _whole_lines(path: Path) -> bytes | None:
    """Return a plain text file's bytes without an unfinished last line, or ``None`` if it has none.

    A workbook, a compressed file and any other binary file give ``None`` too.
    """
    plain = file_kind(path) is None and unpacked(path) == path
    if not plain or path.stat().st_size > MAXIMUM_BYTES:
        return None
    text = path.read_bytes()
    if text.startswith(_WORKBOOKS):
        return None
    end = max(text.rfind(b"\n"), text.rfind(b"\r")) + 1
    if text.startswith(codecs.BOM_UTF16_LE):
        end += 1  # a line break takes two bytes in UTF-16
    return text[:end] if 0 < end < len(text) else None
