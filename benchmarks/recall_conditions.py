"""What `recall=` finds under other conditions than training measured, and its time over a fixed setting's."""

import argparse
import logging
import shutil
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.measuring import heading, line
from benchmarks.sets import K, SearchSet
from hch_core.arrays import Vector
from hch_pipeline import add, remove, train
from hch_storage import open_run
from hch_storage.run import Run

_RECALLS = (0.8, 0.9, 0.95)
_QUERIES = 300
_CLASSES = 5  # that are left out, or kept, in turn
_COPIES, _COPIED_ROWS = 12, 5000
_NPROBES = [2**power for power in range(13)]
_SHORTLISTS = [K * 2**power for power in range(1, 11)]


@dataclass
class Trial:
    """Some queries, and the rows that they may find."""

    run: Run
    data: SearchSet
    allowed: Vector | None = None
    is_filter: bool = True  # else the other rows were removed

    def __post_init__(self) -> None:
        self._truth = replace(self.data, neighbors=None).true_neighbors(self.allowed)
        self._only = np.flatnonzero(self.allowed) if self.allowed is not None and self.is_filter else None

    def measure(self, **way: Any) -> tuple[float, float]:
        """The recall, and the processor's seconds the second time, when all is at hand."""
        self.run.search(self.data.queries, K, only=self._only, n_jobs=1, **way)
        start = time.process_time()
        found = self.run.search(self.data.queries, K, only=self._only, n_jobs=1, **way).ids
        seconds = time.process_time() - start
        return self.data.recall(found, self._truth), seconds


def measure(trials: list[Trial], **way: Any) -> tuple[float, float]:
    recalls, seconds = zip(*(trial.measure(**way) for trial in trials), strict=True)
    return float(np.average(recalls, weights=[len(trial.data.queries) for trial in trials])), sum(seconds)


def best_fixed_seconds(trials: list[Trial], wanted: float) -> float:
    """Among settings in steps of two. More lists take longer, so a search ends where it is slower already."""
    best = np.inf
    for nprobe in _NPROBES if trials[0].run.settings["preset"] == "compact" else [None]:
        for shortlist in _SHORTLISTS:
            recall, seconds = measure(trials, nprobe=nprobe, shortlist=shortlist, rescore="exact")
            if recall >= wanted:
                best = min(best, seconds)
            if seconds >= best or (nprobe and shortlist > 100 * K * nprobe):
                break
        if seconds > 2 * best and shortlist == _SHORTLISTS[0]:
            break
    return best


class Conditions:
    def __init__(self, source: Path, work: Path, options: dict[str, Any]) -> None:
        self._all = SearchSet.load(source, options["metric"])
        self._data = self._asking(slice(None))
        self._work, self._options = work, options | {"metric": self._all.metric}
        with np.load(source) as file:
            self._arrays = {name: file[name] for name in set(file) - {"train", "test"}}
        self._run = train(self._data.rows, work / "all", **self._options)

    def __iter__(self) -> Iterator[tuple[str, list[Trial]]]:
        yield "new queries", [Trial(self._run, self._data)]
        yield "only the far half", [self._far_half()]
        for share in (0.9, 0.99):
            yield f"{share:.0%} removed", [self._after_removing(share)]
        yield f"{_COPIES} near copies", [self._near_copies()]
        if "words" in self._arrays:
            words = replace(self._data, queries=np.float32(self._arrays["words"][:_QUERIES]))
            yield "unlike queries", [Trial(self._run, words)]
        if "train_labels" in self._arrays:
            yield from self._by_class(self._arrays["train_labels"], self._arrays["test_labels"])

    def _by_class(self, labels: Vector, asked: Vector) -> Iterator[tuple[str, list[Trial]]]:
        asked = asked[: len(self._all.queries)]
        classes, each = np.argsort(-np.bincount(asked))[:_CLASSES], _QUERIES // _CLASSES
        yield (
            "own class left out",
            [Trial(self._run, self._asking(asked == c, each), labels != c) for c in classes],
        )
        yield (
            "only another class",
            [Trial(self._run, self._asking(asked != c, each), labels == c) for c in classes],
        )

        middle = np.median(np.unique(asked))
        old, new = self._all.rows[labels <= middle], self._all.rows[labels > middle]
        unseen = self._asking(asked > middle)
        run = train(old, self._work / "half", **self._options)
        yield "topics that training never saw", [Trial(run, replace(unseen, rows=old))]
        add(folder := self._copy_of(run, "added"), new)
        yield (
            "rows of new topics added",
            [Trial(open_run(folder), replace(unseen, rows=np.vstack([old, new])))],
        )

    def _far_half(self) -> Trial:
        sample = np.float32(self._all.rows[:3000])
        axis = np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)[2][0]
        middle = np.median(along := self._all.rows @ axis)
        return Trial(self._run, self._asking(self._all.queries @ axis < middle), along >= middle)

    def _after_removing(self, share: float) -> Trial:
        kept = np.random.default_rng(0).random(len(self._data.rows)) >= share
        remove(folder := self._copy_of(self._run, f"removed-{share}"), np.flatnonzero(~kept))
        return Trial(open_run(folder), self._data, kept, is_filter=False)

    def _near_copies(self) -> Trial:
        rng, rows = np.random.default_rng(0), np.float32(self._data.rows[:_COPIED_ROWS])
        noise = rng.normal(0, 0.01 * rows.std(axis=0).mean(), (_COPIES * len(rows), rows.shape[1]))
        rows = rng.permutation(np.float32(rows.repeat(_COPIES, axis=0) + noise))
        return Trial(train(rows, self._work / "copies", **self._options), replace(self._data, rows=rows))

    def _asking(self, chosen: Any, count: int = _QUERIES) -> SearchSet:
        return replace(self._all, queries=self._all.queries[chosen][:count], neighbors=None)

    def _copy_of(self, run: Run, name: str) -> Path:
        shutil.rmtree(folder := self._work / name, ignore_errors=True)
        return shutil.copytree(run.path, folder)


def main(source: Path, work: Path, with_times: bool, **options: Any) -> None:
    logging.getLogger("hch").setLevel(logging.ERROR)
    heading(source.stem, *map(str, _RECALLS))
    for name, trials in Conditions(source, work / source.stem, options):
        cells = []
        for wanted in _RECALLS:
            recall, seconds = measure(trials, recall=wanted)
            ratio = f" ({seconds / best_fixed_seconds(trials, wanted):.1f})" if with_times else ""
            cells.append(f"{recall:.3f}{ratio}")
        line(name, *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "source", type=Path, help="an .npz file with `train` and `test`, and labels if it has any"
    )
    parser.add_argument("work", type=Path, help="a folder that keeps the runs")
    parser.add_argument("--preset", default="compact")
    parser.add_argument("--bits", type=int, default=64)
    parser.add_argument("--metric", choices=("cosine", "euclidean", "dot"), help="by default the set's")
    parser.add_argument(
        "--with-times", action="store_true", help="add the time over the best fixed setting's"
    )
    main(**vars(parser.parse_args()))
