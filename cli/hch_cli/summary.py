"""A run and its scores, in words."""

import math
import shlex
import textwrap
from typing import Any

from hch_cli.terminal import table
from hch_core.arrays import TEXT
from hch_core.search.rescoring import SHORTLIST
from hch_core.settings import TRUE_NEIGHBORS
from hch_core.training.summaries import (
    AlternateSummary,
    DecisionSummary,
    PartitionSummary,
    chosen_cell_sizes,
)
from hch_pipeline.changes.drift import RETRAINING_PAYS, shown_drift
from hch_storage.folder.collecting import older_bytes
from hch_storage.folder.finding import is_finished, kept_versions
from hch_storage.folder.live_rows import LiveRows
from hch_storage.folder.reader import RunReader
from hch_storage.folder.summaries import EvaluateSummary, IngestSummary
from hch_storage.objects.location import redact
from hch_storage.search.plan import default_nprobe
from hch_storage.tables.lists import LIST_TRAITS
from hch_storage.tables.table import Nullable

Line = tuple[str, str]
_LOW_RECALL = 1 / 3


def run_facts(reader: RunReader) -> dict[str, Any]:
    """What `hch info --json` prints; a fact that the run has not reached is null."""
    record, summaries = reader.record, reader.record.summaries
    ingested, decision = summaries.get(IngestSummary), summaries.get(DecisionSummary)
    partition, evaluated = summaries.get(PartitionSummary), summaries.get(EvaluateSummary)
    alternation = summaries.get(AlternateSummary) or record.under_way.get(AlternateSummary)
    earlier = [each for each in kept_versions(reader.root) if each.version < reader.manifest.version]
    return {
        "path": str(reader.folder),
        "source": record.source,
        "complete": is_finished(reader),
        "rows": reader.rows if ingested else None,
        "columns": reader.datasets[0].vectors.shape[1] if ingested else None,
        "settings": record.settings or None,
        "seconds": {name: stage["seconds"] for name, stage in record.stages.items()},
        "decision_feature": decision and decision.feature,
        "hyper_class_sizes": partition and partition.class_sizes,
        "objective": alternation and alternation.objective,
        "lists": reader.index and reader.index.summary.lists,
        "bytes_per_row": _bytes_per_row(reader) if reader.trained else None,
        "bytes": reader.root.total_bytes(),
        "fine_bits": reader.training.fine and reader.training.fine.bits,
        "scores": evaluated and evaluated.scores,
        "metadata": {name: _type_name(column) for name, column in reader.metadata.items()}
        if ingested
        else None,
        "embedding": reader.manifest.embedding,
        "drift": shown_drift(reader),
        "version": reader.manifest.version if is_finished(reader) else None,
        "older_versions": len(earlier),
        "older_bytes": older_bytes(reader.root, reader.manifest, earlier),
        "data": str(reader.fragments[0].path) if ingested else None,
    }


def _type_name(column: Nullable | None) -> str:
    if column and column.trait in LIST_TRAITS:
        return "list"
    return column.values.dtype.name if column and column.values.dtype != TEXT else "text"


def run_summary(reader: RunReader, typed: str, with_settings: bool = False) -> str:
    """`typed` is the run's place as the user gave it."""
    facts, run = run_facts(reader), shlex.quote(redact(typed))
    lines = [("Run" if facts["settings"] else "Store", str(reader.folder)), *_data_lines(reader)]
    lines += _wrapped("Metadata", [f"{name} ({kind})" for name, kind in (facts["metadata"] or {}).items()])
    if settings := facts["settings"]:
        method = f"{settings['preset']}, {settings['bits']} bits, {settings['metric']}"
        lines.append(("Method", method + ", learned from labels" * reader.record.uses_labels))
        if with_settings:
            lines += _wrapped(
                "Settings", [f"{name}={value}" for name, value in settings.items() if value is not None]
            )
    if facts["decision_feature"] is not None:
        weight = reader.record.summaries[DecisionSummary].weights[facts["decision_feature"]]
        lines.append(
            ("Decision feature", f"principal component {facts['decision_feature']}, weight {weight:.2f}")
        )
    if sizes := facts["hyper_class_sizes"]:
        stored = facts["scores"]["rows"] if facts["scores"] else reader.rows
        outliers = min(settings["train_rows"] or stored, stored) - sum(sizes)
        apart = f"; {outliers:,} more lie too far out to train on" if outliers else ""
        lines.append(("Hyper-classes", f"{' + '.join(f'{size:,}' for size in sizes)} rows{apart}"))
    lines += _compact_lines(reader, run)
    lines += _wrapped("Time", [f"{name} {seconds:.1f} s" for name, seconds in facts["seconds"].items()])
    if reader.trained:
        lines += _size_lines(reader, facts)
    lines += _version_lines(facts, run)
    if scores := facts["scores"]:
        lines += (
            _headline(scores, settings["preset"])
            + _recall_lines(reader)
            + ([] if reader.training.fine else _advice(scores, settings["preset"]))
        )
    if (drift := facts["drift"]) is not None:
        lines.append(
            (
                "Drift",
                f"{drift:.2f}: added rows' error over the usual; from {RETRAINING_PAYS} on, train again",
            )
        )
    return table(lines + _next_lines(reader, facts, run))


