"""The Dask cluster that a command starts for itself: single-threaded worker processes, on loopback."""

import logging
import os
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker

import dask
from distributed import Client, LocalCluster
from distributed.system import MEMORY_LIMIT

from hch_core.numerics.threads import thread_count
from hch_pipeline.options import Compute

_USUAL_MEMORY = 1 << 30
_WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    # Dask's default hands every freed array back to the kernel, and the next one faults its pages in again.
    "MALLOC_TRIM_THRESHOLD_": str(128 << 20),
    "MALLOC_MMAP_THRESHOLD_": str(32 << 20),
    "MALLOC_ARENA_MAX": "2",
}
_CONFIGURATION = {
    "distributed.nanny.pre-spawn-environ": _WORKER_ENVIRONMENT,
    # Workers hold no data, so they have nothing to spill, and a paused one would never go on.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    # Dask would give a worker up for good if it is still restarting, or dead again, 15 s after it died.
    "distributed.deploy.lost-worker-timeout": "52 weeks",
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.comm.require-encryption": False,
}


@contextmanager
def local_client(compute: Compute, useful: int) -> Iterator[Client]:
    """By default a worker for each core, as far as memory allows and `useful` of them have work."""
    limit = compute.memory_bytes()
    workers = compute.workers or max(
        min(thread_count(None), useful, MEMORY_LIMIT // (limit or _USUAL_MEMORY)), 1
    )
    with ExitStack() as stack:
        stack.enter_context(_spawn_without_main())
        stack.callback(_restore_environment, {name: os.environ.get(name) for name in _WORKER_ENVIRONMENT})
        stack.enter_context(dask.config.set(_CONFIGURATION))
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="hch-", ignore_cleanup_errors=True))
        with _interrupts_held():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=limit,
                host="127.0.0.1",
                protocol="tcp://",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
                local_directory=folder,
            )
            stack.enter_context(cluster)
            client = stack.enter_context(Client(cluster, set_as_default=False))
        yield client


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Threads and processes started meanwhile stay deaf to Ctrl-C, so the driver alone answers it."""
    resource_tracker.ensure_running()  # starting it would lift the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _spawn_without_main() -> Iterator[None]:
    """A spawned process would run the caller's script again, and with it the training. No task needs it."""
    main = sys.modules["__main__"]
    hidden: dict[str, object] = {
        name: vars(main)[name] for name in ("__file__", "__spec__") if name in vars(main)
    }
    vars(main).update(dict.fromkeys(hidden))
    try:
        yield
    finally:
        vars(main).update(hidden)


def _restore_environment(before: dict[str, str | None]) -> None:
    """Dask sets its workers' environment in this process."""
    for name, value in before.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value
