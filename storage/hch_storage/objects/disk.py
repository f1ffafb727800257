"""Changes to a local disk that outlast a power cut. A file's name is safe only once its folder is synced."""

import errno
import os
from pathlib import Path

_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.EACCES)  # some network mounts; an unreadable folder


def sync(path: Path) -> None:
    """Wait until a file's bytes, or a folder's names, are on the disk."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


def make_folder(path: Path, durable: bool = True) -> None:
    """With any parents that it lacks."""
    if path.is_dir():
        return
    missing = [folder for folder in (path, *path.parents) if not folder.exists()]
    path.mkdir(parents=True, exist_ok=True)
    for folder in missing if durable else ():
        sync(folder.parent)


def replace(source: Path, target: Path, durable: bool) -> None:
    """Rename a file within its folder. Synced first, it cannot take the new name without its bytes."""
    if durable:
        sync(source)
    source.replace(target)
    if durable:
        sync(target.parent)


def link(source: Path, partial: Path, target: Path) -> bool:
    """Give a file a second name, by way of an unused one. False where the file system has no hard links."""
    try:
        os.link(source, partial)
    except OSError:
        return False
    replace(partial, target, durable=True)
    partial.unlink(missing_ok=True)  # a renaming does nothing where both names are of one file already
    return True


def create(source: Path, target: Path) -> bool:
    """Durably rename a file within its folder, unless the name is taken. Returns whether it did."""
    sync(source)
    try:
        os.link(source, target)
    except FileExistsError:
        return False
    except OSError:  # no hard links; the writers' lock must do
        if target.exists():
            return False
        source.replace(target)
    source.unlink(missing_ok=True)
    sync(target.parent)
    return True
