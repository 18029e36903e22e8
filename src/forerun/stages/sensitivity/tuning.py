"""The best iterated cycle beside the best control, where a study varies B's size or the repetition."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from forerun.report.drawing import log_scale
from forerun.report.page import Figure, Finding, Part, panels
from forerun.report.view import View, rows
from forerun.stages.cycle.variational import RepetitionSettings
from forerun.stages.sensitivity.stage import SensitivityStage
from forerun.units import HOUR

_PAIR = ("control", "iterated")
# The scores of which less is better.
_ERRORS = ("energy", "l2", "enstrophy", "mse", "rmse", "mean_rmse", "mean_distance", "region_error")


def shown_score(view: View, experiment: SensitivityStage) -> tuple[str, float, list[float]]:
    """Return the metric and the lead that stand for an experiment, and all its leads."""
    metrics = experiment.verification.metrics
    leads = sorted(rows(view.scores, experiment=experiment.name, method="control")["lead_hours"].unique())
    return "energy" if "energy" in metrics else metrics[0], leads[len(leads) // 2], leads


def _scale(experiment: SensitivityStage) -> float:
    return float(getattr(getattr(experiment.cycle, "static", None), "scale", 1.0))


def _described(settings: RepetitionSettings) -> str:
    words = [f"errors at {', '.join(f'{lead / HOUR:g}' for lead in settings.leads)} h"]
    if settings.steps > 1:
        words.append(f"{settings.steps} steps")
    if settings.region:
        words.append("in a region")
    if settings.damping != 1:
        words.append(f"step × {settings.damping:g}")
    if settings.error_inflation != 1:
        words.append(f"R × {settings.error_inflation:g}")
    return ", ".join(words)


def tuning_parts(view: View, experiments: list[SensitivityStage]) -> Iterator[Part]:
    """Yield the errors by B's size, for the experiments that have the first one's model and observations."""
    chosen = [
        e for e in experiments if e.sensitivity and e.has_truth and set(_PAIR) <= set(e.scored_methods())
    ]
    chosen = [
        e
        for e in chosen
        if (e.observing, e.forecast_model) == (chosen[0].observing, chosen[0].forecast_model)
    ]
    if len(scales := sorted({_scale(each) for each in chosen})) < 2:
        return
    metric, lead, _ = shown_score(view, chosen[0])
    lines: dict[str, dict[float, float]] = defaultdict(dict)
    for each in chosen:
        assert each.sensitivity
        for label, method in zip(("control", _described(each.sensitivity)), _PAIR, strict=True):
            if np.isfinite(value := view.value(each.name, method, metric, lead)):
                lines[label].setdefault(_scale(each), value)
    if metric not in _ERRORS or len(lines) < 2 or "control" not in lines:
        return
    found = sorted((value, scale, label) for label, line in lines.items() for scale, value in line.items())
    control, best = (
        next(row for row in found if (row[2] == "control") == wanted) for wanted in (True, False)
    )
    yield Finding(
        f"At {lead:g} h, the {view.name(metric)} of the best iterated cycle ({best[2]}, B × {best[1]:g}) is "
        f"{best[0] / control[0]:.1%} of the best control's (B × {control[1]:g}).",
        headline=True,
    )
    canvas, ((axes,),) = panels(height=4)
    for label, line in lines.items():
        axes.plot(
            *zip(*sorted(line.items()), strict=True), "ko--" if label == "control" else ".-", label=label
        )
    axes.set(xscale="log", xlabel="factor on B", ylabel=view.label(metric, chosen[0].space.variable))
    axes.set_xticks(scales, [f"{each:g}" for each in scales])
    axes.set_xticks([], minor=True)
    if found[-1][0] > 3 * found[0][0]:
        log_scale(axes)
    axes.legend()
    caption = (
        "The control, and each kind of iterated cycle. Both bests are chosen on the days that are scored."
    )
    yield Figure(f"The error at {lead:g} h against the size of B", caption, canvas, headline=True)
