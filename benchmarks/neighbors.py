"""Recall against queries a second, beside faiss's fastest index of the same bytes; and the README's chart."""

import argparse
import ctypes
import gc
import json
import sys
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

import faiss
import llvmlite.binding
import numba
import numpy as np
import psutil
from threadpoolctl import threadpool_limits

from benchmarks.frontier import Point, among, draw, fastest, print_tables
from benchmarks.measuring import VERSUS, heading, line, timed, train, versus
from benchmarks.sets import HELP, SearchSet
from hch_core.arrays import Matrix
from hch_core.metrics import neighbor_recall
from hch_pipeline import train as train_run
from hch_storage import open_run

_SIZES = (8, 32)
_LISTS = (256, 1024, 4096)
_PROBES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
_SHORTLISTS = {8: (100, 200, 400, 800, 1600, 3200), 32: (20, 30, 50, 80, 120, 200, 400)}
_RECALLS = (0.95, 0.99)  # of exact rescoring
_MOST_ROWS = 1 / 6  # of all, that faiss is let scan; its recall has long stopped rising
_LONE_QUERIES = 100

Search = Callable[[Matrix, int], Matrix]  # queries and k, to the ids


@dataclass(frozen=True)
class Way:
    """One index at one setting. `make(probe, shortlist, threads)` gives its search; shortlist 0 is codes
    alone.
    """

    method: str
    index: str
    size: int
    probes: list[int | None]
    make: Callable[[int | None, int, int], Search]


def ours(source: Path, work: Path, preset: str, size: int) -> Way:
    run = train_run(source, work / f"{preset}-{size}", preset=preset, bits=8 * size)

    def make(probe: int | None, shortlist: int, threads: int) -> Search:
        more = {"rescore": "exact", "shortlist": shortlist} if shortlist else {}
        return lambda queries, k: run.search(queries, k, nprobe=probe, n_jobs=threads, **more).ids

    return Way(
        preset, preset, size, [p for p in _PROBES if p <= 256] if preset == "compact" else [None], make
    )


def faiss_file(rows: Matrix, work: Path, size: int, lists: int) -> Path:
    """The filled index, built once. The rotation is trained once for each size."""
    width, path = min(8 * size, rows.shape[1]), work / f"faiss-{size}-{lists}.index"
    if not path.exists():
        index = faiss.index_factory(rows.shape[1], f"OPQ{2 * size}_{width},IVF{lists},PQ{2 * size}x4fsr")
        if other := next(work.glob(f"faiss-{size}-*.index"), None):
            trained = faiss.read_index(str(other))
            index = faiss.IndexPreTransform(trained.chain.at(0), inner := faiss.clone_index(index.index))
            inner.train(trained.chain.at(0).apply(rows[: 128 * max(lists, 1024)]))
            index.is_trained = True
        else:
            index.train(rows)
        index.add(rows)
        faiss.write_index(index, str(path))
    return path


def theirs(rows: Matrix, flat: faiss.Index, work: Path, size: int, lists: int) -> Way:
    """Its refinement reads `flat`, as that of IndexRefineFlat does, but the indexes share one copy."""
    index = faiss.read_index(str(faiss_file(rows, work, size, lists)))
    refined = faiss.IndexRefine(index, flat)

    def make(probe: int | None, shortlist: int, threads: int) -> Search:
        faiss.extract_index_ivf(index).nprobe, refined.k_factor = probe, shortlist / 10
        return lambda queries, k: (refined if shortlist else index).search(queries, k)[1]

    return Way("faiss", f"IVF{lists}", size, [p for p in _PROBES if p <= _MOST_ROWS * lists], make)


def settings(
    way: Way, queries: Matrix, truth: Matrix, work: Path
) -> list[tuple[int | None, int, int, float]]:
    """Probe, shortlist, k and recall. With rescoring: each shortlist's least probes for each recall."""
    kept = work / f"recalls-{way.index}-{way.size}.json"
    if way.method == "faiss" and kept.exists():
        return json.loads(kept.read_text())

    def recall(probe: int | None, shortlist: int, k: int) -> float:
        return neighbor_recall(truth, way.make(probe, shortlist, 2)(queries, k))

    found = [(probe, 0, k, recall(probe, 0, k)) for k in (10, 100) for probe in way.probes]
    for shortlist in _SHORTLISTS[way.size]:
        wanted, best = list(_RECALLS), recall(way.probes[-1], shortlist, 10)
        if way.probes == [None]:
            found.append((None, shortlist, 10, best))
        for probe in filter(None, way.probes):
            if wanted and best >= wanted[0] and (reached := recall(probe, shortlist, 10)) >= wanted[0]:
                found.append((probe, shortlist, 10, reached))
                wanted = [each for each in wanted if each > reached]
    kept.write_text(json.dumps(found))
    return found


