"""Put observations into a forecast's units, and refuse those that plainly are in others."""

from dataclasses import replace
from math import ceil, prod
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from forerun.arrays import Array, Mask
from forerun.errors import InputError
from forerun.observing.quality import GROSS_ERROR
from forerun.options import Option
from forerun.progress import note
from forerun.real.forecast.blocks import lead_hours
from forerun.real.forecast.periods import period_lengths
from forerun.real.forecast.quantities import ordinary_error, quantity_of
from forerun.real.forecast.vocabulary import Quantity
from forerun.real.matching.look_alikes import amounts_differ, likelier_share_units, speeds_differ
from forerun.real.matching.observed import Matched
from forerun.real.matching.snow import require_like_amounts_of_snow, require_same_measure_of_snow
from forerun.units import HOUR
from forerun.units.physical import conversion, convertible, known_unit, split_units

_ZERO_CELSIUS = 273.15
# By the forecast's units, what takes a temperature on the other scale to them.
_FROM_OTHER_SCALE = {"kelvin": _ZERO_CELSIUS, "degC": -_ZERO_CELSIUS}

# How much of a forecast is read to judge the units. More is surer, and slower. A grid with more places than
# ``_LARGE_GRID`` is slow to read, and gives fewer starts and members.
_SAMPLED_STARTS = 40
_LARGE_GRID = 10_000
_LARGE_GRID_STARTS = 4
_LARGE_GRID_MEMBERS = 4

# The figures below tell wrong units from a bad forecast. Tighter ones refuse more tables that are right, and
# looser ones let more through that are not.
# Values fit if this share of them is near the forecast. Wrong units put all of them far from it.
_NEAR_SHARE = 0.1
# "Near" is within ``_NEAR`` ordinary errors. One bad forecast may miss all of a few observations, so for
# fewer than ``_FEW_OBSERVATIONS`` it is within ``GROSS_ERROR``. With stated units, only absurd values fail.
_NEAR = 3
_FEW_OBSERVATIONS = 10
_NEAR_IF_STATED = 4 * GROSS_ERROR


class MisfitError(InputError):
    """Observations that are nearly all far from the forecast, as those in other units are."""


class ForecastSample(NamedTuple):
    """Some observations beside a rough forecast of them.

    Attributes:
        observed: ``(observation,)``.
        forecast: ``(observation,)``, the members' mean at the nearest lead of the latest start.
        deviation: The standard deviation of the forecast over all times, members and sites that were read.
    """

    observed: Array
    forecast: Array
    deviation: float


def power_of_time(array: xr.DataArray, rows: pd.DataFrame, units: str) -> int:
    """Return the power of a report's period by which its value is multiplied to get the forecast's units.

    That is 1 for a rate where an amount is forecast, −1 for the reverse, and otherwise 0. ``units`` are
    those of some of the ``rows``.

    Raises:
        InputError: If no such power makes the units convert.
    """
    target = str(array.attrs.get("units", ""))
    if not units or not target:
        return 0
    try:
        conversion(units, target)
    except InputError as error:
        # A wind times a period is a length, but no amount of rain.
        is_wind = "m/s" in (known_unit(units), known_unit(target))
        for power in (1, -1):
            if not is_wind and convertible(units, target, power):
                return power
        raise InputError(
            f"{array.name}: {error}, the forecast's units. Give the right ones with ",
            _units_option(_columns(array, rows[rows["units"] == units])),
        ) from None
    return 0


def converted(array: xr.DataArray, rows: pd.DataFrame) -> Array:
    """Return some rows' values in the forecast's units. A rate and an amount are converted by the period.

    Values that state no units stay as they are, for ``fitted`` to judge.
    """
    values = rows["value"].to_numpy(copy=True)
    target = str(array.attrs.get("units", ""))
    if not target:
        if rows["units"].nunique() > 1:
            raise InputError(
                f"{array.name} comes in several units, and the forecast states none: give it the attribute "
                f"'units'"
            )
        return values
    require_same_measure_of_snow(array, rows)
    for units in rows["units"].unique():
        if not units:
            continue
        power = power_of_time(array, rows, units)
        factor, offset = conversion(units, target, power)
        if factor == 1 and offset == 0 and power == 0:
            continue
        in_these_units = (rows["units"] == units).to_numpy()
        values[in_these_units] = values[in_these_units] * factor + offset
        if power:
            period_seconds = HOUR * rows["period"].to_numpy()[in_these_units]
            values[in_these_units] *= period_seconds**power
        how = ", by their period" if power else ""
        note(f"{array.name}: converted the observations from {units} to {target}{how}.")
    return values


