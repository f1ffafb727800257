"""Recall against queries a second, beside the strongest libraries: one thread, k = 10.

Each method builds and searches in a process of its own. Its index is kept in the work folder.
"""

import argparse
import json
import os
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.measuring import MIB, heading, line, timed
from benchmarks.peers.method import Method, Search, Tuned
from benchmarks.peers.names import METHODS, method_named
from benchmarks.sets import HELP, SearchSet
from hch_core.arrays import Matrix, Vector

RECALLS = (0.9, 0.95, 0.99)
WAYS = ("batch", "alone")
_LONE_QUERIES = 400
_SLOWEST = 200  # queries a second; a slower setting is not tried


@dataclass(frozen=True)
class Task:
    """The rows stay in a file, which each process maps."""

    source: Path
    queries: Matrix
    metric: str
    truth: Matrix

    @classmethod
    def of(cls, source: Path, work: Path, metric: str | None, last: int | None) -> "Task":
        work.mkdir(parents=True, exist_ok=True)
        if not (kept := work / "task.npz").exists():
            data = SearchSet.load(source, metric).last(last)
            np.save(work / "rows.npy", data.rows)
            np.savez(kept, queries=data.queries, metric=data.metric, truth=data.true_neighbors())
        with np.load(kept) as saved:
            return cls(work / "rows.npy", saved["queries"], str(saved["metric"]), saved["truth"])

    def recall(self, found: Matrix) -> float:
        return SearchSet(np.load(self.source, mmap_mode="r"), self.queries, self.metric).recall(
            found, self.truth
        )


def build(method: Method) -> None:
    """Processor time counts, of this process and of those that it starts."""
    method.folder.mkdir(exist_ok=True)
    started = time.process_time()
    method.build()
    others = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds = time.process_time() - started + others.ru_utime + others.ru_stime
    (method.folder / "built.json").write_text(json.dumps({"seconds": seconds}))


def built(name: str, task: Task) -> Method:
    """Unless the work folder has its index already."""
    method = method_named(name, task.source, task.metric, task.source.parent)
    if not (method.folder / "built.json").exists():
        with _new_process() as process:
            process.submit(build, method).result()
    return method


def breadths(least: int) -> list[int]:
    return sorted({round(least * 1.4**step) for step in range(24)})


def explore(method: Method, tuned: Tuned, task: Task) -> list[dict[str, Any]]:
    """For each depth, ever broader scans, until recall stops rising or another setting is far ahead."""
    points: list[dict[str, Any]] = []
    for depth in method.depths:
        last = 0.0
        for breadth in breadths(method.least_breadth):
            search = tuned(breadth, depth)
            seconds, found = timed(lambda search=search: search(task.queries))
            recall, rate = task.recall(found), len(found) / seconds
            points.append({"breadth": breadth, "depth": depth, "recall": recall, "batch": rate})
            is_beaten = recall > 0.7 and recall < last + 0.01 and 1.5 * rate < _fastest(points, recall)
            is_flat = recall < last + 0.001 and breadth > 4  # a list more may add nothing at first
            if recall > 0.995 or is_flat or rate < _SLOWEST or is_beaten:
                break
            last = recall
    return points


@cache
def _loaded(method: Method) -> Tuned:
    """Once in the method's own process."""
    return method.load()


def survey(method: Method, task: Task) -> dict[str, Any]:
    """With the settings that may be the fastest for their recall."""
    before = psutil.Process().memory_info().rss
    tuned = _loaded(method)
    tuned(method.least_breadth, method.depths[0])(task.queries)
    points = explore(method, tuned, task)
    points = [point for point in points if 1.15 * point["batch"] >= _fastest(points, point["recall"])]
    points = [point | {"alone": 0} for point in points if point["recall"] > 0.75]
    seconds = json.loads((method.folder / "built.json").read_text())["seconds"]
    memory = psutil.Process().memory_info().rss - before
    return {"title": method.title, "points": points, "memory": memory, "built": seconds}


