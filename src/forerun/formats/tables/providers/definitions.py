"""A YAML file of layouts, read and checked. ``docs/tables.md`` explains its keys.

Every value is read as a text, so that a header such as ``N`` or a code such as ``010`` stays as it is typed.
"""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import yaml

from forerun.errors import InputError, suggest
from forerun.formats.tables.options import ROLES
from forerun.formats.tables.providers.decoders import DECODERS, TESTS
from forerun.formats.tables.providers.layout import Column
from forerun.formats.zones import parse_zone
from forerun.units import HOUR, parse_duration

_LAYOUT_KEYS = (
    *("signs", "without", "cells", "confirm", "first_line", "header", "refusal"),
    *("roles", "drop", "timezone", "standard_time", "columns", "flags", "decoder", "note"),
)
_COLUMN_KEYS = ("is", "units", "period", "ends_after", "codes")
_FLAG_KEYS = ("of", "good", "bad")


class ColumnDefinition(NamedTuple):
    """What a column holds, and the text that stands for each of its codes. It is empty for a gap."""

    column: Column
    codes: Mapping[str, str]


class FlagDefinition(NamedTuple):
    """Which columns a flag is ``of``, and the patterns of its ``good`` or ``bad`` cells."""

    of: list[str]
    good: re.Pattern[str] | None
    bad: re.Pattern[str] | None


@dataclass(frozen=True)
class Provider:
    """One layout. Its fields are the keys of its file, of which ``layouts.yaml`` has a list."""

    name: str
    signs: list[re.Pattern[str]]
    without: re.Pattern[str] | None
    cells: Mapping[str, re.Pattern[str]]
    confirm: str
    first_line: re.Pattern[str] | None
    header: str
    refusal: str
    roles: Mapping[str, str]
    drop: re.Pattern[str] | None
    timezone: str
    standard_time: bool
    columns: Mapping[str, ColumnDefinition]
    flags: Mapping[str, FlagDefinition]
    decoder: str
    note: str


