"""Work as Prefect tasks: retried after passing faults, and with no credentials in their errors."""

import logging
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from prefect import State, flow, get_run_logger, task
from prefect.cache_policies import NO_CACHE
from prefect.states import Failed

from hch_core.errors import InputError, ResourceError
from hch_flows.reporting import logs_forwarded
from hch_flows.server import prefect_session
from hch_storage.objects.location import redact

Result = TypeVar("Result")
RETRY_DELAYS = (5, 30, 120)  # seconds


def flow_outcome(work: Callable[[], Result]) -> Result | State:
    """What a flow returns. If it raised, Prefect would log a traceback even for bad input, and pickle it."""
    try:
        with logs_forwarded(), errors_redacted():
            return work()
    except Exception as error:
        if isinstance(error, UnexpectedError):
            get_run_logger().exception(error)
        logging.getLogger("prefect.flow_runs").addFilter(_is_no_known_fault)
        return Failed(data=error, message=str(error))


def _is_no_known_fault(record: logging.LogRecord) -> bool:
    """A deployment's process logs the error of a failed run once more, with a traceback."""
    return not (record.exc_info and isinstance(record.exc_info[1], InputError | ResourceError))


def step(name: str, work: Callable[[], Result], retry_delays: Sequence[float]) -> Result:
    """Run `work` as the task `name`. It takes no arguments, since Prefect would look into them."""

    @task(
        name=name,
        task_run_name=name,
        cache_policy=NO_CACHE,
        persist_result=False,
        retries=len(retry_delays),
        retry_delay_seconds=list(retry_delays),
        retry_condition_fn=_may_pass,
    )
    def run() -> Result:
        with errors_redacted():
            return work()

    return run()


def _may_pass(task: Any, task_run: Any, state: State) -> bool:
    return not isinstance(state.data, InputError)


class UnexpectedError(RuntimeError):
    """Stands for an error that is neither bad input nor a known fault."""


@contextmanager
def errors_redacted() -> Iterator[None]:
    """Prefect logs an error's whole chain, and a library's part of it may quote a URL. Raise a clean copy."""
    try:
        yield
    except Exception as error:
        kinds = (InputError, ResourceError, UnexpectedError)
        kind = next((kind for kind in kinds if isinstance(error, kind)), None)
        clean = (kind or UnexpectedError)(redact(str(error) if kind else f"{type(error).__name__}: {error}"))
        clean.add_note(redact("".join(traceback.format_exception(error))))
        raise clean from None


def as_flow_now(name: str, out: str, work: Callable[[], Result]) -> Result:
    """For a command's `--prefect`. Prefect is told only `out`, which must hold no credentials."""
    results = []

    def body(out: str) -> str:
        results.append(work())
        return out

    @flow(name=name, persist_result=False)
    def now(out: str) -> Any:
        return flow_outcome(lambda: body(out))

    with prefect_session():
        now(out)
    return results[0]
