"""How numba kernels are compiled: each at its first call, once for all processes, into numba's cache."""

import fcntl
import inspect
import logging
import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba import extending
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from hch_core.numerics.collector import collector_paused
from hch_core.numerics.shipped import adopt_shipped_kernels
from hch_core.numerics.source_digest import source_digest

# Sums may be reordered, so that they vectorise; infinities keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


compiling_listeners: list[Callable[[], None]] = []  # called as a kernel begins to compile for the cache
_kernels = set[Any]()


@cache
def announce_compiling(kept: bool) -> None:
    """Once in a process."""
    outlook = "Each is compiled only once."
    if not kept:
        outlook = "To keep them, set NUMBA_CACHE_DIR to a writable folder."
    logging.getLogger("hch").info(
        f"Compiling the kernels that this needs, for up to half a minute. {outlook}"
    )


class _Announcer(event.Listener):
    """numba's event comes only where its cache lacks the kernel."""

    def on_start(self, compiling: event.Event) -> None:
        if (dispatcher := compiling.data["dispatcher"]) in _kernels:
            announce_compiling(kept := dispatcher.stats.cache_path is not None)
            for listener in compiling_listeners if kept else ():
                listener()

    def on_end(self, compiling: event.Event) -> None:
        pass


adopt_shipped_kernels()
event.register("numba:compile", _Announcer())
os.register_at_fork(  # else a child could inherit the lock from a thread that it does not have
    before=global_compiler_lock.acquire,
    after_in_parent=global_compiler_lock.release,
    after_in_child=global_compiler_lock.release,
)


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile without the GIL, to be run from threads: numba's own `parallel` is not thread-safe."""
    try:
        dispatcher: Any = numba.njit(cache=True, **_OPTIONS | options)(function)
        if hasattr(dispatcher, "compile"):  # not under NUMBA_DISABLE_JIT
            _key_on_imports(dispatcher, function)
            dispatcher._cache.load_overload = partial(
                _load_cached, dispatcher._cache, dispatcher._cache._load_overload, rtsys.initialize
            )
            lock = Path(dispatcher.stats.cache_path, f"{function.__module__}.{function.__name__}.lock")
            dispatcher.compile = partial(_compile_alone, dispatcher.compile, lock)
    except (RuntimeError, AttributeError):  # no folder is writable, or numba's private names have changed
        dispatcher = numba.njit(**_OPTIONS | options)(function)
    _kernels.add(dispatcher)
    return dispatcher


def _key_on_imports(dispatcher: Any, function: Callable[..., Any]) -> None:
    """numba stamps its cache with the kernel's own file, and so misses a change to a callee or a constant.

    The sources are read on import: by the first call, an upgrade may have replaced them. A file's time does
    not count, since an image's layers round it.
    """
    index = dispatcher._cache._cache_file
    digest = source_digest(function.__module__, file := Path(inspect.getfile(function)))
    own_stamp = index._source_stamp
    index._source_stamp = digest if file.is_file() else (own_stamp, digest)


def _load_cached(
    kept: Any, load: Callable[..., Any], start: Callable[..., Any], signature: Any, context: Any
) -> Any:
    """numba would first import all that compiling needs, which takes far longer than the loading."""
    start(context)
    try:
        return load(signature, context)
    except Exception:  # numba never syncs its files, so a crash may leave them empty or torn
        with suppress(OSError):
            kept.flush()
        return None


def _compile_alone(compile_or_load: Callable[[Any], Any], lock: Path, signature: Any) -> Any:
    """A process that wants the same kernel waits, and then finds it in the cache.

    Callers lock before the kernels that they call, and threads take turns first, so no wait is circular.
    """
    with global_compiler_lock, ExitStack() as held:
        with suppress(OSError):  # without locks, each process compiles for itself
            fcntl.flock(held.enter_context(lock.open("a")), fcntl.LOCK_EX)
        with collector_paused():  # sweeping the compiler's many objects would slow it by some 7%
            return compile_or_load(signature)


def lean_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that allocates nothing. It counts no references either, so calls and slices cost nothing."""
    return kernel(function, _nrt=False)


def subkernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A lean kernel that only kernels call. It needs no entry from Python, which is slow to compile."""
    return extending.register_jitable(_nrt=False, **_OPTIONS)(function)


def strict_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that rounds each step as it is written, and so gives the same bits on every processor."""
    return kernel(function, fastmath=False)


def strict_subkernel(function: Callable[..., Any]) -> Callable[..., Any]:
    return extending.register_jitable(_nrt=False, **_OPTIONS | {"fastmath": False})(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A strict subkernel for an innermost loop, where a call would cost more than its work."""
    return extending.register_jitable(_nrt=False, forceinline=True, **_OPTIONS | {"fastmath": False})(
        function
    )
