"""Threads or a cluster, for work on a finished run."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from hch_core.numerics.threads import serial_blas
from hch_core.training.job import shard_rows
from hch_pipeline.execution.in_process import Threads, suits_threads
from hch_pipeline.execution.remote import StorageProbe
from hch_pipeline.options import Compute
from hch_pipeline.progress import Progress
from hch_storage.folder.reader import RunReader

if TYPE_CHECKING:
    from hch_pipeline.execution.cluster import Cluster


@contextmanager
def tasks_for(
    reader: RunReader, shape: tuple[int, ...], compute: Compute, progress: Progress
) -> Iterator["Cluster | Threads"]:
    """For work on rows of that shape."""
    if suits_threads(shape, compute) or not shape[0]:
        yield Threads(progress)
        return
    from hch_pipeline.execution.cluster import open_cluster

    useful = shape[0] // shard_rows(shape[1]) + 2
    with open_cluster(compute, StorageProbe.of(reader), progress, useful) as cluster:
        yield cluster


@contextmanager
def timed_stage(name: str, progress: Progress) -> Iterator[None]:
    progress.stage_started(name)
    started = time.monotonic()
    with serial_blas():
        yield
    progress.stage_finished(name, time.monotonic() - started)
