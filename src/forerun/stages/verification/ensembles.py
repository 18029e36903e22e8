"""Experiments' ensembles side by side: ranks, and probabilities of events."""

from collections.abc import Iterable, Iterator, Mapping

import xarray as xr

from forerun.report.drawing import grid_of_panels, rank_histograms
from forerun.report.page import Figure, Part, Table, number
from forerun.report.view import View, rows
from forerun.stages.verification.settings import VerificationSettings
from forerun.store.layout import to_seconds
from forerun.units import HOUR
from forerun.verification.events import reliability_curve, roc_curve

_MOST_PANELS = 32


def _having(view: View, experiments: Iterable[str], method: str, variable: str) -> dict[str, xr.Dataset]:
    found = {name: view.cases_of(name, variable).get(method) for name in experiments}
    return {name: cases for name, cases in found.items() if cases is not None}


def quantity_parts(view: View, experiments: Mapping[str, VerificationSettings]) -> Iterator[Part]:
    """Yield rank histograms for each scored quantity, and scores and curves for each event."""
    quantities = {name: each for e in experiments.values() for name, each in e.quantities.items()}
    for variable, settings in quantities.items():
        forecasts = _having(view, experiments, "ensemble", variable)
        if settings.above is None:
            analyses = _having(view, experiments, "analysis_ensemble", variable)
            yield from _ranks(analyses, f"Rank histograms of the analyses: {variable}")
            yield from _ranks(forecasts, f"Rank histograms of the forecasts: {variable}")
        elif forecasts:
            yield from _brier(view, forecasts, variable, f"{settings.field} above {settings.above:g}")
            yield from _curves(forecasts, variable)


def _ranks(cases: dict[str, xr.Dataset], title: str) -> Iterator[Figure]:
    counts = {
        f"{name}, {lead / HOUR:g} h" if lead else name: totals
        for name, each in cases.items()
        if "ranks" in each
        for lead, totals in zip(to_seconds(each["lead"]), each["ranks"].sum("init").to_numpy(), strict=True)
    }
    if counts:
        caption = "Where the truth falls among the members. Flat is calibrated; a U has too little spread."
        yield Figure(title, caption, rank_histograms(dict(list(counts.items())[:_MOST_PANELS]), 1.5))


def _brier(view: View, cases: dict[str, xr.Dataset], variable: str, event: str) -> Iterator[Table]:
    scores = rows(view.scores, method="ensemble", variable=variable, metric="brier")
    paired = rows(view.comparisons, method="ensemble", variable=variable, metric="brier")
    leads = sorted(scores["lead_hours"].unique())
    columns = ["experiment", *(f"{lead:g} h" for lead in leads)]
    rate = float(next(iter(cases.values()))["occurred"].mean())
    lines = [
        [str(name), *(number(value) for value in group.set_index("lead_hours")["value"].reindex(leads))]
        for name, group in scores.groupby("experiment", sort=False)
    ]
    yield Table(
        f"Brier scores: {variable}", f"The event is {event}, with a base rate of {rate:.1%}.", columns, lines
    )
    lines = []
    for name, group in paired.groupby("experiment", sort=False):
        chosen = group.set_index("lead_hours").reindex(leads)
        cells = (
            f"{number(gap, 2)} (p = {p:.3f})"
            for gap, p in zip(chosen["value"], chosen["p_value"], strict=True)
        )
        lines.append([str(name), *cells])
    caption = (
        "Negative where the first is better. p is two-sided, from a paired block bootstrap over the cases."
    )
    yield Table(f"Differences of Brier scores: {variable}", caption, columns, lines)


def _curves(cases: dict[str, xr.Dataset], variable: str) -> Iterator[Figure]:
    leads = sorted({int(lead) for each in cases.values() for lead in to_seconds(each["lead"])})[:8]
    for title, curve, labels in (
        ("Relative operating characteristics", roc_curve, ("false-alarm rate", "hit rate")),
        ("Reliability", reliability_curve, ("forecast probability", "observed frequency")),
    ):
        canvas, axes = grid_of_panels(len(leads), 4, 3.2, sharey=True)
        for each, lead in zip(axes, leads, strict=True):
            for name, statistics in cases.items():
                totals = statistics.sum("init").isel(lead=to_seconds(statistics["lead"]) == lead)
                if totals.sizes["lead"]:
                    each.plot(
                        *curve(totals["forecasts"].to_numpy()[0], totals["events"].to_numpy()[0]), label=name
                    )
            each.set(title=f"{lead / HOUR:g} h", xlabel=labels[0])
            if curve is roc_curve:
                each.set_xlim(0, min(1.0, 1.5 * max(line.get_xdata()[-2] for line in each.lines) + 1e-3))
            else:
                each.plot([0, 1], [0, 1], ":", color="black", linewidth=0.8)
        axes[0].set_ylabel(labels[1])
        canvas.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
        caption = (
            "Each curve goes on straight to (1, 1)." if curve is roc_curve else "In ten bins of probability."
        )
        yield Figure(f"{title}: {variable}", caption, canvas)
