"""The tutorial's picture: some digits as queries, and the images that each preset's codes return."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from hch_core import HCH, CompactIndex, HammingIndex
from hch_core.arrays import Matrix

_PRESETS = ("compact", "semantic", "neighbors", "paper")
_DIGITS, _HITS, _SIDE = (2, 4, 5, 8), 6, 28


def hits(preset: str, rows: Matrix, queries: Matrix) -> Matrix:
    model = HCH(64, preset).fit(rows)
    if preset == "compact":
        return CompactIndex(model, model.transform(rows)).search(queries, _HITS)[1]
    return HammingIndex(model.transform(rows)).search(model.transform(queries), _HITS)[1]


def main(source: Path, out: Path) -> None:
    """The queries are the first test image of each digit."""
    with np.load(source) as file:
        rows, labels = file["train"], file["train_labels"]
        queries = file["test"][[np.argmax(file["test_labels"] == digit) for digit in _DIGITS]]
    figure = Figure(figsize=(9.6, 1.8), layout="constrained")
    panels = figure.subplots(1, 1 + len(_PRESETS), width_ratios=[1] + [_HITS] * len(_PRESETS))
    for title, axes in zip(("query", *_PRESETS), panels, strict=True):
        images = queries[:, None]
        if title in _PRESETS:
            images = rows[found := hits(title, rows, queries)]
            for row, column in np.argwhere(labels[found] != np.array(_DIGITS)[:, None]):
                corner = column * _SIDE, row * _SIDE
                axes.add_patch(Rectangle(corner, _SIDE - 1, _SIDE - 1, fill=False, color="#d00000"))
        axes.imshow(
            np.block([[image.reshape(_SIDE, _SIDE) for image in row] for row in images]), cmap="gray_r"
        )
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(out, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="MNIST, as an .npz file with labelled train and test")
    parser.add_argument("--out", type=Path, required=True)
    main(**vars(parser.parse_args()))
