"""The tables that every study has."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from forerun.report.page import Finding, Table, number
from forerun.report.view import View, records, rows, span
from forerun.stages.verification.settings import ReportSettings
from forerun.units import HOUR
from forerun.verification.metrics import METRICS


def _labels(table: pd.DataFrame) -> list[str]:
    """Return the columns that tell the rows apart."""
    return [name for name in table.columns[:3] if name == "method" or table[name].nunique() > 1]


def _pick(row: dict[str, Any], *keys: str, **renamed: str) -> dict[str, Any]:
    return {key: row[key] for key in keys} | {title: row[key] for key, title in renamed.items()}


def _described(metrics: Any) -> str:
    return " ".join(f"{name}: {METRICS[name].description}." for name in dict.fromkeys(metrics))


def published(view: View, settings: ReportSettings) -> Table:
    """Return our figures beside the published ones."""
    labels = [*_labels(view.scores), "metric"]
    lines = [
        _pick(row, *labels, "lead")
        | {"published": f"{each.value:.4g}"}
        | _pick(row, value="ours", interval="95% interval", n="cases")
        for each in settings.published
        for row in records(view.scores, method=each.method, metric=each.metric, lead_hours=each.lead / HOUR)
        if each.experiment in (None, row["experiment"])
    ]
    source = f" Published in {settings.source}." if settings.source else ""
    return Table(
        "Beside the published figures",
        _described(row["metric"] for row in lines) + source,
        lines,
        len(labels),
    )


def scores(view: View, *, folded: bool) -> Iterator[Table]:
    """Yield all scores, paired differences and timings."""
    labels, metrics = _labels(view.scores), view.scores["metric"].unique()
    merged: dict[object, dict[str, Any]] = {}
    for row in records(view.scores):
        line = _pick(row, *labels, "lead")
        line = merged.setdefault(
            (*line.values(),), line | dict.fromkeys(metrics, float("nan")) | {"cases": 0}
        )
        line |= {row["metric"]: row["value"], "cases": max(line["cases"], row["n"])}
    lines = list(merged.values())
    caption = f"Leads count from the newest observation. {_described(metrics)} Intervals are in scores.csv."
    yield Table("All scores", caption, lines, len(labels), folded)

    labels = [*_labels(view.comparisons), "metric"]
    lines = [
        _pick(row, *labels, "lead", value="difference", interval="95% interval")
        | {"p": number(row["p_value"], 2)}
        for row in records(view.comparisons)
        if row["metric"] in METRICS
    ]
    caption = (
        "The first less the second, on the same cases, with a block bootstrap over days (comparisons.csv)."
    )
    yield Table("Paired differences", caption, lines, len(labels), folded=True)

    labels, (unit, factor) = (
        _labels(view.timings),
        ("s", 1) if view.timings["value"].max() > 1 else ("ms", 1e3),
    )
    lines = [
        _pick(row, *labels)
        | {
            f"median, {unit}": row["value"] * factor,
            f"95% of days, {unit}": span(row["ci_low"] * factor, row["ci_high"] * factor),
        }
        for row in records(view.timings)
    ]
    caption = (
        "Processor time on one core, with the inputs in memory: from the observations to a forecast or, "
        "for a cycle, of one day (timings.csv)."
    )
    yield Table("Timings", caption, lines, len(labels))


def lowest_error(view: View) -> Finding:
    """Return a finding for a study whose stages have none."""
    first = view.scores.iloc[0]
    alike = rows(
        view.scores, variable=first["variable"], metric=first["metric"], lead_hours=first["lead_hours"]
    )
    ranked = [
        f"{number(row['value'])} for {row['method']} in {row['experiment']}"
        for row in records(alike.sort_values("value", key=abs))
    ]
    others = f", the lowest; the highest is {ranked[-1]}" if len(ranked) > 1 else ""
    of = f" of {first['variable']}" * (view.scores["variable"].nunique() > 1)
    return Finding(f"At a lead of {first['lead_hours']:g} h, {first['metric']}{of} is {ranked[0]}{others}.")
