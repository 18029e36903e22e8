"""The start of a forecast whose file has it in an attribute, and not in a coordinate."""

import re
from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from forerun.formats.gridded.time_units import parse_timestamp
from forerun.formats.names import name_key

START_ATTRIBUTES = (
    "forecastreferencetime",
    "referencedate",  # wgrib2
    "referencetime",  # wgrib2, in seconds since 1970
    "simulationstartdate",  # WRF
    "modelinitializationtime",  # NOAA's National Water Model
    "initialtime",  # NCL
    "inittime",  # MET
    "coordinatemodelrundate",  # THREDDS
    "configstarttime",  # MPAS
    *("initializationtime", "initialisationtime", "initdate", "initialdate", "reftime", "analysistime"),
    *("analysisdate", "forecaststarttime", "forecaststartdate", "forecastinittime", "modelruntime"),
)
"""The attributes that hold a start, as ``name_key`` gives them, the surest first."""

# These may as well tell when the data begin, or when the file was made. They are named, and not used.
_DOUBTFUL_ATTRIBUTES = (
    *("startdate", "starttime", "start", "init", "basetime", "basedate", "runtime", "rundate", "run"),
    *("cycle", "cycletime", "issuetime", "timeorigin"),
)
# wgrib2's reference_time_type for a file with several starts, of which it gives the earliest.
_SEVERAL_STARTS = (0, 2)
_NCL_DATE = re.compile(r"(?P<month>\d\d)/(?P<day>\d\d)/(?P<year>\d{4}) \((?P<clock>\d\d:\d\d)\)")
# Seconds since 1970 from 1973 to 2033. Larger numbers of ten digits are dates, such as 2024070100.
_UNIX_SECONDS = (1e8, 1.97e9)


class StatedStart(NamedTuple):
    """An attribute that may hold a start. Its ``time`` is None if it is none, or may be something else."""

    attribute: str
    text: str
    time: np.datetime64 | None


def stated_starts(dataset: xr.Dataset) -> list[StatedStart]:
    """Return what the attributes of a dataset and of its variables say of its start, the surest first."""
    ranks = {key: rank for rank, key in enumerate((*START_ATTRIBUTES, *_DOUBTFUL_ATTRIBUTES))}
    found: list[StatedStart] = []
    for attrs in (dataset.attrs, *(variable.attrs for variable in dataset.variables.values())):
        found += _starts_in(attrs, ranks)
    return sorted(dict.fromkeys(found), key=lambda each: ranks.get(name_key(each.attribute), 0))


def _starts_in(attrs: Mapping[Hashable, Any], ranks: Mapping[str, int]) -> Iterator[StatedStart]:
    has_one_start = str(attrs.get("reference_time_type")) not in map(str, _SEVERAL_STARTS)
    for attribute, value in attrs.items():
        key = name_key(attribute)
        if key not in ranks:
            continue
        is_sure = key in START_ATTRIBUTES and (has_one_start or not key.startswith("reference"))
        time = _as_time(value, is_unix=key == "referencetime") if is_sure else None
        yield StatedStart(str(attribute), str(value), time)


def _as_time(value: Any, *, is_unix: bool) -> np.datetime64 | None:
    """Return the time in a text or a number, or None. With ``is_unix``, a number counts seconds."""
    text = str(value)
    if isinstance(value, int | float | np.number) and np.isfinite(value):
        text = str(int(value))
        is_seconds = _UNIX_SECONDS[0] <= int(value) <= _UNIX_SECONDS[1]
        if is_seconds or (is_unix and int(value) % 60 == 0 and len(text) == 10):
            return np.datetime64(int(value), "s")
    ncl = _NCL_DATE.fullmatch(text)
    if ncl:
        text = "{year}-{month}-{day} {clock}".format(**ncl.groupdict())
    if len(text) < len("20240701"):
        return None
    try:
        return parse_timestamp(text).in_utc()
    except ValueError:
        return None


def as_dates(texts: xr.Variable) -> xr.Variable | None:
    """Return texts such as ``2024-07-01_06:00:00`` as dates, or None if one of them is no date."""
    try:
        times = [parse_timestamp(text).in_utc() for text in texts.to_numpy().astype(str).ravel()]
    except ValueError:
        return None
    return xr.Variable(texts.dims, np.array(times, "datetime64[ns]").reshape(texts.shape))
