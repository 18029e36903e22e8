"""A report's figures as files for a paper: each as a vector drawing, and the numbers that it shows.

The numbers are read back from the drawing, so they are those of any stage's figure, an extension's too.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection, PolyCollection, QuadMesh
from matplotlib.container import BarContainer
from matplotlib.figure import Figure as Canvas
from matplotlib.patches import StepPatch
from matplotlib.ticker import FixedLocator

from forerun.formats.tables.writing import write_table

COLUMNS = ["panel", "series", "kind", "x", "y", "value"]
SCENERY = "scenery"
"""The ``gid`` of what is drawn only to find one's way, such as coasts. It is no data."""

_LONGEST_NAME = 60
# Fields are embedded as pictures at this resolution. A cell each would make files of many megabytes.
_DOTS_AN_INCH = 300

Marks = dict[str, Any]
"""Some of the ``COLUMNS``, for one line, field or set of bars."""


class FigureFolder:
    """Writes ``NAME.pdf`` or ``NAME.svg``, and ``NAME.csv``, for one figure after another."""

    def __init__(self, path: Path, suffix: Literal["pdf", "svg"]) -> None:
        path.mkdir()
        self._path = path
        self._suffix = suffix

    def add(self, title: str, canvas: Canvas) -> None:
        """Write a figure that has been drawn once, so that its layout is settled."""
        stem = self._free_stem(title)
        write_table(self._path / f"{stem}.csv", figure_data(canvas))
        for field in canvas.findobj(QuadMesh):
            field.set_rasterized(True)
        layout = canvas.get_layout_engine()
        canvas.set_layout_engine("none")
        # Without a date and random names, a rerun gives the same bytes. Journals ask for TrueType fonts.
        undated = {"CreationDate": None} if self._suffix == "pdf" else {"Date": None}
        with mpl.rc_context({"svg.hashsalt": stem, "svg.fonttype": "none", "pdf.fonttype": 42}):
            canvas.savefig(self._path / f"{stem}.{self._suffix}", dpi=_DOTS_AN_INCH, metadata=undated)
        canvas.set_layout_engine(layout)

    def _free_stem(self, title: str) -> str:
        plain = re.sub(r"\W+", "-", title.lower())[:_LONGEST_NAME].strip("-") or "figure"
        stem = plain
        number = 1
        while (self._path / f"{stem}.csv").exists():
            number += 1
            stem = f"{plain}-{number}"
        return stem


def figure_data(canvas: Canvas) -> pd.DataFrame:
    """Return a row for each point, bar and cell of a figure, in the units of its axes."""
    labels = _legend_labels(canvas)
    tables = []
    for number, axes in enumerate(canvas.axes, start=1):
        if axes.get_label() == "<colorbar>" or not axes.get_visible():
            continue
        panel = axes.get_title() or axes.get_title("left") or axes.get_ylabel() or f"panel {number}"
        for marks in (*_lines(axes, labels), *_bars(axes), *_collections(axes), *_images(axes)):
            table = pd.DataFrame({"panel": panel, **marks})
            for axis in ("x", "y"):
                table[axis] = _named(table[axis], getattr(axes, f"{axis}axis"))
            tables.append(table.reindex(columns=COLUMNS).astype(object))
    return pd.concat(tables) if tables else pd.DataFrame(columns=COLUMNS)


def _legend_labels(canvas: Canvas) -> dict[tuple[Any, ...], str]:
    """Return the legends' labels by the look of their lines, for lines that have no label of their own."""
    legends = [*canvas.legends, *filter(None, (axes.get_legend() for axes in canvas.axes))]
    labels = {}
    for legend in legends:
        for handle, text in zip(legend.legend_handles, legend.get_texts(), strict=True):
            if isinstance(handle, mpl.lines.Line2D):
                labels[_look(handle)] = text.get_text().replace("\n", " ")
    return labels


def _look(line: Any) -> tuple[Any, ...]:
    return mpl.colors.to_hex(line.get_color()), line.get_linestyle(), line.get_marker()


