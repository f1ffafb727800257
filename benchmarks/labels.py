"""mAP at 64 bits with labels, beside a plain classifier's, and on classes that training never saw."""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from benchmarks.measuring import heading, line
from hch_core import HCH
from hch_core.arrays import Arrays, Vector, unit
from hch_core.labels import NO_LABEL
from hch_core.metrics import mean_average_precision

_QUERIES = 2000


def only(data: Arrays, classes: Vector) -> Arrays:
    kept = {split: np.isin(data[f"{split}_labels"], classes) for split in ("train", "test")}
    return {name: array[kept[name.removesuffix("_labels")]] for name, array in data.items()}


def score(model: HCH, data: Arrays) -> float:
    codes = model.transform(data["test"]), model.transform(data["train"])
    return mean_average_precision(*codes, data["test_labels"], data["train_labels"])


def with_share(share: float) -> Callable[[Arrays, int], float]:
    def scored(data: Arrays, seed: int) -> float:
        labels = data["train_labels"].astype(np.int64)
        labels[np.random.default_rng(seed).random(len(labels)) >= share] = NO_LABEL
        return score(HCH(random_state=seed, use_labels=share > 0).fit(data["train"], labels), data)

    return scored


def on_unseen(use_labels: bool) -> Callable[[Arrays, int], float]:
    """Training gets no row of a third of the classes. Those alone are then stored and asked for."""

    def scored(data: Arrays, seed: int) -> float:
        classes = np.random.default_rng(seed).permutation(np.unique(data["train_labels"]))
        unseen, seen = (only(data, some) for some in np.split(classes, [len(classes) // 3]))
        return score(
            HCH(random_state=seed, use_labels=use_labels).fit(seen["train"], seen["train_labels"]), unseen
        )

    return scored


def by_classifier(data: Arrays, seed: int) -> float:
    """Logistic regression names a query's class, and the stored rows with that label rank first."""
    model = make_pipeline(PCA(192, whiten=True, random_state=seed), LogisticRegression(C=0.1, max_iter=100))
    predicted = model.fit(unit(np.float32(data["train"])), data["train_labels"]).predict(
        unit(np.float32(data["test"]))
    )
    codes = (
        np.packbits(each[:, None] == model.classes_, axis=1) for each in (predicted, data["train_labels"])
    )
    return mean_average_precision(*codes, data["test_labels"], data["train_labels"])


_WAYS = {
    "all labels": with_share(1),
    "a tenth of the labels": with_share(0.1),
    "no labels": with_share(0),
    "a linear classifier's class": by_classifier,
    "unseen classes, trained with labels": on_unseen(True),
    "unseen classes, trained without": on_unseen(False),
}


def main(sources: list[Path], seeds: int) -> None:
    sets = [
        {
            name: file[name][: _QUERIES if "test" in name else None]
            for name in ("train", "train_labels", "test", "test_labels")
        }
        for file in map(np.load, sources)
    ]
    heading("mAP at 64 bits", *(source.stem for source in sources))
    for title, way in _WAYS.items():
        scores = [[way(data, seed) for seed in range(seeds)] for data in sets]
        line(
            title,
            *(
                f"{np.mean(each):.3f}" + (f" ± {np.std(each, ddof=1):.3f}" if seeds > 1 else "")
                for each in scores
            ),
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", type=Path, nargs="+", help=".npz files with labelled train and test")
    parser.add_argument("--seeds", type=int, default=3)
    main(**vars(parser.parse_args()))