def _next_lines(reader: RunReader, facts: dict[str, Any], run: str) -> list[Line]:
    if not facts["complete"]:
        return [("Unfinished", "wait for it, or run the command that began it again to resume")]
    if not reader.trained:
        return [("Next", f"hch train {run} --out runs/first")]
    search = f"hch search {run} YOUR_QUERIES -k 10"
    if facts["settings"]["preset"] == "compact" and reader.record.keeps_vectors:
        search += " --recall 0.95"
    return [("Next", f"hch evaluate {run}"), ("", search)]


def _version_lines(facts: dict[str, Any], run: str) -> list[Line]:
    if not facts["version"]:
        return []
    if not (count := facts["older_versions"]):
        return [("Version", str(facts["version"]))]
    cost = f"{count:,} older version(s) take {_size(facts['older_bytes'])} more; see hch versions {run}"
    return [("Version", f"{facts['version']}; {cost}")]


def score_summary(scores: dict[str, Any], preset: str) -> str:
    lines = _headline(scores, preset)
    if scores["map"] is not None:
        if top_k := scores.get("top_k"):
            lines.append(
                (f"mAP at {top_k:,}", f"{scores['map_at_k']:.4f}, dividing by the relevant rows among them")
            )
        lines.append(("Precision, radius 2", f"{scores['precision_radius_2']:.4f}"))
        lines += [(f"Precision at {k}", f"{value:.4f}") for k, value in scores["precision_at"].items()]
    if "search" not in scores:
        return table(lines)
    ways = [
        (way, *(f"{recall:.4f}" for recall in recalls.values())) for way, recalls in scores["search"].items()
    ]
    return f"{table(lines)}\n\n{table([('True neighbours', 'in the first 10', 'in the first 100'), *ways])}"


def recall_summary(check: dict[str, Any]) -> str:
    kind = _kind_of_queries(check)
    found = f"{check['found']:.3f} ± {check['error']:.3f} of the true {check['k']}"
    return table(
        [
            ("Recall asked", f"{check['asked']:g}"),
            ("Recall found", f"{found}, over {check['queries']:,} {kind}"),
            ("Rows searched", f"{check['rows']:,}"),
        ]
    )


def _kind_of_queries(scores: dict[str, Any]) -> str:
    return "stored rows as queries" if scores["queries_are_rows"] else "queries"


def _data_lines(reader: RunReader) -> list[Line]:
    if not (ingest := reader.record.summaries.get(IngestSummary)):
        return [("Source", reader.record.source)]
    counts = {
        "skipped": ingest.skipped,
        "held out": ingest.held_out,
        "added since training": reader.stored_rows - reader.fragments[0].rows,
        "removed, and not yet vacuumed": len(reader.deletions),
    }
    others = [f"{count:,} {what}" for what, count in counts.items() if count]
    return [("Source", ingest.read), ("Rows", "; ".join([f"{reader.rows:,}", *others]))]


