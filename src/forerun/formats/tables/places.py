"""Tables of places without times: flight tracks, a network's stations, lists of stations, and sites.

All are read by ``_PlaceTable``, so they accept the same headers, rows of units and numbers, and have the same
checks. A ``_Purpose`` says what each needs besides.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from forerun.arrays import Array, Mask
from forerun.errors import InputError, suggest
from forerun.formats.files.addresses import Source, as_source
from forerun.formats.files.paths import naming
from forerun.formats.names import name_key, single_spaced, station_key
from forerun.formats.tables.cells import first_rows, read_sheet
from forerun.formats.tables.degrees import hemisphere_column, position_units, read_degrees
from forerun.formats.tables.elevations import ELEVATION_HEADERS, elevation_units, in_metres
from forerun.formats.tables.header_row import TableKind, may_be_units, with_units
from forerun.formats.tables.numbers import NumberFormat, cell_place, decimal_marks
from forerun.formats.tables.options import DEGREE_LIMITS, ROLES, TableOptions
from forerun.formats.tables.roles import as_text, assign_roles, distinct_columns, refuse_repeated
from forerun.geometry import Geometry, periods
from forerun.options import Option
from forerun.progress import note
from forerun.units.physical import conversion, split_units

_TRACK_HEADERS = [
    *("track", "trackid", "trackname", "tracknumber", "trackno", "flighttrack"),
    *("flight", "flightid", "flightnumber", "route", "name", "id"),
]
_HEIGHT_HEADERS = [*ELEVATION_HEADERS, "alt", "height"]
# Further headers of a place's name. Towns label sites, and codes find stations in a list. For any other use
# they count only where the table cannot do without them, since two stations may share a town.
_TOWN_HEADERS = ["place", "city"]
_CODE_HEADERS = ["usaf", "climateid"]  # of NOAA's list and of Environment Canada's
_ALL_NAME_HEADERS = [*ROLES["station"], *_CODE_HEADERS, *_TOWN_HEADERS]
# What ``TableOptions.columns`` may name. One set of options serves all the tables of a command.
_GIVEN_ROLES = ("lat", "lon", "station", "track", "elevation")
_MAXIMUM = re.compile(r"(.+)[ _]max", re.IGNORECASE)
_BEGINS_AS_NUMBER = r"[NSEW]?\W*\d.*"


@dataclass(frozen=True)
class _Purpose:
    """What one use of a table of places needs.

    Attributes:
        further_roles: By role, the usual headers of the columns that are read besides the position.
        axes: The roles of the position: ``lat`` and ``lon``, or in a flat model ``x`` and perhaps ``y``.
        names_suffice: Whether a station's name may stand in for its position.
        takes_options: Whether the user can say which header has which role.
    """

    further_roles: Mapping[str, list[str]] = field(default_factory=dict)
    axes: tuple[str, ...] = ("lat", "lon")
    names_suffice: bool = False
    takes_options: bool = True

    @property
    def usual_headers(self) -> dict[str, list[str]]:
        of_axes = {axis: ROLES.get(axis, [axis]) for axis in self.axes}
        return {**of_axes, **self.further_roles}


_POINTS = _Purpose()
_TRACKS = _Purpose({"track": _TRACK_HEADERS})
_SITES = _Purpose(
    {"station": [*ROLES["station"], *_TOWN_HEADERS], "elevation": _HEIGHT_HEADERS}, names_suffice=True
)
_NETWORK = _Purpose({"station": ROLES["station"]}, takes_options=False)
_STATION_LIST = _Purpose({"station": _ALL_NAME_HEADERS, "elevation": _HEIGHT_HEADERS}, takes_options=False)


def read_places(
    path: str | Source, options: TableOptions | None = None, *, tracks: bool = False
) -> pd.DataFrame:
    """Return ``lat`` and ``lon`` from a CSV, TSV or xlsx file, and with ``tracks`` each row's ``track``."""
    with naming(path):
        cells = _read_cells(path, _TRACKS if tracks else _POINTS, options)
        return as_places(cells, options, tracks=tracks)


def as_places(
    frame: pd.DataFrame, options: TableOptions | None = None, *, tracks: bool = False
) -> pd.DataFrame:
    """Return the table of ``read_places`` from a frame. A row without a position or a track is an error."""
    if not tracks:
        return _PlaceTable.of(frame, _POINTS, options).positions()
    table = _PlaceTable.of(frame, _TRACKS, options)
    track_cells = table.column("track")
    places = table.positions()
    places.insert(0, "track", _track_names(track_cells))
    return places


