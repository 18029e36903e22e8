"""Drawings that several sections use."""

import textwrap
from collections.abc import Collection, Iterator, Mapping
from math import ceil
from typing import Any, Literal

import numpy as np
import xarray as xr
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from numpy.typing import ArrayLike

from forerun.arrays import Array
from forerun.geometry import Sphere
from forerun.models.base import Space
from forerun.report.maps import draw_coastlines, east_of, western_edge
from forerun.report.page import COLOURS, Figure, panels
from forerun.report.words import labelled, number, scale_of
from forerun.store.layout import to_seconds
from forerun.units import HOUR

WIDE_RANGE = 5
"""Errors that differ by more than this factor get a logarithmic axis, or the small ones would look alike."""
_MOST_PANELS = 32
# Multiples of these make ticks at round numbers of hours, such as 12, 24 and 48.
_HOUR_STEPS = [1, 1.2, 2.4, 3, 4.8, 6, 10]

Lines = Mapping[str, Mapping[str, tuple[Any, Any]]]
"""By a panel's title and then by a line's label, its x and y."""


def grid_of_panels(count: int, columns: int, height: float, **options: Any) -> tuple[Canvas, list[Any]]:
    """Return a canvas with ``count`` axes in rows of ``columns``."""
    canvas, axes = panels(ceil(count / columns), min(count, columns), height, **options)
    for unused in axes.ravel()[count:]:
        unused.set_visible(False)
    return canvas, list(axes.ravel()[:count])


def drawn(space: Space) -> tuple[Space, int]:
    """Return the variable that stands for a state in a drawing, and where it starts in the state."""
    return space.variables[space.plane.variable], space.slices[space.plane.variable].start


