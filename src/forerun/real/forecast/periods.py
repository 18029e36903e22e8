"""Which period a forecast's value covers at each lead, and whether it is that period's sum, mean or extreme.

A period is a ``(begin, end)`` in hours from the forecast's start. Rain at the leads 3, 6 and 9 h comes in two
forms::

    a total since the start     (0, 3)  (0, 6)  (0, 9)
    buckets                     (0, 3)  (3, 6)  (6, 9)

``own_periods`` gives a variable's periods as they are. ``steps`` gives the second row for both forms, since
MOS and the update correct a total one step at a time. ``chaining`` converts values to other periods.
"""

from collections.abc import Callable

import numpy as np
import xarray as xr

from forerun.arrays import Array, Indices
from forerun.formats.gridded.periods import LeadPeriod, Periods, has_periods, stated_periods, statistic_of
from forerun.progress import note
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.quantities import quantity_of
from forerun.real.stored import stored_parts
from forerun.units import HOUR
from forerun.units.physical import convertible, split_period

# Rain and sunshine in units like these are amounts. In others, such as mm/h or W/m², they are rates.
_AMOUNT_UNITS = {"rain": ("mm",), "sun": ("J/m2", "s")}

# The figures below tell a total from buckets by the values alone. Looser ones take buckets for a total, and
# stricter ones the reverse.
# About this many values are read to decide, which bounds the time and the memory.
_SAMPLED_VALUES = 2**24
# A file's packing can make a total fall by this share of the largest value.
_PACKING_NOISE = 1e-3
# Less than this share of the quantity's usual error is a mere trace: 0.1 mm of rain.
_TRACE = 0.01
# Members that fall a little are still totals if there are more leads than this, and the sum of the members
# never falls, and rises in more than this share of the steps.
_MANY_LEADS = 8
_RISING_SHARE = 0.3
# What was a total in the training remains one with up to this many falls for each rise.
_FALLS_PER_RISE = 0.1
# What was buckets in the training is a total if more than this share of the wet values, and more than this
# number of them, are repeated exactly at the next lead.
_REPEATED_SHARE = 0.1
_FEW_REPEATS = 5


def seconds(hours: Array) -> Indices:
    """Return hours as whole seconds."""
    return np.round(HOUR * hours).astype(np.int64)


def period_lengths(periods: Array) -> Array:
    """Return the length of each of ``(period, 2)`` begins and ends."""
    return np.asarray(periods[:, 1] - periods[:, 0])


def statistic(array: xr.DataArray) -> str:
    """Return what a variable is of its period: ``sum``, ``mean``, ``maximum`` or ``minimum``.

    The text is empty for a value at an instant. If the attributes state nothing, amounts of rain and of
    sunshine are sums, and a gust is a maximum.
    """
    stated = statistic_of(array.attrs)
    if stated:
        return stated
    kind = quantity_of(array).kind
    units = str(array.attrs.get("units", "")) or "mm"  # rain without units is taken as an amount
    if any(convertible(units, amount) for amount in _AMOUNT_UNITS.get(kind, ())):
        return "sum"
    return "maximum" if kind == "gust" else ""


def own_periods(array: xr.DataArray) -> Array:
    """Return the ``(lead, 2)`` period of each lead in hours, NaN where it has none.

    If the variable states no periods, each runs from the lead before, and the first is as long as the second.
    """
    stated = stated_periods(array)
    if stated is not None:
        has_length = stated[:, 1:] > stated[:, :1]
        return np.where(has_length, stated, np.nan)
    ends = lead_hours(array)
    first_begin = 2 * ends[0] - ends[1] if len(ends) > 1 else np.nan
    begins = np.append(first_begin, ends[:-1])
    return np.column_stack([begins, ends])


def hours_past_lead(array: xr.DataArray) -> float:
    """Return how long after its lead a period ends, at most. It is 24 for days named by their dates."""
    stated = stated_periods(array)
    if stated is None:
        return 0.0
    return float(np.nanmax(stated[:, 1] - lead_hours(array), initial=0))


def is_total(array: xr.DataArray) -> bool:
    """Say whether a variable is a sum since the forecast's start, at two leads or more."""
    periods = Periods.stated(array.attrs)
    if periods is None or statistic_of(array.attrs) != "sum":
        return False
    begins = [period.begin for period in periods.by_lead.values() if period.end > period.begin]
    return len(begins) > 1 and all(begin == 0 for begin in begins)


def steps(array: xr.DataArray) -> Array:
    """Return the ``(lead, 2)`` periods in hours that MOS and the update work on.

    For a total they run from one lead to the next. For any other variable they are its own periods.
    """
    periods = own_periods(array)
    if is_total(array):
        leads = np.flatnonzero(np.isfinite(periods[:, 1]))
        periods[leads[1:], 0] = periods[leads[:-1], 1]
    return periods


def in_steps(totals: Array, change: Callable[[Array], Array]) -> Array:
    """Return totals since the start, after a function has changed the amount of each step.

    With the totals Tₖ and the amounts aₖ = Tₖ − Tₖ₋₁, the result is Tₖ + Σⱼ≤ₖ (change(a)ⱼ − aⱼ). The step
    after a missing total runs from the last known one.

    Args:
        totals: ``(start, lead, ...)``.
        change: Takes and returns amounts of that shape. It may work in place.
    """
    amounts = amounts_of(totals)
    gained = np.nancumsum(change(amounts.copy()) - amounts, axis=1)
    return np.asarray(totals + gained, totals.dtype)


