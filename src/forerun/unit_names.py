"""Physical units as files spell them, and conversions between them."""

import re
import sys
import unicodedata
from functools import cache
from typing import Any

from forerun.errors import InputError

_SPELLINGS = {
    "kelvin": "k kelvin kelvins degk degreek degreesk degreeskelvin °k",
    "degC": "c degc °c oc celsius degreec degreesc degcelsius degreecelsius degreescelsius",
    "degF": "f degf °f fahrenheit degreef degreesf degreefahrenheit degreesfahrenheit",
    "m/s": "ms m/s mps ms-1 m/sec meterspersecond metrespersecond",
    "km/h": "kmh km/h kph kmph kmh-1 km/hr",
    "knot": "kt kts kn knot knots",
    "mile/hour": "mph mp/h",
    "Pa": "pa",
    "hPa": "hpa mb mbar millibar millibars",
    "kPa": "kpa",
    "inHg": "inhg",
    "percent": "% pct percent",
    "dimensionless": "1 0-1 (0-1) fraction dimensionless",
    # A kilogram of water on a square metre is a millimetre deep.
    "mm": "mm kgm-2 kg/m2 l/m2",
    "cm": "cm",
    "m": "m gpm mofwaterequivalent",
    "km": "km",
    "inch": "in inch inches",
    "degree": "deg degree degrees ° degreetrue degreestrue",
    "W/m**2": "wm2 wm-2 w/m2",
}
_UNITS = {spelling: unit for unit, spellings in _SPELLINGS.items() for spelling in spellings.split()}


def known_unit(text: str) -> str | None:
    """Return the one spelling of a common unit, or None."""
    plain = unicodedata.normalize("NFKC", text.replace("º", "°")).replace("\N{MINUS SIGN}", "-")
    return _UNITS.get(re.sub(r"[\s_*^.·]", "", plain).lower())


def split_units(header: str) -> tuple[str, str]:
    """Return the name and units of ``t2m (K)``, ``t2m [K]`` or ``t2m_K``. Units may be empty."""
    if found := re.fullmatch(r"(.+?)\s*[(\[（]\s*(.*?)\s*[)\]）]", header):
        name, repeated = split_units(found[1])
        return name if repeated and known_unit(repeated) == known_unit(found[2]) else found[1], found[2]
    for gap in re.finditer(r"(?<=.)(?:\s+in\s+|\s*/\s*|[\s_,]+)", header):
        unit = header[gap.end() :]
        if known_unit(unit) and unit.lower() not in ("1", "in"):
            return header[: gap.start()], unit
    return header, ""


@cache
def _registry() -> Any:
    if sys.modules.get("pint", sys) is None:  # a job hides it from xarray
        del sys.modules["pint"]
    import pint

    return pint.UnitRegistry()


def conversion(source: str, target: str) -> tuple[float, float]:
    """Return the factor and the offset that take values from one unit to another."""
    # CF writes m2 s-2 where pint wants m**2 s**-2.
    first, second = (known_unit(u) or re.sub(r"(?<=[A-Za-z])(-?\d)", r"**\1", u) for u in (source, target))
    if first == second:
        return 1.0, 0.0
    try:
        if not all(
            re.fullmatch(r"([A-Za-zµ_]{1,20}((\*\*|\^)-?\d)?[ /*.]{0,3}){1,6}", u) for u in (first, second)
        ):
            raise ValueError
        zero, one = (float(_registry().Quantity(value, first).to(second).magnitude) for value in (0.0, 1.0))
    except Exception:  # pint's parser raises errors of many kinds
        raise InputError(f"'{source}' cannot be converted to '{target}'") from None
    return one - zero, zero


def split_amount(amount: float | str) -> tuple[float, str]:
    """Return the number above zero, and the units if any, of ``1.5`` or ``1hPa``."""
    found = re.fullmatch(
        r"\s*(\+?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*([^\d.,\s].*?|1/.+)?\s*", str(amount)
    )
    if not found or not 0 < float(found[1]) < float("inf"):
        raise InputError(f"{amount!r} is not an amount above zero, such as 0.5 or 1hPa")
    return float(found[1]), found[2] or ""


def difference_in(units: str, amount: float | str) -> float:
    """Return an amount such as an error in some units. It is a difference, so 1degC is 1 K."""
    value, given = split_amount(amount)
    return value * conversion(given, units)[0] if given else value
