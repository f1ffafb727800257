"""The flow `hch-search`: each stored row's nearest others, or those of a file of queries."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

from prefect import flow
from prefect.artifacts import create_table_artifact
from pydantic import Field

from hch_flows.following import checked_parameters
from hch_flows.liveness import heartbeat
from hch_flows.reporting import StageProgress
from hch_flows.steps import RETRY_DELAYS, as_flow_now, flow_outcome, step
from hch_pipeline.operations.search import Search, Searched
from hch_pipeline.progress import Progress, log
from hch_pipeline.searching.request import SearchRequest
from hch_storage.objects.location import Location
from hch_storage.outputs.hit_files import hits_format

_Count = Annotated[int, Field(ge=1)]
_NAME = "hch-search"


@flow(name=_NAME, persist_result=False)
def search(
    run: str,
    out: str,
    queries: str | None = None,
    k: _Count | None = None,
    rescore: Literal["decoder", "fine", "exact"] | None = None,
    shortlist: _Count | None = None,
    probe: _Count | None = None,
    within: float | None = None,
    only: str | None = None,
    exclude: str | None = None,
    label: list[str] | None = None,
    workers: _Count | None = None,
    memory_limit: str | None = None,
    scheduler: str | None = None,
    nprobe: _Count | None = None,
    recall: Annotated[float, Field(gt=0, le=1)] | None = None,
    where: str | None = None,
    params: dict[str, Any] | None = None,
    group_by: str | None = None,
    different: str | None = None,
    work: str | None = None,
) -> Any:
    """Write the nearest others of each row of a run, or the nearest rows of `queries`. The result is `out`.

    The parameters are the options of `hch search`.
    """
    options = {name: value for name, value in locals().items() if name != "out"}

    def body() -> str:
        request = SearchRequest.of(each_row=queries is None, **options)
        with heartbeat():
            opened = step("prepare", lambda: Search(request, out), RETRY_DELAYS)
            _write(opened, Progress(), RETRY_DELAYS)
        return str(opened.target)

    return flow_outcome(body)


def checked_search(parameters: dict[str, Any] | None, metric: str | None) -> dict[str, Any] | None:
    """The flow's parameters but for `run`. A mistake is refused now, and not after the training."""
    if parameters is not None:
        values = checked_parameters(search, "then_search", "out", parameters, metric)
        hits_format(Location(values.pop("out")))
        SearchRequest.of(**values, each_row=values.get("queries") is None)
    return parameters


def _write(opened: Search, shown: Progress, retry_delays: Sequence[float]) -> Searched:
    totals = step("search", lambda: opened.write(StageProgress(shown)), retry_delays)
    log.info(f"Found {totals.hits:,} hits of {totals.queries:,} queries")
    create_table_artifact([totals._asdict()], "hch-hits", f"The hits in `{opened.target}`")
    return totals


def run_as_flow(opened: Search, shown: Progress) -> Searched:
    return as_flow_now(_NAME, str(opened.target), lambda: _write(opened, shown, ()))
