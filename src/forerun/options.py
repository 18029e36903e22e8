"""An option that a message names, spelled as its reader would type it.

One setting is ``TableOptions(time_format="unix")`` in Python, ``--time-format unix`` in a command, and
``table: {time_format: unix}`` in a study. Code names it once, as an ``Option``. A command or a
study's step says by ``spelled`` who is reading. Without that, the reader is a Python program.
"""

import json
import re
import shlex
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

# A flag that is repeated names one thing at a time.
_REPEATED_FLAGS = {"columns": "column", "periods": "period", "variables": "variable"}
# In Python, these options are no arguments of a function, but fields of a class that it takes.
FIELDS = {
    "TableOptions": (
        "columns",
        "units",
        "time_format",
        "timezone",
        "decimal",
        "missing",
        "encoding",
        "sheet",
        "periods",
        "shift",
        "stations",
        "metar_month",
        "layouts",
    ),
    "TargetOptions": (
        "norm",
        "observe",
        "deployments",
        "start",
        "pool_starts",
        "probe",
        "probe_spacing",
        "search",
        "stride",
        "observation_error",
        "analysis_error",
        "method",
        "localize",
        "steering",
    ),
}


@dataclass(frozen=True)
class Option:
    """An argument of a public function, or a field of its options.

    Attributes:
        name: As Python spells it, such as ``time_format``.
        value: What was given or should be: text, a number, ``True`` for a switch, a tuple for a list, or a
            mapping such as ``{"time": "HEADER"}``. ``None`` names the option alone.
    """

    name: str
    value: object = None

    def __str__(self) -> str:
        return _SPELLING.get()(self)


Spelling = Callable[[Option], str]


def as_argument(option: Option) -> str:
    """Return such as ``after='6h'``, or ``TableOptions(columns={'time': 'HEADER'})``."""
    value = "..." if option.value is None else repr(option.value)
    argument = f"{option.name}={value}"
    for holder, names in FIELDS.items():
        if option.name in names:
            return f"{holder}({argument})"
    return argument


def as_flag(option: Option) -> str:
    """Return such as ``--column time=HEADER``."""
    flag = "--" + _REPEATED_FLAGS.get(option.name, option.name).replace("_", "-")
    if option.value is None or option.value is True:
        return flag
    if isinstance(option.value, Mapping):
        pairs = [shlex.quote(f"{key}={value}") for key, value in option.value.items()]
        return " ".join(f"{flag} {pair}" for pair in pairs)
    if isinstance(option.value, tuple):
        return f"{flag} {','.join(map(str, option.value))}"
    return f"{flag} {option.value}"


def as_key(option: Option, section: str = "") -> str:
    """Return YAML such as ``table: {columns: {time: HEADER}}``, for the dotted section ``table``."""
    keys = [*filter(None, section.split(".")), option.name]
    if option.value is None:
        return ".".join(keys)
    text = f"{keys.pop()}: {_as_yaml(option.value)}"
    for key in reversed(keys):
        text = f"{key}: {{{text}}}"
    return text


def _as_yaml(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_as_yaml(each)}" for key, each in value.items()) + "}"
    if isinstance(value, tuple):
        return "[" + ", ".join(map(_as_yaml, value)) + "]"
    is_plain_word = isinstance(value, str) and re.fullmatch(r"\w[\w /+-]*", value)
    return str(value) if is_plain_word else json.dumps(value, default=str)


_SPELLING: ContextVar[Spelling] = ContextVar("spelling", default=as_argument)


@contextmanager
def spelled(spelling: Spelling) -> Iterator[None]:
    """Let the errors and notes of some work spell their options in one way."""
    token = _SPELLING.set(spelling)
    try:
        yield
    finally:
        _SPELLING.reset(token)
