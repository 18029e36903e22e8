"""What a GRIB field's parameter is called, and whether it is a vector's component along the grid."""

import re
from typing import NamedTuple

from forerun.formats.grib import codes
from forerun.formats.grib.messages import integer_of, key_of
from forerun.formats.gridded.winds import GridDirection

# A parameter's numbers: three in GRIB 2, or one in GRIB 1.
CODE_KEYS = ("discipline", "parameterCategory", "parameterNumber", "indicatorOfParameter")
# In a parameter's name, such as "10 metre u wind component".
_COMPONENT = re.compile(r"\b(?P<before>[uv])[ -](wind )?component|component.*\b(?P<after>[uv])\b")
# The wind itself, in code table 4.2, and by ecCodes' short names such as u and 10v.
_WIND_CODES = ("0.2.2", "0.2.3")
_WIND_NAME = re.compile(r"\d*[uv]")


class ParameterNames(NamedTuple):
    """What a parameter's variable is called, and the attributes that describe it.

    Attributes:
        component: ``u`` or ``v`` if it is one of a vector, such as the wind or a current.
    """

    name: str
    attrs: dict[str, str]
    component: str


def parameter_names(message: int, numbers: list[str]) -> ParameterNames:
    """Return cfgrib's name for a parameter, or else one of its ``numbers``, such as ``parameter_0_1_8``."""
    wmo_name, wmo_units = _wmo_description(message)
    grib2_numbers = numbers[:3]
    attrs = {
        "long_name": key_of(message, "name") or wmo_name,
        "standard_name": key_of(message, "cfName"),
        "units": key_of(message, "units") or wmo_units,
        "GRIB_paramId": key_of(message, "paramId"),
        "GRIB_shortName": key_of(message, "shortName"),
        "GRIB_parameter": ".".join(grib2_numbers) if all(grib2_numbers) else "",
    }
    by_numbers = "_".join(["parameter", *(number for number in numbers if number)])
    name = key_of(message, "cfVarName") or key_of(message, "shortName") or by_numbers
    # ecCodes calls some components "eastward" whichever way they point. The WMO's name says u or v.
    found = _COMPONENT.search(f"{attrs['long_name']}\n{wmo_name}".lower())
    component = (found["before"] or found["after"]) if found else ""
    return ParameterNames(name, {key: text for key, text in attrs.items() if text}, component)


def _wmo_description(message: int) -> tuple[str, str]:
    """Return a parameter's name and units in code table 4.2, which has some that ecCodes does not name."""
    name = key_of(message, "parameterName")
    units = key_of(message, "parameterUnits")
    if not _is_in_words(name) or name.lower().startswith(("reserved", "missing")):
        return "", ""
    return name, units if _is_in_words(units) else ""


def _is_in_words(text: str) -> bool:
    """Say whether a table explains a code. For one that it lacks, ecCodes gives the number back."""
    return re.search("[a-zA-Z%]", text) is not None


def vector_mark(message: int, names: ParameterNames) -> dict[str, str]:
    """Return the attribute ``ALONG_GRID`` for a vector's component along a grid's axis, or else nothing.

    Only the wind itself gets the wind's standard name, and not its shear or a storm's motion.
    """
    if not names.component or not integer_of(message, "resolutionAndComponentFlags") & codes.WINDS_ALONG_GRID:
        return {}
    if names.component == "u":
        direction = GridDirection("x", falling=key_of(message, "iScansNegatively") == "1")
    else:
        direction = GridDirection("y", falling=key_of(message, "jScansPositively") == "0")
    mark = direction.to_attributes()
    has_wind_code = names.attrs.get("GRIB_parameter") in _WIND_CODES
    if has_wind_code or _WIND_NAME.fullmatch(names.attrs.get("GRIB_shortName", "")):
        mark["standard_name"] = f"{direction.axis}_wind"
    return mark
