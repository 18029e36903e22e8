"""The parts of a real study's report."""

import textwrap
from collections.abc import Iterator

from forerun.real.inspection import describe_trained
from forerun.report.before_after import plot_update
from forerun.report.drawing import rank_histograms
from forerun.report.page import Figure, Finding, Part, Table, number, panels
from forerun.report.view import View, rows
from forerun.stages.real.steps import RUN
from forerun.stages.verification import tables
from forerun.verification.tables import Subject

_COLOURS = {"raw": "#777777", "calibrated": "#E69F00", "updated": "#0072B2"}
_METRICS = {"rmse": "RMSE", "crps": "CRPS", "coverage_90": "coverage of 90% intervals"}


def real_parts(view: View, credit: str | None) -> Iterator[Part]:
    """Yield each variable's finding and figures, and the tables."""
    stores = {step: view.read(RUN, step).open() for step in view.results.runs[RUN]}
    raw, split = stores["ingest_forecasts"], stores["verify"].attrs
    variables = [str(name) for name in raw.data_vars if Subject(RUN, "raw", str(name)) in view.cases]
    for variable in variables:
        units = str(raw[variable].attrs.get("units", "1"))
        yield from _findings(view, variable, "" if units == "1" else f" {units}")
        yield _by_lead(view, variable, units)
        yield from rank_histograms(f"Rank histograms: {variable}", view.cases_of(RUN, variable), [0])
    yield Finding(
        f"Each start was updated with what was observed up to a lead of {split['after']}. Training read "
        f"nothing observed after {split['since'].replace('T', ' ')} UTC, and only the starts from then "
        "on are scored." + (f" Data: {credit}" if credit else "")
    )
    yield from tables.scores(view, folded=False)
    lines = (line.split(": ", 1) for line in describe_trained(stores["train_update"]))
    learned = [
        {"variable": name, "settings": part} for name, text in lines for part in textwrap.wrap(text, 100)
    ]
    yield Table(
        "What was learned", "The logs count the observations that each step used and dropped.", learned, 2
    )
    canvas = plot_update(raw, stores["update_ensemble"], stores["ingest_observations"])
    yield Figure("One update", "The newest start that was updated, raw and after MOS and the update.", canvas)


def _findings(view: View, variable: str, units: str) -> Iterator[Finding]:
    scores = rows(view.scores, variable=variable)
    if scores.empty:
        yield Finding(f"{variable}: no scored start has an observation.", warning=True)
        return
    lead = scores["lead_hours"].min()
    value = rows(scores, lead_hours=lead).set_index(["metric", "method"])["value"]
    text = f"{variable}, {lead:g} h after the newest observation: " + "; ".join(
        f"{_METRICS[metric]} is {number(value[metric, 'updated'])}{units} updated, "
        f"{number(value[metric, 'calibrated'])} with MOS alone and {number(value[metric, 'raw'])} raw"
        for metric in ("rmse", "crps")
    )
    gain = rows(view.comparisons, variable=variable, method="updated - calibrated", metric="rmse")
    helped = gain["lead_hours"][(gain["ci_high"] < 0).cummin()]
    if gain["ci_high"].isna().all():
        text += ". There are too few days for intervals."
    elif len(helped):
        text += f". The update's gain over MOS is clear (95%) up to {helped.max():g} h."
    else:
        text += ". The update's gain over MOS is not clear (95%) at this lead."
    yield Finding(text)
    if len(harmed := gain["lead_hours"][gain["ci_low"] > 0]):
        yield Finding(
            f"{variable}: the update is worse than MOS alone at {', '.join(f'{h:g}' for h in harmed)} h.",
            warning=True,
        )


def _by_lead(view: View, variable: str, units: str) -> Figure:
    canvas, axes = panels(1, len(_METRICS))
    for each, (metric, label) in zip(axes[0], _METRICS.items(), strict=True):
        for position, (method, colour) in enumerate(_COLOURS.items()):
            found = rows(view.scores, variable=variable, metric=metric, method=method)
            if len(found) == 1:
                each.plot(position, found["value"], "o", color=colour)
                each.vlines(position, found["ci_low"], found["ci_high"], color=colour)
                each.set(xticks=range(len(_COLOURS)), xticklabels=list(_COLOURS), xlim=(-0.5, 2.5))
            else:
                hours, value, low, high = found[["lead_hours", "value", "ci_low", "ci_high"]].to_numpy().T
                each.plot(hours, value, ".-", color=colour, label=method)
                each.fill_between(hours, low, high, color=colour, alpha=0.15, linewidth=0)
                each.set_xlabel("hours after the newest observation")
        each.set_title(label if metric == "coverage_90" or units == "1" else f"{label} ({units})")
    axes[0, -1].axhline(0.9, color="black", linewidth=0.8, linestyle="--")
    if axes[0, 0].get_legend_handles_labels()[0]:
        axes[0, 0].legend()
    caption = "With 95% intervals. Paired differences are tighter than these suggest."
    return Figure(f"Scores: {variable}", caption, canvas)
