"""Index the messages of GRIB 1 and 2 files, in memory. Values are decoded when they are used.

ecCodes is called directly because cfgrib needs each file to be one full cube, and an ensemble's seldom is:
the control is of another type than the members, and variables have different steps.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.errors import InputError
from forerun.formats.mosaic import Piece
from forerun.progress import Progress, note

_Grids = dict[str, tuple[xr.Dataset, dict[str, int]]]
_Names = dict[tuple[str, ...], tuple[str, dict[str, str]]]
_DERIVED_TYPES = ("em", "es", "ep")


def _eccodes() -> Any:
    try:
        import eccodes
    except (ImportError, RuntimeError):
        raise InputError("reading GRIB needs an extra: pip install 'forerun[grib]'") from None
    return eccodes


def grib_pieces(path: Path, grids: _Grids) -> list[Piece]:
    """Return a piece for each message. ``grids`` keeps the grids that were met, across files."""
    codes = _eccodes()
    pieces, derived, names = [], 0, _Names()
    progress = Progress(f"Indexing {path.name}", path.stat().st_size)
    with path.open("rb") as file:
        try:
            while (message := codes.codes_grib_new_from_file(file)) is not None:
                try:
                    if _key(message, "dataType") in _DERIVED_TYPES or _key(message, "derivedForecast"):
                        derived += 1
                    else:
                        pieces.append(_piece(path, message, grids, names))
                    progress.advance(codes.codes_get(message, "totalLength"))
                finally:
                    codes.codes_release(message)
        except codes.CodesInternalError as error:
            raise InputError(
                f"message {len(pieces) + derived + 1} is damaged, cut short or not on a grid ({error}): "
                "fetch the file again, with fields at grid points"
            ) from None
    if derived:
        note(f"{path}: left out {derived} fields that are an ensemble's mean, spread or probability.")
    return pieces


def name_by_level(pieces: Sequence[Piece]) -> list[Piece]:
    """Give a parameter that comes on several levels, or as several statistics, a name for each: ``t_850``."""
    keys = ("GRIB_typeOfLevel", "GRIB_level", "GRIB_stepType")
    kinds: dict[tuple[str, str], set[str]] = {}
    for piece in pieces:
        for key in keys:
            # GRIB 1 calls an accumulation over no time an instant.
            if key != "GRIB_stepType" or piece.labels[1][0] > np.timedelta64(0, "s"):
                kinds.setdefault((piece.name, key), set()).add(piece.attrs[key])
    return [
        replace(
            p, name="_".join([p.name, *(p.attrs[k] for k in keys if len(kinds.get((p.name, k), ())) > 1)])
        )
        for p in pieces
    ]


def _key(message: int, key: str) -> str:
    codes = _eccodes()
    text = codes.codes_get_string(message, key) if codes.codes_is_defined(message, key) else ""
    return "" if text in ("unknown", "~", "MISSING") else str(text)


def _piece(path: Path, message: int, grids: _Grids, names: _Names) -> Piece:
    key = partial(_key, message)
    init, valid = (
        np.datetime64(
            datetime.strptime(f"{key(kind + 'Date')}{int(key(kind + 'Time')):04}", "%Y%m%d%H%M"), "ns"
        )
        for kind in ("data", "validity")
    )
    if (grid := key("md5GridSection")) not in grids:
        grids[grid] = _grid(message)
    space, dims = grids[grid]
    level = {f"GRIB_{label}": key(label) for label in ("typeOfLevel", "level", "stepType")}
    codes = [
        key(part) for part in ("discipline", "parameterCategory", "parameterNumber", "indicatorOfParameter")
    ]
    # Each name costs ecCodes a search of its tables, and so they are looked up once for a parameter.
    if (parameter := (key("paramId"), *codes, *level.values())) not in names:
        described = {"long_name": key("name"), "standard_name": key("cfName"), "units": key("units")}
        names[parameter] = (
            key("cfVarName") or key("shortName") or "_".join(["parameter", *filter(None, codes)]),
            {label: text for label, text in described.items() if text}
            | level
            | {"GRIB_shortName": key("shortName")},
        )
    name, attrs = names[parameter]
    labels = (
        np.array([init]),
        np.array([valid - init]),
        np.array([int(key("perturbationNumber") or key("number") or 0)]),
    )
    read = partial(_read, path, int(float(key("offset"))), int(key("totalLength")), tuple(dims.values()))
    return Piece(str(path), name, attrs, labels, read, space, dims, np.dtype(np.float32))


def _arrange(message: int, values: Array, shape: tuple[int, ...]) -> Array:
    if len(shape) == 2 and _key(message, "jPointsAreConsecutive") == "1":
        return values.reshape(shape[::-1]).T
    return values.reshape(shape)


def _grid(message: int) -> tuple[xr.Dataset, dict[str, int]]:
    # For these, ecCodes gives the positions in another order than the values.
    if _key(message, "alternativeRowScanning") == "1" or (
        _key(message, "gridType").startswith("lambert") and _key(message, "scanningMode") != "64"
    ):
        raise InputError("its rows are in an unusual order: convert it with 'wgrib2 IN -netcdf OUT.nc'")
    lat, lon = (_eccodes().codes_get_array(message, key) for key in ("latitudes", "longitudes"))
    rows, columns = (int(_key(message, f"N{a}") or _key(message, f"N{b}") or 0) for a, b in ("jy", "ix"))
    if rows * columns != len(lat):
        return xr.Dataset(coords={"lat": ("point", lat), "lon": ("point", lon)}), {"point": len(lat)}
    lat, lon = (_arrange(message, part, (rows, columns)) for part in (lat, lon))
    if np.all(lat == lat[:, :1]) and np.all(lon == lon[:1]):
        return xr.Dataset(coords={"lat": lat[:, 0], "lon": lon[0]}), {"lat": rows, "lon": columns}
    return xr.Dataset(coords={"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}), {"y": rows, "x": columns}


def _read(
    path: Path, offset: int, length: int, shape: tuple[int, ...], _: Sequence[Indices], space: Sequence[Any]
) -> Array:
    codes = _eccodes()
    try:
        with path.open("rb") as file:
            file.seek(offset)
            message = codes.codes_new_from_message(file.read(length))
        try:
            codes.codes_set(message, "missingValue", 1e36)
            field = _arrange(message, codes.codes_get_values(message), shape)
            field = np.where(field == 1e36, np.nan, field).astype(np.float32)
        finally:
            codes.codes_release(message)
    except (OSError, codes.CodesInternalError) as error:
        raise InputError(
            f"{path}: the message at byte {offset} cannot be decoded ({error}): fetch it again"
        ) from None
    return np.asarray(field[tuple(space)][None, None, None])
