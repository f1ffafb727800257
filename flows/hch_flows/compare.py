"""The flow `hch-compare`: a comparison with one Prefect task for each of its stages."""

from functools import partial
from typing import Any

from prefect import flow
from prefect.artifacts import create_table_artifact

from hch_flows.reporting import StageProgress
from hch_flows.server import prefect_session
from hch_flows.steps import flow_outcome, step
from hch_pipeline.experiments.compare import Comparison
from hch_pipeline.progress import Progress
from hch_storage.objects.location import redact


def run_as_flow(comparison: Comparison, shown: Progress) -> dict[str, Any]:
    """`comparison.run` under Prefect, which is told the grid, and never a URL's credentials."""
    results: dict[str, Any] = {}

    def work(out: str) -> str:
        results.update(comparison.run(StageProgress(shown), partial(step, retry_delays=())))
        create_table_artifact(results["cells"], "hch-comparison", f"The results in `{out}`")
        return out

    @flow(name="hch-compare", persist_result=False)
    def compare(source: str, out: str, methods: list[str], bits: list[int], seeds: int) -> Any:
        """Compare HCH with other hashing methods. The result is the comparison's folder."""
        return flow_outcome(lambda: work(out))

    source, out = (redact(str(place)) for place in (comparison.request.source, comparison.request.out))
    with prefect_session():
        compare(
            source, out, [method.name for method in comparison.methods], comparison.bits, comparison.seeds
        )
    return results
