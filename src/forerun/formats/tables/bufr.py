"""Surface reports in BUFR, as a wide frame."""

import re
import warnings

import pandas as pd

from forerun.errors import InputError
from forerun.formats.files.addresses import Source
from forerun.formats.files.compressed import unpacked
from forerun.formats.grib.messages import eccodes

# By pdbufr's name for a variable, its usual name and its units.
_VARIABLES = {
    "t2m": ("t2m", "K"),
    "td2m": ("d2m", "K"),
    "rh2m": ("rh", "%"),
    "wind10m_speed": ("ws10", "m/s"),
    "wind10m_dir": ("wdir", "degree"),
    "max_wgust_speed": ("gust", "m/s"),
    "precipitation": ("tp", "mm"),
    "mslp": ("msl", "Pa"),
    "pressure": ("sp", "Pa"),
    "cloud_cover": ("tcc", "%"),
    "visibility": ("visibility", "m"),
}
# pdbufr ends a name with its period, such as _24h, or with _nan if the report does not state it.
_UNKNOWN_PERIOD = "_nan"
_PERIOD = re.compile(rf"(_\d+(h|min)|{_UNKNOWN_PERIOD})$")


def read_bufr(path: Source) -> pd.DataFrame:
    """Return the reports of land stations and ships, under headers such as ``tp_24h [mm]``."""
    reports = _surface_reports(path)
    frame = reports.reindex(columns=["time", "stnid", "lat", "lon"]).rename(columns={"stnid": "station"})
    for column in reports.columns:
        header = _header(column)
        if header is not None and reports[column].notna().any():
            frame[header] = reports[column].astype(float)
    return frame.astype({"lat": float, "lon": float}).assign(time=pd.to_datetime(frame["time"]))


def _surface_reports(path: Source) -> pd.DataFrame:
    """Return the frame that pdbufr makes of a file."""
    eccodes()  # which loads the library that pdbufr needs, or says how to install it
    try:
        import pdbufr
    except ImportError:
        raise InputError("it is BUFR, which needs an extra: pip install 'forerun[grib]'") from None
    try:
        with warnings.catch_warnings(action="ignore"):
            reports: pd.DataFrame = pdbufr.read_bufr(unpacked(path), reader="synop")
    except Exception as error:  # of many kinds, from pdbufr and ecCodes
        raise InputError(f"it is BUFR, but damaged or cut short ({error}): fetch it again") from None
    if "time" not in reports or reports["time"].isna().all():
        raise InputError(
            "it is BUFR, and holds no surface report with a time. Only those of land stations and ships are "
            "read: make a table of others with pdbufr.read_bufr"
        )
    return reports


def _header(column: str) -> str | None:
    """Return the header for one of pdbufr's columns, or None if it is not read."""
    variable = _PERIOD.sub("", column)
    period = column.removeprefix(variable)
    if variable not in _VARIABLES:
        return None
    if period == _UNKNOWN_PERIOD:
        if variable == "precipitation":  # An amount means nothing without its period.
            return None
        period = ""
    name, units = _VARIABLES[variable]
    return f"{name}{period} [{units}]"
