"""The messages of a BUFR file, decoded by ecCodes into the elements of each subset.

A subset is one report. A ``message`` here is ecCodes' handle of one, which is an integer.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from forerun.formats.grib.messages import eccodes, integer_of, key_of

# Table A: surface data, of the land and of the sea.
_SURFACE_CATEGORIES = (0, 1)
# The classes of Table B that hold weather: pressure, wind, temperature, water, radiation, and the sea.
_WEATHER_CLASSES = ("010", "011", "012", "013", "014", "022")
# A station's own height could change a number too.
_STATION_HEIGHTS = ("007001", "007030")

# By code table 0 31 021, which says what an associated field is: its values that mean suspect or bad.
_SUSPECT_IN_FIELD = {1: (1,), 2: (1, 2, 3), 5: (1, 3, 4), 6: (3, 4), 8: (1,), 9: (1,), 21: ()}
_FIELD_IS_CONFIDENCE = 7
# Only a confidence of 0% is heeded, since ECMWF gives true Antarctic temperatures as little as 10%. Others
# below this percentage are named.
_LOW_CONFIDENCE = 50
# Code tables 0 33 002 and 0 33 003, whose values come after the report. 3 means "not given" in the first.
_SUSPECT_IN_TABLE = {"033002": (1,), "033003": (1, 2, 3)}
# Code table 0 33 020, whose value comes before the one that it judges: inconsistent, doubtful and wrong.
_QUALITY_OF_NEXT = "qualityControlIndicationOfFollowingValue"
_SUSPECT_NEXT = (1, 2, 3)


class _DataKey(NamedTuple):
    """A key of a message's data.

    Attributes:
        text: Such as ``#2#windSpeed``.
        before: The key before it.
        attributes: The keys of the quality information that is attached to it.
    """

    text: str
    before: str
    attributes: list[str]


class BufrElement(NamedTuple):
    """One value of a report.

    Attributes:
        name: ecCodes' name for its descriptor, such as ``airTemperature``.
        value: A number or a text, or None if it is missing.
        units: As ecCodes spells them.
        is_suspect: Whether its quality information says that it is suspect or bad.
        repeats_name: Whether the element directly before it has the same name.
    """

    name: str
    value: Any
    units: str = ""
    is_suspect: bool = False
    repeats_name: bool = False


class BufrSubset(NamedTuple):
    """One report, and what its message's header says of it.

    Attributes:
        elements: Those that were asked for, in the report's order.
        version: 0 for an original, and more for each correction.
        identifier: The station's name in ECMWF's local section, if there is one.
    """

    elements: list[BufrElement]
    version: int
    identifier: str


@dataclass
class BufrDecoder:
    """Decodes some elements of the surface reports in a file, and keeps account of what it passes over.

    Attributes:
        coordinates: The names of the elements that say where, when and how the following ones were measured.
        measured: The names of those whose quality is wanted too.
        other_messages: How many were no surface reports.
        other_elements: The names of further elements that hold weather.
        other_quality: The kinds of quality information that were not understood.
    """

    coordinates: Collection[str]
    measured: Collection[str]
    other_messages: int = 0
    other_elements: set[str] = field(default_factory=set)
    other_quality: set[str] = field(default_factory=set)
    _no_weather: set[str] = field(default_factory=set)

    def subsets(self, path: Path) -> Iterator[BufrSubset]:
        """Yield the surface reports of an unpacked file."""
        library = eccodes()
        with path.open("rb") as file:
            while (message := library.codes_bufr_new_from_file(file)) is not None:
                try:
                    if integer_of(message, "dataCategory") in _SURFACE_CATEGORIES:
                        yield from self._subsets_of(message)
                    else:
                        self.other_messages += 1
                finally:
                    library.codes_release(message)

    def _subsets_of(self, message: int) -> list[BufrSubset]:
        version = integer_of(message, "updateSequenceNumber")
        count = integer_of(message, "numberOfSubsets")
        identifier = key_of(message, "ident").strip() if count == 1 else ""
        # In a compressed message each key has a value for every subset. Otherwise they come one by one.
        is_compressed = bool(integer_of(message, "compressedData"))
        eccodes().codes_set(message, "unpack", 1)
        subsets: list[list[BufrElement]] = [[] for _ in range(count)] if is_compressed else []
        other_names = set()
        for key in _data_keys(message):
            name = _name_of(key.text)
            if name == "subsetNumber" and not is_compressed:
                subsets.append([])
            elif name in self.coordinates or name in self.measured:
                receiving = subsets if is_compressed else subsets[-1:]
                elements = self._elements(message, key, len(receiving))
                for subset, element in zip(receiving, elements, strict=True):
                    subset.append(element)
            else:
                other_names.add(name)
        self._record_others(message, other_names)
        return [BufrSubset(elements, version, identifier) for elements in subsets]

    def _elements(self, message: int, key: _DataKey, count: int) -> list[BufrElement]:
        """Return the element that a key has in each of ``count`` subsets."""
        name = _name_of(key.text)
        values = _values(message, key.text, count)
        if all(value is None for value in values):
            return [BufrElement(name, None)] * count
        units = eccodes().codes_get_string(message, f"{key.text}->units")
        verdicts = []
        if name in self.measured:
            verdicts = [self._verdicts(message, attribute, count) for attribute in key.attributes]
        if _name_of(key.before) == _QUALITY_OF_NEXT:
            verdicts.append([flag in _SUSPECT_NEXT for flag in _values(message, key.before, count)])
        repeats_name = _name_of(key.before) == name
        return [
            BufrElement(name, value, units, any(each[subset] for each in verdicts), repeats_name)
            for subset, value in enumerate(values)
        ]

    def _verdicts(self, message: int, attribute: str, count: int) -> list[bool]:
        """Say for each subset whether one attribute of an element marks it as suspect."""
        _, _, name = attribute.rpartition("->")
        if name == "associatedFieldSignificance":
            return [False] * count
        flags = _values(message, attribute, count)
        suspect_flags: Collection[int] | None
        if name == "associatedField":
            (significance, *_) = _values(message, f"{attribute}->associatedFieldSignificance", count)
            is_confidence = significance == _FIELD_IS_CONFIDENCE
            suspect_flags = _SUSPECT_IN_FIELD.get(significance)
            name = f"associated fields of the kind {significance}" if significance else "associated fields"
        else:
            is_confidence = name == "percentConfidence"
            suspect_flags = _SUSPECT_IN_TABLE.get(key_of(message, f"{attribute}->code"))
        if is_confidence:
            suspect_flags = (0,)
            if any(flag in range(1, _LOW_CONFIDENCE) for flag in flags):
                self.other_quality.add(f"confidences of 1 to {_LOW_CONFIDENCE - 1}%")
        if suspect_flags is None and any(flags):
            self.other_quality.add(name)
        return [flag in (suspect_flags or ()) for flag in flags]

    def _record_others(self, message: int, names: set[str]) -> None:
        """Add to ``other_elements`` those of some names that hold weather, and have a value in a message."""
        for name in names - self.other_elements - self._no_weather:
            is_weather = key_of(message, f"#1#{name}->code").startswith(_WEATHER_CLASSES + _STATION_HEIGHTS)
            if not is_weather or "TABLE" in key_of(message, f"#1#{name}->units"):
                self._no_weather.add(name)
            elif any(value is not None for value in _values(message, name, 1)):
                self.other_elements.add(name)


def _name_of(key: str) -> str:
    """Return ``windSpeed`` for ``#2#windSpeed``."""
    return key.rpartition("#")[2]


def _data_keys(message: int) -> list[_DataKey]:
    """Return the keys of an unpacked message's data, in their order."""
    library = eccodes()
    keys: list[_DataKey] = []
    iterator = library.codes_bufr_keys_iterator_new(message)
    try:
        while library.codes_bufr_keys_iterator_next(iterator):
            key = library.codes_bufr_keys_iterator_get_name(iterator)
            if "->" in key:
                keys[-1].attributes.append(key)
            elif key.startswith("#") or key == "subsetNumber":
                keys.append(_DataKey(key, before=keys[-1].text if keys else "", attributes=[]))
    finally:
        library.codes_bufr_keys_iterator_delete(iterator)
    return keys


def _values(message: int, key: str, count: int) -> list[Any]:
    """Return a key's values, None where missing. One that all ``count`` subsets share is repeated."""
    library = eccodes()
    missing = (library.CODES_MISSING_LONG, library.CODES_MISSING_DOUBLE)
    found = library.codes_get_array(message, key)
    if isinstance(found, list):
        values = [text.strip() or None for text in found]
    else:
        values = [None if number in missing else number for number in found.tolist()]
    return values * count if len(values) == 1 else values
