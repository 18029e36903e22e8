"""Physical units as files spell them, and conversions between them."""

import math
import re
import unicodedata
from functools import cache
from typing import Any

from forerun.errors import InputError

_SPELLINGS = {
    "kelvin": "k kelvin kelvins degk degreek degreesk degreeskelvin °k",
    "degC": "c degc °c oc celsius degreec degreesc degcelsius degreecelsius degreescelsius degreescentigrade",
    "degF": "f degf °f fahrenheit degreef degreesf degreefahrenheit degreesfahrenheit",
    "m/s": "ms m/s mps ms-1 m/sec meterspersecond metrespersecond meterpersecond meterpersekund",
    "km/h": "kmh km/h kph kmph kmh-1 km/hr",
    "knot": "kt kts kn knot knots",
    "mile/hour": "mph mp/h",
    "Pa": "pa",
    "hPa": "hpa mb mbar millibar millibars hektopascal",
    "kPa": "kpa",
    "inHg": "inhg",
    "percent": "% pct percent procent",
    "dimensionless": "1 0-1 (0-1) fraction dimensionless proportion numeric",
    # A kilogram of water on a square metre is a millimetre deep.
    "mm": "mm kgm-2 kg/m2 l/m2",
    "cm": "cm",
    "m": "m gpm mofwaterequivalent",
    "km": "km",
    "inch": "in inch inches",
    "degree": "deg degree degrees ° degreetrue degreestrue degt grader",
    "W/m**2": "wm2 wm-2 w/m2",
}
_SCALED = {"psu": "1e-3", "ppm": "1e-6", "ppb": "1e-9", "okta": "0.125", "oktas": "0.125", "octas": "0.125"}
_CF = {"kelvin": "K", "dimensionless": "1", "percent": "%", "W/m**2": "W m-2", "inHg": "inch_Hg"}
_SI = re.compile(
    r"((kg|[mck]?m|s|h|K|W|J|[hk]?Pa)((\*\*|\^)?-?\d)?([ /.]|$))+|degree_?[CF]|[Cc]elsius|kelvin|percent"
)
_OF_WATER_OR_SNOW = re.compile(r" (of )?(snow|water( equivalent)?|w\.e\.)$", re.IGNORECASE)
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


def split_period(name: str) -> tuple[str, float]:
    """Return the name and the hours of ``rain_24h`` or ``1 h precipitation``. Without any they are NaN."""
    found = re.search(
        r"(?<![\d.])(\d+)[ _-]?(h|hrs?|hours?|min)(?![a-z])|\b(hourly|daily)(?![a-z])", name, re.IGNORECASE
    )
    if not found or not (rest := (name[: found.start()] + name[found.end() :]).strip(" _-")):
        return name, math.nan
    if found[3]:
        return rest, 1.0 if found[3].lower() == "hourly" else 24.0
    return rest, int(found[1]) / (60 if found[2].lower() == "min" else 1) or math.nan


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _parsed(text: str) -> tuple[float, str]:
    """Return the factor of units such as ``0.1 degC`` or ``1e-3``, and the rest as pint spells it."""
    text = unicodedata.normalize("NFKC", text.replace("º", "°")).replace("\N{MINUS SIGN}", "-").strip()
    text = _OF_WATER_OR_SNOW.sub("", text)
    text = re.sub(r"^tenths?( of)?( an?\b)?", "0.1", re.sub(r"^10['’]?s\b", "10", text), flags=re.IGNORECASE)
    text = re.sub(r"^10(?:\^|\*\*)?(-\d)", r"1e\1", _SCALED.get(text.lower(), text))
    number = re.fullmatch(r"(1/\d+|\d*\.?\d+(?:e-?\d+)?)[ *]*([^\d/].*)?", text, re.IGNORECASE)
    factor = 1.0
    if number and not known_unit(text):
        factor = 1 / float(number[1][2:]) if "/" in number[1] else float(number[1])
        text = number[2] or "1"
    # CF writes m2 s-2 where pint wants m**2 s**-2.
    return factor, known_unit(text) or re.sub(r"(?<=[A-Za-z])(-?\d)", r"**\1", text.replace("μ", "u"))


def conversion(source: str, target: str, seconds: int = 0) -> tuple[float, float]:
    """Return the factor and the offset that take values from one unit to another.

    With ``seconds=1`` the source is first multiplied by a second, as from a rate to an amount; −1 divides it.
    """
    if source == target and not seconds:
        return 1.0, 0.0
    try:
        (before, first) = _parsed(source)
        (after, second) = _parsed(target)
        if first == second and not seconds:
            return before / after, 0.0
        if not all(
            re.fullmatch(r"([A-Za-z_]{1,20}((\*\*|\^)-?\d)?[ /*.]{0,3}){1,6}", u) for u in (first, second)
        ):
            raise ValueError
        units = _registry()
        have = units.Unit(first) * units.second**seconds if seconds else units.Unit(first)
        want = units.Unit(second)
        values = [units.Quantity(value, have) for value in (0.0, before)]
        # An amount of water is a depth or a mass on an area, and a rate likewise.
        for depth, power in ((have, 1), (want, -1)):
            if not have.is_compatible_with(want) and any(depth.is_compatible_with(u) for u in ("m", "m/s")):
                values = [value * units("1000 kg/m**3") ** power for value in values]
                break
        zero, one = (float(value.to(want).magnitude) / after for value in values)
    except Exception:  # pint's parser raises errors of many kinds
        raise InputError(f"'{source}' cannot be converted to '{target}'") from None
    return one - zero, zero


def convertible(source: str, target: str, seconds: int = 0) -> bool:
    """Say whether values can be converted from one unit to another. ``seconds`` is as in ``conversion``."""
    try:
        conversion(source, target, seconds)
    except InputError:
        return False
    return True


def cf_units(text: str) -> str:
    """Return units as UDUNITS spells them, for which C is the coulomb and ms the millisecond."""
    if _SI.fullmatch(text):
        return text
    if known := known_unit(text):
        return _CF.get(known, known) if "kg" not in text else "kg m-2"
    return "1" if re.search(r"table|^~$|^unknown$", text, re.IGNORECASE) else _SCALED.get(text.lower(), text)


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
