"""The tables that every study has."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from forerun.report.page import Finding, Table, number
from forerun.report.view import View, rows
from forerun.stages.verification.settings import ReportSettings
from forerun.units import HOUR
from forerun.verification.metrics import METRICS

MAXIMUM_ROWS = 2000


def interval(row: Any, scale: float = 1.0) -> str:
    """Return a row's 95% interval."""
    return "–" if pd.isna(row.ci_low) else f"{number(row.ci_low * scale)} to {number(row.ci_high * scale)}"


def _labels(table: pd.DataFrame) -> list[str]:
    """Return the columns that tell the rows apart."""
    return [
        name for name in ("experiment", "method", "variable") if name == "method" or table[name].nunique() > 1
    ]


def published(view: View, settings: ReportSettings) -> Iterator[Table]:
    """Yield our figures beside the published ones."""
    lines, metrics = [], {}
    labels = _labels(view.scores)
    for value in settings.published:
        ours = rows(view.scores, method=value.method, metric=value.metric, lead_hours=value.lead / HOUR)
        for row in (rows(ours, experiment=value.experiment) if value.experiment else ours).itertuples():
            names = [*(getattr(row, label) for label in labels), value.metric, f"{value.lead / HOUR:g} h"]
            lines.append([*names, f"{value.value:.4g}", number(row.value), interval(row), str(row.n)])  # type: ignore[arg-type]
            metrics[value.metric] = f"{value.metric}: {METRICS[value.metric].description}."
    yield Table(
        "Beside the published figures",
        " ".join([*metrics.values(), f"Published in {settings.source}." if settings.source else ""]),
        [*labels, "metric", "lead", "published", "ours", "95% interval", "cases"],
        lines,
        len(labels) + 1,
    )


def scores(view: View, *, folded: bool) -> Iterator[Table]:
    """Yield all scores, paired differences and timings."""
    table, labels = view.scores, _labels(view.scores)
    metrics = list(table["metric"].unique())
    lines = []
    for key, group in table.groupby([*labels, "lead_hours"], sort=False):
        values = group.set_index("metric")["value"].reindex(metrics)
        lines.append([*map(str, key[:-1]), f"{key[-1]:g} h", *map(number, values), str(group["n"].max())])
    described = " ".join(f"{name}: {METRICS[name].description}." for name in metrics)
    caption = f"Leads count from the newest observation. {described} Intervals are in scores.csv."
    yield _capped("All scores", caption, [*labels, "lead", *metrics, "cases"], lines, len(labels), folded)

    labels = _labels(view.comparisons)
    found: list[Any] = list(view.comparisons.itertuples())
    yield _capped(
        "Paired differences",
        "The first less the second, on the same cases, with a block bootstrap over days (comparisons.csv).",
        [*labels, "metric", "lead", "difference", "95% interval", "p"],
        [
            [
                *(getattr(row, label) for label in labels),
                *(
                    row.metric,
                    f"{row.lead_hours:g} h",
                    number(row.value),
                    interval(row),
                    number(row.p_value, 2),
                ),
            ]
            for row in found
        ],
        len(labels) + 1,
        True,
    )

    labels = _labels(view.timings)
    found = list(view.timings.itertuples())
    yield Table(
        "Timings",
        "Processor time on one core, with the inputs in memory: from the observations to a forecast or, "
        "for a cycle, of one day (timings.csv).",
        [*labels, "median, ms", "95% of days, ms"],
        [
            [*(getattr(row, name) for name in labels), number(row.value * 1e3), interval(row, 1e3)]
            for row in found
        ],
        len(labels),
    )


def _capped(
    title: str, caption: str, columns: list[str], lines: list[list[str]], labels: int, folded: bool
) -> Table:
    if len(lines) > MAXIMUM_ROWS:
        caption += f" Only the first {MAXIMUM_ROWS} of {len(lines)} rows are shown."
    return Table(title, caption, columns, lines[:MAXIMUM_ROWS], labels, folded or len(lines) > 40)


def lowest_error(view: View) -> Finding:
    """Return a finding for a study whose stages have none."""
    first = view.scores.iloc[0]
    alike = rows(view.scores, metric=first["metric"], lead_hours=first["lead_hours"])
    best, worst = (alike.iloc[index] for index in alike["value"].abs().to_numpy().argsort()[[0, -1]])
    text = f"At a lead of {first['lead_hours']:g} h, {first['metric']} is {number(best['value'])} for "
    text += f"{best['method']} in {best['experiment']}"
    if len(alike) > 1:
        text += f", the lowest; the highest is {number(worst['value'])}, "
        text += f"for {worst['method']} in {worst['experiment']}"
    return Finding(text + ".")
