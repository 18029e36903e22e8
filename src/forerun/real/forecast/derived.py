"""Variables such as ``tmax=max(t2m,day)``: a statistic over windows of time, made member by member.

There are two ways to one. Sums of amounts, means of means and extremes of such extremes follow from the
forecast's own *periods*. Everything else is taken over *samples*: the forecast's values at each hour.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from forerun.arrays import Array, Mask
from forerun.errors import InputError
from forerun.formats.gridded.periods import PERIODS, LeadPeriod, Periods
from forerun.options import Option
from forerun.progress import note, quietly, warn
from forerun.real.forecast.blocks import ForecastBlock, lead_hours, on_other_leads
from forerun.real.forecast.daily_cycle import LONGEST_STEP
from forerun.real.forecast.events import variable_named
from forerun.real.forecast.every import at_every
from forerun.real.forecast.periods import is_total, own_periods, period_lengths, seconds, steps
from forerun.real.forecast.quantities import is_direction, quantity_of
from forerun.real.forecast.retiming import over_periods
from forerun.real.forecast.sharing import as_amounts, as_means, covering_extremes, shared_out
from forerun.real.forecast.windows import TimeWindow, window_of
from forerun.units import HOUR
from forerun.units.physical import conversion, known_unit, split_period

Formulas = str | Sequence[str]
"""One text such as ``tmax=max(t2m,day)``, or several."""

_FORMULA_TEXT = re.compile(
    r"""
    \s* (?P<name> [^\W\d]\w* ) \s* =
    \s* (?P<function> \w+ ) \s* \(
    \s* (?P<source> .+? ) \s* , \s* (?P<window> [^,]+? ) \s* \) \s*
    """,
    re.VERBOSE,
)
_CELL_METHODS = {"max": "maximum", "min": "minimum", "mean": "mean", "sum": "sum"}
_OVER_SAMPLES: dict[str, Callable[..., Array]] = {"maximum": np.max, "minimum": np.min, "mean": np.mean}
# These attributes of a variable hold for what is derived from it too.
_KEPT_ATTRIBUTES = ("standard_name", "units", "grid_mapping", "level")


@dataclass(frozen=True)
class Derivation:
    """The recipe of a derived variable.

    Attributes:
        name: The new variable's.
        how: ``maximum``, ``minimum``, ``mean`` or ``sum``.
        source: The forecast's variable.
        text: As the user gave it.
    """

    name: str
    how: str
    source: str
    window: TimeWindow
    text: str


@dataclass(frozen=True, eq=False)
class DerivedVariable:
    """A derived variable.

    Attributes:
        array: ``(init, lead, member, ...)``, on the leads at which a window of some start ends.
        spans: ``(init, lead, 2)``, each window in hours from its start. NaN where that start has none.
        cautions: Sentences on how it falls short of what finer steps would give.
    """

    derivation: Derivation
    array: xr.DataArray
    spans: Array
    cautions: list[str]


def derivations_of(forecasts: xr.Dataset, formulas: Formulas, zone: tzinfo) -> list[Derivation]:
    """Return the recipes that some texts give, with days and hours in a zone."""
    derivations: dict[str, Derivation] = {}
    for text in dict.fromkeys([formulas] if isinstance(formulas, str) else formulas):
        try:
            derivation = _parsed(forecasts, text, zone)
            if derivation.name in derivations or derivation.name in forecasts.variables:
                raise InputError(f"the name {derivation.name} is taken: choose another")
        except InputError as error:
            raise InputError(Option("derive", text), f": {error}") from None
        derivations[derivation.name] = derivation
    return list(derivations.values())


def _parsed(forecasts: xr.Dataset, text: str, zone: tzinfo) -> Derivation:
    parts = _FORMULA_TEXT.fullmatch(text)
    if not parts:
        raise InputError("give a name, a function, a variable and a window, such as tmax=max(t2m,day)")
    how = _CELL_METHODS.get(parts["function"].lower())
    if how is None:
        raise InputError(f"'{parts['function']}' is no function: give max, min, mean or sum")
    source = variable_named(forecasts, parts["source"])
    if is_direction(source):
        raise InputError(f"{source.name} is an angle, which has no {how}")
    is_temperature = known_unit(str(source.attrs.get("units", ""))) in ("kelvin", "degC", "degF")
    if how == "sum" and (is_temperature or over_periods(source) in ("maximum", "minimum")):
        raise InputError(f"{source.name} is neither an amount nor a rate, and has no sum: take its mean")
    return Derivation(parts["name"], how, str(source.name), window_of(parts["window"], zone), text)


def derived_attributes(derivation: Derivation, source: xr.DataArray) -> dict[str, Any]:
    """Return the attributes of a derived variable."""
    attributes = {key: source.attrs[key] for key in _KEPT_ATTRIBUTES if key in source.attrs}
    if _is_integral(derivation, source):
        attributes.pop("standard_name", None)
        _, attributes["units"] = _integral_units(source)
    subject, _ = split_period(str(source.attrs.get("long_name", source.name)))
    if over_periods(source) == "sum" and derivation.how != "sum":
        subject = f"{subject} per {_sample_step(source) / HOUR:g} h"
    attributes["long_name"] = f"{derivation.how} of {subject} over {derivation.window}"
    attributes["cell_methods"] = f"lead: {derivation.how}"
    return attributes


def descriptions(forecasts: xr.Dataset, derivations: Sequence[Derivation]) -> xr.Dataset:
    """Return a forecast's variables and the derived ones without their values, to find events in."""
    attributes = {str(name): dict(array.attrs) for name, array in forecasts.data_vars.items()}
    for derivation in derivations:
        attributes[derivation.name] = derived_attributes(derivation, forecasts[derivation.source])
    return xr.Dataset({name: ((), np.nan, each) for name, each in attributes.items()})


