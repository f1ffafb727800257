"""Timing a method fairly: whichever runs first in a process would also pay for numba's compiling."""

import time
from collections.abc import Callable
from typing import TypeVar

from numba.core import event

Result = TypeVar("Result")


def timed(call: Callable[[], Result]) -> tuple[Result, float]:
    """Its result, and its seconds without those in which kernels were compiled or loaded."""
    compiling: list[float] = []
    started = time.perf_counter()
    with event.install_timer("numba:compiler_lock", compiling.append):
        result = call()
    return result, max(time.perf_counter() - started - sum(compiling), 0.0)
