"""Watching a cluster's workers: there may be none, or some may be of no use."""

import math
import os
import time

from distributed import Client

from hch_core.errors import ResourceError
from hch_pipeline.progress import log

_COUNT_SECONDS = 1  # between counts of the workers
_REST_SECONDS = 1  # its client has already waited between its own tries
_PAUSE_REMEDY = "Give the workers more memory, or set DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE=False for them"


class WorkerWatch:
    """A paused worker finishes the tasks that it has begun, and keeps the others without starting them."""

    def __init__(self, client: Client, name: str) -> None:
        self._client, self._name = client, name
        self._patience = float(os.environ.get("HCH_WORKER_WAIT", 600))
        self._reported = set[str]()
        self._cut_off = dict[str, float]()  # from the storage, and until when
        self._threads, self._counted = dict[str, int](), -math.inf
        self.restart_wait()

    def threads(self) -> dict[str, int]:
        """Of each worker that reaches the storage, as of a moment ago."""
        if not self._threads or time.monotonic() - self._counted > _COUNT_SECONDS:
            self._threads, self._counted = self._client.nthreads(), time.monotonic()
        now = time.monotonic()
        return {
            address: count
            for address, count in self._threads.items()
            if self._cut_off.get(address, now) <= now
        }

    def allowed(self) -> set[str] | None:
        """The workers that a new task may go to; None for any."""
        usable = set(self.threads())
        return usable if usable and len(usable) < len(self._threads) else None

    def set_aside(self, address: str, for_a_moment: bool = False) -> bool:
        """A worker that the storage does not answer, or slows down. Returns whether any other is left."""
        is_news = not for_a_moment and self._cut_off.get(address) != math.inf
        self._cut_off[address] = time.monotonic() + _REST_SECONDS if for_a_moment else math.inf
        if (are_left := bool(self.threads())) and is_news:
            log.warning(
                f"{self._name}: the storage does not answer the worker {address}, so the others do its work. "
                "Check its network."
            )
        return are_left

    def restart_wait(self) -> None:
        self._last_working = time.monotonic()

    def stranded_tasks(self) -> set[str]:
        """The keys that wait on paused workers. Raises once no worker has been able to work for too long."""
        workers = self._client.scheduler_info(n_workers=-1)["workers"]
        paused = {address for address, worker in workers.items() if worker["status"] == "paused"}
        for address in sorted(paused - self._reported):
            log.warning(f"{self._name}: Dask paused the worker {address}, short of memory. {_PAUSE_REMEDY}.")
        self._reported |= paused
        assigned = self._client.processing() if paused else {}
        held = {key for address in paused for key in assigned.get(address, ())}
        begun = self._begun_tasks(paused) if held else set()
        if len(paused) < len(workers) or begun:
            self.restart_wait()
        elif time.monotonic() - self._last_working > self._patience:
            fault, remedy = ("only paused workers", _PAUSE_REMEDY) if paused else ("no workers", "Start some")
            raise ResourceError(
                f"{self._name}: had {fault} for {self._patience:g} s. {remedy}, and run the same "
                "command again; HCH_WORKER_WAIT sets the wait."
            )
        return held - begun

    def _begun_tasks(self, workers: set[str]) -> set[str]:
        """Unlike `Client.call_stack`, this passes over a worker that has died meanwhile."""
        ask = {"msg": {"op": "call_stack"}, "workers": list(workers), "on_error": "ignore"}
        answers = self._client.sync(self._client.scheduler.broadcast, **ask)
        return {key for stacks in answers.values() for key in stacks}