def _is_integral(derivation: Derivation, source: xr.DataArray) -> bool:
    """Say whether a rate, such as a power, is to be added up over time."""
    return derivation.how == "sum" and over_periods(source) != "sum"


def _integral_units(rate: xr.DataArray) -> tuple[float, str]:
    """Return the amount that a rate of 1 gives in an hour, and its units."""
    units = str(rate.attrs.get("units", ""))
    if quantity_of(rate).kind == "rain":
        factor, _ = conversion(units, "mm", seconds=1)
        return factor * HOUR, "mm"
    return 1.0, "h" if units in ("", "1") else f"{units} h"


def _sample_step(array: xr.DataArray) -> int:
    """Return the seconds between samples: an hour, or the forecast's shortest step if that is less."""
    return int(np.diff(seconds(lead_hours(array))).min(initial=HOUR))


def sampled(array: xr.DataArray, step: int) -> xr.DataArray:
    """Return a variable at a step of some seconds. An amount is then that of each step, and no total."""
    has_step = (np.diff(seconds(lead_hours(array))) == step).all() and array.sizes["lead"] > 1
    lengths = period_lengths(steps(array))
    if over_periods(array):
        has_step = has_step and (seconds(lengths[np.isfinite(lengths)]) == step).all()
    if not has_step:
        with quietly():
            array = at_every(array, f"{step}s")[array.name]
    if not is_total(array):
        return array
    periods = steps(array)
    totals = own_periods(array)

    def amounts(values: Array, block: ForecastBlock) -> Array:
        return shared_out(values.astype(float), totals, periods).astype(values.dtype)

    result = array.copy(
        deep=False, data=on_other_leads(array, amounts, len(periods), f"Reading {array.name}")
    )
    by_lead = {end: LeadPeriod(begin, end) for begin, end in periods.tolist() if np.isfinite(end)}
    result.attrs = {key: value for key, value in array.attrs.items() if key != PERIODS}
    return result.assign_attrs(Periods(by_lead).to_attributes())


def derive_variable(derivation: Derivation, source: xr.DataArray) -> DerivedVariable | None:
    """Return a derived variable, or None if no start holds a whole window. A large result is lazy.

    A member that lacks a value within a window is missing for that window.
    """
    try:
        reduction = _Reduction(derivation, source)
        spans = reduction.spans
    except InputError as error:
        raise InputError(Option("derive", derivation.text), f": {error}") from None
    if not spans.size:
        return None
    values = on_other_leads(reduction.array, reduction, spans.shape[1], f"Deriving {derivation.name}")
    leads = seconds(np.nanmax(spans[..., 1], axis=0)).astype("timedelta64[s]").astype("timedelta64[ns]")
    coordinates = {name: each.variable for name, each in source.coords.items() if "lead" not in each.dims}
    coordinates["lead"] = xr.Variable("lead", leads, source["lead"].attrs)
    attributes = derived_attributes(derivation, source)
    array = xr.DataArray(values, coordinates, source.dims, derivation.name, attributes)
    return DerivedVariable(derivation, array, spans, reduction.cautions())


def derive_and_tell(derivation: Derivation, source: xr.DataArray) -> DerivedVariable | None:
    """Return what ``derive_variable`` does, and say how it falls short, or why there is nothing."""
    derived = derive_variable(derivation, source)
    if derived is not None:
        for caution in derived.cautions:
            note(caution)
        return derived
    first, last = lead_hours(source)[[0, -1]]
    lacks = f"{source.name}, at the leads from {first:g} to {last:g} h, holds no whole window"
    if derivation.window.hours > last - min(first, 0):
        raise InputError(Option("derive", derivation.text), f": {lacks}. Give a shorter one")
    warn(f"{derivation.name} is left out: {lacks} ({derivation.window}).")
    return None


