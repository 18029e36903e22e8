"""The periods that a forecast's values cover, such as the six hours of an amount of rain.

In a file, and so on an array, they are the attribute ``periods``: JSON with ``[lead, begin, end]`` in hours
from the start. Only this module reads and writes that text. ``cell_methods`` says whether a value is the sum,
the mean or an extreme of its period.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from forerun.arrays import Array
from forerun.units.physical import known_unit

PERIODS = "periods"
STEP_TYPES = {"accum": "sum", "avg": "mean", "max": "maximum", "min": "minimum"}
"""CF's cell method for each of ecCodes' types of step."""

# Such as "time: sum" or "lead_time: area: mean", where one method may serve several axes.
_METHOD_OVER_TIME = re.compile(r"(?:time|lead|step|period|\bt\b)\w* *: *(?:\w+: *)*(\w+)", re.IGNORECASE)
# CF's methods that are understood, and other spellings of them that files have.
_STATISTICS = STEP_TYPES | {name: name for name in STEP_TYPES.values()}
_STATISTICS |= {"average": "mean", "accumulation": "sum", "accumulated": "sum", "total": "sum"}
# An amount that gathers over time, by its standard name. Snow that lies, or water on leaves, is a state.
_SUMMED = re.compile(r"^(?!.*(surface_snow|canopy)).*(amount|integral|duration_of)")
_FALLEN = re.compile(r"precip|(?<![a-z])rain|snowfall|prcp|apcp|^tp\b", re.IGNORECASE)
# The water in the air, and a gauge's running total, are in millimetres too.
_HELD = re.compile("precipitable|cumulative|running|since", re.IGNORECASE)
# Statistics that are not the quantity itself, by CF's names and by those of GRIB's types of step.
_OTHER_METHODS = {"standard_deviation", "variance", "range", "root_mean_square"}
_OTHER_STEP_TYPES = ("sd", "rms", "diff", "cov", "ratio", "stdanom", "composite")
# Leads in hours are equal if they agree to this many decimals, which is a third of a second.
_DECIMALS = 4


class LeadPeriod(NamedTuple):
    """The period that a value covers, in hours from the forecast's start."""

    begin: float
    end: float


@dataclass(frozen=True)
class Periods:
    """The period that a variable covers at each lead, in hours."""

    by_lead: Mapping[float, LeadPeriod]

    @classmethod
    def stated(cls, attributes: Mapping[Any, Any]) -> "Periods | None":
        """Return the periods that a variable's attributes state, if they state any."""
        if PERIODS not in attributes:
            return None
        return cls({lead: LeadPeriod(begin, end) for lead, begin, end in json.loads(attributes[PERIODS])})

    def to_attributes(self) -> dict[str, str]:
        """Return the attribute that states these periods."""
        listed = [[lead, *period] for lead, period in self.by_lead.items() if np.isfinite(period).all()]
        return {PERIODS: json.dumps(listed)}

    def at(self, hours: Array) -> Array:
        """Return the ``(lead, 2)`` begins and ends at some leads, NaN for a lead that has none."""
        known = {round(lead, _DECIMALS): period for lead, period in self.by_lead.items()}
        none = LeadPeriod(np.nan, np.nan)
        return np.array([known.get(round(float(lead), _DECIMALS), none) for lead in hours], dtype=float)


def has_periods(array: xr.DataArray) -> bool:
    """Say whether a variable states its periods."""
    return PERIODS in array.attrs


def stated_periods(array: xr.DataArray) -> Array | None:
    """Return each lead's ``(begin, end)`` in hours, NaN for a lead that has none."""
    periods = Periods.stated(array.attrs)
    if periods is None:
        return None
    return periods.at(array["lead"].to_numpy() / np.timedelta64(1, "h"))


def methods_over_time(attrs: Mapping[Any, Any]) -> list[str]:
    """Return the methods that ``cell_methods`` names for an axis of time, such as ``point`` or ``median``."""
    without_comments = re.sub(r"\(.*?\)", "", str(attrs.get("cell_methods", "")))
    return [method.lower() for method in _METHOD_OVER_TIME.findall(without_comments)]


def statistic_of(attrs: Mapping[Any, Any]) -> str:
    """Return sum, mean, maximum or minimum, or nothing if the attributes name none over time."""
    for method in methods_over_time(attrs):
        if method in _STATISTICS:
            return _STATISTICS[method]
    return STEP_TYPES.get(str(attrs.get("GRIB_stepType")), "")


def statistic_of_cells(array: xr.DataArray) -> str:
    """Return what a variable is of the cells that its time's bounds give, or nothing for an instant.

    Without ``cell_methods``, an amount is the sum over its cell and all else an instant (CF, section 7.3).
    """
    stated = statistic_of(array.attrs)
    if stated or methods_over_time(array.attrs):
        return stated
    if _SUMMED.search(str(array.attrs.get("standard_name"))):
        return "sum"
    is_depth = known_unit(str(array.attrs.get("units"))) in ("mm", "cm", "m", "inch")
    description = f"{array.name} {array.attrs.get('long_name', '')}"
    return "sum" if is_depth and _FALLEN.search(description) and not _HELD.search(description) else ""


def is_other_statistic(attrs: Mapping[Any, Any]) -> bool:
    """Say whether values are a statistic over time that no station reports, such as a standard deviation."""
    by_cf = _OTHER_METHODS.intersection(methods_over_time(attrs))
    return bool(by_cf) or attrs.get("GRIB_stepType") in _OTHER_STEP_TYPES
