"""A network's stations as a page: which are faulty, a map of their worth, and a ranked table."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from forerun.real.stations.health import GOOD
from forerun.real.stations.worth import SCORED_HOURS
from forerun.report.maps import east_of, finish_map, western_edge
from forerun.report.page import COLOURS, Figure, Finding, Part, Table, panels, write_page

# More names than this would hide a map, or fill a paragraph. The table has them all.
_MOST_NAMED = 12
_BEST_NAMED = 5
_SHOWN = {
    "station": "station",
    "status": "status",
    "worth": "worth (%)",
    "worth_error": "± (%)",
    "worth_here": "at it (%)",
    "worth_elsewhere": "elsewhere (%)",
    "rmse": "its RMSE",
    "rmse_without": "without it",
    "reports": "reports",
    "rejected": "rejected",
}


def write_station_report(
    path: str | Path, table: pd.DataFrame, *, settings: Mapping[str, Any] | None = None
) -> None:
    """Write what ``stations`` found as one HTML page, with the ``settings`` that are to be recorded."""
    question = "Which stations are sound, and how much worse would the forecast be without each?"
    write_page(path, "Stations", _parts(table), settings or {}, question)


def _parts(table: pd.DataFrame) -> Iterator[Part]:
    for variable, rows in table.groupby("variable", sort=False):
        ranked = rows.sort_values("worth", ascending=False)
        yield Finding(f"{variable}: {_health(ranked)} {_best(ranked)}".strip(), opening=True)
        placed = ranked.dropna(subset=["lat", "lon"])
        if len(placed) > 1:
            yield _map(str(variable), placed)
        yield from _rankings(str(variable), ranked)


def _health(rows: pd.DataFrame) -> str:
    faulty = rows[rows["status"] != GOOD].sort_values("rejected", ascending=False)
    if faulty.empty:
        return "the one station is good." if len(rows) == 1 else f"all {len(rows)} stations are good."
    named = ", ".join(f"{row.station} ({row.status})" for row in faulty.head(_MOST_NAMED).itertuples())
    others = " and others" if len(faulty) > _MOST_NAMED else ""
    return f"{len(rows) - len(faulty)} of {len(rows)} stations are good. Look at {named}{others}."


def _best(ranked: pd.DataFrame) -> str:
    """Name the most valuable station: a good one, if a good one has a worth."""
    good = ranked[(ranked["status"] == GOOD) & ranked["worth"].notna()]
    best = (ranked if good.empty else good).iloc[0]
    if np.isnan(best["worth"]):
        return "No start has reports both before and after the cut-off, so there is no worth."
    is_outranked = best["station"] != ranked.iloc[0]["station"]
    among = "Of the good ones, " if is_outranked else ""
    words = (
        f"{among}{best['station']} is worth most: without it, the RMSE over all stations is "
        f"{abs(best['worth']):.2g}% {'higher' if best['worth'] >= 0 else 'lower'}"
    )
    if np.isnan(best["worth_error"]):
        return f"{words}. There are too few starts to rule out chance."
    clear = int((ranked["worth"] > 2 * ranked["worth_error"]).sum()) or "none"
    return f"{words} (± {best['worth_error']:.1g}). The worth of {clear} of them is clearly above zero."


def _map(variable: str, ranked: pd.DataFrame) -> Figure:
    canvas, ((axes,),) = panels(height=5.6)
    lat = ranked["lat"].to_numpy()
    lon = east_of(western_edge(ranked["lon"].to_numpy()), ranked["lon"].to_numpy())
    worth = ranked["worth"].fillna(0).to_numpy()
    is_good = (ranked["status"] == GOOD).to_numpy()
    size = float(np.clip(12_000 / len(ranked), 8, 110))
    most = float(np.quantile(np.abs(worth), 0.98)) or 1.0
    style = {"cmap": "RdBu", "vmin": -most, "vmax": most, "edgecolors": "0.3", "linewidths": 0.4, "zorder": 3}
    dots = axes.scatter(lon, lat, size, worth, **style)
    axes.scatter(lon[~is_good], lat[~is_good], 0.7 * size, COLOURS[1], marker="x", linewidths=1.6, zorder=4)

    faulty = np.flatnonzero(~is_good)
    best = np.flatnonzero(is_good & (worth > 0))[:_BEST_NAMED]
    for row in (*faulty[: _MOST_NAMED if len(faulty) <= _MOST_NAMED else 0], *best):
        station, status = ranked.iloc[row][["station", "status"]]
        label = station if is_good[row] else f"{station}: {status}"
        axes.annotate(label, (lon[row], lat[row]), (7, 5), textcoords="offset points", fontsize=8, zorder=5)
    axes.margins(0.08)
    finish_map(axes, lat)
    canvas.colorbar(dots, ax=axes, label="worth (% of the RMSE)", shrink=0.8, extend="both")
    caption = "Blue stations help most. A cross marks one that is not good."
    return Figure(f"Worth and health: {variable}", caption, canvas, headline=True)


def _rankings(variable: str, ranked: pd.DataFrame) -> Iterator[Table]:
    """Yield the table of all stations. A long one is folded, behind one of the best and the faulty."""
    units = ranked["units"].iloc[0]
    caption = (
        f"The worth is how much the RMSE over all stations grows, in the {SCORED_HOURS:g} h after the "
        "cut-off, without a station's reports. It is given with its standard error, and parted into the "
        f"growth at the station and elsewhere. A station's own RMSE{f', in {units},' if units else ''} "
        "follows, with its reports and without them."
    )

    def table(title: str, rows: pd.DataFrame, *, folded: bool) -> Table:
        records = rows[list(_SHOWN)].rename(columns=_SHOWN).to_dict("records")
        return Table(f"{title}: {variable}", caption, records, labels=2, folded=folded, verbatim=True)

    is_long = len(ranked) > 2 * _MOST_NAMED
    if is_long:
        faulty = ranked[ranked["status"] != GOOD].head(_MOST_NAMED)
        best = ranked[ranked["status"] == GOOD].head(_MOST_NAMED)
        yield table("The best and the faulty", pd.concat([best, faulty]), folded=False)
    yield table("Stations by worth", ranked, folded=is_long)
