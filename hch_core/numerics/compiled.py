"""How numba kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba
from numba import extending

# Sums may be reordered, so that they vectorise; infinities keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile without the GIL, to be run from threads: numba's own `parallel` is not thread-safe."""
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # no folder is writable for the cache
        return numba.njit(**_OPTIONS, **options)(function)


def lean_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that allocates nothing. It counts no references either, so calls and slices cost nothing."""
    return kernel(function, _nrt=False)


def subkernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A lean kernel that only kernels call. It needs no entry from Python, which is slow to compile."""
    return extending.register_jitable(_nrt=False, **_OPTIONS)(function)


def ordered_subkernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A subkernel that adds in the order written. LLVM would turn a sum of looked-up values into slow
    gathers.
    """
    return extending.register_jitable(_nrt=False, **_OPTIONS | {"fastmath": False})(function)
