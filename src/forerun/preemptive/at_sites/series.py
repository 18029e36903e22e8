"""What the regression knows of a variable at the sites, and the cases that it is asked about."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from forerun.arrays import Array, Indices, Mask

EARLIER_DAYS = 20
"""The errors of the starts of so many days are predictors."""

_DAY = np.timedelta64(1, "D")
# A start that is older than this is not the run before another, but what an outage left.
_OLDEST_PREVIOUS_RUN = np.timedelta64(24, "h")


@dataclass(frozen=True, eq=False)
class SiteSeries:
    """One variable at the sites. Arrays are ``(start, tick, site)``, NaN where nothing is known.

    The *ticks* are the forecast's leads, and the hours between them at which reports may come. A tick has
    the newest report since the tick before. So reports every minute count for no more than hourly ones.

    Attributes:
        starts: ``(start,)`` times, rising.
        hours: ``(tick,)`` hours after the start, rising.
        mean: The ensemble's mean after MOS.
        spread: Its standard deviation.
        errors: Each report that its start may use, less the mean at the report's time.
        ages: By how many hours that report precedes its tick.
        verified: Such errors of all reports, for later starts to learn from.
        versions: ``(start,)``: a number for each start's version of the model, if that has changed.
    """

    starts: np.ndarray
    hours: Array
    mean: Array
    spread: Array
    errors: Array
    ages: Array
    verified: Array
    versions: Indices | None = None

    @cached_property
    def mean_error_so_far(self) -> Array:
        """The mean of the ``errors`` up to each tick."""
        return _running_mean(self.errors)

    @cached_property
    def unrest_so_far(self) -> Array:
        """The mean size of the errors' changes from tick to tick, up to each tick."""
        return _running_mean(np.abs(np.diff(self.errors, axis=1, prepend=np.float32(np.nan))))

    @cached_property
    def earlier_starts(self) -> Indices:
        """``(day, start)``: the position of the start that is 1, 2, ... days earlier, or −1."""
        days = np.arange(1, EARLIER_DAYS + 1)
        return self._of_same_version(_positions(self.starts, self.starts - days[:, None] * _DAY))

    @cached_property
    def previous_starts(self) -> Indices:
        """``(start,)``: the position of the run before each, or −1."""
        is_recent = np.diff(self.starts) <= _OLDEST_PREVIOUS_RUN
        return self._of_same_version(np.append(-1, np.where(is_recent, np.arange(len(is_recent)), -1)))

    def _of_same_version(self, earlier: Indices) -> Indices:
        """Return ``(..., start)`` positions of earlier starts, with −1 for those of another version."""
        if self.versions is None:
            return earlier
        return np.where(self.versions[earlier] == self.versions, earlier, -1)

    def tick_at(self, hours: Array) -> Indices:
        """Return the ticks at some hours, or −1 where there is none."""
        return _positions(self.hours.round(6), np.round(hours, 6))


@dataclass(frozen=True, eq=False)
class SiteCases:
    """Forecasts to correct. All arrays are ``(case,)``.

    Attributes:
        start: The position among the series' starts.
        site: The position among their sites.
        now: The tick of the newest report at the site, of this variable or of one that tells of it.
        target: The tick that is forecast.
        gap: The hours from that report to the target.
    """

    start: Indices
    site: Indices
    now: Indices
    target: Indices
    gap: Array

    def __len__(self) -> int:
        return len(self.start)

    def take(self, which: Indices | Mask | slice) -> "SiteCases":
        """Return some of the cases."""
        return SiteCases(
            start=self.start[which],
            site=self.site[which],
            now=self.now[which],
            target=self.target[which],
            gap=self.gap[which],
        )

    @classmethod
    def joined(cls, parts: list["SiteCases"]) -> "SiteCases":
        """Return the cases of all the parts, one part after another."""
        return cls(
            start=np.concatenate([part.start for part in parts]),
            site=np.concatenate([part.site for part in parts]),
            now=np.concatenate([part.now for part in parts]),
            target=np.concatenate([part.target for part in parts]),
            gap=np.concatenate([part.gap for part in parts]),
        )


def pick(values: Array, start: Indices, tick: Indices, site: Indices) -> Array:
    """Return elements of ``(start, tick, site)`` values in double precision, NaN for a position of −1."""
    _, tick_count, site_count = values.shape
    picked = values.ravel().take((start * tick_count + tick) * site_count + site, mode="clip")
    return np.where((start >= 0) & (tick >= 0), picked.astype(float), np.nan)


def _positions(rising: np.ndarray, wanted: np.ndarray) -> Indices:
    """Return where some values stand among rising ones, or −1 for those that are absent."""
    positions = np.minimum(np.searchsorted(rising, wanted), len(rising) - 1)
    return np.where(rising[positions] == wanted, positions, -1)


def _running_mean(values: Array) -> Array:
    counts = np.isfinite(values).cumsum(axis=1, dtype=np.float32)
    return np.asarray(np.nancumsum(values, axis=1) / np.where(counts > 0, counts, np.nan))
