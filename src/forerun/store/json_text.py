"""JSON that any parser reads.

JSON has no NaN and no infinity (RFC 8259, section 6), but Python's ``json`` writes them as bare words.
"""

import json
from collections.abc import Callable
from math import isfinite
from typing import Any

import numpy as np

# The one key of an object that stands for such a number in a record.
_NUMBER = "$number"


def plain_json(value: Any, **options: Any) -> str:
    """Return JSON for other programs, in which such a number is a text, as Zarr 3 has it in a fill value.

    The texts are ``NaN``, ``Infinity`` and ``-Infinity``. The options are those of ``json.dumps``.
    """
    return _dumped(value, json.dumps, options)


def record_json(value: Any, **options: Any) -> str:
    """Return JSON that ``parse_record`` turns back exactly: such a number is ``{"$number": "NaN"}``."""
    return _dumped(value, lambda number: {_NUMBER: json.dumps(number)}, options)


def parse_record(text: str | bytes) -> Any:
    """Return what ``record_json`` was given. The bare words that earlier releases wrote are read too."""
    return json.loads(text, object_hook=_restored)


def _restored(mapping: dict[str, Any]) -> Any:
    return float(mapping[_NUMBER]) if _NUMBER in mapping else mapping


def _dumped(value: Any, stand_in: Callable[[float], Any], options: dict[str, Any]) -> str:
    try:
        return json.dumps(value, allow_nan=False, **options)
    except ValueError:  # Such numbers are rare, so they are looked for only now.
        return json.dumps(_replaced(value, stand_in), allow_nan=False, **options)


def _replaced(value: Any, stand_in: Callable[[float], Any]) -> Any:
    """Return nested values with a stand-in for each number that is not finite."""
    if isinstance(value, np.ndarray | np.number):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _replaced(each, stand_in) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_replaced(each, stand_in) for each in value]
    if isinstance(value, float) and not isfinite(value):
        return stand_in(value)
    return value