def _on_plane(space: Space, state: Array) -> Array:
    """Return the middle layer of that variable, or values that are on its plane already."""
    (variable, start) = drawn(space)
    values = np.ravel(state)
    if len(values) != space.size:
        return values.reshape(space.plane.shape)
    return np.asarray(
        np.append(values[start : start + variable.size], np.nan)[variable.columns[len(variable.columns) // 2]]
    )


def on_map(space: Space, points: ArrayLike) -> Array:
    """Return places as a map has them: x and y in its unit, or longitude and latitude."""
    places = np.atleast_2d(points)[:, :2]
    if not isinstance(space.geometry, Sphere) or space.plane.points is None:
        return np.asarray(places / map_unit(space))
    lon = space.plane.points[:, 1]
    west = western_edge(lon, float(lon.min()) + 179.9)
    return np.column_stack([east_of(west, places[:, 1]), places[:, 0]])


def _is_map(space: Space) -> bool:
    points = space.plane.points
    return (
        len(space.plane.shape) == 2
        if points is None
        else points.shape[1] > 1 and bool(np.ptp(points, axis=0).all())
    )


def draw_field(
    axes: Any, space: Space, state: Array, title: str, limit: Any = None, *, signed: bool = True
) -> Any:
    """Draw a state's middle level as a map, and return what a colour bar needs; or draw it as a line.

    ``limit`` is the largest size on the scale, or its two ends.
    """
    axes.set_title(title)
    plane = space.plane
    values = _on_plane(space, state)
    limit = limit or float(np.nan_to_num(np.abs(values)).max()) or 1.0
    low, high = limit if isinstance(limit, tuple) else (-limit * signed, limit)
    points = plane.points
    if not _is_map(space):
        along = np.arange(values.size) if points is None else points[:, _line_axis(points)]
        axes.plot(along, values.ravel(), marker="." if points is None or values.size == 1 else None)
        axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
        return None
    if points is None:
        points = np.indices(plane.shape, float)[::-1].reshape(2, -1).T
    colours = {
        "cmap": "RdBu_r" if low == -high else "viridis" if low else "YlOrRd",
        "vmin": low,
        "vmax": high,
    }
    x, y = on_map(space, points).T.reshape(2, *plane.shape)
    axes.set_aspect("equal")
    if x.ndim == 2 and all((each >= 0).all() or (each <= 0).all() for c in (x, y) for each in np.gradient(c)):
        image = axes.pcolormesh(x, y, values, shading="nearest", **colours)
        axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())  # so that no later mark widens it
    else:
        image = axes.scatter(
            x.ravel(), y.ravel(), max(10_000 / x.size, 1), values.ravel(), linewidths=0, **colours
        )
    if isinstance(space.geometry, Sphere):
        draw_coastlines(axes)
    return image


def described(space: Space) -> str:
    """Return a field's name with its units."""
    return f"{space.plane.variable} ({space.plane.units}){shown_level(drawn(space)[0])}"


def with_units(space: Space, variable: str) -> str:
    """Return a variable's name, with its units if it is the model's and has any."""
    units = space.variables[variable].units if variable in space.variables else "1"
    return variable if units == "1" else f"{variable} ({units})"


def shown_level(variable: Space) -> str:
    """Return words for the level that is drawn of a user's variable, if it has several."""
    levels = variable.axes.get(variable.vertical, ())
    if variable.coordinates is None or len(levels) != len(variable.columns):
        return ""
    return f" at {levels[len(levels) // 2]:.3g} {variable.level_units}".rstrip()


def map_unit(space: Space) -> float:
    """Return the length of one unit on a map's axes: maps in metres are drawn in kilometres."""
    flat = space.geometry is not None and not isinstance(space.geometry, Sphere)
    return 1000.0 if flat and getattr(space.geometry, "unit", "") == "m" else 1.0


def draw_fields(space: Space, states: Mapping[str, Array], axes: Any, label: str = "") -> None:
    """Draw several states on one colour scale."""
    values = np.concatenate([_on_plane(space, state).ravel() for state in states.values()])
    known = values[np.isfinite(values)]
    low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
    # A field far from zero, such as a pressure, gets a scale of its own range.
    limit = (low, high) if low * high > 0 and low < high else max(-low, high)
    images = [
        draw_field(each, space, states[title], title, limit) for each, title in zip(axes, states, strict=True)
    ]
    if images[0] is not None:
        axes[0].figure.colorbar(
            images[0], ax=list(axes), label=label or described(space), shrink=0.85, aspect=30
        )


def draw_points(
    axes: Any, space: Space, points: ArrayLike | None, style: str = "k.", size: float = 3
) -> None:
    """Mark places on a map, or along the foot of a line's panel."""
    if points is None or not np.size(points):
        return
    if _is_map(space):
        places = np.unique(on_map(space, points), axis=0)
        size *= min(1, max(0.3, (100 / len(places)) ** 0.5))  # so that many do not hide the field
        axes.plot(*places.T, style, markersize=size, scalex=False, scaley=False)
    elif space.plane.points is not None:
        along = np.unique(np.atleast_2d(points)[:, _line_axis(space.plane.points)])
        foot = np.full(len(along), 0.03)
        at_the_foot = axes.get_xaxis_transform()
        axes.plot(along, foot, style, markersize=2 * size, transform=at_the_foot, scalex=False, scaley=False)


def _line_axis(points: Array) -> int:
    """Return the coordinate along which the points of a line lie."""
    return int(np.ptp(points, axis=0).argmax())


def chart(
    title: str, caption: str, lines: Lines, columns: int = 4, height: float = 2.8, **options: Any
) -> Figure:
    """Return a panel for each group of lines. ``options`` are ``sharey``, or settings of the axes."""
    canvas, axes = grid_of_panels(len(lines), columns, height, sharey=options.pop("sharey", True))
    for each, (name, group) in zip(axes, lines.items(), strict=True):
        for index, (label, (x, y)) in enumerate(group.items()):
            each.plot(x, y, ("-", "--", ":")[index // len(COLOURS) % 3], label=label)
        each.set(title=name, **options)
        if options.get("yscale") == "log":
            log_scale(each)
        if each.get_subplotspec().colspan.start:
            each.set_ylabel("")
    if len({tuple(group) for group in lines.values()}) == 1:
        canvas.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return Figure(title, caption, canvas)


def bars(
    title: str,
    caption: str,
    scores: Mapping[str, Mapping[str, Any]],
    label: str,
    *,
    ours: Collection[str] = (),
    headline: bool = False,
    logarithmic: bool = False,
) -> Figure:
    """Return a bar for each row of a table of scores, by its name. ``ours`` stand out from the rest.

    A row has a ``value``, and may have ``ci_low``, ``ci_high`` and a ``published`` value. On a
    ``logarithmic`` axis a bar would have no foot, so a dot takes its place.
    """
    keys = ("value", "ci_low", "ci_high", "published")
    found = np.array([[row.get(key, np.nan) for key in keys] for row in scores.values()], float)
    exponent = scale_of(found[:, 0])
    places = np.arange(len(scores))
    value, low, high, published = found.T / 10.0**exponent
    canvas, ((axes,),) = panels(height=0.9 + 0.38 * len(scores))
    colours = [COLOURS[0] if name in ours or not ours else "#b8c0c8" for name in scores]
    if logarithmic:
        axes.scatter(value, places, 60, colours, zorder=3, label="value")
        axes.grid(axis="y", color="0.9")
    else:
        axes.barh(places, value, 0.62, color=colours, label="value")
    axes.hlines(places, low, high, color="black", linewidth=1, label="95% interval")
    if np.isfinite(published).any():
        axes.plot(published, places, "D", color=COLOURS[1], markeredgecolor="white", label="published")
    for place, size, end in zip(
        places, value, np.fmax.reduce([value, high, published, 0 * value]), strict=True
    ):
        axes.annotate(number(size), (end, place), (7, 0), textcoords="offset points", va="center")
    axes.set_yticks(places, [textwrap.fill(name, 28) for name in scores])
    axes.set(xlabel=labelled(label, exponent=exponent), ylim=(len(scores) - 0.5, -0.5))
    axes.margins(x=0.16)
    if logarithmic:
        log_scale(axes, "x")
    axes.tick_params(axis="y", length=0)
    return Figure(title, caption, canvas, headline)


def rank_histograms(
    title: str, cases: Mapping[str, xr.Dataset], leads: Any = slice(None)
) -> Iterator[Figure]:
    """Yield the ranks of those statistics that have any, at some positions among their scored leads."""
    counts: dict[str, Array] = {}
    for name, each in cases.items():
        totals = each["ranks"].sum("init").transpose("lead", "rank") if "ranks" in each else None
        if totals is not None and totals.any():
            chosen = totals[totals.sum("rank") > 0][leads]
            counts |= {
                f"{name}, {lead / HOUR:g} h": row
                for lead, row in zip(to_seconds(chosen["lead"]), chosen.values, strict=True)
            }
    if counts := dict(list(counts.items())[:_MOST_PANELS]):
        canvas, axes = grid_of_panels(len(counts), 4, 2.2 if len(counts) <= 4 else 1.5, sharey=True)
        for each, (name, row) in zip(axes, counts.items(), strict=True):
            each.stairs(row / row.mean(), np.arange(len(row) + 1) + 0.5, fill=True)
            each.axhline(1, color="black", linewidth=0.8, linestyle="--")
            each.set_title(name)
        canvas.supxlabel("rank", fontsize=9)
        canvas.supylabel("relative frequency", fontsize=9)
        caption = "Where the truth falls among the members. Flat is calibrated; a U has too little spread."
        yield Figure(title, caption, canvas)


def hour_ticks(axes: Any) -> None:
    """Put the horizontal axis's ticks at round numbers of hours."""
    axes.locator_params("x", nbins=5, steps=_HOUR_STEPS, integer=True)


def log_scale(axes: Any, name: Literal["x", "y"] = "y") -> None:
    """Make an axis logarithmic, with labels in plain text."""
    axes.set(**{f"{name}scale": "log"})
    axis, (low, high) = (axes.xaxis, axes.get_xlim()) if name == "x" else (axes.yaxis, axes.get_ylim())
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