class _Reduction:
    """Reduces any block of one variable over its starts' windows.

    Attributes:
        array: What is reduced: the variable itself, or its samples.
    """

    def __init__(self, derivation: Derivation, source: xr.DataArray) -> None:
        self._derivation = derivation
        self._source = source
        self._own = over_periods(source)
        self._is_integral = _is_integral(derivation, source)
        self._how = "mean" if self._is_integral else derivation.how
        self._by_periods = self._own == self._how
        self._quantity = quantity_of(source)
        self._step = _sample_step(source)
        # Sunshine is not even within a period, and its samples follow the sun.
        needs_samples = not self._by_periods or self._quantity.kind == "sun"
        if not self._own and source.sizes["lead"] == 1:
            raise InputError(f"{source.name} has one lead, and a window needs several")
        self.array = sampled(source, self._step) if needs_samples else source
        self._leads = seconds(lead_hours(self.array))
        self._periods = own_periods(self.array)

    @cached_property
    def spans(self) -> Array:
        """The ``(start, lead, 2)`` whole windows, with a lead for each end that some start has."""
        own_leads = seconds(lead_hours(self._source)) / HOUR
        whole: dict[bytes, Array] = {}  # Starts at one time of day mostly have the same windows.
        by_start = []
        for start in self._source["init"].to_numpy():
            windows = self._derivation.window.spans(start, own_leads)
            if windows.tobytes() not in whole:
                whole[windows.tobytes()] = windows[self._is_whole(windows)]
            by_start.append(whole[windows.tobytes()])
        ends = np.unique(seconds(np.concatenate(by_start)[:, 1]))
        spans = np.full((len(by_start), len(ends), 2), np.nan)
        for start, windows in enumerate(by_start):
            spans[start, np.searchsorted(ends, seconds(windows[:, 1]))] = windows
        return spans

    def _is_whole(self, windows: Array) -> Mask:
        trial = np.ones((1, len(self._leads)))
        if self._own:
            trial[:, np.isnan(self._periods).any(axis=1)] = np.nan
        is_in_forecast = seconds(windows[:, 0]) >= min(self._leads[0], 0)
        return np.asarray(np.isfinite(self._reduced(trial, windows)[0]) & is_in_forecast)

    def __call__(self, values: Array, block: ForecastBlock) -> Array:
        """Return a block's ``(start, lead, member, place)`` values over the windows."""
        spans = self.spans[block.starts]
        result = np.empty((*spans.shape[:2], *values.shape[2:]), values.dtype)
        for pattern in {each.tobytes() for each in spans}:
            starts = [start for start, each in enumerate(spans) if each.tobytes() == pattern]
            known = np.where(np.isfinite(values[starts]), values[starts], np.nan).astype(float)
            result[starts] = self._reduced(known, spans[starts[0]])
        return result

    def _reduced(self, values: Array, windows: Array) -> Array:
        """Return ``(start, lead, ...)`` values over ``(window, 2)`` hours, NaN where those are not whole."""
        if not self._by_periods:
            found = self._over_samples(values, windows)
        elif self._how in ("maximum", "minimum"):
            found = covering_extremes(values, self._periods, windows, self._how)
        else:
            amounts = shared_out(as_amounts(values, self._periods, self._how), self._periods, windows)
            found = as_means(amounts, windows) if self._how == "mean" else amounts
            if self._quantity.bounds[0] == 0:  # A file's packing can make a total fall a little.
                found = np.maximum(found, 0)
        if self._is_integral:
            per_hour, _ = _integral_units(self._source)
            found = found * per_hour * period_lengths(windows).reshape(-1, *[1] * (values.ndim - 2))
        return found

    def _over_samples(self, values: Array, windows: Array) -> Array:
        result = np.full((len(values), len(windows), *values.shape[2:]), np.nan)
        for window in np.flatnonzero(np.isfinite(windows[:, 1])):
            begin, end = seconds(windows[window])
            inside = (self._leads > begin) & (self._leads <= end)
            if inside.any() and begin >= self._leads[0] - self._step and end <= self._leads[-1]:
                result[:, window] = _OVER_SAMPLES[self._how](values[:, inside], axis=1)
        return result

    def cautions(self) -> list[str]:
        """Return a sentence if the forecast's steps are too coarse to give the values exactly."""
        name = self._derivation.name
        source = self._source.name
        windows = np.unique(self.spans[np.isfinite(self.spans[..., 1])], axis=0)
        leads = lead_hours(self._source)
        own = steps(self._source) if self._own else np.column_stack([leads[:-1], leads[1:]])
        own = own[np.isfinite(own).all(axis=1)]
        if self._by_periods or (self._own, self._how) == ("sum", "mean"):
            if np.isin(seconds(windows), seconds(own)).all():
                return []
            if self._how in ("maximum", "minimum"):
                return [f"{name} may be too extreme: it takes in whole steps of {source} that a window cuts."]
            return [f"{name} is an estimate: steps of {source} that a window cuts are shared out."]

        is_touched = ((own[:, :1] < windows[:, 1]) & (own[:, 1:] > windows[:, 0])).any(axis=1)
        longest = period_lengths(own[is_touched]).max(initial=0)
        if longest <= 1:
            return []
        coarse = f"{source} has steps of up to {longest:g} h"
        if not self._own and longest <= LONGEST_STEP:
            return [f"{name} is made from hourly values that follow the daily cycle, since {coarse}."]
        fault = "rough" if self._how == "mean" or self._own in ("maximum", "minimum") else "too mild"
        return [f"{name} is {fault}: {coarse}, from which the course of the hours does not follow."]
