"""Neighbour recall and queries per second beside faiss's quantisers, at equal bytes a row, on one thread."""

import argparse
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import faiss
import numpy as np

from benchmarks.measuring import heading, line, timed
from hch_core.arrays import Matrix
from hch_core.metrics import neighbor_recall
from hch_core.numerics.threads import serial_blas
from hch_pipeline import train

_QUERIES = 2000
_RABITQ_FACTORS = 8  # bytes that it stores beside each code

Search = Callable[[Matrix], tuple[Matrix, Matrix]]


def peers(rows: Matrix, size: int) -> Iterator[tuple[str, Search]]:
    bits, columns = 8 * size, rows.shape[1]
    recipes = {
        "faiss ITQ": f"ITQ{bits},LSH",
        "faiss OPQ": f"OPQ{size}_{bits},PQ{size}np",
        "faiss OPQ, fast scan": f"OPQ{2 * size}_{bits},PQ{2 * size}x4fs",
    }
    if size > _RABITQ_FACTORS:
        recipes["faiss RaBitQ"] = f"PCAR{bits - 8 * _RABITQ_FACTORS},RaBitQ"
    for name, recipe in recipes.items():
        index = faiss.index_factory(columns, recipe)
        index.train(rows[:20_000])
        index.add(rows)
        assert index.sa_code_size() == size, recipe
        yield name, partial(index.search, k=100)


def ours(source: Path, size: int) -> Iterator[tuple[str, Search]]:
    with tempfile.TemporaryDirectory() as folder:
        run = train(source, folder, preset="neighbors", bits=8 * size)
        for name, rescore in (
            ("HCH", None),
            ("HCH, decoder", "decoder"),
            ("HCH, exact (reads the vectors)", "exact"),
        ):
            yield name, partial(run.search, k=100, rescore=rescore, n_jobs=1)


def main(sources: list[Path]) -> None:
    heading("set", "bytes", "method", "true 10 in first 10", "in first 100", "queries a second")
    for source in sources:
        rows, queries = np.float32(np.load(source)["train"]), np.float32(np.load(source)["test"][:_QUERIES])
        truth = faiss.knn(queries, rows, 10)[1]
        for size in (8, 32):
            for methods in (ours(source, size), peers(rows, size)):
                for name, search in methods:
                    threads = faiss.omp_get_max_threads()
                    faiss.omp_set_num_threads(1)
                    with serial_blas():
                        seconds, (_, found) = timed(partial(search, queries), 2)
                    faiss.omp_set_num_threads(threads)
                    recalls = (f"{neighbor_recall(truth, found[:, :depth]):.3f}" for depth in (10, 100))
                    line(source.stem, size, name, *recalls, f"{len(queries) / seconds:,.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", type=Path, nargs="+", help=".npz files with the arrays `train` and `test`")
    main(parser.parse_args().sources)
