"""A sweep's first score against the swept settings."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm

from forerun.report.drawing import log_scale
from forerun.report.page import Figure, number, panels
from forerun.report.view import View, rows


def tuning_plots(view: View) -> Iterator[Figure]:
    """Yield a line for a sweep of one setting and a coloured table for more, as medians over seeds."""
    sweeps = defaultdict(list)
    for name, swept in view.results.settings["swept"].items():
        if len(own := rows(view.scores, experiment=name)):
            values = {key: str(value) for key, value in swept["values"].items()}
            sweeps[swept["entry"]].append((values, own.iloc[0]))
    for points in sweeps.values():
        table, row = pd.DataFrame([{**values, "value": row["value"]} for values, row in points]), points[0][1]
        keys = [key for key in table.columns[:-1] if table[key].nunique() > 1]
        keys = [key for key in keys if key != "seed"] or keys
        if not keys:
            continue
        table["rest"] = table[keys[:-1]].agg(", ".join, axis=1) if len(keys) > 1 else ""
        grid = table.pivot_table("value", "rest", keys[-1], "median", sort=False)
        canvas, axes = panels(height=3 if len(keys) == 1 else min(1.5 + 0.4 * len(grid), 12))
        each, label = axes[0, 0], f"{row['metric']} of {row['method']} at {row['lead_hours']:g} h"
        if len(keys) == 1:
            each.plot(grid.columns, grid.iloc[0], "o-")
            each.set_ylabel(row["metric"])
            if 0 < 10 * grid.to_numpy().min() < grid.to_numpy().max():
                log_scale(each)
        else:
            _heat_map(each, grid)
            each.set_ylabel(", ".join(keys[:-1]))
        each.set_xlabel(keys[-1])
        caption = (
            f"The {label}. Score the setting that you choose on another seed: the lowest here is flattered."
        )
        yield Figure(f"Tuning: {' and '.join(keys)}", caption, canvas)


def _heat_map(axes: Any, grid: pd.DataFrame) -> None:
    values = grid.to_numpy()
    low = np.nanmin(values)
    # Colours stop at three times the best, so that a diverged run does not hide the differences near it.
    norm = LogNorm(low, min(np.nanmax(values), 3 * low) * 1.001, clip=True) if low > 0 else None
    image = axes.imshow(values, cmap="viridis_r", norm=norm, aspect="auto", origin="lower")
    for (y, x), value in np.ndenumerate(values):
        colour = "white" if image.norm(value) > 0.5 else "black"
        weight = "bold" if value == low else None
        axes.text(x, y, number(value), ha="center", va="center", color=colour, weight=weight)
    axes.set_xticks(range(grid.shape[1]), grid.columns)
    axes.set_yticks(range(grid.shape[0]), grid.index)
