"""Turn a study file's defaults, overrides and sweeps into the values of each experiment."""

import re
from collections.abc import Iterable, Iterator, Mapping
from itertools import product
from math import prod
from typing import Any

from forerun.engine.document import TAGS
from forerun.errors import InputError, suggest

MAXIMUM_RUNS = 1000


def merge(base: Any, override: Any) -> Any:
    """Lay ``override`` over ``base``. A section of another kind replaces the old one whole."""
    if not (isinstance(base, Mapping) and isinstance(override, Mapping)):
        return override
    if any(tag in base and override.get(tag, base[tag]) != base[tag] for tag in TAGS):
        return override
    return {**base, **{key: merge(base.get(key), value) for key, value in override.items()}}


def _assign(section: Any, path: list[str], value: Any) -> Any:
    if not path:
        return merge(section, value)
    section = section if isinstance(section, Mapping) else {}
    return {**section, path[0]: _assign(section.get(path[0]), path[1:], value)}


def assigned(values: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return some values with others laid over them, by dotted key."""
    for key, value in changes.items():
        values = _assign(values, key.split("."), value)
    return dict(values)


def expand(values: Mapping[str, Any], sweep: Mapping[str, list[Any]]) -> Iterator[dict[str, Any]]:
    """Yield ``values`` for each combination of a sweep, which maps dotted keys to lists."""
    count = prod(map(len, sweep.values()))
    if count > MAXIMUM_RUNS:
        raise InputError(
            f"this sweep makes {count} experiments, and a study may have {MAXIMUM_RUNS}: split it"
        )
    for combination in product(*sweep.values()):
        chosen = dict(zip(sweep, combination, strict=True))
        experiment = assigned(values, chosen)
        _require_untuned(experiment, chosen)
        if chosen:
            experiment["name"] = _name(str(values.get("name", "")), chosen)
        yield experiment


def _require_untuned(experiment: Mapping[str, Any], swept: Iterable[str]) -> None:
    """Raise an error for a swept key that has a range too, which would make its experiments all alike."""
    tune = experiment.get("tune")
    ranges = tune.get("ranges") if isinstance(tune, Mapping) else None
    for key in swept:
        if isinstance(ranges, Mapping) and ranges.get(key) is not None:
            raise InputError(f"{key} is both swept and tuned: leave it out of the sweep or of tune.ranges")


def _name(template: str, chosen: Mapping[str, Any]) -> str:
    """Fill in the braces, and append the swept keys that they leave out."""
    short = {key: key.rsplit(".", 1)[-1] for key in chosen}
    unused = dict(chosen)

    def fill(match: re.Match[str]) -> str:
        keys = [key for key in chosen if match[1] in (key, short[key])]
        if len(keys) != 1:
            raise InputError(f"{match[0]} in the name must be one swept key. {suggest(match[1], chosen)}")
        unused.pop(keys[0], None)
        return _label(chosen[keys[0]])

    parts = [re.sub(r"\{([^{}]*)\}", fill, template), *(short[key] + _label(unused[key]) for key in unused)]
    return "-".join(filter(None, parts))


def _label(value: Any) -> str:
    if isinstance(value, Mapping | list):
        return "_".join(map(_label, value.values() if isinstance(value, Mapping) else value))
    text = f"{value:.12g}" if isinstance(value, float) else str(value)
    return re.sub(r"[^A-Za-z0-9_.-]", "", text.lower() if value is None or isinstance(value, bool) else text)
