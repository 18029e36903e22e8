"""What the tuning has chosen, and its trials."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from forerun.analysis.tuning.search import in_words
from forerun.arrays import Mask
from forerun.engine.stage import Stage
from forerun.progress import conclude
from forerun.report.drawing import grid_of_panels, log_scale
from forerun.report.page import COLOURS, Figure, Finding, Part, Table
from forerun.report.view import View
from forerun.store.trials import chosen_trial, stored_trials, trial_rows, values_of

_FIGURES = 4


def tuning_parts(view: View, experiments: list[Stage]) -> Iterator[Part]:
    """Yield each tuned run's choice and warnings, the tables, and figures of the first few experiments."""
    trials = stored_trials(view.results)
    if not trials:
        return
    first_runs = [each.name for each in experiments if each.name in trials]
    choices = []
    for run, own in trials.items():
        yield from (Finding(f"{view.name(run)}: {text}", warning=True) for text in own.attrs["warnings"])
        best = chosen_trial(own)
        choices.append(
            {
                "run": run,
                "chosen": in_words(values_of(best)),
                "criterion": own["error"].attrs["long_name"],
                "error": float(best["error"]),
                "trials": own.sizes["trial"],
                "diverged or failed": int((own["trouble"] != "").sum()),
            }
        )
    whose = {each.name: " for its first seed" if each.replicates > 1 else "" for each in experiments}
    for run in first_runs:
        chosen = in_words(values_of(chosen_trial(trials[run])))
        count = trials[run].sizes["trial"]
        conclude(f"{view.name(run)} is tuned{whose[run]} in {count} trials, to {chosen}.")
    caption = "Each run is scored with the values that had the lowest error on its training days."
    yield Table("The tuned settings", caption, choices, 3, verbatim=True)
    for run in first_runs[:_FIGURES]:
        yield _figure(trials[run], view.name(run), whose[run])
    rows = [{key: _cell(key, value) for key, value in row.items()} for row in trial_rows(trials)]
    caption = "In the order in which they ran. They are also in tuning.csv."
    yield Table("The trials of the tuning", caption, rows, folded=True, verbatim=True)


def _cell(key: str, value: object) -> object:
    """Return a setting as text, so that the page does not round it."""
    return value if key == "error" else str(value)


def _figure(trials: xr.Dataset, run: str, whose: str) -> Figure:
    keys = trials.attrs["keys"]
    canvas, panels = grid_of_panels(len(keys), 3, 2.9, sharey=True)
    errors = trials["error"].to_numpy()
    failed = np.isnan(errors)
    diverged = (trials["trouble"] != "").to_numpy() & ~failed
    shown = np.where(failed, np.nanmax(errors), errors)
    kinds: dict[str, tuple[Mask, dict[str, Any]]] = {
        "trial": (~failed & ~diverged, {"marker": "o", "color": COLOURS[0]}),
        "diverged": (diverged, {"marker": "^", "color": COLOURS[1]}),
        "failed, drawn at the top": (failed, {"marker": "x", "color": COLOURS[1]}),
        "chosen": (trials["chosen"].to_numpy(), {"marker": "o", "color": "black", "mfc": "none", "ms": 12}),
    }
    for axes, key in zip(panels, keys, strict=True):
        tried = trials[key]
        for label, (which, style) in kinds.items():
            if which.any():
                axes.plot(tried.to_numpy()[which], shown[which], linestyle="", label=label, **style)
        low, high = tried.attrs["range"]
        for end in (low, high):
            axes.axvline(end, color="#999999", linestyle=":")
        if tried.attrs["scale"] == "log" and high > 3 * low:
            ticks = [float(f"{tick:.2g}") for tick in np.geomspace(low, high, 5)]
            axes.set_xscale("log")
            axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
            axes.set_xticks([], minor=True)
        unit = tried.attrs["unit"]
        axes.set_title(key)
        axes.set_xlabel(f"value tried ({unit})" if unit else "value tried")
        if shown.max() > 3 * shown.min():
            log_scale(axes)
    about = trials["error"].attrs
    units = "" if about["units"] in ("", "1") else f" ({about['units']})"
    panels[0].set_ylabel(about["long_name"] + units)
    canvas.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    caption = f"Each trial's error on the training days{whose}. The dotted lines are the ends of the ranges."
    return Figure(f"The tuning: {run}", caption, canvas)