def _track_names(cells: pd.Series) -> pd.Series:
    """Return each row's track, with one spelling for each. An empty cell is an error."""
    names = cells.astype(object).fillna("").map(single_spaced)
    is_blank = (names == "").to_numpy()
    if is_blank.any():
        raise InputError(f"{cell_place(cells, is_blank, cells.name)} is empty: name the track on every row")
    # Stray capitals or full-width letters would split one flight into two, so its first spelling stands.
    keys = names.str.normalize("NFKC").str.casefold().to_numpy()
    return names.groupby(keys).transform("first").reset_index(drop=True)


def read_sites(path: str | Source, options: TableOptions | None = None) -> pd.DataFrame:
    """Return the table of ``as_sites`` from a CSV, TSV or xlsx file, such as one of observations."""
    with naming(path):
        return as_sites(_read_cells(path, _SITES, options), options)


def as_sites(frame: pd.DataFrame, options: TableOptions | None = None) -> pd.DataFrame:
    """Return the distinct sites at which a forecast is wanted, each with a name, a position or both.

    The columns are ``station``, ``lat``, ``lon`` and ``elevation`` in metres. They are empty or NaN where
    they are not given.
    """
    table = _PlaceTable.of(frame, _SITES, options)
    sites = pd.DataFrame({"station": table.texts("station"), "lat": np.nan, "lon": np.nan})
    is_placed = (table.texts("station") == "") | (table.texts("lat") != "") | (table.texts("lon") != "")
    if is_placed.any() or frame.empty:
        sites.loc[is_placed, ["lat", "lon"]] = table.only(is_placed).positions().to_numpy()
    # A station's position may be written on only some of its rows.
    is_placed_elsewhere = ~is_placed & sites["station"].isin(sites["station"][is_placed])
    sites["elevation"] = _site_elevations(table)
    sites = sites.drop(sites.index[is_placed_elsewhere])
    place = ["station", "lat", "lon"]
    of_other_rows = sites.groupby(place, dropna=False)["elevation"].transform("first")
    return sites.fillna({"elevation": of_other_rows}).drop_duplicates(ignore_index=True)


def _site_elevations(table: "_PlaceTable") -> Array:
    """Return the heights of sites, NaN for none. Units that are no length are an error."""
    if "elevation" not in table.roles:
        return np.full(len(table.cells), np.nan)
    header = table.roles["elevation"]
    units = elevation_units(header)
    if np.isnan(in_metres(np.zeros(1), units)):
        raise InputError(f"column '{header}' is in '{units}': give the heights above the sea in m or ft")
    if name_key(split_units(header)[0]) not in ELEVATION_HEADERS:
        note(f"The sites' heights above the sea are taken from '{header}'.")
    return _elevations(table)


def read_stations(path: str | Source, geometry: Geometry) -> pd.DataFrame:
    """Return the positions of a network's stations in a model's geometry, and ``station`` if it has names."""
    purpose = replace(_NETWORK, axes=tuple(periods(geometry)))
    with naming(path):
        table = _PlaceTable.of(_read_cells(path, purpose), purpose)
        stations = table.positions()
        for axis in purpose.axes:
            _, units = split_units(table.roles[axis])
            if axis not in DEGREE_LIMITS and units and geometry.unit == "m":
                metres, _ = conversion(units, "m")
                stations[axis] *= metres
    if "station" in table.roles:
        stations["station"] = [name or f"#{number}" for number, name in enumerate(table.texts("station"))]
    return stations


def read_station_list(path: str | Source) -> pd.DataFrame:
    """Return ``lat``, ``lon`` and perhaps ``elevation`` in metres, by ``station_key``.

    A list may have several columns of names and codes. A station then has a row under each. Columns such as
    ``power_max`` are returned under their own headers, and a list that has one needs no positions.
    """
    path = as_source(path)
    with naming(path):
        has_maxima = any(maximum_of(cell.strip('" ')) for row in first_rows(path) for cell in row)
        purpose = replace(_STATION_LIST, names_suffice=has_maxima)
        table = _PlaceTable.of(_read_cells(path, purpose), purpose)
        stations = pd.DataFrame({"lat": np.nan, "lon": np.nan}, range(len(table.cells)))
        if not has_maxima or {"lat", "lon"} & set(table.roles):
            # A station without a position costs only its own reports, and the note on the list names it.
            has_lat = table.column("lat").str.fullmatch(_BEGINS_AS_NUMBER)
            has_lon = table.column("lon").str.fullmatch(_BEGINS_AS_NUMBER)
            has_position = (has_lat & has_lon).to_numpy()
            placed = table.only(has_position) if has_position.any() else table
            stations.loc[has_position, ["lat", "lon"]] = placed.positions().to_numpy()
            if "elevation" in table.roles:
                stations.loc[has_position, "elevation"] = _elevations(placed)
        for header in filter(maximum_of, table.cells.columns):
            stations[header] = _maxima(table, header)
        has_values = stations.notna().any(axis=1).to_numpy()
        stations = stations[has_values]
        table = table.only(has_values)

        under_each_name = []
        for header in _name_headers(table):
            keys = as_text(table.cells[header]).map(station_key).to_numpy()
            under_each_name.append(stations.set_axis(keys))
        # Only the likeliest column must tell the stations apart. Two may well share a name in the others.
        _refuse_two_positions(under_each_name[0])
        listed = pd.concat(under_each_name)
        return listed[~listed.index.duplicated() & (listed.index != "")]


