"""The next run: what a user would have by waiting for the following start, instead of updating this one.

If the following start comes g hours later, its forecast for this start's lead L is its own at the lead L − g.
An amount is taken over the same hours of the day, so a total since the start is counted anew.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.formats.gridded.periods import has_periods, stated_periods
from forerun.real.forecast.at_sites import at_sites
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.chaining import over
from forerun.real.forecast.periods import own_periods, seconds, statistic
from forerun.real.matching.observed import Matched

NEXT_RUN = "next_run"
"""Its name among the methods that are scored."""


class NextRun:
    """Reads one variable of the following starts, at the valid times and the sites that are scored."""

    def __init__(self, runs: Sequence[xr.Dataset], reference: xr.DataArray, scored: Matched) -> None:
        """Prepare to read.

        Args:
            runs: Consecutive blocks of starts, with the reference's leads, places and units.
            reference: The forecast whose starts are scored.
            scored: The observations that were matched to it.
        """
        self._runs = runs
        self._reference = reference
        self._scored = scored
        self._hours = lead_hours(reference)

    def members(self, starts: slice) -> Array:
        """Return ``(start, lead, member, site)`` values for some of the reference's starts, or NaN."""
        times = self._reference["init"].to_numpy()[starts]
        all_times = np.concatenate([run["init"].to_numpy() for run in self._runs])
        following = np.searchsorted(all_times, times, side="right")
        member_count = max(run.sizes["member"] for run in self._runs)
        shape = (len(times), len(self._hours), member_count, len(self._scored.sites.numbers))
        members = np.full(shape, np.nan)

        first = 0
        for run in self._runs:
            positions = following - first
            first += run.sizes["init"]
            served = np.flatnonzero((positions >= 0) & (positions < run.sizes["init"]))
            if self._reference.name not in run or not len(served):
                continue
            array = run[self._reference.name].isel(init=positions[served])
            values = at_sites(array, self._scored.sites)
            gaps = (array["init"].to_numpy() - times[served]) / np.timedelta64(1, "h")
            for gap in np.unique(gaps):
                alike = gaps == gap
                members[served[alike], :, : run.sizes["member"]] = self._shifted(values[alike], array, gap)
        return members

    def _shifted(self, values: Array, array: xr.DataArray, gap: float) -> Array:
        """Return the ``(start, lead, ...)`` values of starts ``gap`` hours later, at the earlier's leads."""
        if self._scored.periods is not None:
            described = array if has_periods(array) else self._reference
            wanted = self._scored.spans(self._hours) - gap
            return over(values, own_periods(described), wanted, how=statistic(described) or "mean")

        _, leads, own_leads = np.intersect1d(
            seconds(self._hours - gap), seconds(self._hours), return_indices=True
        )
        periods = stated_periods(self._reference)
        if periods is not None:
            # A maximum of the last 6 h is not that of the last 3 h, though both end at the same time.
            same_period = np.isclose(periods[leads] - gap, periods[own_leads]).all(axis=1)
            leads = leads[same_period]
            own_leads = own_leads[same_period]
        shifted = np.full_like(values, np.nan)
        shifted[:, leads] = values[:, own_leads]
        return shifted
