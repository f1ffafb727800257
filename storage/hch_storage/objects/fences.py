"""Keeping a process that was cut off from a store from harming, on its return, what others have made since.

Its requests may arrive minutes late. So within a fence, an object is created only where there is none, and
replaced only if it is still the one that was there when the writer last proved its right.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class Fence:
    folder: str  # its URL
    check: Callable[[], None]  # asks the store, and raises if this process may no longer write there
    is_sure: Callable[[], bool] = lambda: True  # whether it can create and delete without asking


_fences: list[Fence] = []


@contextmanager
def fenced(fence: Fence) -> Iterator[None]:
    """For all of the process's threads."""
    _fences.append(fence)
    try:
        yield
    finally:
        _fences.remove(fence)


def passed_fences(url: str) -> list[Fence]:
    """Those around an object that is about to change. Any in doubt is checked."""
    around = [fence for fence in _fences.copy() if url.startswith(f"{fence.folder.rstrip('/')}/")]
    for fence in around:
        if not fence.is_sure():
            fence.check()
    return around
