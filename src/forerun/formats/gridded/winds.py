"""Winds whose components lie along the axes of a projected or rotated grid, turned to east and north.

Each reader *marks* such a component, by giving it the attribute ``ALONG_GRID``. ``turn_winds`` pairs the
components once all files are joined, since the two may come from different files.
"""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.formats.gridded.lazy import lazy
from forerun.geometry import unit_vectors
from forerun.progress import note

ALONG_GRID = "along_grid"
"""The attribute of a wind along a grid's axis: x or y, with a minus if the points are in falling order."""

_CF_WIND_ALONG = {
    "x": re.compile(r"(grid_)?x_wind|grid_eastward"),
    "y": re.compile(r"(grid_)?y_wind|grid_northward"),
}
_AXIS_IN_NAME = re.compile(r"^(grid_)?([xy]|eastward|northward)(?=_)")
# One character of a first component's name gives the second's, as in u10 and x_wind.
_SECOND_COMPONENT_LETTERS = {"u": "v", "U": "V", "x": "y"}


class GridDirection(NamedTuple):
    """The way in which a component of the wind points.

    Attributes:
        axis: ``x`` or ``y``.
        falling: Whether that axis is stored in falling order, so that a positive wind blows to lower indices.
    """

    axis: str
    falling: bool

    @classmethod
    def stated(cls, attributes: Mapping[Any, Any]) -> "GridDirection":
        """Return the direction of a variable that has the attribute ``ALONG_GRID``."""
        text = str(attributes[ALONG_GRID])
        return cls(axis=text[-1:], falling="-" in text)

    def to_attributes(self) -> dict[str, str]:
        """Return the attribute that states this direction."""
        return {ALONG_GRID: f"-{self.axis}" if self.falling else self.axis}


def has_cf_grid_winds(dataset: xr.Dataset) -> bool:
    """Say whether any variable is, by its standard name, a wind along a grid's axis."""
    names = [str(variable.attrs.get("standard_name")) for variable in dataset.variables.values()]
    return any(pattern.match(name) for pattern in _CF_WIND_ALONG.values() for name in names)


def mark_cf_winds(dataset: xr.Dataset, *, x: Array, y: Array) -> None:
    """Mark, in place, the winds that by their standard names lie along the axes with these coordinates."""
    for variable in dataset.variables.values():
        standard_name = str(variable.attrs.get("standard_name"))
        for axis, points in (("x", x), ("y", y)):
            if _CF_WIND_ALONG[axis].match(standard_name):
                direction = GridDirection(axis, falling=bool(points[-1] < points[0]))
                variable.attrs.update(direction.to_attributes())


def cfgrib_wind_mark(attrs: Mapping[Any, Any]) -> dict[str, str]:
    """Return the mark of a wind that cfgrib has left along the grid's axes. Other variables get none."""
    component = re.fullmatch(r"\d*([uv])", str(attrs.get("GRIB_shortName")))
    if not component or attrs.get("GRIB_uvRelativeToGrid") != 1:
        return {}
    if component[1] == "u":
        return GridDirection("x", falling=attrs.get("GRIB_iScansNegatively") == 1).to_attributes()
    return GridDirection("y", falling=attrs.get("GRIB_jScansPositively") == 0).to_attributes()


def turn_winds(ensemble: xr.Dataset) -> xr.Dataset:
    """Return an ensemble whose winds along the grid's axes are turned to east and north.

    With x̂ and ŷ the unit vectors of the grid's axes at a point, the wind there is u x̂ + v ŷ. The vectors
    come from the positions of the neighbouring points, so that the projection need not be known.
    A component without its partner stays as it is, and keeps its mark.
    """
    directions = {
        str(name): GridDirection.stated(array.attrs)
        for name, array in ensemble.items()
        if ALONG_GRID in array.attrs
    }
    if not directions or "x" not in ensemble.dims or "lat" not in ensemble.coords:
        for name in directions:
            del ensemble[name].attrs[ALONG_GRID]
        return ensemble

    result = ensemble.copy()
    pairs = _pairs(directions)
    if not pairs or min(ensemble.sizes["x"], ensemble.sizes["y"]) < 2:
        return result
    axis_vectors = {"x": _axis_vectors(ensemble, axis=1), "y": _axis_vectors(ensemble, axis=0)}
    for u, v in pairs:
        components = []
        for name in (u, v):
            sign = -1 if directions[name].falling else 1
            east, north = axis_vectors[directions[name].axis] * sign
            components.append(_GridComponent(ensemble[name].variable, {"eastward": east, "northward": north}))
        result[u] = _turned(ensemble[u], components, toward="eastward")
        result[v] = _turned(ensemble[v], components, toward="northward")
        note(f"{u} and {v} were along the grid's axes, and are turned to east and north.")
    return result


