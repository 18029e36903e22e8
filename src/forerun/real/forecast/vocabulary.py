"""The common weather variables, with their names, bounds and usual errors, and which of them a variable is.

To teach Forerun another variable, add it to ``_QUANTITIES``. To teach it another name of one, add that to the
variable's ``names``; those of the wind are in ``winds``.
"""

import re
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from forerun.formats.gridded.periods import is_other_statistic
from forerun.formats.names import name_key
from forerun.real.forecast.winds import EASTWARD_AT_10M, NORTHWARD_AT_10M, SPEED_AT_10M
from forerun.units.physical import split_units

UNBOUNDED = (-np.inf, np.inf)
POSITIVE = (0.0, np.inf)


@dataclass(frozen=True)
class Quantity:
    """A physical quantity.

    Attributes:
        names: Its names in forecasts and tables, as ``name_key`` gives them, with spaces between.
        units: The units of ``error``, ``possible`` and ``bounds``.
        error: The size of an ordinary forecast error, or 0 if there is no such figure.
        possible: An observation outside this range is a fault.
        bounds: No member leaves this range.
        height: In metres, at which stations measure it, or 0 if it has no level.
        kind: ``rain`` and ``sun`` are often exactly zero, and can add up; a ``gust`` is a maximum.
    """

    names: str = ""
    units: str = ""
    error: float = 0.0
    possible: tuple[float, float] = UNBOUNDED
    bounds: tuple[float, float] = UNBOUNDED
    height: float = 0.0
    kind: str = ""


# The errors and the possible ranges are round figures, and no measurements. A larger error or a wider range
# lets more faulty reports through quality control; a smaller one rejects true reports in extreme weather.
TEMPERATURE_ERROR = 2.0
EASTWARD_WIND = Quantity(
    names=" ".join([*EASTWARD_AT_10M, "eastwardwind"]),
    units="m/s",
    error=2.5,
    possible=(-150.0, 150.0),
    height=10,
)
NORTHWARD_WIND = replace(EASTWARD_WIND, names=" ".join([*NORTHWARD_AT_10M, "northwardwind"]))
_QUANTITIES = (
    Quantity(
        names="t2m 2t t2 tas tmp2m temp2m temperature2m 2mtemperature airtemperature2m airtemperature "
        "temperature temp tair",
        units="K",
        error=TEMPERATURE_ERROR,
        possible=(170.0, 340.0),
        height=2,
    ),
    Quantity(
        names="d2m 2d td2m dewpoint dewpointtemperature dewpoint2m 2mdewpointtemperature",
        units="K",
        error=2.5,
        possible=(150.0, 315.0),
        height=2,
    ),
    Quantity(
        names=" ".join(SPEED_AT_10M),
        units="m/s",
        error=2.5,
        possible=(0.0, 150.0),
        bounds=POSITIVE,
        height=10,
    ),
    Quantity(
        names="gust gusts windgust windgusts windspeedofgust fg10 10fg i10fg fg103 10fg3 fg106 10fg6 vmax10m",
        units="m/s",
        error=4.0,
        possible=(0.0, 150.0),
        bounds=POSITIVE,
        height=10,
        kind="gust",
    ),
    EASTWARD_WIND,
    NORTHWARD_WIND,
    Quantity(
        names="msl mslp prmsl pmsl slp psl airpressureatmeansealevel airpressureatsealevel sealevelpressure",
        units="hPa",
        error=2.0,
        possible=(850.0, 1100.0),
    ),
    Quantity(
        names="rh rh2m r2 2r hurs relativehumidity relativehumidity2m",
        units="%",
        error=12.0,
        possible=(0.0, 110.0),
        bounds=(0.0, 100.0),
        height=2,
    ),
    Quantity(
        names="tcc clct clt cloudcover totalcloudcover cloudareafraction",
        units="%",
        error=30.0,
        possible=(0.0, 100.0),
        bounds=(0.0, 100.0),
    ),
    Quantity(
        names="tp precip precipitation totalprecipitation precipitationamount rain rainfall prcp apcp "
        "totprec precipitationsurface lwethicknessofprecipitationamount",
        units="mm",
        error=10.0,
        possible=(0.0, 5000.0),
        bounds=POSITIVE,
        kind="rain",
    ),
    Quantity(
        names="ssrd ghi rsds dswrf sdswrf swdown globalradiation solarradiation shortwaveradiation "
        "irradiance surfacedownwellingshortwavefluxinair",
        units="W/m2",
        error=150.0,
        possible=(-50.0, 2000.0),
        bounds=POSITIVE,
        kind="sun",
    ),
    Quantity(names="sund sunshine sunshineduration durationofsunshine", bounds=POSITIVE, kind="sun"),
    Quantity(names="visibility vis visibilityinair", bounds=POSITIVE),
    Quantity(names="swh significantwaveheight seasurfacewavesignificantheight", bounds=POSITIVE),
)
_BY_NAME = {name: quantity for quantity in _QUANTITIES for name in quantity.names.split()}

# These parts of a CF standard name tell of something else than the air or the weather at a station, though
# the variable may be called temp, u or cloud_cover.
OTHER_STANDARD_NAME = re.compile(
    r"^(sea|soil|lake|land|canopy|ice|snow|tropopause|toa|stratiform|convective)_(?!surface_wave)"
    r"|^(low|medium|high)_type|^surface_(temperature|air_pressure|snow|net_|upwelling)|_at_(cloud|tropopause)"
    r"|(potential|wet_bulb|virtual|equivalent|apparent|brightness)_temperature|assuming_clear_sky"
    r"|^geostrophic|^platform_|_shear$| standard_error$"
)


def usual_names(name: str) -> set[str]:
    """Return all the names of a known quantity, given one of them."""
    return set(_BY_NAME[name].names.split())


def own_names(array: xr.DataArray) -> list[str]:
    """Return the ``name_key`` of a variable's name, and then of any GRIB, standard, long and short name."""
    name, _ = split_units(str(array.name))
    labels = [
        array.attrs.get(key, "") for key in ("GRIB_shortName", "standard_name", "long_name", "short_name")
    ]
    return [name_key(each) for each in (name, *labels) if each]


def description_of(array: xr.DataArray) -> str:
    """Return a variable's name, standard name and long name as one text."""
    standard_name = array.attrs.get("standard_name", "")
    long_name = array.attrs.get("long_name", "")
    return f"{array.name} {standard_name} {long_name}"


def listed_quantity(array: xr.DataArray) -> Quantity | None:
    """Return the common quantity that a variable is, in the usual units, or None.

    What a file states goes before what a name suggests: ``temp`` with the standard name
    ``sea_water_temperature`` is no air temperature, and neither is a standard deviation of one.
    """
    if is_other_statistic(array.attrs):
        return None
    names = own_names(array)
    by_name = next((_BY_NAME[each] for each in names if each in _BY_NAME), None)
    # A name such as t2m is too exact to be overruled, and CF may call a gust a maximum of the wind's speed.
    is_exact = any(name in _BY_NAME and re.search(r"\d", name) for name in names[:1])
    if is_exact or (by_name is not None and by_name.kind == "gust"):
        return by_name
    standard_name = str(array.attrs.get("standard_name", ""))
    if name_key(standard_name) in _BY_NAME:
        return _BY_NAME[name_key(standard_name)]
    return None if OTHER_STANDARD_NAME.search(standard_name) else by_name
