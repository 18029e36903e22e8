"""Means that run on from one lead to the next, as ICON's radiation does since the start, and GFS's for 6 h.

With the mean Mₖ over the hours (b, eₖ), the mean over the last step alone is

    mₖ = (Mₖ (eₖ − b) − Mₖ₋₁ (eₖ₋₁ − b)) / (eₖ − eₖ₋₁).

Only mₖ has physical limits: it is zero at night, when Mₖ is not. So the steps are what is corrected.
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.formats.gridded.periods import LeadPeriod, Periods, has_periods, statistic_of
from forerun.progress import note
from forerun.real.forecast.blocks import ForecastBlock, changed, lead_hours
from forerun.real.forecast.periods import own_periods, period_lengths
from forerun.real.forecast.quantities import quantity_of

# Packing in 16 bits leaves errors of about this share of a running mean in each of its values.
_PACKING_ERROR = 2.0**-15


@dataclass(frozen=True, eq=False)
class RunningMean:
    """The periods of a variable that is a running mean.

    Attributes:
        periods: ``(lead, 2)``, its own in hours.
        previous: ``(lead,)``, the lead whose period each one's continues, or −1.
    """

    periods: Array
    previous: np.ndarray

    @classmethod
    def of(cls, array: xr.DataArray) -> "RunningMean | None":
        """Return those of a running mean that cannot be negative, or None for any other variable."""
        if statistic_of(array.attrs) != "mean" or not has_periods(array) or quantity_of(array).bounds[0] != 0:
            return None
        periods = own_periods(array)
        leads = np.flatnonzero(np.isfinite(periods).all(axis=1))
        begins, ends = periods[leads].T
        continues = (begins[1:] == begins[:-1]) & (ends[1:] > ends[:-1])
        previous = np.full(len(periods), -1)
        previous[leads[1:][continues]] = leads[:-1][continues]
        return cls(periods, previous) if continues.any() else None

    @property
    def steps(self) -> Array:
        """The ``(lead, 2)`` periods that each lead adds."""
        begins = np.where(self.previous >= 0, self.periods[self.previous, 1], self.periods[:, 0])
        return np.column_stack([begins, self.periods[:, 1]])

    def step_means(self, means: Array) -> Array:
        """Return mₖ from ``(start, lead, ...)`` running means."""
        lengths = period_lengths(self.periods)
        result = means.copy()
        for lead in np.flatnonzero(self.previous >= 0):
            before = self.previous[lead]
            amount = means[:, lead] * lengths[lead] - means[:, before] * lengths[before]
            result[:, lead] = amount / (lengths[lead] - lengths[before])
        return result

    def with_steps(self, means: Array, new_steps: Array) -> Array:
        """Return running means whose steps are replaced. A step that is missing stays as it was."""
        lengths = period_lengths(self.periods)
        step_lengths = period_lengths(self.steps)
        change = np.nan_to_num(new_steps - self.step_means(means))
        gained = np.zeros(means.shape)
        result = means.copy()
        for lead in np.flatnonzero(np.isfinite(lengths)):
            gained[:, lead] = change[:, lead] * step_lengths[lead]
            if self.previous[lead] >= 0:
                gained[:, lead] += gained[:, self.previous[lead]]
            result[:, lead] += gained[:, lead] / lengths[lead]
        return result

    def is_zero(self, means: Array) -> np.ndarray:
        """Say of each step of ``(start, lead, ...)`` running means whether it is zero but for packing."""
        magnification = period_lengths(self.periods) / period_lengths(self.steps)
        noise = 2 * _PACKING_ERROR * np.abs(means) * magnification.reshape(-1, *[1] * (means.ndim - 2))
        return np.asarray(self.step_means(means) <= noise)


def as_step_means(forecasts: xr.Dataset, names: Collection[str]) -> xr.Dataset:
    """Return forecasts in which the running means among some variables are means over each step."""
    result = forecasts.copy()
    for name in names:
        running = RunningMean.of(forecasts[name])
        if running is None:
            continue
        note(f"{name} is a running mean, and is updated step by step.")
        result[name] = _of_steps(forecasts[name], running)
    return result


def _of_steps(array: xr.DataArray, running: RunningMean) -> xr.DataArray:
    name = str(array.name)
    changes = {name: lambda values, _: running.step_means(values)}
    result = changed(array.to_dataset(), changes, "Dividing", all_leads=[name])[name]
    by_lead = zip(lead_hours(array).tolist(), running.steps.tolist(), strict=True)
    periods = Periods({lead: LeadPeriod(*step) for lead, step in by_lead if np.isfinite(step).all()})
    return result.assign_attrs(periods.to_attributes())


def as_running_means(result: xr.Dataset, given: xr.Dataset, moved: Collection[str]) -> xr.Dataset:
    """Return corrected forecasts whose running means are as they were given, and have physical steps.

    Variables that ``as_step_means`` divided are joined again. In the others, which were corrected as they
    stand, no step is negative, and none has sunshine where no given member had any.

    Args:
        result: The forecasts after MOS or an update.
        given: Those before, and before ``as_step_means``.
        moved: The variables that were corrected.
    """
    mended = result.copy()
    for name in moved:
        running = RunningMean.of(given[name])
        if running is not None:
            mended[name] = _joined(result[name], given[name], running)
    return mended


def _joined(corrected: xr.DataArray, given: xr.DataArray, running: RunningMean) -> xr.DataArray:
    name = str(given.name)
    is_divided = RunningMean.of(corrected) is None
    is_sun = quantity_of(given).kind == "sun"

    def join(values: Array, block: ForecastBlock) -> Array:
        prior = block.read(given)
        if is_divided:
            return running.with_steps(prior, values)
        steps = np.maximum(running.step_means(values), 0)
        is_dark = is_sun & running.is_zero(prior).all(axis=2, keepdims=True)
        return running.with_steps(values, np.where(is_dark, 0, steps))

    result = changed(corrected.to_dataset(), {name: join}, "Joining", all_leads=[name])[name]
    periods = Periods.stated(given.attrs)
    assert periods is not None
    return result.assign_attrs(periods.to_attributes())
