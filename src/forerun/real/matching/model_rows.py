"""Give reports what a cycle needs beyond a value: a place and a level in the model's terms, and an error."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from forerun.arrays import Indices
from forerun.axis_names import LEVEL
from forerun.errors import InputError
from forerun.formats.names import name_key, station_key
from forerun.formats.tables.obs_seq import PERIODS
from forerun.formats.tables.table import ObservationTable
from forerun.geometry import periods
from forerun.models.space import Space
from forerun.observing.interpolation import geometry_of, to_places
from forerun.observing.networks import errors_of
from forerun.options import Option
from forerun.real.forecast.places import Sites, sites_inside
from forerun.units.physical import conversion

# The likeliest first. A table's own "pressure level" comes before an axis's "z", which may be a variable too.
_LEVEL_HEADERS = ("level", "pressurelevel", *LEVEL.names)
ERROR_HEADERS = ("error", "obserror", "observationerror")
# A station without a name is called by its coordinates, to this many decimals: about 10 m, in degrees.
_NAME_DECIMALS = 4


def coordinates_of(space: Space) -> list[str]:
    """Return the columns that give a report's place: ``lat`` and ``lon``, ``x`` and ``y``, ``x``, or none."""
    geometry = geometry_of(space)
    return [] if geometry is None else list(periods(geometry))


@dataclass(frozen=True)
class ModelLocator:
    """Finds reports among the places and levels of one variable of a model. It is a ``Locator``.

    Attributes:
        variable: That variable's space.
        coordinates: The columns that give a report's place.
        by_instrument: Whether each ``instrument`` at a place is a site of its own. They have biases, so they
            neither contradict each other nor bear witness for their neighbours.
    """

    variable: Space
    coordinates: list[str]
    by_instrument: bool = False
    is_grid: bool = True

    @property
    def located(self) -> bool:
        return self.coordinates == ["lat", "lon"] and not (_has_levels(self.variable) or self.by_instrument)

    def locate(self, table: pd.DataFrame) -> tuple[Sites, Indices]:
        """Return the distinct places and levels that are inside the grid, and each row's site or −1."""
        positions = table[[*self.coordinates, "level"]].to_numpy(np.float64)
        if self.by_instrument:
            positions = np.column_stack([positions, pd.factorize(table["instrument"], sort=True)[0]])
        # Infinity stands in for NaN, which np.unique would never take to equal another.
        distinct, position_of_row = np.unique(
            np.nan_to_num(positions, nan=np.inf), axis=0, return_inverse=True
        )
        distinct[np.isinf(distinct)] = np.nan
        places = distinct[:, : len(self.coordinates)]
        operator, inside = to_places(self.variable, places, levels=distinct[:, len(self.coordinates)])
        sites, site_of_position = sites_inside(operator, places, inside)
        return sites, site_of_position[position_of_row.ravel()]


def _has_levels(variable: Space) -> bool:
    return len(variable.axes.get(variable.vertical, ())) > 1


def further_columns(space: Space, observed: Sequence[Space], with_error: bool) -> dict[str, list[str]]:
    """Return the columns that a cycle needs beyond those of any table, each with its possible headers."""
    columns = {name: [name] for name in coordinates_of(space) if name in ("x", "y")}
    vertical_axes = [name_key(variable.vertical) for variable in observed if _has_levels(variable)]
    if vertical_axes:
        headers = [*vertical_axes, *_LEVEL_HEADERS]
        columns["level"] = [header for header in headers if header not in space.variables]
    if with_error:
        columns["error"] = list(ERROR_HEADERS)
    return columns


