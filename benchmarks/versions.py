"""What small changes cost: bytes, time beside LanceDB, and the searches after them.

It uses only the public interface, so it measures an earlier release too, where that is installed.
"""

import argparse
import logging
import shutil
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow

from benchmarks.sets import HELP, SearchSet
from hch_core.arrays import Matrix
from hch_pipeline import add, remove, train
from hch_storage import open_run
from hch_storage.objects.location import Location

_WINDOW = 10  # adds, whose median stands for one of them
_OWNERS = 20
_WAYS = {"by the codes": {}, "`recall=0.9`": {"recall": 0.9}}


def table(vectors: Matrix, first: int) -> pyarrow.Table:
    numbers = first + np.arange(len(vectors))
    embedding = pyarrow.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1])
    ids = [f"item-{number}" for number in numbers]
    return pyarrow.table({"id": ids, "embedding": embedding, "owner": numbers % _OWNERS})


def folder_bytes(folder: Path) -> int:
    return Location.of(folder).total_bytes()


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def in_turns(*series: list[Callable[[], Any]]) -> list[float]:
    """The mean seconds of a call in each series, in the best of some rounds that they take in turn."""
    rounds = [[np.mean([seconds(call) for call in calls]) for calls in series] for _ in range(7)]
    return np.min(rounds, axis=0).tolist()


def say(what: str, figure: str) -> None:
    print(f"| {what} | {figure} |", flush=True)


def lance_adder(rows: pyarrow.Table, folder: Path) -> Callable[[pyarrow.Table], Any] | None:
    try:
        import lancedb
    except ImportError:
        return None
    shutil.rmtree(folder, ignore_errors=True)
    return lancedb.connect(folder).create_table("rows", rows).add


def small_adds(rows: pyarrow.Table, new: Matrix, folder: Path, query: Matrix) -> None:
    """One row at a time, into a run that a service follows. LanceDB's table stays open."""
    run, before, peer = open_run(folder), folder_bytes(folder), lance_adder(rows, folder.with_name("lance"))
    adds, refreshes, peers = [], [], []
    for number in range(len(new)):
        row = table(new[number : number + 1], len(rows) + number)
        run.search(query, where="owner = 3")
        adds.append(seconds(partial(add, folder, row)))
        refreshes.append(seconds(run.refresh))
        peers.append(seconds(partial(peer, row)) if peer else np.nan)
    say(
        f"bytes for one added row, over {len(new):,} adds", f"{(folder_bytes(folder) - before) // len(new):,}"
    )
    both = np.add(adds, refreshes)
    early, late = np.median(both[5 : 5 + _WINDOW]), np.median(both[-_WINDOW:])
    say("the last add with its refresh, over the 10th", f"{late / early:.2f} ({1e3 * late:.1f} ms)")
    for what, span in (("first 100", slice(5, 100)), ("all", slice(5, None))):
        ours, theirs = np.mean(adds[span]), np.mean(peers[span])
        say(f"one add over LanceDB's, mean of {what}", f"{ours / theirs:.2f} ({1e3 * ours:.1f} ms)")


def lone_queries(run: Any, queries: Matrix, **way: Any) -> list[Callable[[], Any]]:
    return [partial(run.search, query, n_jobs=1, **way) for query in queries]


def after_changes(fresh: Path, changed: Path, ids: list[str], queries: Matrix) -> None:
    for each in ids:
        remove(changed, [each])
    for name, way in _WAYS.items():
        before, after = in_turns(*(lone_queries(open_run(each), queries, **way) for each in (fresh, changed)))
        say(
            f"a lone query after those and {len(ids)} removals, {name}",
            f"{after / before:.2f} ({1e6 * after:.0f} µs)",
        )


def by_id(folder: Path, rows: Matrix) -> None:
    run, chosen = open_run(folder), np.random.default_rng(0).choice(len(rows), 100)
    likes = [partial(run.search, like=each, n_jobs=1) for each in run.ids[chosen].tolist()]
    plain, like = in_turns(lone_queries(run, np.float32(rows[chosen])), likes)
    say(
        f"`like=` one id over a plain query, on {len(run):,} rows",
        f"{like / plain:.2f} ({1e6 * like:.0f} µs)",
    )


def alternating(folder: Path, queries: Matrix) -> None:
    """The same calls, in turn and in blocks."""
    run = open_run(folder)
    filters = [{"where": f"owner = {owner}"} for owner in range(_OWNERS)]
    for name, ways in (("filters", filters), ("values of k", [{"k": k} for k in range(1, 21)])):
        calls = [lone_queries(run, queries[:50], **way) for way in ways]
        blocks, turns = in_turns(list(np.ravel(calls)), list(np.ravel(calls, "F")))
        say(f"alternating 20 {name}, over each in a block", f"{turns / blocks:.2f}")


def retraining(rows: pyarrow.Table, folder: Path, options: dict[str, Any]) -> None:
    before = {file.stat().st_ino for file in folder.rglob("vectors/*")}
    train(rows, folder, overwrite=True, seed=1, **options)
    new = [file.stat() for file in folder.rglob("vectors/*") if file.stat().st_ino not in before]
    say("bytes of vectors that a retraining stores", f"{sum(each.st_size for each in new):,}")


def main(source: Path, work: Path, rows: int, adds: int, bits: int, like_only: bool) -> None:
    logging.getLogger("hch").setLevel(logging.ERROR)
    print("| what | figure |\n|---|---|")
    if like_only:
        vectors = np.load(source, mmap_mode="r")
        np.save(ids := work / "ids.npy", 7 * np.random.default_rng(0).permutation(len(vectors)))
        by_id(Path(train(source, work / source.stem, ids=ids, preset="compact", bits=bits).path), vectors)
        return
    data, options = SearchSet.load(source), {"preset": "compact", "bits": bits, "metadata": ["owner"]}
    vectors, queries = np.float32(data.rows), data.queries[:200]
    stored, fresh, changed = table(vectors[:rows], 0), work / "fresh", work / "changed"
    train(stored, fresh, **options)
    shutil.rmtree(changed, ignore_errors=True)
    shutil.copytree(fresh, changed)
    small_adds(stored, vectors[rows : rows + adds], changed, queries[0])
    after_changes(fresh, changed, stored["id"].to_pylist()[:: rows // 100], queries)
    by_id(fresh, vectors[:rows])
    alternating(fresh, queries)
    retraining(stored, changed, options)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help=f"{HELP}; with --like-only, an .npy file")
    parser.add_argument("work", type=Path, help="a folder that keeps the runs")
    parser.add_argument("--rows", type=int, default=60_000, help="to train on")
    parser.add_argument("--adds", type=int, default=1000)
    parser.add_argument("--bits", type=int, default=256)
    parser.add_argument("--like-only", action="store_true", help="train on all rows, and measure `like=`")
    main(**vars(parser.parse_args()))
