"""Looking at a folder where the user's rights cover only `folder/*`.

The drivers first ask for an object named `folder`, which lies outside those rights. If that is denied, these
functions list the folder instead. Where the rights are really lacking, that is denied too.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from fsspec.utils import glob_translate

from hch_storage.objects.client_errors import is_denied


@contextmanager
def unless_denied() -> Iterator[None]:
    """Go on after the block if access is denied in it."""
    try:
        yield
    except Exception as error:
        if not is_denied(error):
            raise


def exists(filesystem: Any, path: str) -> bool:
    with unless_denied():
        return bool(filesystem.exists(path))
    try:
        return bool(filesystem.ls(path, detail=False))
    except FileNotFoundError:
        return False


def info(filesystem: Any, path: str) -> dict[str, Any]:
    try:
        return filesystem.info(path)
    except Exception as error:
        if is_denied(error) and filesystem.isdir(path):
            return {"name": path, "size": 0, "type": "directory"}
        raise


def glob(filesystem: Any, root: str, pattern: str) -> list[str]:
    """The paths that match `root + pattern`. `root` is a folder, and ends in a slash."""
    with unless_denied():
        return filesystem.glob(root + pattern)
    wanted = re.compile(glob_translate(root + pattern.rstrip("/")))
    return sorted(filter(wanted.match, filesystem.find(root, withdirs=True)))
