"""What `recall=` delivers on queries that a run has never seen, and what it takes."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.measuring import heading, line
from hch_core import InputError
from hch_core.arrays import Matrix, Vector, spans, unit
from hch_storage.folder.live_rows import shards_of, take_live
from hch_storage.folder.reader import RunReader
from hch_storage.objects.location import Location
from hch_storage.run import Run
from hch_storage.search.options import Plan, SearchOptions

_RECALLS = (0.8, 0.9, 0.95)
_K = 10
_QUERIES = 500
_TIE = 1e-5  # of a score's size


def scores(queries: Matrix, rows: Matrix, metric: str) -> Matrix:
    """Less is nearer."""
    rows = unit(np.float32(rows)) if metric == "cosine" else np.float32(rows)
    return np.square(rows).sum(axis=1) / 2 * (metric == "euclidean") - queries @ rows.T


def true_tenths(reader: RunReader, queries: Matrix, metric: str) -> Vector:
    best = np.full((len(queries), _K), np.inf, np.float32)
    for shard in shards_of(reader.vectors):
        found = scores(queries, shard.read(), metric)
        better = found.min(axis=1) < best.max(axis=1)
        best[better] = np.partition(np.hstack([best[better], found[better]]), _K - 1)[:, :_K]
    return best.max(axis=1)


def report(folder: Path, file: Path) -> None:
    """A hit counts if it is as near as the true tenth. The run's ids must be its row numbers."""
    reader = RunReader.open(Location.of(folder))
    run, loaded = Run(reader), np.load(file)
    queries = np.float32(loaded["test"] if file.suffix == ".npz" else loaded)[-_QUERIES:]
    tenths = true_tenths(reader, queries, metric := run.settings["metric"])

    def recall(**options: float) -> str:
        rows = take_live(reader.vectors, run.search(queries, _K, **options).ids.ravel())
        found = [scores(queries[q], rows[span], metric) for q, span in enumerate(spans(len(rows), _K))]
        return f"{np.mean(found <= (tenths + _TIE * np.abs(tenths))[:, None]):.3f}"

    cells = [recall(), recall(nprobe=reader.index.summary.lists) if reader.index else ""]
    for wanted in _RECALLS:
        try:
            plan = Plan.of(SearchOptions(_K, recall=wanted), reader)
            lists = f"{plan.usual_probe}, " if plan.usual_probe else ""
            cells.append(f"{recall(recall=wanted)} ({lists}{plan.shortlist:,})")
        except InputError:
            cells.append("refused")
    line(folder.name, *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "pairs", nargs="+", metavar="RUN=QUERIES", help="queries in .npy, or as `test` in .npz"
    )
    heading(
        "run", "codes alone", "the same, all lists", *(f"{each} (nprobe, shortlist)" for each in _RECALLS)
    )
    for pair in parser.parse_args().pairs:
        report(*map(Path, pair.split("=")))
