"""What benchmark cases share."""

from collections.abc import Callable
from time import process_time
from typing import NamedTuple


class Row(NamedTuple):
    """A time beside its baseline's. The note is printed, not stored."""

    case: str
    seconds: float
    baseline: str
    baseline_seconds: float
    note: str = ""


def best_times(*functions: Callable[[], object], repeats: int = 5) -> list[float]:
    """Return each function's least processor time. They take turns, so that a busy moment hits all alike."""
    times: list[list[float]] = [[] for _ in functions]
    for _ in range(repeats + 1):
        for function, own in zip(functions, times, strict=True):
            start = process_time()
            function()
            own.append(process_time() - start)
    return [min(own[1:]) for own in times]  # the first call compiles
