"""What the preemptive update did: its finding, one day's maps, and its covariances."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from forerun.arrays import Array
from forerun.covariance.base import correlations
from forerun.geometry import Sphere
from forerun.models.base import Space
from forerun.observing.networks import point_network
from forerun.report.drawing import draw_fields, draw_points, drawn, grid_of_panels, map_unit, with_units
from forerun.report.page import Figure, Finding, Part, Table, number, panels
from forerun.report.view import View, records, rows
from forerun.stages.cycle.covariances import BlendSettings, Learned
from forerun.stages.preemptive.stage import PreemptiveStage
from forerun.store.layout import estimates, flat, to_leads, to_times
from forerun.units import DAY, HOUR, day_of


@PreemptiveStage.reports
def update_parts(view: View, experiment: PreemptiveStage) -> Iterator[Part]:
    """Yield the parts for an experiment that has an update."""
    if not experiment.update:
        return
    lead = experiment.leads[-1] - experiment.update.after
    scores = rows(view.scores_of(experiment.name), metric="mse", lead_hours=lead / HOUR)
    errors: dict[Any, Any] = scores.set_index("method")["value"].to_dict()
    best, tapered = (
        min(names, key=lambda name: errors.get(name, np.inf), default="")
        for names in (experiment.update.names, experiment.update.methods)
    )
    reruns = experiment.analysis.methods if experiment.analysis and lead in experiment.analysis.leads else {}
    rerun = experiment.update.rerun or next(iter(reruns), None)
    if best in errors and "no_update" in errors:
        yield _finding(view, experiment, errors, best, rerun)
    yield _gaps(view, experiment, lead)
    if experiment.has_truth:
        yield from _maps(view, experiment, best, rerun)
    if tapered:
        yield from _patterns(view, experiment, tapered)


def _finding(
    view: View, experiment: PreemptiveStage, errors: dict[str, float], best: str, rerun: str | None
) -> Finding:
    old = errors["no_update"]
    change = errors[best] / old - 1
    own = {"experiment": experiment.name, "variable": view.scores_of(experiment.name)["variable"].iloc[0]}
    of = f" in {own['variable']}" * bool(experiment.space.parts)
    text = (
        f"Without running the model, the best update ({best}) {'raises' if change > 0 else 'lowers'} the old "
        f"forecast's mean squared error{of} by {abs(change):.0%}, from {number(old)} to "
        f"{number(errors[best])}."
    )
    if rerun and rerun in errors:
        text += f" A new analysis and run ({rerun}) gives {number(errors[rerun])}"
        gap = old - errors[rerun]
        text += (
            f", so the update closes {(old - errors[best]) / gap:.0%} of the gap" if gap > 0 > change else ""
        )
        for row in records(view.comparisons, **own, method=best, metric="mse_gap_closed")[-1:]:
            text += f" (95% interval: {_percents(row)})" * (gap > 0 > change)
        seconds = rows(view.timings, experiment=experiment.name).set_index("method")["value"]
        if best in seconds and rerun in seconds and seconds[rerun] > 0:
            text += f". It takes {seconds[best] / seconds[rerun]:.2g} times as long as the rerun"
        text += "."
    return Finding(text if len(view.results.experiments) == 1 else f"{experiment.name}: {text}")


def _percents(row: dict[str, Any]) -> str:
    return f"{row['ci_low']:.0%} to {row['ci_high']:.0%}" if np.isfinite(row["ci_low"]) else "too few days"


def _gaps(view: View, experiment: PreemptiveStage, lead: int) -> Table:
    assert experiment.update
    own, lines = {"experiment": experiment.name, "lead_hours": lead / HOUR}, []
    scores = rows(view.scores, **own).set_index(["metric", "variable", "method"])["value"].to_dict()
    for row in records(view.comparisons, **own):
        if (metric := row["metric"].removesuffix("_gap_closed")) != row["metric"]:
            metric = {"mse": "rmse"}.get(metric, metric)
            methods = {"old": "no_update", "updated": row["method"], "rerun": experiment.update.rerun}
            lines.append(
                {
                    "update": row["method"],
                    "variable": with_units(experiment.space, row["variable"]),
                    "score": metric,
                }
                | {k: scores.get((metric, row["variable"], name), np.nan) for k, name in methods.items()}
                | {"gap closed": f"{row['value']:.0%}", "95% interval": _percents(row), "cases": row["n"]}
            )
    caption = (
        f"{lead / HOUR:g} h after the observations. The rerun is '{experiment.update.rerun}'. Against the "
        "truth, the share is of the gap in mean squared error."
    )
    return Table(f"The update beside a rerun: {experiment.name}", caption, lines, 3)


def _maps(view: View, experiment: PreemptiveStage, best: str, rerun: str | None) -> Iterator[Figure]:
    assert experiment.update
    model = experiment.forecaster
    space, after, lead = model.space, experiment.update.after, experiment.leads[-1]
    every = experiment.forecast_every
    start = max((view.day * DAY - after) // every * every, experiment.forecast_wait + every)

    def forecast(role: str, name: str, init: int, lead: int, stored: int) -> Array:
        members = view.read(experiment.name, role).on(day_of(stored)).sel(init=to_times([init]))
        return estimates(members.sel(lead=to_leads([lead])[0]), name, space).ravel()

    truth = view.read(experiment.name, "nature_run").states(space.variable, start + lead, space)
    old = forecast("ensemble_forecast", space.variable, start, lead, start)
    updated = forecast("preemptive_update", best, start, lead, start + after)
    fields = {"truth": truth, f"old forecast ({lead / HOUR:g} h)": old, best: updated}
    changes = {"truth less old forecast": truth - old, "preemptive increment": updated - old}
    if rerun:
        stored = ("ensemble_forecast", space.variable) if rerun == "raw" else ("analysis", rerun)
        new = forecast(*stored, start + after, lead - after, start + after)
        fields[f"rerun ({rerun})"], changes["rerun less old forecast"] = new, new - old
    changes["truth less updated forecast"] = truth - updated
    if isinstance(space.geometry, Sphere):  # whose maps are too wide to stand four abreast
        canvas, axes = panels(len(fields), 2, 2.2, sharex=True, sharey="col")
        axes = axes.T
    else:
        canvas, axes = panels(2, len(fields), 2.5, sharex=True, sharey="row")
    draw_fields(space, fields, axes[0])
    draw_fields(space, changes, axes[1])
    draw_points(axes[1, 1], space, experiment.network.points, size=2)
    caption = f"The observations (dots) are those of day {day_of(start + after)}."
    yield Figure(
        f"One day: {experiment.name}", caption + " Distances are in km." * (map_unit(space) > 1), canvas
    )


def _patterns(view: View, experiment: PreemptiveStage, best: str) -> Iterator[Figure]:
    assert experiment.update
    model, settings = experiment.forecaster, experiment.update.methods[best]
    space = model.space
    element = _sample_element(space)
    station = (everywhere := point_network(space, 1.0)).select(np.arange(len(everywhere)) == element)
    patterns = {}
    for title, target in (("taper at one time", None), ("taper across two times", settings.target_radius)):
        if taper := settings.localization(space, target):
            patterns[title] = taper.to_target(station)[0]
    statics = (getattr(each, "static", None) for each in experiment.within(BlendSettings))
    if static := next((each for each in statics if each and each.kind == "isotropic"), None):
        column = static.build(model, Learned({})).spread(station, np.ones(1))
        patterns["static B"] = column / column[element]
    if "model_error" in view.results.runs[experiment.name]:
        errors = view.read(experiment.name, "model_error").open()
        first, last = (
            flat(errors.sel(lead=lead), space.variable, space).astype(np.float64)
            for lead in to_leads([experiment.update.after, experiment.leads[-1]])
        )
        shown = settings if settings.model_error else settings.model_copy(update={"model_error": True})
        for title, later in (("Q at one time", first), ("Q across two times", last)):
            covariance = shown.error_covariance(space, first, later)
            assert covariance is not None
            pooled = space.shape[-1] if shown.model_error == "zonal" else 1
            patterns[title] = correlations(covariance, station, later, pooled)
    if patterns:
        canvas, axes = grid_of_panels(len(patterns), 5, 2.4, sharey=True)
        draw_fields(space, patterns, axes, "correlation")
        for each in axes:
            draw_points(each, space, station.points, "k+", 6)
        errors_shown = "Q at one time" in patterns
        caption = "Correlations with one observation."
        caption += " Q is the forecast model's error on the training days." * errors_shown
        yield Figure(f"Localization{' and model error' * errors_shown}: {experiment.name}", caption, canvas)


def _sample_element(space: Space) -> int:
    """Return an element near the middle, a third of the way along x."""
    shown, start = drawn(space)
    # Of the levels it takes the one that is drawn.
    place = [length // 2 for length in shown.shape[:-2]] + [
        (length - 1) // 2 for length in shown.shape[-2:-1]
    ]
    place += [round(length / 3) for length in shown.shape[-1:]]
    elements = shown.unpack(np.arange(shown.size), -1).ravel()  # type: ignore[arg-type]
    return start + int(
        elements[: np.ravel_multi_index(place, shown.shape) + 1].max(initial=0) if place else 0
    )
