"""The errors that users can cause and mend. Commands and jobs print them without a traceback."""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from difflib import get_close_matches
from math import inf
from numbers import Integral, Real
from typing import Self

from forerun.options import Option


class ForerunError(Exception):
    """A fault whose message names the cause and what would work.

    The message is given in parts, of which any may be an ``Option``.

    Attributes:
        option: The first option that the message names, which is the one to set or to mend; or ``None``.
    """

    def __init__(self, *parts: str | Option) -> None:
        super().__init__("".join(map(str, parts)))
        self.option = next((part for part in parts if isinstance(part, Option)), None)

    def reworded(self, message: str) -> Self:
        """Return an error of the same kind and option with another message, such as one that says where."""
        error = copy(self)
        error.args = (message,)
        return error


class InputError(ForerunError, ValueError):
    """Data or an argument that cannot be used."""


class SettingsError(InputError):
    """A study file that cannot be run."""


class ChangedError(ForerunError):
    """An input that is no longer what a job was planned for."""

    def __init__(self, what: str) -> None:
        super().__init__(f"{what} has changed since the study was planned: run Snakemake again")


class StoreError(ForerunError):
    """A store that cannot be read or written."""


class LibraryError(ForerunError):
    """An installed library that does not work as Forerun needs it to."""


class BlowUpError(ForerunError):
    """A model state that is no longer finite."""


class MemberError(InputError):
    """A run of a user's program that crashed, hung or wrote a bad file."""


def require(
    *, above: float = -inf, least: float = -inf, most: float = inf, whole: bool = False, **values: object
) -> None:
    """Raise an error for any named value that is neither None nor a finite number within the limits."""
    for name, value in values.items():
        number = isinstance(value, Integral if whole else Real) and abs(float(value)) < inf
        if value is not None and not (number and value > above and least <= value <= most):  # type: ignore[operator]
            limits = {"above": above, "at least": least, "at most": most}
            wanted = " and ".join(f"{word} {limit:g}" for word, limit in limits.items() if abs(limit) < inf)
            kind = "a whole number" if whole else "a finite number"
            allowed = f"{kind}, {wanted}" if wanted else kind
            raise InputError(f"{name} must be {allowed}, not {value!r}")


def suggest(found: str, valid: Iterable[str]) -> str:
    """Return a sentence that names the valid choice nearest to ``found``, and lists them all."""
    choices = sorted(valid)
    if not choices:
        return "There is none to choose from."
    nearest = get_close_matches(found.lower(), choices, n=1, cutoff=0.0)[0]
    return f"Did you mean '{nearest}'? Valid: {', '.join(choices)}."


@contextmanager
def happening(when: str) -> Iterator[None]:
    """Say in a model's or a method's error when it arose, such as ``on day 12``."""
    try:
        yield
    except (BlowUpError, InputError) as error:
        told = re.sub(r"^on day -?\d+, ", "", str(error)) if when.startswith("on day") else error
        raise error.reworded(f"{when}, {told}") from None


def some_of(names: Sequence[str], most: int = 5) -> str:
    """Return the first few names and a count of the rest, such as ``a, b and 3 more``."""
    listed = ", ".join(names[:most])
    return listed if len(names) <= most else f"{listed} and {len(names) - most} more"
