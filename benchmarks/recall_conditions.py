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
from benchmarks.sets import SearchSet
from hch_core.arrays import Vector
from hch_pipeline import add, remove, train
from hch_storage import open_run
from hch_storage.run import Run

_RECALLS = (0.8, 0.9, 0.95)
_QUERIES = 300
_CLASSES = 5  # that are left out, or kept, in turn
_COPIES, _COPIED_ROWS = 12, 5000
_NPROBES = [2**power for power in range(13)]
_SHORTLISTS = [2**power for power in range(1, 11)]  # times k
_LONG_SHARE = 0.01  # of the rows, which are added again three times as long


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
        self.run.search(self.data.queries, self.data.k, only=self._only, n_jobs=1, **way)
        start = time.process_time()
        found = self.run.search(self.data.queries, self.data.k, only=self._only, n_jobs=1, **way).ids
        seconds = time.process_time() - start
        return self.data.recall(found, self._truth), seconds


def measure(trials: list[Trial], **way: Any) -> tuple[float, float]:
    recalls, seconds = zip(*(trial.measure(**way) for trial in trials), strict=True)
    return float(np.average(recalls, weights=[len(trial.data.queries) for trial in trials])), sum(seconds)


def best_fixed_seconds(trials: list[Trial]) -> Vector:
    """For each recall, among settings in steps of two. The sweep ends where it can only get slower."""
    best, k = np.full(len(_RECALLS), np.inf), trials[0].data.k
    for nprobe in _NPROBES if trials[0].run.settings["preset"] == "compact" else [None]:
        before = -1.0
        for times in _SHORTLISTS:
            recall, seconds = measure(trials, nprobe=nprobe, shortlist=times * k, rescore="exact")
            best = np.where(np.less_equal(_RECALLS, recall), np.minimum(best, seconds), best)
            if seconds >= best.max() or (recall < before + 0.002 and times * k > 100):
                break
            before = recall
        if seconds > best.max() and times == _SHORTLISTS[0]:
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
        for k in (1, 100):
            yield f"new queries, k of {k}", [Trial(self._run, replace(self._data, k=k))]
        yield "only the far half", [self._far_half()]
        for share in (0.9, 0.99):
            kept = np.random.default_rng(0).random(len(self._data.rows)) >= share
            yield f"{share:.0%} removed", [trial := self._after_removing(kept)]
            yield f"{share:.0%} removed, and trained again", [self._trained_again(trial)]
        if self._all.metric == "dot":
            yield from self._by_length()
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
        add(folder := self._copy_of(run, "changed"), new)
        yield (
            "rows of new topics added",
            [Trial(open_run(folder), replace(unseen, rows=np.vstack([old, new])))],
        )

    def _far_half(self) -> Trial:
        sample = np.float32(self._all.rows[:3000])
        axis = np.linalg.svd(sample - sample.mean(axis=0), full_matrices=False)[2][0]
        middle = np.median(along := self._all.rows @ axis)
        return Trial(self._run, self._asking(self._all.queries @ axis < middle), along >= middle)

    def _after_removing(self, kept: Vector) -> Trial:
        remove(folder := self._copy_of(self._run, "changed"), np.flatnonzero(~kept))
        return Trial(open_run(folder), self._data, kept, is_filter=False)

    def _trained_again(self, trial: Trial) -> Trial:
        run = train(self._data.rows, trial.run.path, overwrite=True, keep_changes=True, **self._options)
        return replace(trial, run=run)

    def _by_length(self) -> Iterator[tuple[str, list[Trial]]]:
        rows = self._data.rows
        lengths = np.linalg.norm(rows, axis=1)
        yield "the longest tenth removed", [self._after_removing(lengths < np.quantile(lengths, 0.9))]
        long = 3 * rows[np.random.default_rng(0).random(len(rows)) < _LONG_SHARE]
        add(folder := self._copy_of(self._run, "changed"), long)
        yield "long rows added", [Trial(open_run(folder), replace(self._data, rows=np.vstack([rows, long])))]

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
        cells, fixed = [], best_fixed_seconds(trials) if with_times else None
        for number, wanted in enumerate(_RECALLS):
            recall, seconds = measure(trials, recall=wanted)
            cells.append(f"{recall:.3f}" + ("" if fixed is None else f" ({seconds / fixed[number]:.1f})"))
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
