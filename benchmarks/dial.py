"""mAP against neighbour recall along `detail`: a table, and a chart with one panel for each set."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.drawing import panels
from benchmarks.measuring import heading, line
from hch_core import HammingIndex
from hch_core.metrics import RECALL_DEPTH, mean_average_precision, neighbor_recall
from hch_core.numerics.nearest import nearest
from hch_core.settings import TRUE_NEIGHBORS, Settings
from hch_core.training.memory import retrain, train_in_memory
from hch_core.training.stages.model import trained_model

_QUERIES = 2000
_DIAL = {f"{detail:g}": Settings.of(detail=detail) for detail in (0, 0.03, 0.1, 0.3, 1, 3)}
_PEERS = {
    "--refine-steps 0": Settings.of(refine_steps=0),
    "--preset neighbors": Settings.of(preset="neighbors"),
}
_PEER_STYLES = (("s", "#d55e00"), ("D", "#555555"))


def scores(source: Path) -> Iterator[tuple[float, float]]:
    """Recall and mAP at each point of the dial, and then of each peer."""
    with np.load(source) as file:
        rows, labels = file["train"], file["train_labels"]
        queries, query_labels = file["test"][:_QUERIES], file["test_labels"][:_QUERIES]
    truth, job = nearest(np.float32(queries), np.float32(rows), TRUE_NEIGHBORS)[1], None
    for settings in (_DIAL | _PEERS).values():
        job = retrain(job, settings) if job else train_in_memory(rows, settings)
        model = trained_model(job)
        codes, asking = model.encode(rows), model.encode(queries)
        found = HammingIndex(codes).search(asking, RECALL_DEPTH)[1]
        yield neighbor_recall(truth, found), mean_average_precision(asking, codes, query_labels, labels)


def main(sources: list[Path], out: Path) -> None:
    with panels(len(sources), "mAP", out) as row:
        heading("mAP / recall", *_DIAL, *_PEERS)
        for source, axes in zip(sources, row, strict=True):
            points = list(scores(source))
            line(source.stem, *(f"{mean_ap:.3f} / {recall:.3f}" for recall, mean_ap in points))
            dial = points[: len(_DIAL)]
            axes.plot(
                *zip(*dial, strict=True), "o-", color="#0072b2", markersize=4, label="semantic, by --detail"
            )
            for detail, point in zip(_DIAL, dial, strict=True):
                axes.annotate(detail, point, (4, 3), textcoords="offset points", fontsize=8)
            for name, point, (marker, colour) in zip(_PEERS, points[len(_DIAL) :], _PEER_STYLES, strict=True):
                axes.plot(*point, marker, color=colour, markersize=5, label=name)
            axes.set(title=source.stem, xlabel=f"neighbour recall at {RECALL_DEPTH}")
            axes.margins(0.1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", type=Path, nargs="+", help=".npz files with labelled train and test")
    parser.add_argument("--out", type=Path, required=True)
    main(**vars(parser.parse_args()))
