"""The parts of a report, and the page that holds them: the question, its answer and chart, then details."""

import base64
import io
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeAlias

import jinja2
import matplotlib as mpl
import numpy as np
import yaml
from matplotlib.figure import Figure as Canvas
from matplotlib.text import Text

from forerun import __version__
from forerun.report.figure_files import FigureFolder
from forerun.report.words import Names, Span, labelled, scale_of
from forerun.report.words import number as number
from forerun.store.atomic import replacing

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart, then two more.
COLOURS: tuple[str, ...] = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
    "#999999",
    "#7B3294",
)
MAXIMUM_ROWS = 2000
STYLE: dict[Any, Any] = {
    "axes.prop_cycle": mpl.rcsetup.cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "text.parse_math": False,
    "axes.formatter.use_mathtext": False,
}


@dataclass(frozen=True)
class Finding:
    """A sentence or two.

    Those that are ``opening`` begin the page, and the warnings follow. If none is, the warnings begin it,
    and the first headline follows, or else the first finding.
    """

    text: str
    warning: bool = False
    headline: bool = False
    opening: bool = False


@dataclass(frozen=True)
class Table:
    """Rows of cells by column, of which the first ``labels`` are names. A folded table opens on a click.

    Identifiers are put into words, unless it is ``verbatim``, and very small or large numbers are scaled.
    """

    title: str
    caption: str
    rows: Sequence[Mapping[Any, object]]
    labels: int = 1
    folded: bool = False
    verbatim: bool = False


@dataclass(frozen=True)
class Figure:
    """A drawing, on a canvas from ``panels``. The first headline, or else the first, opens the page."""

    title: str
    caption: str
    canvas: Canvas
    headline: bool = False


Part: TypeAlias = Finding | Table | Figure


def panels(rows: int = 1, columns: int = 1, height: float = 3.2, **options: Any) -> tuple[Canvas, Any]:
    """Return a canvas as wide as the page, and its ``(rows, columns)`` array of axes."""
    canvas = Canvas(figsize=(10, height * rows), layout="constrained")
    return canvas, canvas.subplots(rows, columns, squeeze=False, **options)


def _png(canvas: Canvas) -> str:
    buffer = io.BytesIO()
    canvas.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode()


def _fit_legend(canvas: Canvas) -> None:
    """Give the legend below a figure fewer columns until it fits, and the figure the height for them."""
    for columns in (3, 2, 1):
        if not canvas.legends or (box := canvas.legends[0].get_window_extent()).width <= canvas.bbox.width:
            return
        old = canvas.legends.pop()
        labels = [text.get_text() for text in old.get_texts()]
        handles = list(filter(None, old.legend_handles))
        new = canvas.legend(handles, labels, loc="outside lower center", ncols=columns)
        canvas.set_figheight(
            canvas.get_figheight() + (new.get_window_extent().height - box.height) / canvas.dpi
        )


def _embed(figure: Figure, names: Names, folder: FigureFolder | None) -> dict[str, object]:
    canvas = figure.canvas
    narrow = None
    for text in canvas.findobj(Text):
        text.set_text(names.within(text.get_text()))
    _fit_legend(canvas)
    wide = _png(canvas)
    if folder is not None:
        folder.add(names.within(figure.title), canvas)
    if figure.headline and len(canvas.axes) == 1 and not canvas.legends:  # it is drawn again for a phone
        canvas.set_figwidth(4.6)
        narrow = _png(canvas)
    words = {key: names.within(getattr(figure, key)) for key in ("title", "caption")}
    return {**words, "headline": figure.headline, "wide": wide, "narrow": narrow}


def _as_text(table: Table, names: Names) -> Table:
    """Return a table in words and rounded numbers, cut short and folded if it is long."""
    spoken = str if table.verbatim else names.within
    rows = table.rows[:MAXIMUM_ROWS]
    caption = table.caption
    if len(rows) < len(table.rows):
        caption += f" Only the first {MAXIMUM_ROWS} of {len(table.rows)} rows are shown."
    cells = [dict[str, str]() for _ in rows]
    exponent = 0
    for key in dict.fromkeys(key for row in rows for key in row):
        column = [row.get(key, "–") for row in rows]
        if not any(isinstance(each, Span) for each in column):  # a range has the scale of the value before it
            exponent = scale_of([each for each in column if isinstance(each, float)])
        header = labelled(names.within(str(key)), exponent=exponent)
        for line, cell in zip(cells, column, strict=True):
            if isinstance(cell, Span):
                line[header] = Span(*np.divide(cell.ends, 10.0**exponent))
            else:
                line[header] = number(cell / 10.0**exponent) if isinstance(cell, float) else spoken(str(cell))
    title = names.within(table.title)
    folded = table.folded or len(rows) > 40
    return replace(table, title=title, rows=cells, caption=names.within(caption), folded=folded)


def render(
    title: str,
    parts: Iterable[Part],
    settings: Mapping[str, Any],
    names: Names | None = None,
    question: str | None = None,
    tell: Callable[[Finding], None] | None = None,
    folder: FigureFolder | None = None,
) -> str:
    """Return a self-contained page. Lazy ``parts`` are drawn in the report's style, one at a time.

    ``tell`` is called with each of the findings that open the page. A ``folder`` gets each figure too.
    """
    findings = []
    tables = []
    figures = []
    names = names or Names()
    with mpl.rc_context(STYLE):
        for part in parts:
            if isinstance(part, Figure):
                figures.append(_embed(part, names, folder))
            elif isinstance(part, Table):
                tables += [_as_text(part, names)] if part.rows else []
            else:
                findings.append(replace(part, text=names.within(part.text)))
    warnings = [each for each in findings if each.warning]
    opening = [each for each in findings if each.opening]
    further = [each for each in findings if not (each.warning or each.opening)]
    further.sort(key=lambda each: not each.headline)
    if opening:
        first = opening + warnings
    else:
        first = warnings + further[:1]
        further = further[1:]
    if tell is not None:
        for finding in first:
            tell(finding)
    figures.sort(key=lambda figure: not figure["headline"])
    source = files("forerun.report").joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(source)
    return template.render(
        title=title,
        question=question,
        first=first,
        further=further,
        tables=sorted(tables, key=lambda table: table.folded),
        figures=figures,
        settings=yaml.safe_dump(dict(settings), sort_keys=False, allow_unicode=True, default_flow_style=None),
        has_folder=folder is not None,
        version=__version__,
    )


def write_page(
    path: str | Path, title: str, parts: Iterable[Part], settings: Mapping[str, Any], question: str
) -> None:
    """Write a command's page, whole or not at all."""
    plain_settings = json.loads(json.dumps(settings, default=str))  # paths and times become text
    page = render(title, parts, plain_settings, question=question)
    with replacing(Path(path)) as draft:
        draft.write_text(page, encoding="utf-8")