def measure(ways: list[Way], queries: Matrix, truth: Matrix, work: Path, rounds: int) -> list[Point]:
    """A batch on one thread and on two, and queries one by one on one thread.

    A shared machine's speed drifts, so the ways take turns, in random order; each one's best round counts.
    """
    trials = [
        (way, Point(way.method, way.index, way.size, probe, shortlist, k, threads, alone, recall, 0))
        for way in ways
        for probe, shortlist, k, recall in settings(way, queries, truth, work)
        for threads, alone in ((1, False), (2, False), (1, True))[: 3 if way.probes[0] else 1]
    ]
    rates, rng = np.zeros(len(trials)), np.random.default_rng(0)
    points = [point for _, point in trials]
    for done in range(rounds):
        print(f"Round {done + 1} of {rounds}", file=sys.stderr)
        for number in rng.permutation(len(trials)):
            way, point = trials[number][0], points[number]
            if not done or _in_the_running(point, points):
                search = way.make(point.probe, point.shortlist, point.threads)
                batches = np.split(queries[:_LONE_QUERIES], _LONE_QUERIES) if point.alone else [queries]
                with threadpool_limits(point.threads):
                    seconds = timed(partial(_search_each, search, batches, point.k))[0]
                rates[number] = max(rates[number], sum(map(len, batches)) / seconds)
        points = [replace(point, rate=rate) for point, rate in zip(points, rates, strict=True)]
        (work / "points.json").write_text(json.dumps(list(map(asdict, points))))
    return points


def _in_the_running(point: Point, points: list[Point]) -> bool:
    """Whether it has half the speed of its side's fastest setting with as much recall."""
    alike = {name: vars(point)[name] for name in ("method", "size", "k", "threads", "alone")}
    return 2 * point.rate >= fastest(among(points, bool(point.shortlist), **alike), point.recall)


def _search_each(search: Search, batches: list[Matrix], k: int) -> None:
    for batch in batches:
        search(batch, k)


def memory(load: Callable[[], object]) -> int:
    """What this process grows by while it holds the result."""

    def resident() -> int:
        gc.collect()
        ctypes.CDLL(None).malloc_trim(0)
        return psutil.Process().memory_info().rss

    before, _held = resident(), load()
    return resident() - before


def print_memory(work: Path, queries: Matrix, rows: int) -> None:
    def searched(size: int) -> object:
        (run := open_run(work / f"compact-{size}")).search(queries[:1])
        return run

    heading("bytes", "index", "all memory a row, with the model")
    for size in _SIZES:
        line(size, "compact", f"{memory(partial(searched, size)) / rows:.1f}")
        for lists in _LISTS:
            index = partial(faiss.read_index, str(work / f"faiss-{size}-{lists}.index"))
            line(size, f"faiss IVF{lists}", f"{memory(index) / rows:.1f}")


def print_training(source: Path, rows: Matrix, work: Path) -> None:
    def fill() -> None:
        index = faiss.index_factory(rows.shape[1], "OPQ8_64,IVF1024,PQ8")
        index.train(rows)
        index.add(rows)

    heading(*VERSUS)
    seconds = train(source, work / "timed", "--preset", "compact").seconds
    versus("`hch train --preset compact`", seconds, "`OPQ8_64,IVF1024,PQ8`: train and add", timed(fill)[0])


def main(source: Path, work: Path, chart: Path | None, parts: list[str], rounds: int) -> None:
    faiss.cvar.distance_compute_blas_threshold = 4096  # its default is slower on batches of this size
    work.mkdir(parents=True, exist_ok=True)
    data = SearchSet.load(source).euclidean()
    rows, queries = np.float32(data.rows), data.queries
    print("HCH's kernels are compiled for", numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name())
    if "search" in parts:
        (flat := faiss.IndexFlatL2(rows.shape[1])).add(rows)
        truth = data.true_neighbors()
        ways = [ours(source, work, "compact", size) for size in _SIZES]
        ways += [theirs(rows, flat, work, size, lists) for size in _SIZES for lists in _LISTS]
        ways += [ours(source, work, preset, _SIZES[0]) for preset in ("neighbors", "semantic") if chart]
        points = measure(ways, queries, truth, work, rounds)
        print_tables(points, _RECALLS)
        print_memory(work, queries, len(rows))
        if chart:
            draw(points, chart)
    if "training" in parts:
        print_training(source, rows, work)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help=HELP)
    parser.add_argument("work", type=Path, help="a folder that keeps the runs and faiss's indexes")
    parser.add_argument("--chart", type=Path, help="a PNG file to draw")
    parser.add_argument("--parts", nargs="+", choices=("search", "training"), default=["search", "training"])
    parser.add_argument("--rounds", type=int, default=5)
    main(**vars(parser.parse_args()))
