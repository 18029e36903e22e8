"""What a run tells its user: notes, and the progress of long work. Both go to the ``forerun`` logger."""

import logging
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from logging.handlers import BufferingHandler
from typing import TYPE_CHECKING, NamedTuple, TypeVar

if TYPE_CHECKING:
    import pandas as pd

Item = TypeVar("Item")

LOGGER = logging.getLogger("forerun")
_PATIENCE_SECONDS = 5.0
LOGS: ContextVar[str | None] = ContextVar("logs", default=None)
"""The folder in which a job keeps what a failed run of a user's program left behind."""
WARNING = "Warning: "


def warn(message: str) -> None:
    """Say that a result is not to be trusted. The console repeats a job's warnings."""
    LOGGER.warning("%s%s", WARNING, message, extra={"warning": message})


def conclude(message: str) -> None:
    """Say what a job has found, for the console to repeat."""
    LOGGER.info("%s", message, extra={"conclusion": message})


class Usage(NamedTuple):
    """How many of a variable's observations were used, and how many were dropped for each reason.

    ``rejections`` returns the list of those that quality control left out.
    """

    variable: str
    used: int
    dropped: dict[str, int]
    rejections: Callable[[], "pd.DataFrame"]


def note(message: str, *, usage: Usage | None = None) -> None:
    """Say what was assumed, used or left out. A listener gets the ``usage`` that it tells of too."""
    LOGGER.info("%s", message, extra={"note": message, "usage": usage})


@contextmanager
def listening() -> Iterator[list[logging.LogRecord]]:
    """Collect the notes and warnings of some work."""
    heard = BufferingHandler(sys.maxsize)
    with handled_by(heard):
        yield heard.buffer


@contextmanager
def handled_by(handler: logging.Handler) -> Iterator[None]:
    """Pass the notes, the warnings and the progress of some work to a handler."""
    level = LOGGER.level
    LOGGER.addHandler(handler)
    LOGGER.setLevel(logging.INFO)
    try:
        yield
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.setLevel(level)


def warnings_in(heard: Sequence[logging.LogRecord]) -> list[str]:
    """Return the warnings among what a listener has heard."""
    return [vars(each)["warning"] for each in heard if "warning" in vars(each)]


def conclusions_in(heard: Sequence[logging.LogRecord]) -> list[str]:
    """Return the conclusions among what a listener has heard."""
    return [vars(each)["conclusion"] for each in heard if "conclusion" in vars(each)]


def notes_in(heard: Sequence[logging.LogRecord]) -> list[str]:
    """Return the notes among what a listener has heard."""
    return [vars(each)["note"] for each in heard if "note" in vars(each)]


def usages_in(heard: Sequence[logging.LogRecord]) -> dict[str, Usage]:
    """Return by variable the last usage that a listener has heard of."""
    usages = [vars(each).get("usage") for each in heard]
    return {usage.variable: usage for usage in usages if usage is not None}


@contextmanager
def quietly() -> Iterator[None]:
    """Hold back the notes of work that repeats what has been said."""
    level = LOGGER.level
    LOGGER.setLevel(logging.WARNING)
    try:
        yield
    finally:
        LOGGER.setLevel(level)


class Progress:
    """Counts steps, and reports them every few seconds. Short work stays silent."""

    def __init__(self, label: str, total: int) -> None:
        self._label = label
        self._total = total
        self._done = 0
        self._reported = time.monotonic()

    def advance(self, steps: int = 1) -> None:
        self._done += steps
        if time.monotonic() - self._reported > _PATIENCE_SECONDS and self._done < self._total:
            self._reported = time.monotonic()
            LOGGER.info("%s: %.0f%%", self._label, 100 * self._done / self._total, extra={"progress": True})


@contextmanager
def showing_progress() -> Iterator[None]:
    """Print the progress and the warnings of some work, unless the program has set up logging itself."""
    if LOGGER.hasHandlers():
        yield
        return
    handler = logging.StreamHandler(sys.stderr)
    handler.addFilter(lambda record: record.levelno >= logging.WARNING or "progress" in vars(record))
    with handled_by(handler):
        yield


def track(items: Sequence[Item], label: str) -> Iterator[Item]:
    """Yield the items, reporting progress."""
    progress = Progress(label, len(items))
    for item in items:
        yield item
        progress.advance()
