"""What targeted observations gained, where they went, and how well their signal was predicted."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.report.drawing import draw_field, draw_points, map_unit, on_map
from forerun.report.page import Figure, Finding, Part, Table, panels
from forerun.report.view import View, records, span
from forerun.stages.nature.regions import norm_of
from forerun.stages.targeting.stage import TargetingStage
from forerun.store.layout import flat, stored_names, to_seconds
from forerun.targeting.calibration import Bins, bin_means, leave_one_case_out, realized_signals
from forerun.targeting.trial import MAPS
from forerun.units import DAY, HOUR, day_of

_BARS = 15
_FEWEST_CASES = 3


@TargetingStage.reports
def targeting_parts(view: View, experiment: TargetingStage) -> Iterator[Part]:
    """Yield the parts for an experiment with targeted observations."""
    if not experiment.targeting:
        return
    yield from _gains(view, experiment)
    archive = view.read(experiment.name, "target")
    cases = archive.joined([*MAPS, "probe", "predicted_signal"], after=experiment.burn_in)
    shown = cases.isel(init=int(np.abs(to_seconds(cases["init"]) - view.day * DAY).argmin()))
    if min(cases.sizes[name] for name in ("probe_x", "probe_y")) > 1:
        yield _maps(experiment, cases, shown)
    yield _bars(experiment, shown)
    if cases.sizes["init"] >= _FEWEST_CASES:
        yield from _calibration(view, experiment)


def _gains(view: View, experiment: TargetingStage) -> Iterator[Part]:
    own = {"experiment": experiment.name, "metric": "region_error"}
    scores = records(view.scores, **own)
    error = {row["method"]: row["value"] for row in scores}
    if not {"routine", "targeted", "random"} <= set(error):
        return
    yield Finding(
        f"Over {max(row['n'] for row in scores)} cases, sondes at the best-ranked probe change the region's "
        f"error energy by {error['targeted'] / error['routine'] - 1:+.0%}, and sondes at a random one by "
        f"{error['random'] / error['routine'] - 1:+.0%}."
    )
    lines = [
        {"method": row["method"], "region_error": row["value"], "95% interval": row["interval"]}
        | {"of routine": f"{row['value'] / error['routine']:.0%}"}
        for row in scores + records(view.comparisons, **own)
    ]
    caption = "The mean total energy of the error in the region, and paired differences."
    yield Table("What the sondes gained", caption, lines)


def _outline(axes: Any, experiment: TargetingStage) -> None:
    """Draw the routine stations and the verification region."""
    space, region = experiment.space, experiment.verification.region
    assert region
    assert space.plane.points is not None
    grid, inside = on_map(space, space.plane.points), region.holds(space.plane)
    draw_points(axes, space, experiment.network.points, "C7.", 2)
    axes.tricontour(*grid.T, inside, [0.5], colors="C0")
    (left, bottom), (right, top) = grid.min(axis=0), grid.max(axis=0)
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")


def _maps(experiment: TargetingStage, cases: xr.Dataset, shown: xr.Dataset) -> Figure:
    assert experiment.targeting
    space = experiment.space
    unit, probes = map_unit(space), experiment.targeting.probe.build(space)
    canvas, axes = panels(3, 2, 2.4, sharex=True, sharey=True)
    counts = np.bincount(cases["probe"].sel(strategy="targeted"), minlength=len(probes))
    summaries: dict[str, Any] = {
        "summary map": shown["signal_variance"],
        "summary map, given the best probe": shown["second_signal_variance"],
        "mean summary map of all cases": cases["signal_variance"].mean("init"),
        "times that a probe was the best": counts.reshape(len(cases["probe_y"]), -1),
    }
    images, centres = [], [cases[name].to_numpy() / unit for name in ("probe_x", "probe_y")]
    if experiment.targeting.probe.lat:
        centres[0] = centres[0] + on_map(space, [[0, centres[0][0]]])[0, 0] - centres[0][0]
    for each, (title, values) in zip(axes[::2].flat, summaries.items(), strict=True):
        each.set_title(title)
        images.append(each.pcolormesh(*centres, values, cmap="YlOrRd", vmin=0))
    for each, signal, time in zip(
        axes[1], shown["predicted_signal"].values, ("observation", "verification"), strict=True
    ):
        images.append(
            draw_field(each, space.plane, signal, f"signal variance at the {time} time", signed=False)
        )
    for image in images:
        _outline(image.axes, experiment)
        canvas.colorbar(image, ax=image.axes, shrink=0.8)
    for each, method in ((axes[0, 0], "targeted"), (axes[0, 1], "targeted_twice"), (axes[1, 0], "targeted")):
        draw_points(each, space, probes.places[probes.sondes[int(shown["probe"].sel(strategy=method))]], "k+")
    caption = (
        f"The upper four are for day {day_of(int(to_seconds(shown['init'])))}. A summary map shows, at each "
        "probe's centre, the signal variance that it would bring to the region (outlined). Crosses are the "
        "chosen sondes, and dots the routine stations."
    )
    return Figure(f"Where to observe: {experiment.name}", caption, canvas)


def _bars(experiment: TargetingStage, shown: xr.Dataset) -> Figure:
    unit = map_unit(experiment.space)
    first, second = (shown[name].to_numpy().ravel() for name in ("signal_variance", "second_signal_variance"))
    order = np.argsort(-first)[np.unique(np.linspace(0, 1, _BARS) ** 2 * (len(first) - 1)).astype(int)]
    order = np.array(list(dict.fromkeys(order)))
    x, y = (each.ravel()[order] / unit for each in np.meshgrid(shown["probe_x"], shown["probe_y"]))
    canvas, axes = panels(height=2.8)
    axes[0, 0].bar(np.arange(len(order)) - 0.2, first[order], 0.4, label="as the first deployment")
    axes[0, 0].bar(np.arange(len(order)) + 0.2, second[order], 0.4, label="given the best probe")
    axes[0, 0].set_xticks(range(len(order)), [f"{a:g}\n{b:g}" for a, b in zip(x, y, strict=True)])
    axes[0, 0].set(xlabel="the probe's centre: x above y", ylabel="signal variance")
    axes[0, 0].legend()
    caption = "Some of that day's probes, from the best to the worst."
    return Figure(f"Serial targeting: {experiment.name}", caption, canvas)


def _signals(view: View, experiment: TargetingStage) -> list[Array]:
    """Return by case the predicted and realized signals at the sondes, then in the region, and the gain."""
    assert experiment.targeting
    space, climate = experiment.space, view.climate(experiment.name, experiment.space)
    norm = norm_of(experiment.forecaster, experiment.verification.region, climate)
    probes = experiment.targeting.probe.build(space)
    truth = view.read(experiment.name, "nature_run")
    cases = []
    for block in view.read(experiment.name, "target").blocks():
        states = (each for name in ("routine", "targeted") for each in stored_names(space, name).values())
        block = block[[*states, "predicted_signal", "probe"]].compute()
        for index in np.flatnonzero(to_seconds(block["init"]) > experiment.burn_in):
            case = block.isel(init=index)
            stored = [case["predicted_signal"].to_numpy().reshape(2, -1)]
            stored += [flat(case, name, space)[:, 0] for name in ("routine", "targeted")]
            true = truth.states(space.variable, to_seconds(case["init"]) + to_seconds(case["lead"])[1], space)
            sondes = probes.places[probes.sondes[int(case["probe"].sel(strategy="targeted"))]]
            cases.append(realized_signals(norm, sondes, true, *stored))
    return [np.array(each) for each in zip(*cases, strict=True)]


def _calibration(view: View, experiment: TargetingStage) -> Iterator[Part]:
    assert experiment.targeting
    *signals, gain = _signals(view, experiment)
    if min(each[1:].size for each in signals) < 10:
        return
    hours = (experiment.targeting.verify_at - experiment.targeting.observe_at) / HOUR
    canvas, axes = panels(3, 2, 2.7)
    lines = []
    places = {"at the sondes": signals[:2], f"in the region, {hours:g} h later": signals[2:]}
    for row, (title, (predicted, realized)) in zip(axes, places.items(), strict=False):
        bins, others = bin_means(predicted, realized), leave_one_case_out(predicted, realized)
        row[0].plot(predicted.ravel(), realized.ravel(), ".", markersize=1.5, alpha=0.4)
        row[0].set(
            title=title, xlim=(0, np.nanquantile(predicted, 0.98)), ylim=(0, np.nanquantile(realized, 0.98))
        )
        row[0].set(xlabel="predicted signal variance", ylabel="squared signal")
        row[0].plot(bins.first, bins.second, "s", color="C1")
        _binned(row[1], bins, title, "predicted signal variance", "mean squared signal", limits=True)
        lines.append(
            {
                "where": title,
                "rises in every bin": "yes" if (np.diff(bins.second) > 0).all() else "no",
                "rescaling factor": bins.factor,
                "99% χ² interval": span(*bins.factor_interval),
                "without one case": span(*np.nanquantile(others, [0, 1])),
            }
        )
    _binned(
        axes[2, 0], bin_means(signals[3], gain), "in the region", "squared signal", "reduction of the error"
    )
    rescaled = bin_means(signals[2] / bins.factor, gain)
    _binned(axes[2, 1], rescaled, "in the region", "rescaled predicted variance", "reduction of the error")
    caption = (
        "The factor by which the predicted variance exceeds the realized one, from five bins. The χ² "
        "interval takes the points as independent, so it is too narrow; the last column leaves out each "
        "case in turn. Majumdar et al. (2002) published 10 (6.2 to 14.6) and 10.5 (8.7 to 12.5) for an "
        "operational 3D-Var."
    )
    yield Table("Predicted against realized signal", caption, lines)
    caption = "For the best probe. Squares are the means of five equal bins, and the dashed line is equality."
    yield Figure(f"Calibration of the signal: {experiment.name}", caption, canvas)


def _binned(axes: Any, bins: Bins, title: str, x: str, y: str, *, limits: bool = False) -> None:
    bars = [bins.second - bins.low, bins.high - bins.second] if limits else None
    axes.errorbar(bins.first, bins.second, bars, fmt="s", color="C1", capsize=3)
    ends = np.array([0, bins.first[-1]])
    axes.plot(ends, np.polyval(np.polyfit(bins.first, bins.second, 1), ends), color="C1")
    axes.plot(ends, ends, "k--", linewidth=0.8)
    axes.set(title=title, xlabel=x, ylabel=y)