def model_rows(
    space: Space,
    variable: Space,
    table: ObservationTable,
    error: float | str | Mapping[str, float | str] | None,
) -> pd.DataFrame:
    """Return one variable's rows with the columns that a cycle needs.

    Args:
        space: The model's.
        variable: The observed variable's.
        table: Its rows, read with ``further_columns``.
        error: The reports' standard deviation, or None to take the table's column.

    Returns:
        The rows, with the place's coordinates, ``level`` and ``error`` in the model's units; the station's
        ``name``; and ``inside``, which is true for a value that lies inside the grid. A coordinate or a level
        that the variable lacks is NaN.
    """
    name = variable.variable
    coordinates = coordinates_of(space)
    place_columns = coordinates if variable.plane.shape else []
    needed = [*place_columns, "level"] if _has_levels(variable) else place_columns
    _require_columns(table, name, [*needed, "error"] if error is None else needed)

    rows = table.rows.assign(variable=name)
    for column in (*coordinates, "level"):
        if column in needed:
            rows[column] = in_model_units(rows[column], table.reading.carried.get(column), space, variable)
        else:
            rows[column] = np.nan
    if error is None:
        rows["error"] *= error_factors(rows, table.reading.carried["error"], variable.units)
    else:
        rows["error"] = errors_of(space, np.array([name]), error).variance[0] ** 0.5

    rows = _with_names(rows, place_columns)
    _, site = ModelLocator(variable, coordinates).locate(rows)
    return rows.assign(inside=(site >= 0) & rows["value"].notna())


def _require_columns(table: ObservationTable, name: str, columns: list[str]) -> None:
    """Raise an error if one of some columns is absent from a variable's rows, or empty in all of them."""
    lacking = [column for column in columns if column not in table.rows or table.rows[column].isna().all()]
    if lacking:
        column = lacking[0]
        remedy = ", or give observing.error (in Python, the argument error)" if column == "error" else ""
        raise InputError(
            f"{table.source} has no {column} for {name}: add that column, or name it with ",
            Option("columns", {column: "HEADER"}),
            remedy,
        )


def in_model_units(
    column: "pd.Series[float]", stated_units: str | None, space: Space, variable: Space
) -> "pd.Series[float]":
    """Return a coordinate or the level in the model's units, if both it and the model state theirs."""
    geometry = geometry_of(space)
    if stated_units == PERIODS and geometry is not None:
        period = periods(geometry)["x"]
        return column * (period if np.isfinite(period) else len(variable.axes.get("x", "1")))
    in_metres = space.geometry is not None and space.geometry.unit == "m"
    model_units = "m" if column.name in ("x", "y") and in_metres else ""
    if column.name == "level":
        model_units = variable.level_units
    return column * conversion(stated_units, model_units)[0] if stated_units and model_units else column


def error_factors(rows: pd.DataFrame, error_units: str, model_units: str) -> "pd.Series[float]":
    """Return the factor that takes each row's error to the model's units.

    An error is in the units of its column or, if that states none, in those of its row's value.
    """
    factor_of = {}
    for value_units in rows["units"].unique():
        units = error_units or value_units
        factor_of[value_units] = conversion(units, model_units)[0] if units else 1.0
    return rows["units"].map(factor_of)


def _with_names(rows: pd.DataFrame, place_columns: list[str]) -> pd.DataFrame:
    """Return rows with their station's ``name``.

    A named station that gives its place on only some of its rows gets it on all of them, in place.
    """
    if place_columns:
        names = station_names(rows, [])
        places = rows[place_columns]
        first_given = places.groupby(names.to_numpy()).transform("first")
        keeps_own = places.notna().all(axis=1) | (names == "")
        rows[place_columns] = places.where(keeps_own, first_given, axis=0)
    return rows.assign(name=station_names(rows, place_columns))


def station_names(rows: pd.DataFrame, place_columns: list[str]) -> "pd.Series[str]":
    """Return each row's station as it is compared, or its coordinates if the table names none."""
    key_of = {station: station_key(station) for station in rows["station"].unique()}
    names = rows["station"].map(key_of).astype(object)
    is_unnamed = names == ""
    if place_columns and is_unnamed.any():
        texts = rows.loc[is_unnamed, place_columns].round(_NAME_DECIMALS).astype(str)
        joined = texts[place_columns[0]]
        for column in place_columns[1:]:
            joined = joined.str.cat(texts[column], sep=" ")
        names[is_unnamed] = joined.fillna("")
    return names
