"""Fields on latitude and longitude, with coastlines that the package carries."""

from importlib.resources import files
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from forerun.arrays import Array
from forerun.real.forecast.places import Places
from forerun.report.figure_files import SCENERY

_MOST_POINTS = 100_000


def western_edge(lon: Array, centre: float = 0.0) -> float:
    """Return where to count longitudes from, so that a map breaks outside its grid or opposite ``centre``."""
    turns = np.unique(lon.round() % 360)
    gaps = np.diff(turns, append=turns[0] + 360)
    if gaps.max() < max(10, 1.5 * np.median(gaps)) and len(turns) > 2:
        return centre - 180
    west = float(turns[(gaps.argmax() + 1) % len(turns)]) - 0.6
    return west - 360 * (west > 180)


def east_of(west: float, lon: Array) -> Array:
    """Return longitudes in the 360° that begin at a map's western edge."""
    return west + (lon - west) % 360


def aspect(lat: Array) -> float:
    """Return how much longer a degree of latitude is than one of longitude, in the middle of a map."""
    return float(1 / max(np.cos(np.radians(lat.mean())), 0.3))


def draw_grid(axes: Any, places: Places, west: float, field: Array, style: dict[str, Any]) -> Any:
    """Draw a flat field, and return what a colour bar needs."""
    lat, lon = places.positions.T
    lon = east_of(west, lon)
    axes.set(xlabel="longitude", aspect=aspect(lat))
    if "lat" in places.sizes:
        lon, lat, field = (part.reshape(*places.sizes.values()) for part in (lon, lat, field))
        order = np.unique(lon[0], return_index=True)[1]
        return axes.pcolormesh(
            lon[0, order], lat[:, 0], field[:, order], shading="nearest", rasterized=True, **style
        )
    if len(places.sizes) == 2 and min(shape := tuple(places.sizes.values())) > 1:
        step = int(np.sqrt(len(field) / _MOST_POINTS)) + 1
        x, y, values = (part.reshape(shape)[::step, ::step] for part in (lon, lat, field))
        if all(np.abs(np.diff(x, axis=axis)).max(initial=0) < 30 for axis in (0, 1)):  # round no pole
            return axes.pcolormesh(x, y, values, shading="gouraud", rasterized=True, **style)
    thin = slice(None, None, len(field) // _MOST_POINTS + 1)
    size = max(40_000 / len(field[thin]), 1)
    return axes.scatter(
        lon[thin], lat[thin], size, field[thin], marker="s", linewidths=0, rasterized=True, **style
    )


def draw_coastlines(axes: Any) -> None:
    """Add Natural Earth's 1:110m coasts to a map in any range of longitudes, and keep its limits."""
    lines = files("forerun.report").joinpath("coastlines.txt").read_text("utf-8").splitlines()
    coasts = [np.array(line.split(), dtype=float).reshape(-1, 2) for line in lines if line[0] != "#"]
    turned = [coast + np.array([turn, 0]) for turn in (-360, 0, 360) for coast in coasts]
    axes.add_collection(LineCollection(turned, colors="0.25", linewidths=0.6, gid=SCENERY), autolim=False)


def finish_map(axes: Any, lat: Array) -> None:
    """Give axes of longitude and latitude their shape, their coasts and ticks in degrees."""
    axes.set_aspect(aspect(lat))
    axes.xaxis.set_major_formatter(lambda x, _: _degrees((x + 180) % 360 - 180, "EW"))
    axes.yaxis.set_major_formatter(lambda y, _: _degrees(y, "NS") if abs(y) <= 90 else "")
    axes.locator_params(nbins=5)
    draw_coastlines(axes)


def _degrees(value: float, sides: str) -> str:
    value = round(value, 6)
    return f"{abs(value):g}°{sides[int(value < 0)] if value % 180 else ''}"


def draw_path(axes: Any, west: float, points: Array, **style: Any) -> None:
    """Join ``(point, 2)`` latitudes and longitudes the short way round, also across the map's edge."""
    lon = np.unwrap(east_of(west, points[:, 1]), period=360)
    for turn in (-360, 0, 360):
        axes.plot(lon + turn, points[:, 0], scalex=False, scaley=False, **style)
        style["label"] = None
