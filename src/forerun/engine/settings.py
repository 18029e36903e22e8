"""What all settings share: strict types, units, and errors that say what would work."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    SerializerFunctionWrapHandler,
    Strict,
    WithJsonSchema,
    model_serializer,
    model_validator,
)
from pydantic_core import PydanticCustomError

from forerun.errors import InputError, suggest
from forerun.units import Length, format_duration, parse_duration, parse_length
from forerun.units.physical import split_amount

NAME = r"[A-Za-z0-9][A-Za-z0-9_.-]{0,99}"
Kind = TypeVar("Kind", bound="Settings")


class StrictKeys(BaseModel):
    """Keys of a study file, each of one type. Unlike in ``Settings``, one of them may be named ``files``."""

    model_config = ConfigDict(
        defer_build=True,
        extra="forbid",
        frozen=True,
        strict=True,
        allow_inf_nan=False,
    )

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, Mapping) else ():
            if key not in cls.model_fields:
                advice = suggest(str(key), cls.model_fields)
                raise PydanticCustomError("key", "unknown key. {advice}", {"key": key, "advice": advice})
        return data


class Settings(StrictKeys):
    """A section of a study file. Attribute docstrings become the schema and the reference page."""

    def _sections(self) -> Iterator["Settings"]:
        for _, value in self:
            values = value.values() if isinstance(value, dict) else value if type(value) is list else [value]
            yield from (each for each in values if isinstance(each, Settings))

    def within(self, kind: type[Kind]) -> Iterator[Kind]:
        """Yield the sections of a kind, at any depth."""
        for section in self._sections():
            yield from [section] if isinstance(section, kind) else ()
            yield from section.within(kind)

    def needs(self) -> set[str]:
        """Return the steps whose estimates these settings, or any within them, call for."""
        return {step for section in self._sections() for step in section.needs()}

    def files(self) -> list[str]:
        """Return the files that these settings, or any within them, read or run without importing them."""
        return [file for section in self._sections() for file in section.files()]


def omitted_at_default(*keys: str) -> Any:
    """Return a serializer, for a class's body, that leaves out some keys while they have their defaults.

    It is for keys that are newer than a release, so that the release's stores keep their settings.
    """

    def dump_without(self: BaseModel, dump: SerializerFunctionWrapHandler) -> Any:
        fields = type(self).model_fields
        unset = [key for key in keys if getattr(self, key) == fields[key].default]
        return {key: value for key, value in dump(self).items() if key not in unset}

    return model_serializer(mode="wrap")(dump_without)


FROM_A_LIST = Strict(False)
"""Marks a tuple among a step's settings. A job gets those as JSON, in which it is a list."""


def fault(key: str, message: str) -> PydanticCustomError:
    """Return an error about a key, which may be dotted, for a section's validator or a stage's check."""
    return PydanticCustomError("key", "{message}", {"key": key, "message": message})


@contextmanager
def blame(key: str) -> Iterator[None]:
    """Turn a method's error into a fault of a key."""
    try:
        yield
    except InputError as error:
        raise fault(key, str(error)) from None


def require_multiples(key: str, durations: Iterable[int], unit: int, what: str) -> None:
    """Raise a fault for a duration that is no whole number of ``unit``."""
    for duration in durations:
        if duration % unit:
            found = format_duration(duration)
            wanted = format_duration(unit)
            raise fault(key, f"{found} must be a multiple of {what} ({wanted})")


class Seconds(int):
    """A duration that has been read. A bare number in a study file is not one: it lacks its unit."""


def _duration(value: object) -> int:
    return value if isinstance(value, Seconds) else Seconds(parse_duration(value))


def _positive(value: int) -> int:
    if value <= 0:
        raise InputError("must be longer than zero, such as 6h")
    return value


def _length(value: object) -> Length:
    return value if isinstance(value, Length) else parse_length(value)


def _metres(value: Length) -> Length:
    if value.unit != "m":
        raise InputError("give this distance in km or m, such as 100km")
    return value


def _name(value: object) -> object:
    text = str(value) if type(value) is int else value
    if not (isinstance(text, str) and re.fullmatch(NAME, text)):
        raise InputError(f"{value!r} is not a name: use up to 100 letters, digits, '_', '-' and '.'")
    return text


def _ascending(leads: list[int]) -> list[int]:
    if not leads or leads != sorted(set(leads)):
        raise InputError("give at least one, in ascending order and without repeats, such as [24h, 48h]")
    return leads


def _time(value: object) -> str:
    from forerun.formats.tables.times import parse_time

    return str(parse_time(value))


def _amount(value: object) -> float | str:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise InputError(f"expected a number above zero, perhaps with units as in 1hPa, found {value!r:.60}")
    if not isinstance(value, str) and not value > 0:
        raise InputError(f"should be greater than 0, found {value}")
    size, units = split_amount(value)
    return str(value) if units else size


def _amounts(value: object) -> float | str | dict[str, float | str]:
    return (
        {name: _amount(each) for name, each in value.items()} if isinstance(value, dict) else _amount(value)
    )


def _existing(path: str) -> str:
    if not Path(path).exists():
        raise InputError(f"{path}: No such file or directory. Give the path from the workspace's folder")
    return path


def default(text: str) -> Any:
    """Return a field whose default is written as in a study file."""
    return Field(default=text, validate_default=True)


Duration = Annotated[
    int,
    PlainValidator(_duration),
    PlainSerializer(format_duration, return_type=str),
    WithJsonSchema({"type": "string", "format": "duration", "examples": ["24h"]}),
]
Interval = Annotated[Duration, AfterValidator(_positive)]
Leads = Annotated[list[Duration], AfterValidator(_ascending)]
Distance = Annotated[
    Length,
    PlainValidator(_length),
    PlainSerializer(str, return_type=str),
    WithJsonSchema({"type": "string", "format": "distance", "examples": ["1400km"]}),
]
Position = Annotated[
    Length,
    PlainValidator(lambda value: value if isinstance(value, Length) else parse_length(value, positive=False)),
    PlainSerializer(str, return_type=str),
    WithJsonSchema({"type": "string", "format": "distance", "examples": ["0km"]}),
]
Metres = Annotated[Distance, AfterValidator(_metres)]
Name = Annotated[str, BeforeValidator(_name)]
Positive = Annotated[float, Field(gt=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Amount = Annotated[float | str, PlainValidator(_amount, json_schema_input_type=float | str)]
Amounts = Annotated[
    float | str | dict[str, float | str],
    PlainValidator(_amounts, json_schema_input_type=float | str | dict[str, float | str]),
]
File = Annotated[str, AfterValidator(_existing)]
Text = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) in (int, float) else value)]
Time = Annotated[str, BeforeValidator(_time)]
Count = Annotated[int, Field(ge=1)]
Seed = Annotated[int, Field(ge=0, lt=2**53)]
