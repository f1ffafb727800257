"""Workers that are there, but cannot work."""

import asyncio
import pickle
import pickletools
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from botocore.exceptions import ClientError
from distributed import Client
from distributed.core import Status

from hch_core.errors import ResourceError
from hch_pipeline.execution import cluster as clusters
from hch_pipeline.execution.cluster import worker_call
from hch_pipeline.execution.remote import StorageProbe
from hch_pipeline.execution.workers import WorkerWatch
from hch_pipeline.progress import Progress, log
from hch_storage.objects.client_errors import is_throttled
from hch_storage.objects.location import Location
from tests.pipeline.execution.test_cluster import scheduler, worker
from tests.processes import wait_until

NO_MONITOR = {
    "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False"
}  # which would wake a worker with room to spare


def test_a_task_holds_no_bytecode_and_another_python_refuses_it_unopened(monkeypatch):
    sent = pickle.dumps(worker_call(b"no pickle"))
    names = {
        value for _, value, _ in pickletools.genops(sent) if isinstance(value, str) and value.isidentifier()
    }
    assert names == {"functools", "partial", "builtins", "eval", "source", "arguments"}
    monkeypatch.setattr(sys, "version_info", (3, 99, 0))
    succeeded, message = pickle.loads(sent)()
    assert not succeeded and message.startswith("runs Python 3.99")


@pytest.mark.slow
def test_a_paused_worker_is_named_its_tasks_move_and_alone_it_is_given_up(tmp_path, monkeypatch):
    def set_status(name, address):
        client.run(lambda dask_worker: setattr(dask_worker, "status", Status[name]), workers=[address])
        wait_until(lambda: client.scheduler_info(-1)["workers"][address]["status"] == name)

    def hold(number):
        Path(tmp_path / f"begun-{number}").touch()
        while not (tmp_path / "go").exists():
            time.sleep(0.02)
        return number

    def pause_with_tasks_waiting(*_):
        """Once, while the first worker has two tasks in hand and a third that it has not begun."""
        monkeypatch.setattr(cluster._workers, "stranded_tasks", stranded)
        wait_until(lambda: len(list(tmp_path.glob("begun-*"))) == 2)
        set_status("paused", first)
        assert len(stranded()) == 1  # what it has begun stays with it, and counts as work
        set_status("running", second)
        (tmp_path / "go").touch()
        return set()

    warnings = []
    monkeypatch.setattr(log, "warning", warnings.append)
    monkeypatch.setattr(clusters, "_LOOK_SECONDS", 0.1)
    monkeypatch.setenv("HCH_WORKER_WAIT", "0.5")
    (tmp_path / "probe").write_text("token")
    with (
        scheduler(env={"DASK_DISTRIBUTED__SCHEDULER__WORK_STEALING": "False"}) as (address, _),
        worker(address, NO_MONITOR),
        worker(address, NO_MONITOR),
        Client(address, set_as_default=False) as client,
    ):
        client.wait_for_workers(2)
        first, second = client.nthreads()
        probe = StorageProbe(Location.of(tmp_path / "probe"), "token", Location.of(tmp_path))
        cluster = clusters.Cluster(client, address, probe, Progress())
        stranded = cluster._workers.stranded_tasks
        set_status("paused", second)
        monkeypatch.setattr(cluster._workers, "stranded_tasks", pause_with_tasks_waiting)
        assert list(cluster(hold, range(3))) == [0, 1, 2]
        set_status("paused", second)
        with pytest.raises(ResourceError, match=r"only paused workers for 0\.5 s.*more memory"):
            list(cluster(abs, [1]))
    assert [sum(f"paused the worker {name}," in line for line in warnings) for name in (first, second)] == [
        1,
        1,
    ]


@pytest.mark.slow
def test_a_result_arrives_though_its_fetch_begins_only_after_a_look_at_the_workers(tmp_path, monkeypatch):
    """As when a task ends at the very moment of the look."""

    async def late_fetch(*arguments):
        await asyncio.sleep(0.3)
        return await fetch(*arguments)

    monkeypatch.setattr(clusters, "_LOOK_SECONDS", 0.1)
    (tmp_path / "probe").write_text("token")
    with scheduler() as (address, _), worker(address), Client(address, set_as_default=False) as client:
        client.wait_for_workers(1)
        fetch = client._gather_remote
        monkeypatch.setattr(client, "_gather_remote", late_fetch)
        probe = StorageProbe(Location.of(tmp_path / "probe"), "token", Location.of(tmp_path))
        cluster = clusters.Cluster(client, address, probe, Progress())
        assert list(cluster(abs, [-1, -2])) == [1, 2]


@pytest.mark.parametrize(("status", "is_back"), [(503, True), (500, False)])
def test_a_worker_that_was_only_told_to_slow_down_gets_work_again(monkeypatch, status, is_back):
    answer = ClientError({"ResponseMetadata": {"HTTPStatusCode": status}}, "PutObject")
    watch = WorkerWatch(SimpleNamespace(nthreads=lambda: {"a": 1, "b": 1}), "the cluster")
    assert watch.set_aside("a", is_throttled(answer))
    assert watch.allowed() == {"b"}
    later = time.monotonic() + 60
    monkeypatch.setattr(time, "monotonic", lambda: later)
    assert watch.allowed() == (None if is_back else {"b"})
