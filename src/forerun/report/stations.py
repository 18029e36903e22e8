"""One variable's scores by station: as maps, and as a table."""

from collections.abc import Iterator
from textwrap import fill

import numpy as np
import pandas as pd

from forerun.report.drawing import grid_of_panels
from forerun.report.maps import east_of, finish_map, western_edge
from forerun.report.page import Figure, Part, Table
from forerun.report.score_sentences import spoken

_FEWEST_ON_A_MAP = 5


def station_parts(scores: pd.DataFrame, ours: str, units: str) -> Iterator[Part]:
    """Yield what rows of ``station_table`` show, if they are of several stations."""
    variable = scores["variable"].iloc[0]
    ours = spoken(ours)
    own = scores[scores["method"] == ours].set_index("station").sort_values("crps", ascending=False)
    others = scores[scores["method"] != ours].pivot_table("crps", "station", "method", sort=False)
    others = others.reindex(own.index)
    if len(own) < 2:
        return
    table = own[["n", "bias", "rmse", "crps"]].rename(columns={"n": "cases"})
    table = table.join(others.add_prefix("crps, ")).reset_index()
    in_units = f", in {units}" if units else ""
    caption = f"Of '{ours}', over all scored leads{in_units}. The worst come first."
    yield Table(f"Scores by station: {variable}", caption, table.to_dict("records"))
    placed = np.isfinite(own["lat"] + own["lon"])
    if placed.sum() < _FEWEST_ON_A_MAP:
        return
    fields = {f"CRPS of {ours}": own["crps"], f"Bias of {ours}": own["bias"]}
    fields |= {f"CRPS less that of {method}": own["crps"] - others[method] for method in others}
    lat, lon = own[placed][["lat", "lon"]].to_numpy().T
    lon = east_of(western_edge(lon), lon)
    canvas, axes = grid_of_panels(len(fields), 2 if len(fields) in (2, 4) else 3, 3.8)
    for index, (each, (title, field)) in enumerate(zip(axes, fields.items(), strict=True)):
        values = field[placed].to_numpy()
        most = float(np.nanquantile(np.abs(values), 0.98)) or 1.0
        style = {"cmap": "RdBu_r", "vmin": -most} if index else {"cmap": "YlOrRd", "vmin": 0}
        size = float(np.clip(8000 / len(values), 6, 60))
        dots = each.scatter(
            lon, lat, size, values, vmax=most, edgecolors="0.4", linewidths=0.2, zorder=3, **style
        )
        each.set_title(fill(title, 28))
        finish_map(each, lat)
        canvas.colorbar(dots, ax=each, label=units, shrink=0.7, extend="both" if index else "max")
    caption = "Over all scored leads."
    if len(fields) > 2:
        caption += f" In a difference, blue is where '{ours}' is better."
    yield Figure(f"Stations: {variable}", caption, canvas)
