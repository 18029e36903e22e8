"""Read ensembles.

Whatever the files, an ensemble has the dimensions ``(init, lead, member)`` and then those of its places:
``lat, lon``; ``y, x`` with 2-D ``lat`` and ``lon``; ``station``; ``point``; or none. Values are read on use.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from forerun.axis_names import LAT, LON
from forerun.errors import InputError, suggest
from forerun.formats.files.addresses import Source, without_secrets
from forerun.formats.files.compressed import file_kind
from forerun.formats.files.paths import Paths, expand_paths, naming
from forerun.formats.grib.index import GribField, grib_fields
from forerun.formats.grib.positions import GribPlaces
from forerun.formats.grib.remote import with_needed_messages
from forerun.formats.grib.variables import grib_pieces
from forerun.formats.gridded.axes import names_an_ensemble
from forerun.formats.gridded.buckets import add_up_buckets
from forerun.formats.gridded.cf import needs_masking
from forerun.formats.gridded.cutting import dataset_pieces
from forerun.formats.gridded.lagged import join_lagged
from forerun.formats.gridded.member_labels import numbered_by_path
from forerun.formats.gridded.mosaic import assemble
from forerun.formats.gridded.opening import open_arrays
from forerun.formats.gridded.pieces import AXES, Piece, name_by_kind
from forerun.formats.gridded.remarks import Remarks
from forerun.formats.gridded.selection import LatLonBox, StartChoice, selected
from forerun.formats.gridded.winds import ALONG_GRID, turn_winds
from forerun.formats.gridded.wrf import is_wrf
from forerun.formats.tables.ensembles import read_ensemble_table
from forerun.formats.tables.forecast_axes import holds_forecast_table
from forerun.formats.tables.open_meteo import holds_open_meteo, read_open_meteo
from forerun.formats.tables.options import TableOptions
from forerun.formats.tables.other_systems import holds_system_reports
from forerun.progress import track

_PLACE_LAYOUTS = ((), ("station",), ("point",), ("lat", "lon"), ("y", "x"))
# A coordinate or dimension with one of these names shows that a dataset has positions, or needs them.
_SIGNS_OF_POSITIONS = {LAT.standard_name, LON.standard_name, "y", "point"}
# Units or standard names that begin so are of radians, of a rotated grid, or of degrees west or south.
_OTHER_POSITIONS = ("rad", "grid_", "degrees_w", "degree_w", "degrees_s", "degree_s")


class ForecastContents(NamedTuple):
    """What some files hold: their pieces, and the global attributes of each file that is not GRIB."""

    pieces: list[Piece]
    attributes: list[dict[Any, Any]]


def read_forecasts(
    paths: Paths,
    *,
    variables: Sequence[str] = (),
    options: TableOptions | None = None,
    corrected: bool = False,
    start: str | None = None,
    box: str | Sequence[float] | None = None,
) -> xr.Dataset:
    """Return the ensemble in GRIB, NetCDF, Zarr, tables or Open-Meteo's JSON. Nothing is written beside them.

    Args:
        paths: One path, address or glob pattern, or several. Files may divide starts, leads, members and
            variables among them in any way.
        variables: Those to keep. By default all.
        options: For a table that cannot be read without them.
        corrected: Where two files hold different values of one field, take the later file's.
        start: The starts to keep: ``latest``, a time in UTC, or a range such as ``2024-07-01..2024-09-30``.
        box: The places to keep: south, north, west and east, in degrees.
    """
    starts = None if start is None else StartChoice.parse(start)
    places = None if box is None else LatLonBox.parse(box)
    files = with_needed_messages(expand_paths(paths), variables, starts)
    pieces, attributes = read_pieces(files, options)
    if corrected:
        rank = {str(file): number for number, file in enumerate(files)}
        pieces.sort(key=lambda piece: rank[piece.source])
    ensemble = selected(join_pieces(pieces, variables, corrected), starts, places)
    ensemble.attrs = common_attributes(attributes)
    others = len(files) - 1
    ensemble.encoding["source"] = f"{files[0]} and {others} more" if others else str(files[0])
    return ensemble


def holds_forecasts(path: Source) -> bool:
    """Say whether a file is GRIB, or a dataset or a table with starts, leads or members."""
    with naming(path):
        kind = file_kind(path)
        if holds_system_reports(path, kind):
            return False
        if kind in ("netcdf", "zarr"):
            with open_arrays(path, kind) as dataset:
                return names_an_ensemble(dataset) or is_wrf(dataset)
        if kind is None:
            return holds_open_meteo(path) or holds_forecast_table(path)
        return kind == "grib"


def read_pieces(files: Sequence[Source], options: TableOptions | None = None) -> ForecastContents:
    """Index some files of forecasts, without reading the values of any but tables."""
    pieces: list[Piece] = []
    attributes = []
    fields: list[GribField] = []
    known_grids: dict[str, GribPlaces] = {}
    remarks = Remarks()
    for path in track(files, "Reading forecasts"):
        with naming(path):
            kind = file_kind(path)
            if holds_system_reports(path, kind):
                raise InputError("it has observations of DART or JEDI: give the forecasts first")
            if kind == "bufr":
                raise InputError("it is BUFR: give the forecasts first and the observations second")
            if kind == "grib":
                fields += grib_fields(path, known_grids)
            else:
                dataset = open_arrays(path, kind) if kind else _read_text(path, options)
                pieces += dataset_pieces(dataset, str(path), remarks)
                attributes.append(dataset.attrs)
    pieces = numbered_by_path(pieces)
    # What a GRIB field is called depends on the fields in the other files.
    pieces += grib_pieces(fields)
    if not pieces:
        raise InputError(
            f"{files[0]} holds no member of an ensemble: give the members, not their mean or spread"
        )
    return ForecastContents(pieces, attributes)


def _read_text(path: Source, options: TableOptions | None) -> xr.Dataset:
    return read_open_meteo(path) if holds_open_meteo(path) else read_ensemble_table(path, options)


def join_pieces(
    pieces: Sequence[Piece], variables: Sequence[str] = (), corrected: bool = False
) -> xr.Dataset:
    """Return the ensemble that some pieces make up, in the layout of ``read_forecasts``.

    Time-lagged runs become one ensemble, winds along a grid's axes are turned to east and north, and sums
    over overlapping periods become totals since the start.

    Args:
        pieces: In the order of their files.
        variables: Those to keep. By default all.
        corrected: Where two files hold different values of one field, take the later file's.
    """
    if corrected:
        # A variable takes its attributes from its first piece, which should be one with periods.
        pieces = sorted(pieces, key=lambda piece: not piece.periods)
    pieces = name_by_kind(pieces)
    if variables:
        pieces = _pieces_needed(pieces, variables)

    lagged = join_lagged(pieces)
    if lagged is None:
        ensemble = assemble(pieces, corrected)
    else:
        from_the_newest_start = slice(np.timedelta64(0, "ns"), None)
        ensemble = assemble(lagged, corrected).sel(lead=from_the_newest_start)

    ensemble = add_up_buckets(turn_winds(ensemble))
    kept = [name for name in ensemble.data_vars if not variables or name in variables]
    return ensemble[kept]


def _pieces_needed(pieces: Sequence[Piece], variables: Sequence[str]) -> list[Piece]:
    """Return the pieces of some variables. A wind along the grid also needs its other component."""
    names = {piece.name for piece in pieces}
    unknown = [name for name in variables if name not in names]
    if unknown:
        raise InputError(f"{pieces[0].source} has no variable '{unknown[0]}'. {suggest(unknown[0], names)}")
    wanted = [piece for piece in pieces if piece.name in variables]
    if any(ALONG_GRID in piece.attrs for piece in wanted):
        return [piece for piece in pieces if piece.name in variables or ALONG_GRID in piece.attrs]
    return wanted


def common_attributes(records: Sequence[dict[Any, Any]]) -> dict[Any, Any]:
    """Return the global attributes that some files agree on, without Forerun's own."""
    if not records:
        return {}
    common = {}
    for key, value in records[0].items():
        # Values may be arrays or NaN, which == does not compare.
        agreed = all(repr(other.get(key)) == repr(value) for other in records)
        if agreed and not key.startswith("forerun_"):
            common[key] = value
    return common


