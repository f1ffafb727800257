"""The flow `hch`: into a series of runs for the deployments, and into one run for `hch train --prefect`."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from prefect import Flow

from hch_flows.duplicates import checked_dedup, dedup
from hch_flows.liveness import heartbeat
from hch_flows.parameters import SIGNATURE, without_defaults
from hch_flows.place import PLACE, place_source
from hch_flows.reporting import report_results, report_versions
from hch_flows.searching import checked_search, search
from hch_flows.server import prefect_session
from hch_flows.stages import Stages
from hch_flows.steps import RETRY_DELAYS, flow_outcome, step
from hch_flows.syncing import ROLLED_BACK, Decision, synced
from hch_pipeline.inputs.checked import CheckedRequest
from hch_pipeline.options import Request, pop_options
from hch_pipeline.progress import Progress, log
from hch_pipeline.series import Policy, Series, open_series
from hch_storage.folder.finding import open_reader
from hch_storage.folder.reader import RunReader
from hch_storage.objects.faults import storage_faults
from hch_storage.objects.location import Location, redact


def _as_flow(body: Callable[[dict[str, Any]], Location]) -> Flow[..., Any]:
    def hch(**parameters: Any) -> Any:
        """Learn binary codes for a source's rows, and score them. The result is the run's folder."""
        return flow_outcome(lambda: str(body(parameters)))

    hch.__signature__ = SIGNATURE  # type: ignore[attr-defined]
    return Flow(hch, name="hch", retries=0, persist_result=False)


def _extend_series(parameters: dict[str, Any]) -> Location:
    policy = pop_options(Policy, parameters)
    following = checked_search(parameters.pop("then_search", None), parameters.get("metric"))
    cleaning = checked_dedup(parameters.pop("then_dedup", None), parameters.get("metric"))
    retrain = parameters.pop("retrain", "always")
    with heartbeat():
        decision = Decision("retrain is always")
        if retrain != "always":
            decision = step(
                "sync", lambda: synced(_request(parameters), retrain == "auto", policy.keep), RETRY_DELAYS
            )
        folder = (
            decision.latest.folder
            if decision.latest
            else _train(parameters, policy, decision.why_train or "")
        )
        if cleaning:
            dedup(folder.url, **cleaning)
        if following:
            search(folder.url, **following)
    return folder


def _train(parameters: dict[str, Any], policy: Policy, why: str) -> Location:
    with ExitStack() as held:
        series, stages, pending = step("prepare", partial(_prepare, parameters, policy, held), RETRY_DELAYS)
        stages.run(pending, RETRY_DELAYS)
        step("publish", partial(_publish, series, stages, policy, why), RETRY_DELAYS)
    return series.folder


def _request(parameters: dict[str, Any]) -> Request:
    request = Request.of(**{"keep_changes": True} | without_defaults(parameters))
    return replace(request, source=place_source()) if request.source == PLACE else request


def _prepare(parameters: dict[str, Any], policy: Policy, held: ExitStack) -> tuple[Series, Stages, list[str]]:
    """Check the input and choose its folder. Only a try that succeeds leaves its claims `held`."""
    request = _request(parameters)
    checked = CheckedRequest(replace(request, overwrite=False))
    policy.check_measurable(checked)
    with ExitStack() as stack:
        series = stack.enter_context(
            open_series(Location(request.out), checked, request.overwrite, request.keep_changes)
        )
        stages = stack.enter_context(Stages(checked, Progress(), series))
        log.info(f"{'Unchanged since' if series.unchanged else 'Training into'} {series.folder}")
        pending = [] if series.unchanged else stages.pending()
        held.push(stack.pop_all())
    return series, stages, pending


def _publish(series: Series, stages: Stages, policy: Policy, why: str) -> None:
    if not series.unchanged:
        stages.finish()
    stages.close()
    report_results(series.reader())
    series.check(policy)
    published = series.publish()
    with storage_faults(series.folder):
        did = "training" if published.before or not series.unchanged else "nothing"
        if series.is_rejected:
            log.warning(f"{series.folder}: nothing is published, since {ROLLED_BACK}")
        why = ROLLED_BACK if series.is_rejected else why if did == "training" else "the source is unchanged"
        counts = {f"changes carried: {name}": count for name, count in published.carried._asdict().items()}
        report_versions(published, did, why, counts)
        series.prune(policy)


hch = _as_flow(_extend_series)


def run_as_flow(checked: CheckedRequest, shown: Progress) -> RunReader:
    """`run_stages` under Prefect. Someone is waiting at a terminal, so a fault is reported, not retried."""
    with Stages(checked, shown) as stages:
        pending = stages.pending()  # a folder that is refused needs no server

        def body(_: dict[str, Any]) -> Location:
            stages.run(pending, ())
            step("publish", lambda: report_results(stages.publish()), ())
            return Location(checked.request.out)

        with prefect_session():
            _as_flow(body)(**_shown_parameters(checked))
    return open_reader(Location(checked.request.out).absolute())


def _shown_parameters(checked: CheckedRequest) -> dict[str, Any]:
    """What Prefect stores. The stages take the request itself, with its credentials."""
    request = checked.request
    given: dict[str, Any] = {"source": request.source, "out": request.out, "overwrite": request.overwrite}
    given |= {"keep_changes": request.keep_changes, "keep": request.keep}
    for group in (
        checked.settings,
        request.search_data,
        request.compute,
        request.evaluation,
        request.reading,
    ):
        given |= asdict(group) if group else {}
    return {
        name: redact(value) if isinstance(value, str) else value
        for name, value in given.items()
        if value is not None
    }
