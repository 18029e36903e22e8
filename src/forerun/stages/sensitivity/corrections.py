"""A few corrected forecasts in detail, as in section 4 of Pu et al. (1997)."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.models.base import Field, Model
from forerun.models.norms import energy_norm
from forerun.report.drawing import draw_field, draw_fields, grid_of_panels, log_scale
from forerun.report.page import Figure, Part, Table, panels
from forerun.report.view import View
from forerun.stages.sensitivity.stage import SensitivityStage
from forerun.store.layout import to_seconds
from forerun.units import HOUR, day_of
from forerun.verification.profiles import mean_square
from forerun.verification.quantities import Quantity, anomaly_correlation


def correction_parts(view: View, experiment: SensitivityStage) -> Iterator[Part]:
    """Yield the parts for an experiment with examples. Errors are against the later analyses."""
    if not (settings := experiment.sensitivity_examples):
        return
    model = experiment.forecaster
    store = view.read(experiment.name, "sensitivity_examples").open().compute()
    store = store.sel(correction=list(settings.corrections))
    space, names, hours = model.space, list(settings.corrections), np.divide(settings.leads, HOUR)
    valid = np.add.outer(to_seconds(store["init"]), settings.leads)
    analyses = view.read(experiment.name, "cycle").states("analysis", valid, space)
    forecasts = store["forecast"].to_numpy().reshape(*store["forecast"].shape[:4], -1)
    # (correction, case, steps, lead, size)
    errors = forecasts - analyses[:, None]
    relative = (store["cost"] / store["cost"].isel(step=0)).to_numpy()
    lines = [
        [
            name,
            *(
                f"{1 - each[:, n].mean():.0%} ({1 - each[:, n].max():.0%} to {1 - each[:, n].min():.0%})"
                for n in (1, -1)
            ),
        ]
        for name, each in zip(names, relative, strict=True)
    ]
    caption = (
        f"The mean and the range over {len(valid)} cases. With errors every 6 h over 48 h, Pu et al. (1997) "
        "published 18% after one step and 45% after ten, for one case."
    )
    yield Table("The fall of the cost", caption, ["errors at", "one step", f"{settings.steps} steps"], lines)
    yield _descent(model, names, relative, errors, hours, store["steps"].to_numpy())
    yield _by_field(model, names, errors, hours)
    nearest = [
        int(np.abs(np.subtract(settings.leads, leads[-1])).argmin())
        for leads in settings.corrections.values()
    ]
    yield from _by_level(model, names, errors, nearest, hours)
    field = model.field("height" if "height" in model.derived_fields() else space.variable)
    yield _correlations(view, experiment, field, forecasts, analyses, hours)
    yield from _growth(store, field, forecasts[-1, 0, 1] - forecasts[-1, 0, 0], names[-1], hours)


def _descent(
    model: Model, names: list[str], relative: Array, errors: Array, hours: Array, steps: Array
) -> Figure:
    canvas, axes = panels(1, 2, 3)
    for name, each in zip(names, relative, strict=True):
        axes[0, 0].plot(each.mean(axis=0), "o-", label=name, markersize=3)
    axes[0, 0].set(xlabel="step", ylabel="cost over its first value", ylim=0)
    energy = mean_square(energy_norm(model).field, errors[-1][:, None])
    for count, each in zip(steps, energy, strict=True):
        axes[0, 1].plot(hours[1:], each[1:], label=f"{count} steps")
    axes[0, 1].set(xlabel="lead (h)", ylabel="error energy", title=names[-1])
    log_scale(axes[0, 1])
    for each in axes[0]:
        each.legend()
    return Figure("The descent", "Means over the cases.", canvas)


def _by_field(model: Model, names: list[str], errors: Array, hours: Array) -> Figure:
    fields = [name for name in ("theta", "wind") if name in model.derived_fields()] + [model.space.variable]
    canvas, axes = grid_of_panels(len(fields), 3, 2.8)
    for each, name in zip(axes, fields, strict=True):
        field = model.field(name)
        series = {"control": errors[0, :, 0], **dict(zip(names, errors[:, :, 1], strict=True))}
        for label, values in series.items():
            each.plot(hours, np.sqrt(mean_square(field, values[:, None])), label=label)
        each.set(title=f"{name} ({field.space.attributes['units']})", xlabel="lead (h)")
    axes[0].legend()
    return Figure("Forecasts after one step", "Root-mean-square errors against the analyses.", canvas)


def _by_level(
    model: Model, names: list[str], errors: Array, leads: list[int], hours: Array
) -> Iterator[Figure]:
    field = energy_norm(model).field
    if "level" not in field.space.axes:
        return
    canvas, axes = grid_of_panels(len(names), 3, 2.8, sharey=True)
    for each, name, own, lead in zip(axes, names, errors, leads, strict=True):
        for step, label in enumerate(("before", "after one step")):
            each.plot(
                mean_square(field, [own[:, step, lead]], by=["level"]), field.space.axes["level"], label=label
            )
        each.set(title=f"{name}, at {hours[lead]:g} h", xlabel="error energy", xlim=0)
    axes[0].set_ylabel("level")
    axes[0].legend()
    yield Figure("The error's energy by level", "Means over the cases.", canvas)


def _correlations(
    view: View, experiment: SensitivityStage, field: Field, forecasts: Array, analyses: Array, hours: Array
) -> Table:
    assert experiment.sensitivity_examples
    levels = field.space.axes.get("level")
    quantity = Quantity(field, None if levels is None else levels[(len(levels) - 1) // 2])
    climate = view.read(experiment.name, "climatology").open()[experiment.space.variable]
    normal = quantity(climate.to_numpy().mean(axis=0).ravel())
    series = {
        "control": forecasts[0, :, 0],
        **dict(zip(experiment.sensitivity_examples.corrections, forecasts[:, :, 1], strict=True)),
    }
    lines = [
        [
            name,
            *(
                f"{value:.4f}"
                for value in anomaly_correlation(quantity(states), quantity(analyses), normal).mean(axis=0)
            ),
        ]
        for name, states in series.items()
    ]
    caption = f"Of {field.space.variable} on the middle level, against the analyses, after one step."
    return Table(
        "Anomaly correlations of the examples", caption, ["forecast", *(f"{h:g} h" for h in hours)], lines
    )


def _growth(store: xr.Dataset, field: Field, changes: Array, name: str, hours: Array) -> Iterator[Figure]:
    values, day = field.apply(changes.astype(np.float64)), day_of(int(to_seconds(store["init"])[0]))
    canvas, axes = grid_of_panels(min(len(hours), 6), 3, 1.8)
    for each, change, hour in zip(axes, values, hours, strict=False):
        if image := draw_field(each, field.space, change, f"{hour:g} h"):
            canvas.colorbar(image, ax=each, shrink=0.8)
    what = f"{field.space.variable} ({field.space.attributes['units']})"
    caption = f"The corrected less the control forecast of {what}, from day {day} ({name}). Note the scales."
    yield Figure("The correction as it grows", caption, canvas)
    if "tangent" in store and len(hours) > 2:
        linear = field.apply(store["tangent"].to_numpy()[-1, 0].astype(np.float64).reshape(len(hours), -1))
        canvas, axes = panels(2, 2, 2.3, sharex=True, sharey="row")
        for row, n in zip(axes, (1, 2), strict=True):
            agreement = np.corrcoef(linear[n], values[n])[0, 1]
            pair = {
                f"tangent, {hours[n]:g} h": linear[n],
                f"nonlinear (correlation {agreement:.3f})": values[n],
            }
            draw_fields(field.space, pair, list(row), what)
        yield Figure("The tangent and the nonlinear difference", "For the same correction.", canvas)
