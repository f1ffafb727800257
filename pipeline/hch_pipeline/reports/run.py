"""The report of one run."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hch_core.arrays import Vector
from hch_core.training.summaries import (
    AlternateSummary,
    DecisionSummary,
    PartitionSummary,
    Summaries,
    chosen_cell_sizes,
)
from hch_pipeline.reports.drawing import BLACK, BLUE, GREEN, ORANGE, PURPLE, SKY, VERMILION, panels
from hch_pipeline.reports.measures import MEANINGS, SCORES, measured, query_count
from hch_pipeline.reports.page import Chart, Report
from hch_pipeline.reports.tables import Table
from hch_storage.folder.live_rows import shards_of
from hch_storage.folder.reader import RunReader
from hch_storage.folder.summaries import IngestSummary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TERM_LOOKS = ((BLUE, "s"), (GREEN, "^"), (PURPLE, "v"), (ORANGE, "D"))


def run_report(reader: RunReader) -> Report:
    summaries, settings = reader.record.summaries, reader.record.settings
    scores = reader.scores
    facts = {
        "Run": str(reader.folder),
        "Source": summaries[IngestSummary].read,
        "Method": f"{settings['preset']}, {settings['bits']} bits, {settings['metric']}",
        "Stored rows": f"{reader.rows:,}",
        "Queries": query_count(scores),
    }
    parts: list[Chart | Table] = [_score_table(scores)]
    if scores["map"] is not None:
        note = "Of the rows within each Hamming radius of a query. A query that finds none has precision 0."
        parts.append(Chart("radius", "Precision and recall", note, partial(_draw_radii, scores)))
    parts += _compact_charts(summaries) if settings["preset"] == "compact" else _hamming_charts(reader)
    seconds = {name: f"{stage['seconds']:.1f}" for name, stage in reader.record.stages.items()}
    parts += [
        _pairs("Time", ["Stage", "Seconds"], seconds),
        _pairs("Settings", ["Setting", "Value"], settings),
    ]
    return Report("HCH run", facts, parts)


def _compact_charts(summaries: Summaries) -> list[Chart]:
    note = "Rows of the training sample in each cell. Each cell has a decoder of its own."
    return [Chart("cells", "Cells", note, partial(_draw_cells, chosen_cell_sizes(summaries)))]


def _hamming_charts(reader: RunReader) -> list[Chart]:
    summaries, parts = reader.record.summaries, []
    decision = summaries[DecisionSummary]
    if history := summaries[AlternateSummary].objective:
        note = "The mean over the training rows, after each round of the alternation."
        parts.append(Chart("objective", "Objective", note, partial(_draw_objective, history)))
    return [
        *parts,
        Chart(
            "feature_weights",
            "Feature weights",
            "How well the other principal components predict each one. The best is the decision feature.",
            partial(_draw_weights, decision),
        ),
        Chart(
            "hyper_classes",
            "Hyper-classes",
            f"A sample of the rows along the decision feature. The classes hold {_sizes(summaries)} rows.",
            partial(_draw_classes, summaries[PartitionSummary], decision.feature),
        ),
        Chart(
            "bit_balance",
            "Bit balance",
            "The share of stored rows in which each bit is 1. A bit tells most at one half.",
            partial(_draw_balance, bit_shares(reader)),
        ),
    ]


def bit_shares(reader: RunReader) -> Vector:
    ones = np.zeros(reader.record.settings["bits"])
    for shard in shards_of(reader.codes):
        ones += np.unpackbits(shard.read(), 1, len(ones), "little").sum(axis=0)
    return ones / max(reader.rows, 1)


def _sizes(summaries: Summaries) -> str:
    return " + ".join(f"{size:,}" for size in summaries[PartitionSummary].class_sizes)


def _pairs(title: str, header: list[str], values: dict[str, Any], note: str = "") -> Table:
    texts = {name: f"{value:g}" if isinstance(value, float) else str(value) for name, value in values.items()}
    return Table(title, note, header, [[name, text] for name, text in texts.items() if text != "None"])


def _score_table(scores: dict[str, Any]) -> Table:
    values = {SCORES[name]: scores[name] for name in measured(scores)}
    values |= {f"Precision at {k}": value for k, value in scores.get("precision_at", {}).items()}
    note = f"As training measured them. Neighbour recall is {MEANINGS['recall'].lower()}"
    return _pairs("Scores", ["Measure", "Value"], {name: f"{v:.4f}" for name, v in values.items()}, note)


def _draw_radii(scores: dict[str, Any], figure: "Figure") -> None:
    precisions, recalls = scores["precision_by_radius"], scores["recall_by_radius"]
    curve, by_radius = panels(figure, 2, 2.6)
    curve.plot(recalls, precisions, "o-", color=VERMILION, markersize=3)
    curve.set(xlabel="Recall", ylabel="Precision", ylim=(0, 1.02))
    by_radius.plot(precisions, color=VERMILION, label="Precision")
    by_radius.plot(recalls, "--", color=BLUE, label="Recall")
    by_radius.set(xlabel="Hamming radius", ylim=(0, 1.02))
    by_radius.legend()


def _draw_objective(history: list[dict[str, float]], figure: "Figure") -> None:
    rounds, (total, terms) = range(1, len(history) + 1), panels(figure, 2, 2.4)
    total.plot(rounds, [entry["total"] for entry in history], "o-", color=BLACK)
    names = [name for name in history[0] if name != "total"]
    for name, (colour, marker) in zip(names, _TERM_LOOKS, strict=True):
        terms.plot(rounds, [entry[name] for entry in history], color=colour, marker=marker, label=name)
    terms.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    for axes, title in ((total, "Total"), (terms, "Terms")):
        axes.set(title=title, xlabel="Iteration", xticks=rounds[:: len(rounds) // 12 + 1])
        axes.ticklabel_format(axis="y", useOffset=False)


def _draw_weights(decision: DecisionSummary, figure: "Figure") -> None:
    weights, chosen, (axes,) = decision.weights, decision.feature, panels(figure, 1, 2.2)
    axes.bar(range(len(weights)), weights, color=SKY)
    axes.bar(chosen, weights[chosen], color=VERMILION, label=f"Decision feature: component {chosen}")
    axes.set(xlabel="Principal component", ylabel="Weight", xmargin=0.01)
    axes.locator_params("x", integer=True)
    axes.legend()


def _draw_classes(partition: PartitionSummary, feature: int, figure: "Figure") -> None:
    edges, (axes,) = np.array(partition.histogram["edges"]), panels(figure, 1, 2.2)
    middles = (edges[1:] + edges[:-1]) / 2
    colours = [(SKY, ORANGE)[number % 2] for number in np.searchsorted(partition.boundaries, middles)]
    axes.bar(middles, partition.histogram["counts"], 0.9 * np.diff(edges), color=colours)
    for boundary in partition.boundaries:
        axes.axvline(boundary, color=BLACK, linestyle="--", linewidth=0.8)
    axes.set(xlabel=f"Principal component {feature}", ylabel="Rows")


def _draw_cells(sizes: list[int], figure: "Figure") -> None:
    (axes,) = panels(figure, 1, 2.2)
    axes.bar(range(1, len(sizes) + 1), sorted(sizes, reverse=True), color=SKY)
    axes.set(xlabel="Cells, largest first", ylabel="Rows", xmargin=0.01)
    axes.locator_params("x", integer=True)


def _draw_balance(shares: Vector, figure: "Figure") -> None:
    (axes,) = panels(figure, 1, 2)
    axes.axhline(0.5, color=BLACK, linewidth=0.8)
    axes.vlines(range(len(shares)), 0.5, shares, color=BLUE, linewidth=0.8)
    axes.plot(shares, "o", color=BLUE, markersize=3)
    axes.set(xlabel="Bit", ylabel="Share of ones", ylim=(0, 1), xmargin=0.01)
    axes.locator_params("x", integer=True)