def _compact_lines(reader: RunReader, run: str) -> list[Line]:
    if not (sizes := chosen_cell_sizes(reader.record.summaries)):
        return []
    lines = [("Cells", f"{len(sizes):,}")]
    if reader.index and reader.curve:
        index = reader.index.summary
        nprobe = min(default_nprobe(reader, reader.curve, TRUE_NEIGHBORS, False) or 0, index.lists)
        copies = "two" if index.spill else "one"
        lines.append(
            ("Lists", f"{index.lists:,}, each row in {copies}; a search visits {nprobe:,} by default")
        )
    elif reader.record.complete:
        lines.append(("Lists", f"none; for a faster search, run hch index {run}"))
    if fine := reader.training.fine:
        target = reader.record.request["options"].get("target_recall")
        chosen = f", chosen for a recall of {target:g}" if target else ""
        lines.append(("Fine codes", f"{fine.bits:.3g} bits a column{chosen}"))
    return lines


def _stored_bytes(reader: RunReader) -> dict[str, int]:
    parts = reader.index.parts if reader.index else []
    return {
        "codes": _bytes(reader.codes),
        **({"fine": _bytes(reader.live("fine"))} if reader.training.fine else {}),
        "index": sum(part.size for part in parts),
        "vectors": _bytes(reader.vectors) if reader.record.keeps_vectors else 0,
    }


def _bytes_per_row(reader: RunReader) -> dict[str, float]:
    return {name: round(size / max(reader.rows, 1), 1) for name, size in _stored_bytes(reader).items()}


def _size_lines(reader: RunReader, facts: dict[str, Any]) -> list[Line]:
    each = [f"{name} {size:,g}" for name, size in facts["bytes_per_row"].items() if size]
    dropped = "" if reader.record.keeps_vectors else "; no vectors are kept"
    source = reader.rows * facts["columns"] * reader.datasets[0].vectors.dtype.itemsize
    size = f"{_size(facts['bytes'])} in all, for {_size(source)} of vectors"
    return [("Bytes a row", ", ".join(each) + dropped), ("Size", size)]


def _recall_lines(reader: RunReader) -> list[Line]:
    if not reader.curve or "recall_at_10" not in reader.scores:
        return []
    plain = f"{reader.scores['recall_at_10']:.4f} by the codes alone"
    if fine := reader.training.fine:
        plain += f", {fine.recall:.4f} or more by the fine codes"
    if not reader.record.keeps_vectors:
        return [("Recall at 10", plain if fine else f"{plain}; rescoring needs the vectors")]
    rescored = f"{reader.curve.rescored:.4f} with exact rescoring of up to {SHORTLIST:,} rows"
    return [("Recall at 10", f"{plain}, {rescored}")]


def _advice(scores: dict[str, Any], preset: str) -> list[Line]:
    if preset == "semantic":
        return [
            ("", "This preset finds rows of the same kind. For the true neighbours, use --preset compact.")
        ]
    if scores["recall"] >= _LOW_RECALL:
        return []
    remedy = "more --bits" if preset == "compact" else "--preset compact"
    text = f"A search for 100 results misses most of a query's nearest rows. For those, train with {remedy}."
    return [("", line) for line in textwrap.wrap(text, 80, break_on_hyphens=False)]


def _headline(scores: dict[str, Any], preset: str) -> list[Line]:
    kind = _kind_of_queries(scores)
    labelled = scores.get("labelled_rows", scores["rows"])
    part = f", among the {labelled:,} rows with labels" if labelled < scores["rows"] else ""
    mean_ap = "needs labels for both rows and queries: see --labels and --query-labels"
    if preset == "compact":
        mean_ap = "not measured: compact codes are not ranked by Hamming distance"
    elif scores["map"] is not None:
        mean_ap = f"{scores['map']:.4f} over {scores.get('map_queries', scores['queries']):,} {kind}{part}"
        if unmatched := scores["unmatched_queries"]:
            mean_ap += f"; {unmatched:,} have a label that no other row has, and score 0"
    recall = f"{scores['recall']:.4f} of the true {scores['true_neighbors']} in the nearest 100 codes"
    return [("mAP", mean_ap), ("Neighbour recall", f"{recall}, over {scores['recall_queries']:,} {kind}")]


def _wrapped(title: str, items: list[str]) -> list[Line]:
    lines = textwrap.wrap(", ".join(item.replace(" ", "\0") for item in items), 80)
    return [("" if number else title, line.replace("\0", " ")) for number, line in enumerate(lines)]


def _bytes(arrays: list[LiveRows]) -> int:
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)


def _size(count: int) -> str:
    power = min(int(math.log10(max(abs(count), 1)) // 3), 4)
    return f"{count / 1000**power:.1f} {'kMGT'[power - 1]}B" if power else f"{count} bytes"