def sample_forecast(array: xr.DataArray, matched: Matched) -> ForecastSample:
    """Return the observations of some evenly spaced starts, beside a forecast that is cheap to read.

    There must be at least one observation. Those whose forecast is missing are left out.
    """
    starts = array["init"].to_numpy()
    leads = array["lead"].to_numpy()
    is_large = prod(array.shape[3:]) > _LARGE_GRID
    most_starts = _LARGE_GRID_STARTS if is_large else _SAMPLED_STARTS

    latest_start = np.maximum(np.searchsorted(starts + leads[0], matched.times, side="right") - 1, 0)
    observed_starts = np.unique(latest_start)
    sampled_starts = observed_starts[:: ceil(len(observed_starts) / most_starts)]
    rows = np.flatnonzero(np.isin(latest_start, sampled_starts))
    start = latest_start[rows]
    since_start = matched.times[rows] - starts[start]
    lead = np.abs(since_start[:, None] - leads).argmin(axis=1)

    selection: dict[str, np.ndarray | slice] = {"init": sampled_starts}
    if is_large:
        selection["member"] = slice(_LARGE_GRID_MEMBERS)
        selection["lead"] = slice(lead.max() + 1)
    members = np.ma.masked_invalid(matched.forecast(array.isel(selection)).astype(np.float64))
    means = members.mean(axis=2).filled(np.nan)
    forecast = means[np.searchsorted(sampled_starts, start), lead, matched.site[rows]]

    comparable = np.isfinite(forecast)
    if matched.periods is not None:
        compared_lengths = period_lengths(matched.spans(lead_hours(array)))
        comparable &= compared_lengths[lead] == matched.lengths[rows]
    return ForecastSample(
        observed=matched.values[rows[comparable]],
        forecast=forecast[comparable],
        deviation=float(members.std()) if members.count() else 0.0,
    )


def fitted(
    array: xr.DataArray, matched: Matched, has_units: Mask, rows: pd.DataFrame | None = None
) -> Matched:
    """Return observations whose values fit the forecast's, with their ``scale`` set.

    Temperatures without units are converted between Celsius and kelvin if only that makes them fit.

    Args:
        array: The forecast.
        matched: At least one observation.
        has_units: For each report, whether both it and the forecast state their units.
        rows: The table's, whose headers and units tell more, and are named in advice.

    Raises:
        InputError: If the values are plainly in other units.
    """
    sample = sample_forecast(array, matched)
    if not len(sample.observed):
        return matched
    require_possible(array, sample.forecast)
    matched = replace(matched, scale=matched.quantity.error or _ordinary_error(sample))
    units = array.attrs.get("units", "")
    all_have_units = bool(has_units.all())

    columns = _columns(array, rows)
    if rows is not None:
        require_like_amounts_of_snow(array, rows, sample.observed, sample.forecast)
    if not has_units.any():
        _require_no_other_share(array, sample, columns)

    if _fits(sample, matched, all_have_units):
        if not all_have_units:
            _require_no_look_alike(array, sample, matched, columns)
            note(
                f"{array.name}: the units of the observations are taken as the forecast's "
                f"({units or 'none'}), which their values fit."
            )
        return matched

    offset = _FROM_OTHER_SCALE.get(known_unit(units) or "")
    if offset is not None and not has_units.any():
        shifted = sample._replace(observed=sample.observed + offset)
        if _fits(shifted, matched, all_have_units=False):
            other_scale = "°C" if offset > 0 else "K"
            note(
                f"{array.name}: the observations state no units, and were converted from {other_scale}, "
                "which fits."
            )
            return replace(matched, values=matched.values + offset, shift=offset)
    raise MisfitError(
        f"{_sizes_in_words(array, sample)}, so the units differ or the values are gross errors, and none was "
        "used. Give their units with ",
        _units_option(columns),
    )


