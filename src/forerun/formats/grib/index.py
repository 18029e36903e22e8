"""Index the fields of a file of GRIB 1 or 2, in memory. Values are decoded when they are used.

ecCodes is called directly because cfgrib needs each file to be one full cube, and an ensemble's seldom is:
the control is of another type than the members, and variables have different steps.
"""

import re
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from forerun.errors import InputError
from forerun.formats.files import limits
from forerun.formats.files.addresses import Source
from forerun.formats.files.compressed import unpacked
from forerun.formats.grib import codes
from forerun.formats.grib.messages import (
    SURFACES,
    Ranges,
    eccodes,
    integer_of,
    key_of,
    messages,
    read_field,
    surface_value,
    surfaces_of,
)
from forerun.formats.grib.positions import GribPlaces, places_of
from forerun.formats.gridded.periods import STEP_TYPES, LeadPeriod
from forerun.formats.gridded.pieces import FieldLabels, Piece
from forerun.formats.gridded.winds import GridDirection
from forerun.progress import Progress, note

# A field that is derived from an ensemble shows in one of three ways. It has such a type in ECMWF's archive:
# a mean or a spread (also of a cluster, or over time), a probability, or an index of extremes.
_DERIVED_TYPES = ("em", "es", "ep", "cm", "cs", "efi", "sot", "taem", "taes", "pb", "pd")
# Or it comes from such a process,
_DERIVED_PROCESSES = (codes.PROBABILITY_FORECAST, codes.FORECAST_ERROR, codes.ANALYSIS_ERROR)
# or its product definition template has such a key, as 4.2, 4.5 and 4.6 do.
_DERIVED_KEYS = ("derivedForecast", "percentileValue", "probabilityType", "quantileValue")

# A parameter's numbers: three in GRIB 2, or one in GRIB 1.
_CODE_KEYS = ("discipline", "parameterCategory", "parameterNumber", "indicatorOfParameter")
# Times are held in nanoseconds, which reach from 1678 to 2262. A date beyond these is taken as damage.
_EARLIEST = np.datetime64("1700")
_LATEST = np.datetime64("2250")
# In a parameter's name, such as "10 metre u wind component".
_WIND_COMPONENT = re.compile(r"\b(?P<before>[uv])[ -](wind )?component|component.*\b(?P<after>[uv])\b")
_HOUR = np.timedelta64(1, "h")


class GribField(NamedTuple):
    """One field as a piece, with what is needed to tell it from the others.

    Attributes:
        piece: With one start, one lead and one member.
        edition: ``1`` or ``2``.
        member_type: Its number in code table 4.6, if it states one.
        layer: Its level or layer exactly, as a part of a name: ``0p07to0p28`` for 0.07 to 0.28 m.
    """

    piece: Piece
    edition: str
    member_type: int | None
    layer: str

    @property
    def lead(self) -> np.timedelta64:
        lead: np.timedelta64 = self.piece.labels.leads[0]
        return lead


class _ParameterNames(NamedTuple):
    """What a parameter's variable is called, and the attributes that describe it."""

    name: str
    attrs: dict[str, str]


def grib_fields(path: Source, known_grids: dict[str, GribPlaces]) -> list[GribField]:
    """Return the fields of a file that are an ensemble's members.

    Args:
        path: The file, which may be compressed.
        known_grids: The places of the grids that were met, by a digest of their definition. New ones are
            added, so that many files share them.
    """
    library = eccodes()
    indexer = _FileIndexer(unpacked(path), str(path), known_grids)
    fields = []
    derived = 0
    progress = Progress(f"Indexing {path.name}", indexer.content.stat().st_size)
    with indexer.content.open("rb") as file:
        try:
            for ranges, message in messages(file):
                if _is_derived(message):
                    derived += 1
                else:
                    fields.append(indexer.field_of(message, ranges))
                progress.advance(ranges[-1].length)
        except InputError:
            raise
        except (library.CodesInternalError, ValueError, OverflowError) as error:
            raise InputError(
                f"message {len(fields) + derived + 1} is damaged or cut short ({error}): fetch the file again"
            ) from None
    if derived:
        note(
            f"{path}: left out {derived} fields that are an ensemble's mean, spread, percentile or "
            "probability."
        )
    return fields


def _is_derived(message: int) -> bool:
    """Say whether a field is a statistic of an ensemble, such as its mean, and so is no member."""
    if key_of(message, "dataType") in _DERIVED_TYPES:
        return True
    if _code_of(message, "typeOfGeneratingProcess") in _DERIVED_PROCESSES:
        return True
    library = eccodes()
    return any(library.codes_is_defined(message, key) for key in _DERIVED_KEYS)


def _code_of(message: int, key: str) -> int | None:
    """Return a key's number in its code table, or None if the message has none."""
    text = key_of(message, key)
    return int(text) if text.isdecimal() else None


