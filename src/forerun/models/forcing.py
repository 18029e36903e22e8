"""What a model knows of its forcing: boundary values, emissions or whatever else drives it from outside."""

from typing import NamedTuple, Protocol

import xarray as xr


class SpanRead(NamedTuple):
    """The first and last date at which a forcing was read, and a digest of all that decided its values."""

    first: str
    last: str
    digest: str


class Forcing(Protocol):
    """Fields that are given at some dates, and linear in time between them. Times are seconds from day 0."""

    @property
    def start(self) -> str:
        """The date of day 0."""

    @property
    def last(self) -> int:
        """The last time that every variable has."""

    def require(self, first: int, last: int) -> None:
        """Raise an error unless it is known at all times from one to another."""

    def at(self, time: int, *, spin_up: bool = False) -> xr.Dataset:
        """Return it at a time. A ``spin_up`` before its first time gets the values of that time."""

    def between(self, first: int, last: int, *, spin_up: bool = False) -> xr.Dataset:
        """Return it on an axis ``time``: at two times, and at each of its own between them."""

    def span_read(self) -> SpanRead | None:
        """Return what has been read of it so far, if anything."""
