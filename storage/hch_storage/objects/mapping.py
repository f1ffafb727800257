"""Many files mapped into one stretch of memory, so that a kernel reaches any of their bytes by an offset."""

import ctypes
import mmap
import os
import weakref
from pathlib import Path
from typing import Any

import numpy as np

from hch_core.arrays import Array, Vector
from hch_storage.objects.checksums import damaged
from hch_storage.objects.location import Location

_MAP_FIXED = 0x10  # on Linux and the BSDs, macOS among them
_map = ctypes.CDLL(None, use_errno=True).mmap
_map.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_long
_map.restype = ctypes.c_void_p


_MOST_KEPT = 32_768  # mappings; by default, Linux allows a process 65,530
_kept = weakref.WeakKeyDictionary[object, int]()


def may_keep(owner: object, count: int) -> bool:
    """Whether so many more files may stay mapped. If so, they are counted for as long as `owner` lives."""
    if has_room := sum(list(_kept.values())) + count <= _MOST_KEPT:
        _kept[owner] = count
    return has_room


def whole_pages(size: Any) -> Any:
    """Of a number of bytes, or an array of them."""
    return -(-size // mmap.PAGESIZE) * mmap.PAGESIZE


def read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view


def reserve(size: int) -> Vector:
    """Read-only bytes that take no memory. Once they are collected, so is all that was mapped into them."""
    return np.frombuffer(mmap.mmap(-1, size, mmap.MAP_PRIVATE, mmap.PROT_READ), np.uint8)


def map_into(reserved: Vector, location: Location) -> None:
    """Show the start of a local file in bytes from `reserve` that start on a page."""
    assert location.local is not None
    try:
        _map_file(reserved, location.local)
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        raise damaged(location, "is missing") from None
    except EOFError:
        raise damaged(location, "is cut short") from None


def copy_into(reserved: Vector, data: Vector) -> None:
    """As `map_into`, for bytes that are in memory."""
    start, flags = reserved.ctypes.data, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_FIXED
    if _map(start, len(data), mmap.PROT_READ | mmap.PROT_WRITE, flags, -1, 0) != start:
        raise MemoryError(os.strerror(ctypes.get_errno()))
    ctypes.memmove(start, data.ctypes.data, len(data))


def _map_file(reserved: Vector, path: Path) -> None:
    """Python's `mmap` cannot choose the address, and would hold a descriptor for each of many files."""
    with path.open("rb") as file:
        if os.fstat(file.fileno()).st_size < len(reserved):
            raise EOFError
        start = reserved.ctypes.data
        if (
            _map(start, len(reserved), mmap.PROT_READ, mmap.MAP_SHARED | _MAP_FIXED, file.fileno(), 0)
            != start
        ):
            raise OSError(number := ctypes.get_errno(), os.strerror(number), str(path))