def amounts_of(totals: Array) -> Array:
    """Return the amount of each step of ``(start, lead, ...)`` totals since the start."""
    amounts = totals.copy()
    last_known = np.zeros_like(totals[:, 0])
    for lead in range(totals.shape[1]):
        amounts[:, lead] -= last_known
        last_known = np.where(np.isnan(totals[:, lead]), last_known, totals[:, lead])
    return amounts


def with_periods(forecasts: xr.Dataset, trained: xr.Dataset | None = None) -> xr.Dataset:
    """Return forecasts in which the amounts state their periods.

    An amount that states none takes them from a name such as ``24 h precipitation``, or else from its values.
    Values that leave it open, as on a dry day, are taken to be what they were in the training.
    """
    result = forecasts.copy()
    was_total = _totals_in_training(trained)
    for name, array in forecasts.data_vars.items():
        if has_periods(array) or statistic(array) != "sum":
            continue
        periods = _inferred_periods(array, was_total.get(str(name)))
        if periods is not None:
            result[name].attrs |= periods.to_attributes()
            result[name].attrs["cell_methods"] = "lead: sum"
    return result


def _totals_in_training(trained: xr.Dataset | None) -> dict[str, bool]:
    """Return, by variable, whether it was a total since the start in the training archive."""
    if trained is None:
        return {}
    totals: dict[str, bool] = {}
    for part in stored_parts(trained):
        totals |= part.source_totals
        if part.stepwise is not None:
            totals[part.variable] = part.stepwise
    return totals


def _inferred_periods(array: xr.DataArray, was_total: bool | None) -> Periods | None:
    """Return the periods of an amount that states none, or None if it has one lead and no telling name."""
    hours = lead_hours(array)
    periods = own_periods(array)
    named_length = _length_in_name(array)
    if np.isfinite(named_length):
        periods[:, 0] = hours - named_length
        meaning = f"the amount of the {named_length:g} h before each lead"
    elif len(hours) == 1:
        return None
    elif _looks_like_total(array, was_total):
        periods[:, 0] = 0
        why = "as in the training" if was_total else "since it never falls"
        meaning = f"a total since the start, {why}"
    else:
        meaning = "the amount since the lead before"
    note(
        f"{array.name} states no period, and is taken as {meaning}. A long_name such as '3 h total' sets one."
    )
    by_lead = {
        lead: LeadPeriod(*period) for lead, period in zip(hours.tolist(), periods.tolist(), strict=True)
    }
    return Periods(by_lead)


def _length_in_name(array: xr.DataArray) -> float:
    """Return the hours in a name or a ``long_name`` such as ``rain_24h``, or NaN."""
    _, in_name = split_period(str(array.name))
    _, in_long_name = split_period(str(array.attrs.get("long_name", "")))
    return float(np.fmax(in_name, in_long_name))


def _looks_like_total(array: xr.DataArray, was_total: bool | None) -> bool:
    """Say whether an amount's values are those of a total since the start, and not of buckets.

    A total only grows with the lead. But on a dry day neither form grows, and buckets of rain that sets in
    late only grow too. So the variable keeps its form from the training, unless the values contradict it.
    ``was_total`` gives that form, and is None without a training.
    """
    values = _sampled_values(array)
    change = np.diff(values, axis=1)
    noise = _PACKING_NOISE * np.nanmax(np.abs(values), initial=0)
    grows = _only_grows(change, noise)
    if was_total is None:
        return grows
    trace = max(noise, _TRACE * quantity_of(array).error)
    if was_total:
        falls = (change < -trace).sum()
        rises = (change > trace).sum()
        return grows or bool(falls <= _FALLS_PER_RISE * rises)
    # Once the rain has stopped, only a total stays exactly at what it has reached.
    wet = values[:, :-1] > trace
    repeats = (wet & (change == 0)).sum()
    return grows and bool(repeats > max(_REPEATED_SHARE * wet.sum(), _FEW_REPEATS))


def _sampled_values(array: xr.DataArray) -> Array:
    """Return all leads and places of evenly spaced starts, and of as many members as fit in the sample."""
    start_stride = max(1, array.size // _SAMPLED_VALUES)
    values_per_member = array.size // array.shape[2] // array.shape[0]
    members = max(1, _SAMPLED_VALUES // values_per_member)
    return array.variable[::start_stride, :, :members].to_numpy()


def _only_grows(change: Array, noise: float) -> bool:
    """Say whether ``(start, step, member, ...)`` changes from lead to lead have rises, and no real fall."""
    rises = (change > noise).sum()
    falls = (change < -noise).sum()
    # Members that were perturbed afterwards may fall a little. So their sum is tested too.
    summed = np.nansum(change, axis=2)
    leads = change.shape[1] + 1
    sum_grows = leads > _MANY_LEADS and (summed > -noise).all() and (summed > noise).mean() > _RISING_SHARE
    return bool(rises > 1 and (falls == 0 or sum_grows))
