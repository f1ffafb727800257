"""Changes to a remote file system, by exact path. fsspec's own `rm`, `copy` and `mv` take paths for globs."""

import errno
import glob
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import IO, Any

from fsspec import AbstractFileSystem

from hch_storage.objects.client_errors import from_client, is_missing, is_unmet_condition, is_unsupported
from hch_storage.objects.fences import Fence

_CONDITIONAL_TRIES = 3
_ONE_PART = 5 << 30  # the most that S3 takes at once. In an upload in parts, s3fs drops the condition


def has_folders(filesystem: Any) -> bool:
    """An object store has none: it replaces an object whole, and its `makedirs` would create a bucket."""
    return not filesystem.async_impl


@contextmanager
def upload(filesystem: Any, path: str) -> Iterator[IO[bytes]]:
    """A local file that becomes the object, if the block ends without an error."""
    with tempfile.NamedTemporaryFile(prefix="hch-") as spooled:
        yield spooled.file
        spooled.flush()
        try:
            filesystem.put_file(spooled.name, path)
        except OSError as error:  # a store's errors name no object
            error.strerror, error.filename = error.strerror or str(error), filesystem.unstrip_protocol(path)
            raise


def put_new(filesystem: Any, path: str, data: bytes) -> bool:
    """Create the object if there is none. Returns whether it did."""
    try:
        filesystem.pipe_file(path, data, mode="create")
    except Exception as error:
        if not is_unmet_condition(error):
            raise
        return False
    return True


def put_fenced(filesystem: Any, path: str, data: bytes, fences: Sequence[Fence]) -> None:
    """See `fences.py`. A refusal may mean only that a request was repeated, so it is tried again."""
    if put_new(filesystem, path, data):
        return
    for _ in range(_CONDITIONAL_TRIES):
        version = version_of(filesystem, path)
        for fence in fences:
            fence.check()
        if put_if(filesystem, path, data, version):
            return
    raise OSError(errno.EBUSY, "another process keeps replacing it", filesystem.unstrip_protocol(path))


def version_of(filesystem: Any, path: str) -> str | None:
    """An object's ETag on S3; None if it is missing, and elsewhere."""
    with suppress(FileNotFoundError):
        if "s3" in filesystem.protocol:
            return str(filesystem.info(path).get("ETag", "")).strip('"') or None  # Ceph takes no quotes
    return None


def put_if(filesystem: Any, path: str, data: bytes, version: str | None) -> bool:
    """Replace the object if it still has that version. A store that cannot tell replaces it anyway."""
    try:
        filesystem.pipe_file(path, data, **{"IfMatch": version, "chunksize": _ONE_PART} if version else {})
    except Exception as error:
        if version and is_unsupported(error):
            return put_if(filesystem, path, data, None)
        if not (is_unmet_condition(error) or is_missing(error)):
            raise
        return False
    return True


def copy(filesystem: Any, source: str, target: str) -> None:
    """Within the store if it can; else through this process, which meets any real fault again."""
    try:
        filesystem.cp_file(source, target)
    except Exception as error:
        if not isinstance(error, NotImplementedError | OSError) and not from_client(error):
            raise
        with filesystem.open(source, "rb") as original, upload(filesystem, target) as file:
            shutil.copyfileobj(original, file)


def rename(filesystem: Any, source: str, target: str) -> None:
    if type(filesystem).mv is AbstractFileSystem.mv:  # the driver has no renaming of its own
        copy(filesystem, source, target)
        filesystem.rm_file(source)
    else:
        filesystem.mv(source, target)


def remove_tree(filesystem: Any, path: str) -> None:
    """In bulk where that is safe. s3fs hides what a bulk delete was refused, so the rest goes one by one."""
    if not glob.has_magic(path):
        with suppress(FileNotFoundError):
            filesystem.rm(path, recursive=True)
    left = filesystem.find(path, withdirs=has_folders(filesystem), detail=True)
    for name in sorted(left, reverse=True):
        with suppress(FileNotFoundError):
            if left[name].get("type") == "directory":
                filesystem.rmdir(name)
            else:
                filesystem.rm_file(name)
