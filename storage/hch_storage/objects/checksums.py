"""Bytes that end in their CRC32C, and reading them back or naming the damage."""

import json
from collections.abc import Callable
from functools import partial
from typing import Any

import google_crc32c
import numpy as np

from hch_core.errors import DamageError
from hch_storage.objects.location import Location

CHECKSUM_BYTES = 4
REMEDY = ". Restore it from a copy, or make it again with --overwrite."


def checksum(*parts: Any) -> int:
    value = 0
    for part in parts:
        value = google_crc32c.extend(value, part)
    return value


def json_checksum(content: Any) -> int:
    return checksum(json.dumps(content, sort_keys=True).encode())


def checksum_bytes(*parts: Any) -> bytes:
    """What to store after `parts`."""
    return checksum(*parts).to_bytes(CHECKSUM_BYTES, "little")


def damaged(location: Location, fault: str) -> DamageError:
    return DamageError(f"{location}: {fault}{REMEDY}")


def stored_bytes(location: Location, start: int | None = None, stop: int | None = None) -> memoryview:
    """An object that must be there."""
    return _present(
        location, partial(location.read, start, stop), "is empty or cut short" if start else "is empty"
    )


def writable_bytes(location: Location) -> memoryview:
    """As `stored_bytes`, but writable if that needs no copy. numba compiles again for read-only arrays."""
    if not (path := location.local):
        return stored_bytes(location)
    return _present(location, partial(np.fromfile, path, np.uint8), "is empty")


def _present(location: Location, read: Callable[[], Any], if_empty: str) -> memoryview:
    try:
        data = memoryview(read())
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        raise damaged(location, "is missing") from None
    if not data:
        raise damaged(location, if_empty)
    return data


def verified(location: Location, data: memoryview) -> memoryview:
    """`data` without the checksum that it ends in."""
    body = data[:-CHECKSUM_BYTES]
    if checksum_bytes(body) != data[-CHECKSUM_BYTES:]:
        raise damaged(location, "does not match its checksum")
    return body
