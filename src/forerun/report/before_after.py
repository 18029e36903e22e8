"""An ensemble before and after its update, with the observations: as plumes at a station, or as maps."""

import json
import logging
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure as Canvas

from forerun.errors import InputError, suggest
from forerun.formats.forecasts import as_forecasts
from forerun.formats.names import station_key
from forerun.formats.observations import as_observations
from forerun.mos.calibration import moments
from forerun.progress import LOGGER
from forerun.real.blocks import lead_hours
from forerun.real.calibration import UPDATES
from forerun.real.evidence import within_leads
from forerun.real.matching import Matched, match, variable_rows
from forerun.real.places import Places
from forerun.report.maps import draw_grid, western_edge
from forerun.report.page import COLOURS, STYLE, panels
from forerun.store.atomic import replacing

_MOST_VARIABLES = 4


def plot_update(
    before: xr.Dataset,
    after: xr.Dataset,
    observations: pd.DataFrame | xr.Dataset,
    *,
    station: str | None = None,
    path: str | Path | None = None,
) -> Canvas:
    """Return a figure of the newest start that was updated, a row for each of up to four variables.

    Args:
        before: The forecasts that ``update`` was given.
        after: What it returned.
        observations: Those that it was given. Later ones are drawn hollow, to judge the update by.
        station: Draw plumes here. By default a grid gets maps, and stations the plume that moved most.
        path: Write the figure there too.
    """
    before, after, table = as_forecasts(before), as_forecasts(after), as_observations(observations)
    names = [str(name) for name in after.data_vars if UPDATES in after[name].attrs][:_MOST_VARIABLES]
    if not names:
        raise InputError("the second forecast was not updated: give the result of update")
    places, level = Places.of(before), LOGGER.level
    as_maps = places.is_grid and station is None
    LOGGER.setLevel(logging.WARNING)  # the update has said all this
    try:
        with mpl.rc_context(STYLE):
            canvas, axes = panels(len(names), 3 if as_maps else 1, 3.4)
            found = variable_rows(before, table)
            for name, row in zip(names, axes, strict=True):
                shown = _Shown(before[name], after[name], places, found[name])
                shown.maps(row) if as_maps else shown.plume(row[0], station)
            if path is not None:
                with replacing(Path(path)) as draft:
                    canvas.savefig(draft, dpi=130)
    finally:
        LOGGER.setLevel(level)
    return canvas


