"""Paths that are addresses, such as ``https://`` or ``s3://``, and how they are shown without secrets."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote

from forerun.errors import InputError

PROTOCOLS = ("http", "https", "s3", "gs")

# ``Path`` turns the two slashes of an address into one, so one is enough here.
_ADDRESS = re.compile(rf"(?P<protocol>{'|'.join(PROTOCOLS)}):/+(?P<rest>.*)", re.IGNORECASE | re.DOTALL)
_OTHER_PROTOCOL = re.compile(r"([a-z][a-z0-9+]+)://", re.IGNORECASE)
# A server may call its token anything. So of a query, only the values that say which data are meant are
# shown. These are the parameters of Open-Meteo and of aviationweather.gov.
_HARMLESS_PARAMETERS = {
    "latitude", "longitude", "elevation", "hourly", "models", "forecast_days", "past_days", "start_date",
    "end_date", "start_hour", "end_hour", "timezone", "ids", "hours", "date", "format", "bbox",
}  # fmt: skip
_HIDDEN = "***"


@dataclass(eq=False)
class Address:
    """A file or a Zarr store on a server. As text it has no password and no token.

    Attributes:
        protocol: One of ``PROTOCOLS``.
        host: Or the bucket. It may begin with a user and a password.
        path: From the first slash on.
        query: What follows the question mark, in HTTP.
        copy: The local file that holds what was fetched, once that has been done. It belongs to this object,
            so a program that names the address again gets what the server has then.
    """

    protocol: str
    host: str = field(repr=False)
    path: str
    query: str = field(default="", repr=False)
    copy: Path | None = None

    @classmethod
    def parse(cls, text: str) -> "Address":
        found = _ADDRESS.fullmatch(text.strip())
        if found is None:
            raise InputError(f"an address must begin with {' or '.join(f'{name}://' for name in PROTOCOLS)}")
        protocol = found["protocol"].lower()
        rest = found["rest"]
        query = ""
        if protocol.startswith("http"):
            rest, _, query = rest.partition("#")[0].partition("?")
        host, slash, path = rest.partition("/")
        if ":" in host and not re.fullmatch(r"(.*@)?(\[.*\]|[^:]*)(:\d+)?", host):
            raise InputError(
                f"an address with {protocol}:// has a port that is no number. If that is a password, write "
                "its / as %2F, its ? as %3F and its # as %23"
            )
        return cls(protocol, host, slash + path, query)

    @property
    def is_http(self) -> bool:
        return self.protocol.startswith("http")

    @property
    def url(self) -> str:
        """The whole address, which is for the server alone."""
        whole = f"{self.protocol}://{self.host}{self.path}"
        return f"{whole}?{self.query}" if self.query else whole

    @property
    def name(self) -> str:
        """The last part of the path."""
        return unquote(self.path.rstrip("/").rpartition("/")[2])

    @property
    def is_pattern(self) -> bool:
        return bool(re.search(r"[*?[]", self.path))

    def with_path(self, path: str) -> "Address":
        """Return another file of the same server, with the same credentials."""
        return Address(self.protocol, self.host, path, self.query)

    def __truediv__(self, name: str) -> "Address":
        return self.with_path(f"{self.path.rstrip('/')}/{name}")

    def __str__(self) -> str:
        shown = f"{self.protocol}://{self.host.rpartition('@')[2]}{self.path}"
        if not self.query:
            return shown
        return f"{shown}?{'&'.join(map(_shown_parameter, self.query.split('&')))}"


Source = Path | Address
"""A file or a store, here or on a server."""

File = TypeVar("File", bound=Source)


def is_address(path: object) -> bool:
    """Say whether a path begins with one of the ``PROTOCOLS``."""
    return isinstance(path, Address) or bool(_ADDRESS.match(str(path).strip()))


def as_source(path: str | Source) -> Source:
    """Return what a user's path names. Nothing is opened or fetched."""
    if isinstance(path, Address):
        return path
    if is_address(path):
        return Address.parse(str(path))
    other = _OTHER_PROTOCOL.match(str(path))
    if other:
        raise InputError(
            f"an address with {other[0]} cannot be read: give one with https://, http://, s3:// or gs://, or "
            "fetch the file first"
        )
    return Path(path)


def without_secrets(value: Any) -> Any:
    """Return an address as it may be shown, and likewise each of a list. Anything else stays as it is."""
    if isinstance(value, list | tuple):
        return [without_secrets(each) for each in value]
    if isinstance(value, str | Path | Address) and is_address(value):
        return str(as_source(value))
    return value


def _shown_parameter(parameter: str) -> str:
    name, has_value, _ = parameter.partition("=")
    if name in _HARMLESS_PARAMETERS:
        return parameter
    return f"{name}={_HIDDEN}" if has_value else _HIDDEN
