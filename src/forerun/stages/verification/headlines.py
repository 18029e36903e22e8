"""The finding and the chart that open a report whose stages have none of their own."""

from typing import Any

import numpy as np

from forerun.errors import suggest
from forerun.report.drawing import WIDE_RANGE, bars
from forerun.report.page import Figure, Finding, Part, number
from forerun.report.view import View, records, rows
from forerun.stages.verification.featured import sweeps_of
from forerun.stages.verification.settings import ReportSettings
from forerun.stages.verification.tables import published_rows

_MOST_BARS = 16


def _label(view: View, row: dict[str, str], among: list[dict[str, str]]) -> str:
    """Return the words that tell a row from some others."""
    keys = [key for key in ("experiment", "method") if len({each[key] for each in among}) > 1] or ["method"]
    return ", ".join(view.name(row[key]) for key in keys)


def beside_published(view: View, settings: ReportSettings) -> list[Part]:
    """Return how near the published scores ours come, if there are any of one kind."""
    found = [row for row in published_rows(view, settings) if row["published"]]
    if len({(row["metric"], row["variable"]) for row in found}) != 1:
        return []
    gaps = np.array([row["value"] / row["published"] - 1 for row in found])
    worst = int(np.abs(gaps).argmax())
    text = (
        f"{(np.abs(gaps) <= 0.1).sum()} of the {len(found)} scores are within 10% of the published ones, "
        f"and the furthest ({_label(view, found[worst], found)}) is {abs(gaps[worst]):.0%} "
        f"{'above' if gaps[worst] > 0 else 'below'}."
    )
    shown = {_label(view, row, found): row for row in found}
    chart = bars(
        "Ours beside the published scores",
        "Bars are ours, with 95% intervals. Diamonds are the published figures.",
        shown,
        view.label(found[0]["metric"], found[0]["variable"]),
        headline=True,
    )
    return [Finding(text, headline=True), chart]


def lowest_error(view: View, method: str | None = None) -> list[Part]:
    """Return the ranking by the first score: of all methods at the first lead, or of one at its last."""
    scores = view.scores if method is None else rows(view.scores, method=method)
    if scores.empty:
        return [
            Finding(
                f"report.rank: '{method}' is not scored. {suggest(str(method), set(view.scores['method']))}",
                warning=True,
            )
        ]
    first = scores.iloc[0 if method is None else int(scores["lead_hours"].argmax())]
    metric = first["metric"]
    variable = first["variable"]
    hours = first["lead_hours"]
    alike = rows(scores, variable=variable, metric=metric, lead_hours=hours)
    ranked = records(alike.sort_values("value", key=abs))
    told = [
        f"{number(row['value'])} {view.unit(metric, variable)}".rstrip() + f" for {_label(view, row, ranked)}"
        for row in ranked
    ]
    score = view.name(metric)
    if view.scores["variable"].nunique() > 1:
        score += f" of {variable}"
    score += f" of {view.name(method)}" if method and len(ranked) > 1 else ""
    others = f", the lowest; the highest is {told[-1]}" if len(ranked) > 1 else ""
    parts: list[Part] = [
        Finding(f"At a lead of {hours:g} h, the {score} is {told[0]}{others}.", headline=True)
    ]
    if len(ranked) > 1:
        parts.append(_ranking(view, ranked))
    return parts


def _ranking(view: View, ranked: list[dict[str, Any]]) -> Figure:
    """Return the chart of some scores in order. Beside other experiments, a sweep is shown by its best."""
    first = ranked[0]
    caption = f"At a lead of {first['lead_hours']:g} h, with 95% intervals."
    shown = _best_of_each_sweep(view, ranked)
    if len(shown) < len(ranked):
        caption += " Of a sweep only the best is shown, which was chosen on these days, and so is flattered."
    if len(shown) > _MOST_BARS:
        caption += f" Only the lowest {_MOST_BARS} of {len(shown)} are shown."
    by_label = {_label(view, row, ranked): row for row in shown[:_MOST_BARS]}
    values = np.array([row["value"] for row in by_label.values()])
    is_wide = bool(0 < WIDE_RANGE * np.nanmin(values) < np.nanmax(values))
    label = view.label(first["metric"], first["variable"])
    return bars("The ranking", caption, by_label, label, headline=True, logarithmic=is_wide)


def _best_of_each_sweep(view: View, ranked: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return each method's first row in each sweep. A study that is one sweep keeps all its rows."""
    sweeps = sweeps_of(view)
    if len(sweeps) == 1:
        return ranked
    sweep_of = {name: number for number, names in enumerate(sweeps) for name in names}
    best: dict[tuple[int, str], dict[str, Any]] = {}
    for row in ranked:
        best.setdefault((sweep_of[row["experiment"]], row["method"]), row)
    return list(best.values())
