"""Lay one variable on other leads, by the method that suits it.

``daily_cycle`` and ``instants`` have the methods for values at an instant, and ``sharing`` those for values
over periods. A *column* is one start at one place.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices, Mask
from forerun.errors import InputError
from forerun.formats.gridded.periods import PERIODS, LeadPeriod, Periods, has_periods
from forerun.options import Option
from forerun.progress import note
from forerun.real.forecast.blocks import ForecastBlock, lead_hours, slices
from forerun.real.forecast.daily_cycle import LONGEST_STEP, with_daily_cycle
from forerun.real.forecast.history import is_raw
from forerun.real.forecast.instants import on_circle, on_line, under_sun, with_spread_kept
from forerun.real.forecast.periods import is_total, own_periods, period_lengths, seconds, statistic, steps
from forerun.real.forecast.places import Places
from forerun.real.forecast.quantities import is_direction, quantity_of
from forerun.real.forecast.sharing import Rate, as_amounts, as_means, covering_extremes, shared_out
from forerun.real.forecast.sun import Sun
from forerun.units import HOUR
from forerun.units.physical import convertible, split_period

Limits = tuple[Array, Array]
"""The lowest and the highest value of a variable, each for all places or for each ``(place,)``."""

# A block is worked through in groups of columns with about so many values, which keeps the copies small.
_VALUES_AT_ONCE = 2**20
# The sun is sampled up to so many times an hour for each column.
_SUN_SAMPLES = 12


def over_periods(array: xr.DataArray) -> str:
    """Return ``statistic``, but nothing for an angle, or for a gust that is stated to be of an instant."""
    is_stated_instant = array.attrs.get("GRIB_stepType") == "instant" or "point" in str(
        array.attrs.get("cell_methods")
    )
    if is_direction(array) or (is_stated_instant and not has_periods(array)):
        return ""
    return statistic(array)


@dataclass(frozen=True, eq=False)
class Retiming:
    """Lays any block of one variable on the new leads.

    Attributes:
        hours: The new leads.
        step: The hours between them.
        low: The lowest value, for all places or for each.
        high: Likewise the highest.
    """

    array: xr.DataArray
    places: Places
    hours: Array
    step: float
    low: Array
    high: Array

    @cached_property
    def _leads(self) -> Array:
        return seconds(lead_hours(self.array)) / HOUR

    @cached_property
    def _how(self) -> str:
        return over_periods(self.array)

    @cached_property
    def _kind(self) -> str:
        return "angle" if is_direction(self.array) else quantity_of(self.array).kind

    @cached_property
    def _units(self) -> str:
        return str(self.array.attrs.get("units", ""))

    @cached_property
    def _periods(self) -> Array:
        return own_periods(self.array)

    @cached_property
    def _asked(self) -> Array:
        """The ``(hour, 2)`` new periods. One that ends with the start has no leads to go to, and stays."""
        begins = np.zeros(len(self.hours)) if is_total(self.array) else self.hours - self.step
        asked = np.column_stack([begins, self.hours])
        asked[self.hours <= 0] = np.nan
        if self.hours[0] == self._leads[0] <= 0:
            asked[0] = self._periods[0]
        return asked

    def check(self) -> None:
        """Refuse periods that give none of the new ones, and say what is assumed."""
        name = self.array.name
        if self._kind == "sun" and not self.places.located:
            note(f"{name} cannot follow the sun between the leads, since the places have no lat and lon.")
        if not self._how:
            gaps = np.diff(self._leads)
            if len(gaps) and gaps.min() > max(LONGEST_STEP, self.step):
                note(f"{name}: leads more than {LONGEST_STEP:g} h apart show no daily cycle to follow.")
            return
        everywhere = np.ones(len(self._leads), bool)
        trial = self._over_new_periods(np.ones((1, len(self._leads), 1)), everywhere, None)
        if np.isnan(trial[0, self.hours > 0]).all():
            raise InputError(
                f"the periods of {name} overlap, or are not known, so that nothing follows for "
                f"{self.step:g} h: leave that variable out, or do without ",
                Option("every"),
            )
        if not has_periods(self.array):
            note(f"{name} states no period, and is taken as the {self._how} since the lead before.")
        if not (period_lengths(steps(self.array))[self._leads > 0] > self.step).any():
            return
        if self._how in ("maximum", "minimum"):
            note(f"{name}: each new lead has the {self._how} of the whole period in which it lies.")
        elif self._kind != "sun":
            note(f"{name} is shared out evenly within each period, so its short peaks are too low.")

    def attributes(self) -> dict[str, object]:
        """Return the variable's attributes, with the new periods."""
        attributes = {str(key): value for key, value in self.array.attrs.items() if key != PERIODS}
        if not self._how:
            return attributes
        by_lead = {
            lead: LeadPeriod(*period)
            for lead, period in zip(self.hours.tolist(), self._asked.tolist(), strict=True)
            if np.isfinite(period).all()
        }
        attributes.setdefault("cell_methods", f"lead: {self._how}")
        if "long_name" in attributes:
            # The period in a name such as "24 h precipitation" no longer holds.
            attributes["long_name"], _ = split_period(str(attributes["long_name"]))
        return attributes | Periods(by_lead).to_attributes()

    def __call__(self, values: Array, block: ForecastBlock) -> Array:
        """Return a block's ``(start, lead, member, place)`` values on the new leads."""
        start_count, _, member_count, place_count = values.shape
        result = np.empty((start_count, len(self.hours), member_count, place_count), values.dtype)
        starts = self.array["init"].to_numpy()[block.starts]
        positions = self.places.positions[block.places]
        low = np.broadcast_to(self.low, len(self.places.positions))[block.places]
        high = np.broadcast_to(self.high, len(self.places.positions))[block.places]
        lead_count = max(len(self.hours), len(self._leads))
        values_a_column = lead_count * member_count + int(_SUN_SAMPLES * self._leads[-1])
        for group in slices(start_count * place_count, _VALUES_AT_ONCE // values_a_column):
            start, place = np.divmod(np.arange(group.start, group.stop), place_count)
            sun = Sun(starts[start], positions[place])
            limits = (low[place, None, None], high[place, None, None])
            result[start, :, :, place] = self._columns(values[start, :, :, place].astype(float), sun, limits)
        return result

    def _columns(self, values: Array, sun: Sun, limits: Limits) -> Array:
        """Return ``(column, lead, member)`` values on the new leads. Each member uses those it has."""
        result: Array = np.full((len(values), len(self.hours), values.shape[2]), np.nan)
        method = self._over_new_periods if self._how else self._at_new_instants
        for present, columns, members in _alike(np.isfinite(values)):
            known = np.nan_to_num(values[columns], nan=0, posinf=0, neginf=0)
            found = method(known, present, sun.take(columns) if self.places.located else None)
            result[columns] = np.where(members[:, None], found, result[columns])

        low, high = limits
        if self._how == "sum":
            # An amount's bounds are those of its own period. Only its sign holds for every other.
            return np.where(low >= 0, np.maximum(result, 0), result)
        # The zeros of rain and sunshine must stay, and angles have no such variance.
        if not (self._how or is_raw(self.array) or self._kind in ("angle", "rain", "sun")):
            result = with_spread_kept(result, values, self._leads, self.hours)
        result = np.clip(result, low, high)
        if not self._how:
            _, new, own = np.intersect1d(self.hours, self._leads, return_indices=True)
            result[:, new] = np.where(np.isnan(values[:, own]), result[:, new], values[:, own])
        return result

    def _at_new_instants(self, values: Array, present: Mask, sun: Sun | None) -> Array:
        known = values[:, present]
        leads = self._leads[present]
        if self._kind == "angle":
            turn = 2 * np.pi if self._units.startswith("rad") else 360
            found = on_circle(known, leads, self.hours, turn)
        elif self._kind == "sun" and sun is not None:
            found = under_sun(known, leads, self.hours, sun)
        elif self._kind in ("rain", "sun"):
            found = on_line(known, leads, self.hours)
        else:
            found = with_daily_cycle(known, leads, self.hours, sun)

        # Missing leads are bridged only as far as the daily cycle can be followed.
        for before, after in pairwise(np.flatnonzero(present)):
            begin, end = self._leads[[before, after]]
            if after > before + 1 and end - begin > LONGEST_STEP:
                found[:, (self.hours > begin) & (self.hours < end)] = np.nan
        return found

    def _over_new_periods(self, values: Array, present: Mask, sun: Sun | None) -> Array:
        periods = np.where(present[:, None], self._periods, np.nan)
        if self._how in ("maximum", "minimum"):
            return covering_extremes(values, periods, self._asked, self._how)
        rate: Rate | None = None
        if self._kind == "sun" and sun is not None:
            rate = sun.daylight if convertible(self._units, "s") else sun.clear_sky
        amounts = shared_out(as_amounts(values, periods, self._how), periods, self._asked, rate)
        found = as_means(amounts, self._asked) if self._how == "mean" else amounts
        # A total at the start has no period, and is kept all the same.
        if self.hours[0] == self._leads[0] <= 0 and present[0]:
            found[:, 0] = values[:, 0]
        return found


def _alike(is_present: Mask) -> Iterator[tuple[Mask, Indices, Mask]]:
    """Group the members of ``(column, lead, member)`` values by the leads that they have, if any.

    Yields those leads, the columns in which some member has just them, and ``(column, member)`` which do.
    """
    column_count, lead_count, member_count = is_present.shape
    by_member = is_present.transpose(0, 2, 1).reshape(-1, lead_count)
    packed = np.ascontiguousarray(np.packbits(by_member, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, examples, group_of_member = np.unique(keys, return_index=True, return_inverse=True)
    for group, example in enumerate(examples):
        members = (group_of_member == group).reshape(column_count, member_count)
        columns = np.flatnonzero(members.any(axis=1))
        if by_member[example].any():
            yield by_member[example], columns, members[columns]
