"""DART's observation sequences in ASCII, such as ``obs_seq.out`` and ``obs_seq.final``.

A header names the types, the *copies* (values) and the QC fields. Each observation then has a block:

    OBS 1
    a line for each copy, and for each QC field
    three links to other observations
    obdef
    loc3d              or another kind of location
    longitude and latitude in radians, a vertical coordinate, and its type
    kind
    the type's number, or −n for the state's n-th element itself
    any lines that are particular to the type
    seconds and days
    the error's variance
"""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from forerun.arrays import Array
from forerun.errors import InputError
from forerun.formats.files.limits import MAXIMUM_ROWS
from forerun.formats.names import name_key
from forerun.formats.tables.assimilated import SystemReports
from forerun.formats.tables.cells import NoRowsError
from forerun.store.layout import EPOCH
from forerun.units import DAY

PERIODS = "period"
"""The units of a one-dimensional location, which runs from 0 to 1 round the model's domain."""

# Spaces stand round the first word, or in a binary file the length of its Fortran record.
_MARK = re.compile(rb"(\xef\xbb\xbf)?[\s\0]*obs_sequence[\s\0]")
_MARK_WITHIN = 80
_MISSING = -888888.0
_CALENDAR_START = np.datetime64("1601-01-01", "s")
# A file that ends before this many days, in 1701, is of a model without a calendar.
_FIRST_DATED_DAY = 36524
# Degrees are rounded to about a metre, so that radians of single precision put no pole beyond 90°.
_DECIMALS = 5
_IDENTITY = "IDENTITY"

_HEADER = re.compile(
    r"\s*obs_sequence\s+obs_(?:type|kind)_definitions\s+\d+(?P<types>.*?)"
    r"num_copies:\s*(?P<copies>\d+)\s+num_qc:\s*(?P<flags>\d+)\s+num_obs:\s*(?P<count>\d+)\s+"
    r"max_num_obs:\s*\d+[ \t]*\n(?P<names>.*?)^\s*first:",
    re.DOTALL | re.MULTILINE,
)
_BLOCK_START = re.compile(r"^[ \t]*OBS[ \t]+\d+[ \t]*$", re.MULTILINE)
_BLOCK = re.compile(
    r"(?P<values>.*?)obdef\s+(?P<location>\w+)(?P<place>.*?)kind\s+(?P<kind>-?\d+)(?P<rest>\s.*)", re.DOTALL
)
# By the kind of location, the names of its numbers.
_LOCATIONS = {
    "loc3d": ("lon", "lat", "vertical", "vertical_type"),
    "loc2s": ("lon", "lat"),
    "loc1d": ("x",),
    "loc3Dxyz": ("x", "y", "vertical"),
}
_SURFACE = -1
_HEIGHT = 3
_VERTICAL_TYPES = {
    -2: "undefined",
    _SURFACE: "surface",
    1: "level",
    2: "pressure",
    _HEIGHT: "height",
    4: "scale height",
}
# The first of these vertical types that a file has gives the column ``level``.
_LEVEL_HEADERS = {2: "level [Pa]", _HEIGHT: "level [m]", 1: "level", 4: "level"}

# A file states no units. These are DART's for the atmosphere, by the two parts of a type's name.
_SURFACE_TYPE = re.compile(r"(?:LAND_SFC|MARINE_SFC|METAR)_(.*)")
_UPPER_TYPE = re.compile(r"(?:RADIOSONDE|DROPSONDE|AIRCRAFT|ACARS|SAT|PROFILER|AIRS)_(.*)")
_AT_SURFACE = {
    "TEMPERATURE": ("t2m", "K"),
    "TEMPERATURE_2_METER": ("t2m", "K"),
    "DEWPOINT": ("d2m", "K"),
    "DEWPOINT_2_METER": ("d2m", "K"),
    "U_WIND_COMPONENT": ("u10", "m/s"),
    "U_10_METER_WIND": ("u10", "m/s"),
    "V_WIND_COMPONENT": ("v10", "m/s"),
    "V_10_METER_WIND": ("v10", "m/s"),
    "PRESSURE": ("sp", "Pa"),
    "SURFACE_PRESSURE": ("sp", "Pa"),
}
_ALOFT = {
    "TEMPERATURE": ("t", "K"),
    "U_WIND_COMPONENT": ("u", "m/s"),
    "V_WIND_COMPONENT": ("v", "m/s"),
    "SPECIFIC_HUMIDITY": ("q", "kg/kg"),
}


def holds_obs_seq(path: Path) -> bool:
    """Say whether a file begins as an observation sequence does."""
    with path.open("rb") as file:
        head = file.read(_MARK_WITHIN)
    return bool(_MARK.match(head))


