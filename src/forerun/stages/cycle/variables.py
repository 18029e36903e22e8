"""The analyses of a user's model, each variable in its own units: in sum, in time, by level and on maps."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.models.space import Space
from forerun.report.drawing import (
    WIDE_RANGE,
    draw_field,
    draw_points,
    grid_of_panels,
    log_scale,
    shown_level,
    with_units,
)
from forerun.report.page import Figure, Finding, Part, Table, number
from forerun.report.view import View, records
from forerun.stages.cycle.stage import CycleStage
from forerun.stages.verification.featured import featured
from forerun.store.layout import flat, stored_names, to_seconds
from forerun.units import DAY, day_of
from forerun.verification.divergence import running_mean
from forerun.verification.places import by_level

_MOST_EXPERIMENTS = 6
_MOST_VARIABLES = 8
_MOST_MAPS = 2
_STYLES = {"rmse": "-", "spread": "--"}

Curves = dict[str, dict[tuple[str, str], tuple[Any, Any]]]
"""By a panel's title, and then by experiment and score, a line's x and y."""


def variable_parts(view: View, experiments: list[CycleStage]) -> Iterator[Part]:
    """Yield the parts for the experiments whose errors were kept place by place."""
    places = {
        each.name: _places(view.read(each.name, "verify").open(), each.space)
        for each in featured(view, experiments, _MOST_EXPERIMENTS)
    }
    if not (chosen := [each for each in experiments if places.get(each.name)]):
        return
    yield from _summary(view, chosen)
    series: Curves = {}
    profiles: Curves = {}
    for each in chosen:
        for name, found in places[each.name].items():
            variable = each.space.variables[name]
            title = with_units(each.space, name)
            if (cases := view.cases_of(each.name, name).get("ensemble_mean")) is None:
                continue
            days = to_seconds(cases["init"]) / DAY
            for (score, values), statistic in zip(found.items(), ("squared_error", "variance"), strict=False):
                squares = running_mean(cases[statistic].to_numpy()[:, 0], len(days) // 100)
                series.setdefault(title, {})[each.name, score] = days, np.sqrt(squares)
                if len(variable.axes.get(variable.vertical, ())) > 1:
                    profiles.setdefault(title, {})[each.name, score] = by_level(variable, values)[::-1]
    yield _through_time(series)
    if profiles:
        yield _profiles(profiles, chosen[0].space)
    for each in featured(view, [each for each in chosen if each.assimilates], _MOST_MAPS):
        yield from _maps(each, places[each.name])


def _places(stored: xr.Dataset, space: Space) -> dict[str, dict[str, Array]]:
    """Return by variable the ``rmse`` and any ``spread`` of each element."""
    names = [n for n in _STYLES if set(stored_names(space, f"analysis_{n}").values()) <= set(stored)]
    whole = {name: flat(stored, f"analysis_{name}", space) for name in names}
    known = [n for n, where in space.slices.items() if whole and np.isfinite(whole["rmse"][where]).any()]
    return {n: {k: v[space.slices[n]] for k, v in whole.items()} for n in known[:_MOST_VARIABLES]}


def _summary(view: View, experiments: list[CycleStage]) -> Iterator[Part]:
    scores = {
        (row["experiment"], row["variable"], row["metric"]): row
        for row in records(view.scores, method="ensemble_mean")
    }
    free = next((each.name for each in experiments if not each.assimilates), None)
    lines = []
    for each in experiments:
        told = []
        for name in (name for name in each.space.variables if (each.name, name, "rmse") in scores):
            error = scores[each.name, name, "rmse"]
            others = [(each.name, name, "spread"), (free, name, "rmse")]
            spread, unaided = (scores.get(key, {}).get("value", np.nan) for key in others)
            line = {"experiment": each.name, "variable": with_units(each.space, name), "rmse": error["value"]}
            line |= {"95% interval": error["interval"], "spread": spread}
            lines.append(line | ({f"share of {free}'s rmse": error["value"] / unaided} if free else {}))
            told.append(f"{number(error['value'])} against {number(unaided)} for {line['variable']}")
        if free and each.assimilates and told:
            days = f"days {day_of(each.burn_in + 1)}–{view.last_day}"
            text = f"Over {days}, the rmse of {each.name} against that of {free}, which has no observations"
            yield Finding(f"{text}, is {', '.join(told)}.", headline=True)
    yield Table(
        "The analyses by variable", "After the burn-in, on all levels, and by area on a sphere.", lines, 2
    )


def _draw(title: str, curves: Curves, columns: int, height: float, **settings: Any) -> Figure:
    canvas, axes = grid_of_panels(len(curves), columns, height)
    names = list(dict.fromkeys(name for lines in curves.values() for name, _ in lines))
    drawn = {}
    for each, (variable, lines) in zip(axes, curves.items(), strict=True):
        for (name, score), line in lines.items():
            (drawn[f"{name}: {score}"],) = each.plot(*line, _STYLES[score], color=f"C{names.index(name)}")
        each.set(title=variable, **settings)
    canvas.legend(drawn.values(), drawn, loc="outside lower center", ncols=4)
    return Figure(title, "The error of the ensemble's mean, and the spread that should match it.", canvas)


def _through_time(curves: Curves) -> Figure:
    """Draw the series. A method that fails gets a logarithmic axis, or it would flatten all others."""
    height = 2.2 if len(curves) > 3 else 3.6
    figure = _draw("The analyses through time", curves, 3, height, xlabel="day")
    for axes, lines in zip(figure.canvas.axes, curves.values(), strict=False):
        sizes = [
            np.median(values[np.isfinite(values)])
            for _, values in lines.values()
            if np.isfinite(values).any()
        ]
        if sizes and 0 < WIDE_RANGE * min(sizes) < max(sizes):
            log_scale(axes)
        else:
            axes.set_ylim(0, None)
    return figure


def _profiles(curves: Curves, space: Space) -> Figure:
    figure = _draw("The analyses by level", curves, 4, 3.2, xlim=(0, None))
    variables = {with_units(space, name): each for name, each in space.variables.items()}
    for each, title in zip(figure.canvas.axes, curves, strict=False):
        if variable := variables.get(title):
            attributes = (variable.coordinates or {}).get(variable.vertical, ((), (), {}))[2]
            units = variable.level_units
            label = attributes.get("long_name", variable.vertical)
            each.set_ylabel(f"{label} ({units})" if units else label)
            if attributes.get("positive") == "down" or units in ("Pa", "hPa", "mbar", "millibars"):
                each.invert_yaxis()
    return figure


def _maps(experiment: CycleStage, places: dict[str, dict[str, Array]]) -> Iterator[Figure]:
    spaces = {name: each for name in places if (each := experiment.space.variables[name]).points is not None}
    if not spaces:
        return
    canvas, axes = grid_of_panels(len(spaces), 2, 2.5 if len(spaces) > 1 else 4.5)
    for each, (name, space) in zip(axes, spaces.items(), strict=True):
        title = with_units(space, name) + shown_level(space)
        if (image := draw_field(each, space, places[name]["rmse"], title, signed=False)) is not None:
            canvas.colorbar(image, ax=each, shrink=0.85)
        draw_points(each, space, experiment.network.points)
    caption = (
        "The root-mean-square error of the analysis after the burn-in. Black dots mark the observed places."
    )
    yield Figure(f"Where the errors are: {experiment.name}", caption, canvas)
