"""How each cycle went: innovations, spread against error, inflation, rejections, and divergence."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from forerun.report.drawing import draw_field, grid_of_panels, map_unit
from forerun.report.page import Figure, Finding, Part, Table, number, panels
from forerun.report.view import View
from forerun.stages.cycle.stage import CycleStage
from forerun.stages.cycle.weights import weight_parts
from forerun.store.layout import to_seconds
from forerun.units import DAY
from forerun.verification.divergence import DIVERGED, WINDOW, divergence, running_mean

_FIGURES = 6


@CycleStage.compares
def parts(view: View, experiments: list[CycleStage]) -> Iterator[Part]:
    """Yield hybrids by weight, single-observation increments, and how each cycle went."""
    for section in (weight_parts, increments, diagnostics_parts):
        yield from section(view, experiments)


def _read(view: View, run: str, experiment: CycleStage) -> xr.Dataset:
    archive = view.read(run, "cycle")
    cycles = archive.joined([str(name) for name, each in archive.open().items() if each.dims == ("time",)])
    cycles = cycles.isel(time=to_seconds(cycles["time"]) > experiment.burn_in)
    if "ensemble_mean" in experiment.scored_methods():
        variable = experiment.space.variable
        scored = view.read(run, "verify").open(f"ensemble_mean/{variable}").isel(lead=0, drop=True)
        cycles = cycles.merge(
            scored[[n for n in ("squared_error", "variance") if n in scored]].rename(init="time")
        )
    return cycles


def diagnostics_parts(view: View, experiments: list[CycleStage]) -> Iterator[Part]:
    """Yield a table of all runs, a warning if any diverged, and figures of the first few experiments."""
    lines, diverged, seen = [], [], set()
    for index, experiment in enumerate(experiments):
        for run in view.results.experiments[experiment.name]:
            cycles, new = _read(view, run, experiment), view.results.runs[run]["cycle"] not in seen
            seen.add(view.results.runs[run]["cycle"])
            mean, lost = {name: float(each.mean()) for name, each in cycles.items()}, divergence(cycles)
            day = None if lost is None else to_seconds(cycles["time"])[lost] / DAY
            values = (
                np.sqrt(mean.get("squared_error", np.nan)),
                np.sqrt(mean.get("variance", np.nan)),
                mean["innovation_variance"] / mean["expected_variance"],
                mean.get("inflation", np.nan),
            )
            counts = (f"{float(cycles[name].sum()):.0f}" for name in ("rejected", "missing"))
            lines.append([run, *map(number, values), *counts, "no" if day is None else f"day {day:.0f}"])
            diverged += [] if day is None else [f"{run} (near day {day:.0f})"]
            if run == experiment.name and index < _FIGURES and new:
                yield _figure(cycles, run)
            if mean.get("converged", 1) < 0.99:
                yield Finding(
                    f"{run}: {1 - mean['converged']:.0%} of the minimizations did not converge.", True
                )
    if diverged:
        names = ", ".join(diverged[:8]) + (f" and {len(diverged) - 8} more" if len(diverged) > 8 else "")
        text = f"The filter diverged in {len(diverged)} of {len(lines)} runs: {names}."
        yield Finding(f"{text} More inflation, a shorter radius or more members usually help.", warning=True)
    caption = (
        "Means after the burn-in. The innovation ratio is their variance over what the scheme expects. "
        f"A run has diverged if, over {WINDOW} cycles, its errors or innovations are {DIVERGED:g} times the "
        "expected size, or most observations are rejected."
    )
    columns = ["run", "error", "spread", "innovation ratio", "inflation", "rejected", "missing", "diverged"]
    yield Table("The cycles", caption, columns, lines, folded=len(lines) > 20)


def _figure(cycles: xr.Dataset, run: str) -> Figure:
    days, width = to_seconds(cycles["time"]) / DAY, max(1, cycles.sizes["time"] // 100)
    content = {
        "analysis": {"error": "squared_error", "spread": "variance"},
        "innovations / observation error": {
            "rms": "innovation_variance",
            "expected": "expected_variance",
            "mean": "innovation_mean",
        },
        "inflation": {"": "inflation"},
        "iterations": {"": "iterations"},
        "observations dropped": {"rejected": "rejected", "missing": "missing"},
    }
    content = {
        title: lines for title, lines in content.items() if any(name in cycles for name in lines.values())
    }
    canvas, axes = grid_of_panels(len(content), 4, 2.3)
    for each, (title, lines) in zip(axes, content.items(), strict=True):
        for label, name in lines.items():
            if name in cycles:
                values = running_mean(cycles[name].to_numpy(), width)
                squared = "variance" in name or "squared" in name
                each.plot(days, np.sqrt(values) if squared else values.round(9), label=label, linewidth=1)
        each.set(title=title, xlabel="day")
        if len(lines) > 1:
            each.legend(fontsize=8, ncols=len(lines), loc="upper center", columnspacing=0.8, handlelength=1)
            low, high = each.get_ylim()
            each.set_ylim(min(low, 0), high + 0.2 * (high - min(low, 0)))
    return Figure(
        f"The cycle: {run}", f"Running means of {width} cycles." if width > 1 else "Each cycle.", canvas
    )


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
            if image is not None and store.attrs["place"]:
                each.plot(*np.divide(store.attrs["place"][:2], map_unit(space)), "k+")
        if image is not None:
            canvas.colorbar(image, ax=row, shrink=0.85)
    settings = chosen[0].single_observation
    assert settings
    caption = (
        f"The change of the analysis by one observation (+) that is {settings.innovation:g} above the "
        f"background, on day {settings.day}. Each row has its own scale."
    )
    yield Figure("Single-observation increments", caption, canvas)