class _Header(NamedTuple):
    """The types by number, the names of the copies and of the QC fields, and the count of observations."""

    types: dict[int, str]
    copies: list[str]
    flags: list[str]
    size: int


class _Observation(NamedTuple):
    """One block. ``values`` has the copies that are wanted, and then the QC fields."""

    values: list[float]
    location: str
    place: list[float]
    kind: int
    particulars: str
    seconds: int
    variance: float


def read_obs_seq(path: Path) -> SystemReports:
    """Return the observations in a file. An ensemble's single members are not read."""
    content = path.read_bytes()
    if b"\0" in content[:_MARK_WITHIN]:
        raise InputError(
            "it is a binary observation sequence of DART, and only ASCII is read: convert it with DART's "
            "obs_sequence_tool, with write_binary_obs_sequence = .false."
        )
    head, *blocks = _BLOCK_START.split(content.decode("utf-8-sig", "replace").replace("\r", ""))
    header = _header(head)
    if len(blocks) != header.size:
        raise InputError(
            f"its header announces {header.size} observations, and it holds {len(blocks)}: fetch or make it "
            "again"
        )
    if not blocks:
        raise NoRowsError("it is an observation sequence of DART without observations")
    if not header.copies:
        raise InputError(
            "it is an observation sequence of DART with places and no values: give the obs_seq.out that "
            "perfect_model_obs makes of it"
        )
    if len(blocks) > MAXIMUM_ROWS:
        raise InputError(f"it has over {MAXIMUM_ROWS:,} observations: keep only the times that you need")

    names = [*header.copies, *header.flags]
    wanted = [number for number, name in enumerate(names) if "ensemble member" not in name] or [0]
    observations = []
    for number, block in enumerate(blocks, 1):
        try:
            observations.append(_observation(block, len(names), wanted))
        except ValueError as error:
            raise InputError(f"observation {number} cannot be read: {error}") from None
    values = np.array([each.values for each in observations])
    values[values == _MISSING] = np.nan
    return _reports(header, observations, {names[n]: values[:, k] for k, n in enumerate(wanted)})


def _header(text: str) -> _Header:
    found = _HEADER.match(text)
    names = found["names"].splitlines() if found else []
    if found is None or len(names) != int(found["copies"]) + int(found["flags"]):
        raise InputError("it is an observation sequence of DART, but its header is damaged or cut short")
    types = {int(number): name for number, name in re.findall(r"(\d+)\s+([A-Za-z]\S*)", found["types"])}
    names = [" ".join(name.split()) for name in names]
    # Two fields may have one name.
    names = [f"{name} {n + 1}" if name in names[:n] else name for n, name in enumerate(names)]
    copies = int(found["copies"])
    return _Header(types, names[:copies], names[copies:], int(found["count"]))


