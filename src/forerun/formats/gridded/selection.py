"""Keep some starts of a forecast, and the places in a box. No value is read for it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.errors import InputError
from forerun.formats.gridded.lazy import lazy
from forerun.formats.gridded.pieces import AXES
from forerun.options import Option

_LATEST = "latest"
_UP_TO = ".."
_TURN = 360


@dataclass(frozen=True)
class StartChoice:
    """The starts from ``first`` to ``last``, of which either may be open; or else only the newest."""

    text: str
    first: np.datetime64 | None = None
    last: np.datetime64 | None = None

    @classmethod
    def parse(cls, text: str) -> "StartChoice":
        """Read ``latest``, a time, or ``FIRST..LAST``. A day, a month or a year means all of its starts."""
        text = str(text).strip()
        if text == _LATEST:
            return cls(text)
        first, is_range, last = (part.strip() for part in text.partition(_UP_TO))
        if not is_range:
            last = first
        try:
            if not (first or last):
                raise ValueError(text)
            return cls(text, _span(first)[0] if first else None, _span(last)[1] if last else None)
        except ValueError:
            raise InputError(
                f"the start '{text}' is not understood: give latest, a time in UTC such as 2024-07-01T12, or "
                "a range such as 2024-07-01..2024-09-30",
            ) from None

    def among(self, starts: np.ndarray, *, required: bool = True) -> Indices:
        """Return the positions of the chosen ones among some starts, which are in rising order."""
        is_chosen = np.ones(len(starts), bool)
        if self.text == _LATEST:
            is_chosen[:-1] = False
        if self.first is not None:
            is_chosen &= starts.astype("datetime64[s]") >= self.first
        if self.last is not None:
            is_chosen &= starts.astype("datetime64[s]") <= self.last
        if required and not is_chosen.any():
            oldest, newest = starts[[0, -1]].astype("datetime64[m]")
            raise InputError(f"'{self.text}' matches no start: the forecasts have {oldest} to {newest}")
        return np.flatnonzero(is_chosen)


def _span(text: str) -> tuple[np.datetime64, np.datetime64]:
    """Return the first and the last second that a time in ISO 8601 stands for."""
    text = text.removesuffix("Z")
    has_offset = "+" in text or text.count("-") > 2
    if has_offset or not text[:4].isdigit() or text[4:5] not in ("", "-"):
        raise ValueError(text)
    time = np.datetime64(text)
    unit, _ = np.datetime_data(time.dtype)
    following = (time + np.timedelta64(1, unit)).astype("datetime64[s]")  # type: ignore[call-overload]
    return time.astype("datetime64[s]"), following - np.timedelta64(1, "s")


@dataclass(frozen=True)
class LatLonBox:
    """The places between two latitudes, and eastward from one longitude to another, in degrees."""

    south: float
    north: float
    west: float
    east: float

    @classmethod
    def parse(cls, given: str | Sequence[float]) -> "LatLonBox":
        try:
            box = cls(*map(float, given.split(",") if isinstance(given, str) else given))
        except (TypeError, ValueError):
            box = None
        if box is None or not (-90 <= box.south <= box.north <= 90 and abs(box.east - box.west) <= _TURN):
            raise InputError(
                Option("box", given), " is no box: give south, north, west and east, such as 47,55,5,15"
            )
        return box

    def has_latitudes(self, lat: Array, margin: float = 0.0) -> np.ndarray:
        return (lat >= self.south - margin) & (lat <= self.north + margin)

    def has_longitudes(self, lon: Array, margin: float = 0.0) -> np.ndarray:
        width = self.east - self.west if self.east >= self.west else self.east - self.west + _TURN
        return (lon - (self.west - margin)) % _TURN <= width + 2 * margin


def selected(forecasts: xr.Dataset, starts: StartChoice | None, box: LatLonBox | None) -> xr.Dataset:
    """Return the chosen starts of some forecasts, at the places in a box."""
    if starts is not None:
        chosen = starts.among(forecasts["init"].to_numpy())
        forecasts = forecasts.isel(init=slice(chosen[0], chosen[-1] + 1))
    if box is None:
        return forecasts
    for axis, positions in _in_box(forecasts, box).items():
        if not len(positions):
            raise InputError(
                "no place of the forecasts lies in ", Option("box"), ", which is south, north, west and east"
            )
        forecasts = _taken(forecasts, axis, positions)
    return forecasts


def _in_box(forecasts: xr.Dataset, box: LatLonBox) -> dict[str, Indices]:
    """Return the positions to keep along each axis of the places.

    A grid keeps a row and a column more on each side, so that any site in the box can be interpolated.
    """
    if "lat" not in forecasts.coords or not forecasts["lat"].ndim:
        raise InputError(Option("box"), " needs forecasts at several places, with latitudes and longitudes")
    lat = forecasts["lat"].to_numpy().astype(float)
    lon = forecasts["lon"].to_numpy().astype(float)
    if "lat" in forecasts.dims:
        rows = np.flatnonzero(box.has_latitudes(lat, _largest_step(lat)))
        columns = np.flatnonzero(box.has_longitudes(lon, _largest_step(lon)))
        gaps = np.flatnonzero(np.diff(columns) > 1)
        if len(gaps):  # The box spans the grid's seam, and the part at the grid's end comes first.
            columns = np.roll(columns, -(gaps[0] + 1))
        return {"lat": rows, "lon": columns}
    is_inside = box.has_latitudes(lat) & box.has_longitudes(lon)
    if is_inside.ndim == 1:
        return {str(forecasts["lat"].dims[0]): np.flatnonzero(is_inside)}
    return {"y": _with_margin(is_inside.any(axis=1)), "x": _with_margin(is_inside.any(axis=0))}


def _largest_step(degrees: Array) -> float:
    return float(np.abs(np.diff(np.unwrap(degrees, period=_TURN))).max(initial=0))


def _with_margin(is_inside: np.ndarray) -> Indices:
    inside = np.flatnonzero(is_inside)
    if not len(inside):
        return inside
    return np.arange(max(inside[0] - 1, 0), min(inside[-1] + 2, len(is_inside)))


def _taken(forecasts: xr.Dataset, axis: str, positions: Indices) -> xr.Dataset:
    """Return forecasts at some positions along an axis, without reading what lies between its two parts."""
    if np.all(np.diff(positions) == 1):
        return forecasts.isel({axis: slice(positions[0], positions[-1] + 1)})
    taken = forecasts.isel({axis: positions})
    if axis != "lon":
        return taken
    for name, array in forecasts.data_vars.items():
        read = partial(_read_across_seam, array.variable, positions)
        taken[name] = lazy((*AXES, "lat", "lon"), taken[name].shape, array.dtype, read, array.attrs)
        taken[name].encoding = dict(array.encoding)
    rising = np.unwrap(taken["lon"].to_numpy(), period=_TURN)
    if rising.max() >= _TURN:
        rising = rising - _TURN
    return taken.assign_coords(lon=("lon", rising, forecasts["lon"].attrs))


def _read_across_seam(variable: xr.Variable, columns: Indices, key: tuple[slice, ...]) -> Array:
    wanted = columns[key[-1]]
    runs = np.split(wanted, np.flatnonzero(np.diff(wanted) < 0) + 1)
    return np.concatenate([variable[(*key[:-1], run)].to_numpy() for run in runs], axis=-1)
