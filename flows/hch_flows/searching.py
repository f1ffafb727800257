"""The flow `hch-search`: each stored row's nearest others, or those of a file of queries."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

from prefect import flow
from prefect.artifacts import create_table_artifact
from prefect.exceptions import ParameterTypeError
from pydantic import Field

from hch_core.errors import InputError
from hch_flows.liveness import heartbeat
from hch_flows.reporting import StageProgress
from hch_flows.server import prefect_session
from hch_flows.steps import RETRY_DELAYS, flow_outcome, step
from hch_pipeline.operations.search import Search, Searched
from hch_pipeline.progress import Progress, log
from hch_pipeline.searching.request import SearchRequest
from hch_storage.objects.location import Location
from hch_storage.outputs.hit_files import hits_format
from hch_storage.search.conditions import parse_condition

_Count = Annotated[int, Field(ge=1)]
_NAME = "hch-search"


@flow(name=_NAME, persist_result=False)
def search(
    run: str,
    out: str,
    queries: str | None = None,
    k: _Count = 10,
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
) -> Any:
    """Write the nearest others of each row of a run, or the nearest rows of `queries`. The result is `out`.

    The parameters are the options of `hch search`.
    """
    options = dict(
        k=k,
        rescore=rescore,
        shortlist=shortlist,
        probe=probe,
        nprobe=nprobe,
        recall=recall,
        within=within,
        only=only,
        exclude=exclude,
        label=label,
        where=where,
        params=params,
        group_by=group_by,
    )
    compute = dict(workers=workers, memory_limit=memory_limit, scheduler=scheduler)

    def work() -> str:
        request = SearchRequest.of(run=run, queries=queries, each_row=queries is None, **options, **compute)
        with heartbeat():
            opened = step("prepare", lambda: Search(request, out), RETRY_DELAYS)
            _write(opened, Progress(), RETRY_DELAYS)
        return str(opened.target)

    return flow_outcome(work)


def checked_search(parameters: dict[str, Any] | None, metric: str | None) -> dict[str, Any] | None:
    """The flow's parameters but for `run`. A mistake is refused now, and not after the training."""
    if parameters is None:
        return None
    known = set(search.parameters.properties) - {"run"}
    if "out" not in parameters or not set(parameters) <= known:
        raise InputError(f"then_search needs `out`, and may have only: {', '.join(sorted(known))}.")
    try:
        values = search.validate_parameters(parameters | {"run": ""})
    except ParameterTypeError as error:
        raise InputError(f"then_search: {' '.join(str(error).split())}") from None
    hits_format(Location(values.pop("out")))
    SearchRequest.of(**values, each_row=values.get("queries") is None)
    if values.get("where") is not None:
        parse_condition(values["where"], values.get("params"))
    if (within := values.get("within") or 0) < 0 and metric != "dot":
        raise InputError(f"then_search: within is {within!r}. Give a distance from 0.")
    return parameters


def _write(opened: Search, shown: Progress, retry_delays: Sequence[float]) -> Searched:
    totals = step("search", lambda: opened.write(StageProgress(shown)), retry_delays)
    log.info(f"Found {totals.hits:,} hits of {totals.queries:,} queries")
    create_table_artifact([totals._asdict()], "hch-hits", f"The hits in `{opened.target}`")
    return totals


def run_as_flow(opened: Search, shown: Progress) -> Searched:
    """Under Prefect, which is told no URL's credentials. Someone is waiting, so a fault is not retried."""
    totals = []

    def work(out: str) -> str:
        totals.append(_write(opened, shown, ()))
        return out

    @flow(name=_NAME, persist_result=False)
    def search_now(out: str) -> Any:
        return flow_outcome(lambda: work(out))

    with prefect_session():
        search_now(str(opened.target))
    return totals[0]
