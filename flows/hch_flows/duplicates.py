"""The flow `hch-dedup`: the near-duplicates among a run's rows."""

from collections.abc import Sequence
from typing import Annotated, Any

from prefect import flow
from prefect.artifacts import create_table_artifact
from pydantic import Field

from hch_flows.following import checked_parameters
from hch_flows.liveness import heartbeat
from hch_flows.reporting import StageProgress
from hch_flows.steps import RETRY_DELAYS, as_flow_now, flow_outcome, step
from hch_pipeline.duplicates.request import DEFAULT_RECALL, DedupRequest
from hch_pipeline.operations.dedup import Dedup, Deduplicated
from hch_pipeline.progress import Progress, log
from hch_storage.objects.location import Location
from hch_storage.outputs.exports import format_by_suffix
from hch_storage.outputs.table_files import TABLE_SUFFIXES

_NAME = "hch-dedup"


@flow(name=_NAME, persist_result=False)
def dedup(
    run: str,
    within: float,
    out: str | None = None,
    prefer: str = "first",
    against: str | None = None,
    apply: bool = False,
    recall: Annotated[float, Field(gt=0, le=1)] = DEFAULT_RECALL,
    only: str | None = None,
    exclude: str | None = None,
    label: list[str] | None = None,
    where: str | None = None,
    params: dict[str, Any] | None = None,
    workers: Annotated[int, Field(ge=1)] | None = None,
    memory_limit: str | None = None,
    scheduler: str | None = None,
    work: str | None = None,
) -> Any:
    """Find a run's near-duplicates. The parameters are the options of `hch dedup`."""
    options = dict(locals())

    def body() -> dict[str, Any]:
        request = DedupRequest.of(**options)
        with heartbeat():
            opened = step("prepare", lambda: Dedup(request), RETRY_DELAYS)
            return _run(opened, Progress(), RETRY_DELAYS)._asdict()

    return flow_outcome(body)


def checked_dedup(parameters: dict[str, Any] | None, metric: str | None) -> dict[str, Any] | None:
    """The flow's parameters but for `run`. A mistake is refused now, and not after the training."""
    if parameters is not None:
        request = DedupRequest.of(**checked_parameters(dedup, "then_dedup", "within", parameters, metric))
        if request.out is not None:
            format_by_suffix(Location(request.out), TABLE_SUFFIXES)
    return parameters


def _run(opened: Dedup, shown: Progress, retry_delays: Sequence[float]) -> Deduplicated:
    done = step("dedup", lambda: opened.run(StageProgress(shown)), retry_delays)
    log.info(f"Of {done.rows:,} rows, {done.dropped:,} are duplicates, in {done.groups:,} groups")
    counts = {name: value for name, value in done._asdict().items() if name != "distances"}
    create_table_artifact([counts], "hch-duplicates", "The rows that have a duplicate")
    return done


def run_as_flow(opened: Dedup, shown: Progress) -> Deduplicated:
    return as_flow_now(_NAME, str(opened.target or ""), lambda: _run(opened, shown, ()))
