"""Products that are dear to compute, and too large to keep more than one of."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

Value = TypeVar("Value")


class Memo:
    """Keeps one value under each name, until its key changes."""

    def __init__(self) -> None:
        self._kept: dict[str, tuple[object, Any]] = {}

    def keep(self, name: str, key: object, compute: Callable[[], Value]) -> Value:
        """Return the kept value. An outdated one is freed before the new one is computed."""
        if name not in self._kept or self._kept[name][0] != key:
            self._kept.pop(name, None)
            self._kept[name] = key, compute()
        return cast(Value, self._kept[name][1])

    def clear(self) -> None:
        self._kept.clear()
