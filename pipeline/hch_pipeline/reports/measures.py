"""What is measured, and how each measure is named and explained."""

from typing import Any

from hch_core.metrics import HASH_RADIUS, RECALL_DEPTH
from hch_core.settings import TRUE_NEIGHBORS

SCORES = {
    "map": "mAP",
    "map_at_k": "mAP at K",
    "precision_radius_2": "Precision, radius 2",
    "recall": "Neighbour recall",
}
TIMES = {"train_seconds": "Training time (s)", "encode_seconds": "Encoding time (s)"}
MEASURES = SCORES | TIMES
MEANINGS = {
    "map": "Mean average precision of same-label rows over the whole ranking, averaged over tie orders.",
    "map_at_k": "The same over the first K rows, dividing by the number of relevant rows among them.",
    "precision_radius_2": f"Precision within Hamming radius {HASH_RADIUS}; a query that finds none scores 0.",
    "recall": f"The share of the {TRUE_NEIGHBORS} true neighbours among the first {RECALL_DEPTH} codes.",
    "train_seconds": "On one core.",
    "encode_seconds": "For all stored rows, on one core.",
}


def measured(*scores: dict[str, Any]) -> list[str]:
    """The names of the scores that any of these has; without labels, that is recall alone."""
    return [name for name in SCORES if any(each.get(name) is not None for each in scores)]


def query_count(facts: dict[str, Any]) -> str:
    return f"{facts['queries']:,}" + " stored rows, each against the others" * facts["queries_are_rows"]


def bench_facts(results: dict[str, Any]) -> dict[str, str]:
    """What an experiment's scores were measured on."""
    truth = "the source's own" if results["truth"] == "source" else f"by the {results['truth']} metric"
    return {
        "Source": results["source"],
        "Stored rows": f"{results['rows']:,}",
        "Queries": query_count(results),
        "True neighbours": f"{truth}, for {results['recall_queries']:,} queries",
    } | ({"K": f"{results['top_k']:,}"} if results.get("top_k") else {})
