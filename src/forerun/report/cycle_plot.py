"""One picture of the results of ``run_cycle``."""

from collections.abc import Mapping
from math import ceil
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from forerun.errors import InputError
from forerun.store.layout import EPOCH
from forerun.verification.divergence import running_mean

if TYPE_CHECKING:
    from matplotlib.figure import Figure as Canvas

_COLUMNS = 2
# Long series are drawn as running means, of about so many stretches.
_STRETCHES = 100
_ERRORS = ("rmse", "withheld_rmse", "forecast_rmse")


def plot_cycle(results: xr.Dataset | Mapping[str, xr.Dataset], path: str | Path | None = None) -> "Canvas":
    """Draw a cycle's errors, spread and innovations, and its forecasts' errors by lead.

    Args:
        results: From ``run_cycle``; or several by their labels, to be drawn together.
        path: Where to save it, such as ``cycle.pdf``. Without one, it is a figure of ``pyplot``, which a
            notebook shows at once and a script with ``matplotlib.pyplot.show()``.
    """
    from matplotlib import pyplot

    from forerun.report.page import STYLE

    by_label = {"": results} if isinstance(results, xr.Dataset) else dict(results)
    if not by_label or not all("innovation_variance" in each for each in by_label.values()):
        raise InputError("give the result of run_cycle, or several of them by their labels")
    names = [str(name) for result in by_label.values() for name in result.data_vars]
    panels = [*dict.fromkeys(name for name in names if name.startswith(_ERRORS)), "innovations"]
    with pyplot.rc_context(STYLE):
        rows = ceil(len(panels) / _COLUMNS)
        canvas = pyplot.figure(figsize=(10, 3 * rows), layout="constrained")
        for number, panel in enumerate(panels, start=1):
            axes = canvas.add_subplot(rows, min(_COLUMNS, len(panels)), number)
            for index, (label, result) in enumerate(by_label.items()):
                _draw(axes, panel, result, label, colour=f"C{index}")
            axes.set_ylim(bottom=0)
            axes.legend()
        if path is not None:
            canvas.savefig(path)
            pyplot.close(canvas)
    return canvas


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
            x = values["lead"] / np.timedelta64(1, "h")
            axes.plot(x, np.sqrt(values.mean("init")), "o-", color=colour, label=prefix + name)
            axes.set_xlabel("lead (h)")
        else:
            day_0 = np.datetime64(result.attrs.get("forerun_start", EPOCH))
            x = (values["time"] - day_0) / np.timedelta64(1, "D")
            smooth = running_mean(values.to_numpy(), len(values) // _STRETCHES)
            axes.plot(x, np.sqrt(smooth), style, color=colour, label=prefix + name)
            axes.set_xlabel("day")
