"""Move the members of a real ensemble, a block at a time.

A total since the start is first split into the amount of each step. The values are transformed, if training
chose a transform, and moved by the solved update. Then the transform is undone, the values are clipped to the
quantity's bounds, and the steps are added up again. At stations, the regression at sites then has its say.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.covariance.memo import Memo
from forerun.covariance.moments import moments
from forerun.preemptive.blended.evidence import Evidence
from forerun.preemptive.blended.transform import PowerTransform
from forerun.preemptive.blended.update import SolvedUpdate
from forerun.progress import track
from forerun.real.forecast.blocks import ForecastBlock, columns
from forerun.real.forecast.periods import in_steps
from forerun.real.forecast.physical_limits import fade, never_falling
from forerun.real.forecast.places import Places
from forerun.real.forecast.vocabulary import Quantity
from forerun.real.mos.bounds import Bounds
from forerun.real.mos.calibrator import Calibrator
from forerun.real.update.site_members import SiteCorrection

LARGE_GRID = 20_000
"""From this many points on, a grid is updated by ``GridUpdate``. A smaller one needs no shortcuts."""

# Rain that no member forecast may last so many hours after the newest observation.
_SHOWER_HOURS = 3.0
# An increment of rain or sunshine fades where the members' range is below this share of their range at the
# observations. An untrained update takes errors to be of one size everywhere, and so must fade sooner.
_FADING_SHARE_UNTRAINED = 1.0
_FADING_SHARE_TRAINED = 0.02

# Some of the flattened places.
_Some = slice | Indices


@dataclass(frozen=True, eq=False)
class Updater:
    """Calibrates and updates one block of a variable.

    Attributes:
        array: The variable.
        solved: The update of each start that has one, by the start's position.
        hours: All the variable's leads.
        is_total: Whether the variable adds up from the start, so that its steps are what is updated.
        is_trained: Whether the update was learned, as against the defaults.
        transform: Gives the values that the update works on, unless those are the quantity's own.
        correction: What the regression at sites predicts, if anything.
        lasting_variances: ``(place,)``: the part of the variance that only a place's own reports explain.
    """

    array: xr.DataArray
    solved: Mapping[int, SolvedUpdate]
    calibrator: Calibrator | None
    places: Places
    hours: Array
    quantity: Quantity
    bounds: Bounds
    is_total: bool
    is_trained: bool
    transform: PowerTransform | None = None
    correction: SiteCorrection | None = None
    lasting_variances: Array | None = None
    _memo: Memo = field(default_factory=Memo)

    def __call__(self, values: Array, block: ForecastBlock) -> Array:
        """Return a block's ``(start, lead, member, place)`` values, calibrated and updated."""
        values = self._blended(values, block.starts, block.places)
        if self.correction is None:
            return values

        def blended_means(places: Indices) -> Array:
            if block.places == slice(0, len(self.places.points)):
                return moments(values[..., places])[0]
            raw = columns(self.array.isel(init=block.starts), places)
            return moments(self._blended(raw, block.starts, places))[0]

        self.correction.carry(values, block, self.places, blended_means)
        self.bounds.clip(values, block.places)
        low = np.broadcast_to(self.bounds.low, len(self.places.points))
        high = np.broadcast_to(self.bounds.high, len(self.places.points))
        self.correction.move(values, block, low, high)
        return values

    def _blended(self, values: Array, starts: slice, places: _Some) -> Array:
        """Return values at all leads after MOS and the blended update."""
        values = self.calibrator.at(values, places, starts, slice(None)) if self.calibrator else values.copy()
        for start in track(range(starts.start, starts.stop), f"Updating {self.array.name}"):
            if start not in self.solved:
                continue
            row = start - starts.start
            one_start = values[row : row + 1]
            move = partial(self._move_within_bounds, self.solved[start], places)
            if not self.is_total:
                move(one_start)
                continue
            one_start[:] = in_steps(one_start, move)
            if (self.bounds.low == 0).all():
                one_start[:] = never_falling(one_start)
        return values

    def _move_within_bounds(self, solved: SolvedUpdate, places: _Some, one_start: Array) -> Array:
        """Update ``(1, lead, member, place)`` values in place, clip them to their bounds, and return them."""
        members = one_start[0]
        lasting = self._lasting_variances(solved, places)
        prior_variance = None if lasting is None else moments(members)[1]
        if self.transform is None:
            self._move(solved, places, members)
        else:
            self._move_transformed(solved, places, members, self.transform)
        if lasting is not None and prior_variance is not None:
            _keep_lasting_spread(members, prior_variance, lasting)
        self.bounds.clip(members, places)
        return one_start

    def _lasting_variances(self, solved: SolvedUpdate, places: _Some) -> Array | None:
        """Return those of some places, with 0 for a place that has reported."""
        if self.lasting_variances is None:
            return None
        lasting = self.lasting_variances[places]
        if self.places.is_grid:
            return lasting
        return np.where(np.isin(self.places.numbers[places], solved.evidence.seen.sites), 0, lasting)

    def _move_transformed(
        self, solved: SolvedUpdate, places: _Some, members: Array, transform: PowerTransform
    ) -> None:
        """Update members in place by way of a transform, taken a lead at a time to need little memory."""
        transformed = np.empty_like(members)
        for lead, prior in enumerate(members):
            transformed[lead] = transform(prior)
        self._move(solved, places, transformed)
        for prior, moved in zip(members, transformed, strict=True):
            # A value that did not move keeps its bits, which the way there and back would round.
            has_moved = moved != transform(prior)
            np.copyto(prior, transform.undo(moved), where=has_moved)

    def _move(self, solved: SolvedUpdate, places: _Some, members: Array) -> None:
        """Update ``(lead, member, place)`` members in place."""
        often_zero = self.quantity.kind in ("rain", "sun")
        prior = members.copy() if often_zero else None
        hours = self.hours
        if self.places.is_grid and len(self.places.points) >= LARGE_GRID:
            from forerun.preemptive.large_grid.update import GridUpdate

            # The blocks of one start follow one another, so its ``GridUpdate`` is built once and kept.
            grid = self._memo.keep("grid", solved, lambda: GridUpdate(solved, self.hours, self.places.points))
            assert isinstance(places, slice)
            grid.apply(members, slice(0, len(hours)), places)
        else:
            points = self.places.points[places]
            sites = self.places.numbers[places]
            solved.apply(members, hours, points, sites, out=members)
        if prior is not None:
            self._fade(prior, members, hours, solved.evidence)

    def _fade(self, prior: Array, moved: Array, hours: Array, evidence: Evidence) -> None:
        """Take back in place what rain or sunshine was given where the members hardly differ, as at night."""
        new = ~evidence.earlier
        deviations = evidence.seen.deviations
        # The members' range at each new observation. The deviations of K members are stored over √(K − 1).
        ranges = np.ptp(deviations[:, 0, new], axis=0) * np.sqrt(len(deviations) - 1)
        share = _FADING_SHARE_TRAINED if self.is_trained else _FADING_SHARE_UNTRAINED

        # Rain that was not forecast can be put where it was seen, and into the next hours.
        exempt = np.zeros(len(hours), bool)
        observed_hours = evidence.seen.hours[0, new & evidence.own]
        if self.quantity.kind == "rain" and len(observed_hours):
            exempt = (hours >= observed_hours.min()) & (hours <= observed_hours.max() + _SHOWER_HOURS)
        fade(prior, moved, float(ranges.mean()) * share, exempt)


def _keep_lasting_spread(members: Array, prior_variance: Array, lasting: Array) -> None:
    """Widen updated ``(lead, member, place)`` members in place, so that they keep a lasting variance.

    The update leaves a share s of the variance. It was trained at stations, whose own biases MOS had taken
    out. Any other place keeps the variance v of its own bias in full, and so gets v (1 − s) back.
    """
    for lead, prior in enumerate(prior_variance):
        mean, variance = moments(members[lead])
        has_narrowed = (variance < prior) & (variance > 0) & (lasting > 0)
        if not has_narrowed.any():
            continue
        with np.errstate(divide="ignore", invalid="ignore"):
            returned = np.minimum(lasting, prior) * (1 - variance / prior)
            growth = np.where(has_narrowed, np.sqrt(1 + returned / variance) - 1, 0).astype(members.dtype)
        members[lead] += growth * (members[lead] - mean.astype(members.dtype))
