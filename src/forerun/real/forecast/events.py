"""Events such as ``tp=1mm``: a variable above or below a threshold."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from forerun.arrays import Array, Mask
from forerun.errors import InputError, suggest
from forerun.formats.names import name_key
from forerun.options import Option
from forerun.progress import note
from forerun.real.forecast.levels import other_level
from forerun.real.forecast.quantities import quantity_of
from forerun.units.physical import conversion

Thresholds = str | Sequence[str]
"""One text such as ``tp=1mm``, or several."""

_THRESHOLD_TEXT = re.compile(
    r"""
    \s* (?P<name> .+? ) \s* =
    \s* (?P<number> [+-]? (?: \d+\.?\d* | \.\d+ ) (?: [eE][+-]?\d\d? )? )
    \s* (?P<units> [^\d.,\s] [^,]*? )? \s*
    """,
    re.VERBOSE,
)
# A converted threshold is rounded to this many decimals, which removes the conversion's rounding error.
_DECIMALS = 12


class _Threshold(NamedTuple):
    """A threshold as a user gives it. Its ``side`` is ``above`` or ``below``, and its units may be empty."""

    side: str
    value: float
    units: str


# The events that are scored unasked, by the first name of their quantity: rain, frost and strong wind.
_USUAL_THRESHOLDS = {
    "tp": (_Threshold("above", 1.0, "mm"), _Threshold("above", 10.0, "mm")),
    "t2m": (_Threshold("below", 0.0, "degC"),),
    "ws10": (_Threshold("above", 10.0, "m/s"),),
    "gust": (_Threshold("above", 20.0, "m/s"),),
}


@dataclass(frozen=True)
class Event:
    """A variable strictly above or below a threshold.

    Attributes:
        variable: The forecast's name for it.
        side: ``above`` or ``below``.
        limit: The threshold in the variable's own units.
        given: The threshold as the user gave it, such as ``10 m/s``.
    """

    variable: str
    side: str
    limit: float
    given: str

    @property
    def name(self) -> str:
        """Such as ``ws10 above 10 m s-1``. It can name a group of a store, and so has no slash."""
        with_powers = re.sub(r"/([A-Za-z]+)(\d?)$", _as_negative_power, self.given)
        return f"{self.variable} {self.side} {with_powers.replace('/', ' per ')}"

    def happens(self, values: Array) -> Mask:
        """Return for which values the event happens.

        They are compared in single precision, so that a value at the limit stays there when it is converted.
        """
        single = values.astype(np.float32, copy=False)
        limit = np.float32(self.limit)
        return np.asarray(single > limit if self.side == "above" else single < limit)

    def chance(self, members: Array) -> Array:
        """Return the share of the known ``(..., member, place)`` members with the event, NaN if none is."""
        known = np.isfinite(members).sum(axis=-2)
        with_event = self.happens(members).sum(axis=-2)
        return np.asarray(with_event / np.where(known > 0, known, np.nan))


def _as_negative_power(divisor: re.Match[str]) -> str:
    """Return `` s-1`` for ``/s``, and `` m-2`` for ``/m2``."""
    unit, power = divisor.groups()
    return f" {unit}-{power or 1}"


def events_of(
    forecasts: xr.Dataset, above: Thresholds = (), below: Thresholds = (), *, usual: bool = False
) -> list[Event]:
    """Return the events that some texts name, each once.

    With ``usual``, each variable that no text names gets its quantity's usual events, if it has any.
    """
    events = [_parsed(forecasts, "above", text) for text in _as_list(above)]
    events += [_parsed(forecasts, "below", text) for text in _as_list(below)]
    if usual:
        named = {event.variable for event in events}
        for name, array in forecasts.data_vars.items():
            if name not in named:
                events += _usual_events(array)
    return list(dict.fromkeys(events))


def _as_list(texts: Thresholds) -> list[str]:
    return [texts] if isinstance(texts, str) else list(texts)


def _quantity_names(array: xr.DataArray) -> list[str]:
    """Return the usual names of a variable's quantity. They mean the stations' height, and no other level."""
    return [] if other_level(array) else quantity_of(array).names.split()


def _usual_events(array: xr.DataArray) -> list[Event]:
    names = _quantity_names(array)
    if not names:
        return []
    events = []
    for threshold in _USUAL_THRESHOLDS.get(names[0], ()):
        with suppress(InputError):  # the units may not convert, as for a rate of rain
            events.append(_event(array, threshold))
    return events


def _parsed(forecasts: xr.Dataset, side: str, text: str) -> Event:
    """Return the event of a text such as ``tp=1mm``, given for the option ``above`` or ``below``."""
    option = Option(side, text)
    parts = _THRESHOLD_TEXT.fullmatch(text)
    if not parts:
        raise InputError(
            option, ": give a variable, one number and its units, such as tp=1mm or t2m=-0.5degC"
        )
    threshold = _Threshold(side, float(parts["number"]), parts["units"] or "")
    try:
        array = variable_named(forecasts, parts["name"])
        event = _event(array, threshold)
    except InputError as error:
        raise InputError(option, f": {error}") from None
    own_units = array.attrs.get("units", "1")
    if not threshold.units and own_units != "1":
        note(f"{option} states no units, and is taken to be in the forecast's ({own_units}).")
    return event


def variable_named(forecasts: xr.Dataset, name: str) -> xr.DataArray:
    """Return the variable that has a name, or else the only one whose quantity is also called so."""
    arrays = {str(own_name): array for own_name, array in forecasts.data_vars.items()}
    if name in arrays:
        return arrays[name]
    meant = [array for array in arrays.values() if name_key(name) in _quantity_names(array)]
    if len(meant) != 1:
        raise InputError(f"the forecasts have no variable '{name}'. {suggest(name, arrays)}")
    return meant[0]


def _event(array: xr.DataArray, threshold: _Threshold) -> Event:
    """Return a variable's event, with the threshold converted to the variable's units."""
    own_units = str(array.attrs.get("units", ""))
    if threshold.units and not own_units:
        raise InputError(f"{array.name} states no units: give the number alone")
    try:
        factor, offset = conversion(threshold.units or own_units, own_units)
    except InputError as error:
        raise InputError(f"{error}, the units of {array.name}: give the threshold in such units") from None
    shown_units = threshold.units
    if not shown_units and own_units != "1":
        shown_units = own_units
    return Event(
        variable=str(array.name),
        side=threshold.side,
        limit=round(threshold.value * factor + offset, _DECIMALS),
        given=f"{threshold.value:.10g} {shown_units}".strip(),
    )
