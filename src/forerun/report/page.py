"""The parts of a report, and the page that holds them: findings, then tables, figures and settings."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.resources import files
from typing import Any, TypeAlias

import jinja2
import matplotlib as mpl
import numpy as np
import yaml
from matplotlib.figure import Figure as Canvas

from forerun import __version__

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart, then two more.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999", "#7B3294")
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
    """A sentence or two for the top of the page. Warnings come first, and then a headline."""

    text: str
    warning: bool = False
    headline: bool = False


@dataclass(frozen=True)
class Table:
    """Rows of cells by column, of which the first ``labels`` are names. A folded table opens on a click."""

    title: str
    caption: str
    rows: Sequence[Mapping[Any, object]]
    labels: int = 1
    folded: bool = False


@dataclass(frozen=True)
class Figure:
    """A drawing. Make its canvas with ``panels``."""

    title: str
    caption: str
    canvas: Canvas


Part: TypeAlias = Finding | Table | Figure


def panels(rows: int = 1, columns: int = 1, height: float = 3.2, **options: Any) -> tuple[Canvas, Any]:
    """Return a canvas as wide as the page, and its ``(rows, columns)`` array of axes."""
    canvas = Canvas(figsize=(10, height * rows), layout="constrained")
    return canvas, canvas.subplots(rows, columns, squeeze=False, **options)


def number(value: float, digits: int = 3) -> str:
    """Return a value to a few significant digits, or a dash for a missing one."""
    if not np.isfinite(value):
        return "–"
    return f"{value:.0f}" if 10 ** (digits - 1) <= abs(value) < 1e4 else f"{value:#.{digits}g}"


def _embed(figure: Figure) -> dict[str, object]:
    buffer = io.BytesIO()
    figure.canvas.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return {**vars(figure), "canvas": base64.b64encode(buffer.getvalue()).decode()}


def _as_text(table: Table) -> Table:
    """Return a table with its numbers rounded, cut short and folded if it is long."""
    rows, caption = table.rows[:MAXIMUM_ROWS], table.caption
    if len(rows) < len(table.rows):
        caption += f" Only the first {MAXIMUM_ROWS} of {len(table.rows)} rows are shown."
    cells = [{key: number(v) if isinstance(v, float) else str(v) for key, v in row.items()} for row in rows]
    return replace(table, rows=cells, caption=caption, folded=table.folded or len(rows) > 40)


def render(title: str, parts: Iterable[Part], settings: Mapping[str, Any]) -> str:
    """Return a self-contained page. Lazy ``parts`` are drawn in the report's style, one at a time."""
    findings, tables, figures = [], [], []
    with mpl.rc_context(STYLE):
        for part in parts:
            if isinstance(part, Figure):
                figures.append(_embed(part))
            elif isinstance(part, Table):
                tables.append(_as_text(part))
            else:
                findings.append(part)
    source = files("forerun.report").joinpath("page.html").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(source)
    return template.render(
        title=title,
        findings=sorted(findings, key=lambda finding: (not finding.warning, not finding.headline)),
        tables=sorted((table for table in tables if table.rows), key=lambda table: table.folded),
        figures=figures,
        settings=yaml.safe_dump(dict(settings), sort_keys=False, allow_unicode=True, default_flow_style=None),
        version=__version__,
    )
