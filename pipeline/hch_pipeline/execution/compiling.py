"""Sharing a first run's compiling with a second process: within one, numba compiles one kernel at a time."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache

from hch_core.numerics.compiled import compiling_listeners
from hch_core.numerics.threads import thread_count
from hch_core.settings import Settings


@contextmanager
def compiling_ahead(settings: Settings | None) -> Iterator[None]:
    """Once this process finds a kernel missing, another compiles those of the later stages."""
    if not settings or thread_count(None) == 1:
        yield
        return
    parts = ["compact"] if settings.compact else ["refined"] if settings.refine_steps else []
    command, quiet = [sys.executable, "-P", "-m", "hch_core.training.rehearsal", *parts], subprocess.DEVNULL

    @cache
    def start() -> None:
        with suppress(OSError):  # whatever it does not compile, this process will
            helper = stack.enter_context(subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet))
            stack.callback(helper.kill)

    with ExitStack() as stack:
        compiling_listeners.append(start)
        stack.callback(compiling_listeners.remove, start)
        yield
