"""What to tell the user when a disk or an object store fails."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from hch_core.errors import InputError, ResourceError
from hch_storage.objects.location import Location, redact

_CLIENTS = ("botocore", "aiobotocore", "aiohttp")
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_REFUSALS = (PermissionError, FileNotFoundError, FileExistsError, NotADirectoryError, IsADirectoryError)


@contextmanager
def storage_faults(location: Location) -> Iterator[None]:
    """Raise InputError where the user must change something, and ResourceError where a retry may work."""
    try:
        yield
    except BrokenPipeError:
        raise
    except Exception as error:
        if not isinstance(error, OSError) and not type(error).__module__.startswith(_CLIENTS):
            raise
        fault = f"{getattr(error, 'filename', None) or location}: {getattr(error, 'strerror', None) or error}"
        fault, number = redact(fault), getattr(error, "errno", None)
        if number in _FULL:
            raise ResourceError(
                f"{fault}. The disk is full: free space, and run the same command again."
            ) from error
        if isinstance(error, _REFUSALS) or number == errno.EROFS or "Credentials" in type(error).__name__:
            raise InputError(f"{fault}. Check the path, and your right to use it.") from error
        raise ResourceError(f"{fault}. Once the storage answers, run the same command again.") from error