def as_forecasts(data: xr.Dataset | xr.DataArray) -> xr.Dataset:
    """Return any xarray ensemble in the layout of ``read_forecasts``. One that has it is not copied."""
    if isinstance(data, str | Path):
        raise InputError(
            f"forecasts are wanted, and '{without_secrets(data)}' is a path: give read_forecasts(path)"
        )
    dataset = data.to_dataset(name=data.name or "value") if isinstance(data, xr.DataArray) else data
    if _has_forecast_variables(dataset) and _has_forecast_times(dataset) and _has_forecast_places(dataset):
        return dataset
    with naming("the forecasts"):
        return join_pieces(dataset_pieces(dataset, "the forecasts")).assign_attrs(dataset.attrs)


def _has_forecast_variables(dataset: xr.Dataset) -> bool:
    """Say whether all variables are floats on the same dimensions of a forecast, with nothing to mask."""
    layouts = {array.dims for array in dataset.data_vars.values()}
    allowed = {(*AXES, *places) for places in _PLACE_LAYOUTS}
    if len(layouts) != 1 or not layouts <= allowed:
        return False
    for array in dataset.data_vars.values():
        if array.dtype.kind != "f" or not array.size or needs_masking(array.variable):
            return False
    return True


def _has_forecast_times(dataset: xr.Dataset) -> bool:
    """Say whether the starts are dates and the leads durations, both in rising order."""
    starts = dataset["init"].to_numpy()
    leads = dataset["lead"].to_numpy()
    if starts.dtype.kind != "M" or leads.dtype.kind != "m":
        return False
    return all(np.all(np.diff(times).astype(np.int64) > 0) for times in (starts, leads))


def _has_forecast_places(dataset: xr.Dataset) -> bool:
    """Say whether a dataset's places are already labelled as ``read_forecasts`` labels them.

    Any positions must be geographic degrees called ``lat`` and ``lon``. The stations' names must not be in a
    separate variable ``station_id``.
    """
    for coordinate in dataset.coords.values():
        for key in ("units", "standard_name"):
            if str(coordinate.attrs.get(key)).lower().startswith(_OTHER_POSITIONS):
                return False
    if "station" in dataset.dims and "station_id" in dataset.variables:
        return False
    if "lat" in dataset.coords and "lon" in dataset.coords:
        return True
    return _SIGNS_OF_POSITIONS.isdisjoint([*dataset.coords, *dataset.dims])