class _GridComponent(NamedTuple):
    """The wind along one axis of a grid, and the ``(y, x)`` shares of it that are eastward and northward."""

    wind: xr.Variable
    shares: Mapping[str, Array]


def _pairs(directions: Mapping[str, GridDirection]) -> list[tuple[str, str]]:
    """Return the names of the components along x and along y of each wind that has both."""
    along_x = [name for name, direction in directions.items() if direction.axis == "x"]
    along_y = [name for name, direction in directions.items() if direction.axis == "y"]
    pairs = []
    for u in along_x:
        partners = [name for name in _names_of_second_component(u) if name in along_y]
        if partners:
            pairs.append((u, partners[0]))
    return pairs


def _names_of_second_component(first: str) -> list[str]:
    """Return the names that a wind's component along y may have, from the name of the one along x."""
    numbered = re.fullmatch(r"(parameter(?:_\d+){2}_|parameter_)(\d+)(.*)", first)
    if numbered:  # GRIB's tables list the second component after the first.
        return [f"{numbered[1]}{int(numbered[2]) + 1}{numbered[3]}"]
    names = []
    for at, letter in enumerate(first):
        if letter in _SECOND_COMPONENT_LETTERS:
            names.append(first[:at] + _SECOND_COMPONENT_LETTERS[letter] + first[at + 1 :])
    return [*names, first.replace("east", "north")]


def _axis_vectors(ensemble: xr.Dataset, axis: int) -> Array:
    """Return ``(2, y, x)``: the eastward and northward parts of a unit step toward a higher index."""
    lat = ensemble["lat"].to_numpy().astype(np.float64)
    lon = ensemble["lon"].to_numpy().astype(np.float64)
    # Differences of vectors in space have no trouble at a pole, or where longitudes wrap.
    points = unit_vectors(np.stack([lat, lon], axis=-1))
    step = np.gradient(points, axis=axis, edge_order=min(2, lat.shape[axis] - 1))
    # The local east is the position vector of the point on the equator 90° further east. The local north is
    # that of the point 90° further along the meridian.
    east = unit_vectors(np.stack([0 * lat, lon + 90], axis=-1))
    north = unit_vectors(np.stack([lat + 90, lon], axis=-1))
    eastward = (step * east).sum(axis=-1)
    northward = (step * north).sum(axis=-1)
    length = np.hypot(eastward, northward)
    return np.asarray(np.array([eastward, northward]) / length, np.float32)


def _turned(replaced: xr.DataArray, components: list[_GridComponent], toward: str) -> xr.Variable:
    """Return the lazy ``eastward`` or ``northward`` wind, with the attributes of the variable it replaces."""
    marks = (ALONG_GRID, "GRIB_uvRelativeToGrid")
    attrs = {key: value for key, value in replaced.attrs.items() if key not in marks}
    # A gust's or a current's component stays that, and GRIB's other vectors have no standard name.
    standard_name = str(attrs.get("standard_name", "unknown"))
    if standard_name != "unknown":
        attrs["standard_name"] = _AXIS_IN_NAME.sub(toward, standard_name)
    elif "GRIB_stepType" not in attrs or "GRIB_uvRelativeToGrid" in replaced.attrs:
        attrs["standard_name"] = f"{toward}_wind"
    read = partial(_read_turned, components, toward)
    return lazy(replaced.dims, replaced.shape, replaced.dtype, read, attrs)


def _read_turned(components: list[_GridComponent], toward: str, key: tuple[slice, ...]) -> Array:
    """Return the eastward or northward wind at a slice of each axis, summed over the two components."""
    places = key[3:]
    terms = (each.wind[key].to_numpy() * each.shares[toward][places] for each in components)
    return np.asarray(sum(terms))