@dataclass(frozen=True)
class _FileIndexer:
    """Describes the fields of one file, and remembers what is slow to find out.

    Attributes:
        content: The file, unpacked.
        source: What messages call it.
        known_grids: By a digest of their definition.
        known_names: By a parameter's numbers, level and type of step. Each costs ecCodes a search of tables.
    """

    content: Path
    source: str
    known_grids: dict[str, GribPlaces]
    known_names: dict[tuple[str, ...], _ParameterNames] = field(default_factory=dict)

    def field_of(self, message: int, ranges: Ranges) -> GribField:
        """Return a message's field, labelled by its keys. Its values are not decoded."""
        start = _time_of(message, "data")
        valid = _time_of(message, "validity")
        if not _EARLIEST < start <= valid < _LATEST:
            raise ValueError(f"it runs from {start} to {valid}")
        lead_hours = float((valid - start) / _HOUR)

        edition = key_of(message, "edition")
        if edition == "2":  # GRIB 2 states its count of values separately from the size of its grid.
            limits.PLACES.check({"values": integer_of(message, "numberOfValues")})
        places = self._places(message)

        kinds = {f"GRIB_{key}": key_of(message, key) for key in ("typeOfLevel", "level", "stepType")}
        names = self._names(message, kinds)
        attrs = names.attrs | kinds
        if edition == "2":
            attrs[SURFACES] = codes.format_surfaces(surfaces_of(message))
        if "x" in places.sizes:  # The grid is projected or rotated.
            attrs |= _wind_mark(message, attrs.get("long_name", ""))

        periods = {}
        if "cell_methods" in attrs:
            periods[lead_hours] = LeadPeriod(begin=_begin_hours(message), end=lead_hours)
        if lead_hours == 0:
            # GRIB 1 calls an accumulation over no time an instant, which must not make it another variable.
            kinds["GRIB_stepType"] = ""
        kinds["constituent"] = key_of(message, "constituentType")

        member = int(key_of(message, "perturbationNumber") or key_of(message, "number") or 0)
        labels = FieldLabels(
            starts=np.array([start], "datetime64[ns]"),
            leads=np.array([valid - start], "timedelta64[ns]"),
            members=np.array([member]),
        )
        piece = Piece(
            source=self.source,
            name=names.name,
            attrs=attrs,
            labels=labels,
            read=partial(read_field, self.content, self.source, ranges, tuple(places.sizes.values())),
            space=places.coordinates,
            dims=places.sizes,
            dtype=np.dtype(np.float32),
            kinds=kinds,
            periods=periods,
        )
        member_type = _code_of(message, "typeOfEnsembleForecast")
        return GribField(piece, edition, member_type, _layer(message))

    def _places(self, message: int) -> GribPlaces:
        digest = key_of(message, "md5GridSection")
        if digest not in self.known_grids:
            self.known_grids[digest] = places_of(message)
        return self.known_grids[digest]

    def _names(self, message: int, kinds: dict[str, str]) -> _ParameterNames:
        numbers = [key_of(message, key) for key in _CODE_KEYS]
        parameter = (key_of(message, "paramId"), *numbers, *kinds.values())
        if parameter not in self.known_names:
            self.known_names[parameter] = _parameter_names(message, numbers)
        return self.known_names[parameter]


def _time_of(message: int, prefix: str) -> np.datetime64:
    """Return a field's start, for the prefix ``data``, or its valid time, for ``validity``."""
    date = key_of(message, f"{prefix}Date")
    hour_and_minute = int(key_of(message, f"{prefix}Time"))
    return np.datetime64(datetime.strptime(f"{date}{hour_and_minute:04}", "%Y%m%d%H%M"), "s")


def _begin_hours(message: int) -> float:
    """Return the hours from the start to the beginning of a field's period, which may have minutes."""
    library = eccodes()
    library.codes_set(message, "stepUnits", "m")
    return float(library.codes_get_long(message, "startStep") / 60)


def _parameter_names(message: int, numbers: list[str]) -> _ParameterNames:
    """Return cfgrib's name for a parameter, or else one of its ``numbers``, such as ``parameter_0_1_8``."""
    wmo_name, wmo_units = _wmo_description(message)
    grib2_numbers = numbers[:3]
    statistic = STEP_TYPES.get(key_of(message, "stepType"))
    attrs = {
        "long_name": key_of(message, "name") or wmo_name,
        "standard_name": key_of(message, "cfName"),
        "units": key_of(message, "units") or wmo_units,
        "GRIB_paramId": key_of(message, "paramId"),
        "GRIB_shortName": key_of(message, "shortName"),
        "GRIB_parameter": ".".join(grib2_numbers) if all(grib2_numbers) else "",
        "cell_methods": f"lead: {statistic}" if statistic else "",
    }
    by_numbers = "_".join(["parameter", *(number for number in numbers if number)])
    name = key_of(message, "cfVarName") or key_of(message, "shortName") or by_numbers
    return _ParameterNames(name, {key: text for key, text in attrs.items() if text})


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


def _wind_mark(message: int, long_name: str) -> dict[str, str]:
    """Return the attribute ``ALONG_GRID`` for a wind's component along a grid's axis, or else nothing."""
    component = _WIND_COMPONENT.search(long_name.lower())
    if not component or not integer_of(message, "resolutionAndComponentFlags") & codes.WINDS_ALONG_GRID:
        return {}
    if (component["before"] or component["after"]) == "u":
        return GridDirection("x", falling=key_of(message, "iScansNegatively") == "1").to_attributes()
    return GridDirection("y", falling=key_of(message, "jScansPositively") == "0").to_attributes()


def _layer(message: int) -> str:
    """Return a field's surfaces exactly, where ecCodes' ``level`` is rounded and names only one."""
    values = [surface_value(message, which) for which in ("First", "Second")]
    words = [f"{value:g}".replace(".", "p") for value in values if value is not None]
    if words:
        return "to".join(words)
    top = key_of(message, "topLevel")
    bottom = key_of(message, "bottomLevel")
    return top if top == bottom else f"{top}to{bottom}"
