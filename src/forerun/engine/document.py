"""Read a study's YAML, and turn faults in it into messages with the file, the line and the key."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from forerun.errors import SettingsError, suggest

MAXIMUM_BYTES = 2**20
MAXIMUM_VALUES = 100_000
MAXIMUM_DEPTH = 30

Key = tuple[str | int, ...]
Section = TypeVar("Section", bound=BaseModel)


class _Loader(yaml.SafeLoader):
    """Reads scalars as YAML 1.2 does. In 1.1, ``1e-7`` is text, ``010`` is 8 and ``1:30`` is 90."""

    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        return {str(key): value for key, value in super().construct_mapping(node, deep).items()}


for _tag, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?[0-9]{1,30}",
    "float": r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"^(?:{_pattern})$"), None)
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value))


@dataclass(frozen=True)
class Document:
    """A study file's values, and the line of each key."""

    path: Path
    values: dict[str, Any]
    lines: Mapping[Key, int]

    @classmethod
    def read(cls, path: Path) -> "Document":
        """Parse a YAML file in UTF-8, or in UTF-16 with a byte-order mark."""
        try:
            with path.open("rb") as file:
                content = file.read(MAXIMUM_BYTES + 1)
        except OSError as error:
            raise SettingsError(f"{path}: {error.strerror}") from None
        if len(content) > MAXIMUM_BYTES:
            raise SettingsError(f"{path}: a study file may have at most {MAXIMUM_BYTES} bytes")
        lines: dict[Key, int] = {}
        try:
            loader = _Loader(content)
            node = loader.get_single_node()
            if not isinstance(node, yaml.MappingNode):
                raise SettingsError(f"{path}: expected lines of 'key: value', such as 'days: 30'")
            _survey(path, node, (), lines)
            return cls(path, loader.construct_document(node), lines)
        except yaml.MarkedYAMLError as error:
            line = error.problem_mark.line + 1 if error.problem_mark else 1
            remedy = "Indent with spaces, put a space after each colon, and quote text that holds ':' or '#'"
            before, space, _ = content.partition("\N{NO-BREAK SPACE}".encode())
            if space and before.count(b"\n") < line:
                line = before.count(b"\n") + 1
                remedy = "It holds a no-break space: put a plain one"
            raise SettingsError(f"{path}, line {line}: not valid YAML: {error.problem}. {remedy}.") from None
        except yaml.YAMLError as error:
            reason = " ".join(str(error).split()).split(" in ")[0]
            raise SettingsError(f"{path}: not UTF-8 text ({reason}). Save it as UTF-8.") from None
        except SettingsError:
            raise
        except (RecursionError, ValueError) as error:
            raise SettingsError(f"{path}: not valid YAML: {error}") from None

    def error(self, key: Key, message: str, scopes: Sequence[Key] = ((),), note: str = "") -> SettingsError:
        """Return an error about ``key``, which the file may set under any of ``scopes``."""
        dotted = ".".join(map(str, key))
        places = [
            place
            for length in range(len(key), 0, -1)
            for scope in scopes
            for place in ((*scope, *key[:length]), (*scope, ".".join(map(str, key[:length]))))
        ]
        line = next((f", line {self.lines[place]}" for place in places if place in self.lines), "")
        return SettingsError(f"{self.path}{line}: {dotted}{note}{': ' if dotted or note else ''}{message}")

    def validate(
        self, kind: type[Section], values: object, scopes: Sequence[Key] = ((),), note: str = ""
    ) -> Section:
        """Return ``values`` as settings, or raise an error that lists their faults."""
        try:
            return kind.model_validate(values)
        except ValidationError as error:
            faults = (self.error(*explain(details, values), scopes, note) for details in error.errors()[:10])
            raise SettingsError("\n".join(dict.fromkeys(map(str, faults)))) from None


def _survey(path: Path, node: yaml.Node, key: Key, lines: dict[Key, int]) -> None:
    """Note each key's line. Aliases are followed, so their expansion counts towards the limits."""
    if len(lines) > MAXIMUM_VALUES or len(key) > MAXIMUM_DEPTH:
        raise SettingsError(
            f"{path}: with its aliases expanded, a study file may hold {MAXIMUM_VALUES} values, "
            f"{MAXIMUM_DEPTH} levels deep"
        )
    children: list[tuple[str | int, yaml.Node, yaml.Node]] = []
    if isinstance(node, yaml.MappingNode):
        children = [(str(name.value), name, value) for name, value in node.value]
    elif isinstance(node, yaml.SequenceNode):
        children = [(index, value, value) for index, value in enumerate(node.value)]
    for name, start, value in children:
        line = start.start_mark.line + 1
        if (*key, name) in lines:
            raise SettingsError(
                f"{path}, line {line}: '{name}' is also set on line {lines[*key, name]}: keep one"
            )
        lines[*key, name] = line
        _survey(path, value, (*key, name), lines)


def explain(details: ErrorDetails, values: Any) -> tuple[Key, str]:
    """Return the key of a fault as the file has it, without the names of a union's members."""
    key: list[str | int] = []
    for part in details["loc"]:
        listed = isinstance(values, list) and isinstance(part, int)
        if listed or (isinstance(values, dict) and part in values and not _is_tag(values, part)):
            key.append(part)
            values = values[part]
    kind = details["type"]
    context = details.get("ctx", {})
    if kind == "key":
        return (*key, *str(context["key"]).split(".")), details["msg"]
    if kind == "missing":
        return (*key, details["loc"][-1]), "this key is missing, and has no default"
    if kind.startswith("union_tag"):
        key.append(context["discriminator"].strip("'"))
        if "tag" not in context:
            return tuple(key), "this key is missing: it says which kind of section this is"
        choices = re.findall(r"'([^']*)'", context["expected_tags"])
        return tuple(key), f"'{context['tag']}' is not known. {suggest(context['tag'], choices)}"
    if kind == "value_error":
        return tuple(key), str(context["error"])
    if kind in ("model_type", "model_attributes_type", "dict_type"):
        if details["input"] is None:
            return tuple(key), "this section is empty: indent its keys below it, or remove the line"
        return tuple(key), f"expected a section of 'key: value' lines, found {details['input']!r:.60}"
    if kind in ("int_type", "float_type") and re.fullmatch(r"'[-+.\deE]+'", repr(details["input"])):
        return tuple(key), f"expected a number, found the text {details['input']!r}: remove the quotes"
    return tuple(key), f"{details['msg'].replace('Input should', 'should')}, found {details['input']!r:.60}"


def _is_tag(section: Mapping[str, Any], part: str | int) -> bool:
    return any(section.get(key) == part for key in TAGS)


# The keys that say which kind of section it is.
TAGS = ("kind", "scheme", "network")
