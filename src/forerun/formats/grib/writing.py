"""Make messages of GRIB 2."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.formats.grib import codes
from forerun.formats.grib.codes import ParameterCode, Surfaces
from forerun.formats.grib.messages import MISSING_VALUE, eccodes, key_of, surfaces_of
from forerun.units import HOUR
from forerun.units.physical import conversion

Keys = dict[str, Any]
"""ecCodes' keys, in the order in which they are set. A value of None sets its key to missing.

The order matters: a template's number must come before the keys that the template brings.
"""

# The version of the WMO's tables (code table 1.0). A later one has more codes, and fewer readers know it.
_TABLES_VERSION = 32
_NO_CENTRE = 65535  # the missing value of common code table C-11
_BITS_PER_VALUE = 24  # as many as single precision has
_DIGITS = 9  # A scaled value has four octets, which hold any number of nine digits.
_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")

HEADER: Keys = {
    "centre": _NO_CENTRE,  # These are not the products of the centre that ran the model.
    "tablesVersion": _TABLES_VERSION,
    "productionStatusOfProcessedData": codes.MISSING,
}


class GribUnits(NamedTuple):
    """A parameter's units in code table 4.2, and whether they are those of a rate whose sum is written."""

    text: str
    of_rate: bool

    def conversion_from(self, units: str) -> tuple[float, float]:
        """Return the factor and the offset that take values in some units to what is written."""
        # The sum of a rate is written in the rate's units times a second, so the source is divided by one.
        return conversion(units, self.text, seconds=-1 if self.of_rate else 0)

    def __str__(self) -> str:
        return f"{self.text} s" if self.of_rate else self.text


@contextmanager
def message(template: bytes | str, keys: Keys) -> Iterator[int]:
    """Yield the handle of a copy of a message, or of ecCodes' sample of some name, with some keys set."""
    library = eccodes()
    if isinstance(template, str):
        handle = library.codes_grib_new_from_samples(template)
    else:
        handle = library.codes_new_from_message(template)
    try:
        for key, value in keys.items():
            if value is None:
                library.codes_set_missing(handle, key)
            elif np.ndim(value):
                library.codes_set_array(handle, key, value)
            else:
                library.codes_set(handle, key, value)
        yield handle
    except library.CodesInternalError as error:
        raise InputError(f"ecCodes cannot encode it ({error}): write NetCDF") from None
    finally:
        library.codes_release(handle)


def encoded(handle: int, values: Array) -> bytes:
    """Return a message with some flat values, and with a bitmap if any is NaN."""
    library = eccodes()
    missing = np.isnan(values)
    library.codes_set(handle, "missingValue", MISSING_VALUE)
    library.codes_set(handle, "bitmapPresent", int(missing.any()))
    library.codes_set(handle, "bitsPerValue", _BITS_PER_VALUE)
    library.codes_set_values(handle, np.where(missing, MISSING_VALUE, values))
    return bytes(library.codes_get_message(handle))


def scaled(name: str, value: float | None) -> Keys:
    """Return the two keys that hold a number as scaled value × 10^(−scale factor), or mark it missing."""
    if value is None:
        return {f"scaleFactorOf{name}": None, f"scaledValueOf{name}": None}
    number = Decimal(f"{value:.{_DIGITS}g}").normalize()
    scale_factor = -int(number.as_tuple().exponent)
    if abs(value) < 10**_DIGITS:
        scale_factor = max(scale_factor, 0)  # 85000 is written whole, and not as 85 × 10³.
    return {f"scaleFactorOf{name}": scale_factor, f"scaledValueOf{name}": int(number.scaleb(scale_factor))}


def parameter_keys(parameter: ParameterCode, surfaces: Surfaces) -> Keys:
    """Return the keys of a parameter on a level or in a layer."""
    keys: Keys = {
        "discipline": parameter.discipline,
        "parameterCategory": parameter.category,
        "parameterNumber": parameter.number,
    }
    for which, surface in zip(("First", "Second"), [*surfaces, codes.NO_SURFACE], strict=False):
        keys[f"typeOf{which}FixedSurface"] = surface.kind
        keys |= scaled(f"{which}FixedSurface", surface.value)
    return keys


def time_keys(init: np.datetime64, begin_hours: float, end_hours: float, statistic: str) -> Keys:
    """Return the keys of a start, and of an instant or a period after it.

    Args:
        init: The start.
        begin_hours: When the period begins, or the lead of an instant.
        end_hours: When the period ends, or the lead of an instant.
        statistic: ``sum``, ``mean``, ``maximum`` or ``minimum`` over the period, or nothing for an instant.
    """
    begin = round(HOUR * float(begin_hours))
    end = round(HOUR * float(end_hours))
    unit_seconds = max(seconds for seconds in codes.TIME_UNITS if begin % seconds == end % seconds == 0)
    unit = codes.TIME_UNITS[unit_seconds]

    start = pd.Timestamp(init)
    keys: Keys = {
        "significanceOfReferenceTime": codes.START_OF_FORECAST,
        "typeOfGeneratingProcess": codes.ENSEMBLE_FORECAST,
        **{part: getattr(start, part) for part in _DATE_PARTS},
        "indicatorOfUnitOfTimeRange": unit,
        "forecastTime": begin // unit_seconds,
    }
    if not statistic:
        return keys
    period_end = start + pd.Timedelta(seconds=end)
    return keys | {
        "typeOfStatisticalProcessing": codes.STATISTICS[statistic],
        "typeOfTimeIncrement": codes.SUCCESSIVE_LEADS,
        "indicatorOfUnitForTimeRange": unit,
        "lengthOfTimeRange": (end - begin) // unit_seconds,
        **{f"{part}OfEndOfOverallTimeInterval": getattr(period_end, part) for part in _DATE_PARTS},
    }


@contextmanager
def _without_log() -> Iterator[None]:
    """Keep ecCodes from printing errors, during a look-up that may well find nothing."""
    library = eccodes()
    if sys.__stderr__ is None:
        yield
        return
    with Path(os.devnull).open("w") as nowhere:
        library.codes_context_set_logging(nowhere)
        try:
            yield
        finally:
            library.codes_context_set_logging(sys.__stderr__)


def code_of_param_id(param_id: str) -> ParameterCode | None:
    """Return the code that ecCodes gives one of its paramIds in GRIB 2, if it has one."""
    if not param_id.isdecimal() or int(param_id) == 0:
        return None
    # With no surface set beforehand, any that the message then has is the parameter's own.
    keys = {
        "tablesVersion": _TABLES_VERSION,
        "typeOfFirstFixedSurface": codes.MISSING,
        "paramId": int(param_id),
    }
    with _without_log(), suppress(InputError), message("GRIB2", keys) as handle:
        numbers = [key_of(handle, key) for key in ("discipline", "parameterCategory", "parameterNumber")]
        if all(number.isdecimal() for number in numbers):
            discipline, category, number = map(int, numbers)
            return ParameterCode(discipline, category, number, surfaces_of(handle))
    return None


def grib_units(parameter: Keys, statistic: str, own_units: str) -> GribUnits:
    """Return the units in which a parameter is written, or refuse a variable whose own do not convert."""
    with message("GRIB2", HEADER | parameter) as handle:
        text = key_of(handle, "parameterUnits")
    # A sum may have the code of a rate, as rain does, or that of an amount.
    choices = (True, False) if statistic == "sum" else (False,)
    for of_rate in choices:
        units = GribUnits(text, of_rate)
        with suppress(InputError):
            units.conversion_from(own_units)
            return units
    raise InputError(f"its units ({own_units}) cannot be converted to those of its code ({text})")