def maximum_of(header: str) -> str:
    """Return ``power`` for a header such as ``power_max (MW)``, and an empty text for any other."""
    name, _ = split_units(str(header))
    found = _MAXIMUM.fullmatch(name)
    return found[1] if found else ""


def _maxima(table: "_PlaceTable", header: str) -> Array:
    """Return a column's numbers: NaN for an empty cell, and −∞ for one that cannot be read.

    That is no error yet, since a provider's list may have such a column for something else.
    """
    cells = as_text(table.cells[header])
    marks = decimal_marks([*cells, *table.texts("lat")])
    values = NumberFormat(marks).parse_leniently(table.cells[header]).values
    return np.where(np.isnan(values) & (cells != "").to_numpy(), -np.inf, values)


def _elevations(table: "_PlaceTable") -> Array:
    """Return the stations' heights in metres, NaN where they cannot be read."""
    number_format = NumberFormat(decimal_marks(table.texts("lat")), decimal=table.decimal)
    heights = number_format.parse_leniently(table.column("elevation")).values
    return in_metres(heights, elevation_units(table.roles["elevation"]))


def _name_headers(table: "_PlaceTable") -> list[str]:
    """Return all the columns of a list that name its stations, the likeliest first."""
    headers = []
    for name in (*ROLES["station"], *_CODE_HEADERS):
        headers += [header for header in table.cells.columns if name_key(header) == name]
    return headers or [str(table.column("station").name)]


def _refuse_two_positions(stations: pd.DataFrame) -> None:
    distinct = (
        stations.dropna(subset="lat").reset_index(names="station").drop_duplicates(["station", "lat", "lon"])
    )
    names = distinct["station"]
    twice = names[names.duplicated() & (names != "")]
    if len(twice):
        raise InputError(f"the station '{twice.iloc[0]}' is listed at two positions: keep one of its rows")


@dataclass(frozen=True)
class _PlaceTable:
    """A table of places, with its headers by role and the decimal mark that the user gave."""

    cells: pd.DataFrame
    roles: dict[str, str]
    purpose: _Purpose
    decimal: str | None

    @classmethod
    def of(cls, frame: pd.DataFrame, purpose: _Purpose, options: TableOptions | None = None) -> "_PlaceTable":
        options = options or TableOptions()
        cells, repeated = distinct_columns(frame)
        roles = _place_roles(list(cells.columns), purpose, options)
        refuse_repeated(roles, repeated)
        return cls(cells, roles, purpose, options.decimal)

    def only(self, rows: Mask) -> "_PlaceTable":
        return replace(self, cells=self.cells[rows])

    def column(self, role: str) -> pd.Series:
        """Return a role's cells, which the table must have."""
        if role in self.roles:
            return self.cells[self.roles[role]]
        problem = f"no column is named '{role}', among {', '.join(self.cells.columns)}"
        if self.purpose.takes_options:
            raise InputError(f"{problem}: give ", Option("columns", {role: "HEADER"}))
        raise InputError(f"{problem}: call it '{role}'")

    def texts(self, role: str) -> np.ndarray:
        """Return a role's cells as texts, which are empty if the table lacks it."""
        if role not in self.roles:
            return np.full(len(self.cells), "", dtype=object)
        return as_text(self.column(role)).to_numpy()

    def positions(self) -> pd.DataFrame:
        """Return a column for each axis. A row without a position is an error."""
        columns = {axis: self.column(axis) for axis in self.purpose.axes}
        if self.cells.empty:
            raise InputError("it has no rows: give one for each place")
        marks = decimal_marks(str(cell) for cells in columns.values() for cell in cells)
        number_format = NumberFormat(marks, decimal=self.decimal)
        return pd.DataFrame({axis: self._coordinate(axis, number_format) for axis in columns})

    def _coordinate(self, axis: str, number_format: NumberFormat) -> Array:
        """Return one column of positions: decimal degrees, or any numbers along a flat model's axis."""
        cells = self.column(axis)
        readable = cells if pd.api.types.is_numeric_dtype(cells) else cells.map(str)
        limit = DEGREE_LIMITS.get(axis, np.inf)
        if axis in DEGREE_LIMITS:
            advice = f"decimal degrees within ±{limit}"
            _, units = split_units(str(cells.name))
            if name_key(units) not in position_units(axis):
                raise InputError(
                    f"column '{cells.name}' is in '{units}': give decimal degrees north and east"
                )
            header = hemisphere_column(self.cells, axis, taken=self.roles.values())
            hemispheres = None if header is None else self.cells[header]
            values, notes = read_degrees(
                readable, axis, number_format, lenient=False, hemispheres=hemispheres
            )
            for line in notes:
                note(f"Of the places, {line}.")
        else:
            advice = "a number"
            values = number_format.parse(readable)
        is_wrong = np.isnan(values) | (np.abs(values) > limit)
        if is_wrong.any():
            raise InputError(
                f"{cell_place(cells, is_wrong, cells.name)}: '{cells[is_wrong].iloc[0]}' is not a position: "
                f"give {advice}, or delete the row"
            )
        return values