def timed_again(method: Method, queries: Matrix, points: list[dict[str, Any]]) -> list[dict[str, Any]]:
    alone = np.split(queries, len(queries))[:_LONE_QUERIES]
    for point in points:
        search = _loaded(method)(point["breadth"], point["depth"])
        point["batch"] = max(point["batch"], _rate(search, [queries]))
        point["alone"] = max(point["alone"], _rate(search, alone))
    return points


def measure(methods: dict[str, Method], task: Task, rounds: int) -> dict[str, dict[str, Any]]:
    """The methods take turns, since a machine's speed wanders. Each setting's best round counts."""
    with ExitStack() as stack:
        homes = {name: stack.enter_context(_new_process()) for name in methods}
        results = {name: homes[name].submit(survey, methods[name], task).result() for name in methods}
        for _, (name, result) in product(range(rounds), results.items()):
            again = homes[name].submit(timed_again, methods[name], task.queries, result["points"])
            result["points"] = again.result()
    return results


def _fastest(points: list[dict[str, Any]], recall: float, way: str = "batch") -> float:
    return max(point[way] for point in points if point["recall"] >= recall)


def _rate(search: Search, batches: list[Matrix]) -> float:
    started = time.perf_counter()
    for batch in batches:
        search(batch)
    return sum(map(len, batches)) / (time.perf_counter() - started)


def frontier(points: list[dict[str, Any]], way: str) -> tuple[Vector, Vector]:
    """The recalls and rates of the settings that no other beats in both."""
    best = sorted((p["recall"], p[way]) for p in points if p[way] >= _fastest(points, p["recall"], way))
    return np.array([recall for recall, _ in best]), np.array([rate for _, rate in best])


def rate_at(points: list[dict[str, Any]], way: str, recall: float) -> float:
    """Interpolated along the frontier, in the logarithm of the rate; 0 if the recall is not reached."""
    recalls, rates = frontier(points, way)
    if recall > recalls.max(initial=0):
        return 0.0
    return float(np.exp(np.interp(recall, recalls, np.log(rates))))


def print_table(results: dict[str, dict[str, Any]]) -> None:
    heading("queries a second in a batch (alone), at recall", *map(str, RECALLS), "memory, MiB", "build, s")
    rates = {
        name: np.array([[rate_at(result["points"], way, recall) for way in WAYS] for recall in RECALLS])
        for name, result in results.items()
    }
    for name, result in results.items():
        cells = [f"{batch:,.0f} ({alone:,.0f})" if batch else "not reached" for batch, alone in rates[name]]
        line(f"`{name}`", *cells, f"{result['memory'] / MIB:,.0f}", f"{result['built']:,.0f}")
    sides = [
        [rates[name] for name in rates if (results[name]["title"] == "HCH") == ours] for ours in (True, False)
    ]
    if all(sides):
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.max(sides[0], axis=0) / np.max(sides[1], axis=0)
        line("HCH over the best peer", *(f"{batch:.2f} ({alone:.2f})" for batch, alone in ratios), "", "")


def _new_process() -> ProcessPoolExecutor:
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    return ProcessPoolExecutor(1, get_context("spawn"))


def main(
    source: Path,
    work: Path,
    names: list[str],
    metric: str | None,
    last: int | None,
    rounds: int,
    build_only: bool,
) -> None:
    task = Task.of(source, work.resolve(), metric, last)
    methods = {name: built(name, task) for name in names}
    if not build_only:
        results = measure(methods, task, rounds)
        (work / "results.json").write_text(json.dumps(results))
        print_table(results)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help=HELP)
    parser.add_argument("work", type=Path, help="a folder that keeps the indexes, and results.json")
    parser.add_argument("names", nargs="+", help="; ".join(str(kind.__doc__) for kind in METHODS.values()))
    parser.add_argument("--metric", choices=("cosine", "euclidean", "dot"), help="by default the set's")
    parser.add_argument("--last", type=int, metavar="N", help="use only the last N rows")
    parser.add_argument("--rounds", type=int, default=3, metavar="N", help="of timing; by default 3")
    parser.add_argument("--build-only", action="store_true")
    main(**vars(parser.parse_args()))
