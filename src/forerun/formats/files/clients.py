"""The file systems of ``fsspec`` that reach servers, and what their errors mean.

HTTP is fsspec's own. S3 and Google's storage are obstore's, one small wheel that serves both.
"""

import os
import re
from datetime import timedelta
from functools import cache
from http import HTTPStatus
from math import inf
from typing import Any

from forerun.errors import ForerunError, InputError
from forerun.formats.files.addresses import Address

_TIMEOUT_VARIABLE = "FORERUN_TIMEOUT"
DEFAULT_TIMEOUT = 60.0
# A server that keeps sending, however slowly, has this many timeouts for one answer.
_TIMEOUTS_FOR_AN_ANSWER = 10
# Requests are signed only if one of these is set. Otherwise a client would ask the machine's metadata
# service for credentials, which a public bucket does not need, and wait for it where there is none.
_CREDENTIALS = {
    "s3": ("AWS_ACCESS_KEY_ID", "AWS_WEB_IDENTITY_TOKEN_FILE"),
    "gs": ("GOOGLE_SERVICE_ACCOUNT", "GOOGLE_SERVICE_ACCOUNT_KEY", "GOOGLE_APPLICATION_CREDENTIALS"),
}
# The usual variables that name another server than Amazon's or Google's, and obstore's keys for them.
_ENDPOINTS = {"s3": ("AWS_ENDPOINT_URL", "endpoint"), "gs": ("STORAGE_EMULATOR_HOST", "base_url")}
_STATUS_IN_TEXT = re.compile(r"status code: (\d{3})")
_LATER = "try again later"


class ServerError(ForerunError):
    """A server that does not give what it was asked for. The message names the address.

    It is no ``InputError``, so that no reader takes it for a fault of the file, or tries another reading.
    """


class NoRangesError(ServerError):
    """A server that sends a whole file when it is asked for a part."""


class RefusedError(ServerError):
    """A server that wants credentials, or other ones."""


class PassingServerError(ServerError):
    """A failure that a second request may not meet."""


def timeout() -> float:
    """Return for how many seconds a server may be silent."""
    text = os.environ.get(_TIMEOUT_VARIABLE) or str(DEFAULT_TIMEOUT)
    if not re.fullmatch(r"\d+\.?\d*", text) or not 0 < float(text) < inf:
        raise InputError(f"{_TIMEOUT_VARIABLE} is '{text}': give a number of seconds, such as 60")
    return float(text)


def file_system(address: Address, *, for_listing: bool = False) -> Any:
    """Return the file system that reaches an address. One ``for_listing`` adds the query by itself."""
    if not address.is_http and "@" in address.host:
        raise ServerError(
            f"{address} has credentials in it: give them by {_CREDENTIALS[address.protocol][0]} and the like"
        )
    try:
        if address.is_http:
            return _http(timeout(), address.query if for_listing else "")
        settings = tuple(
            item for item in os.environ.items() if item[0].startswith(("AWS_", "GOOGLE_", "STORAGE_"))
        )
        client = _buckets(address.protocol, timeout(), settings)
    except ImportError:
        raise ServerError(
            f"{address} is an address, which needs an extra: pip install 'forerun[remote]'"
        ) from None
    client.dircache.use_listings_cache = False  # An old listing would hide a new file.
    return client


def _http(seconds: float, query: str) -> Any:
    import aiohttp
    from fsspec.implementations.http import HTTPFileSystem

    limits = aiohttp.ClientTimeout(
        total=_TIMEOUTS_FOR_AN_ANSWER * seconds, sock_connect=seconds, sock_read=seconds
    )
    # fsspec keeps one instance for each set of arguments. With trust_env, the user's proxy is used.
    return HTTPFileSystem(
        simple_links=False, client_kwargs={"timeout": limits, "trust_env": True}, params=query or None
    )


@cache
def _buckets(protocol: Any, seconds: float, settings: tuple[tuple[str, str], ...]) -> Any:
    """Return the file system of S3 or of Google. It reads its ``settings`` from the environment itself."""
    from obstore.fsspec import FsspecStore

    given = dict(settings)
    is_signed = any(map(given.get, _CREDENTIALS[protocol]))
    config: dict[str, Any] = {"skip_signature": not is_signed}
    variable, key = _ENDPOINTS[protocol]
    if given.get(variable):
        config[key] = given[variable]
    if protocol == "gs" and not is_signed:
        config["bearer_token"] = "none"  # It is never sent. Having one, the client looks for no other.
    return FsspecStore(  # type: ignore[call-overload]  # whose hints lack fsspec's own arguments
        protocol,
        config=config,
        client_options={
            "connect_timeout": timedelta(seconds=seconds),
            "read_timeout": timedelta(seconds=seconds),
            "timeout": timedelta(seconds=_TIMEOUTS_FOR_AN_ANSWER * seconds),
            "allow_http": True,  # which counts only for an endpoint that the user names
        },
        retry_config={"max_retries": 0},  # Requests are repeated in one place, for all protocols.
        skip_instance_cache=True,
    )


def explained(address: Address, error: BaseException) -> ServerError | None:
    """Return a client's error in our words, or None if it says only that there is no such file.

    The client's own words are never passed on, since they hold the whole address.
    """
    if isinstance(error, ServerError):
        return error
    if isinstance(error, FileNotFoundError):
        # Asked for a file's size, fsspec reports any failure as a missing file, and keeps the true cause.
        return explained(address, error.__cause__) if error.__cause__ else None
    kind = type(error).__name__
    text = str(error).lower()
    status = _status_of(error)
    start = f"{address} cannot be fetched:"
    if status == HTTPStatus.NOT_FOUND:
        return None
    if status in (401, 403) or kind in ("PermissionDeniedError", "UnauthenticatedError"):
        return RefusedError(f"{start} the server refuses access. Check the address and the credentials")
    if status == HTTPStatus.TOO_MANY_REQUESTS or status >= HTTPStatus.INTERNAL_SERVER_ERROR:
        return PassingServerError(f"{start} the server answers with the error {status}: {_LATER}")
    if status >= HTTPStatus.BAD_REQUEST:
        return ServerError(f"{start} the server answers with the error {status}: check the address")
    if isinstance(error, TimeoutError) or "timedout" in text.replace(" ", ""):
        return ServerError(
            f"{start} the server is too slow: {_LATER}, or set {_TIMEOUT_VARIABLE} to more than "
            f"{timeout():g} seconds"
        )
    if "certificate" in text:
        return ServerError(f"{start} the server's certificate is not trusted: check the address")
    if "redirect" in text and address.protocol == "s3":
        return ServerError(f"{start} the bucket is in another region: set AWS_REGION")
    if kind.startswith("ClientConnector") or re.search(r"connecterror|dns error", text):
        return PassingServerError(f"{start} the server cannot be reached: check the address, or {_LATER}")
    if kind.startswith("Invalid"):
        return ServerError(f"{start} it is no valid address")
    return PassingServerError(f"{start} the answer was cut off or garbled ({kind}): {_LATER}")


def _status_of(error: BaseException) -> int:
    """Return the status of HTTP that an error tells of, or 0."""
    in_text = _STATUS_IN_TEXT.search(str(error))
    return int(getattr(error, "status", None) or (in_text[1] if in_text else 0))
