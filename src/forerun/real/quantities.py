"""What is known of common weather variables: their other names, their bounds and their usual errors."""

import re
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from forerun.errors import InputError
from forerun.formats.names import name_key
from forerun.unit_names import conversion, known_unit, split_units

_ANY = (-np.inf, np.inf)


@dataclass(frozen=True)
class Quantity:
    """A physical quantity.

    Attributes:
        names: Its names in forecasts and tables, as ``name_key`` gives them.
        units: Those of the figures below.
        error: A forecast error that surprises nobody, or 0 if there is no such figure.
        possible: An observation outside this range is a fault.
        bounds: No member leaves this range.
    """

    names: str = ""
    units: str = ""
    error: float = 0.0
    possible: tuple[float, float] = _ANY
    bounds: tuple[float, float] = _ANY


_POSITIVE = (0.0, np.inf)
_AIR = (170.0, 340.0)
_QUANTITIES = (
    Quantity("t2m 2t t2 tas tmp2m temp2m temperature2m 2mtemperature airtemperature2m "
             "airtemperature temperature temp tair", "K", 2.0, _AIR),
    Quantity("d2m 2d td2m dewpoint dewpointtemperature dewpoint2m 2mdewpointtemperature",
             "K", 2.5, (150.0, 315.0)),
    Quantity("ws10 si10 10si ws ws10m s10m sfcwind wind10m windspeed windspeed10m 10mwindspeed wspd",
             "m/s", 2.5, (0.0, 150.0), _POSITIVE),
    Quantity("gust gusts windgust windgusts windspeedofgust fg10 10fg i10fg fg103 10fg3 fg106 10fg6 vmax10m",
             "m/s", 4.0, (0.0, 150.0), _POSITIVE),
    Quantity("u10 10u u10m uas", "m/s", 2.5, (-150.0, 150.0)),
    Quantity("v10 10v v10m vas", "m/s", 2.5, (-150.0, 150.0)),
    Quantity("msl mslp prmsl pmsl slp psl airpressureatmeansealevel airpressureatsealevel sealevelpressure",
             "hPa", 2.0, (850.0, 1100.0)),
    Quantity("rh rh2m r2 2r hurs relativehumidity relativehumidity2m", "%", 12.0, (0.0, 110.0), (0.0, 100.0)),
    Quantity("tcc clct clt cloudcover totalcloudcover cloudareafraction",
             "%", 30.0, (0.0, 100.0), (0.0, 100.0)),
    Quantity("tp precip precipitation totalprecipitation precipitationamount rain rainfall",
             "mm", 10.0, (0.0, 5000.0), _POSITIVE),
)  # fmt: skip
_NEVER_NEGATIVE = re.compile(
    r"speed|gust|precip|rain|snow|humidity|visibility|wave.?height|concentration|discharge|irradiance",
    re.IGNORECASE,
)
_SIGNED = re.compile(
    r"anomal|differen|tendenc|component|error|bias|eastward|northward|index|log", re.IGNORECASE
)
_DIRECTION = re.compile(r"direction|^(wdir|wd|mwd)(10m?)?\b", re.IGNORECASE)


def own_names(array: xr.DataArray) -> list[str]:
    """Return the keys of a variable's name and of the names in its attributes."""
    labels = (array.attrs.get(key, "") for key in ("GRIB_shortName", "standard_name", "long_name"))
    return [name_key(name) for name in (split_units(str(array.name))[0], *labels) if name]


def _description(array: xr.DataArray) -> str:
    return " ".join(
        map(str, (array.name, *(array.attrs.get(key, "") for key in ("standard_name", "long_name"))))
    )


def is_direction(array: xr.DataArray) -> bool:
    """Say whether a variable is an angle, which no linear method may average."""
    return bool(_DIRECTION.search(_description(array)))


def quantity_of(array: xr.DataArray) -> Quantity:
    """Return what is known of a forecast's variable, in its own units."""
    units, description = str(array.attrs.get("units", "")), _description(array)
    if _SIGNED.search(description) and not {"u10", "v10"} & set(own_names(array)):
        return Quantity()
    known = next((q for name in own_names(array) for q in _QUANTITIES if name in q.names.split()), None)
    if known is None:
        if known_unit(units) in ("kelvin", "degC"):
            return Quantity(units=units, error=2.0)
        return Quantity(bounds=_POSITIVE if _NEVER_NEGATIVE.search(description) else _ANY)
    try:
        factor, offset = conversion(known.units, units)
    except InputError:
        return Quantity(known.names, bounds=_POSITIVE if known.bounds[0] == 0 else _ANY)
    low, high, floor, ceiling = (limit * factor + offset for limit in (*known.possible, *known.bounds))
    return replace(
        known, units=units, error=known.error * factor, possible=(low, high), bounds=(floor, ceiling)
    )