def _words(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _number(word: str) -> float:
    """Return a number as Fortran writes it: also ``1.5D+03``, and ``1.5-100`` for a long exponent."""
    try:
        return float(word)
    except ValueError:
        return float(re.sub(r"[dD]|(?<=\d)(?=[+-]\d)", "e", word))


def _observation(block: str, fields: int, wanted: list[int]) -> _Observation:
    """Return a block's content, or raise a ``ValueError`` that says what is wrong with it."""
    found = _BLOCK.match(block)
    if found is None:
        raise ValueError("it lacks the lines obdef and kind")
    values = _words(found["values"])[:-3]  # The links follow them.
    if len(values) != fields:
        raise ValueError(f"it has {len(values)} copies and QC fields, and the header names {fields}")
    location = found["location"]
    if location not in _LOCATIONS:
        raise ValueError(f"its location is {location}, and only {', '.join(_LOCATIONS)} are read")
    place = [_number(word) for word in _words(found["place"])]
    if len(place) != len(_LOCATIONS[location]):
        raise ValueError(f"its location {location} has {len(place)} numbers")
    rest = _words(found["rest"])
    if len(rest) < 3:
        raise ValueError("it does not end in lines with its time and its error's variance")
    *particulars, seconds, days, variance = rest
    if "external_FO" in particulars:  # It has an ensemble's values of the observation.
        particulars = particulars[: particulars.index("external_FO")]
    return _Observation(
        values=[_number(values[number]) for number in wanted],
        location=location,
        place=place,
        kind=int(found["kind"]),
        particulars=" ".join(particulars),
        seconds=int(days) * DAY + int(seconds),
        variance=_number(variance),
    )


def _reports(header: _Header, observations: list[_Observation], fields: dict[str, Array]) -> SystemReports:
    """Return the table of some observations, given their copies and QC fields by name."""
    notes = []
    # DART's filter also takes the first copy with this word, and the first QC field that is not its own.
    observed = next((name for name in header.copies if "observation" in name.lower()), None)
    if observed not in fields:
        observed = next(iter(fields))
        notes.append(f"no copy is called an observation, and '{observed}' is taken for it")
    incoming = [name for name in header.flags if name != "DART quality control"]

    kinds = np.array([each.kind for each in observations])
    undefined = sorted(set(kinds[kinds >= 0].tolist()) - set(header.types))
    if undefined:
        raise InputError(f"it has observations of the type {undefined[0]}, which its header does not name")
    variables = np.array([header.types.get(kind, _IDENTITY) for kind in kinds.tolist()], object)

    seconds = np.array([each.seconds for each in observations])
    is_dated = seconds.max() >= _FIRST_DATED_DAY * DAY
    if not is_dated:
        notes.append(f"its times have no calendar, and count from {EPOCH.astype('datetime64[D]')}")
    variances = np.array([each.variance for each in observations])
    columns: dict[str, Any] = {
        "time": (_CALENDAR_START if is_dated else EPOCH) + seconds.astype("timedelta64[s]"),
        "station": "",
        "variable": variables,
        "value": fields.pop(observed),
        "error": np.sqrt(np.where(variances > 0, variances, np.nan)),
        **({"qc": fields.pop(incoming[0])} if incoming else {}),
    }
    placing, vertical = _places(observations, notes)
    rows = pd.DataFrame(columns | placing)

    further = pd.DataFrame(fields | vertical, rows.index)
    if (kinds < 0).any():
        further["element"] = -kinds - 1 if (kinds < 0).all() else np.where(kinds < 0, -kinds - 1, np.nan)
    if any(each.particulars for each in observations):
        further["metadata"] = [each.particulars for each in observations]
    return _with_meanings(rows, further, notes)


def _places(observations: list[_Observation], notes: list[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the columns that place the observations, and those of their own vertical coordinates."""
    location = observations[0].location
    if any(each.location != location for each in observations):
        raise InputError("its observations have several kinds of location, which no model of DART's has")
    numbers = dict(zip(_LOCATIONS[location], np.array([each.place for each in observations]).T, strict=True))
    if location == "loc1d":
        return {f"x [{PERIODS}]": numbers["x"]}, {}
    if location == "loc3Dxyz":
        return {"x [m]": numbers["x"], "y [m]": numbers["y"], "level [m]": numbers["vertical"]}, {}
    placing = {name: np.degrees(numbers[name]).round(_DECIMALS) for name in ("lat", "lon")}
    if location == "loc2s":
        return placing, {}

    vertical = np.where(numbers["vertical"] == _MISSING, np.nan, numbers["vertical"])
    types = numbers["vertical_type"].astype(int)
    if (types == _SURFACE).any():
        placing["elevation"] = np.where(types == _SURFACE, vertical, np.nan)
    on_levels = [each for each in _LEVEL_HEADERS if (types == each).any()]
    if on_levels:
        placing[_LEVEL_HEADERS[on_levels[0]]] = np.where(types == on_levels[0], vertical, np.nan)
    if len(on_levels) > 1:
        count = np.isin(types, on_levels[1:]).sum()
        notes.append(f"the level is the {_VERTICAL_TYPES[on_levels[0]]}, which {count} reports aloft lack")
    own = {"vertical": vertical, "vertical_type": [_VERTICAL_TYPES.get(each, str(each)) for each in types]}
    for each in on_levels:
        own[_VERTICAL_TYPES[each].replace("level", "model level")] = np.where(types == each, vertical, np.nan)
    return placing, own


def _with_meanings(rows: pd.DataFrame, further: pd.DataFrame, notes: list[str]) -> SystemReports:
    """Return the reports with the units and the usual names of the types that are known."""
    at_surface = {}
    aloft = {}
    units = {}
    on_levels = set(rows["variable"][further.get("vertical_type", pd.Series("", rows.index)) != "surface"])
    for name in rows["variable"].unique():
        surface = _SURFACE_TYPE.fullmatch(name)
        upper = _UPPER_TYPE.fullmatch(name)
        if surface and surface[1] in _AT_SURFACE:
            at_surface[name], units[name] = _AT_SURFACE[surface[1]]
        elif upper and upper[1] in _ALOFT:
            aloft[name], units[name] = _ALOFT[upper[1]]
        elif name in (_IDENTITY, "RAW_STATE_VARIABLE") and f"x [{PERIODS}]" in rows:
            at_surface[name] = "value"  # which stands for a model's only variable
        elif name in on_levels and "vertical_type" in further:
            aloft[name] = name_key(name)
    rows["units"] = rows["variable"].map(lambda name: units.get(name, ""))
    return SystemReports(rows, further, at_surface, aloft, notes)
