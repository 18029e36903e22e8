"""What the last update did to the newest start: at one site, or to the mean field."""

import json

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Array
from forerun.errors import InputError, suggest
from forerun.formats.names import station_key
from forerun.mos.calibration import moments
from forerun.real.blocks import lead_hours
from forerun.real.calibration import UPDATES
from forerun.real.evidence import within_leads
from forerun.real.matching import match
from forerun.real.places import Places


class LastUpdate:
    """One variable at the newest start that its last update had observations for.

    Attributes:
        hours: The lead of each of the ``matched`` observations.
        given: Which of them the update had. ``later`` are the others within the forecast's leads.
        observed: The sites of those that it had.
    """

    def __init__(self, before: xr.DataArray, after: xr.DataArray, places: Places, rows: pd.DataFrame) -> None:
        self.places, self.rows, self.leads = places, rows, lead_hours(before)
        record = json.loads(after.attrs[UPDATES])[-1]
        newest = max(np.datetime64(last) for _, last, _ in record["sites"])
        starts = before["init"].to_numpy()
        start = int(np.searchsorted(starts + before["lead"].to_numpy()[0], newest, side="right")) - 1
        self.matched = match(before, places, rows, {"": within_leads(before, self.leads[-1])})
        # The last starts of an archive often lack their later leads, and would show nothing.
        recent = self.matched.forecast(before.isel(init=slice(max(start - 4, 0), start + 1), member=[0]))
        start -= int(np.isfinite(recent).any(axis=(2, 3)).sum(axis=1)[::-1].argmax())
        self.before, self.after = (array.isel(init=[start]) for array in (before, after))
        self.hours = (self.matched.times - starts[start]) / np.timedelta64(1, "h")
        inside = (self.hours >= self.leads[0]) & (self.hours <= self.leads[-1])
        self.given = inside & (self.hours <= record["last_lead_hours"]) & (self.matched.times <= newest)
        self.start, self.later = starts[start], inside & ~self.given
        self.observed = np.unique(self.matched.site[self.given])

    def _site(self, station: str) -> int:
        keys = self.rows["station"].map({name: station_key(name) for name in self.rows["station"].unique()})
        rows = self.rows[keys == station_key(station)]
        sites = self.places.locate(rows)[0]
        if len(sites.points):
            same = np.flatnonzero((self.matched.sites.points == sites.points[0]).all(axis=1))
            if len(same):
                return int(same[0])
        raise InputError(
            f"there is no observed station '{station}' to draw. {suggest(station, keys.unique()[:40])}"
        )

    def plumes(self, station: str | None) -> tuple[int, list[tuple[Array, Array, Array]]]:
        """Return a site, by default the most moved, and its leads, members and mean before and after."""
        before, after = (self.matched.forecast(array)[0] for array in (self.before, self.after))
        moved = np.nansum(np.abs(moments(after)[0] - moments(before)[0]), axis=0)[self.observed]
        site = self._site(station) if station else int(self.observed[moved.argmax()]) if len(moved) else 0
        plumes = []
        for members in (before, after):
            held = np.isfinite(members[..., site]).any(axis=1)
            plumes.append((self.leads[held], members[held, :, site], moments(members[held])[0][:, site]))
        return site, plumes

    def means(self) -> tuple[float, Array, Array]:
        """Return the first lead beyond the newest observation, and its flat mean field before and after."""
        newest = self.hours[self.given].max(initial=self.leads[0])
        held = np.isfinite(self.matched.forecast(self.before.isel(member=[0]))[0]).any(axis=(1, 2))
        held = np.flatnonzero(held if held.any() else ~held)
        lead = held[min(np.searchsorted(self.leads[held], newest, side="right"), len(held) - 1)]
        before, after = (
            moments(array.isel(init=0, lead=lead).to_numpy().reshape(array.sizes["member"], -1))[0]
            for array in (self.before, self.after)
        )
        return self.leads[lead], before, after