def _label(artist: Any, otherwise: str) -> str:
    label = str(artist.get_label() or "_").replace("\n", " ")
    return otherwise if label.startswith("_") else label


def _lines(axes: Axes, labels: dict[tuple[Any, ...], str]) -> Iterator[Marks]:
    for number, line in enumerate(axes.lines, start=1):
        if line.get_transform() == axes.transData:  # else it is a rule across the panel, such as one at zero
            x, y = line.get_data()
            series = labels.get(_look(line)) or _label(line, f"line {number}")
            kind = "point" if line.get_linestyle() == "None" else "line"
            yield {"series": _label(line, series), "kind": kind, "x": np.ravel(x), "y": np.ravel(y)}


def _bars(axes: Axes) -> Iterator[Marks]:
    for number, bars in enumerate(axes.containers, start=1):
        if isinstance(bars, BarContainer):
            x, y = np.reshape([bar.get_center() for bar in bars], (-1, 2)).T
            along = "x" if bars.orientation == "horizontal" else "y"
            series = _label(bars, f"bars {number}")
            yield {"series": series, "kind": "bar", "x": x, "y": y} | {along: bars.datavalues}
    for patch in axes.patches:
        if isinstance(patch, StepPatch):
            values, edges, _ = patch.get_data()
            middles = (edges[:-1] + edges[1:]) / 2
            yield {"series": _label(patch, "histogram"), "kind": "bar", "x": middles, "y": values}


def _collections(axes: Axes) -> Iterator[Marks]:
    for number, drawn in enumerate(axes.collections, start=1):
        if drawn.get_gid() == SCENERY:
            continue
        if isinstance(drawn, QuadMesh):
            corners = np.asarray(drawn.get_coordinates())
            x, y = ((corners[:-1, :-1] + corners[1:, 1:]) / 2).reshape(-1, 2).T
            yield {"series": "field", "kind": "cell", "x": x, "y": y, "value": _values(drawn)}
        elif isinstance(drawn, PathCollection):
            x, y = np.asarray(drawn.get_offsets()).T
            series = _label(drawn, f"points {number}")
            yield {"series": series, "kind": "point", "x": x, "y": y, "value": _values(drawn)}
        elif isinstance(drawn, LineCollection | PolyCollection) and drawn.get_paths():
            kind = "interval" if isinstance(drawn, LineCollection) else "outline"
            x, y = np.concatenate([np.asarray(path.vertices) for path in drawn.get_paths()]).T
            yield {"series": _label(drawn, f"{kind} {number}"), "kind": kind, "x": x, "y": y}


def _images(axes: Axes) -> Iterator[Marks]:
    for image in axes.images:
        row_count, column_count = np.asarray(image.get_array()).shape[:2]
        left, right, bottom, top = image.get_extent()
        first, last = (bottom, top) if image.origin == "lower" else (top, bottom)
        x, y = np.meshgrid(_middles(left, right, column_count), _middles(first, last, row_count))
        yield {"series": "field", "kind": "cell", "x": x.ravel(), "y": y.ravel(), "value": _values(image)}


def _middles(first: float, last: float, count: int) -> np.ndarray:
    return first + (last - first) * (np.arange(count) + 0.5) / count


def _values(coloured: Any) -> Any:
    values = coloured.get_array()
    return np.nan if values is None else np.ma.filled(np.ma.asarray(values, float), np.nan).ravel()


def _named(positions: "pd.Series[Any]", axis: Any) -> "pd.Series[Any]":
    """Return the ticks' labels for positions along an axis of names, and otherwise the positions."""
    if not isinstance(axis.get_major_locator(), FixedLocator) or positions.dtype.kind not in "fiu":
        return positions
    texts = (label.get_text().replace("\n", " ") for label in axis.get_ticklabels())
    names = dict(zip(axis.get_ticklocs(), texts, strict=False))
    rounded = positions.round(6)
    return rounded.map(names) if rounded.isin(list(names)).all() else positions
