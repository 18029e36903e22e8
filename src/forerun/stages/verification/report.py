"""Experiments' scores side by side: ranks, probabilities of events, and a sweep against its settings."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.colors import LogNorm

from forerun.errors import some_of
from forerun.report.drawing import chart, log_scale, rank_histograms
from forerun.report.page import Figure, Finding, Part, Table, number, panels
from forerun.report.view import View, records, rows
from forerun.stages.verification.stage import VerificationStage
from forerun.store.layout import to_seconds
from forerun.units import HOUR
from forerun.verification.events import reliability_curve, roc_curve
from forerun.verification.skill import climate_deviations, lack_of_skill


@VerificationStage.compares
def without_skill(view: View, experiments: Sequence[VerificationStage]) -> Iterator[Finding]:
    """Yield a warning of the methods that are hardly better than the climate, even at their first lead."""
    deviations = {}  # by climatology, which most experiments share
    found = []
    for experiment in experiments:
        store = view.results.runs[experiment.name].get("climatology")
        if store is None or not getattr(experiment, "assimilates", True):
            continue
        if store not in deviations:
            space = experiment.space
            deviations[store] = climate_deviations(space, view.climate(experiment.name, space))
        scores = rows(view.scores, experiment=experiment.name, metric="rmse")
        for method, own in scores.groupby("method", sort=False):
            first = rows(own, lead_hours=own["lead_hours"].min())
            evidence = lack_of_skill(
                dict(zip(first["variable"], first["value"], strict=True)), deviations[store]
            )
            if evidence:
                found.append(f"the {view.name(str(method))} of {view.name(experiment.name)} ({evidence})")
                break
    if found:
        yield Finding(f"There is little or no skill in {some_of(found)}.", warning=True)


@VerificationStage.compares
def quantity_parts(view: View, experiments: Sequence[VerificationStage]) -> Iterator[Part]:
    """Yield rank histograms for each scored quantity, and scores and curves for each event."""
    for variable, settings in {
        k: v for e in experiments for k, v in e.verification.quantities.items()
    }.items():
        found = {each.name: view.cases_of(each.name, variable) for each in experiments}
        analyses, forecasts = (
            {name: cases[method] for name, cases in found.items() if method in cases}
            for method in ("analysis_ensemble", "ensemble")
        )
        if settings.above is None:
            yield from rank_histograms(f"Rank histograms of the analyses: {variable}", analyses)
            yield from rank_histograms(f"Rank histograms of the forecasts: {variable}", forecasts)
        elif forecasts:
            rate = float(next(iter(forecasts.values()))["occurred"].mean())
            event = f"The event is {settings.field} above {settings.above:g}, with a base rate of {rate:.1%}."
            yield Table(f"Brier scores: {variable}", event, _brier(view.scores, variable))
            caption = "Negative where the first is better. p is two-sided, from a paired block bootstrap."
            yield Table(
                f"Differences of Brier scores: {variable}", caption, _brier(view.comparisons, variable)
            )
            yield from _curves(forecasts, variable)


def _brier(table: pd.DataFrame, variable: str) -> list[dict[str, Any]]:
    found = records(
        table.sort_values("lead_hours", kind="stable"), method="ensemble", variable=variable, metric="brier"
    )
    lines = {
        row["experiment"]: {"experiment": row["experiment"]} | {r["lead"]: "–" for r in found}
        for row in found
    }
    for row in found:
        paired = f"{number(row['value'], 2)} (p = {row['p_value']:.3f})" if "p_value" in row else None
        lines[row["experiment"]][row["lead"]] = paired or row["value"]
    return list(lines.values())


def _curves(cases: dict[str, xr.Dataset], variable: str) -> Iterator[Figure]:
    counts: dict[int, dict[str, Any]] = defaultdict(dict)
    for name, statistics in cases.items():
        totals = statistics[["forecasts", "events"]].sum("init").to_dataarray().transpose("lead", ...)
        for lead, both in zip(to_seconds(totals["lead"]), totals.values, strict=True):
            counts[lead][name] = both
    for title, caption, curve, x, y in (
        (
            "Relative operating characteristics",
            "Each curve goes on straight to (1, 1).",
            roc_curve,
            "false-alarm rate",
            "hit rate",
        ),
        (
            "Reliability",
            "In ten bins of probability.",
            reliability_curve,
            "forecast probability",
            "observed frequency",
        ),
    ):
        lines = {
            f"{lead / HOUR:g} h": {n: curve(*both) for n, both in counts[lead].items()}
            for lead in sorted(counts)[:8]
        }
        figure = chart(f"{title}: {variable}", caption, lines, height=3.2, xlabel=x, ylabel=y)
        for each, group in zip(figure.canvas.axes, lines.values(), strict=False):
            if curve is roc_curve:
                each.set_xlim(0, min(1.0, 1.5 * max(rates[-2] for rates, _ in group.values()) + 1e-3))
            else:
                each.plot([0, 1], [0, 1], ":", color="black", linewidth=0.8)
        yield figure


@VerificationStage.compares
def tuning_plots(view: View, _: object) -> Iterator[Figure]:
    """Yield a line for a sweep of one setting and a coloured table for more, as medians over seeds."""
    sweeps = defaultdict(list)
    for name, swept in view.results.settings["swept"].items():
        if len(own := rows(view.scores, experiment=name)):
            values = {key: str(value) for key, value in swept["values"].items()}
            sweeps[swept["entry"]].append((values, own.iloc[0]))
    for points in sweeps.values():
        table = pd.DataFrame([{**values, "value": row["value"]} for values, row in points])
        row = points[0][1]
        keys = [key for key in table.columns[:-1] if table[key].nunique() > 1]
        keys = [key for key in keys if key != "seed"] or keys
        if not keys:
            continue
        table["rest"] = table[keys[:-1]].agg(", ".join, axis=1) if len(keys) > 1 else ""
        grid = table.pivot_table("value", "rest", keys[-1], "median", sort=False)
        canvas, axes = panels(height=3 if len(keys) == 1 else min(1.5 + 0.4 * len(grid), 12))
        each = axes[0, 0]
        label = f"{view.name(row['metric'])} of the {view.name(row['method'])} at {row['lead_hours']:g} h"
        if len(keys) == 1:
            each.plot(grid.columns, grid.iloc[0], "o-")
            each.set_ylabel(view.label(row["metric"], row["variable"]))
            if 0 < 10 * grid.to_numpy().min() < grid.to_numpy().max():
                log_scale(each)
        else:
            _heat_map(each, grid)
            each.set_ylabel(", ".join(keys[:-1]))
        each.set_xlabel(keys[-1])
        caption = (
            f"The {label}. Score the setting that you choose on another seed: the lowest here is flattered."
        )
        yield Figure(f"Tuning: {' and '.join(keys)}", caption, canvas)


def _heat_map(axes: Any, grid: pd.DataFrame) -> None:
    values = grid.to_numpy()
    low = np.nanmin(values)
    # Colours stop at three times the best, so that a diverged run does not hide the differences near it.
    norm = LogNorm(low, min(np.nanmax(values), 3 * low) * 1.001, clip=True) if low > 0 else None
    image = axes.imshow(values, cmap="viridis_r", norm=norm, aspect="auto", origin="lower")
    for (y, x), value in np.ndenumerate(values):
        colour = "white" if image.norm(value) > 0.5 else "black"
        weight = "bold" if value == low else None
        axes.text(x, y, number(value), ha="center", va="center", color=colour, weight=weight)
    axes.set_xticks(range(grid.shape[1]), grid.columns)
    axes.set_yticks(range(grid.shape[0]), grid.index)
