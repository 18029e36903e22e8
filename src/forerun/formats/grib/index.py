"""Index the fields of a file of GRIB 1 or 2, in memory. Values are decoded when they are used.

ecCodes is called directly because cfgrib needs each file to be one full cube, and an ensemble's seldom is:
the control is of another type than the members, and variables have different steps.
"""

from dataclasses import dataclass, field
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
from forerun.formats.grib.parameters import CODE_KEYS, ParameterNames, parameter_names, vector_mark
from forerun.formats.grib.positions import GribPlaces, places_of
from forerun.formats.grib.time_ranges import INSTANT, TimeRange, time_range_of
from forerun.formats.gridded.periods import STEP_TYPES, LeadPeriod
from forerun.formats.gridded.pieces import FieldLabels, Piece
from forerun.progress import Progress, note

# A field that is derived from an ensemble shows in one of three ways. It has such a type in ECMWF's archive:
# a mean or spread (also of a cluster, or over time), a probability, or an index of extremes.
_DERIVED_TYPES = ("em", "es", "ep", "cm", "cs", "efi", "sot", "taem", "taes", "pb", "pd")
# Or it comes from such a process,
_DERIVED_PROCESSES = (codes.PROBABILITY_FORECAST, codes.FORECAST_ERROR, codes.ANALYSIS_ERROR)
# or its product definition template has such a key, as 4.2, 4.5 and 4.6 do.
_DERIVED_KEYS = ("derivedForecast", "percentileValue", "probabilityType", "quantileValue")

# Code table 1.2: a reference time that is the verifying time of a forecast.
_VERIFYING_TIME = "2"


class GribField(NamedTuple):
    """One field as a piece, with what is needed to tell it from the others.

    Attributes:
        piece: With one start, one lead and one member.
        edition: ``1`` or ``2``.
        member_type: Its number in code table 4.6, if it states one.
        layer: Its level or layer exactly, as a part of a name: ``0p07to0p28`` for 0.07 to 0.28 m.
        remarks: What its message says that could change a number, each as the rest of a sentence about it.
    """

    piece: Piece
    edition: str
    member_type: int | None
    layer: str
    remarks: tuple[str, ...] = ()

    @property
    def lead(self) -> np.timedelta64:
        lead: np.timedelta64 = self.piece.labels.leads[0]
        return lead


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
    known_names: dict[tuple[str, ...], ParameterNames] = field(default_factory=dict)

    def field_of(self, message: int, ranges: Ranges) -> GribField:
        """Return a message's field, labelled by its keys. Its values are not decoded."""
        edition = key_of(message, "edition")
        if edition == "2":  # GRIB 2 states its count of values separately from the size of its grid.
            limits.PLACES.check({"values": integer_of(message, "numberOfValues")})
        places = self._places(message)

        kinds = {f"GRIB_{key}": key_of(message, key) for key in ("typeOfLevel", "level", "stepType")}
        names = self._names(message, kinds)
        times = time_range_of(message, names.attrs.get("long_name", ""), names.attrs.get("units", ""))
        kinds["GRIB_stepType"] = times.step_type
        attrs = names.attrs | kinds
        if edition == "2":
            attrs[SURFACES] = codes.format_surfaces(surfaces_of(message))
        if "x" in places.sizes:  # The grid is projected or rotated.
            attrs |= vector_mark(message, names)

        periods = {}
        if times.step_type in STEP_TYPES:
            attrs["cell_methods"] = f"lead: {STEP_TYPES[times.step_type]}"
            periods[times.lead_hours] = LeadPeriod(begin=times.begin_hours, end=times.lead_hours)
        if times.lead_hours == 0:
            # GRIB 1 calls an accumulation over no time an instant, which must not make it another variable.
            kinds["GRIB_stepType"] = ""
        kinds["constituent"] = key_of(message, "constituentType")

        member = int(key_of(message, "perturbationNumber") or key_of(message, "number") or 0)
        labels = FieldLabels(
            starts=np.array([times.start], "datetime64[ns]"),
            leads=np.array([times.valid - times.start], "timedelta64[ns]"),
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
        return GribField(piece, edition, member_type, _layer(message), _remarks(message, times))

    def _places(self, message: int) -> GribPlaces:
        digest = key_of(message, "md5GridSection")
        if digest not in self.known_grids:
            self.known_grids[digest] = places_of(message)
        return self.known_grids[digest]

    def _names(self, message: int, kinds: dict[str, str]) -> ParameterNames:
        numbers = [key_of(message, key) for key in CODE_KEYS]
        parameter = (key_of(message, "paramId"), *numbers, *kinds.values())
        if parameter not in self.known_names:
            self.known_names[parameter] = parameter_names(message, numbers)
        return self.known_names[parameter]


def _remarks(message: int, times: TimeRange) -> tuple[str, ...]:
    """Return what a user should know of how a field was read."""
    remarks = []
    if times.is_assumed:
        remarks.append(f"its period has no stated statistic, and is taken as a {STEP_TYPES[times.step_type]}")
    if times.step_type not in (INSTANT, *STEP_TYPES):
        remarks.append("it is no plain sum, mean or extreme of one period, and so not what stations report")
    if key_of(message, "significanceOfReferenceTime") == _VERIFYING_TIME and times.lead_hours:
        remarks.append("its reference time is marked as the verifying time, and is taken as the start")
    if key_of(message, "spatialProcessing"):
        remarks.append("it is a statistic over an area (template 4.15), and is taken as the value at a point")
    return tuple(remarks)


def _layer(message: int) -> str:
    """Return a field's surfaces exactly, where ecCodes' ``level`` is rounded and names only one."""
    values = [surface_value(message, which) for which in ("First", "Second")]
    words = [f"{value:g}".replace(".", "p") for value in values if value is not None]
    if words:
        return "to".join(words)
    top = key_of(message, "topLevel")
    bottom = key_of(message, "bottomLevel")
    return top if top == bottom else f"{top}to{bottom}"
