"""What benchmark cases share."""

from collections.abc import Callable
from time import process_time
from typing import NamedTuple

from forerun.arrays import Array
from forerun.models.base import AdjointModel
from forerun.units import DAY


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


def gradient_row(case: str, model: AdjointModel, state: Array) -> Row:
    """Time the gradient of a 2-day forecast's energy, that forecast included, beside the forecast alone."""
    energy = model.field("energy")

    def gradient() -> object:
        forecast = model.forecast(state, [2 * DAY])
        return model.adjoint(state, energy.adjoint(energy.apply(forecast)), [2 * DAY])

    both, forward = best_times(gradient, lambda: model.forecast(state, [2 * DAY]), repeats=15)
    return Row(case, both, "one 2-day forecast", forward, f"It costs {both / forward:.2f} forecasts.")