def require_possible(array: xr.DataArray, values: np.ndarray) -> None:
    """Refuse a temperature, a wind or a humidity if the median of some of its values cannot be.

    That is how a forecast in °C looks when its file says kelvin.
    """
    quantity = quantity_of(array)
    units = array.attrs.get("units")
    finite = values[np.isfinite(values)]
    if quantity.height and units and finite.size and not _has_possible_median(quantity, finite):
        raise InputError(
            f"the forecast's {array.name} is about {np.median(finite):.4g} {units}, which is impossible: "
            "correct its attribute 'units', or its values"
        )


def _has_possible_median(quantity: Quantity, values: Array) -> bool:
    low, high = quantity.possible
    return bool(low <= np.median(values) <= high)


def _ordinary_error(sample: ForecastSample) -> float:
    """Return the size of an ordinary forecast error, for a quantity that has no such figure of its own."""
    return float(ordinary_error(np.median(np.abs(sample.forecast)), sample.deviation))


def _fits(sample: ForecastSample, matched: Matched, all_have_units: bool) -> bool:
    """Say whether observed values can be in the forecast's units.

    If the units are stated, a forecast that is far off has simply gone wrong, unless the values are absurd.
    """
    quantity = matched.quantity
    # A temperature, a wind or a humidity in stated units needs only a median that is physically possible.
    if all_have_units and np.isfinite(quantity.possible[1]) and quantity.height:
        return _has_possible_median(quantity, sample.observed)
    if all_have_units:
        limit = _NEAR_IF_STATED
    elif len(sample.observed) < _FEW_OBSERVATIONS:
        limit = GROSS_ERROR
    else:
        limit = _NEAR
    distances = np.abs(sample.observed - sample.forecast)
    return bool(np.quantile(distances, _NEAR_SHARE) <= limit * matched.scale)


def _require_no_look_alike(
    array: xr.DataArray, sample: ForecastSample, matched: Matched, columns: list[str]
) -> None:
    """Refuse winds that look like knots beside m/s, and amounts that look like millimetres beside metres."""
    if matched.quantity.bounds[0] != 0:
        return
    units = array.attrs.get("units", "")
    if speeds_differ(units, sample.observed, sample.forecast):
        raise InputError(
            f"{_sizes_in_words(array, sample)}, as if one were in knots or km/h and the other in m/s. "
            "Give their units with ",
            _units_option(columns),
        )
    if amounts_differ(units, sample.observed, sample.forecast, matched.scale):
        raise InputError(
            f"{array.name} is far larger than the forecast in {units}, as if in other units. "
            "Give their units with ",
            _units_option(columns),
        )


def _require_no_other_share(array: xr.DataArray, sample: ForecastSample, columns: list[str]) -> None:
    """Refuse a share such as the cloud's that looks like oktas, tenths or a fraction beside percent."""
    likelier = likelier_share_units(array, sample.observed, sample.forecast)
    if likelier:
        raise MisfitError(
            f"{_sizes_in_words(array, sample)}, and fits it better if its units are {' or '.join(likelier)}. "
            "Give them, as with ",
            _units_option(columns, likelier[0]),
        )


def _columns(array: xr.DataArray, rows: pd.DataFrame | None) -> list[str]:
    """Return the names by which an option means the columns of some rows: their headers without units."""
    if rows is None or rows.empty:
        return [str(array.name)]
    return [split_units(header)[0] for header in rows["variable"].unique()]


def _units_option(columns: list[str], units: str = "UNITS") -> Option:
    return Option("units", dict.fromkeys(columns, units))


def periods_option(array: xr.DataArray, rows: pd.DataFrame, period: str) -> Option:
    """Return the option that gives the columns of some rows a period."""
    return Option("periods", dict.fromkeys(_columns(array, rows), period))


def _sizes_in_words(array: xr.DataArray, sample: ForecastSample) -> str:
    observed = float(np.median(sample.observed))
    forecast = float(np.median(sample.forecast))
    units = array.attrs.get("units", "")
    return f"{array.name} is about {observed:.4g} where the forecast is about {forecast:.4g} {units}".strip()
