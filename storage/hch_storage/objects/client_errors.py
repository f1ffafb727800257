"""What the errors of the stores' clients mean. The clients are optional, so they are known by name.

s3fs turns botocore's errors into OSErrors. gcsfs raises its own `HttpError`, with a `code`; but for 403 a
plain OSError, and for 502 an error of `requests`. adlfs lets Azure's pass, with a `status_code`, or wraps
them in a RuntimeError or a ValueError.
"""

import re
import socket
from http import HTTPStatus

_CLIENTS = (
    "botocore",
    "aiobotocore",
    "aiohttp",
    "urllib",
    "gcsfs",
    "google.auth",
    "google.api_core",
    "requests",
    "azure",
)
_NETWORK = (ConnectionError, TimeoutError, socket.gaierror)
_CONNECTION_FAULT = re.compile(
    r"Connection|Timeout|Payload|IncompleteRead|HTTPClient|ChunkedEncoding|Transport|Service(Request|Response)"
)
_REFUSED_LOGIN = re.compile(r"ClientAuthenticationError|RefreshError")


def from_client(error: BaseException) -> bool:
    """Whether it is a client's own error, or one that a driver has put in its place and is no OSError."""
    if type(error) not in (RuntimeError, ValueError):
        return _is_clients_own(error)
    return _says(error, "Bad Request: ") or any(map(_is_clients_own, _causes(error)))


def outage_behind(error: BaseException | None) -> BaseException | None:
    """The failure of a network or a server that led to `error`, if any.

    Libraries disguise it: s3fs as a plain OSError, fsspec's HTTP as a missing file, zipfile as a bad archive.
    """
    chain: list[BaseException] = []
    while error is not None and error not in chain:
        chain.append(error)
        error = error.__cause__ or error.__context__
    return next(filter(_is_outage, chain), None)


def is_denied(error: BaseException) -> bool:
    """Whether a disk or a store refused the user's keys, or found that they lack a right."""
    return any(map(_is_denial, _causes(error))) and not outage_behind(error)


def is_throttled(outage: BaseException) -> bool:
    """Whether the store asked to slow down. That is meant for all its clients, and passes."""
    return _failed_status(outage) in (HTTPStatus.TOO_MANY_REQUESTS, HTTPStatus.SERVICE_UNAVAILABLE)


def is_missing(error: BaseException) -> bool:
    return isinstance(error, FileNotFoundError) or _answered(error, HTTPStatus.NOT_FOUND)


def is_beyond_end(error: BaseException) -> bool:
    """Whether a range was asked for that starts after the object's last byte."""
    return _answered(error, HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE)


def is_unmet_condition(error: BaseException) -> bool:
    """Whether a conditional write found the object other than it was to be, or met another such write."""
    statuses = HTTPStatus.PRECONDITION_FAILED, HTTPStatus.CONFLICT
    return isinstance(error, FileExistsError) or any(_answered(error, status) for status in statuses)


def is_unsupported(error: BaseException) -> bool:
    return _answered(error, HTTPStatus.NOT_IMPLEMENTED)


def _answered(error: BaseException, status: HTTPStatus) -> bool:
    return status in map(_failed_status, _causes(error))


def _causes(error: BaseException | None) -> list[BaseException]:
    """`error`, and those that it was raised `from`."""
    chain: list[BaseException] = []
    while error is not None and error not in chain:
        chain.append(error)
        error = error.__cause__
    return chain


def _is_clients_own(error: BaseException) -> bool:
    return type(error).__module__.startswith(_CLIENTS)


def _is_outage(error: BaseException) -> bool:
    if status := _failed_status(error):
        return status in (408, 429) or (status >= 500 and status != 501)
    return _is_named(error, _CONNECTION_FAULT) if _is_clients_own(error) else isinstance(error, _NETWORK)


def _is_denial(error: BaseException) -> bool:
    if _is_clients_own(error):
        return _failed_status(error) in (401, 403) or _is_named(error, _REFUSED_LOGIN)
    return isinstance(error, PermissionError) or (type(error) is OSError and _says(error, "Forbidden: "))


def _failed_status(error: BaseException) -> int | None:
    """The HTTP status in a client's own error, unless the request succeeded and its body was then lost."""
    if not _is_clients_own(error):
        return None
    response = getattr(error, "response", None)
    if isinstance(response, dict):  # botocore's
        status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    else:
        names = ("status", "status_code", "code")
        status = next((getattr(error, name) for name in names if hasattr(error, name)), None)
    if isinstance(status, str) and status.isdecimal():
        status = int(status)
    return status if isinstance(status, int) and status >= HTTPStatus.MULTIPLE_CHOICES else None


def _is_named(error: BaseException, pattern: re.Pattern[str]) -> bool:
    return any(pattern.search(kind.__name__) for kind in type(error).__mro__)


def _says(error: BaseException, opening: str) -> bool:
    """Some errors of gcsfs have no other mark."""
    return bool(error.args) and str(error.args[0]).startswith(opening)
