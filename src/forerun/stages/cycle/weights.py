"""Hybrids compared by their ensemble's weight and size, as by Hamill and Snyder (2000)."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from forerun.arrays import Array, Indices
from forerun.report.drawing import chart, draw_field, draw_points, grid_of_panels, map_unit
from forerun.report.page import Figure, Finding, Part, Table, number, panels
from forerun.report.view import View
from forerun.stages.cycle.stage import CycleStage
from forerun.store.layout import to_seconds
from forerun.units import DAY
from forerun.verification.quantities import NORMS, mean_square


def weight_parts(view: View, experiments: list[CycleStage]) -> Iterator[Part]:
    """Yield the parts for a study with hybrids of several weights that are scored in the model's norms."""
    scored = [each for each in experiments if _norms(view, each)]
    networks: dict[str, list[CycleStage]] = defaultdict(list)
    for each in scored:
        networks[getattr(each.observing, "layout", each.observing.label())].append(each)
    networks = {
        name: group for name, group in networks.items() if len({_weight(e) for e in _plain(group)}) > 1
    }
    norms = [name for name in NORMS if all(name in _norms(view, each) for each in scored)]
    if not (networks and norms):
        return
    yield _finding(view, networks, norms[0])
    yield _table(view, networks, norms)
    yield from _stations(networks)
    yield _by_weight(view, networks, norms)
    for name, group in networks.items():
        if any(each.longest_lead for each in group) or len(networks) == 1:
            pair = _extremes(view, group, norms[0])
            lines = {
                "": {each.name: (_times(view, each) / DAY, _norms(view, each)[norms[0]]) for each in pair}
            }
            title, caption = f"Analysis error through time: {name}", "Of the ensemble mean, at every cycle."
            yield chart(title, caption, lines, xlabel="day", ylabel=norms[0], ylim=0)
            yield from _error_maps(view, pair, norms[0], name)
        if len({each.cycle.members for each in group if each.cycle.label() == "hybrid"}) > 1:
            yield _by_size(view, group, norms[0], name)


def _norms(view: View, experiment: CycleStage) -> dict[str, Array]:
    """Return the analysis's error at each cycle, by norm."""
    cases: Any = view.cases_of(experiment.name).get("ensemble_mean", {})
    return {
        name: np.sqrt(cases[f"squared_{name}"].values.ravel()) for name in NORMS if f"squared_{name}" in cases
    }


def _weight(experiment: CycleStage) -> float:
    return float(getattr(experiment.cycle, "ensemble_weight", 0.0))


def _localized(experiment: CycleStage) -> bool:
    return getattr(experiment.cycle, "localization_radius", None) is not None


def _plain(group: list[CycleStage]) -> list[CycleStage]:
    """Return the smallest hybrids without localization, by weight."""
    hybrids = [each for each in group if each.cycle.label() == "hybrid" and not _localized(each)]
    fewest = min((each.cycle.members for each in hybrids), default=0)
    return sorted((each for each in hybrids if each.cycle.members == fewest), key=_weight)


def _extremes(view: View, group: list[CycleStage], norm: str) -> tuple[CycleStage, CycleStage]:
    """Return the lowest weight, and the best of the others."""
    first, *others = _plain(group)
    return first, min(others, key=lambda each: float(_norms(view, each)[norm].mean()))


def _finding(view: View, networks: dict[str, list[CycleStage]], norm: str) -> Finding:
    clauses = []
    for name, group in networks.items():
        first, best = _extremes(view, group, norm)
        ratio = _norms(view, best)[norm].mean() / _norms(view, first)[norm].mean()
        clauses.append(f"{ratio:.0%} on {name} (weight {_weight(best):g})")
    return Finding(
        f"With {first.cycle.members} members, the best hybrid's {norm} analysis error, as a share of "
        f"that at an ensemble weight of {_weight(first):g}, is {', '.join(clauses)}."
    )


def _table(view: View, networks: dict[str, list[CycleStage]], norms: list[str]) -> Table:
    lines = []
    for group in networks.values():
        reference = _norms(view, _plain(group)[0])
        for each in group:
            means = {name: errors.mean() for name, errors in _norms(view, each).items()}
            cells = {n: f"{number(means[n])} ({means[n] / reference[n].mean():.0%})" for n in norms}
            skill = view.value(each.name, "ensemble_mean", "spread_skill", 0)
            lines.append({"experiment": each.name, **cells, "spread–skill correlation": number(skill, 2)})
    caption = "Mean errors of the ensemble mean, and in brackets as a share of the network's lowest weight."
    return Table("Analysis errors", caption, lines)


