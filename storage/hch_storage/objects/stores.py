"""Changes to a remote file system, by exact path. fsspec's own `rm`, `copy` and `mv` take paths for globs."""

import glob
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

from fsspec import AbstractFileSystem

from hch_storage.objects.client_errors import from_client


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
