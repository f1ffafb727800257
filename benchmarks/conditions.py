"""What `where=` costs on the headlines and their days: a search, a new condition, and opening the run."""

import argparse
import os
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.embeddings import rate_at
from benchmarks.measuring import heading, line, timed
from benchmarks.sets import SearchSet
from hch_core.arrays import Vector
from hch_pipeline import train
from hch_storage import open_run
from hch_storage.folder.manifest import Step
from hch_storage.folder.publishing import changing
from hch_storage.objects.location import Location
from hch_storage.run import Run

_RECALL = 0.9
_ASKED = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 0.97)
_NEW_CONDITIONS = 5


def conditions(days: Vector, share: float) -> list[tuple[str, np.datetime64]]:
    """The operators and days that keep about that share of the rows, the nearest first."""
    values, counts = np.unique(days, return_counts=True)
    operator, kept = (
        ("=", counts) if share * len(days) < counts.mean() else (">=", counts[::-1].cumsum()[::-1])
    )
    return [(operator, day) for day in values[np.argsort(np.abs(kept - share * len(days)))]]


def mask(days: Vector, operator: str, day: np.datetime64) -> Vector:
    return days == day if operator == "=" else days >= day


def rates(run: Run, data: SearchSet, where: str | None, allowed: Vector | None) -> tuple[float, float]:
    """Queries a second where it finds `_RECALL`; and what it finds when asked for that."""
    truth, points = data.true_neighbors(allowed), {}
    for asked in _ASKED:
        seconds, hits = timed(partial(run.search, data.queries, where=where, recall=asked, n_jobs=1), 3)
        points[asked] = {"recall": data.recall(hits.ids, truth), "batch": len(data.queries) / seconds}
    return rate_at(list(points.values()), "batch", _RECALL), points[_RECALL]["recall"]


def preparing(
    run: Run, data: SearchSet, days: Vector, some: list[tuple[str, np.datetime64]]
) -> tuple[float, float]:
    """What a new condition's first query takes more than its second, and NumPy's time for the mask."""
    ours, theirs = [], []
    for operator, day in some:
        search = partial(run.search, data.queries[0], where=f"day {operator} {day}", recall=_RECALL, n_jobs=1)
        ours.append(timed(search)[0] - timed(search)[0])
        theirs.append(timed(partial(mask, days, operator, day))[0])
    return float(np.median(ours)), float(np.median(theirs))


def without_metadata(run: Path, twin: Path) -> Path:
    shutil.rmtree(twin, ignore_errors=True)
    with changing(Location.of(shutil.copytree(run, twin, copy_function=os.link))) as (change, reader):
        (fragment,) = reader.fragments
        arrays = {name: each for name, each in fragment.data.arrays.items() if "metadata" not in name}
        bare = replace(fragment, data=replace(fragment.data, arrays=arrays, metadata_names=()), file=None)
        change.publish(replace(reader, fragments=(bare,)), Step("train"))
    return twin


def main(source: Path, work: Path) -> None:
    run = train(source, work / "dated", preset="compact", bits=256, metric="cosine", metadata=["day"])
    data, days = SearchSet.load(source, queries=500), np.load(source)["day"]
    plain, found = rates(run, data, None, None)
    heading(
        "condition", "rows", "µs a query", "over plain", f"asked for {_RECALL}", "preparing, ms", "over NumPy"
    )
    line("none", f"{len(days):,}", f"{1e6 / plain:.0f}", 1, f"{found:.3f}", "", "")
    for share in (0.5, 0.01, 0.0001):
        (operator, day), *others = conditions(days, share)[: 1 + _NEW_CONDITIONS]
        where, allowed = f"day {operator} {day}", mask(days, operator, day)
        (rate, found), (ours, theirs) = rates(run, data, where, allowed), preparing(run, data, days, others)
        times = (f"{1e6 / rate:.0f}", f"{plain / rate:.2f}") if rate else ("not reached", "")
        line(
            f"`{where}`",
            f"{allowed.sum():,}",
            *times,
            f"{found:.3f}",
            f"{1000 * ours:.1f}",
            f"{ours / theirs:.1f}",
        )
    folders = work / "dated", without_metadata(work / "dated", work / "undated")
    heading("`open_run` and a first query, ms", "with metadata", "without")
    turns = [[timed(lambda f=f: open_run(f).search(data.queries[0]))[0] for f in folders] for _ in range(10)]
    line("", *(f"{1000 * seconds:.1f}" for seconds in np.min(turns, axis=0)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="an .npz file with `train`, `test`, and each row's `day`")
    parser.add_argument("work", type=Path, help="a folder that keeps the run")
    main(**vars(parser.parse_args()))