def _stations(networks: dict[str, list[CycleStage]]) -> Iterator[Figure]:
    canvas, axes = grid_of_panels(len(networks), 4, 1.9, sharey=True)
    for each, (name, (experiment, *_)) in zip(axes, networks.items(), strict=True):
        model = experiment.forecaster
        space, points = model.space, experiment.network.points
        if points is None or space.points is None or points.shape[1] < 2:
            return
        draw_points(each, space, points, ".")
        (right, top), count = (
            np.nanmax(space.points, axis=0) / map_unit(space),
            len(np.unique(points, axis=0)),
        )
        each.set(title=f"{name}: {count} stations", xlim=(0, right), ylim=(0, top), aspect="equal")
        each.spines[:].set_visible(True)
    yield Figure("The networks", "Distances are in km.", canvas)


def _by_weight(view: View, networks: dict[str, list[CycleStage]], norms: list[str]) -> Figure:
    canvas, axes = panels(len(norms), len(networks), 2.0, sharex=True)
    for column, (name, group) in zip(axes.T, networks.items(), strict=True):
        plain = _plain(group)
        for each, norm in zip(column, norms, strict=True):
            _bars(each, view, plain, norm)
            for control in (e for e in group if e.cycle.members == 1):
                each.axhline(_norms(view, control)[norm].mean(), color="C1", linestyle="--")
            each.set_ylim(0)
            each.ticklabel_format(axis="y", scilimits=(-2, 4))
        column[0].set_title(name)
        column[-1].set(xlabel="ensemble weight", xticks=[_weight(e) for e in plain])
    for each, norm in zip(axes[:, 0], norms, strict=True):
        each.set_ylabel(norm)
    caption = "The mean and its standard deviation in time. The dashed line is the single-state control."
    return Figure("Analysis error against the ensemble's weight", caption, canvas)


def _bars(
    axes: Any, view: View, hybrids: list[CycleStage], norm: str, shift: float = 0, label: str = ""
) -> None:
    weights, errors = [_weight(e) + shift for e in hybrids], [_norms(view, e)[norm] for e in hybrids]
    axes.errorbar(
        weights, [*map(np.mean, errors)], [*map(np.std, errors)], marker="o", capsize=3, label=label
    )


def _by_size(view: View, group: list[CycleStage], norm: str, network: str) -> Figure:
    (canvas, ((axes,),)), series = panels(height=3), defaultdict(list)
    for each in sorted((e for e in group if e.cycle.label() == "hybrid"), key=_weight):
        series[f"{each.cycle.members} members" + ", localized" * _localized(each)].append(each)
    for index, (label, chosen) in enumerate(series.items()):
        _bars(axes, view, chosen, norm, 0.01 * index, label)
    axes.set(xlabel="ensemble weight", ylabel=norm, ylim=0)
    axes.legend()
    return Figure(
        f"Analysis error and the ensemble's size: {network}", "Points are shifted a little.", canvas
    )


def _times(view: View, experiment: CycleStage) -> Indices:
    return to_seconds(view.cases_of(experiment.name)["ensemble_mean"]["init"])


def _error_maps(view: View, pair: tuple[CycleStage, ...], norm: str, network: str) -> Iterator[Figure]:
    model = pair[0].forecaster
    space, field, maps = model.space, model.field(norm), []
    for each in pair:
        cycle, truth = (view.read(each.name, step) for step in ("cycle", "nature_run"))
        times = _times(view, each)
        batches = np.array_split(times, len(times) // 20 + 1)
        errors = (
            np.nan_to_num(cycle.states("analysis", at, space) - truth.states(space.variable, at, space))
            for at in batches
        )
        maps.append(np.sqrt(mean_square(field, errors, by=list(space.plane.axes))))
    canvas, axes = panels(1, 2, 2.7, sharey=True)
    for each, values, experiment in zip(axes[0], maps, pair, strict=True):
        image = draw_field(each, space, values, experiment.name, float(np.max(maps)), signed=False)
        draw_points(each, space, experiment.network.points)
    canvas.colorbar(image, ax=axes[0], label=norm, shrink=0.8)
    yield Figure(f"Where the errors are: {network}", "Root mean square over time and levels.", canvas)