def _place_roles(headers: list[str], purpose: _Purpose, options: TableOptions) -> dict[str, str]:
    """Return the header of each role that a purpose reads."""
    for role, header in options.columns.items():
        if role not in _GIVEN_ROLES:
            raise InputError(
                Option("columns", {role: header}),
                f" names nothing that is read. {suggest(role, _GIVEN_ROLES)}",
            )
    usual = purpose.usual_headers
    given = {role: header for role, header in options.columns.items() if role in usual}
    roles = assign_roles(headers, usual, given=given)
    if not roles and purpose.names_suffice:
        return assign_roles(headers, {"station": _ALL_NAME_HEADERS})
    return roles


def _read_cells(path: str | Source, purpose: _Purpose, options: TableOptions | None = None) -> pd.DataFrame:
    """Return the table in a file, with any row of units worked into its header. Every row must be whole."""
    options = options or TableOptions()
    path = as_source(path)
    sheet = read_sheet(path, options, _table_kind(purpose, options), lenient=False)
    for line in sheet.notes:
        note(f"{path}: {line}.")
    cells = sheet.cells
    if not _begins_with_units(cells, purpose, options):
        return cells
    header = with_units(list(cells.columns), list(cells.iloc[0]))
    return cells.iloc[1:].set_axis(header, axis=1)


def _table_kind(purpose: _Purpose, options: TableOptions) -> TableKind:
    """Return how the header of a table of places is known: by a position or, if that suffices, a name."""
    position_keys = set()
    for axis in purpose.axes:
        names = list(purpose.usual_headers[axis])
        if axis in options.columns:
            names.append(name_key(options.columns[axis]))
        endings = position_units(axis) if axis in DEGREE_LIMITS else {""}
        position_keys |= {name + ending for name in names for ending in endings}
    keys = position_keys | {name_key(header) for header in options.columns.values()}

    needed = f"the columns {' and '.join(purpose.axes)}"
    if purpose.names_suffice:
        keys.update(_ALL_NAME_HEADERS)
        needed += ", or station"
    advice: tuple[str | Option, ...] = (needed,)
    if purpose.takes_options:
        advice = (f"{needed}; name others with ", Option("columns", dict.fromkeys(purpose.axes, "HEADER")))
    return TableKind(
        keys,
        advice=advice,
        position_keys=position_keys,
        least_width=1 if purpose.names_suffice else len(purpose.axes),
        reads_units=False,  # That needs the roles, and is left to ``_begins_with_units``.
    )


def _begins_with_units(cells: pd.DataFrame, purpose: _Purpose, options: TableOptions) -> bool:
    """Say whether a table's first row gives its units.

    Two kinds of place would pass ``may_be_units`` too, and are ruled out: one whose position has no number
    but 1, and a site that has only a name.
    """
    if not may_be_units(list(cells.iloc[0])):
        return False
    first_row = distinct_columns(cells.head(1)).cells
    roles = _place_roles(list(first_row.columns), purpose, options)
    texts = {role: first_row[header].iloc[0] for role, header in roles.items()}
    position = [texts.get(axis, "") for axis in purpose.axes]
    if "1" in position:  # which is a number here, though it may be a unit elsewhere
        return False
    is_name_alone = bool(texts.get("station")) and not "".join(position).strip("-")
    return not (purpose.names_suffice and is_name_alone)
