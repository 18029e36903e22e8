"""How each cycle went: innovations, spread against error, inflation, rejections, and divergence."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from forerun.report.drawing import chart, draw_field, draw_points, grid_of_panels
from forerun.report.page import Figure, Finding, Part, Table, number, panels
from forerun.report.view import View
from forerun.stages.cycle.monitor import monitor_parts
from forerun.stages.cycle.stage import CycleStage
from forerun.stages.cycle.tuning.report import tuning_parts
from forerun.stages.cycle.variables import variable_parts
from forerun.stages.cycle.weights import weight_parts
from forerun.stages.verification.featured import featured
from forerun.store.archive import Archive
from forerun.store.layout import to_seconds
from forerun.units import DAY
from forerun.verification.divergence import (
    ADVICE,
    DIVERGED,
    WINDOW,
    divergence,
    running_mean,
    unconverged,
    without_values,
)
from forerun.verification.innovations import innovation_statistics

_FIGURES = _PARAMETERS = 6
# Each diagnostic's panel and label.
_DRAWN = {
    "squared_error": ("analysis", "error"),
    "variance": ("analysis", "spread"),
    "innovation_variance": ("innovations / observation error", "rms"),
    "expected_variance": ("innovations / observation error", "expected"),
    "innovation_mean": ("innovations / observation error", "mean"),
    **{name: (name, "") for name in ("inflation", "iterations", "effective_size")},
    **{name: ("observations dropped", name) for name in ("rejected", "missing")},
}


CycleStage.compares(tuning_parts)
CycleStage.compares(weight_parts)
CycleStage.compares(variable_parts)


@CycleStage.compares
def increments(view: View, experiments: list[CycleStage]) -> Iterator[Figure]:
    """Yield the single-observation increments, one row an experiment."""
    chosen = [each for each in experiments if each.single_observation][:12]
    stores = [view.read(each.name, "single_observation").open() for each in chosen]
    if not chosen:
        return
    canvas, axes = panels(len(chosen), max(map(len, stores)), 2.1, sharex=True, sharey=True)
    for row, experiment, store in zip(axes, chosen, stores, strict=True):
        model = experiment.forecaster
        limit = max(float(np.abs(each).max()) for each in store.values())
        for each, (name, values) in zip(row, store.items(), strict=False):
            space = model.field(str(name)).space
            image = draw_field(
                each, space.plane, values.to_numpy(), f"{view.name(experiment.name)}: {name}", limit
            )
            draw_points(each, space, store.attrs["place"], "k+", 6)
            each.locator_params(nbins=5)
        if image is not None:
            canvas.colorbar(image, ax=row, shrink=0.85)
    settings = chosen[0].single_observation
    assert settings
    caption = (
        f"The change of the analysis by one observation (+) that is {settings.innovation:g} above the "
        f"background, on day {settings.day}. Each row has its own scale."
    )
    yield Figure("Single-observation increments", caption, canvas)


def _read(view: View, run: str, experiment: CycleStage) -> xr.Dataset:
    archive = view.read(run, "cycle")
    names = [
        str(name) for name, each in archive.open().items() if each.dims in (("time",), ("time", "observed"))
    ]
    cycles = archive.joined(names, after=experiment.burn_in)
    groups = [
        each for each in view.read(run, "verify").open().attrs["groups"] if each.startswith("ensemble_mean/")
    ]
    if not groups:
        return cycles
    scored = view.read(run, "verify").open(groups[0]).isel(lead=0, drop=True)
    scored = scored[[name for name in ("squared_error", "variance") if name in scored]]
    return cycles.merge(scored.rename(init="time"), join="left") if scored else cycles


@CycleStage.compares
def diagnostics_parts(view: View, experiments: list[CycleStage]) -> Iterator[Part]:
    """Yield tables of all runs, a warning if any diverged, and figures of a few experiments."""
    lines = []
    seen = set()
    innovations = list[dict[str, Any]]()
    estimates = list[tuple[str, Any, Any, Any]]()
    drawn = {
        each.name for each in featured(view, [each for each in experiments if each.assimilates], _FIGURES)
    }
    for experiment in experiments:
        for run in view.results.experiments[experiment.name]:
            cycles = _read(view, run, experiment)
            new = view.results.runs[run]["cycle"] not in seen
            seen.add(view.results.runs[run]["cycle"])
            mean = {name: float(each.mean()) for name, each in cycles.items()}
            lost = divergence(cycles)
            lines.append(
                {
                    "run": run,
                    "error": mean.get("squared_error", np.nan) ** 0.5,
                    "spread": mean.get("variance", np.nan) ** 0.5,
                    "innovation ratio": mean["innovation_variance"] / mean["expected_variance"],
                    "inflation": mean.get("inflation", np.nan),
                    **{name: int(cycles[name].sum()) for name in ("rejected", "missing")},
                    "diverged": "no" if lost is None else f"day {to_seconds(cycles['time'])[lost] / DAY:.0f}",
                }
            )
            if run in drawn and new:
                yield _figure(cycles, view.name(run))
            if new:
                yield from (
                    Finding(f"{view.name(run)}: {text}", warning=True)
                    for text in view.read(run, "verify").open().attrs.get("warnings", ())
                )
            if run == experiment.name:
                estimates += _estimates(view.read(run, "cycle"), experiment)
                innovations += (
                    [{"run": run, **each} for each in innovation_statistics(cycles)]
                    if "observed" in cycles
                    else []
                )
            faults = [unconverged(cycles), None if experiment.observing.is_real else without_values(cycles)]
            for fault in filter(None, faults):
                yield Finding(f"{view.name(run)}: {fault}", warning=True)
    if diverged := [
        f"{view.name(line['run'])} (near {line['diverged']})" for line in lines if line["diverged"] != "no"
    ]:
        names = "; ".join(diverged[:8]) + (f" and {len(diverged) - 8} more" if len(diverged) > 8 else "")
        text = f"The filter diverged in {len(diverged)} of {len(lines)} runs: {names}."
        yield Finding(f"{text} {ADVICE}", warning=True)
    caption = (
        "Means after the burn-in. The innovation ratio is their variance over what the scheme expects. "
        f"A run has diverged if, over {WINDOW} cycles, its innovations show an error of the background that "
        f"is {DIVERGED:g} times the expected size and beyond the observations' own, or if most observations "
        "are rejected."
    )
    yield Table("The cycles", caption, lines, folded=len(lines) > 20)
    caption = (
        "Observation less background after the burn-in, in each variable's units. The estimated errors are "
        "those of Desroziers et al. (2005), and hold as far as the filter's gain is right. Where one "
        "differs from the stated error, try it as observing.error; where the background's is above the "
        "expected one, inflate more."
    )
    yield Table("Innovations, and Desroziers' estimates of the errors", caption, innovations, 2)
    yield from _parameters(estimates[:_PARAMETERS])
    yield _tallies(view, experiments)


CycleStage.compares(monitor_parts)


def _estimates(archive: Archive, experiment: CycleStage) -> list[tuple[str, Any, Any, Any]]:
    """Return each estimated parameter's name, days, mean and spread. A field's are means over its places."""
    if not experiment.estimate:
        return []
    cycles = archive.joined(
        [f"{e}_{name}" for name in experiment.estimate for e in ("analysis", "analysis_spread")], 0
    )
    days = to_seconds(cycles["time"]) / DAY
    return [
        (
            f"{experiment.name}: {'the mean of ' if experiment.space.variables[name].axes else ''}{name}",
            days,
            np.nanmean(cycles[f"analysis_{name}"].values.reshape(len(days), -1), axis=1),
            np.nanmean(cycles[f"analysis_spread_{name}"].values.reshape(len(days), -1), axis=1),
        )
        for name in experiment.estimate
    ]


def _parameters(estimates: list[tuple[str, Any, Any, Any]]) -> Iterator[Part]:
    if not estimates:
        return
    canvas, axes = grid_of_panels(len(estimates), 3, 2.6)
    for each, (name, days, mean, spread) in zip(axes, estimates, strict=True):
        each.fill_between(days, mean - spread, mean + spread, alpha=0.25, linewidth=0)
        each.plot(days, mean)
        each.set(title=name, xlabel="day")
        yield Finding(f"{name} ends at {number(mean[-1], 4)}, with a spread of {number(spread[-1], 2)}.")
    yield Figure("Estimated parameters", "The members' mean, and one standard deviation about it.", canvas)


def _tallies(view: View, experiments: list[CycleStage]) -> Table:
    real = [each.name for each in experiments if each.observing.is_real]
    told = {tuple(view.read(name, "read_observations").open().attrs["tallies"]): name for name in real[::-1]}
    lines = [{"experiment": name, "reports": text} for texts, name in told.items() for text in texts]
    is_live = view.results.settings["days"] == "latest"
    rows = "Its newest rows" if is_live else "All its rows, whatever their time"
    return Table("The table of observations", f"{rows}, before any cycle.", lines, 2)


def _figure(cycles: xr.Dataset, run: str) -> Figure:
    days = to_seconds(cycles["time"]) / DAY
    width = max(1, cycles.sizes["time"] // 100)
    lines: dict[str, dict[str, Any]] = defaultdict(dict)
    for name, (title, label) in _DRAWN.items():
        if name in cycles:
            values = running_mean(cycles[name].to_numpy(), width)
            lines[title][label] = (
                days,
                np.sqrt(values) if "variance" in name or "squared" in name else values.round(9),
            )
    caption = f"Running means of {width} cycles." if width > 1 else "Each cycle."
    figure = chart(f"The cycle: {run}", caption, lines, height=2.3, sharey=False, xlabel="day")
    for each in (each for each in figure.canvas.axes if len(each.lines) > 1):
        each.legend(fontsize=8, ncols=len(each.lines), loc="upper center", columnspacing=0.8, handlelength=1)
        low, high = each.get_ylim()
        each.set_ylim(min(low, 0), high + 0.2 * (high - min(low, 0)))
    return figure
