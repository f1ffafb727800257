"""Ending flow runs whose process has died. Prefect would leave them running, in their slots, for ever."""

import json
import threading
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import copy_context
from itertools import count
from uuid import UUID

from prefect.client.orchestration import SyncPrefectClient, get_client
from prefect.client.schemas import filters
from prefect.client.schemas.actions import GlobalConcurrencyLimitUpdate
from prefect.client.schemas.objects import FlowRun, StateType
from prefect.client.schemas.responses import DeploymentResponse
from prefect.context import FlowRunContext
from prefect.states import Cancelled, Crashed

from hch_pipeline.progress import log
from hch_storage.objects.location import redact
from hch_storage.objects.processes import process_state, this_process

_LABEL = "hch.heartbeat"
_BEAT_SECONDS = 10.0
_MISSED_BEATS = 9
_STARTUP_BEATS = 60  # a run cannot beat before its process has started
_UNDER_WAY = {"type": {"any_": [StateType.PENDING, StateType.RUNNING, StateType.CANCELLING]}}


@contextmanager
def repeating(action: Callable[[], object]) -> Iterator[None]:
    """Do `action` now and then once a beat, on a thread, whether or not the server answered the last time."""
    stop = threading.Event()

    def repeat() -> None:
        while not stop.is_set():
            try:
                action()
            except Exception as error:
                log.debug(redact(f"The Prefect server did not answer: {error}"))
            stop.wait(_BEAT_SECONDS)

    threading.Thread(target=copy_context().run, args=(repeat,), daemon=True).start()
    try:
        yield
    finally:
        stop.set()


@contextmanager
def heartbeat() -> Iterator[None]:
    """Within a deployment's flow run: keep a label on it changing, which also names its process.

    A subflow does nothing. `prefect.runtime` would give it its parent's deployment, whose runs need not beat.
    """
    context = FlowRunContext.get()
    run = context.flow_run if context else None
    if run is None or run.deployment_id is None:
        yield
        return
    beats = count()
    process = this_process() | {"try": run.run_count}  # a retried run starts with its old label
    watch = RunWatch([run.deployment_id])  # a work pool has no `hch serve` to watch its runs

    def beat() -> None:
        with get_client(sync_client=True) as client:
            client.update_flow_run_labels(run.id, {_LABEL: json.dumps(process | {"beat": next(beats)})})
        watch.sweep()

    with repeating(beat):
        yield


class RunWatch:
    """Counts the sweeps for which a run is silent, so no clocks need agree and an outage does not count."""

    def __init__(self, deployments: Collection[UUID]) -> None:
        self._deployments = deployments
        self._silences: dict[tuple[object, ...], int] = {}
        self._inherited: set[UUID] | None = None  # under way at the first sweep
        self._slots_counted = False

    def sweep(self) -> None:
        """Call it once a beat."""
        with get_client(sync_client=True) as client:
            runs = _runs_under_way(client, self._deployments)
            if self._inherited is None:
                self._inherited = {run.id for run in runs}
            self._silences = {sign: self._silences.get(sign, -1) + 1 for sign in map(_sign_of_life, runs)}
            dead = [run for run in runs if self._is_dead(run)]
            for run in dead:
                self._slots_counted = False
                _end(client, run)
            if not self._slots_counted:
                self._count_slots(client)
                self._slots_counted = True

    def _is_dead(self, run: FlowRun) -> bool:
        label = (run.labels or {}).get(_LABEL)
        beat = json.loads(str(label)) if label else {}
        starting = run.state_type == StateType.PENDING or beat.get("try") != run.run_count
        if not starting and (state := process_state(beat)) != "unknown":
            return state == "gone"
        ours = starting and run.id not in (self._inherited or ())
        return self._silences[_sign_of_life(run)] >= (_STARTUP_BEATS if ours else _MISSED_BEATS)

    def _count_slots(self, client: SyncPrefectClient) -> None:
        """A restarted server has forgotten who holds a slot, but not that it is taken."""
        for deployment in known_deployments(client, self._deployments):
            if limit := deployment.global_concurrency_limit:
                runs = _runs_under_way(client, [deployment.id])
                if limit.active_slots != (taken := min(len(runs), limit.limit)):
                    update = GlobalConcurrencyLimitUpdate(active_slots=taken)
                    client.update_global_concurrency_limit(limit.name, update)


def known_deployments(client: SyncPrefectClient, ids: Collection[UUID]) -> list[DeploymentResponse]:
    wanted = filters.DeploymentFilter.model_validate({"id": {"any_": list(ids)}})
    return client.read_deployments(deployment_filter=wanted)


def _runs_under_way(client: SyncPrefectClient, deployments: Collection[UUID]) -> list[FlowRun]:
    wanted = {"deployment_id": {"any_": list(deployments)}, "state": _UNDER_WAY}
    return client.read_flow_runs(flow_run_filter=filters.FlowRunFilter.model_validate(wanted))


def _sign_of_life(run: FlowRun) -> tuple[object, ...]:
    return run.id, run.state_id, (run.labels or {}).get(_LABEL)


def _end(client: SyncPrefectClient, run: FlowRun) -> None:
    ending = Cancelled if run.state_type == StateType.CANCELLING else Crashed
    message = "Its process ended without a word, as in a reboot. The next run resumes its folder."
    wanted = {"flow_run_id": {"any_": [run.id]}, "state": _UNDER_WAY}
    for task in client.read_task_runs(task_run_filter=filters.TaskRunFilter.model_validate(wanted)):
        client.set_task_run_state(task.id, ending(message=message), force=True)
    client.set_flow_run_state(run.id, ending(message=message))  # unforced: it may just have ended
    log.warning(f"The flow run {run.name} has lost its process, and is now {ending().name}")
