"""What to tell the user when a disk or an object store fails."""

import errno
import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager

from hch_core.errors import InputError, ResourceError
from hch_storage.objects.location import redact

_CLIENTS = ("botocore", "aiobotocore", "aiohttp")
_NETWORK = (ConnectionError, TimeoutError, socket.gaierror)
_CONNECTION_FAULT = re.compile(r"Connection|Timeout|Payload|IncompleteRead|HTTPClient")
_RIGHTS = (
    "Check the path and your keys. To write there, HCH must list, read, write and delete: on S3, it needs "
    "s3:ListBucket, s3:GetObject, s3:PutObject and s3:DeleteObject"
)
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_REFUSALS = (PermissionError, FileNotFoundError, FileExistsError, NotADirectoryError, IsADirectoryError)


@contextmanager
def storage_faults(location: object) -> Iterator[None]:
    """Raise InputError where the user must change something, and ResourceError where a retry may work."""
    try:
        yield
    except BrokenPipeError:
        raise
    except Exception as error:
        if not isinstance(error, OSError) and not type(error).__module__.startswith(_CLIENTS):
            raise
        path, number = str(getattr(error, "filename", None) or location), getattr(error, "errno", None)
        fault = redact(f"{path}: {getattr(error, 'strerror', None) or error}").rstrip(".")
        if number in _FULL:
            raise ResourceError(
                f"{fault}. The disk is full: free space, and run the same command again."
            ) from error
        refused = (
            isinstance(error, _REFUSALS) or number == errno.EROFS or "Credentials" in type(error).__name__
        )
        if refused and not outage_behind(error):
            by_store = isinstance(error, PermissionError) and "://" in path
            remedy = _RIGHTS if by_store else "Check the path, and your right to use it"
            raise InputError(f"{fault}. {remedy}.") from error
        raise ResourceError(f"{fault}. Once the storage answers, run the same command again.") from error


def outage_behind(error: BaseException | None) -> BaseException | None:
    """The failure of a network or a server that led to `error`, if any.

    Libraries disguise it: s3fs as a plain OSError, fsspec's HTTP as a missing file, zipfile as a bad archive.
    """
    chain: list[BaseException] = []
    while error is not None and error not in chain:
        chain.append(error)
        error = error.__cause__ or error.__context__
    return next(filter(_is_outage, chain), None)


def _is_outage(error: BaseException) -> bool:
    if not type(error).__module__.startswith(_CLIENTS):
        return isinstance(error, _NETWORK)
    response = getattr(error, "response", None)  # botocore's; aiohttp has `status`
    status = getattr(error, "status", None)
    if isinstance(response, dict):
        status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    if status:
        return status in (408, 429) or (status >= 500 and status != 501)
    return any(_CONNECTION_FAULT.search(kind.__name__) for kind in type(error).__mro__)
