"""Drawings that several sections use."""

from collections.abc import Mapping
from math import ceil
from typing import Any

import numpy as np
from matplotlib.figure import Figure as Canvas
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from forerun.arrays import Array
from forerun.models.base import Space
from forerun.report.page import panels


def grid_of_panels(count: int, columns: int, height: float, **options: Any) -> tuple[Canvas, list[Any]]:
    """Return a canvas with ``count`` axes in rows of ``columns``."""
    canvas, axes = panels(ceil(count / columns), min(count, columns), height, **options)
    for unused in axes.ravel()[count:]:
        unused.set_visible(False)
    return canvas, list(axes.ravel()[:count])


def draw_field(
    axes: Any, space: Space, state: Array, title: str, limit: float | None = None, *, signed: bool = True
) -> Any:
    """Draw a state's middle level as a map, and return what a colour bar needs; or draw it as a line."""
    axes.set_title(title)
    limit = limit or float(np.abs(state).max()) or 1.0
    if len(space.shape) == 1:
        axes.plot(next(iter(space.axes.values())), np.ravel(state), marker=".")
        axes.set_ylim(-1.1 * limit, 1.1 * limit)
        return None
    levels = np.reshape(state, (-1, *space.shape[-2:]))
    *_, y, x = (axis / map_unit(space) for axis in space.axes.values())
    axes.set_aspect("equal")
    colours = {"cmap": "RdBu_r", "vmin": -limit} if signed else {"cmap": "YlOrRd", "vmin": 0}
    return axes.pcolormesh(x, y, levels[len(levels) // 2], vmax=limit, shading="nearest", **colours)


def map_unit(space: Space) -> float:
    """Return the length of one unit on a map's axes: maps in metres are drawn in kilometres."""
    return 1000.0 if space.geometry is not None and space.geometry.unit == "m" else 1.0


def draw_fields(space: Space, states: Mapping[str, Array], axes: list[Any], label: str) -> None:
    """Draw several states on one colour scale."""
    limit = max(float(np.abs(state).max()) for state in states.values())
    images = [
        draw_field(each, space, states[title], title, limit) for each, title in zip(axes, states, strict=True)
    ]
    if images[0] is not None:
        axes[0].figure.colorbar(images[0], ax=axes, label=label, shrink=0.85)


def rank_histograms(ranks: Mapping[str, Array], height: float = 2.2) -> Canvas:
    """Draw counts by rank, as multiples of a flat histogram."""
    canvas, axes = grid_of_panels(len(ranks), 4, height, sharey=True)
    for each, (title, counts) in zip(axes, ranks.items(), strict=True):
        each.stairs(counts / counts.mean(), np.arange(len(counts) + 1) + 0.5, fill=True)
        each.axhline(1, color="black", linewidth=0.8, linestyle="--")
        each.set_title(title)
    canvas.supxlabel("rank", fontsize=9)
    canvas.supylabel("relative frequency", fontsize=9)
    return canvas


def log_scale(axes: Any) -> None:
    """Make the vertical axis logarithmic, with labels in plain text."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())
