"""The corrected and the iterated forecasts against the control, as in section 5 of Pu et al. (1997)."""

from collections.abc import Iterator
from itertools import product
from typing import Any

from forerun.report.drawing import draw_fields, grid_of_panels, log_scale
from forerun.report.page import Figure, Finding, Part, Table, number, panels
from forerun.report.view import View, rows
from forerun.stages.sensitivity.corrections import correction_parts
from forerun.stages.sensitivity.impact import impact_parts
from forerun.stages.sensitivity.settings import METHODS
from forerun.stages.sensitivity.stage import SensitivityStage
from forerun.stages.verification.tables import interval
from forerun.store.layout import to_leads, to_seconds
from forerun.units import DAY, HOUR, day_of


@SensitivityStage.compares
def parts(view: View, experiments: list[SensitivityStage]) -> Iterator[Part]:
    """Yield the cycles' comparison, and the first few experiments' examples and impacts."""
    yield from sensitivity_parts(view, experiments)
    for experiment in [each for each in experiments if each.sensitivity_examples or each.impact][:6]:
        yield from correction_parts(view, experiment)
        yield from impact_parts(view, experiment)


def sensitivity_parts(view: View, experiments: list[SensitivityStage]) -> Iterator[Part]:
    """Yield the parts for the experiments that score all four methods."""
    chosen = [
        each for each in experiments if each.sensitivity and set(METHODS) <= set(each.scored_methods())
    ][:8]
    if not chosen:
        return
    metrics = chosen[0].verification.metrics
    metric = "energy" if "energy" in metrics else metrics[0]
    leads = sorted(rows(view.scores, experiment=chosen[0].name, method="control")["lead_hours"].unique())
    lead = leads[len(leads) // 2]
    yield _finding(view, chosen, metric, lead)
    yield _gains(view, chosen, metric, lead)
    for name in ("acc", "acc_vs_analysis"):
        if name in metrics:
            yield _by_lead(view, chosen, name, leads)
    yield _errors(view, chosen, metric)
    if "acc_vs_analysis" in metrics:
        yield _daily(view, chosen, lead, METHODS, "Old, corrected and new forecasts, day by day")
        yield _daily(view, chosen, leads[-1], ("control", "iterated"), "The iterated cycle, day by day")
    yield from _maps(view, chosen[min(1, len(chosen) - 1)])


def _ratios(view: View, experiment: SensitivityStage, metric: str, lead: float) -> dict[str, float]:
    values = {name: view.value(experiment.name, name, metric, lead) for name in METHODS}
    return {name: value / values["control"] for name, value in values.items()}


def _finding(view: View, experiments: list[SensitivityStage], metric: str, lead: float) -> Finding:
    ratios = [_ratios(view, each, metric, lead) for each in experiments]

    def span(name: str) -> str:
        return " to ".join(dict.fromkeys(f"{f(each[name] for each in ratios):.1%}" for f in (min, max)))

    return Finding(
        f"{lead:g} h after the newest analysis, {metric} as a share of the control's is {span('old')} for "
        f"the old forecast, {span('old_corrected')} once that is corrected, and {span('iterated')} for the "
        "iterated cycle."
    )


def _gains(view: View, experiments: list[SensitivityStage], metric: str, lead: float) -> Table:
    lines = []
    for each in experiments:
        ratios = _ratios(view, each, metric, lead)
        paired = rows(
            view.comparisons,
            experiment=each.name,
            method="iterated - control",
            metric=metric,
            lead_hours=lead,
        )
        found: list[Any] = list(paired.itertuples())
        gap = f"{number(found[0].value)} ({interval(found[0])})" if found else "–"
        seconds = rows(view.timings, experiment=each.name).set_index("method")["value"]
        cost = number(seconds["iterated"] / seconds["control"], 2) if "iterated" in seconds else "–"
        lines.append([each.name, *(f"{ratios[name]:.1%}" for name in METHODS[1:]), gap, cost])
    caption = (
        f"{metric} as a share of the control's, with the paired 95% interval. The cost is the processor "
        "time of a day of the iterated cycle over that of the plain one."
    )
    return Table(
        f"At {lead:g} h", caption, ["experiment", *METHODS[1:], "iterated less control", "cost"], lines
    )


def _by_lead(view: View, experiments: list[SensitivityStage], metric: str, leads: list[float]) -> Table:
    series = [(experiments[0].name, "control"), *((each.name, "iterated") for each in experiments)]
    lines = [[f"{lead:g} h", *(f"{view.value(*key, metric, lead):.4f}" for key in series)] for lead in leads]
    columns = ["lead", "control", *(each.name for each in experiments)]
    caption = (
        "The control, and each iterated cycle. For a global model at 500 hPa on day 5, Pu et al. (1997) "
        "published 0.760 for the control and 0.763 to 0.774 for the iterated cycles, against analyses."
    )
    return Table(f"Anomaly correlations: {metric}", caption, columns, lines)


def _errors(view: View, experiments: list[SensitivityStage], metric: str) -> Figure:
    canvas, axes = grid_of_panels(len(experiments), 4, 2.8, sharey=True)
    for each, experiment in zip(axes, experiments, strict=True):
        for name, style in zip(METHODS, ("-", "-", "-", "--"), strict=True):
            found = rows(view.scores, experiment=experiment.name, method=name, metric=metric)
            each.plot(found["lead_hours"], found["value"], style, label=name)
        each.set(title=experiment.name, xlabel="lead (h)")
    axes[0].set_ylabel(metric)
    log_scale(axes[0])
    axes[0].legend()
    return Figure(
        "Errors by lead", "Leads count from the newest analysis, so the old forecasts are longer.", canvas
    )


def _daily(
    view: View, experiments: list[SensitivityStage], lead: float, methods: tuple[str, ...], title: str
) -> Figure:
    canvas, axes = grid_of_panels(len(experiments), 2, 2.3, sharex=True, sharey=True)
    for each, experiment in zip(axes, experiments, strict=True):
        for subject, cases in view.cases.items():
            if subject[:2] in product([experiment.name], methods) and "acc_vs_analysis" in cases:
                first = cases["acc_vs_analysis"].isel(seed=0, missing_dims="ignore")
                values = first.sel(lead=to_leads([round(lead * HOUR)])[0])
                style = {
                    "color": f"C{METHODS.index(subject.method)}",
                    "label": subject.method,
                    "linewidth": 1,
                }
                each.plot(to_seconds(values["init"]) / DAY, values, **style)
        each.set_title(experiment.name)
    canvas.supxlabel("day of the newest analysis", fontsize=9)
    canvas.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return Figure(title, f"The anomaly correlation with the control's analyses, at {lead:g} h.", canvas)


def _maps(view: View, experiment: SensitivityStage) -> Iterator[Figure]:
    model, lead, every = experiment.forecaster, experiment.leads[-1], experiment.forecast_every
    space, start = model.space, max(view.day * DAY // every, 1) * every
    field = model.field("height" if "height" in model.derived_fields() else space.variable)
    states = {"truth": view.read(experiment.name, "nature_run").states(space.variable, start + lead, space)}
    for name, run in (("control", experiment.name), ("iterated", f"{experiment.name}.iterated")):
        states[name] = view.read(run, "ensemble_forecast").states(space.variable, start, space)[-1, 0]
    values = {name: field.apply(state) for name, state in states.items()}
    errors = {f"{name} less truth": values[name] - values["truth"] for name in ("control", "iterated")}
    errors = {"iterated less control": values["iterated"] - values["control"], **errors}
    canvas, axes = panels(2, 3, 1.9, sharex=True, sharey="row")
    label = f"{field.space.variable} ({field.space.attributes['units']})"
    draw_fields(field.space, values, list(axes[0]), label)
    draw_fields(field.space, errors, list(axes[1]), label)
    caption = f"The {lead / HOUR:g} h forecasts from day {day_of(start)}, on the middle level."
    yield Figure(f"One forecast: {experiment.name}", caption, canvas)