class _Shown:
    """One variable at the newest start that its last update had observations for."""

    def __init__(self, before: xr.DataArray, after: xr.DataArray, places: Places, rows: pd.DataFrame) -> None:
        self.places, self.rows, self.leads = places, rows, lead_hours(before)
        record = json.loads(after.attrs[UPDATES])[-1]
        newest = max(np.datetime64(last) for _, last, _ in record["sites"])
        starts = before["init"].to_numpy()
        start = int(np.searchsorted(starts + before["lead"].to_numpy()[0], newest, side="right")) - 1
        self.matched: Matched = match(before, places, rows, {"": within_leads(before, self.leads[-1])})
        # The last starts of an archive often lack their later leads, and would show nothing.
        recent = self.matched.forecast(before.isel(init=slice(max(start - 4, 0), start + 1), member=[0]))
        start -= int(np.isfinite(recent).any(axis=(2, 3)).sum(axis=1)[::-1].argmax())
        self.before, self.after = (array.isel(init=[start]) for array in (before, after))
        self.hours = (self.matched.times - starts[start]) / np.timedelta64(1, "h")
        self.inside = (self.hours >= self.leads[0]) & (self.hours <= self.leads[-1])
        self.given = self.inside & (self.hours <= record["last_lead_hours"]) & (self.matched.times <= newest)
        self.label = (
            f"{before.name} ({before.attrs['units']})" if "units" in before.attrs else str(before.name)
        )
        self.start = f"from {starts[start].astype('datetime64[m]')} UTC".replace("T", " ", 1)

    def _site(self, station: str) -> int:
        keys = self.rows["station"].map({name: station_key(name) for name in self.rows["station"].unique()})
        rows = self.rows[keys == station_key(station)]
        sites = self.places.locate(rows)[0] if len(rows) else self.places.no_sites()
        if len(sites.points):
            same = np.flatnonzero((self.matched.sites.points == sites.points[0]).all(axis=1))
            if len(same):
                return int(same[0])
        raise InputError(
            f"there is no observed station '{station}' to draw. {suggest(station, keys.unique()[:40])}"
        )

    def plume(self, axes: Any, station: str | None) -> None:
        before, after = (self.matched.forecast(array)[0] for array in (self.before, self.after))
        moved = np.nansum(np.abs(moments(after)[0] - moments(before)[0]), axis=0)
        observed = np.unique(self.matched.site[self.given])
        site = self._site(station) if station else observed[moved[observed].argmax()] if len(observed) else 0
        for members, colour, label in ((before, "#777777", "before"), (after, COLOURS[0], "after")):
            held = np.isfinite(members[..., site]).any(axis=1)
            axes.plot(self.leads[held], members[held, :, site], color=colour, alpha=0.3, linewidth=0.6)
            mean = moments(members[held])[0][:, site]
            axes.plot(
                self.leads[held],
                mean,
                color=colour,
                linewidth=2.2,
                marker=".",
                label=f"{label}: members and mean",
            )
        for chosen, face, label in (
            (self.given, COLOURS[1], "observed"),
            (self.inside & ~self.given, "white", "observed later"),
        ):
            if (here := chosen & (self.matched.site == site)).any():
                axes.plot(
                    self.hours[here],
                    self.matched.values[here],
                    "o",
                    color=COLOURS[1],
                    markerfacecolor=face,
                    label=label,
                )
        name = station or self.places.stations[self.matched.sites.numbers[site]]
        axes.set(
            xlabel="lead (h)",
            ylabel=self.label,
            title=f"{f'Station {name}, ' if name else 'Forecast '}{self.start}",
        )
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))

    def maps(self, axes: Any) -> None:
        newest = self.hours[self.given].max(initial=self.leads[0])
        held = np.isfinite(self.matched.forecast(self.before.isel(member=[0]))[0]).any(axis=(1, 2))
        held = np.flatnonzero(held if held.any() else ~held)
        lead = held[min(np.searchsorted(self.leads[held], newest, side="right"), len(held) - 1)]
        before, after = (
            moments(array.isel(init=0, lead=lead).to_numpy().reshape(array.sizes["member"], -1))[0]
            for array in (self.before, self.after)
        )
        west = western_edge(self.places.positions[:, 1])
        limits = {"vmin": np.nanmin([before, after]), "vmax": np.nanmax([before, after])}
        most = float(np.nanmax(np.abs(after - before))) or 1.0
        titles = (
            f"Mean before, at {self.leads[lead]:g} h",
            "Mean after",
            "Change, and the observations' sites",
        )
        styles = (limits, limits, {"cmap": "RdBu_r", "vmin": -most, "vmax": most})
        images = []
        for each, field, title, style in zip(
            axes, (before, after, after - before), titles, styles, strict=True
        ):
            images.append(draw_grid(each, self.places, west, field, style))
            each.set_title(title)
        sites = self.matched.sites.points[np.unique(self.matched.site[self.given])]
        axes[2].scatter(
            west + (sites[:, 1] - west) % 360,
            sites[:, 0],
            min(12, 1500 / max(len(sites), 1)),
            "black",
            linewidths=0,
        )
        axes[0].set_ylabel("latitude")
        figure = axes[0].figure
        figure.colorbar(
            images[1],
            ax=axes[:2],
            label=f"{self.label}, {self.start}",
            location="bottom",
            shrink=0.6,
            aspect=30,
        )
        figure.colorbar(images[2], ax=axes[2], label=self.label, location="bottom", shrink=0.9)
