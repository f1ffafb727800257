"""What to tell the user when a disk or an object store fails."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from hch_core.errors import InputError, ResourceError
from hch_storage.objects.client_errors import from_client, is_denied, is_missing, outage_behind
from hch_storage.objects.location import redact

_RIGHTS = (
    "Check the path and your keys. To write there, HCH must list, read, write and delete: on S3, it needs "
    "s3:ListBucket, s3:GetObject, s3:PutObject and s3:DeleteObject"
)
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_REFUSALS = (FileExistsError, NotADirectoryError, IsADirectoryError)


@contextmanager
def storage_faults(location: object) -> Iterator[None]:
    """Raise InputError where the user must change something, and ResourceError where a retry may work."""
    try:
        yield
    except BrokenPipeError:
        raise
    except Exception as error:
        if not isinstance(error, OSError) and not from_client(error):
            raise
        path, number = str(getattr(error, "filename", None) or location), getattr(error, "errno", None)
        cause = str(getattr(error, "strerror", None) or error) or type(error).__name__
        fault = redact(f"{path}: {' '.join(cause.split())}").rstrip(".")
        if number in _FULL:
            raise ResourceError(
                f"{fault}. The disk is full: free space, and run the same command again."
            ) from error
        if _is_refusal(error) and not outage_behind(error):
            by_store = is_denied(error) and "://" in path
            remedy = _RIGHTS if by_store else "Check the path, and your right to use it"
            raise InputError(f"{fault}. {remedy}.") from error
        raise ResourceError(f"{fault}. Once the storage answers, run the same command again.") from error


def _is_refusal(error: Exception) -> bool:
    if is_denied(error) or is_missing(error) or isinstance(error, _REFUSALS):
        return True
    return getattr(error, "errno", None) == errno.EROFS or "Credentials" in type(error).__name__
