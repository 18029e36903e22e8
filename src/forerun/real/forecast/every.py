"""Lay a forecast on leads at one step, such as every hour, member by member."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.formats.forecasts import as_forecasts
from forerun.options import Option
from forerun.progress import note
from forerun.real.forecast.blocks import lead_hours, on_other_leads
from forerun.real.forecast.periods import own_periods, seconds, with_periods
from forerun.real.forecast.physical_limits import in_order
from forerun.real.forecast.places import Places
from forerun.real.forecast.quantities import quantity_of
from forerun.real.forecast.retiming import Limits, Retiming, over_periods
from forerun.units import HOUR, MINUTE, format_duration, parse_duration

# A year of hours has fewer leads than this. More would only fill the disk.
_MOST_LEADS = 10_000


def step_of(every: str) -> int:
    """Return the seconds in a step such as ``1h``, and refuse one that no forecast can have."""
    try:
        step = parse_duration(every)
    except InputError as error:
        raise InputError(Option("every"), f": {error}") from None
    if step == 0 or step % MINUTE:
        raise InputError(Option("every", every), ": give a step of one or more whole minutes, such as 1h")
    return step


def at_every(
    forecasts: xr.Dataset | xr.DataArray, every: str, bounds: Mapping[str, Limits] | None = None
) -> xr.Dataset:
    """Return an ensemble on leads at one step. A large result is lazy.

    Values at an instant follow the daily cycle, and keep their bits on the forecast's own leads. Sums and
    means are conserved over each of its periods.

    Args:
        forecasts: Raw, calibrated or updated.
        every: The step, such as ``1h``.
        bounds: By variable, any that are to hold in place of the quantity's own.
    """
    forecasts = with_periods(as_forecasts(forecasts))
    hours = leads_at(forecasts, every)
    step = step_of(every) / HOUR
    places = Places.of(forecasts)
    along_leads = [name for name, each in forecasts.variables.items() if "lead" in each.dims]
    leads = seconds(hours).astype("timedelta64[s]").astype("timedelta64[ns]")
    result = forecasts.drop_vars(along_leads).assign_coords(lead=("lead", leads, forecasts["lead"].attrs))
    for name, array in forecasts.data_vars.items():
        low, high = (bounds or {}).get(str(name), quantity_of(array).bounds)
        variable = Retiming(array, places, hours, step, np.asarray(low), np.asarray(high))
        variable.check()
        values = on_other_leads(array, variable, len(hours), f"Interpolating {name}")
        result[name] = xr.Variable(array.dims, values, variable.attributes())
    return in_order_between_leads(result, forecasts)


def leads_at(forecasts: xr.Dataset, every: str) -> Array:
    """Return the hours of the new leads: the multiples of the step that the forecast covers.

    They begin before its first lead if a period does. Leads that are one step apart already stay as they are.
    """
    step = step_of(every)
    own = seconds(lead_hours(forecasts))
    if len(own) > 1 and (np.diff(own) == step).all():
        return own / HOUR
    first = own[0]
    for array in forecasts.data_vars.values():
        begins = own_periods(array)[:, 0]
        if over_periods(array) and np.isfinite(begins).any():
            first = min(first, seconds(np.nanmin(begins).clip(0)) + step)
    multiples = range(-(-first // step), own[-1] // step + 1)
    option = Option("every", every)
    span = f"from {own[0] / HOUR:g} to {own[-1] / HOUR:g} h"
    if not multiples or step > own[-1] > 0:
        raise InputError(
            option, f" gives no lead after the start {span}, where the forecast is: give a shorter step"
        )
    if len(multiples) > _MOST_LEADS:
        raise InputError(
            option, f" gives {len(multiples)} leads {span}: give a step with at most {_MOST_LEADS}"
        )
    if own[-1] % step:
        last = format_duration(int(multiples[-1] * step))
        note(f"{option} does not divide the last lead, {own[-1] / HOUR:g}h, so the result ends at {last}.")
    return np.asarray(np.array(multiples) * step / HOUR)


def in_order_between_leads(result: xr.Dataset, forecasts: xr.Dataset) -> xr.Dataset:
    """Return a result with no dew point above the temperature, and the like, at its new leads."""
    instants = [str(name) for name, array in forecasts.data_vars.items() if not over_periods(array)]
    own = seconds(lead_hours(forecasts))
    new = seconds(lead_hours(result))
    next_leads = forecasts[instants].isel(lead=np.searchsorted(own, new), missing_dims="ignore")
    ordered = in_order(result[instants], next_leads, set(instants))
    for name in instants:
        if ordered[name].data is not result[name].data:
            is_own = np.isin(new, own).reshape(-1, *[1] * (result[name].ndim - 2))
            values = np.where(is_own, result[name].data, ordered[name].data)
            result[name] = result[name].copy(deep=False, data=values)
    return result