def parse_layouts(content: bytes) -> list[Provider]:
    """Return the layouts in a file's content, in its order."""
    try:
        root = yaml.compose(content, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise InputError(
            f"line {line} is not valid YAML ({error.problem}). Indent with spaces, put a space after each "
            "colon, and quote text that holds ':', '#', ',' or brackets"
        ) from None
    except (yaml.YAMLError, RecursionError):
        raise InputError("it is not YAML in UTF-8: save it as UTF-8") from None
    if root is None:
        raise InputError("it holds no layout: give a provider's name, and below it 'signs' and 'columns'")
    return [_provider(name, entry) for name, entry in _Entry(root, "the file").entries().items()]


@dataclass(frozen=True)
class _Entry:
    """A value in the file, which is None if it is absent; and what messages call it."""

    node: yaml.Node | None
    name: str

    def error(self, problem: str) -> InputError:
        line = self.node.start_mark.line + 1 if self.node else 1
        return InputError(f"line {line}: {self.name} {problem}")

    def entries(self, keys: Collection[str] = ()) -> dict[str, "_Entry"]:
        """Return a mapping's values by key. If it may have only some ``keys``, the absent ones are added."""
        if self.node is not None and not isinstance(self.node, yaml.MappingNode):
            raise self.error("must be lines of 'key: value'" + (f", of {', '.join(keys)}" if keys else ""))
        found: dict[str, _Entry] = {}
        for key_node, value in self.node.value if self.node else ():
            key = _Entry(key_node, "a key").text()
            place = _Entry(key_node, f"'{key}'")
            if key in found:
                raise place.error("is there twice: keep one")
            if keys and key not in keys:
                raise place.error(f"is no key of {self.name}. {suggest(key, keys)}")
            found[key] = _Entry(value, f"'{key}'")
        return found | {key: _Entry(None, f"'{key}'") for key in keys if key not in found}

    def text(self, choices: Collection[str] = ()) -> str:
        if self.node is None:
            return ""
        if not isinstance(self.node, yaml.ScalarNode):
            raise self.error("must be one text: put it in quotes if it holds brackets or ':'")
        text = str(self.node.value)
        if not text:
            raise self.error("is empty: give it a value, or delete it")
        if choices and text not in choices:
            raise self.error(f"cannot be '{text}'. {suggest(text, choices)}")
        return text

    def texts(self) -> list[str]:
        """Return a list's texts. One text counts as a list."""
        if isinstance(self.node, yaml.SequenceNode):
            return [
                _Entry(each, f"each of {self.name}").text() if each.value else "" for each in self.node.value
            ]
        return [] if self.node is None else [self.text()]

    def pattern(self) -> re.Pattern[str] | None:
        """Return what matches any of a list's texts."""
        return None if self.node is None else _pattern(self.texts())

    def hours(self, default: float) -> float:
        if self.node is None:
            return default
        text = self.text()
        try:
            return math.inf if text == "start" and math.isnan(default) else parse_duration(text) / HOUR
        except InputError:
            raise self.error(f"cannot be '{text}': give a duration such as 10min or 24h") from None


def _pattern(texts: list[str]) -> re.Pattern[str]:
    """Return what matches any of some texts, as it stands or, if it is one, as a regular expression."""
    forms = [re.escape(text) for text in texts]
    for text in texts:
        try:
            forms.append(re.compile(f"(?:{text})").pattern)
        except (re.error, FutureWarning):
            continue
    return re.compile("|".join(forms))


def _provider(name: str, entry: _Entry) -> Provider:
    keys = entry.entries(_LAYOUT_KEYS)
    if not keys["signs"].texts() and not keys["refusal"].text():
        raise entry.error("has no 'signs': list the headers by which its tables are known")
    if bool(keys["first_line"].texts()) != bool(keys["header"].text() or keys["refusal"].text()):
        raise entry.error("needs both 'first_line' and 'header', or neither")
    zone = keys["timezone"].text()
    if zone and parse_zone(zone) is None:
        raise keys["timezone"].error(f"cannot be '{zone}': give UTC, +01:00 or a name such as Europe/Berlin")
    return Provider(
        name=name,
        signs=[_pattern([text]) for text in keys["signs"].texts()],
        without=keys["without"].pattern(),
        cells={header: _pattern(each.texts()) for header, each in keys["cells"].entries().items()},
        confirm=keys["confirm"].text(TESTS),
        first_line=keys["first_line"].pattern(),
        header=keys["header"].text(),
        refusal=keys["refusal"].text(),
        roles={role: each.text() for role, each in keys["roles"].entries(ROLES).items() if each.text()},
        drop=keys["drop"].pattern(),
        timezone=zone,
        standard_time=keys["standard_time"].text(("true", "false")) == "true",
        columns={header: _column(each) for header, each in keys["columns"].entries().items()},
        flags={header: _flag(each) for header, each in keys["flags"].entries().items()},
        decoder=keys["decoder"].text(DECODERS),
        note=keys["note"].text(),
    )


def _column(entry: _Entry) -> ColumnDefinition:
    keys = entry.entries(_COLUMN_KEYS)
    meaning = keys["is"].text()
    period = keys["period"].hours(default=math.nan)
    if period == 0:
        raise keys["period"].error("is zero: leave it out for a value at an instant")
    column = Column(
        meaning="" if meaning == "none" else meaning or None,
        units=keys["units"].text(),
        period=period,
        delay=keys["ends_after"].hours(default=0.0),
    )
    return ColumnDefinition(column, {code: _decoded(each) for code, each in keys["codes"].entries().items()})


def _decoded(entry: _Entry) -> str:
    """Return what a code stands for: a number, an offset from UTC, or nothing for a gap."""
    text = entry.text()
    if text != "missing" and not re.fullmatch(r"[+-]?\d+([.:]\d+)?", text):
        raise entry.error(f"cannot be '{text}': give a number, or missing")
    return "" if text == "missing" else text


def _flag(entry: _Entry) -> FlagDefinition:
    keys = entry.entries(_FLAG_KEYS)
    flag = FlagDefinition(of=keys["of"].texts(), good=keys["good"].pattern(), bad=keys["bad"].pattern())
    if (flag.good is None) == (flag.bad is None):
        raise entry.error("needs either 'good' or 'bad', with a list of codes")
    return flag
