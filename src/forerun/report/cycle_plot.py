"""One picture of the results of ``run_cycle``."""

from collections.abc import Mapping
from math import ceil
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from forerun.errors import InputError
from forerun.store.atomic import replacing
from forerun.store.layout import EPOCH
from forerun.units import DAY, parse_duration
from forerun.verification.divergence import running_mean

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Canvas

_COLUMNS = 2
# Long series are drawn as running means, of about so many stretches.
_STRETCHES = 100
_ERRORS = ("rmse", "withheld_rmse", "forecast_rmse")


def plot_cycle(
    results: xr.Dataset | Mapping[str, xr.Dataset], path: str | Path | None = None, *, burn_in: str = "0h"
) -> "Canvas":
    """Draw a cycle's errors, spread and innovations, and its forecasts' errors by lead.

    Args:
        results: From ``run_cycle``; or several by their labels, to be drawn together.
        path: Where to save it, such as ``cycle.pdf``. Without one, it is a figure of ``pyplot``, which a
            notebook shows at once and a script with ``matplotlib.pyplot.show()``.
        burn_in: The time to leave out at the beginning. All leads are then scored on the same starts.
    """
    from matplotlib import pyplot

    from forerun.report.page import STYLE

    by_label = {"": results} if isinstance(results, xr.Dataset) else results
    if not isinstance(by_label, Mapping) or not by_label or not all(map(_is_cycle, by_label.values())):
        raise InputError("give the result of run_cycle, or a dictionary of several by their labels")
    by_label = {label: _prepared(result, parse_duration(burn_in)) for label, result in by_label.items()}
    names = [str(name) for result in by_label.values() for name in result.data_vars]
    panels = [*dict.fromkeys(name for name in names if name.startswith(_ERRORS)), "innovations"]
    with pyplot.rc_context(STYLE):
        rows = ceil(len(panels) / _COLUMNS)
        canvas = pyplot.figure(figsize=(10, 3 * rows), layout="constrained")
        for number, panel in enumerate(panels, start=1):
            axes = canvas.add_subplot(rows, min(_COLUMNS, len(panels)), number)
            for index, (label, result) in enumerate(by_label.items()):
                _draw(axes, panel, result, label, colour=f"C{index}")
            axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
            axes.legend()
        if path is not None:
            with replacing(Path(path)) as draft:
                canvas.savefig(draft, format=draft.suffix[1:] or "png")
            pyplot.close(canvas)
    return canvas


def _is_cycle(result: object) -> bool:
    return isinstance(result, xr.Dataset) and "innovation_variance" in result


def _prepared(result: xr.Dataset, burn_in: int) -> xr.Dataset:
    """Return a result after the burn-in, with its times in days, and without scores that have no value.

    An estimated parameter or a history turns ``rmse`` into ``rmse_state``. That is undone, so that such a run
    shares its panels with others.
    """
    day_0 = np.datetime64(result.attrs.get("forerun_start", EPOCH))
    for axis in {"time", "init"} & set(result.dims):
        days = (result[axis].to_numpy() - day_0) / np.timedelta64(1, "D")
        result = result.assign_coords({axis: days}).isel({axis: days > burn_in / DAY})
    if not result.sizes["time"]:
        raise InputError("the burn-in leaves no cycle: give a shorter one")
    scores = [str(name) for name in result.data_vars if str(name).startswith((*_ERRORS, "spread"))]
    empty = [name for name in scores if result[name].isnull().all()]
    plain = {name: name.removesuffix("_state") for name in scores if name not in empty}
    return result.drop_vars(empty).rename_vars(plain)


def _draw(axes: Any, panel: str, result: xr.Dataset, label: str, colour: str) -> None:
    """Draw one result's lines on a panel: what was found, and dashed what the scheme expects."""
    prefix = f"{label}: " if label else ""
    if panel == "innovations":
        squares = {"rms": result["innovation_variance"], "expected": result["expected_variance"]}
        axes.set_ylabel("innovations / observation error")
    elif panel in result:
        squares = {"RMSE": result[panel] ** 2}
        spread = panel.replace("rmse", "spread")
        if spread in result:
            squares["spread"] = result[spread] ** 2
        units = result[panel].attrs.get("units", "1")
        axes.set_ylabel(panel if units in ("", "1") else f"{panel} ({units})")
    else:
        return
    for (name, values), style in zip(squares.items(), ("-", "--"), strict=False):
        if "lead" in values.dims:
            common = values.dropna("lead", how="all").dropna("init")
            hours = common["lead"] / np.timedelta64(1, "h")
            axes.plot(hours, np.sqrt(common.mean("init")), "o-", color=colour, label=prefix + name)
            axes.set_xlabel("lead (h)")
        else:
            smooth = running_mean(values.to_numpy(), len(values) // _STRETCHES)
            axes.plot(values["time"], np.sqrt(smooth), style, color=colour, label=prefix + name)
            axes.set_xlabel("day")
