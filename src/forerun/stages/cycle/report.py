"""How each cycle went: innovations, spread against error, inflation, rejections, and divergence."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from forerun.report.drawing import chart, draw_field, draw_points
from forerun.report.page import Figure, Finding, Part, Table, panels
from forerun.report.view import View
from forerun.stages.cycle.stage import CycleStage
from forerun.stages.cycle.weights import weight_parts
from forerun.store.layout import to_seconds
from forerun.units import DAY
from forerun.verification.divergence import DIVERGED, WINDOW, divergence, running_mean

_FIGURES = 6
# Each diagnostic's panel and label.
_DRAWN = {
    "squared_error": ("analysis", "error"),
    "variance": ("analysis", "spread"),
    "innovation_variance": ("innovations / observation error", "rms"),
    "expected_variance": ("innovations / observation error", "expected"),
    "innovation_mean": ("innovations / observation error", "mean"),
    **{name: (name, "") for name in ("inflation", "iterations")},
    **{name: ("observations dropped", name) for name in ("rejected", "missing")},
}


CycleStage.compares(weight_parts)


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
            image = draw_field(each, space, values.to_numpy(), f"{experiment.name}: {name}", limit)
            draw_points(each, space, store.attrs["place"], "k+", 6)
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
    names = [str(name) for name, each in archive.open().items() if each.dims == ("time",)]
    cycles = archive.joined(names, after=experiment.burn_in)
    if "ensemble_mean" not in experiment.scored_methods():
        return cycles
    scored = (
        view.read(run, "verify").open(f"ensemble_mean/{experiment.space.variable}").isel(lead=0, drop=True)
    )
    return cycles.merge(scored[[n for n in ("squared_error", "variance") if n in scored]].rename(init="time"))


@CycleStage.compares
def diagnostics_parts(view: View, experiments: list[CycleStage]) -> Iterator[Part]:
    """Yield a table of all runs, a warning if any diverged, and figures of the first few experiments."""
    lines, seen = [], set()
    for index, experiment in enumerate(experiments):
        for run in view.results.experiments[experiment.name]:
            cycles, new = _read(view, run, experiment), view.results.runs[run]["cycle"] not in seen
            seen.add(view.results.runs[run]["cycle"])
            mean, lost = {name: float(each.mean()) for name, each in cycles.items()}, divergence(cycles)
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
            if run == experiment.name and index < _FIGURES and new:
                yield _figure(cycles, run)
            if (failed := 1 - mean.get("converged", 1)) > 0.01:
                yield Finding(f"{run}: {failed:.0%} of the minimizations did not converge.", warning=True)
    if diverged := [f"{line['run']} (near {line['diverged']})" for line in lines if line["diverged"] != "no"]:
        names = ", ".join(diverged[:8]) + (f" and {len(diverged) - 8} more" if len(diverged) > 8 else "")
        text = f"The filter diverged in {len(diverged)} of {len(lines)} runs: {names}."
        yield Finding(f"{text} More inflation, a shorter radius or more members usually help.", warning=True)
    caption = (
        "Means after the burn-in. The innovation ratio is their variance over what the scheme expects. "
        f"A run has diverged if, over {WINDOW} cycles, its errors or innovations are {DIVERGED:g} times the "
        "expected size, or most observations are rejected."
    )
    yield Table("The cycles", caption, lines, folded=len(lines) > 20)


def _figure(cycles: xr.Dataset, run: str) -> Figure:
    days, width = to_seconds(cycles["time"]) / DAY, max(1, cycles.sizes["time"] // 100)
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
